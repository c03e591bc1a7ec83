"""One pass through the method: offline, online, and the bounds of each load."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import compress
from operator import and_
from time import perf_counter
from typing import Any

import numpy as np

from msfem_dolfinx.config import make_field
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.certificate import certify
from msfem_dolfinx.estimate.corrections import Corrections
from msfem_dolfinx.estimate.eet import ElementEquilibration
from msfem_dolfinx.estimate.energy import with_true_energy
from msfem_dolfinx.estimate.floating import Drain
from msfem_dolfinx.estimate.guarantee import Guarantee, continuity
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.estimate.sampled import sampled_data, sampled_operator
from msfem_dolfinx.offline.data.constants import mean_spread
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel, Solution, each_load
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.problem.bent import bent_load
from msfem_dolfinx.problem.intervals import Intervals
from msfem_dolfinx.problem.loads import Load, has_degree, with_envelopes


@dataclass(frozen=True)
class GoalEstimate:
    """How far an answer is from what the user asked for.

    Attributes:
        measure: What `adapt.tolerance` limits.
        emphasis: (k,) how much each case's squared error counts toward it.
        power: The measure goes as this power of the error.
        findings: Keys for the summary.
        intervals: Those behind the quantities, by name.
        given: What is added to each quantity's adjoint interval, and the radius of that.
        warnings: Of intervals that are too wide to be of use.
    """

    measure: float
    emphasis: np.ndarray
    power: int
    findings: dict[str, Any]
    intervals: dict[str, Intervals] = field(default_factory=dict)
    given: dict[str, tuple[float, float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


type Goal = Callable[[OfflineStage, CoarseModel, Solution, Bound], GoalEstimate]


@dataclass(frozen=True)
class Evaluation:
    """The cases of an offline stage, solved.

    Attributes:
        sharpening: For each case that was sharpened, the summary's account of that.
        corrections: And what that adds to its fields.
    """

    stage: OfflineStage
    solution: Solution
    bound: Bound
    lower: np.ndarray
    guarantees: list[Guarantee]
    goal: GoalEstimate
    coarse_dofs: int
    warnings: list[str]
    seconds: float
    sharpening: dict[int, dict[str, Any]] = field(default_factory=dict)
    corrections: dict[int, Corrections] = field(default_factory=dict)


def stage_loads(plan: Plan, loads: Sequence[Load]) -> list[Load]:
    """These, their envelopes, and for a pure Neumann problem the source 1 of its `Drain`."""
    uniform = Load(make_field(1, plan.medium.axes, "source"))
    return with_envelopes(loads) + [bent_load(uniform, plan.medium.bends)] * plan.boundary.mean_zero


def evaluate(
    stage: OfflineStage,
    options: SolverOptions,
    estimate_goal: Goal,
    loads: Sequence[Load],
    cases: np.ndarray | None = None,
) -> Evaluation:
    """The online stage and the estimates. Collective. The stage has `stage_loads`.

    The cases are the loads, or else their combinations with the (loads, k) factors `cases`.
    """
    cases = np.eye(len(loads)) if cases is None else cases
    weights = each_load(stage.records)[:, :, : len(loads)] @ cases
    remainder = Remainder.nothing(*weights.shape)
    inexact = [case for case, load in enumerate(loads) if load.envelope]
    remainder.envelope[:, len(loads) + np.arange(len(inexact))] = np.abs(cases[inexact])
    drain = None
    if stage.plan.boundary.mean_zero:
        spreads = np.array(list(map(mean_spread, stage.elements)))
        if (bends := stage.plan.medium.bends) is not None:  # The source 1 is det J, and uneven.
            spreads *= max(bends.densities.max(), 1) / min(bends.densities.min(), 1)
        drain = Drain(len(loads) + len(inexact), spreads)
    return evaluate_weights(stage, options, estimate_goal, loads, cases, weights, remainder, drain)


def evaluate_weights(
    stage: OfflineStage,
    options: SolverOptions,
    estimate_goal: Goal,
    loads: Sequence[Load],
    cases: np.ndarray,
    weights: np.ndarray,
    remainder: Remainder,
    drain: Drain | None,
) -> Evaluation:
    """`evaluate`, with the cases also given on the stage's own loads, as `certify` takes them."""
    start, plan = perf_counter(), stage.plan
    rule = ElementEquilibration(stage) if plan.estimator.eet else None
    once = not any(load.envelope for load in loads)  # envelopes take a second solve
    floating = not plan.boundary.anchors
    is_affine = all(has_degree(datum, 1) for load in loads for datum in load.dirichlet.values())
    with CoarseModel(stage.comm, stage.records, options, floating, rule, once) as model:
        found = certify(model, weights, remainder, drain=drain)
        shared = (Guarantee("strict") if is_affine else continuity(stage)) & sampled_operator(plan)
        used = (compress(loads, factors) for factors in cases.T)
        labels = zip(found.guarantees, used, strict=True)
        bound = with_true_energy(stage, found.solution, found.bound)
        return Evaluation(
            stage,
            found.solution,
            bound,
            found.lower,
            [reduce(and_, map(sampled_data, own), label & shared) for label, own in labels],
            estimate_goal(stage, model, found.solution, bound),
            model.primal.size,
            model.warnings,
            perf_counter() - start,
        )
