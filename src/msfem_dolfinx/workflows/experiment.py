"""One experiment of `upscale`, solved by either method, and sharpened."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from operator import and_
from typing import Any

import numpy as np

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.adapt.voxels import VoxelRefinement
from msfem_dolfinx.config import Config, make_field
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.adjoint import SUM_ROUNDING
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.effective import definite_inverse, energy_matrix, entry_intervals
from msfem_dolfinx.estimate.evaluation import Evaluation, GoalEstimate
from msfem_dolfinx.media import VoxelMedium
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.offline.defaults import create_plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.problem.boundary import require_anchor
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.intervals import overlap
from msfem_dolfinx.problem.loads import Datum, Load
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import Answer, evaluation_answer
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.shapes import Side
from msfem_dolfinx.sharpen.stage import Effort
from msfem_dolfinx.voxels.fields import lattice_outcome
from msfem_dolfinx.voxels.solution import Lattices, VoxelQuestion, coefficient_means
from msfem_dolfinx.voxels.start import PiecesStart
from msfem_dolfinx.workflows.capacity import require_memory, require_room, voxel_estimate
from msfem_dolfinx.workflows.fine_fields import create_outcome
from msfem_dolfinx.workflows.sharpening import (
    sharpened,
    unused_steps,
    wants_sharpening,
    without_needless_bubbles,
)


@dataclass(frozen=True)
class Upscaled:
    """What an experiment found.

    Attributes:
        answer: That of its first load, with the guarantee of all.
        means: (2, d, d) of A and of A^-1 over the bounding box. Voxels with voids have none.
        outcome: Gives the first load's fields with a summary. Collective.
    """

    effective: dict[str, dict[str, float]]
    answer: Answer
    adaptivity: dict[str, Any]
    means: np.ndarray | None
    outcome: Callable[[dict[str, Any]], Outcome] | None


@dataclass(frozen=True)
class Experiment:
    """Loads with the same held sides: a unit mean gradient or flux along each `driven` axis."""

    domain: Domain
    conditions: str
    driven: list[int]
    wanted: list[int]

    @property
    def loads(self) -> list[Load]:
        return [self._load(axis) for axis in self.driven]

    def _load(self, axis: int) -> Load:
        axes, box = self.domain.medium.axes, self.domain.mesh.box

        def datum(value: float | str) -> Datum:
            return make_field(value, axes, "upscale")

        ends = [axes[axis] + end for end in ("min", "max")]
        if self.conditions == "periodic":
            return Load(gradient=np.eye(len(axes))[axis])
        if self.conditions == "flux":
            return Load(neumann={ends[0]: datum(-1.0), ends[1]: datum(1.0)})
        if self.conditions == "fixed":
            return Load(
                dirichlet={ends[0]: datum(0.0), ends[1]: datum(float(np.ptp(box[:, axis])))}
            )
        return Load(
            dirichlet={name + end: datum(axes[axis]) for name in axes for end in ("min", "max")}
        )

    def by_voxels(
        self, job: Job, tolerance: float | None, lattices: Lattices, means: np.ndarray | None
    ) -> Upscaled:
        """With what earlier experiments on the sample left. Collective."""
        medium = self.domain.medium
        assert isinstance(medium, VoxelMedium)
        require_room(job.config, voxel_estimate(medium, len(self.driven), job.comm.size), job.comm)
        loads, by_flux = self.loads, self.conditions == "flux"
        boundary = BoundaryKinds(frozenset(loads[0].dirichlet))

        def goal(start: PiecesStart) -> Callable[[Sharpened], GoalEstimate]:
            nonlocal means
            if means is None and not medium.has_voids:
                means = coefficient_means(start.lattice)
            return lambda state: self._goal(*state.energy_matrix(by_flux), means)

        question = VoxelQuestion(
            medium,
            boundary,
            loads,
            np.eye(len(loads)),
            "flux" if by_flux else "potential",
            goal,
            lattices,
        )
        solved = VoxelRefinement(job, question, tolerance).run()
        found = solved.solution
        return Upscaled(
            found.goal.findings,
            found.answer(),
            solved.adaptivity,
            means,
            partial(lattice_outcome, found, medium),
        )

    def by_multiscale(self, job: Job, start: Config, tolerance: float | None) -> Upscaled:
        """From the config `start`, which `starting_config` gave. Collective."""
        config, loads = job.config, self.loads
        dirichlet = frozenset(loads[0].dirichlet)
        plan = create_plan(start, self.domain, dirichlet)
        require_memory(config, plan, job.comm)
        if dirichlet:
            require_anchor(config, self.domain.mesh, plan.boundary)
        plan = without_needless_bubbles(start, plan, loads)
        sharpen = self._sharpen if wants_sharpening(start, plan, any_size=True) else None
        solved = job.solve(plan, loads, self._estimate_goal, tolerance, sharpen=sharpen)
        evaluation = solved.solution
        answer = evaluation_answer(evaluation, reduce(and_, evaluation.guarantees))
        return Upscaled(
            evaluation.goal.findings,
            answer.warning_of(unused_steps(start, plan)),
            solved.adaptivity,
            _means(evaluation.stage),
            partial(create_outcome, evaluation),
        )

    def _estimate_goal(
        self, stage: OfflineStage, model: CoarseModel, solution: Solution, bound: Bound
    ) -> GoalEstimate:
        return self._goal(*energy_matrix(model, solution, self.conditions == "flux"), _means(stage))

    def _sharpen(self, evaluation: Evaluation, effort: Effort) -> Evaluation:
        by_flux, means = self.conditions == "flux", _means(evaluation.stage)

        def conclude(narrowed: Evaluation, pair: Sharpened) -> Evaluation:
            goal = self._goal(*pair.energy_matrix(by_flux), means, evaluation.goal.findings)
            return replace(narrowed, goal=goal)

        cases = list(range(len(self.driven)))
        given: Side = "flux" if by_flux else "potential"
        return sharpened(evaluation, cases, effort, conclude, not by_flux, given=given)

    def _goal(
        self,
        below: np.ndarray,
        above: np.ndarray,
        means: np.ndarray | None,
        known: Mapping[str, Mapping[str, float]] | None = None,
    ) -> GoalEstimate:
        """The tensor's entries from bounds on the energy matrix, within any `known` intervals."""
        volume, by_flux = np.ptp(self.domain.mesh.box, axis=0).prod(), self.conditions == "flux"
        below, above = below / volume, above / volume
        counted = np.isin(self.driven, self.wanted) | by_flux
        emphasis = counted / np.maximum(np.diag(above), 1e-300)
        if by_flux:
            assert means is not None, "voids take no flux"
            voigt = means[0][np.ix_(self.driven, self.driven)]
            least, most = definite_inverse(above), definite_inverse(below)
            below, above = 0 * voigt if least is None else least, voigt if most is None else most
        rounding = SUM_ROUNDING + voxel_rounding(self.domain.medium.faces)
        lower, upper = entry_intervals((1 - rounding) * below, (1 + rounding) * above)
        np.fill_diagonal(lower, np.maximum(np.diag(lower), 0))
        names, effective, widths = self.domain.medium.axes, {}, []
        for i, j in product(self.wanted, repeat=2):
            entry, at = names[i] + names[j], (self.driven.index(i), self.driven.index(j))
            low, high = float(lower[at]), float(upper[at])
            if known is not None:
                low, high = overlap((low, high), (known[entry]["lower"], known[entry]["upper"]))
            effective[entry] = {"lower": low, "upper": high}
            if i == j:
                widths.append((high - low) / max(low, 1e-12 * high, 1e-300))
        return GoalEstimate(max(widths), emphasis / emphasis.max(), 2, effective)


def voxel_rounding(faces: Sequence[np.ndarray] | None) -> float:
    """The share by which the last digits of the voxels' faces move the tensor.

    Stretching each voxel by a share d along one axis changes any energy by at most that share.
    """
    return sum(4 * np.spacing(np.abs(x).max()) / np.diff(x).min() for x in faces or ())


def _means(stage: OfflineStage) -> np.ndarray:
    """Collective."""
    integrals = total(stage.comm, stage.records.reduced.data.integrals.sum(axis=0))
    return integrals / np.ptp(stage.plan.mesh.box, axis=0).prod()
