"""The solution at given points, and its mean over each voxel."""

from __future__ import annotations

from hashlib import blake2b
from itertools import chain

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import quadrature
from msfem_dolfinx.output.raster import is_inside
from msfem_dolfinx.results.outcome import Outcome


def evaluate(outcome: Outcome, points: ArrayLike) -> np.ndarray:
    """(...) values of u_H at (..., d) points; NaN where no fine cell holds one. Collective.

    Cells are closed, so a point on a wall has a value. Where u_H jumps, it is the greater one.
    """
    comm = outcome.comm
    with together(comm):
        given = _as_points(points, outcome.axes)
    rows = given.reshape(-1, len(outcome.axes))
    own = slice(None)
    if len(set(comm.allgather(blake2b(rows.tobytes()).digest()))) > 1:
        by_rank = comm.allgather(rows)
        first = sum(map(len, by_rank[: comm.rank]))
        own, rows = slice(first, first + len(rows)), np.concatenate(by_rank)

    values = np.full(len(rows), -np.inf)
    with together(comm):
        near = np.flatnonzero(np.isfinite(rows).all(axis=1))
        elements, held, _ = _locate(outcome.element_cells, rows[near])
        positions, starts = np.unique(elements, return_index=True)
        for position, asked in zip(positions, np.split(near[held], starts)[1:], strict=True):
            for field in outcome.fields([position]):
                cells, found, reference = _locate(field.geometry, rows[asked])
                np.maximum.at(values, asked[found], field.solution_in(cells, reference))
    comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
    return np.where(np.isneginf(values), np.nan, values)[own].reshape(given.shape[:-1])


def voxel_means(outcome: Outcome) -> np.ndarray:
    """The mean of u_H over each voxel, in the order of the medium's file. Collective."""
    if outcome.voxels is None:
        raise InputError("to_array: the medium has no voxels; sample it with evaluate(points)")
    faces = outcome.voxels.faces
    sums = np.zeros((2, *(len(line) - 1 for line in faces)))
    with together(outcome.comm):
        for field in outcome.fields():
            cells = field.geometry
            points, weights = quadrature(cells.cell, field.degree)
            # Every fine cell lies in one voxel.
            at = tuple(map(np.searchsorted, [line[1:-1] for line in faces], cells.centres.T))
            np.add.at(sums[0], at, cells.measures * (field.solution_at(points) @ weights))
            np.add.at(sums[1], at, cells.measures)
    outcome.comm.Allreduce(MPI.IN_PLACE, sums)
    with np.errstate(invalid="ignore"):
        return np.ascontiguousarray((sums[0] / sums[1]).transpose(outcome.voxels.order))


def _as_points(points: ArrayLike, axes: tuple[str, ...]) -> np.ndarray:
    """(..., d). DOLFINx's (n, 3) points are understood too, and plain numbers in 1D."""
    expected = f"evaluate: expected real points of shape (n, {len(axes)}), in {', '.join(axes)}"
    try:
        array = np.asarray(points).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(expected) from None
    if len(axes) == 1 and array.ndim < 2:
        return array[..., None]
    if array.shape[-1:] == (len(axes),):
        return array
    if array.shape == (0,):
        return array.reshape(0, len(axes))
    used = [axis in axes for axis in "xyz"]
    if array.shape[-1:] == (3,) and not array[..., np.logical_not(used)].any():
        return array[..., used]
    raise InputError(f"{expected}, not {array.shape}")


def _locate(cells: Cells, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of a cell and a point in it, by cell, with the point's reference coordinates."""
    if not len(cells) or not len(points):
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int), points[:0]
    lower, upper = cells.bounding_boxes()
    unit = np.median(upper - lower, axis=0)
    # Far from the origin, as in map coordinates, rounding is a visible share of a cell.
    rounding = 8 * np.spacing(np.maximum(np.abs(lower), np.abs(upper)).max(axis=0))
    radii = ((0.5001 * (upper - lower) + rounding) / unit).max(axis=1)
    near = KDTree(points / unit).query_ball_point((lower + upper) / 2 / unit, radii, p=np.inf)
    cell = np.repeat(np.arange(len(cells)), [len(found) for found in near])
    point = np.fromiter(chain.from_iterable(near), dtype=np.int64, count=len(cell))

    inverse = np.linalg.inv(cells.jacobians)
    reference = np.einsum("pij,pj->pi", inverse[cell], points[point] - cells.origins[cell])
    slack = 1e-10 + (np.abs(inverse) @ rounding).sum(axis=1)
    inside = is_inside(cells.cell, reference, slack[cell])
    return cell[inside], point[inside], reference[inside]
