"""Cases that differ only in their data, solved as the loads of one offline stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.linalg import block_diag

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.estimate.nearby import FinePotential
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import create_summary, evaluation_answer
from msfem_dolfinx.workflows.fine_fields import create_outcome
from msfem_dolfinx.workflows.goal import Problem, enclose_all
from msfem_dolfinx.workflows.sharpening import (
    sharpen_run,
    unused_steps,
    wants_sharpening,
    with_better_flux,
    without_needless_bubbles,
)


@dataclass(frozen=True)
class _Shared:
    """Problems with one plan and the same quantities, whose adjoints follow their loads."""

    problems: Sequence[Problem]

    @property
    def loads(self) -> list[Load]:
        return [problem.loads[0] for problem in self.problems] + self.problems[0].loads[1:]

    @property
    def cases(self) -> np.ndarray:
        return block_diag(np.eye(len(self.problems) - 1), self.problems[0].cases)

    def estimate_goal(
        self, stage: OfflineStage, model: CoarseModel, solution: Solution, bound: Bound
    ) -> GoalEstimate:
        enclosed = enclose_all(
            self.problems[0].enclosed, model, solution, bound, len(self.problems)
        )
        goals = []
        for case, problem in enumerate(self.problems):
            given = problem.given_shares(FinePotential(stage, solution, case), bound)
            goals.append(problem.goal(bound.relative[case], given, enclosed, case))
        return GoalEstimate(
            float(bound.relative.max()), np.ones(len(bound.error)), 1, {"cases": goals}
        )


def can_share(problem: Problem) -> bool:
    """Whether its grid and its adjoints would be the same with other data."""
    has_points = any(quantity.side or quantity.at is not None for quantity in problem.quantities)
    return problem.method.name == "multiscale" and not (has_points or problem.has_own_features)


def solve_shared(problems: Sequence[Problem], comm: MPI.Intracomm) -> list[Outcome]:
    """What `run` gives for each problem; the first bears the cost of all. Collective."""
    shared, first = _Shared(problems), problems[0]
    job = Job(first.config, comm, Progress())
    plan = without_needless_bubbles(first.config, first.plan, shared.loads[: len(problems)])
    evaluation = job.solve(
        plan, shared.loads, shared.estimate_goal, None, cases=shared.cases
    ).solution
    goals = evaluation.goal.findings["cases"]
    for case, problem in enumerate(problems):
        if wants_sharpening(problem.config, problem.plan):
            cases = [case, *range(len(problems), shared.cases.shape[1])]
            with job.timed("sharpening"):
                evaluation = sharpen_run(
                    problem, replace(evaluation, goal=goals[case]), job.effort(None), cases
                )
            goals[case] = evaluation.goal
    with job.timed("online"):
        effort = job.effort(None)
        improved = [
            with_better_flux(own, evaluation, effort, at) for at, own in enumerate(problems)
        ]
    cost = job.cost()
    outcomes: list[Outcome] = []
    for case, (problem, evaluation) in enumerate(zip(problems, improved, strict=True)):
        of_adjoints = evaluation.guarantees[len(problems) :]
        guarantee = reduce(and_, of_adjoints, evaluation.guarantees[case])
        answer = evaluation_answer(evaluation, guarantee, case)
        answer = answer.warning_of(
            problem.warnings + goals[case].warnings + unused_steps(problem.config, problem.plan)
        )
        details = goals[case].findings | (_spent_nothing(cost) if case else cost)
        summary = create_summary(
            problem.method, answer, first.plan.medium, details, problem.config.resolved()
        )
        outcomes.append(create_outcome(evaluation, summary, case))
    return outcomes


def _spent_nothing(cost: dict[str, Any]) -> dict[str, Any]:
    def zero(value: Any) -> Any:
        return {k: zero(v) for k, v in value.items()} if isinstance(value, dict) else 0 * value

    return zero(cost) | {key: cost[key] for key in ("ranks", "peak_memory_bytes")}
