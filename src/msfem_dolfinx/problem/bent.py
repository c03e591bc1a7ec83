"""Data on a mesh with curved cells, as its straight ones see them. See `media.bends`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from msfem_dolfinx.config import Field, make_field
from msfem_dolfinx.fem.charts import Chart, split, true_boxes
from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.formula.tree import AXES, MAX_DEGREE, Node, apply, number
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.problem.cell_data import CellData
from msfem_dolfinx.problem.clipped_box import ClippedBox
from msfem_dolfinx.problem.loads import (
    BoxSource,
    Load,
    RegionSource,
    SourceSum,
    Spot,
    SpotSource,
    evaluate,
)


@dataclass(frozen=True, eq=False)
class Bent:
    """A `Datum`: one composed with F, times a `power` of the ratio of the measures.

    That ratio depends on the cell or facet, so only its `pieces` have it.

    Attributes:
        is_exact: Whether it is a polynomial on each cell, and so needs no envelope.
    """

    datum: Field | BoxSource
    bends: Bends
    power: int = 0
    is_exact: bool = False
    degree = None
    constant = None
    formula = None

    @cached_property
    def field(self) -> Field:
        if isinstance(self.datum, Field):
            return self.datum
        ranges = zip(AXES, *self.datum.box.tolist(), strict=False)
        inside = " and ".join(f"{low!r} < {axis} < {high!r}" for axis, low, high in ranges)
        text = f"where({inside}, {self.datum.value!r}, 0)"
        return make_field(text, AXES[: self.bends.dim], "a box")

    @property
    def key(self) -> str | None:
        return self.field.key and f"{self.field.key} bent, {self.power}"

    @property
    def where(self) -> str:
        return self.field.where

    def __call__(self, points: np.ndarray, /) -> np.ndarray:
        return evaluate(self.field, self.bends.map(points))

    def pieces(self, cells: Cells) -> Iterator[tuple[np.ndarray, Any, Cells]]:
        """The positions of the straight ones and of the curved, each as a datum and its cells."""
        straight, curved, chart = split(self.bends, cells)
        if len(straight):
            yield straight, self.datum, cells[straight]
        if len(curved) and isinstance(self.datum, BoxSource):  # Only cut cells need its formula.
            (lower, upper), box = true_boxes(self.bends, chart.straight), self.datum.box
            is_inside = ((lower >= box[0]) & (upper <= box[1])).all(axis=1)
            is_outside = ((lower >= box[1]) | (upper <= box[0])).any(axis=1)
            for value, chosen in ((self.datum.value, is_inside), (0, is_outside)):
                if len(at := np.flatnonzero(chosen)):
                    own, field = chart[at], self.field.with_formula(number(value))
                    yield curved[at], Charted(field, own, self.power * bool(value)), own.cells
            planes = ((lower < box[:, None]) & (box[:, None] < upper)).any(axis=0).sum(axis=1)
            has_edge = ~is_outside & (planes > 1) & (self.bends.dim == 3)
            if len(at := np.flatnonzero(has_edge)):
                yield curved[at], ClippedBox(self.datum, chart[at]), chart.straight[at]
            at = np.flatnonzero(~is_inside & ~is_outside & ~has_edge)
            curved, chart = curved[at], chart[at]
        if len(curved):
            yield curved, Charted(self.field, chart, self.power), chart.cells


class Charted:
    """The same as a `Datum` on the points of a chart."""

    constant = None

    def __init__(self, field: Field, chart: Chart, power: int) -> None:
        self.field, self.chart, self.power = field, chart, power
        self.key, self.where = field.key, field.where
        self.formula: Piecewise | None = None
        self.degree: int | None = None
        if field.formula is not None:
            self.formula = _weighted(chart.composed(field.formula, self.where), chart.ratio, power)
            self.degree = self.formula.roots[0].degree

    def __call__(self, points: np.ndarray, /) -> np.ndarray:
        values: Any = self.field.constant
        if values is None:
            values = evaluate(self.field, self.chart.places(points))
        if not self.power:
            return np.full(len(points), values)
        return values * self.chart.ratios(points) ** self.power


@lru_cache(maxsize=256)
def _weighted(formula: Piecewise, ratio: Node, power: int) -> Piecewise:
    if not power:
        return formula
    return Piecewise((apply("mul" if power > 0 else "div", formula.roots[0], ratio),), formula.axes)


def pieces(datum: Any, cells: Cells) -> Iterator[tuple[np.ndarray, Any, Cells]]:
    """`Bent.pieces`, for any datum."""
    if isinstance(datum, Bent):
        yield from datum.pieces(cells)
    else:
        yield np.arange(len(cells)), datum, cells


def bent_load(load: Load, bends: Bends | None) -> Load:
    if bends is None:
        return load

    def on_parts(data: Mapping[str, Any], power: int) -> dict[str, Any]:
        return {part: bent(datum, bends, power) for part, datum in data.items()}

    return replace(
        load,
        source=bent(load.source, bends, 1, in_cells=True),
        dirichlet=on_parts(load.dirichlet, 0),
        neumann=on_parts(load.neumann, 1),
        ambient=on_parts(load.ambient, 0),
    )


def bent(datum: Any, bends: Bends | None, power: int = 0, in_cells: bool = False) -> Any:
    """Any source or datum. Densities have the `power` 1, and values of u have 0."""

    def inner(own: Any) -> Any:
        return bent(own, bends, power, in_cells)

    if bends is None:
        return datum
    match datum:
        case Bent():
            return inner(datum.datum)
        case CellData():  # whose polynomials are those on the straight cells
            one = make_field(1, datum.axes, datum.where) if power else None
            terms = [replace(term, factor=inner(term.factor or one)) for term in datum.terms]
            return CellData(
                datum.cells, terms, str(datum.key), datum.axes, datum.where, datum.opposite
            )
        case SourceSum():
            return SourceSum(list(map(inner, datum.terms)))
        case RegionSource():
            return replace(datum, data=list(map(inner, datum.data)))
        case SpotSource() if len(bends.near(datum.spot.box)):
            return replace(datum, spot=_bent_spot(datum.spot, bends))
        case BoxSource() if len(bends.near(datum.box)):
            return Bent(datum, bends, power)
        case Field() if datum.constant is None or (power and datum.constant):
            degree = np.inf if datum.degree is None else datum.degree
            is_exact = in_cells and (degree + bends.dim) * bends.order - bends.dim <= MAX_DEGREE
            return Bent(datum, bends, power, is_exact)
    return datum


def _bent_spot(spot: Spot, bends: Bends) -> Spot:
    """Always the same one, for its `projections`."""
    if isinstance(spot.datum, Bent):
        return spot
    if bends.key not in spot.projections:
        spot.projections[bends.key] = Spot(bends.around(spot.box), bent(spot.datum, bends, 1))
    return spot.projections[bends.key]
