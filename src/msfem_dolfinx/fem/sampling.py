"""Checked quadrature of formulas on fine cells.

Every local integral is a formula times a polynomial of degree at most 2q, for fine degree q.
So the formula is replaced, cell by cell, by its projection on those polynomials, and the forms
keep one fixed rule however many points the projection needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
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

type Lookout = Callable[[Cells, np.ndarray, np.ndarray], np.ndarray]
"""Which cells hide values well outside the (cells, components) range that a rule saw."""


@dataclass(frozen=True)
class Projection:
    """A formula projected on each cell.

    Attributes:
        values: (cells, points, components) at the points of `rule`.
        low, high: (cells, components) extremes of the samples.
        tail: (cells, components) mean square of what the projection leaves out.
        doubt: (cells,) relative disagreement of the last two rules; infinite where the formula
            has a feature that all rules missed.
    """

    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tail: np.ndarray
    doubt: np.ndarray


def rule(cell: ReferenceCell, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The fixed rule of the local forms of one fine degree."""
    return quadrature(cell, 4 * degree)


def sample(sampler: Sampler, cells: Cells, points: np.ndarray) -> np.ndarray:
    """(cells, points, components) values at reference points."""
    images = cells.map(points)
    regions = None if cells.regions is None else np.repeat(cells.regions, len(points))
    values = sampler(images.reshape(-1, images.shape[2]), regions)
    return values.reshape(len(cells), len(points), -1)


def project(sampler: Sampler, cells: Cells, degree: int, points_per_axis: int) -> Projection:
    """Project with one rule, exact for polynomials of degree below twice `points_per_axis`."""
    points, weights, to_moments, basis, at_rule = _projector(cells.cell, degree, points_per_axis)
    step = max(_POINTS_PER_CHUNK // len(points), 1)
    chunks = []
    for start in range(0, len(cells), step):
        samples = sample(sampler, cells[start : start + step], points).transpose(0, 2, 1)
        rows = np.ascontiguousarray(samples).reshape(-1, len(points))
        moments = rows @ to_moments
        parts = moments @ at_rule, rows.min(1), rows.max(1), (rows - moments @ basis) ** 2 @ weights
        chunks.append([part.reshape(*samples.shape[:2], *part.shape[1:]) for part in parts])
    values, low, high, tail = map(np.concatenate, zip(*chunks, strict=True))
    return Projection(values.transpose(0, 2, 1), low, high, tail, np.zeros(len(cells)))


def project_checked(
    sampler: Sampler,
    cells: Cells,
    degree: int,
    scales: Callable[[Projection], np.ndarray],
    lookout: Lookout,
    least_points: np.ndarray | None = None,
) -> Projection:
    """Project with ever finer rules, on each cell until two in a row agree.

    `scales` gives the (cells, components) sizes against which disagreement is measured.
    `least_points` (cells,) keeps rules with fewer points per axis from settling the matter.
    """
    weights = rule(cells.cell, degree)[1]
    rule_sizes = _rule_sizes(cells.cell.dim, degree)
    result = project(sampler, cells, degree, next(rule_sizes))
    if least_points is not None:
        result.doubt[least_points > _MOST_POINTS_PER_AXIS[cells.cell.dim]] = np.inf
    pending = np.flatnonzero(result.doubt == 0)
    for points_per_axis in rule_sizes:
        if not len(pending):
            break
        finer = project(sampler, cells[pending], degree, points_per_axis)
        change = np.sqrt(weights @ (finer.values - result.values[pending]) ** 2)
        doubt = (change / np.maximum(scales(finer), 1e-300)).max(axis=1)
        if least_points is not None:
            doubt[least_points[pending] > points_per_axis] = np.inf
        agreed = np.flatnonzero(doubt <= TOLERANCE)
        if len(agreed):
            hidden = lookout(cells[pending[agreed]], finer.low[agreed], finer.high[agreed])
            doubt[agreed[hidden]] = np.inf
        result.values[pending], result.tail[pending] = finer.values, finer.tail
        result.low[pending], result.high[pending] = finer.low, finer.high
        result.doubt[pending] = doubt
        pending = pending[doubt > TOLERANCE]
    return result


def doubt_rows(
    cells: Cells,
    doubt: np.ndarray,
    scales: np.ndarray,
    sizes: np.ndarray,
    kinks: np.ndarray | float = 0.0,
) -> np.ndarray:
    """(2, cells) the integral that quadrature left in doubt, and what it is judged against.

    The guarantee ends where the first row sums to more than `TOLERANCE` times the second. That
    is the integral of |data|, raised so that the cells that settled weigh nothing in this test.

    Args:
        doubt, scales: `Projection.doubt`, and the sizes to which it is relative.
        sizes: Means of |data|.
        kinks: `kink_errors`. They widen intervals, and weigh nothing in the test either.
    """
    unsure = doubt * np.maximum(scales, 1e-300)
    return cells.measures * np.array(
        [unsure + kinks, sizes + (np.where(doubt > TOLERANCE, 0, unsure) + kinks) / TOLERANCE]
    )


def _rule_sizes(dim: int, degree: int) -> Iterator[int]:
    points = 2 * degree + 1
    yield points
    while points < _MOST_POINTS_PER_AXIS[dim]:
        points = min(points + max(points // 2, 2), _MOST_POINTS_PER_AXIS[dim])
        yield points


@cache
def _sampling_rule(cell: ReferenceCell, points_per_axis: int) -> tuple[np.ndarray, np.ndarray]:
    if not cell.dim:
        return quadrature(cell, 0)
    pieces = -(-points_per_axis // (40 if cell.is_box else 15))
    order = -(-points_per_axis // pieces)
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
def _projector(cell: ReferenceCell, degree: int, points_per_axis: int) -> tuple[np.ndarray, ...]:
    points, weights = _sampling_rule(cell, points_per_axis)
    basis = cell.orthonormal(2 * degree, points).T
    at_rule = cell.orthonormal(2 * degree, rule(cell, degree)[0]).T
    return points, weights, np.ascontiguousarray((basis * weights).T), basis, at_rule
