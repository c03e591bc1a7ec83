"""The adaptive loop that both strategies share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.interruption import AbandonedError
from msfem_dolfinx.adapt.limits import Limits, memory_shortfall, work, working_bytes
from msfem_dolfinx.adapt.marking import united
from msfem_dolfinx.core.parallel import Partition, anywhere, total
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.mesh.coarse import Key
from msfem_dolfinx.offline.cache.results import ResultCache, Savepoint
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.fields import dot

_COST_OF_REUSE = 0.03


@dataclass(frozen=True)
class Step:
    """The next discretisation, a description of the change, and the roots that it touches.

    Attributes:
        undo: If given, and the step raises the bound, the loop calls it and asks the earlier
            diagnosis for another step.
    """

    plan: Plan
    action: str
    roots: frozenset[Key]
    undo: Callable[[], None] | None = None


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


@dataclass(frozen=True)
class Adaptation:
    """The best evaluation and how it was reached. `limit` says why it falls short, if it does."""

    best: Evaluation
    indicators: dict[str, float]
    history: list[dict[str, Any]]
    limit: str | None = None


@dataclass(frozen=True)
class _Iterate:
    """An evaluation, with the state of the cache to which an undone step returns."""

    evaluation: Evaluation
    diagnosis: Diagnosis
    savepoint: Savepoint

    @property
    def measure(self) -> float:
        return self.evaluation.goal.measure


type Solve = Callable[[Plan, Partition], Evaluation]


def adapt(
    comm: MPI.Intracomm,
    plan: Plan,
    solve: Solve,
    cache: ResultCache,
    strategy: Strategy,
    tolerance: float,
    limits: Limits,
    progress: Progress,
) -> Adaptation:
    """Improve `plan` until the goal's measure meets the tolerance. Collective.

    `solve` must keep its local results in `cache`. After the first time it may be abandoned.
    """
    start, step = perf_counter(), Step(plan, "start", frozenset())
    partition, cost, _ = _distribute(comm, step)
    history: list[dict[str, Any]] = []
    best = current = reason = None
    while reason is None:
        began, solves = perf_counter(), cache.solves.copy()
        try:
            evaluation = solve(step.plan, partition)
        except AbandonedError:
            reason = "interrupted"
            break
        latest = _Iterate(evaluation, strategy.diagnose(evaluation, tolerance), cache.savepoint())
        seconds, elapsed = (comm.allreduce(perf_counter() - t, op=MPI.MAX) for t in (began, start))
        if best is None or latest.measure < best.measure:
            best = latest
        if current is not None and step.undo is not None and latest.measure > current.measure:
            step.undo()
            cache.roll_back(current.savepoint)
        else:
            current = latest
        undone = current.evaluation is not evaluation
        history.append(
            {"iteration": len(history), "action": step.action, "undone": undone}
            | _entry(latest)
            | solve_counts(cache.solves - solves)
            | {"seconds": seconds}
        )
        progress.note(
            f"iteration {len(history) - 1}: {100 * latest.measure:.3g}% after {step.action}"
            + " (undone)" * undone
        )
        if latest.measure <= tolerance:
            return Adaptation(evaluation, latest.diagnosis.indicators, history)

        if anywhere(comm, progress.interrupted):
            reason = "interrupted"
        elif len(history) >= limits.iterations:
            reason = f"adapt.max_iterations, {limits.iterations}, is reached"
        elif (proposed := current.diagnosis.step()) is None:
            reason = "no step is left that would lower the bound"
        else:
            step, last_cost = proposed, cost
            partition, cost, growth = _distribute(comm, step, (current.evaluation.stage, cache))
            if limits.seconds is not None and elapsed + seconds * cost / last_cost > limits.seconds:
                reason = f"the next step would pass adapt.max_seconds, {limits.seconds:g}"
            reason = reason or memory_shortfall(comm, limits.memory_bytes, growth)
    assert best is not None
    limit = (
        f"Stopped at {100 * best.measure:.3g}% for a tolerance of {100 * tolerance:.3g}%: "
        f"{reason}. The bound is limited by {best.diagnosis.cause}."
    )
    return Adaptation(best.evaluation, best.diagnosis.indicators, history, limit)


def solve_counts(solves: dict[str, int]) -> dict[str, Any]:
    return {"local_solves": sum(solves.values()), "solves_by_kind": dict(sorted(solves.items()))}


def _entry(iterate: _Iterate) -> dict[str, Any]:
    evaluation = iterate.evaluation
    stage, bound, conforming = evaluation.stage, evaluation.bound, evaluation.solution.conforming
    energies = conforming.squares() / 2 - dot(evaluation.solution.weights, conforming.work)
    return {
        "measure": iterate.measure,
        "error_bound": float(bound.error[0]),
        "relative_error_bound": float(bound.relative[0]),
        "error_lower_bound": float(evaluation.lower[0]),
        "guarantee": evaluation.guarantees[0].level,
        "bound_terms": {name: float(term[0]) for name, term in bound.terms.items()},
        "energy_norm": float(bound.energy_norm[0]),
        "potential_energy": float(bound.potential_energy[0]),
        "conforming_potential_energy": float(total(stage.comm, energies.sum(axis=0))[0]),
        "indicators": iterate.diagnosis.indicators,
        "elements": len(stage.plan.mesh),
        "coarse_dofs": evaluation.coarse_dofs,
        "fine_cells": stage.comm.allreduce(sum(e.grid.cell_count for e in stage.elements)),
    }


def _distribute(
    comm: MPI.Intracomm, step: Step, known: tuple[OfflineStage, ResultCache] | None = None
) -> tuple[Partition, float, float]:
    """Balance the work of a step, and send the `known` results to the elements' new owners.

    Also returns the total work, and the working memory of the largest element.
    """
    plan, mesh = step.plan, step.plan.mesh
    costs, largest = [], 0.0
    for index in Partition.even(len(mesh), comm.size).owned(comm.rank):
        element = mesh.element(index)
        near = [element, *(mesh.element(face.neighbour) for face in element.faces)]
        changed = known is None or any(other.root in step.roots for other in near)
        costs.append(
            (element.key, element.root, work(element) * (1 if changed else _COST_OF_REUSE))
        )
        largest = max(largest, working_bytes(element, plan.enrichment.face_modes(element)))
    everyone = united(comm, costs)
    weights = np.array([cost for _, _, cost in everyone])
    partition = Partition.by_cost(weights, comm.size)
    if known is not None:
        _migrate(
            *known, [(key, root, partition.owner(at)) for at, (key, root, _) in enumerate(everyone)]
        )
    return partition, float(weights.sum()), comm.allreduce(largest, op=MPI.MAX)


def _migrate(stage: OfflineStage, cache: ResultCache, places: list[tuple[Key, Key, int]]) -> None:
    """Send results to the ranks in `places`, which has each new element's key, root and owner.

    Those of an element that was halved go to all owners in its root, for its children to inherit.
    """
    owners = {key: {owner} for key, _, owner in places}
    heirs: dict[Key, set[int]] = {}
    for _, root, owner in places:
        heirs.setdefault(root, set()).add(owner)
    cache.migrate(stage.comm, {e.key: owners.get(e.key, heirs[e.root]) for e in stage.elements})
