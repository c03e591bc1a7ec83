"""`msfem online`: answer queries from a store."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import batched
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import peak_memory_bytes, total
from msfem_dolfinx.core.runtime import reuse_freed_memory
from msfem_dolfinx.estimate.energy import lost_energies, with_true_energy
from msfem_dolfinx.estimate.guarantee import Guarantee
from msfem_dolfinx.estimate.sampled import sampled_data
from msfem_dolfinx.mesh.curved_cells import straightened
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.problem.loads import Load, has_degree
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import MethodChoice, bound_answer, create_summary, solve_counts
from msfem_dolfinx.stores.certified import Certified, certify_queries
from msfem_dolfinx.stores.queries.correction import corrected
from msfem_dolfinx.stores.queries.discretisation import query_config
from msfem_dolfinx.stores.queries.expansion import Case
from msfem_dolfinx.stores.queries.requests import Request, constant_levels
from msfem_dolfinx.stores.stored import StoredStage
from msfem_dolfinx.workflows.fine_fields import case_outcome
from msfem_dolfinx.workflows.remarks import wide_interval

_BATCH = 40
"""Queries that share each pass over the matrices. The fields of more would leave the cache."""

_DOMINATES = (
    "Most of the bound is the part of the data that the store's polynomials of degree {} miss."
)
_WIDE = "The interval of '{}' is wider than it need be, for what the store's polynomials miss."
_REMEDY = "Leave out `correct: false`, or raise store.degree."
_NARROWS = "a store that is made with `adapt` narrows it"
_ROUNDED_NORM = (
    "Rounding may have moved `energy_norm` by a sixth of the error bound. To sum it from the fine "
    "fields takes the store's medium, as a correction does."
)
_NEGLIGIBLE = 1e-6
"""A remainder, relative to the energy norm."""

type Summary = dict[str, Any]


class OnlineStage:
    """Creating one factorises the coarse problems. All methods are collective; call `destroy`."""

    def __init__(self, stored: StoredStage) -> None:
        self.stored, self.comm = stored, stored.comm
        reuse_freed_memory()
        walks_mesh = stored.records.reduced.moments is not None
        if walks_mesh:
            stored.require_medium()
        stage = stored.rebuild({}) if walks_mesh else None
        self._solves = Counter[str]() if stage is None else stage.solves
        self._model = stored.model(stage)
        self._model.factorise()

    def answer(self, requests: Sequence[Request]) -> list[Summary]:
        """One summary per request. Those that are solved together share their time evenly."""
        summaries: dict[int, Summary | None] = {}
        plain = [at for at, request in enumerate(requests) if request.load is not None]
        self.stored.progress.start("queries", len(plain))
        for batch in batched(plain, _BATCH):
            summaries.update(zip(batch, self._answer([requests[at] for at in batch]), strict=True))
            for _ in batch:
                self.stored.progress.advance()
        self.stored.progress.finish()
        return [summaries.get(at) or self._corrected(r) for at, r in enumerate(requests)]

    def outcome(self, request: Request, summary: Summary) -> Outcome:
        """The answer again, with the way to its fine fields."""
        stored = self.stored
        stored.require_medium()
        if summary["corrected"]:
            outcome = corrected(stored, self._model, query_config(stored, request))
            return replace(outcome, summary=summary)
        stage = stored.rebuild({})
        with stored.model(stage) as model:
            found = self._certify(model, [request])[0]
        return case_outcome(stage, found.solution, found.bound, summary)

    def destroy(self) -> None:
        self._model.destroy()

    def _corrected(self, request: Request) -> Summary:
        found = corrected(self.stored, self._model, query_config(self.stored, request)).summary
        own = {"name": request.query.name, "corrected": True, "config": request.config}
        old = straightened(self.stored.manifest.medium_warnings)
        return found | own | {"warnings": [*self.stored.warnings, *old, *found["warnings"]]}

    def _answer(self, requests: Sequence[Request]) -> list[Summary | None]:
        """None for each that turns out to need a correction."""
        began, seams = perf_counter(), tuple(self.stored.manifest.seams)
        found, adjoints = self._certify(self._model, requests)
        solves, self._solves = self._solves, Counter()
        if lost_energies(self.comm, found.solution, found.bound)[: len(requests)].any():
            found = self._with_true_energy(found)
        for at, request in enumerate(requests if seams else ()):
            assert request.load is not None
            if not all(has_degree(datum, 1) for datum in request.load.dirichlet.values()):
                found.guarantees[at] &= Guarantee("none", seams)
        seconds = self.comm.allreduce((perf_counter() - began) / len(requests), op=MPI.MAX)
        memory = int(total(self.comm, peak_memory_bytes()))
        summaries = (self._summary(r, found, at, adjoints[at]) for at, r in enumerate(requests))
        return [
            summary
            and summary
            | solve_counts({} if at else solves)
            | {
                "ranks": self.comm.size,
                "timings": {"offline": 0.0, "online": seconds, "total": seconds},
                "peak_memory_bytes": memory,
            }
            for at, summary in enumerate(summaries)
        ]

    def _with_true_energy(self, found: Certified) -> Certified:
        """The bounds need no medium, so its absence only costs a warning."""
        if self.stored.medium_error is not None:
            return replace(found, warnings=[*found.warnings, _ROUNDED_NORM])
        stage = self.stored.rebuild({})
        return replace(found, bound=with_true_energy(stage, found.solution, found.bound))

    def _certify(
        self, model: CoarseModel, requests: Sequence[Request]
    ) -> tuple[Certified, list[dict[str, int]]]:
        """Their loads are the first cases. Also returns each one's adjoints, by quantity."""
        cases, factors, adjoints = _cases(requests)
        expansion = self.stored.expander.expand(cases).padded(model.reduced.load_count)
        if factors.shape[1] > len(cases):
            expansion = expansion.combined(factors)
        levels = {
            own[quantity.name]: quantity.level
            for request, own in zip(requests, adjoints, strict=True)
            for quantity, _ in request.quantities
            if quantity.name in own
        }
        return certify_queries(model, expansion, levels, self.stored.drain), adjoints

    def _summary(
        self, request: Request, found: Certified, at: int, adjoints: dict[str, int]
    ) -> Summary | None:
        stored, load, correct = self.stored, request.load, request.query.correct
        assert load is not None
        if correct is True and found.remainder[[at, *adjoints.values()]].any():
            stored.require_medium()
        warnings = _shortfalls(found, at, adjoints, stored.space.degree)
        is_unsettled = found.guarantees[at].level == "none" and found.remainder[at] > 0
        if (warnings or is_unsettled) and correct == "auto" and stored.medium_error is None:
            return None
        if warnings:
            warnings.append((stored.medium_error if correct else None) or _REMEDY)
        guarantee = found.guarantees[at] & stored.guarantee & sampled_data(load)
        given, intervals = {}, {name: found.intervals[case] for name, case in adjoints.items()}
        for quantity, adjoint in request.quantities:
            if quantity.is_flux and not stored.is_porous:
                parts = [stored.space.parts.index(part) for part in quantity.given]
                given[quantity.name] = tuple(found.fluxes[:, parts, at].sum(axis=1).tolist())
            else:
                given[quantity.name] = stored.given_share(quantity, load)
            if quantity.name in adjoints:
                guarantee &= found.guarantees[adjoints[quantity.name]]
            if quantity.kind == "integral" and isinstance(adjoint, Load):
                guarantee &= sampled_data(adjoint)
            warnings += [quantity.warning] if quantity.warning else []
        levels, entries = constant_levels(load) or (-inf, inf), {}
        for quantity, _ in request.quantities:
            name, enclosure = quantity.name, quantity.enclosure(intervals, given, levels, at)
            entries[name] = quantity.entry(*enclosure)
            if name in intervals and not quantity.warning and _WIDE.format(name) not in warnings:
                warnings += wide_interval(name, *enclosure, intervals[name].scales[at], _NARROWS)
        answer = bound_answer(
            found.bound,
            found.lower[at],
            at,
            guarantee=guarantee,
            elements=stored.contents.summary["elements"],
            coarse_dofs=self._model.primal.size,
            fine_cells=stored.contents.summary["fine_cells"],
            local_solver=stored.contents.summary.get("local_solver"),
            warnings=[
                *stored.warnings,
                *stored.manifest.medium_warnings,
                *found.warnings,
                *warnings,
            ],
        )
        own = {
            "name": request.query.name,
            "corrected": False,
            "remainder": float(found.remainder[at]),
            "quantities": entries,
        }
        return create_summary(MethodChoice("multiscale"), answer, None, own, request.config)


def _shortfalls(found: Certified, at: int, adjoints: dict[str, int], degree: int) -> list[str]:
    """A warning for the bound of a case, and for each interval, that a remainder dominates."""

    def counts(case: int) -> bool:
        return bool(found.remainder[case] > _NEGLIGIBLE * found.bound.energy_norm[case])

    dominates = found.remainder[at] > found.rest[at] and counts(at)
    # Without remainders, a radius would be about half the product of the two bounds.
    return [_DOMINATES.format(degree)] * bool(dominates) + [
        _WIDE.format(name)
        for name, case in adjoints.items()
        if (counts(at) or counts(case))
        and found.intervals[case].radius[at] > found.rest[at] * found.rest[case]
    ]


def _cases(requests: Sequence[Request]) -> tuple[list[Case], np.ndarray, list[dict[str, int]]]:
    """The requests' loads, then each adjoint that any of them needs.

    Also returns the factors that make of these the same cases and then the adjoints of sums, and
    for each request the positions of its quantities' adjoints among all those.
    """
    needed = dict.fromkeys(case for r in requests for _, case in r.quantities if case is not None)
    cases = [*(r.load for r in requests if r.load is not None), *needed]
    columns, adjoints = list(np.eye(len(cases))), []
    for request in requests:
        own = {q.name: cases.index(case) for q, case in request.quantities if case is not None}
        for quantity, _ in request.quantities:
            terms = [f * t.sign * columns[own[t.name]] for t, f in quantity.terms if t.name in own]
            if terms:
                own[quantity.name] = len(columns)
                columns.append(np.sum(terms, axis=0))
        adjoints.append(own)
    return cases, np.transpose(columns), adjoints
