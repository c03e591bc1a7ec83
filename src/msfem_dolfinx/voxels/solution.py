"""The voxel method from end to end: the lattice, its start, and sharpening for the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from math import inf, prod

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.media.voxels import GRAIN, VoxelMedium
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.results.summary import Answer
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.contacts import Contacts, find_contacts
from msfem_dolfinx.sharpen.fields import LatticeCorrections
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.shapes import Side
from msfem_dolfinx.sharpen.sides import Sides
from msfem_dolfinx.sharpen.stage import Sharpening, account
from msfem_dolfinx.voxels.loads import lattice_loads
from msfem_dolfinx.voxels.start import PiecesStart

_BYTES = {"voxel": 5, "conducting": 240, "case": 110}
"""Measured on large pore spaces. The last is per conducting voxel and further case."""


class Lattices:
    """Keeps the last one, which serves the next direction too if the same voxels conduct."""

    def __init__(self) -> None:
        self._last: dict[tuple[VoxelMedium, int, bool], tuple[Lattice, Contacts | None]] = {}

    def of(
        self, comm: MPI.Intracomm, medium: VoxelMedium, split: int, periodic: bool
    ) -> tuple[Lattice, Contacts | None]:
        """Collective."""
        if (key := (medium, split, periodic)) not in self._last:
            self._last.clear()
            lattice = _read_lattice(comm, *key)
            self._last[key] = lattice, find_contacts(lattice)
        return self._last[key]


@dataclass(frozen=True)
class VoxelQuestion:
    """Loads on a medium, and what is asked of them.

    Attributes:
        cases: (loads, k) the combinations that are solved.
        given: As in `Pair`.
        goal: For a start, gives the goal of any sharpening of it. Collective.
    """

    medium: VoxelMedium
    boundary: BoundaryKinds
    loads: Sequence[Load]
    cases: np.ndarray
    given: Side
    goal: Callable[[PiecesStart], Callable[[Sharpened], GoalEstimate]]
    lattices: Lattices = field(default_factory=Lattices)

    def start(self, comm: MPI.Intracomm, split: int, poll: Callable[[], None]) -> PiecesStart:
        """With every voxel cut into `split` along each axis. Collective."""
        periodic = self.loads[0].gradient is not None
        lattice, contacts = self.lattices.of(comm, self.medium, split, periodic)
        sides = Sides.of(lattice, self.medium.axes, self.boundary)
        loads = lattice_loads(sides, self.medium, self.loads, self.cases)
        return PiecesStart(sides, contacts, loads, self.given, poll)


def element_counts(shape: Iterable[int]) -> np.ndarray:
    """Of the boxes of voxels that ranks own, and that share their vertices in the fields."""
    voxels = np.array(list(shape))
    return -(-voxels // GRAIN[len(voxels)])


def expected_bytes(medium: VoxelMedium, cases: int) -> float:
    """On all ranks together, from its size alone."""
    conducting = _BYTES["conducting"] + (cases - 1) * _BYTES["case"]
    return prod(medium.shape) * (_BYTES["voxel"] + medium.conducting_fraction * conducting)


@dataclass(frozen=True)
class VoxelSolution:
    """A pair, and what sharpening made of it."""

    start: PiecesStart
    sharpening: Sharpening
    goal: GoalEstimate

    def answer(self, state: Sharpened | None = None) -> Answer:
        """Of the first load, whose u_H is the potential before sharpening. Collective.

        Its bounds are those of the last round of sharpening, or of an earlier `state`.
        """
        state, start = state or self.sharpening.last.pair, self.start
        driving = state.driving(corrected=False)
        energy = float(state.products(driving, driving)[0, 0])
        lower, upper = (float(bounds[0]) for bounds in state.error_bounds())
        before, relative = state.squares(state.field(0))[0] ** 0.5, relative_bound(state)
        if not state.remaining[0] <= upper:  # the corrections have served the other cases
            relative = upper / energy**0.5 if energy > 0 else upper and inf
        return Answer(
            energy_norm=max(energy, 0) ** 0.5,
            potential_energy=energy / 2 - self._work,
            error_bound=upper,
            error_lower_bound=lower,
            constitutive=upper,
            elements=int(element_counts(start.lattice.blocks.shape).prod()),
            coarse_dofs=start.coarse_dofs,
            fine_cells=start.lattice.count,
            sharpening=account(self.sharpening.steps, before, relative),
            warnings=self.sharpening.warnings,
        )

    @cached_property
    def _work(self) -> float:
        return float(self.start.work(0, self.start.loads[0])[0])

    @property
    def corrections(self) -> LatticeCorrections | None:
        state = self.sharpening.last.pair
        return (
            LatticeCorrections(state) if state.remaining[0] <= state.error_bounds()[1][0] else None
        )


def relative_bound(state: Sharpened, most: float = inf) -> float:
    """Of the first case's sharpened potential, whose norm counts for that at `most`."""
    error, norm = float(state.remaining[0]), min(float(state.norms[0]), most)
    return error / norm if norm else error and inf


def _read_lattice(comm: MPI.Intracomm, medium: VoxelMedium, split: int, periodic: bool) -> Lattice:
    blocks = medium.blocks(comm, periodic, split)
    with together(comm):
        whole = tuple(slice(own.start // split, own.stop // split) for own in blocks.ranges)
        conducts, values = medium.conducting(whole)
        if split > 1:
            numbers = np.cumsum(conducts, dtype=np.int32).reshape(conducts.shape) - 1
            parents = np.ix_(*(np.arange(n * split) // split for n in conducts.shape))
            conducts = conducts[parents]
            values = values[numbers[parents][conducts]]
    faces = [
        np.interp(np.arange(n + 1) / split, np.arange(len(along)), along)
        for n, along in zip(blocks.shape, medium.faces, strict=True)
    ]
    return Lattice(blocks, faces, conducts, values)


def coefficient_means(lattice: Lattice) -> np.ndarray:
    """(2, d, d) means of a diagonal A and of A^-1 over the box, voids left out. Collective."""
    sums = np.zeros((2, lattice.dim))
    for chunk in lattice.chunks():
        sizes, conductances = lattice.voxel_sizes(chunk).T, lattice.conductance.diagonal(chunk).T
        areas = reduce(np.multiply, sizes) / sizes
        sums += np.vecdot(conductances, sizes**2), np.vecdot(areas**2, 1 / conductances)
    means = total(lattice.comm, sums) / prod(np.ptp(along) for along in lattice.faces)
    return means[:, :, None] * np.eye(lattice.dim)
