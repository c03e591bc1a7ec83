"""What the polynomials of a lifting miss of Dirichlet data, and an explicit lifting of that too.

The rest e = u_D - its interpolant is zero at the vertices. A facet's or an edge's e extends into
a cell as W^k e, along the lines of `ReferenceCell.blend` with its weight W. So the energy follows
from the mean squares of e and of its slopes, which are bounded as any formula's are.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.proved import Integrand, Leaves, project_proved
from msfem_dolfinx.fem.sampling import Projection
from msfem_dolfinx.formula.balls import Ball
from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.formula.derivatives import derivative
from msfem_dolfinx.formula.intervals import Interval
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.problem.bent import Bent
from msfem_dolfinx.problem.loads import Datum, evaluate, has_degree
from msfem_dolfinx.problem.projection import on_facets, project_formula

_SLOPE_SCALE = 100  # slopes need fewer digits than values, and are unbounded at a mere cusp


class Unlifted(NamedTuple):
    """(cells,) bounds on the lifting's energy over the largest A, and on its values."""

    energy: np.ndarray
    peak: np.ndarray
    doubtful: np.ndarray


def unlifted(
    cells: Cells,
    touching: Mapping[SubEntity, str],
    data: Mapping[str, Datum],
    degree: int,
    transfers: np.ndarray,
) -> Unlifted:
    """On a group of `touching_cells`, for interpolants of that degree.

    `transfers` is (cells,): the measures of the Robin facets times h, over the largest A.
    """
    cell, inverse = cells.cell, np.linalg.inv(cells.jacobians)
    values, slopes, peak = np.zeros((3, len(cells)))
    doubtful = np.zeros(len(cells), dtype=bool)
    shapes = cell.shape_gradients(1, cell.vertices).mT @ inverse[:, None]
    for entity, sign, _ in cell.blend(touching, cell.vertices):
        if not entity[0] or has_degree(datum := data.get(touching[entity]), degree):
            continue
        assert datum is not None
        vertices, sub_cell = cell.entities[entity[0]][entity[1]], cell.sub_cell(entity[0])
        on = Cells.from_corners(sub_cell, cells.map(cell.vertices[vertices]))
        size, along, steepest, doubt = _rest(datum, on, degree)
        fall, ends = (
            shapes[:, :, vertices].sum(axis=2),
            [vertices[v] for v in sub_cell.axis_vertices],
        )
        # These bound W times the gradients of the entity's coordinates.
        if cell.is_box:
            rates = np.linalg.norm(
                (cell.vertices[ends] - cell.vertices[vertices[0]]) @ inverse, axis=2
            )
        else:
            rays = shapes[:, 0, ends], shapes[:, 0, ends] - fall[:, :1]
            rates = np.linalg.norm(rays, axis=3).max(axis=0)
        a, b = np.linalg.norm(fall, axis=2).max(axis=1) * size, (rates * along).sum(axis=1)
        # The mean of W^(2k - 2) is at most 1 / k. In 3D the neighbours must agree, on k = 1.
        decay = np.maximum(b / np.where(a > 0, a, np.inf), 1) if cell.dim == 2 else 1
        times = np.abs(sign).max().round()
        slopes += times * (decay * a + b) / np.sqrt(decay)
        values += times * size
        peak += times * entity[0] * np.sqrt(size * (along[:, 0] if entity[0] == 1 else steepest))
        doubtful |= doubt > 0
    energy = cells.measures * slopes**2
    if cell.dim == 3:  # by the trace identity; in 2D the lifting is zero on all other facets
        energy += transfers * values * (values + 2 * cells.diameters * slopes)
    return Unlifted(energy, peak, doubtful)


def _rest(datum: Datum, on: Cells, degree: int) -> tuple[np.ndarray, ...]:
    """The rms of e, (n, dim) those of its reference slopes, their largest sum, and the doubt."""
    order, cell = (degree + 1) // 2, on.cell
    if isinstance(datum, Bent):
        whole = np.zeros(len(on)), np.zeros((len(on), cell.dim)), *np.zeros((2, len(on)))
        for at, own, part in datum.pieces(on):
            if not has_degree(own, degree):
                for array, values in zip(whole, _rest(own, part, degree), strict=True):
                    array[at] = values
        return whole
    points, weights = sampling.rule(cell, order)
    nodal = evaluate(datum, on.map(cell.nodes(degree)).reshape(-1, on.origins.shape[1]))
    nodal = nodal.reshape(len(on), -1)
    offsets = nodal[:, :1]
    values = (nodal - offsets) @ cell.shape_values(degree, points).T
    slopes = np.tensordot(nodal - offsets, cell.shape_gradients(degree, points), (1, 2))
    found = with_slopes(datum, on, order)
    if is_callable := found is None:
        found = project_formula(datum, on, order, apart=True)
    assert found is not None
    apart = np.sqrt((found.values[:, :, 0] - offsets - values) ** 2 @ weights)
    size = np.hypot(apart + found.drift[:, 0], np.sqrt(found.tail[:, 0]))
    if is_callable:  # as if e were a polynomial
        along = degree**2 * size[:, None].repeat(cell.dim, axis=1)
        return size, along, along.sum(axis=1), found.doubt + (datum.key is not None)

    edges = on.jacobians[:, : found.values.shape[2] - 1]  # a chart's other axes do not vary

    def spanned(by_axis: np.ndarray) -> np.ndarray:
        return (by_axis[:, None, 1:] @ np.abs(edges))[:, 0]

    apart = np.sqrt(weights @ (found.values[:, :, 1:] @ edges - slopes) ** 2)
    along = np.hypot(apart + spanned(found.drift), spanned(np.sqrt(found.tail)))
    middle = (found.low + found.high)[:, None, 1:] / 2 @ edges
    off_middle = sampling.crest(cell, degree) * np.sqrt(weights @ (slopes - middle) ** 2)
    return size, along, (off_middle + spanned(found.high - found.low) / 2).sum(axis=1), found.doubt


def with_slopes(
    datum: Datum, on: Cells, degree: int, leaves: list[Leaves] | None = None
) -> Projection | None:
    """A formula and its d derivatives, projected. None if it is none, or too deep for that."""
    datum = on_facets(datum, on)
    if datum.formula is None or (formulas := _with_derivatives(datum.formula)) is None:
        return None
    slopes = Piecewise(formulas.roots[1:], formulas.axes)

    def sampler(points: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        found = np.nan_to_num(slopes.evaluate(points), posinf=0, neginf=0)
        return np.column_stack([evaluate(datum, points), found])

    def scales(sizes: np.ndarray) -> np.ndarray:
        steepest = _SLOPE_SCALE * sizes[:, 1:].max(axis=1, keepdims=True)
        return np.hstack([sizes[:, :1], steepest.repeat(len(slopes.roots), axis=1)])

    return project_proved(Integrand(sampler, formulas, _balls, scales, True), on, degree, leaves)


@lru_cache(maxsize=32)
def _with_derivatives(formula: Piecewise) -> Piecewise | None:
    (root,), axes = formula.roots, formula.axes
    try:
        return Piecewise((root, *(derivative(root, axis) for axis in formula.coordinates)), axes)
    except ValueError:
        return None


def _balls(formulas: Piecewise, lower: np.ndarray, upper: np.ndarray, reach: np.ndarray) -> Ball:
    """Where the data are constant to the last digit, their derivative may be 0 / 0."""
    (low, high, _), radii = formulas.balls(lower, upper, reach)
    is_flat = low[0] == high[0]
    low[1:, is_flat] = high[1:, is_flat] = radii[1:, :, is_flat] = 0
    return Ball(Interval(low, high), radii)
