"""Solving one problem as the config says: once, or adaptively."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.enrich import Enrich
from msfem_dolfinx.adapt.interruption import AbandonedError, FirstStage, OptionalStage
from msfem_dolfinx.adapt.limits import Limits, memory_shortfall, working_bytes
from msfem_dolfinx.adapt.loop import Solved, adapt
from msfem_dolfinx.adapt.multiscale import MultiscaleRefinement, Strategy
from msfem_dolfinx.adapt.paper.parameters import coarsest
from msfem_dolfinx.adapt.paper.strategy import Paper
from msfem_dolfinx.adapt.start import overridden, starting_config
from msfem_dolfinx.config import Config
from msfem_dolfinx.core.parallel import Partition, peak_memory_bytes
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.runtime import return_freed_memory
from msfem_dolfinx.core.wording import percent
from msfem_dolfinx.estimate.evaluation import Evaluation, Goal, evaluate, stage_loads
from msfem_dolfinx.mesh.topology import Topology
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.defaults import (
    bubble_nodes,
    choose_solver,
    dolfinx_delay,
    wants_sharp_lower_bound,
)
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage, run_offline_stage
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.problem.loads import Load, has_degree
from msfem_dolfinx.results.summary import solve_counts
from msfem_dolfinx.sharpen.stage import Effort

_DEFAULT_ITERATIONS = 40
_CROWDED = 1000
"""Elements on a rank from which the coarse factors need the room of the local solvers' tables."""

_UNCERTIFIED = (
    "The estimate is within the tolerance, but it has no guarantee, so the error may not be. "
    "The warnings say why."
)


class Job:
    """Keeps the local results and the clock of one command. All methods are collective."""

    def __init__(
        self,
        config: Config,
        comm: MPI.Intracomm,
        progress: Progress,
        result_cache: ResultCache | None = None,
    ) -> None:
        self.config, self.comm, self.progress = config, comm, progress
        self.result_cache = result_cache or ResultCache()
        self._start = perf_counter()
        self._seconds = {"offline": 0.0, "online": 0.0}
        self._has_adapted = False

    def solve(
        self,
        plan: Plan,
        loads: Sequence[Load],
        estimate_goal: Goal,
        tolerance: float | None,
        any_dirichlet_data: bool = False,
        sharpen: Callable[[Evaluation, Effort], Evaluation] | None = None,
        cases: np.ndarray | None = None,
    ) -> Solved[Evaluation]:
        """By the multiscale method, adapting if there is a tolerance.

        With `any_dirichlet_data`, the discretisation must also suit other data than the loads'.
        If given, `sharpen` narrows each evaluation before the tolerance is checked. The `cases` are
        those of `evaluate`.
        """
        options = solver_options(self.config, plan.medium.dim)
        all_loads, effort = stage_loads(plan, loads), self.effort(tolerance)

        def once(plan: Plan, partition: Partition | None, is_first: bool) -> Evaluation:
            stage = self._offline(plan, all_loads, partition, is_first)
            if len(stage.elements) >= _CROWDED:
                Topology.forget_all()
                return_freed_memory()
            evaluation = evaluate(stage, options, estimate_goal, loads, cases)
            self._seconds["online"] += evaluation.seconds
            self.progress.will_answer = True
            if sharpen is None:
                return evaluation
            with self.timed("sharpening"):
                return sharpen(evaluation, effort)

        if tolerance is None:
            return Solved(once(plan, None, True), {})
        affine = all(has_degree(datum, 1) for load in loads for datum in load.dirichlet.values())
        even_boundary = plan.medium.dim == 3 and (any_dirichlet_data or not affine)
        strategy, first = self._strategy(plan, options, even_boundary)

        delays: list[float] = []

        def step(plan: Plan, partition: Partition) -> Evaluation:
            """The solver is chosen anew, since the local problems grow."""
            own = map(plan.mesh.element, partition.owned(self.comm.rank))
            nodes = self.comm.allreduce(sum(map(bubble_nodes, own)))
            delays.append(dolfinx_delay(plan.mesh, nodes))
            solver = choose_solver(starting_config(self.config, True), delays)
            return once(plan.changed(solver=solver), partition, len(delays) == 1)

        method = MultiscaleRefinement(
            self.comm, first, step, self.result_cache, strategy, tolerance
        )
        found = adapt(self.comm, method, tolerance, self.limits(), self.progress, effort.show)
        best, stage, self._has_adapted = found.solution, found.solution.stage, True
        converged = found.adaptivity["converged"]
        nodes = self.comm.allreduce(sum(map(bubble_nodes, stage.elements)))
        if (
            plan.estimator.bubbles
            and first.basis is None
            and converged
            and not best.sharpening
            and wants_sharp_lower_bound(self.config, nodes, plan.medium)
        ):
            with suppress(AbandonedError):
                best = once(stage.plan.changed(bubbles=True), stage.partition, False)
        best = replace(best, warnings=[*best.warnings, *overridden(self.config)])
        if converged and any(guarantee.level == "none" for guarantee in best.guarantees):
            return Solved(best, found.adaptivity | {"converged": False, "limit": _UNCERTIFIED})
        return Solved(best, found.adaptivity)

    def _offline(
        self, plan: Plan, loads: Sequence[Load], partition: Partition | None, is_first: bool
    ) -> OfflineStage:
        """Raises `AbandonedError` at an interrupt, unless it is the problem's first stage."""
        watch: Progress = OptionalStage(self.progress)
        if is_first:  # what has been spent on the job's earlier problems is worth any wait
            watch = self.progress if self._has_adapted else FirstStage(self.progress)
        try:
            with self.timed("offline"):
                return run_offline_stage(
                    self.comm, plan, lambda _: loads, watch, self.result_cache, partition
                )
        except AbandonedError:
            if is_first:
                raise KeyboardInterrupt from None
            raise

    def _strategy(
        self, plan: Plan, options: SolverOptions, even_boundary: bool
    ) -> tuple[Strategy, Plan]:
        """The strategy and its first plan, from a plan made for `starting_config`."""
        config = self.config
        for key, refused in (
            ("estimator.flux", plan.estimator.eet),
            ("estimator.local", plan.estimator.composed_flux),
        ):
            if refused:
                raise config.error(key, "adaptivity needs the default estimator")
        enrich, plan = Enrich(even_boundary), plan.changed(bubbles=False, split=True)
        if config.adapt is None or config.adapt.strategy == "enrich":
            return enrich, plan
        order = config.basis.order if config.basis.kind == "composed" else None
        first = coarsest(self.comm, plan, config.adapt.scale, order or 1)
        largest = working_bytes(first.plan.mesh.element(0), plan.enrichment.modes)
        if (shortfall := memory_shortfall(self.comm, None, largest)) is not None:
            raise config.error("coarse.cells", f"the elements are too large: {shortfall}")
        return Paper(first, config.adapt.gamma, options, enrich), first.plan

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = perf_counter()
        try:
            yield
        finally:
            self._seconds[stage] = self._seconds.get(stage, 0.0) + perf_counter() - began

    def effort(self, tolerance: float | None) -> Effort:
        """What sharpening may spend on one problem, from now on."""
        limits, steps = self.limits(), self.config.estimator.sharpen
        return Effort(
            self.progress,
            None if steps == "auto" else steps,
            tolerance,
            deadline=perf_counter() + (limits.seconds or inf),
            shortfall=partial(memory_shortfall, self.comm, limits.memory_bytes),
            show="{:.3g}".format
            if self.config.adapt
            and self.config.adapt.width
            and tolerance == self.config.adapt.width
            else percent,
        )

    def limits(self) -> Limits:
        given = self.config.adapt
        if given is None:
            return Limits(_DEFAULT_ITERATIONS)
        return Limits(given.max_iterations, given.max_seconds, given.max_memory_bytes)

    def cost(self) -> dict[str, Any]:
        """The summary's keys on what the job has taken so far."""
        comm = self.comm
        seconds = self._seconds | {"total": perf_counter() - self._start}
        return solve_counts(self.result_cache.solves) | {
            "ranks": comm.size,
            "timings": {name: comm.allreduce(t, op=MPI.MAX) for name, t in seconds.items()},
            "peak_memory_bytes": comm.allreduce(peak_memory_bytes()),
        }


def solver_options(config: Config, dim: int) -> SolverOptions:
    return SolverOptions(dim, config.solver.kind, config.solver.petsc)
