"""A pair straight from the voxels, with no offline stage.

The flux is the balanced two-point flux, in the lowest Raviart-Thomas space. The potential u_H is
multilinear on each voxel: it starts as the mean of the two-point potential around each vertex,
and a few sweeps bring it close to the best such function.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from msfem_dolfinx.core.kernels import call, library, struct
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.sharpen.contacts import Contacts
from msfem_dolfinx.sharpen.corrections import Task, relax
from msfem_dolfinx.sharpen.lattice import voxel_corners
from msfem_dolfinx.sharpen.network.long_range import Lifting
from msfem_dolfinx.sharpen.network.two_point import Drive, TwoPoint
from msfem_dolfinx.sharpen.pair import Guess, Pair, VoxelParts, field_roundoff
from msfem_dolfinx.sharpen.shapes import Side, SpaceChoice
from msfem_dolfinx.sharpen.sides import Faces, Sides
from msfem_dolfinx.sharpen.space import Preconditioner, Space, Voxels
from msfem_dolfinx.voxels.loads import LatticeLoad

_STALLED = 5e-3
"""The sweeps end when one gains less than this share of the remaining gap."""
_SWEEPS = 500
_EPS = np.finfo(np.float64).eps
_HATS = np.array([[1, -(3**-0.5)], [1, 3**-0.5]]) / 2
"""In orthonormal Legendre polynomials."""


class PiecesStart:
    """One case per load. Collective.

    All ranks call `poll` between the steps. It may raise, on all of them.

    Attributes:
        nodal: (k, nodes) the unknowns of u_H less its affine part, in `space`.
        fluxes: For each case, (d, slots) fluxes through the faces.
        leak: (k,) bounds the distance of each flux from one that balances exactly.
    """

    def __init__(
        self,
        sides: Sides,
        contacts: Contacts | None,
        loads: Sequence[LatticeLoad],
        given: Side = "potential",
        poll: Callable[[], None] = lambda: None,
    ) -> None:
        self.sides, self.loads, self.given = sides, loads, given
        self.lattice = lattice = sides.lattice
        self.corners = voxel_corners(lattice.dim)
        self.contacts = contacts
        with closing(TwoPoint(sides, self.contacts, poll)) as network:
            self._flows = flows = [network.solve(self._drive(load)) for load in loads]
            self.fluxes = [flow.fluxes for flow in flows]
            both = zip(self.fluxes, loads, strict=True)
            self.leak = np.array([network.pieces.leak(s, own.source, own.doubt) for s, own in both])
            self.coarse_dofs, self._links = network.pieces.size, network.links
        del network
        self.space = Space(sides, "potential", SpaceChoice(degree=1))
        lifting = Lifting(self.space, self.space.preconditioner())
        self.nodal = np.array([lifting(partial(self._two_point, k)) for k in range(len(loads))])
        for own in self.nodal:
            self.space.make_conforming(own)
        del lifting, flows
        if self.contacts is None:
            self._flows = []
        self._cancellation = 0.0
        poll()
        self._sweep(poll)

    def _drive(self, load: LatticeLoad) -> Drive:
        """For phi, which is u less its affine part, at the voxels' centres."""
        lattice, blocks = self.lattice, self.lattice.blocks
        forces: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(lattice.slots))
        for axis in np.flatnonzero(load.gradient).tolist():
            own, sizes = blocks.ranges[axis], lattice.all_sizes[axis]
            halves = np.pad(sizes / 2, 1, "wrap" if blocks.periodic else "constant")
            distances = np.append(0, (halves[1:] + halves[:-1])[own.start : own.stop + 1])
            along = load.gradient[axis] * distances.reshape(-1, *[1] * (lattice.dim - 1 - axis))
            forces[axis] = lattice.by_slot(along)
        for faces, _ in self.sides.layers:
            at = axis, end = faces.axis, faces.end
            # Neumann data on a Robin side act as a higher ambient value does.
            drops = (
                self._ambient(load, faces).mean(axis=1)
                + load.neumann[at] / self.sides.transfers[at]
            )
            forces[axis][faces.slots(lattice)] += (2 * end - 1) * drops
        closed = self.sides.held("flux")
        inflows = [own for own in load.inflows(lattice) if closed[own[0].axis, own[0].end]]
        return Drive([*map(forces.get, range(lattice.dim))], inflows=inflows, source=load.source)

    def face_corners(self, faces: Faces) -> np.ndarray:
        return np.flatnonzero(self.corners[:, faces.axis] == faces.end)

    def affine(self, load: LatticeLoad, voxels: Voxels) -> np.ndarray:
        """(voxels, 2^d) the affine part at their corners, less the level."""
        rises = self.lattice.voxel_sizes(voxels) * load.gradient
        return (self.lattice.offsets(voxels) @ load.gradient)[:, None] + rises @ self.corners.T

    def _ambient(self, load: LatticeLoad, faces: Faces) -> np.ndarray:
        """(faces, 2^(d - 1)) less the affine part, at their corners."""
        own = self.affine(load, faces.voxels)[:, self.face_corners(faces)]
        return load.ambient[faces.axis, faces.end] - own

    def _two_point(self, case: int, chunk: slice) -> np.ndarray:
        """(voxels, 2^d) the two-point potential less the affine part. It is flat in each voxel."""
        sizes = self.lattice.voxel
        rises = (sizes if len(sizes) == 1 else sizes[chunk]) * self.loads[case].gradient
        return self._flows[case].phi[chunk, None] + rises @ (0.5 - self.corners.T)

    def _sweep(self, poll: Callable[[], None]) -> None:
        pair = replace(self.pair(), guess=None)
        gaps = np.diag(pair.gram)
        shares = (
            gap / flow.energy for gap, flow in zip(gaps, self._flows, strict=False) if flow.energy
        )
        self._cancellation = float(max(shares, default=0))

        def watch(task: Task, gains: list[float]) -> bool:
            poll()
            remaining = gaps[task.case] - sum(gains)
            return len(gains) >= _SWEEPS or max(gains[-2:]) < _STALLED * remaining

        found = relax(pair, self.space, watch)
        self.nodal += found.unknowns * found.factors[:, None]
        if not (self.sides.transfers.any() or self.lattice.blocks.periodic):
            volumes = self.lattice.volumes()
            shares = volumes / total(self.lattice.comm, volumes.sum())
            mean = replace(self.loads[0], source=shares, neumann=0 * self.loads[0].neumann)
            for case, own in enumerate(self.nodal):
                own -= self.work(case, mean)[0]

    def _numbers(self, voxels: Voxels) -> np.ndarray:
        return (
            np.arange(voxels.start, voxels.stop)
            if isinstance(voxels, slice)
            else voxels.astype(int)
        )

    def corner_unknowns(self, voxels: Voxels) -> np.ndarray:
        """(voxels, 2^d) in Basix order, or -1 on a side where u_H is given."""
        numbers = self._numbers(voxels)
        found = np.empty((len(numbers), len(self.corners)), dtype=np.int32)
        call("corner_unknowns", self.space.struct, len(numbers), numbers, found)
        return found

    def corner_values(self, case: int, voxels: Voxels) -> np.ndarray:
        """(voxels, 2^d) of u_H less its affine part."""
        unknowns = self.corner_unknowns(voxels)
        values = np.zeros(unknowns.shape)
        values[unknowns >= 0] = self.nodal[case, unknowns[unknowns >= 0]]
        return values

    def work(self, case: int, data: LatticeLoad) -> np.ndarray:
        """Of a source and Neumann data on u_H, and the sum of its terms' sizes. Collective."""
        pieces: list[tuple[Voxels, Voxels, np.ndarray]] = [
            (own.voxels, self.face_corners(own), inflow)
            for own, inflow in data.inflows(self.lattice)
        ]
        if isinstance(source := data.source, np.ndarray):
            pieces += [(chunk, slice(None), source[chunk]) for chunk in self.lattice.chunks()]
        load, sums = self.loads[case], np.zeros((2, len(pieces)))
        for at, (voxels, corners, weights) in enumerate(pieces):
            own, affine = self.corner_values(case, voxels), self.affine(load, voxels)
            values = (own + affine)[:, corners].mean(axis=1) + load.level
            sizes = (np.abs(own) + np.abs(affine))[:, corners].mean(axis=1) + abs(load.level)
            sums[:, at] = (weights * values).sum(), (np.abs(weights) * sizes).sum()
        return total(self.lattice.comm, sums.sum(axis=1))

    def face_fluxes(self, case: int, places: np.ndarray) -> np.ndarray:
        """(voxels, 2 d) through the faces below and above, axis by axis."""
        lattice = self.lattice
        steps = np.outer(lattice.blocks.strides, [0, 1]).ravel()
        slots = lattice.slots_of(places[:, None] + steps)
        return self.fluxes[case].take(slots + np.arange(lattice.dim).repeat(2) * lattice.slots)

    def fields(self, voxels: Voxels, case: int | None = None) -> np.ndarray:
        """Those of `Pair`."""
        numbers, cases, given = self._numbers(voxels), len(self.loads), library().NEITHER
        if case is None:
            given = library().FLUX if self.given == "flux" else library().DRIVING
        shape = len(numbers), self.lattice.dim, len(self.corners)
        fields = np.empty((2 * cases if case is None else 1, *shape))
        for at, own in enumerate(self._structs if case is None else [self._structs[case]]):
            call(
                "start_fields",
                own,
                len(numbers),
                numbers,
                given,
                fields[at],
                fields[cases + at :][:1],
            )
        return fields

    @cached_property
    def _structs(self) -> list[Any]:
        lattice = self.lattice
        return [
            struct(
                "Start",
                space=self.space.struct,
                lattice=lattice.struct,
                dim=lattice.dim,
                terms=len(self.corners),
                sizes_step=lattice.dim * (len(lattice.voxel) != 1),
                unknowns=self.space.size,
                faces=lattice.dim * lattice.slots,
                components=len(lattice.conductance.tensors),
                nodal=nodal,
                gradient=load.gradient,
                fluxes=fluxes,
                sizes=lattice.voxel,
                diagonals=lattice.conductance.diagonals,
            )
            for nodal, load, fluxes in zip(self.nodal, self.loads, self.fluxes, strict=True)
        ]

    def norm_without_layers(self) -> float:
        """Of the first u_H, if the potential is the `given` side. Collective."""
        lattice, energy = self.lattice, 0.0
        for chunk in lattice.chunks():
            driving = self.fields(chunk)[len(self.loads)]
            energy += float(np.vdot(driving, lattice.resistance.times(driving, chunk)))
        return float(np.sqrt(total(lattice.comm, energy)))

    def _layers(self) -> Iterator[tuple[VoxelParts, np.ndarray]]:
        """Each with the (k,) sizes of the energies that its fields were rounded to."""
        for number, (faces, conductances) in enumerate(self.sides.layers):
            at, corners = (faces.axis, faces.end), self.face_corners(faces)
            tangential = np.delete(self.corners[corners], faces.axis, axis=1)
            table = np.array([reduce(np.kron, _HATS[own]) for own in tangential])
            flux, driving = np.zeros((2, len(self.loads), len(conductances), 1, len(corners)))
            sizes = np.zeros(len(self.loads))
            for case, load in enumerate(self.loads):
                own = self.corner_values(case, faces.voxels)[:, corners]
                driving[case, :, 0] = conductances[:, None] * (
                    (self._ambient(load, faces) - own) @ table
                )
                through = self.face_fluxes(case, self.lattice.places[faces.voxels])
                inflow, given = (
                    (2 * faces.end - 1) * through[:, 2 * faces.axis + faces.end],
                    load.neumann[at] * faces.areas,
                )
                flux[case, :, 0, 0] = inflow - given
                peaks = (
                    np.abs(own).max(axis=1)
                    + abs(load.ambient[at])
                    + np.abs(load.gradient) @ [*map(np.ptp, self.lattice.faces)]
                )
                sizes[case] = conductances @ peaks**2 + (inflow**2 + given**2) @ (1 / conductances)
            yield (
                VoxelParts(
                    faces.voxels, None, np.concatenate([flux - driving, driving]), 1, number
                ),
                sizes,
            )

    def pair(self) -> Pair:
        lattice, cases, layers = self.lattice, len(self.loads), list(self._layers())
        # A difference along the gradient cancels in a good conductor, and keeps these digits.
        rises = np.abs([load.gradient for load in self.loads]) @ [
            h.max() for h in lattice.all_sizes
        ]
        in_layers = total(lattice.comm, sum((sizes for _, sizes in layers), np.zeros(cases)))
        digits = (
            8 * _EPS * (rises * np.sqrt(lattice.extremes[1] * lattice.count) + np.sqrt(in_layers))
        )
        energies = np.array([flow.energy for flow in self._flows])
        return Pair(
            self.sides,
            self.contacts,
            cases,
            1,
            self.fields,
            self.given,
            field_roundoff(digits, self.leak, self.given),
            np.zeros(cases),
            [parts for parts, _ in layers],
            np.array([not load.is_supplied for load in self.loads]),
            Guess(self._guess, energies, self._cancellation) if self._flows else None,
        )

    def _guess(self, space: Space, precondition: Preconditioner, case: int) -> np.ndarray:
        """The two-point potential with its jumps at the sites, or the links' flux at the edges."""
        if space.side == "potential":
            lifting = Lifting(space, precondition)
            return lifting(lambda own: self._two_point(case, own) - self.corner_values(case, own))
        if self._links is None:
            return space.zeros()
        return -np.concatenate(
            space.shares(self._flows[case].links @ self._links.curls(space.whole))
        )
