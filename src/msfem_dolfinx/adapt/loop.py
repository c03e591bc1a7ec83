"""The adaptive loop that both strategies share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.limits import Limits, memory_shortfall, work, working_bytes
from msfem_dolfinx.adapt.marking import united
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.mesh.coarse import Key
from msfem_dolfinx.offline.memo import Memo
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.parallel import Partition, exchange
from msfem_dolfinx.progress import Progress

_COST_OF_REUSE = 0.03


@dataclass(frozen=True)
class Step:
    """The next discretisation, a description of the change, and the roots that it touches."""

    plan: Plan
    action: str
    roots: frozenset[Key]


@dataclass(frozen=True)
class Diagnosis:
    """Where the error of an evaluation comes from.

    Attributes:
        indicators: Global norms by source, for the summary.
        cause: The source that dominates, in words.
        step: Gives the next step, or None if nothing is left to improve. Collective.
    """

    indicators: dict[str, float]
    cause: str
    step: Callable[[], Step | None]


class Strategy(Protocol):
    def diagnose(self, evaluation: Evaluation, tolerance: float) -> Diagnosis:
        """Collective."""


@dataclass
class Adaptation:
    """The best evaluation and how it was reached. `limit` says why it falls short, if it does."""

    best: Evaluation
    indicators: dict[str, float]
    history: list[dict[str, Any]] = field(default_factory=list)
    limit: str | None = None


type Solve = Callable[[Plan, Partition | None], Evaluation]


def adapt(
    comm: MPI.Intracomm,
    plan: Plan,
    solve: Solve,
    memo: Memo,
    strategy: Strategy,
    tolerance: float,
    limits: Limits,
    progress: Progress,
) -> Adaptation:
    """Improve `plan` until the verdict's measure meets the tolerance. Collective.

    `solve` must keep its local results in `memo`.
    """
    start, action, result = perf_counter(), "start", None
    partition, cost, _ = _distribute(comm, Step(plan, action, frozenset()), None)
    while True:
        began, solves = perf_counter(), memo.solves.copy()
        evaluation = solve(plan, partition)
        diagnosis = strategy.diagnose(evaluation, tolerance)
        if result is None:
            result = Adaptation(evaluation, diagnosis.indicators)
            cause = diagnosis.cause
        elif evaluation.verdict.measure < result.best.verdict.measure:
            result.best, result.indicators, cause = (
                evaluation,
                diagnosis.indicators,
                diagnosis.cause,
            )
        seconds, elapsed = (comm.allreduce(perf_counter() - t, op=MPI.MAX) for t in (began, start))
        entry = _entry(len(result.history), evaluation, diagnosis, action, seconds)
        result.history.append(entry | solve_counts(memo.solves - solves))
        progress.note(
            f"iteration {entry['iteration']}: {100 * evaluation.verdict.measure:.3g}% after {action}"
        )
        if evaluation.verdict.measure <= tolerance:
            return result

        reason = None
        if len(result.history) >= limits.iterations:
            reason = f"adapt.max_iterations, {limits.iterations}, is reached"
        elif (step := diagnosis.step()) is None:
            reason = "no step is left that would lower the bound"
        else:
            last_cost = cost
            partition, cost, growth = _distribute(comm, step, memo)
            if limits.seconds is not None and elapsed + seconds * cost / last_cost > limits.seconds:
                reason = f"the next step would pass adapt.max_seconds, {limits.seconds:g}"
            reason = reason or memory_shortfall(comm, limits.memory_bytes, growth)
            plan, action = step.plan, step.action
        if reason is not None:
            result.limit = (
                f"Stopped at {100 * result.best.verdict.measure:.3g}% for a tolerance of "
                f"{100 * tolerance:.3g}%: {reason}. The bound is limited by {cause}."
            )
            return result


def solve_counts(solves: dict[str, int]) -> dict[str, Any]:
    return {"local_solves": sum(solves.values()), "solves_by_kind": dict(sorted(solves.items()))}


def _entry(
    iteration: int, evaluation: Evaluation, diagnosis: Diagnosis, action: str, seconds: float
) -> dict[str, Any]:
    stage, bound = evaluation.stage, evaluation.bound
    return {
        "iteration": iteration,
        "action": action,
        "measure": evaluation.verdict.measure,
        "error_bound": float(bound.error[0]),
        "relative_error_bound": float(bound.relative[0]),
        "energy_norm": float(bound.energy_norm[0]),
        "potential_energy": float(bound.potential_energy[0]),
        "indicators": diagnosis.indicators,
        "elements": len(stage.plan.mesh),
        "coarse_dofs": evaluation.coarse_dofs,
        "fine_cells": stage.comm.allreduce(sum(e.grid.cell_count for e in stage.elements)),
        "seconds": seconds,
    }


def _distribute(
    comm: MPI.Intracomm, step: Step, memo: Memo | None
) -> tuple[Partition, float, float]:
    """Balance the work of a step, and send known results to the elements' new owners.

    Also returns the total work, and the working memory of the largest element.
    """
    plan, mesh = step.plan, step.plan.mesh
    costs, largest = [], 0.0
    for index in Partition.even(len(mesh), comm.size).owned(comm.rank):
        element = mesh.element(index)
        near = [element, *(mesh.element(face.neighbour) for face in element.faces)]
        changed = memo is None or any(other.root in step.roots for other in near)
        costs.append((element.key, work(element) * (1 if changed else _COST_OF_REUSE)))
        largest = max(largest, working_bytes(element, plan.face_modes(element)))
    everyone = united(comm, costs)
    weights = np.array([cost for _, cost in everyone])
    partition = Partition.by_cost(weights, comm.size)
    if memo is not None:
        outbox: dict[int, dict[bytes, Any]] = {}
        for index, (key, _) in enumerate(everyone):
            if key in memo.used and (owner := partition.owner(index)) != comm.rank:
                outbox.setdefault(owner, {}).update({k: memo.entries[k] for k in memo.used[key]})
        for arrived in exchange(comm, outbox).values():
            memo.entries.update(arrived)
    return partition, float(weights.sum()), comm.allreduce(largest, op=MPI.MAX)
