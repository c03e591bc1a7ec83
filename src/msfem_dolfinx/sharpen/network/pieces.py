"""A coarse space that follows the medium: one function per well-connected piece of a brick.

Within a piece a potential of small energy is nearly constant, whatever the contrast, since every
voxel is joined to it by one of its own strongest links. The pieces also carry the spanning tree
along which a flux is balanced.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, csgraph

from petsc4py import PETSc

from msfem_dolfinx.core.kernels import call, struct
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.network.links import Links

BRICK = 4
"""Voxels along a brick. With more, the sweeps between the coarse solves need more iterations."""
_STRONG = 0.2
"""A link is strong for a voxel if it has this share of its strongest. Less would join phases."""
_LARGEST_DIRECT = 3000
_OUTSIDE = -1
_EPS = np.finfo(np.float64).eps


class PieceNetwork:
    """Collective.

    Args:
        transmissibility: (d, *padded) of the face below each voxel.

    Attributes:
        grid: The structure that the kernels of `pieces.c` take.
        of_voxel: (n,) this rank's number of each voxel's piece.
        count, size: Pieces on this rank, and on all.
        diagonal: (n,) the sum of each voxel's transmissibilities.
    """

    def __init__(
        self, lattice: Lattice, transmissibility: np.ndarray, links: Links | None = None
    ) -> None:
        self.lattice, self.transmissibility = lattice, transmissibility
        blocks, places, comm = lattice.blocks, lattice.places, lattice.comm
        contact_ends, of_contacts = np.zeros((0, 2), dtype=np.int64), np.zeros(0)
        if links is not None:
            contact_ends, of_contacts = links.own[0], links.transmissibility[links.own[1]]
        self.grid = struct(
            "Grid",
            voxels=len(places),
            dim=lattice.dim,
            size=lattice.conducting.size,
            places=places,
            strides=blocks.strides,
            transmissibility=transmissibility,
            contacts=len(of_contacts),
            contact_ends=contact_ends,
            contact_transmissibility=of_contacts,
        )
        self.diagonal, strongest = np.zeros((2, len(places)))
        for faces, stride in zip(transmissibility, blocks.strides, strict=True):
            for above in (0, stride):
                link = faces.reshape(-1)[above:].take(places)
                self.diagonal += link
                np.maximum(strongest, link, out=strongest)
        np.add.at(self.diagonal, contact_ends[:, 0], of_contacts)
        np.maximum.at(strongest, contact_ends[:, 0], of_contacts)
        voxel_at = np.full(blocks.padded, _OUTSIDE, dtype=np.int32)
        voxel_at.reshape(-1)[places] = np.arange(len(places))
        bricks = in_boxes(voxel_at[blocks.inner], BRICK, _OUTSIDE)
        self.of_voxel, self._order, self._parents = np.zeros((3, len(places)), dtype=np.int32)
        self._stems = np.zeros(len(places), dtype=np.int8)
        given = *bricks.shape, bricks, voxel_at, strongest, _STRONG
        tree = self.of_voxel, self._order, self._parents, self._stems
        self.count = call("grow_pieces", self.grid, *given, *tree)
        self._first, self.size = comm.scan(self.count) - self.count, comm.allreduce(self.count)

        labels = voxel_at
        labels.reshape(-1)[places] = self._first + self.of_voxel
        blocks.fill_halo(labels)
        self._list_links(labels, room=self._list_links(labels, room=0))
        voxels, others = contact_ends.T
        pieces = np.column_stack([self._first + self.of_voxel[voxels], labels.reshape(-1)[others]])
        between = pieces[:, 0] != pieces[:, 1]
        self._contacts = pieces[between], of_contacts[between]

    def _list_links(self, labels: np.ndarray, room: int) -> int:
        """Returns how many there are, which may be more than it had room for."""
        self._ends, self._sums = np.zeros((room, 2), dtype=np.int32), np.zeros(room)
        self._faces = np.zeros(room, dtype=np.int64)
        links = self._ends, self._sums, self._faces
        return call("link_pieces", self.grid, self._order, labels, room, *links)

    def coarse_solver(self) -> PETSc.PC:
        """An approximate inverse of the pieces' Galerkin matrix. Destroy it when done."""
        ends = np.vstack([self._ends, self._contacts[0]])
        sums = np.append(self._sums, self._contacts[1])
        rows, columns = ends[:, 0] - self._first, ends[:, 1]
        inner, own = columns != _OUTSIDE, np.arange(self.count)
        # The shift makes it definite where nothing holds the potential.
        diagonal = (1 + 1e-10) * np.bincount(rows, sums, self.count)
        diagonal[diagonal == 0] = self.lattice.extremes[1]
        entries = np.append(-sums[inner], diagonal) / self.lattice.extremes[1]
        where = np.append(rows[inner], own), np.append(columns[inner], self._first + own)
        local = coo_array((entries, where), (self.count, self.size)).tocsr()
        matrix = PETSc.Mat().createAIJ(
            [(self.count, self.size)] * 2,
            csr=(
                local.indptr.astype(PETSc.IntType),
                local.indices.astype(PETSc.IntType),
                local.data,
            ),
            comm=self.lattice.comm,
        )
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        settings: dict[str, object] = {
            "pc_type": "gamg",
            # Ten times this fills the coarser levels of an anisotropic medium.
            "pc_gamg_threshold": 0.004,
            "pc_gamg_aggressive_coarsening": 1,
            "pc_gamg_coarse_eq_limit": 500,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
        }
        if self.size <= _LARGEST_DIRECT:
            settings = {"pc_type": "redundant", "redundant_pc_type": "cholesky"}
            settings["redundant_pc_factor_mat_ordering_type"] = "nd"
        # PETSc takes a small pivot for zero, but a poor conductor's pivots are small.
        factors = "redundant" if self.size <= _LARGEST_DIRECT else "mg_coarse_sub"
        settings[f"{factors}_pc_factor_zeropivot"] = 0.0
        solver, database = PETSc.PC().create(self.lattice.comm), PETSc.Options("msfem_pieces_")
        solver.setOptionsPrefix("msfem_pieces_")
        solver.setOperators(matrix)
        matrix.destroy()
        try:
            for key, value in settings.items():
                database[key] = value
            solver.setFromOptions()
            solver.setUp()
        finally:
            for key in settings:
                database.delValue(key)
        return solver

    def outflow(self, fluxes: np.ndarray) -> np.ndarray:
        """(n,) each voxel's net outflow, from (d, *padded) fluxes through the faces below."""
        places, outflow = self.lattice.places, np.zeros(len(self.lattice.places))
        for faces, stride in zip(fluxes, self.lattice.blocks.strides, strict=True):
            outflow += faces.reshape(-1)[stride:].take(places) - faces.reshape(-1).take(places)
        return outflow

    def balance(self, fluxes: np.ndarray, source: np.ndarray | float = 0.0) -> None:
        """Send what each voxel lacks along a tree of strong links, in place. Collective."""
        flows = self._between_pieces(self.outflow(fluxes) + source)
        for axis, faces in enumerate(fluxes):
            faces += self._on_faces(flows, axis)
        excess = self.outflow(fluxes) + source
        call("sum_subtrees", len(excess), self._order, self._parents, excess)
        for axis, end, voxels, at in self._stem_faces():
            fluxes[axis].reshape(-1)[at] += (1 - 2 * end) * excess[voxels]

    def leak(
        self, fluxes: np.ndarray, source: np.ndarray | float = 0.0, doubt: np.ndarray | float = 0.0
    ) -> float:
        """Bounds the norm of a flux that would balance these exactly. Collective.

        It is that of `balance`, if no two excesses cancel. Two-point energies exceed the true ones.

        Args:
            source, doubt: (n,) over each voxel, and a bound on the error in that.
        """
        excess = np.abs(self.outflow(fluxes) + source) + doubt
        for axis, faces in enumerate(fluxes):  # the rounding of that sum of 2 d terms
            excess += self.lattice.dim * _EPS * self._on_both_sides(faces, axis)
        flows = self._between_pieces(excess)
        links, used = self.transmissibility.reshape(-1), flows != 0
        energy = flows[used] / links[self._faces[used] // 2] @ flows[used]
        for axis in range(self.lattice.dim):
            excess += self._on_both_sides(self._on_faces(flows, axis), axis)
        call("sum_subtrees", len(excess), self._order, self._parents, excess)
        for axis, _, voxels, at in self._stem_faces():
            energy += excess[voxels] / self.transmissibility[axis].reshape(-1)[at] @ excess[voxels]
        return float(np.sqrt(total(self.lattice.comm, energy)))

    def _on_both_sides(self, faces: np.ndarray, axis: int) -> np.ndarray:
        """(n,) the sizes of the fluxes through each voxel's two faces across an axis, summed."""
        flat, places = faces.reshape(-1), self.lattice.places
        above = flat[self.lattice.blocks.strides[axis] :]
        return np.abs(flat.take(places)) + np.abs(above.take(places))

    def _on_faces(self, flows: np.ndarray, axis: int) -> np.ndarray:
        """The padded fluxes across an axis, of flows into the links. Collective."""
        blocks, faces = self.lattice.blocks, np.zeros(self.lattice.blocks.padded)
        chosen = (self._faces // 2 // faces.size == axis) & (flows != 0)
        at, above = np.divmod(self._faces[chosen] - 2 * axis * faces.size, 2)
        faces.reshape(-1)[at] = (1 - 2 * above) * flows[chosen]
        blocks.add_shared(faces, axis, [blocks.plane(axis, 1), blocks.plane(axis, -1)])
        return faces

    def _stem_faces(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """For each axis and end, the voxels that have their parent there, and the faces between."""
        lattice = self.lattice
        for axis, end in np.ndindex(lattice.dim, 2):
            voxels = np.flatnonzero((self._stems == 2 * axis + end) & (self._parents >= 0))
            yield axis, end, voxels, lattice.places[voxels] + end * lattice.blocks.strides[axis]

    def _between_pieces(self, outflow: np.ndarray) -> np.ndarray:
        """What must enter through each link, so that no piece has an outflow. Collective.

        Args:
            outflow: (n,) of the voxels.
        """
        outflow = np.bincount(self.of_voxel, outflow, self.count)
        comm, once = self.lattice.comm, self._ends[:, 1] < self._ends[:, 0]
        strengths = self.transmissibility.reshape(-1)[self._faces[once] // 2]
        # Links of about equal strength count as equal, which keeps the tree's paths short.
        weakness = (600 - np.frexp(strengths)[1] // 2).astype(np.int16)
        gathered = comm.gather((outflow, self._ends[once], weakness))
        shares = None
        if gathered is not None:
            cuts = np.cumsum([len(part[1]) for part in gathered])[:-1]
            shares = np.split(_tree_flows(*map(np.concatenate, zip(*gathered, strict=True))), cuts)
        flows = np.zeros(len(once))
        flows[once] = comm.scatter(shares)
        return flows


def _tree_flows(outflow: np.ndarray, ends: np.ndarray, weakness: np.ndarray) -> np.ndarray:
    """Flows into the first end of each link, along the strongest tree that leads outside."""
    count = len(outflow) + 1
    first, second = ends[:, 0], ends[:, 1] % count
    graph = coo_array((weakness.astype(float), (first, second)), (count, count)).tocsr()
    tree = csgraph.minimum_spanning_tree(graph).tocoo()
    # What nothing joins to the outside is in balance as a whole; its root keeps the rounding.
    labels = csgraph.connected_components(tree, directed=False)[1]
    # It is a best conductor, so that no poor one has to carry the rounding of all the others.
    best = np.full(count, np.iinfo(weakness.dtype).max, weakness.dtype)
    np.minimum.at(best, first, weakness)
    ranked = np.argsort(best, kind="stable")
    roots = ranked[np.unique(labels[ranked], return_index=True)[1]]
    roots = roots[labels[roots] != labels[-1]]
    where = np.append(tree.row, roots), np.append(tree.col, np.full(len(roots), count - 1))
    joined = coo_array((np.ones(len(where[0])), where), (count, count)).tocsr()
    order, parents = csgraph.breadth_first_order(joined, count - 1, directed=False)
    sums = np.append(outflow, 0)
    call("sum_subtrees", count, order.astype(np.int32), parents.astype(np.int32), sums)
    return (parents[first] == second) * sums[first] - (parents[second] == first) * sums[second]


def in_boxes(array: np.ndarray, width: int, fill: int) -> np.ndarray:
    """(boxes, width^d) the entries box by box, with `fill` where the array ends within one."""
    dim = array.ndim
    padded = np.pad(array, [(0, -n % width) for n in array.shape], constant_values=fill)
    split = padded.reshape([m for n in padded.shape for m in (n // width, width)])
    boxes = split.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2))
    return np.ascontiguousarray(boxes).reshape(-1, width**dim)
