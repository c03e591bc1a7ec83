"""Sources and Neumann data, projected on the polynomials of many elements or sides at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import batched

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.mesh.reference import quadrature
from msfem_dolfinx.offline.data.polynomials import Orthonormal
from msfem_dolfinx.problem.loads import BoxSource, Datum, evaluate
from msfem_dolfinx.problem.projection import project_formula, sample_data

_SAMPLES_AT_ONCE = 2**16  # they stay in cache
_LOOSE = 1e-5  # an error on a whole element that its fine cells may better


@dataclass(frozen=True)
class Projected:
    """A datum on n cells.

    Attributes:
        weights: (n, polynomials). The first is the mean, so the rest of the datum has none.
        rest: (n,) the mean square of that rest.
        errors: (2, n) `Sampled.mean_errors` and `Sampled.errors`.
        checks: (2, n) `Sampled.unsettled` and `Sampled.sizes`.
        exact: Whether no quadrature error is involved.
    """

    weights: np.ndarray
    rest: np.ndarray
    errors: np.ndarray
    checks: np.ndarray
    exact: bool = True

    def times(self, factor: float) -> Projected:
        errors, checks = abs(factor) * self.errors, abs(factor) * self.checks
        return Projected(factor * self.weights, factor**2 * self.rest, errors, checks, self.exact)


def project(
    datum: Datum | BoxSource | VoxelSource,
    cells: Cells,
    basis: Orthonormal,
    grid: Callable[[int], Grid],
) -> Projected:
    """`grid` gives the fine grid of a cell, for data that no rule on the whole cell resolves."""
    half = max(-(-basis.degree // 2), 1)  # the sampling projects on twice this degree
    if isinstance(datum, BoxSource):
        sampled = sample_data([datum], cells, half)
        return _from_samples(cells, basis, 4 * half, sampled.values[:, :, 0], sampled.tails[:, 0])
    if isinstance(datum, VoxelSource):
        rows = (
            _by_fine_cells(datum, cells[n : n + 1], grid(n), basis, half) for n in range(len(cells))
        )
        weights, rest, errors, checks = map(np.array, zip(*rows, strict=True))
        return Projected(weights, rest, errors.T, checks.T)
    degree = datum.degree if cells.cell.dim else 0
    if degree is not None:
        ((_, found),) = project_polynomials({0: datum}, degree, cells, basis)
        return Projected(found.weights[0], found.rest[0], found.errors[:, 0], found.checks[:, 0])

    if datum.key is None:
        # Nothing can be known of a callable but its samples, so it gets those of a run.
        values = np.zeros((len(cells), len(sampling.rule(cells.cell, half)[1])))
        found, unsettled = _from_samples(cells, basis, 4 * half, values), np.arange(len(cells))
    else:
        whole = project_formula(datum, cells, half, apart=True)
        found = _from_samples(cells, basis, 4 * half, whole.values[:, :, 0], whole.tail[:, 0])
        found.errors[:] = whole.mean_error[:, 0], whole.drift[:, 0]
        is_loose = whole.mean_error > _LOOSE * np.maximum(-whole.low, whole.high)
        unsettled = np.flatnonzero(is_loose[:, 0] | (whole.doubt > 0))
    for at in unsettled.tolist():
        found.weights[at], found.rest[at], found.errors[:, at], found.checks[:, at] = (
            _by_fine_cells(datum, cells[at : at + 1], grid(at), basis, half)
        )
    return replace(found, exact=False)


def project_polynomials(
    data: Mapping[int, Datum], degree: int, cells: Cells, basis: Orthonormal
) -> Iterator[tuple[np.ndarray, Projected]]:
    """Some of the numbers of data of one degree, with their projections: n is then (data, n)."""
    rule = degree + max(degree, basis.degree)
    points = cells.map(quadrature(cells.cell, rule)[0])
    shape, points = points.shape[:2], points.reshape(-1, points.shape[2])
    for numbers in batched(data, max(_SAMPLES_AT_ONCE // len(points), 1)):
        values = np.array([evaluate(data[number], points) for number in numbers])
        found = _from_samples(cells, basis, rule, values.reshape(-1, *shape))
        if degree <= basis.degree:
            found.rest[:] = 0
            found.weights[..., [sum(power) > degree for power in basis.powers]] = 0
        yield np.array(numbers), found


@cache
def _tables(basis: Orthonormal, rule: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = quadrature(basis.cell, rule)
    return weights, basis(points)


def _from_samples(
    cells: Cells,
    basis: Orthonormal,
    rule: int,
    values: np.ndarray,
    tails: np.ndarray | float = 0.0,
) -> Projected:
    shares, table = _tables(basis, rule)
    weights = values @ (shares[:, None] * table)
    rest = (values - weights @ table.T) ** 2 @ shares + tails
    checks = np.array([np.zeros_like(rest), cells.measures * (np.abs(values) @ shares)])
    return Projected(weights, rest, np.zeros_like(checks), checks)


def _by_fine_cells(
    datum: Datum | VoxelSource, whole: Cells, grid: Grid, basis: Orthonormal, degree: int
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """One cell's row of `Projected`. Jumps along fine grid lines are integrated exactly."""
    inner = grid.mesh.cells
    sampled = sample_data([datum], whole.subdivided(inner), degree)
    points, shares = sampling.rule(whole.cell, degree)
    sizes = inner.measures / whole.cell.volume
    table = basis(inner.map(points).reshape(-1, whole.cell.dim))
    values, shares = sampled.values.ravel(), np.outer(sizes, shares).ravel()
    weights = (shares * values) @ table
    rest = shares @ (values - table @ weights) ** 2 + sizes @ sampled.tails[:, 0]
    errors = np.array(
        [sizes @ sampled.mean_errors[:, 0], np.sqrt(sizes @ sampled.errors[:, 0] ** 2)]
    )
    return weights, rest, errors, np.concatenate([sampled.unsettled, sampled.sizes])
