"""The data of a problem: source, Dirichlet values, Neumann fluxes and ambient values."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.coarse import Element, HeldCells
from msfem_dolfinx.problem.cell_data import CellData


class Datum(Protocol):
    """A function of position, such as a bound formula of the config."""

    @property
    def degree(self) -> int | None:
        """The total degree, if it is a polynomial."""

    @property
    def constant(self) -> float | None: ...

    @property
    def key(self) -> str | None:
        """Equal for equal functions; None where that cannot be told."""

    @property
    def formula(self) -> Piecewise | None:
        """None for an opaque callable. A polynomial needs none."""

    @property
    def where(self) -> str:
        """The file and key, for messages."""

    def __call__(self, points: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class BoxSource:
    """`value` inside a (2, d) box and zero outside. It is integrated exactly."""

    box: np.ndarray
    value: float


@dataclass(frozen=True, eq=False)
class Spot:
    """A formula that is zero outside a small (2, d) box."""

    box: np.ndarray
    datum: Datum

    @cached_property
    def projections(self) -> dict[Hashable, Any]:
        """Those made so far. A ball's takes seconds, and several loads and passes need it."""
        return {}


@dataclass(frozen=True, eq=False)
class SpotSource:
    """A spot times a factor, or times one for each region of the medium."""

    spot: Spot
    factor: float | np.ndarray = 1.0
    degree = None
    constant = None

    @property
    def key(self) -> str:
        return f"{self.spot.datum.key} times {np.ravel(self.factor).tolist()}"


@dataclass(frozen=True, eq=False)
class SourceSum:
    """Made by `summed`."""

    terms: Sequence[Any]
    degree = None
    constant = None


@dataclass(frozen=True, eq=False)
class Envelope:
    """On each fine cell or facet, a constant above the error of a datum's mean by quadrature.

    It stands where a `Datum` does, but has no values of its own: `sample_data` finds them.
    """

    datum: Datum | SpotSource
    degree = 0
    constant = None

    @property
    def key(self) -> str | None:
        return self.datum.key and f"envelope of {self.datum.key}"


@dataclass(frozen=True, eq=False)
class RegionSource:
    """A datum for each region of a mesh. `regions` has each held cell's index, or -1."""

    regions: np.ndarray
    data: Sequence[Any]


@dataclass(frozen=True, eq=False)
class ByElement:
    """An ambient value that is one of two `data`, by the (elements,) truth values `chosen`."""

    chosen: np.ndarray
    data: Sequence[Datum]


@dataclass(frozen=True, eq=False)
class Load:
    """One set of data. Whatever is absent is zero.

    Attributes:
        gradient: On a periodic mesh, the (d,) mean gradient of the potential.
        ambient: The values behind the Robin parts.
    """

    source: Source | None = None
    dirichlet: Mapping[str, Datum] = field(default_factory=dict)
    neumann: Mapping[str, Datum] = field(default_factory=dict)
    gradient: np.ndarray | None = None
    ambient: Mapping[str, Any] = field(default_factory=dict)

    def on(self, element: Element) -> Load:
        """With the data of the element and its region, if it has one, and only the spots nearby."""
        terms = [_on(term, element) for term in source_terms(self.source)]
        ambient = {part: _on(datum, element) for part, datum in self.ambient.items()}
        if terms == source_terms(self.source) and ambient == self.ambient:
            return self
        return replace(self, source=summed(terms), ambient=ambient)

    @cached_property
    def is_cellwise(self) -> bool:
        """Whether a datum is given cell by cell, and so is no one function of position."""
        on_parts = (
            d for data in (self.dirichlet, self.neumann, self.ambient) for d in data.values()
        )
        terms = [*source_terms(self.source), *on_parts]
        return any(isinstance(term, CellData | ByElement) for term in terms)

    @property
    def is_supplied(self) -> bool:
        """Whether it may have a source or an inflow."""
        data = (*source_terms(self.source), *self.neumann.values())
        return any(getattr(datum, "constant", None) != 0 for datum in data)

    def labels(self, held: HeldCells | None) -> np.ndarray | None:
        """A number for each held cell. Where those are equal, each datum is one formula."""
        if held is not None and self.is_cellwise:
            return np.arange(len(held.mesh.topology))
        terms = source_terms(self.source)
        return next((term.regions for term in terms if isinstance(term, RegionSource)), None)

    @cached_property
    def envelope(self) -> Load | None:
        """The load that lies above whatever quadrature misses of f and g, if they need any."""

        def above(datum: Source | None) -> Any:
            if isinstance(datum, RegionSource):
                found = [above(own) for own in datum.data]
                return RegionSource(datum.regions, found) if any(found) else None
            if isinstance(datum, SourceSum):
                return summed(map(above, datum.terms))
            if datum is None or isinstance(datum, BoxSource | VoxelSource):
                return None
            is_exact = datum.degree is not None or getattr(datum, "is_exact", False)
            return None if is_exact else Envelope(datum)

        neumann = {part: found for part, g in self.neumann.items() if (found := above(g))}
        source = above(self.source)
        return Load(source, neumann=neumann) if source or neumann else None


type Source = Datum | BoxSource | VoxelSource | RegionSource | SpotSource | SourceSum
type Loads = Callable[[Element], Sequence[Load]]
"""The loads to which an element's responses are computed. Cases are combinations of them."""


def summed(sources: Iterable[Source | None]) -> Source | None:
    terms = [term for source in sources for term in source_terms(source)]
    return SourceSum(terms) if len(terms) > 1 else terms[0] if terms else None


def source_terms(source: Source | Envelope | None) -> list[Any]:
    return (
        [] if source is None else list(source.terms) if isinstance(source, SourceSum) else [source]
    )


def _on(term: Any, element: Element) -> Any:
    if isinstance(term, ByElement):
        return term.data[int(term.chosen[element.index])]
    if isinstance(term, RegionSource):
        region, *others = np.unique(term.regions[element.cells.parents])
        return term if others else term.data[region] if region >= 0 else None
    if isinstance(own := term.datum if isinstance(term, Envelope) else term, SpotSource):
        return term if element.meets(own.spot.box) else None
    return term


def with_envelopes(loads: Sequence[Load]) -> list[Load]:
    return [*loads, *(load.envelope for load in loads if load.envelope)]


def evaluate(datum: Datum | None, points: np.ndarray) -> np.ndarray:
    """(n,) finite values at (n, d) points."""
    if datum is None:
        return np.zeros(len(points))
    values = datum(points)
    if not np.isfinite(values).all():
        at = np.flatnonzero(~np.isfinite(values))[0]
        raise InputError(f"{datum.where}: is {values[at]} at {describe_point(points[at])}")
    return values


def has_degree(datum: Datum | None, degree: int) -> bool:
    """Whether it is a polynomial of at most that degree."""
    return datum is None or (datum.degree is not None and datum.degree <= degree)


def describe_point(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"
