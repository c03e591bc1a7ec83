"""The voxel method from end to end: the lattice, its start, and sharpening for the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, prod

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.media.voxels import VoxelMedium
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.results.summary import Answer
from msfem_dolfinx.sharpen.blocks import Blocks
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.fields import LatticeCorrections
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.shapes import Side
from msfem_dolfinx.sharpen.sides import Sides
from msfem_dolfinx.sharpen.stage import Sharpening, account
from msfem_dolfinx.voxels.loads import lattice_loads
from msfem_dolfinx.voxels.start import PiecesStart

_BYTES = {"voxel": 60, "conducting": 330, "case": 90}
"""Measured at the peak of sharpening in the first space; the last is per voxel and further case."""

ELEMENT_VOXELS = {2: 32, 3: 8}
"""Along an element, the unit that ranks own and that shares its vertices in the fields."""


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

    def start(self, comm: MPI.Intracomm, split: int, poll: Callable[[], None]) -> PiecesStart:
        """With every voxel cut into `split` along each axis. Collective."""
        lattice = _read_lattice(comm, self.medium, split, self.loads[0].gradient is not None)
        sides = Sides.of(lattice, self.medium.axes, self.boundary)
        return PiecesStart(
            sides, lattice_loads(sides, self.medium, self.loads, self.cases), self.given, poll
        )


def element_counts(shape: Iterable[int]) -> np.ndarray:
    voxels = np.array(list(shape))
    return -(-voxels // ELEMENT_VOXELS[len(voxels)])


def expected_bytes(medium: VoxelMedium, cases: int) -> float:
    """On all ranks together."""
    conducting = medium.conducting_fraction * _BYTES["conducting"]
    return prod(medium.shape) * (_BYTES["voxel"] + conducting + (cases - 1) * _BYTES["case"])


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
    shape = np.array(medium.shape) * split
    blocks = Blocks(comm, shape.tolist(), periodic, ELEMENT_VOXELS[medium.dim])
    with together(comm):
        whole = [slice(own.start // split, max(-(-own.stop // split), 1)) for own in blocks.ranges]
        values = medium.block(tuple(whole))
        if split > 1 or not all(own.stop for own in blocks.ranges):
            pairs = zip(blocks.ranges, whole, strict=True)
            values = values[
                np.ix_(*(np.arange(a.start, a.stop) // split - b.start for a, b in pairs))
            ]
    faces = [
        np.interp(np.arange(n + 1) / split, np.arange(len(along)), along)
        for n, along in zip(shape, medium.faces, strict=True)
    ]
    return Lattice(blocks, faces, values)


def coefficient_means(lattice: Lattice) -> np.ndarray:
    """(2, d, d) means of a diagonal A and of A^-1 over the box, voids left out. Collective."""
    sums = np.zeros((2, lattice.dim))
    for chunk in lattice.chunks():
        sizes, conductances = lattice.voxel_sizes(chunk), lattice.conductance.diagonal(chunk)
        areas = sizes.prod(axis=1, keepdims=True) / sizes
        sums += (conductances * sizes**2).sum(axis=0), (areas**2 / conductances).sum(axis=0)
    means = total(lattice.comm, sums) / prod(np.ptp(along) for along in lattice.faces)
    return means[:, :, None] * np.eye(lattice.dim)
