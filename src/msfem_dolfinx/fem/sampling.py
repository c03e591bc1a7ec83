"""Projections of formulas on fine cells, by Gauss rules.

Every local integral is a formula times a polynomial of degree at most 2q, for fine degree q.
So the formula is replaced, cell by cell, by its projection on those polynomials, and the forms
keep one fixed rule however many points the projection needed. All that quadrature can miss is then
the error of that projection, which `proved` bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import basix
import numpy as np
from scipy.special import roots_legendre

from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid, lattice_points
from msfem_dolfinx.mesh.reference import ReferenceCell, quadrature

TOLERANCE = 1e-5
"""Two rules agree on a callable when they differ by less than this, relative to its values."""

_MOST_POINTS_PER_AXIS = {1: 20_000, 2: 200, 3: 36}
_POINTS_PER_CHUNK = 2**15

type Sampler = Callable[[np.ndarray, np.ndarray | None], np.ndarray]
"""(n, d) points and their regions to (n, components) values."""

type Scales = Callable[[np.ndarray], np.ndarray]
"""The sizes against which errors are measured, from the (cells, components) sizes of values."""


@dataclass(frozen=True)
class Projection:
    """A function f projected on each cell. Of a callable, all bounds are mere estimates.

    Attributes:
        values: (cells, points, components) at the points of `rule`.
        error: Likewise. For any p of degree q, the rule's sum of `error` p^2 bounds the integral
            of (f - `values`) p^2.
        low, high: (cells, components) bounds on f.
        tail: (cells, components) bounds the mean square of f less `values`.
        drift: (cells, components) bounds the rms of the exact projection less `values`.
        mean_error: (cells, components) bounds its mean.
        doubt: (cells,) zero if all is well. It is infinite where a formula could not be bounded,
            and for a callable the relative difference of two rules that do not agree.
    """

    values: np.ndarray
    error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tail: np.ndarray
    drift: np.ndarray
    mean_error: np.ndarray
    doubt: np.ndarray

    @classmethod
    def zeros(cls, cells: int, points: int, components: int) -> Projection:
        shapes = [(cells, points, components)] * 2 + [(cells, components)] * 5 + [(cells,)]
        return cls(*map(np.zeros, shapes))

    @classmethod
    def exact(cls, values: np.ndarray) -> Projection:
        """From (cells, points, components) values. The range is only theirs."""
        return replace(
            cls.zeros(*values.shape), values=values, low=values.min(1), high=values.max(1)
        )

    @classmethod
    def joined(cls, parts: Iterable[tuple[np.ndarray, Projection]]) -> Projection:
        """From some on cells at the given positions, which are all."""
        rows, own = zip(*parts, strict=True)
        arrays = zip(*(vars(part).values() for part in own), strict=True)
        return cls(*map(np.concatenate, arrays))[np.argsort(np.concatenate(rows))]

    def __getitem__(self, cells: np.ndarray | slice) -> Projection:
        return Projection(*(part[cells] for part in vars(self).values()))

    def __setitem__(self, cells: np.ndarray, other: Projection) -> None:
        for own, part in zip(vars(self).values(), vars(other).values(), strict=True):
            own[cells] = part

    def times(self, factors: np.ndarray) -> Projection:
        """That of f times a number, or times one per cell."""
        signed = factors.reshape(-1, 1)
        size, ends = np.abs(signed), (signed * self.low, signed * self.high)
        return Projection(
            signed[:, None] * self.values,
            size[:, None] * self.error,
            np.minimum(*ends),
            np.maximum(*ends),
            size**2 * self.tail,
            size * self.drift,
            size * self.mean_error,
            self.doubt,
        )

    def plus(self, other: Projection) -> Projection:
        """That of the sum of two functions."""
        found = Projection(*map(np.add, vars(self).values(), vars(other).values()))
        return replace(found, tail=(np.sqrt(self.tail) + np.sqrt(other.tail)) ** 2)

    def widen(self, error: np.ndarray) -> None:
        """By a (cells, components) bound on the error's values."""
        self.error[:] += error[:, None]
        self.drift[:] += error
        self.mean_error[:] += error


def rule(cell: ReferenceCell, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The fixed rule of the local forms of one fine degree."""
    return quadrature(cell, 4 * degree)


@cache
def crest(cell: ReferenceCell, degree: int) -> float:
    """The most by which a polynomial of that degree exceeds its root mean square."""
    # The sum of the squares of an orthonormal basis is largest at a vertex.
    return float(np.linalg.norm(cell.orthonormal(degree, cell.vertices), axis=1).max())


def sample(sampler: Sampler, cells: Cells, points: np.ndarray) -> np.ndarray:
    """(cells, points, components) values at reference points."""
    images = cells.map(points)
    regions = None if cells.regions is None else np.repeat(cells.regions, len(points))
    values = sampler(images.reshape(-1, images.shape[2]), regions)
    return values.reshape(len(cells), len(points), -1)


def project(
    sampler: Sampler, cells: Cells, degree: int, counts: Sequence[int], pieces: int = 1
) -> Projection:
    """By the product of Gauss rules with `counts` points along the axes, as if it were exact.

    A simplex is a collapsed box, with the largest count along every axis. The rule may be
    repeated on `pieces` per axis.
    """
    counts = tuple(counts) if cells.cell.is_box else (max(counts),) * len(counts)
    points, weights, to_moments, basis, at_rule = _projector(cells.cell, degree, counts, pieces)
    step = max(_POINTS_PER_CHUNK // len(points), 1)
    chunks = []
    for start in range(0, len(cells), step):
        samples = sample(sampler, cells[start : start + step], points).transpose(0, 2, 1)
        rows = np.ascontiguousarray(samples).reshape(-1, len(points))
        low, high = rows.min(axis=1), rows.max(axis=1)
        offsets = np.clip(0, low, high)[:, None]  # so that a large one costs no digits
        rows = rows - offsets
        moments = rows @ to_moments
        parts = moments @ at_rule + offsets, low, high, (rows - moments @ basis) ** 2 @ weights
        chunks.append([part.reshape(*samples.shape[:2], *part.shape[1:]) for part in parts])
    values, low, high, tail = map(np.concatenate, zip(*chunks, strict=True))
    values, rest = (
        values.transpose(0, 2, 1),
        (np.zeros_like(tail), np.zeros_like(tail), np.zeros(len(tail))),
    )
    return Projection(values, np.zeros(values.shape), low, high, tail, *rest)


def project_densely(sampler: Sampler, cells: Cells, degree: int, count: int) -> Projection:
    """`project` with about `count` points per axis. Many make a composite rule."""
    pieces = -(-count // (40 if cells.cell.is_box else 15))
    return project(sampler, cells, degree, [-(-count // pieces)] * cells.cell.dim, pieces)


def project_sampled(sampler: Sampler, cells: Cells, degree: int, scales: Scales) -> Projection:
    """For a callable: by ever finer rules, on each cell until two in a row agree."""
    weights, most = rule(cells.cell, degree)[1], _MOST_POINTS_PER_AXIS[cells.cell.dim]
    count, pending = 2 * degree + 1, np.arange(len(cells))
    found = project_densely(sampler, cells, degree, count)
    while len(pending) and count < most:
        count = min(count + max(count // 2, 2), most)
        finer = project_densely(sampler, cells[pending], degree, count)
        finer.error[:] = change = np.abs(finer.values - found.values[pending])
        finer.drift[:], finer.mean_error[:] = np.sqrt(weights @ change**2), weights @ change
        sizes = np.maximum(scales(np.maximum(-finer.low, finer.high)), np.finfo(np.float64).tiny)
        with np.errstate(over="ignore"):
            relative = (finer.drift / sizes).max(axis=1)
        finer.doubt[:] = np.where(relative > TOLERANCE, relative, 0)
        found[pending] = finer
        pending = pending[relative > TOLERANCE]
    return found


def even_grid(cell: ReferenceCell, count: int) -> BoxGrid | SimplexGrid:
    return BoxGrid([count] * cell.dim) if cell.is_box else SimplexGrid(cell.dim, count)


@lru_cache(maxsize=256)
def _projector(
    cell: ReferenceCell, degree: int, counts: tuple[int, ...], pieces: int
) -> tuple[np.ndarray, ...]:
    if cell.is_box:
        roots, shares = zip(*map(roots_legendre, counts), strict=True)
        points, weights = (lattice_points(roots) + 1) / 2, lattice_points(shares).prod(axis=1)
    else:
        kind = basix.QuadratureType.gauss_jacobi
        points, weights = map(
            np.asarray, basix.make_quadrature(cell.basix_type, 2 * counts[0] - 1, kind)
        )
    if pieces > 1:
        points = even_grid(cell, pieces).mesh.cells.map(points).reshape(-1, cell.dim)
        weights = np.tile(weights, pieces**cell.dim)
    weights, basis = weights / weights.sum(), cell.orthonormal(2 * degree, points).T
    at_rule = cell.orthonormal(2 * degree, rule(cell, degree)[0]).T
    return points, weights, (basis * weights).T, basis, at_rule
