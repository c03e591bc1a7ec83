"""A corrected query: a run on the store's discretisation, solving only what the store lacks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.adapt.loop import Solved
from msfem_dolfinx.config import Config
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.evaluation import Evaluation, Goal, evaluate_weights
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.problem.loads import BoxSource, Load, SpotSource, source_terms, summed
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.sharpen.stage import Effort
from msfem_dolfinx.stores.certified import certify_queries
from msfem_dolfinx.stores.queries.discretisation import NativeArchive, query_plan
from msfem_dolfinx.stores.queries.expansion import Case, Expansion
from msfem_dolfinx.stores.stored import StoredStage
from msfem_dolfinx.workflows.run import run_job
from msfem_dolfinx.workflows.setup import create_problem

_SHARE = 0.02
"""What may stay of the remainder, relative to the rest of the bound."""

_INTERVAL_SHARE = 1e-8
"""The same relative to the energy norm, with adjoints: it widens an interval to first order."""

_WELL_GAIN = 1e-2
"""Of each step of sharpening with wells, which also stays in the first space. A run's further
steps would take twice the time, for intervals that are up to a quarter narrower."""


def corrected(stored: StoredStage, model: CoarseModel, config: Config) -> Outcome:
    """The run of a query's config. `model` is that of the stored elements. Collective."""
    job = _Correction(stored, model, config)
    domain = replace(stored.problem.given_domain, mesh=stored.plan.mesh, keeps_elements=True)
    outcome = run_job(job, create_problem(config, stored.comm, domain, command="online"))
    outcome.summary["remainder"] = job.remainder
    return outcome


class _Correction(Job):
    """An element keeps the store's loads, and so its stored results, where those will do."""

    def __init__(self, stored: StoredStage, model: CoarseModel, config: Config) -> None:
        self.stored, self.model, self.remainder = stored, model, 0.0
        archive, self.solver = stored.archive, stored.plan.numerics.solver
        if config.fine.assembly == "auto" and self.solver != "native":
            archive, self.solver = NativeArchive(archive), "native"
        super().__init__(config, stored.comm, stored.progress, ResultCache(archive))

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
        stored, plan = self.stored, query_plan(self.stored.plan, plan).changed(solver=self.solver)
        if sharpen is not None and self.config.estimator.lower == "auto":
            plan = plan.changed(bubbles=False)  # they would take as long as all the rest
        now, then = (getattr(own.mesh, "fingerprint", None) for own in (plan, stored.plan))
        # Bisection has renumbered the elements, or the store's polynomials cannot take the data.
        is_foreign = any(load.is_cellwise for load in loads) or stored.lacks_uniform_source
        if now != then or is_foreign:
            found = super().solve(plan, loads, estimate_goal, None, cases=cases).solution
        else:
            cases = np.eye(len(loads)) if cases is None else cases
            found = self._evaluate(plan, loads, estimate_goal, cases)
        if sharpen is not None:
            with self.timed("sharpening"):
                effort = replace(self.effort(inf), least_gain=_WELL_GAIN)
                found = sharpen(found, effort if self.config.wells else self.effort(None))
        guarantees = [stored.guarantee & guarantee for guarantee in found.guarantees]
        return Solved(replace(found, guarantees=guarantees), {})

    def _evaluate(
        self, plan: Plan, loads: Sequence[Load], estimate_goal: Goal, cases: np.ndarray
    ) -> Evaluation:
        stored = self.stored
        with self.timed("online"):
            expansion, marked, lifted = self._shortfall(loads)
        extra, places = _own_loads(loads, marked, lifted)
        with self.timed("offline"):
            stage = stored.rebuild(extra, plan, self.result_cache)
        with self.timed("online"):
            expansion = expansion.padded(stage.records.reduced.load_count)
            expansion = _with_own_loads(stored, expansion, marked, places).combined(cases)
            left = expansion.remainder
            self.remainder = float(np.sqrt(total(self.comm, (left.loads**2).sum(axis=0))[0]))
            weighted = expansion.weights, left, stored.drain
            return evaluate_weights(stage, stored.options, estimate_goal, loads, cases, *weighted)

    def _shortfall(self, loads: Sequence[Load]) -> tuple[Expansion, np.ndarray, np.ndarray]:
        """The loads on the store's modes, but for their spots and for inexact Dirichlet data.

        Also returns (elements, loads) where their other data, and those, must be solved for.
        """
        stored, is_lifted = self.stored, ~self.stored.holds_dirichlet_data(loads)
        expansion = stored.expander.expand(list(map(self._case, loads, is_lifted)))
        first, left = certify_queries(self.model, expansion, {}, stored.drain), expansion.remainder
        allowed = _INTERVAL_SHARE * first.bound.energy_norm if loads[1:] else _SHARE * first.rest
        marked = left.loads > allowed / np.sqrt(len(stored.plan.mesh))
        marked |= (stored.records.reduced.porous[:, None] > 0) & (left.loads > 0)
        marked |= (left.unsettled[2] > 0) | stored.expander.misses(expansion)
        for at, load in enumerate(loads):
            for term in filter(_is_spot, source_terms(load.source)):
                marked[:, at] |= np.array([e.meets(term.spot.box) for e in stored.elements], bool)
        # Dirichlet data must stay continuous, so they are corrected everywhere or nowhere.
        lifted = np.zeros_like(marked)
        lifted[stored.expander.dirichlet_rows] = is_lifted
        return expansion, marked, lifted

    def _case(self, load: Load, is_lifted: bool) -> Case:
        for slot, adjoint in enumerate(self.stored.adjoints):
            mine, theirs = load.source, adjoint.source
            if (
                isinstance(mine, BoxSource)
                and isinstance(theirs, BoxSource)
                and np.array_equal(mine.box, theirs.box)
            ):
                return slot
        source = summed(term for term in source_terms(load.source) if not _is_spot(term))
        return replace(load, source=source, dirichlet={} if is_lifted else load.dirichlet)


def _is_spot(term: object) -> bool:
    return isinstance(term, SpotSource)


def _own_loads(
    loads: Sequence[Load], marked: np.ndarray, lifted: np.ndarray
) -> tuple[dict[int, list[Load]], list[tuple[int, int, int, bool]]]:
    """By element. Also each one's element, position and load, and whether an envelope follows."""
    extra, places = dict[int, list[Load]](), []
    for row, at in np.argwhere(marked | lifted).tolist():
        own, found = loads[at] if marked[row, at] else Load(), extra.setdefault(row, [])
        places.append((row, len(found), at, own.envelope is not None))
        found.append(replace(own, dirichlet=loads[at].dirichlet if lifted[row, at] else {}))
        found += [own.envelope] if own.envelope else []
    return extra, places


def _with_own_loads(
    stored: StoredStage,
    expansion: Expansion,
    marked: np.ndarray,
    places: Sequence[tuple[int, int, int, bool]],
) -> Expansion:
    """An element's own loads follow its modes, and take the place of all but the Dirichlet ones."""
    space, old = stored.space, expansion.remainder
    is_other = np.arange(old.envelope.shape[1]) < space.dirichlet_starts(stored.geometries)[:, None]
    replaced = is_other[:, :, None] & marked[:, None]
    weights, envelope = (np.where(replaced, 0, w) for w in (expansion.weights, old.envelope))
    counts = space.load_counts(stored.geometries)
    for row, number, at, has_envelope in places:
        weights[row, counts[row] + number, at] = 1
        if has_envelope:
            envelope[row, counts[row] + number + 1, at] = 1
    left = {key: np.where(marked, 0, getattr(old, key)) for key in ("loads", "unsettled", "sizes")}
    return replace(expansion, weights=weights, remainder=replace(old, envelope=envelope, **left))
