"""Checked quadrature of formulas on fine cells.

Every local integral is a formula times a polynomial of degree at most 2q, for fine degree q.
So the formula is replaced, cell by cell, by its projection on those polynomials, and the forms
keep one fixed rule however many points the projection needed.

All that quadrature can miss is then the error of that projection. It is a polynomial too, which
the fixed rule integrates exactly and with positive weights. A bound at the rule's points,
`Projection.error`, therefore bounds what it adds to any local integral.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cache, lru_cache

import numpy as np
from scipy.special import roots_legendre

from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid, lattice_points
from msfem_dolfinx.mesh.reference import ReferenceCell, quadrature

TOLERANCE = 1e-5
"""Two rules agree when their projections differ by less than this, relative to the values."""

_MOST_POINTS_PER_AXIS = {0: 1, 1: 20_000, 2: 200, 3: 36}
_POINTS_PER_CHUNK = 2**17

type Sampler = Callable[[np.ndarray, np.ndarray | None], np.ndarray]
"""(n, d) points and their regions to (n, components) values."""

type Scales = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The sizes against which errors are measured, from the (cells, components) range of values."""

type Lookout = Callable[[Cells, np.ndarray, np.ndarray], np.ndarray]
"""Which cells hide values well outside the (cells, components) range that a rule saw."""


@dataclass(frozen=True)
class Projection:
    """A formula projected on each cell.

    Attributes:
        values: (cells, points, components) at the points of `rule`.
        low, high: (cells, components) extremes of the samples.
        tail: (cells, components) mean square of what the projection leaves out.
        error: (cells, points, components) how far `values` may be from the exact projection:
            the difference of the last two rules, or what `cut_cells` finds.
        mean_error: (cells, components) the same for their mean.
        disagreement: (cells,) of those rules, relative to the formula's size; infinite where it
            has a feature that all rules missed.
    """

    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tail: np.ndarray
    error: np.ndarray
    mean_error: np.ndarray
    disagreement: np.ndarray

    @classmethod
    def of_constants(cls, values: np.ndarray, cell: ReferenceCell, degree: int) -> Projection:
        """From (cells, components) values."""
        at_rule = np.repeat(values[:, None], len(rule(cell, degree)[1]), axis=1)
        tail, mean_error = np.zeros((2, *values.shape))
        errors = np.zeros(at_rule.shape), mean_error, np.zeros(len(values))
        return cls(at_rule, values.copy(), values.copy(), tail, *errors)

    def __setitem__(self, cells: np.ndarray, part: Projection) -> None:
        for name in (field.name for field in fields(self)):
            getattr(self, name)[cells] = getattr(part, name)

    @property
    def settled(self) -> np.ndarray:
        return self.disagreement <= TOLERANCE


def rule(cell: ReferenceCell, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The fixed rule of the local forms of one fine degree."""
    return quadrature(cell, 4 * degree)


def sample(sampler: Sampler, cells: Cells, points: np.ndarray) -> np.ndarray:
    """(cells, points, components) values at reference points."""
    images = cells.map(points)
    regions = None if cells.regions is None else np.repeat(cells.regions, len(points))
    values = sampler(images.reshape(-1, images.shape[2]), regions)
    return values.reshape(len(cells), len(points), -1)


def project(
    sampler: Sampler, cells: Cells, degree: int, points_per_axis: int, exact: bool = False
) -> Projection:
    """Project with one rule. Many points make a composite rule, unless it must be `exact` for
    polynomials of up to twice their number, less two."""
    pieces = 1 if exact else -(-points_per_axis // (40 if cells.cell.is_box else 15))
    points, weights, to_moments, basis, at_rule = _projector(
        cells.cell, degree, pieces, -(-points_per_axis // pieces)
    )
    step = max(_POINTS_PER_CHUNK // len(points), 1)
    chunks = []
    for start in range(0, len(cells), step):
        samples = sample(sampler, cells[start : start + step], points).transpose(0, 2, 1)
        rows = np.ascontiguousarray(samples).reshape(-1, len(points))
        moments = rows @ to_moments
        parts = moments @ at_rule, rows.min(1), rows.max(1), (rows - moments @ basis) ** 2 @ weights
        chunks.append([part.reshape(*samples.shape[:2], *part.shape[1:]) for part in parts])
    values, low, high, tail = map(np.concatenate, zip(*chunks, strict=True))
    values = values.transpose(0, 2, 1)
    errors = np.zeros(values.shape), np.zeros(low.shape), np.zeros(len(cells))
    return Projection(values, low, high, tail, *errors)


def project_checked(
    sampler: Sampler,
    cells: Cells,
    degree: int,
    scales: Scales,
    lookout: Lookout,
    least_points: np.ndarray | None = None,
) -> Projection:
    """Project with ever finer rules, on each cell until two in a row agree.

    `least_points` (cells,) keeps rules with fewer points per axis from settling the matter.
    """
    weights = rule(cells.cell, degree)[1]
    rule_sizes = _rule_sizes(cells.cell.dim, degree)
    result = project(sampler, cells, degree, next(rule_sizes))
    if least_points is not None:
        result.disagreement[least_points > _MOST_POINTS_PER_AXIS[cells.cell.dim]] = np.inf
    pending = np.flatnonzero(result.disagreement == 0)
    for points_per_axis in rule_sizes:
        if not len(pending):
            break
        finer = project(sampler, cells[pending], degree, points_per_axis)
        result.error[pending] = change = np.abs(finer.values - result.values[pending])
        result.mean_error[pending] = weights @ change
        sizes = np.maximum(scales(finer.low, finer.high), np.finfo(np.float64).tiny)
        relative = change / np.broadcast_to(sizes, finer.low.shape)[:, None]
        with np.errstate(over="ignore"):
            disagreement = np.sqrt(weights @ relative**2).max(axis=1)
        if least_points is not None:
            disagreement[least_points[pending] > points_per_axis] = np.inf
        agreed = np.flatnonzero(disagreement <= TOLERANCE)
        if len(agreed):
            hidden = lookout(cells[pending[agreed]], finer.low[agreed], finer.high[agreed])
            disagreement[agreed[hidden]] = np.inf
        result.values[pending], result.tail[pending] = finer.values, finer.tail
        result.low[pending], result.high[pending] = finer.low, finer.high
        result.disagreement[pending] = disagreement
        pending = pending[disagreement > TOLERANCE]
    return result


def _rule_sizes(dim: int, degree: int) -> Iterator[int]:
    points = 2 * degree + 1
    yield points
    while points < _MOST_POINTS_PER_AXIS[dim]:
        points = min(points + max(points // 2, 2), _MOST_POINTS_PER_AXIS[dim])
        yield points


@cache
def _sampling_rule(cell: ReferenceCell, pieces: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    if not cell.dim:
        return quadrature(cell, 0)
    if cell.is_box:
        roots, shares = roots_legendre(order)
        points = lattice_points([(roots + 1) / 2] * cell.dim)
        weights = lattice_points([shares / 2] * cell.dim).prod(axis=1)
    else:
        points, weights = quadrature(cell, 2 * order - 2)
    grid = BoxGrid([pieces] * cell.dim) if cell.is_box else SimplexGrid(cell.dim, pieces)
    points = grid.mesh.cells.map(points).reshape(-1, cell.dim)
    return points, np.tile(weights, grid.cell_count) / grid.cell_count


@lru_cache(maxsize=48)
def _projector(cell: ReferenceCell, degree: int, pieces: int, order: int) -> tuple[np.ndarray, ...]:
    points, weights = _sampling_rule(cell, pieces, order)
    basis = cell.orthonormal(2 * degree, points).T
    at_rule = cell.orthonormal(2 * degree, rule(cell, degree)[0]).T
    return points, weights, np.ascontiguousarray((basis * weights).T), basis, at_rule
