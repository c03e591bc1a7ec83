"""The multiscale method's side of the adaptive loop: a strategy's steps, shared among the ranks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.limits import work, working_bytes
from msfem_dolfinx.adapt.loop import Attempt, Growth, Iteration
from msfem_dolfinx.adapt.marking import united
from msfem_dolfinx.core.parallel import Partition, total
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.mesh.coarse import Key
from msfem_dolfinx.offline.cache.results import ResultCache, Savepoint
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.fields import dot
from msfem_dolfinx.results.summary import evaluation_answer

_COST_OF_REUSE = 0.03


@dataclass(frozen=True)
class Step:
    """The next discretisation, a description of the change, and the roots that it touches.

    Attributes:
        undo: If given, and the step raises the bound, it is called, and the earlier diagnosis
            is asked for another step.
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
class _Kept:
    """An evaluation, with the state of the cache to which an undone step returns."""

    evaluation: Evaluation
    diagnosis: Diagnosis
    savepoint: Savepoint


class MultiscaleRefinement:
    """A `Refinement` of `plan`, which `evaluate` solves with its local results kept in `cache`."""

    _kept: _Kept

    def __init__(
        self,
        comm: MPI.Intracomm,
        plan: Plan,
        evaluate: Callable[[Plan, Partition], Evaluation],
        cache: ResultCache,
        strategy: Strategy,
        tolerance: float,
    ) -> None:
        self._comm, self._evaluate, self._cache = comm, evaluate, cache
        self._strategy, self._tolerance = strategy, tolerance
        self._step = Step(plan, "start", frozenset())
        self._partition, self._work, _ = _distribute(comm, self._step)

    def solve(self, iterations: int) -> Attempt[Evaluation]:
        step, cache, solves = self._step, self._cache, self._cache.solves.copy()
        evaluation = self._evaluate(step.plan, self._partition)
        diagnosis = self._strategy.diagnose(evaluation, self._tolerance)
        measure = evaluation.goal.measure
        if step.undo is not None and measure > self._kept.evaluation.goal.measure:
            step.undo()
            cache.roll_back(self._kept.savepoint)
        else:
            self._kept = _Kept(evaluation, diagnosis, cache.savepoint())
        iteration = Iteration(
            step.action,
            measure,
            evaluation_answer(evaluation, evaluation.guarantees[0]),
            diagnosis.indicators,
            _conforming_energy(evaluation),
            cache.solves - solves,
            undone=self._kept.evaluation is not evaluation,
        )
        return Attempt(evaluation, [iteration], diagnosis.cause)

    def refine(self) -> Growth | None:
        if (step := self._kept.diagnosis.step()) is None:
            return None
        self._step, before, known = step, self._work, (self._kept.evaluation.stage, self._cache)
        self._partition, self._work, memory = _distribute(self._comm, step, known)
        return Growth(self._work / before, memory)


def _conforming_energy(evaluation: Evaluation) -> float:
    """Collective."""
    conforming = evaluation.solution.conforming
    energies = conforming.squares / 2 - dot(evaluation.solution.weights, conforming.work)
    return float(total(evaluation.stage.comm, energies.sum(axis=0))[0])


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
        near = [element.root, *(mesh.root(face.neighbour) for face in element.faces)]
        changed = known is None or not step.roots.isdisjoint(near)
        costs.append(
            (element.key, element.root, work(element) * (1 if changed else _COST_OF_REUSE))
        )
        largest = max(largest, working_bytes(element, plan.enrichment.face_modes(element)))
    everyone = united(comm, costs)
    weights = np.array([cost for _, _, cost in everyone])
    partition = Partition.by_cost(weights, comm.size)
    if mesh.is_distributed:
        partition = Partition.even(len(mesh), comm.size)
    elif known is not None:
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
