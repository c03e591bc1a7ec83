"""A coarse space that follows the medium: one function per well-connected piece of a brick.

Within a piece a potential of small energy is nearly constant, whatever the contrast, since every
voxel is joined to it by one of its own strongest links. The pieces also carry the spanning tree
along which a flux is balanced.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array

from petsc4py import PETSc

from msfem_dolfinx.core.kernels import call, library, struct
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.network.links import Links
from msfem_dolfinx.sharpen.network.tree import GROUND, Graph, SpanningTree

_STRONG = 0.2
"""A link is strong for a voxel if it has this share of its strongest. Less would join phases."""
_LARGEST_DIRECT = 3000
_OUTSIDE = -1
_EPS = np.finfo(np.float64).eps


class PieceNetwork:
    """Collective.

    Args:
        transmissibility: (d, slots) of the faces.

    Attributes:
        grid: The structure that the kernels take.
        of_voxel: (n,) this rank's number of each voxel's piece.
        count, size: Pieces on this rank, and on all.
    """

    def __init__(
        self, lattice: Lattice, transmissibility: np.ndarray, links: Links | None = None
    ) -> None:
        self.lattice, self.transmissibility = lattice, transmissibility
        count, comm = len(lattice.places), lattice.comm
        contact_ends, of_contacts = np.zeros((0, 2), dtype=np.int64), np.zeros(0)
        if links is not None:
            contact_ends, of_contacts = links.own[0], links.transmissibility[links.own[1]]
        self._at_contacts = contact_ends[:, 0], of_contacts
        self.grid = struct(
            "Grid",
            lattice=lattice.struct,
            voxels=count,
            slots=lattice.slots,
            faces=transmissibility.size,
            transmissibility=transmissibility,
            contacts=len(of_contacts),
            contact_ends=contact_ends,
            contact_transmissibility=of_contacts,
        )
        strongest = self._over_faces(library().LARGEST, transmissibility)
        np.maximum.at(strongest, *self._at_contacts)
        voxel_in = np.full(lattice.slots, _OUTSIDE, dtype=np.int32)
        voxel_in[lattice.own_slots] = np.arange(count, dtype=np.int32)
        self.of_voxel, self._order, self._parents = np.zeros((3, count), dtype=np.int32)
        self._stems = np.zeros(count, dtype=np.int8)
        tree = self.of_voxel, self._order, self._parents, self._stems
        self.count = call("grow_pieces", self.grid, voxel_in, strongest, _STRONG, *tree)
        self._first, self.size = comm.scan(self.count) - self.count, comm.allreduce(self.count)

        labels = voxel_in
        labels[lattice.own_slots] = self._first + self.of_voxel
        lattice.fill_halo(labels)
        room = 3 * lattice.dim * self.count
        if (needed := self._list_links(labels, room)) > room:
            self._list_links(labels, needed)
        voxels, others = contact_ends.T
        pieces = np.column_stack([self._first + self.of_voxel[voxels], labels[others]])
        between = pieces[:, 0] != pieces[:, 1]
        self._contacts = pieces[between], of_contacts[between]

    def _list_links(self, labels: np.ndarray, room: int) -> int:
        """Returns how many there are, which may be more than it had room for."""
        links = np.zeros((room, 2), dtype=np.int32), np.zeros(room), np.zeros(room, dtype=np.int64)
        count = call("link_pieces", self.grid, self._order, labels, room, *links)
        self._ends, self._sums, self._faces = (own[:count] for own in links)
        return count

    def _over_faces(self, how: int, values: np.ndarray) -> np.ndarray:
        results = np.empty(len(self.lattice.places))
        call("over_faces", self.grid, how, values, results)
        return results

    def diagonal(self) -> np.ndarray:
        """(n,) the sum of each voxel's transmissibilities."""
        sums = self._over_faces(library().GROSS, self.transmissibility)
        np.add.at(sums, *self._at_contacts)
        return sums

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
            comm=MPI.Intracomm(self.lattice.comm),  # petsc4py refuses subclasses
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
        solver, database = PETSc.PC().create(matrix.comm), PETSc.Options("msfem_pieces_")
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

    def outflow(self, fluxes: np.ndarray, source: np.ndarray | float = 0.0) -> np.ndarray:
        """(n,) each voxel's source and net outflow, from (d, slots) fluxes through the faces."""
        found = self._over_faces(library().NET, fluxes)
        found += source
        return found

    def balance(self, fluxes: np.ndarray, source: np.ndarray | float = 0.0) -> None:
        """Send what each voxel lacks along a tree of strong links, in place. Collective."""
        self._add_to_faces(fluxes, *self._between_pieces(self.outflow(fluxes, source)))
        self._carry_to_seeds(self.outflow(fluxes, source), fluxes)

    def solvable(self, source: np.ndarray) -> np.ndarray:
        """(n,) less its net sum in each part that nothing holds. Collective."""
        kept = self._tree[1].flows(np.bincount(self.of_voxel, source, self.count))[1]
        return source - (kept / np.bincount(self.of_voxel, minlength=self.count))[self.of_voxel]

    def leak(
        self, fluxes: np.ndarray, source: np.ndarray | float = 0.0, doubt: np.ndarray | float = 0.0
    ) -> float:
        """Bounds the norm of a flux that would balance these exactly. Collective.

        It is that of `balance`, if no two excesses cancel. Two-point energies exceed the true ones.

        Args:
            source, doubt: (n,) over each voxel, and a bound on the error in that.
        """
        excess = np.abs(self.outflow(fluxes, source)) + doubt
        # The rounding of that sum of 2 d terms.
        excess += self.lattice.dim * _EPS * self._over_faces(library().GROSS, fluxes)
        faces, flows = self._between_pieces(excess)
        energy = flows / self.transmissibility.reshape(-1)[faces] @ flows
        carried = np.zeros(fluxes.shape)
        self._add_to_faces(carried, faces, flows)
        excess += self._over_faces(library().GROSS, carried)
        energy += self._carry_to_seeds(excess, carried)
        return float(np.sqrt(total(self.lattice.comm, energy)))

    def _carry_to_seeds(self, excess: np.ndarray, fluxes: np.ndarray) -> float:
        tree = self._order, self._parents, self._stems
        return call("carry_to_seeds", self.grid, *tree, excess, fluxes)

    def _add_to_faces(self, fluxes: np.ndarray, faces: np.ndarray, flows: np.ndarray) -> None:
        """On both ranks that have a face. Collective."""
        lattice, blocks = self.lattice, self.lattice.blocks
        axes, slots = np.divmod(faces, lattice.slots)
        for axis, own in enumerate(fluxes):
            at, added = slots[axes == axis], flows[axes == axis]
            own[at] += added
            planes = {end: lattice.plane(axis, 1 - 2 * end) for end in blocks.shared_ends(axis)}
            sent = {end: _looked_up(at, added, plane) for end, plane in planes.items()}
            for end, arrived in blocks.swap(axis, sent).items():
                own[planes[end]] += arrived

    def _between_pieces(self, outflow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Faces between pieces, and the fluxes through them that leave none an outflow. Collective.

        Args:
            outflow: (n,) of the voxels.
        """
        links, tree = self._tree
        sums = np.zeros(self.count)
        np.add.at(sums, self.of_voxel, outflow)
        flows = tree.flows(sums)[0]
        used = (flows != 0) & (self._ends[links, 1] < self._ends[links, 0])
        faces, above = np.divmod(self._faces[links[used]], 2)
        return faces, (1 - 2 * above) * flows[used]

    @cached_property
    def _tree(self) -> tuple[np.ndarray, SpanningTree]:
        """With the links that it is made of. Collective."""
        own, other = self._ends.T.astype(np.int64)
        is_local = (other >= self._first) & (other < self._first + self.count)
        strengths = self.transmissibility.reshape(-1)[self._faces // 2]
        # Links of about equal strength count as equal, which keeps the tree's paths short.
        weakness = (600 - np.frexp(strengths)[1] // 2).astype(np.int16)
        best = np.full(self.count, np.iinfo(weakness.dtype).max, weakness.dtype)
        np.minimum.at(best, own - self._first, weakness)
        ends = np.column_stack([own - self._first, np.where(is_local, other - self._first, GROUND)])
        keys = np.where(is_local, -1, np.minimum(own, other) << 32 | np.maximum(own, other))
        links = np.flatnonzero(~is_local | (other < own))
        graph = Graph(best, ends[links], weakness[links], keys[links])
        return links, SpanningTree(self.lattice.comm, graph)


def _looked_up(keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Zero where there is no such key."""
    found, is_known = np.zeros(wanted.shape), np.isin(wanted, keys)
    order = np.argsort(keys)
    found[is_known] = values[order[np.searchsorted(keys[order], wanted[is_known])]]
    return found
