"""One pass through the method: offline, online, and the bounds of each load."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from msfem_dolfinx.estimate.bound import Bound, upper_bound
from msfem_dolfinx.estimate.eet import ElementEquilibration
from msfem_dolfinx.estimate.guarantee import Guarantee, consistency, continuity, guarantees
from msfem_dolfinx.estimate.lower import lower_bound
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel, Solution, each_load
from msfem_dolfinx.online.solver import SolverOptions


@dataclass(frozen=True)
class GoalEstimate:
    """How far an answer is from what the user asked for.

    Attributes:
        measure: What `adapt.tolerance` limits.
        emphasis: (k,) how much each case's squared error counts toward it.
        power: The measure goes as this power of the error.
        findings: Keys for the summary.
    """

    measure: float
    emphasis: np.ndarray
    power: int
    findings: dict[str, object]


type Goal = Callable[[OfflineStage, CoarseModel, Solution, Bound], GoalEstimate]


@dataclass(frozen=True)
class Evaluation:
    """The loads of an offline stage, each solved as one case."""

    stage: OfflineStage
    solution: Solution
    bound: Bound
    lower: np.ndarray
    guarantees: list[Guarantee]
    goal: GoalEstimate
    coarse_dofs: int
    warnings: list[str]
    seconds: float


def evaluate(stage: OfflineStage, options: SolverOptions, estimate_goal: Goal) -> Evaluation:
    """The online stage and the estimates. Collective."""
    start, plan = perf_counter(), stage.plan
    rule = ElementEquilibration(stage) if plan.eet else None
    with CoarseModel(stage.comm, stage.records, options, not plan.dirichlet, rule) as model:
        solution = model.solve(each_load(stage.records))
        bound, lower = upper_bound(model, solution), lower_bound(model, solution)
        continuous = continuity(stage)
        cases = zip(guarantees(model, solution, bound), lower, bound.error, strict=True)
        return Evaluation(
            stage,
            solution,
            bound,
            lower,
            [found & continuous & consistency(below, above) for found, below, above in cases],
            estimate_goal(stage, model, solution, bound),
            model.primal.size,
            model.warnings,
            perf_counter() - start,
        )
