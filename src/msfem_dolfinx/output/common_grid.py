"""The coarsest grid that is nested in the fine grids of all elements, and has no hanging nodes.

On a box it has the lines of all of them. Simplices are all cut as often as the finest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.memory import gigabytes, resident_bytes, tightest_limit
from msfem_dolfinx.mesh.fine import Cells, FineMesh
from msfem_dolfinx.mesh.grid import SimplexGrid
from msfem_dolfinx.mesh.groups.grids import subdivided
from msfem_dolfinx.mesh.topology import Topology, number_rows
from msfem_dolfinx.output.rank_fields import RankFields
from msfem_dolfinx.results.outcome import Outcome

_BYTES_PER_CORNER, _BYTES_PER_VALUE = 200, 30


@dataclass(frozen=True)
class CommonGrid:
    """This rank's cells. Those of different fields share no vertices yet.

    Attributes:
        fine: (cells,) the fine cell in which each lies.
        pieces: The cells in the reference coordinates of those; None if they are those.
        box: (2, d) where a box has its sides, to the last digit.
    """

    points: np.ndarray
    cells: np.ndarray
    fine: np.ndarray
    pieces: Cells | None = None
    box: np.ndarray | None = None


def common_grid(outcome: Outcome, fields: RankFields) -> CommonGrid:
    """Collective."""
    return (_of_boxes if fields.cell.is_box else _of_simplices)(outcome, fields)


def _of_boxes(outcome: Outcome, fields: RankFields) -> CommonGrid:
    cell, (points, cells) = fields.cell, fields.mesh()
    lines, places = zip(*(_lines(outcome, points, axis) for axis in range(cell.dim)), strict=True)
    box, lattice = np.array([along[[0, -1]] for along in lines]).T, np.column_stack(places)
    lower, upper = lattice[cells[:, 0]], lattice[cells[:, -1]]
    counts = (upper - lower).prod(axis=1)
    _require_room(outcome, int(counts.sum()), len(cells))

    def coordinates(indices: np.ndarray) -> np.ndarray:
        return np.column_stack([along[at] for along, at in zip(lines, indices.T, strict=True)])

    if (counts == 1).all():
        return CommonGrid(coordinates(lattice), cells, np.arange(len(cells)), None, box)
    fine = np.repeat(np.arange(len(cells)), counts)
    rest = np.arange(len(fine)) - (np.cumsum(counts) - counts)[fine]
    lower, upper = lower[fine], upper[fine]
    first = lower.copy()
    for along, width in zip(first.T, (upper - lower).T, strict=True):
        rest, step = np.divmod(rest, width)
        along += step
    # A vertex is known by its place and by the ends of the fine cell's entity in which it lies.
    # Its place alone would join what a void or a slit parts.
    keys, bits = np.empty((len(fine), len(cell.vertices), 2), np.int64), 2 ** np.arange(cell.dim)
    shape = tuple(map(len, lines))
    for corner, offset in enumerate(cell.vertices.astype(np.int64)):
        at = first + offset
        ends = cells[fine, (at == upper) @ bits], cells[fine, (at > lower) @ bits]
        keys[:, corner, 0] = ends[0] * len(points) + ends[1]
        keys[:, corner, 1] = np.ravel_multi_index(tuple(at.T), shape)
    numbers = number_rows(keys.reshape(-1, 2))
    flat = np.empty(numbers.max() + 1, dtype=np.int64)
    flat[numbers] = keys[:, :, 1].ravel()
    start, origin = coordinates(first), coordinates(lower)
    sizes = coordinates(upper) - origin
    shares = (coordinates(first + 1) - start) / sizes
    pieces = Cells(cell, (start - origin) / sizes, shares[:, None] * np.eye(cell.dim))
    points = coordinates(np.column_stack(np.unravel_index(flat, shape)))
    return CommonGrid(points, numbers.reshape(len(fine), -1), fine, pieces, box)


def _lines(outcome: Outcome, points: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """All ranks' lines across an axis, and the one of each point. Collective."""
    own = outcome.comm.allgather(np.unique(points[:, axis]))
    found = np.unique(np.concatenate([outcome.box[:, axis], *own]))
    # Elements round the same line differently, and take nearly even cells for even ones.
    slack = 16 * np.spacing(np.abs(found).max()) + 2e-10 * np.diff(found).max()
    lines = found[np.diff(found, prepend=-np.inf) > slack]
    for low, high in (slit[:, axis] for slit in outcome.names.slits):
        # A mesh tells the lips apart only by vertices between the tips.
        if high > low and not ((lines > low + slack) & (lines < high - slack)).any():
            lines = np.union1d(lines, [(low + high) / 2])
    return lines, np.searchsorted(lines, points[:, axis], side="right") - 1


def _of_simplices(outcome: Outcome, fields: RankFields) -> CommonGrid:
    cell, (points, cells) = fields.cell, fields.mesh()
    splits = np.array([field.splits for field in fields.fields], dtype=np.int64)
    finest = np.lcm.reduce(outcome.comm.allgather(np.lcm.reduce(splits, initial=1)))
    ratios = np.repeat(finest // splits, np.diff(fields.starts))
    _require_room(outcome, int((ratios**cell.dim).sum()), len(cells))
    if (ratios == 1).all():
        return CommonGrid(points, cells, np.arange(len(cells)))
    parts, count = [], 0
    for ratio in np.unique(ratios).tolist():
        chosen, grid = np.flatnonzero(ratios == ratio), SimplexGrid(cell.dim, ratio)
        cut = subdivided(FineMesh(Topology(cell, cells[chosen]), points), grid)
        within = np.tile(np.arange(grid.cell_count), len(chosen))
        corners = grid.mesh.points[grid.topology.cells[within]]
        parts.append(
            (cut.points, count + cut.topology.cells, chosen.repeat(grid.cell_count), corners)
        )
        count += len(cut.points)
    points, cells, fine, corners = map(np.concatenate, zip(*parts, strict=True))
    return CommonGrid(points, cells, fine, Cells.from_corners(cell, corners))


def _require_room(outcome: Outcome, count: int, before: int) -> None:
    comm, dim = outcome.comm, len(outcome.axes)
    each = _BYTES_PER_CORNER * 2**dim + _BYTES_PER_VALUE * dim * (outcome.degree + 1) ** dim
    needed, limit, name = tightest_limit(comm, resident_bytes() + each * count)
    count, before = (comm.allreduce(own, op=MPI.SUM) for own in (count, before))
    if count > before and needed > limit:
        raise InputError(
            f"the elements' fine grids differ, and a connected mesh that holds all of them has "
            f"{count:,} cells in place of {before:,}. It needs about {gigabytes(needed)}, and "
            f"{name} is {gigabytes(limit)}. Pass a space of your own, or connected=False"
        )
