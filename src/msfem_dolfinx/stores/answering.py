"""`msfem online`: answer queries from a store."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import batched
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import peak_memory_bytes, total
from msfem_dolfinx.core.runtime import reuse_freed_memory
from msfem_dolfinx.estimate.energy import lost_energies, with_true_energy
from msfem_dolfinx.estimate.guarantee import Guarantee, continuity
from msfem_dolfinx.estimate.sampled import sampled_data
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.problem.loads import has_degree
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import MethodChoice, bound_answer, create_summary, solve_counts
from msfem_dolfinx.stores.certified import Certified, certify_queries
from msfem_dolfinx.stores.queries.correction import correct
from msfem_dolfinx.stores.queries.expansion import Case, Expansion
from msfem_dolfinx.stores.queries.requests import Request
from msfem_dolfinx.stores.stored import StoredStage
from msfem_dolfinx.workflows.fine_fields import case_outcome

_BATCH = 40
"""Queries that share each pass over the matrices. The fields of more would leave the cache."""

_DOMINATES = (
    "Most of the bound is the part of the data that the store's polynomials of degree {} miss. "
    "Give the query `correct: true`, or raise store.degree."
)
_ROUNDED_NORM = (
    "Rounding may have moved `energy_norm` by a sixth of the error bound. To sum it from the fine "
    "fields takes the store's medium, as a correction does."
)
_CUT = 1e-6
_WIDE = (
    "The interval of '{}' is wider than it need be, because its box cuts through elements. Give "
    "the query `correct: true`, or make the store with this quantity in its config."
)

type Summary = dict[str, Any]


class OnlineStage:
    """Creating one factorises the coarse problems. All methods are collective; call `destroy`."""

    def __init__(self, stored: StoredStage) -> None:
        self.stored, self.comm = stored, stored.comm
        reuse_freed_memory()
        walks_mesh = stored.records.reduced.moments is not None
        stage = stored.rebuild({}) if walks_mesh else None
        self._solves = Counter[str]() if stage is None else stage.solves
        self._model = stored.model(stage)
        self._model.factorise()

    def answer(self, requests: Sequence[Request]) -> list[Summary]:
        """One summary per request. Those that are solved together share their time evenly."""
        summaries: dict[int, Summary] = {}
        plain = [at for at, request in enumerate(requests) if not request.correct]
        alone = [(at,) for at, request in enumerate(requests) if request.correct]
        self.stored.progress.start("queries", len(plain))
        for batch in batched(plain, _BATCH):
            summaries.update(zip(batch, self._answer([requests[at] for at in batch]), strict=True))
            for _ in batch:
                self.stored.progress.advance()
        self.stored.progress.finish()
        for (at,) in alone:
            summaries[at] = self._answer([requests[at]])[0]
        return [summaries[at] for at in range(len(requests))]

    def outcome(self, request: Request, summary: Summary) -> Outcome:
        """The answer again, with the way to its fine fields."""
        cases = _cases([request])
        found = self._certify(self._model, self.stored.expander.expand(cases), 1)
        corrected = correct(self.stored, cases, found) if request.correct else None
        stage, expansion = corrected or (self.stored.rebuild({}), found.expansion)
        found = self._certify_on(stage, expansion)
        return case_outcome(stage, found.solution, found.bound, summary)

    def destroy(self) -> None:
        self._model.destroy()

    def _answer(self, requests: Sequence[Request]) -> list[Summary]:
        began, cases, offline = perf_counter(), _cases(requests), 0.0
        found = self._certify(self._model, self.stored.expander.expand(cases), len(requests))
        solves, self._solves = self._solves, Counter()
        stage, seams = None, tuple(self.stored.manifest.seams)
        if requests[0].correct:
            paused = perf_counter()
            if (corrected := correct(self.stored, cases, found)) is not None:
                stage, offline = corrected[0], perf_counter() - paused
                solves += stage.solves
                found, seams = self._certify_on(*corrected), continuity(stage).reasons
        if lost_energies(self.comm, found.solution, found.bound)[: len(requests)].any():
            found = self._with_true_energy(found, stage)
        for at, request in enumerate(requests if seams else ()):
            if not all(has_degree(datum, 1) for datum in request.load.dirichlet.values()):
                found.guarantees[at] &= Guarantee("none", seams)
        seconds = np.array([offline, perf_counter() - began - offline]) / len(requests)
        self.comm.Allreduce(MPI.IN_PLACE, seconds, op=MPI.MAX)
        timings = dict(zip(("offline", "online"), seconds.tolist(), strict=True))
        memory = int(total(self.comm, peak_memory_bytes()))
        return [
            self._summary(request, found, at, cases)
            | solve_counts({} if at else solves)
            | {
                "ranks": self.comm.size,
                "timings": timings | {"total": sum(timings.values())},
                "peak_memory_bytes": memory,
            }
            for at, request in enumerate(requests)
        ]

    def _with_true_energy(self, found: Certified, stage: OfflineStage | None) -> Certified:
        """The bounds need no medium, so its absence only costs a warning."""
        try:
            stage = stage or self.stored.rebuild({})
        except InputError:
            return replace(found, warnings=[*found.warnings, _ROUNDED_NORM])
        return replace(found, bound=with_true_energy(stage, found.solution, found.bound))

    def _certify(self, model: CoarseModel, expansion: Expansion, queries: int) -> Certified:
        expansion = expansion.padded(model.reduced.load_count)
        adjoints = range(queries, expansion.weights.shape[2])
        return certify_queries(model, expansion, adjoints, self.stored.drain)

    def _certify_on(self, stage: OfflineStage, expansion: Expansion) -> Certified:
        with self.stored.model(stage) as model:
            return self._certify(model, expansion, 1)

    def _summary(self, request: Request, found: Certified, at: int, cases: list[Case]) -> Summary:
        stored = self.stored
        guarantee = found.guarantees[at] & stored.guarantee & sampled_data(request.load)
        entries, warnings = {}, []
        for quantity, adjoint in request.quantities:
            if quantity.is_flux and not stored.is_porous:
                parts = [stored.space.parts.index(part) for part in quantity.given]
                given = tuple(found.fluxes[:, parts, at].sum(axis=1).tolist())
            else:
                given = stored.given_share(quantity, request.load)
            intervals = {}
            if adjoint is not None:
                intervals[quantity.name] = found.intervals[case := cases.index(adjoint)]
                guarantee &= found.guarantees[case]
                is_cut = found.remainder[case] > _CUT * found.bound.energy_norm[case]
                warnings += [_WIDE.format(quantity.name)] if is_cut and not request.correct else []
            enclosure = quantity.enclosure(intervals, {quantity.name: given}, (0.0, 0.0), at)
            entries[quantity.name] = quantity.entry(*enclosure)
            warnings += [quantity.warning] if quantity.warning else []
        if found.remainder[at] > found.rest[at]:
            warnings.append(_DOMINATES.format(stored.space.degree))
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
        own = {"name": request.name, "remainder": float(found.remainder[at]), "quantities": entries}
        return create_summary(MethodChoice("multiscale"), answer, None, own, request.config)


def _cases(requests: Sequence[Request]) -> list[Case]:
    """The requests' loads, then each adjoint that any of them needs."""
    adjoints = (case for r in requests for _, case in r.quantities if case is not None)
    return [*(request.load for request in requests), *dict.fromkeys(adjoints)]
