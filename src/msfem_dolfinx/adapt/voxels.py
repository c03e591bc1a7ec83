"""The voxel method's side of the adaptive loop: sharpen, and then halve the voxels."""

from __future__ import annotations

from dataclasses import replace
from math import ceil, inf, log

import numpy as np

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.adapt.interruption import AbandonedError
from msfem_dolfinx.adapt.loop import Attempt, Growth, Iteration, Solved, adapt
from msfem_dolfinx.sharpen.stage import Round, sharpen
from msfem_dolfinx.voxels.solution import VoxelQuestion, VoxelSolution, expected_bytes

_LEAST_GAIN = 0.85
"""Halving the voxels is given up once it leaves more than this share of the width."""


class VoxelRefinement:
    """A `Refinement`, whose measure is `shown` under that name. All methods are collective."""

    def __init__(
        self, job: Job, question: VoxelQuestion, tolerance: float | None, shown: str = "width"
    ) -> None:
        self._job, self._question, self._shown = job, question, shown
        self._effort, self._tolerance, self._split = job.effort(tolerance), tolerance, 1
        self._measures: list[float] = []
        job.progress.will_answer = True

    def run(self) -> Solved[VoxelSolution]:
        """Adapt if there is a tolerance."""
        job, tolerance = self._job, self._tolerance
        if tolerance is None:
            return Solved(self._sharpened(inf), {})
        return adapt(job.comm, self, tolerance, job.limits(), job.progress, self._effort.show)

    def solve(self, iterations: int) -> Attempt[VoxelSolution]:
        """The start with its first two corrections is one iteration, as is each further one."""
        found = self._sharpened(iterations + 1)
        self._measures.append(found.goal.measure)
        first, *later = found.sharpening.rounds[2:] or [found.sharpening.last]
        action = "start" if self._split == 1 else f"voxels cut into {self._split} along each axis"
        done = [_iteration(found, each) for each in (replace(first, action=action), *later)]
        return Attempt(found, done, "the edges and corners of the voxels", found.sharpening.limit)

    def refine(self) -> Growth | None:
        """The memory is that of all the halvings that the tolerance is expected to need."""
        halvings = 1  # one is always tried, to learn whether more of them could get there
        if self._split > 1:
            assert self._tolerance is not None
            before, now = self._measures[-2:]
            if now > _LEAST_GAIN * before:
                return None
            halvings = min(ceil(log(self._tolerance / now) / log(now / before)), 20)
        medium, cases = self._question.medium, self._question.cases.shape[1]
        unsplit = expected_bytes(medium, cases) / self._job.comm.size
        voxels = (self._split * 2**halvings) ** medium.dim
        self._split *= 2
        return Growth(2**medium.dim, 2 * unsplit * voxels)

    def _sharpened(self, rounds: float) -> VoxelSolution:
        job, effort = self._job, replace(self._effort, rounds=rounds, may_be_brief=True)
        with job.timed("online"):
            start = self._question.start(job.comm, self._split, self._poll)
        with job.timed("sharpening"):
            goal = self._question.goal(start)
            found = sharpen(start.pair(), lambda state: goal(state).measure, effort, self._shown)
            return VoxelSolution(start, found, goal(found.last.pair))

    def _poll(self) -> None:
        """Halved voxels are given up at an interrupt, since there is an answer without them."""
        if self._split > 1 and self._effort.stop(self._job.comm, inf):
            raise AbandonedError


def _iteration(found: VoxelSolution, done: Round) -> Iteration:
    answer, gaps = found.answer(done.pair), done.pair.squares(done.pair.residual)
    indicators = {"fine": float(np.sqrt(gaps.mean()))}
    return Iteration(
        done.action, done.measure, answer, indicators, answer.potential_energy, seconds=done.seconds
    )
