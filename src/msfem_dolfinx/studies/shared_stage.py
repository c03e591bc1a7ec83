"""Cases that differ only in their data, solved as the loads of one offline stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.estimate.adjoint import enclose
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import create_summary, evaluation_answer
from msfem_dolfinx.workflows.fine_fields import case_outcome
from msfem_dolfinx.workflows.setup import Problem
from msfem_dolfinx.workflows.sharpening import (
    sharpen_run,
    unused_steps,
    wants_sharpening,
    without_needless_bubbles,
)


@dataclass(frozen=True)
class _Shared:
    """Problems with one plan and the same quantities, whose adjoints follow their loads."""

    problems: Sequence[Problem]

    @property
    def loads(self) -> list[Load]:
        return [problem.load for problem in self.problems] + self.problems[0].loads[1:]

    def estimate_goal(
        self, stage: OfflineStage, model: CoarseModel, solution: Solution, bound: Bound
    ) -> GoalEstimate:
        quantities = self.problems[0].quantities
        names = enumerate((q.name for q in quantities if q.adjoint), len(self.problems))
        enclosed = {name: enclose(model, solution, bound, at) for at, name in names}
        goals = [
            problem.goal(bound, problem.given_shares(stage), enclosed, case)
            for case, problem in enumerate(self.problems)
        ]
        return GoalEstimate(
            float(bound.relative.max()), np.ones(len(self.loads)), 1, {"cases": goals}
        )


def solve_shared(problems: Sequence[Problem], comm: MPI.Intracomm) -> list[Outcome]:
    """What `run` gives for each problem; the first bears the cost of all. Collective."""
    shared, first = _Shared(problems), problems[0]
    job = Job(first.config, comm, Progress())
    plan = without_needless_bubbles(first.config, first.plan, shared.loads[: len(problems)])
    evaluation = job.solve(plan, shared.loads, shared.estimate_goal, None).solution
    goals = evaluation.goal.findings["cases"]
    for case, problem in enumerate(problems):
        if wants_sharpening(problem.config, problem.plan):
            cases = [case, *range(len(problems), len(shared.loads))]
            with job.timed("sharpening"):
                evaluation = sharpen_run(
                    problem, replace(evaluation, goal=goals[case]), job.effort(None), cases
                )
            goals[case] = evaluation.goal
    cost, outcomes = job.cost(), []
    for case, problem in enumerate(problems):
        of_adjoints = evaluation.guarantees[len(problems) :]
        guarantee = reduce(and_, of_adjoints, evaluation.guarantees[case])
        answer = evaluation_answer(evaluation, guarantee, case)
        answer = answer.warning_of(problem.warnings + unused_steps(problem.config, problem.plan))
        details = goals[case].findings | (_spent_nothing(cost) if case else cost)
        summary = create_summary(
            problem.method, answer, first.plan.medium, details, problem.config.resolved()
        )
        outcomes.append(
            case_outcome(evaluation.stage, evaluation.solution, evaluation.bound, summary, case)
        )
    return outcomes


def _spent_nothing(cost: dict[str, Any]) -> dict[str, Any]:
    def zero(value: Any) -> Any:
        return {k: zero(v) for k, v in value.items()} if isinstance(value, dict) else 0 * value

    return zero(cost) | {key: cost[key] for key in ("ranks", "peak_memory_bytes")}
