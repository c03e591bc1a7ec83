"""A coarse mesh of groups, of which each rank holds its own and the cells around them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import blake2b, sha256
from math import factorial, fsum

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.mesh.coarse import Element, Frame, HeldCells, Key, Resolution
from msfem_dolfinx.mesh.fine import ARTIFICIAL, Cells, FineMesh, Patch, overlaps, taken
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.mesh.grid import SimplexGrid
from msfem_dolfinx.mesh.groups.cell_sets import CellSet, gathered, joined, sent, touching
from msfem_dolfinx.mesh.groups.grading import bisected, cells_at
from msfem_dolfinx.mesh.groups.grids import Space, subdivided
from msfem_dolfinx.mesh.groups.group import Group, create_group
from msfem_dolfinx.mesh.groups.partition import Grouping
from msfem_dolfinx.mesh.groups.skeleton import Skeleton
from msfem_dolfinx.mesh.reference import BOX_CELLS, reference_cell
from msfem_dolfinx.mesh.simplex_groups import Labels
from msfem_dolfinx.mesh.topology import Topology, components
from msfem_dolfinx.mesh.unstructured import UnstructuredMesh

_HALO = 0.3  # of the mean width of a group's bounding box; no patch reaches further

type Describe = Callable[[FineMesh, np.ndarray], HeldCells]
"""Gives cells with these numbers in the whole mesh their regions and named groups. Collective."""


@dataclass(frozen=True)
class _Sketch:
    """What every rank knows of each group. `joined` are its neighbours, and `point` is inside."""

    name: bytes
    cells: int
    volume: float
    edges: float
    joined: list[int]
    parts: list[int]
    point: np.ndarray


class _Holdings:
    """The cells that a rank has ever held, as given. They keep their positions."""

    def __init__(self, cells: CellSet, describe: Describe) -> None:
        self._describe, self._numbers = describe, cells.numbers
        self.held = self._described(cells.cells, cells.points)
        self.stations: dict[bytes, tuple[FineMesh, np.ndarray]] = {}

    def _described(self, cells: np.ndarray, points: np.ndarray) -> HeldCells:
        topology = Topology(reference_cell(("triangle", "tetrahedron")[points.shape[1] - 2]), cells)
        return self._describe(
            FineMesh(topology, points, parents=np.arange(len(cells))), self._numbers
        )

    def add(self, cells: CellSet) -> None:
        """Collective."""
        mesh, new = self.held.mesh, cells[~np.isin(cells.numbers, self._numbers)]
        self._numbers = np.append(self._numbers, new.numbers)
        rows = np.vstack([mesh.topology.cells, new.cells + len(mesh.points)])
        self.held = self._described(rows, np.vstack([mesh.points, new.points]))

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        order = np.argsort(self._numbers)
        return order[np.searchsorted(self._numbers, numbers, sorter=order)]


class GroupMesh(UnstructuredMesh):
    """A `CoarseMesh` whose elements stay on the ranks of an even partition. Collective to make.

    At level 0 every edge of the user's mesh has `count` fine cells. An entity takes the coarsest
    fine space among its groups.

    Args:
        cells, grouping: As `form_groups` gives them.
        has_regions: Whether their regions are named ones, and not one for each cell.
    """

    is_distributed = True

    def __init__(
        self,
        comm: MPI.Intracomm,
        cells: CellSet,
        grouping: Grouping,
        labels: Labels,
        describe: Describe,
        count: int,
        default: Resolution,
        has_regions: bool,
    ) -> None:
        self.comm, self.labels, self.count, self.default = comm, labels, count, default
        self.cell, self.parts, self.inner = cells.cell, labels.names, labels.inner
        self.grouping, self.resolutions = grouping, dict[Key, Resolution]()
        self.features = Features.none(self.cell.dim)
        self._cuts = [at for at, part in enumerate(self.parts) if part in labels.cuts]
        self.boxes = _boxes(comm, cells)
        self.box = np.array([self.boxes[:, 0].min(axis=0), self.boxes[:, 1].max(axis=0)])
        widths = np.ptp(self.boxes, axis=1).mean(axis=1)
        self._halos = self.boxes + _HALO * widths[:, None, None] * np.array([[-1], [1]])
        partition = Partition.even(len(self), comm.size)
        self.owned = partition.owned(comm.rank)
        self._given = cells = sent(comm, cells, self._wanted(cells, partition))
        self._holdings = _Holdings(cells, describe)
        self._use(cells, np.arange(len(cells)))
        self._sketches = comm.allreduce(list(map(self._sketch, self.owned)))
        regions = self.held.mesh.regions if has_regions else None
        self._regions = "" if regions is None else self.group_fingerprint(regions)

    def _wanted(self, cells: CellSet, partition: Partition) -> dict[int, np.ndarray]:
        """Which of this rank's cells lie in the halos of each rank's groups."""
        if not len(cells):
            return {}
        near = np.flatnonzero(overlaps(self._halos.swapaxes(0, 1), cells.mesh().box))
        ranks = np.array(list(map(partition.owner, near.tolist())))
        return {
            rank: touching(cells.cells, cells.vertices_in(self._halos[near[ranks == rank]]))
            for rank in np.unique(ranks).tolist()
        }

    def _use(self, cells: CellSet, parents: np.ndarray) -> None:
        self._cells, self._parents = cells, parents
        self._starts = np.searchsorted(cells.groups, np.arange(len(self) + 1))
        self._skeleton = Skeleton(cells, self._cuts)
        self._elements: dict[int, Group] = {}

    def _rows(self, index: int) -> slice:
        return slice(*self._starts[index : index + 2])

    def _placed(self, cells: CellSet, parents: np.ndarray) -> FineMesh:
        regions = taken(self.held.mesh.regions, parents)
        return FineMesh(Topology(self.cell, cells.cells), cells.points, regions, parents=parents)

    def _sketch(self, index: int) -> _Sketch:
        own = self._cells[self._rows(index)]
        measures = own.mesh().cells.measures
        edges = (measures / self.cell.volume) ** (1 / self.cell.dim) @ measures
        beyond = np.unique(own.beyond[(own.beyond >= 0) & ~np.isin(own.parts, self._cuts)])
        parts = np.unique(own.parts[own.parts >= 0]).tolist()
        found = len(own), measures.sum(), edges, beyond.tolist(), parts, own[:1].centres[0]
        return _Sketch(_name(own), *found)

    def __len__(self) -> int:
        return len(self.boxes)

    @property
    def held(self) -> HeldCells:  # type: ignore[override]
        return self._holdings.held

    @property
    def given_cells(self) -> int:
        return sum(sketch.cells for sketch in self._sketches)

    @cached_property
    def fingerprint(self) -> str:
        """Grading leaves it, like the groups, as it is."""
        names = b"".join(sketch.name for sketch in self._sketches)
        return blake2b(
            repr(self.parts).encode() + names + self._regions.encode(), digest_size=32
        ).hexdigest()

    def group_fingerprint(self, chosen: np.ndarray) -> str:
        return self.digest(lambda rows: blake2b(chosen[rows].tobytes()).digest())

    def digest(self, of_cells: Callable[[slice], bytes]) -> str:
        """Of digests for the held cells of each group. Collective."""
        spans = (np.searchsorted(self._given.groups, [at, at + 1]) for at in self.owned)
        own = [of_cells(slice(*span)) for span in spans]
        return blake2b(b"".join(self.comm.allreduce(own)), digest_size=32).hexdigest()

    @cached_property
    def cell_size(self) -> np.ndarray:
        edges, volumes = zip(*((own.edges, own.volume) for own in self._sketches), strict=True)
        return np.full(self.cell.dim, fsum(edges) / fsum(volumes) / self.count)

    def samples(self) -> tuple[Element, list[Element]]:
        """A simplex with about as many fine cells as a group."""
        dim, size = self.cell.dim, self.given_cells / len(self)
        grid = SimplexGrid(dim, count := max(round(self.count * size ** (1 / dim)), 1))
        frame = Frame(self.box[0], np.diag(count * self.cell_size))
        entity = (dim, 0), frame, grid, self.default.degree, 0, (0,), (), ()
        return Element(*entity, 0, (0,), frame, (), {}, ()), []

    def resolution(self, root: Key) -> Resolution:
        return self.resolutions.get(root, self.default)

    def with_resolutions(self, changed: Mapping[Key, Resolution]) -> GroupMesh:
        mesh = copy(self)
        mesh.resolutions, mesh._elements = self.resolutions | dict(changed), {}
        return mesh

    def graded(self, features: Features) -> GroupMesh:
        """It starts again from the cells as given. Collective."""
        if not np.isfinite(features.sizes).any():
            return self
        mesh = copy(self)
        mesh.features = self.features + features
        cells = bisected(self.comm, self._given, self.owned, mesh.features, self.count)
        mesh._use(cells, self._holdings.positions(cells.numbers))
        return mesh

    def refined(self, keys: Iterable[Key]) -> GroupMesh:
        return self

    def ancestor(self, key: Key) -> Element:
        return self.element(key[1])

    def element(self, index: int) -> Group:
        assert index in self.owned, "a group is on one rank alone"
        if index not in self._elements:
            own = self._cells[rows := self._rows(index)]
            base, outline = (
                self._placed(own, self._parents[rows]),
                self._skeleton.outline(index, rows.start),
            )
            self._elements[index] = create_group(
                index,
                base,
                _name(own) + self.fingerprint.encode(),
                outline,
                self.parts,
                self._space,
            )
        return self._elements[index]

    def _space(self, groups: Iterable[int]) -> Space:
        around = [self.resolution((index,)) for index in groups]
        return self.count * 2 ** min(r.level for r in around), min(r.degree for r in around)

    def patch(self, element: Element, thickness: float, stride: int = 1) -> Patch:
        """Of whole layers of cells, which grading makes thinner."""
        assert isinstance(element, Group)
        index, halo, cells = element.index, self._halos[element.index], self._cells
        near = np.flatnonzero(overlaps(self.boxes.swapaxes(0, 1), halo)).tolist()
        rows = np.r_[*(self._rows(at) for at in near if at != index), :0].astype(np.int64)
        rows = rows[touching(cells.cells.take(rows, axis=0), cells.vertices_in(halo[None]))]
        across = (self._sketches[index].cells / factorial(self.cell.dim)) ** (1 / self.cell.dim)
        corners = np.asfortranarray(cells.cells.take(rows, axis=0), dtype=np.int64)
        reached, is_in = np.zeros(len(cells.points), dtype=bool), np.zeros(len(rows), dtype=bool)
        front = cells.cells[self._rows(index)]
        for _ in range(max(round(across * thickness / element.size), thickness > 0)):
            reached[front] = True
            is_in, before = touching(corners, reached), is_in
            front = corners[np.flatnonzero(is_in > before)]
        own = cells[rows := np.r_[self._rows(index), rows[is_in]]]
        base = self._placed(replace(own, cells=own.cells.astype(np.int64)), self._parents[rows])
        if (is_cut := np.isin(own.parts, self._cuts)).any():
            joints = np.setdiff1d(base.topology.joints[0], base.topology.facets[is_cut])
            topology, vertices = base.topology.glued(joints, np.arange(len(own)))
            base = replace(base, topology=topology, points=base.points[vertices])
        mesh = subdivided(base, each := element.grid.each)
        at, sides = mesh.topology.facet_cells(mesh.topology.boundary)
        parents, pieces = np.divmod(at, each.cell_count)
        labels = np.where(own.beyond < 0, own.parts, ARTIFICIAL)
        labels[is_cut] = own.parts[is_cut]
        inner = np.arange(element.grid.cell_count)
        name = _name(own) + repr(element.grid.key[:3]).encode()
        return Patch(
            replace(mesh, name=name), inner, labels[parents, each.sides_under[pieces, sides]]
        )

    def floating_pieces(self, anchored: frozenset[str]) -> list[np.ndarray]:
        pairs = [(at, other) for at, own in enumerate(self._sketches) for other in own.joined]
        first, second = np.reshape(pairs, (-1, 2)).T.astype(int)
        pieces = components(first, second, len(self))
        is_held = [any(self.parts[at] in anchored for at in own.parts) for own in self._sketches]
        numbers, first = np.unique(pieces, return_index=True)
        return [self._sketches[at].point for at in first[~np.isin(numbers, pieces[is_held])]]

    def cover(self, chosen: np.ndarray | None = None) -> Cells:
        """By a box for each group."""
        boxes = self.boxes
        if chosen is not None:
            boxes = _boxes(
                self.comm, self._given[np.flatnonzero(chosen[: len(self._given)] & self._is_own)]
            )
            boxes = boxes[np.isfinite(boxes[:, 0, 0])]
        jacobians = np.ptp(boxes, axis=1)[:, None] * np.eye(self.cell.dim)
        return Cells(reference_cell(BOX_CELLS[self.cell.dim]), boxes[:, 0], jacobians)

    @property
    def _is_own(self) -> np.ndarray:
        return (self._given.groups >= self.owned.start) & (self._given.groups < self.owned.stop)

    def part_facets(self, part: str) -> Cells:
        cells = self._given
        rows, sides = np.nonzero((cells.parts == self.parts.index(part)) & self._is_own[:, None])
        local = np.array(self.cell.entities[self.cell.dim - 1])[sides]
        corners = self.comm.allgather(cells.points[cells.cells[rows[:, None], local]])
        return Cells.from_corners(self.cell.side_cell, np.concatenate(corners))

    def holding(self, points: np.ndarray) -> GroupMesh:
        holdings = self._holdings
        if not (new := [p for p in points if p.tobytes() not in holdings.stations]):
            return self
        own = self._given[self._is_own]
        found = [gathered(self.comm, own[rows]) for rows in cells_at(self.comm, own, np.array(new))]
        everything = joined(found)
        holdings.add(everything[np.unique(everything.numbers, return_index=True)[1]])
        for point, near in zip(new, found, strict=True):
            mesh = self._placed(near, holdings.positions(near.numbers))
            holdings.stations[point.tobytes()] = mesh, near.parts
        return self

    def around(self, point: np.ndarray) -> tuple[FineMesh, np.ndarray]:
        return self._holdings.stations[np.asarray(point, dtype=float).tobytes()]


def _boxes(comm: MPI.Intracomm, cells: CellSet) -> np.ndarray:
    """(groups, 2, d) around the cells of all ranks. Collective."""
    count = comm.allreduce(int(cells.groups.max(initial=-1)), op=MPI.MAX) + 1
    ends = np.full((2, cells.cell.dim, count), np.inf)
    for axis, x in enumerate(cells.points.T):
        corners = [x[corner] for corner in cells.cells.T]
        np.minimum.at(ends[0, axis], cells.groups, np.minimum.reduce(corners))
        np.minimum.at(ends[1, axis], cells.groups, -np.maximum.reduce(corners))
    comm.Allreduce(MPI.IN_PLACE, ends, MPI.MIN)
    return ends.transpose(2, 0, 1) * np.array([[1], [-1]])


def _name(cells: CellSet) -> bytes:
    hasher = sha256()  # which processors speed up
    for array in (cells.points, cells.cells, cells.parts, cells.beyond):
        hasher.update(np.ascontiguousarray(array))
    return hasher.digest()
