"""The offline stage on one rank: learn modes, agree on them, and reduce each element."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.fem.forms import compile_forms
from msfem_dolfinx.mesh.coarse import Element, Entity, Face
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.offline.cache.results import ResultCache, data_key, digest, medium_key, variant
from msfem_dolfinx.offline.cell_problem import CellProblem, Table
from msfem_dolfinx.offline.classical.bases import LocalBasis, composed_basis, local_basis
from msfem_dolfinx.offline.classical.equilibration import side_candidates
from msfem_dolfinx.offline.classical.trials import trial_functions
from msfem_dolfinx.offline.data.lifting import dirichlet_entities
from msfem_dolfinx.offline.modes import proposals
from msfem_dolfinx.offline.modes.agreement import Agreement
from msfem_dolfinx.offline.modes.proposals import Required
from msfem_dolfinx.offline.modes.selection import Modes, Proposal
from msfem_dolfinx.offline.plan import BasisChoice, Plan
from msfem_dolfinx.offline.reduce.records import Record, stack
from msfem_dolfinx.offline.reduce.reduction import bubble_energy, reduce_element
from msfem_dolfinx.parallel import Partition, together
from msfem_dolfinx.problem.loads import Loads
from msfem_dolfinx.progress import Progress
from msfem_dolfinx.runtime import reuse_freed_memory

type _Proposed = list[tuple[Entity, Proposal]]


class OfflineStage:
    """Creating one solves the local problems of this rank's elements. Collective.

    Attributes:
        elements: This rank's, in order.
        records: Theirs, stacked.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        plan: Plan,
        loads: Loads,
        progress: Progress,
        result_cache: ResultCache | None = None,
        partition: Partition | None = None,
    ) -> None:
        self.comm, self.plan, self.loads, self.progress = comm, plan, loads, progress
        self.result_cache = result_cache or ResultCache()
        self.partition = partition or Partition.even(len(plan.mesh), comm.size)
        self.result_cache.begin_pass()
        reuse_freed_memory()
        with together(comm):
            self.elements = [plan.mesh.element(i) for i in self.partition.owned(comm.rank)]
        compile_forms(comm, plan.mesh.cell, {e.degree for e in self.elements if plan.is_plain(e)})

        agreement = Agreement(comm, self.partition, plan, self.result_cache, self.elements)
        self._bases: dict[int, LocalBasis] = {}
        if (basis := plan.basis) is not None:
            found = self._each(
                "basis problems", lambda e: local_basis(plan, basis, e, self.result_cache)
            )
            self._bases = {e.index: local for e, local in zip(self.elements, found, strict=True)}
            self._polynomials, self._coarse = agreement.polynomials(basis.order)
        self._agree_on_modes(agreement)
        records = self._each("local problems", self._record)
        self.result_cache.tally(comm)
        self.result_cache.forget_unused()
        template = comm.bcast(records[0] if records else None, root=self.partition.owner(0))
        self.records: Record = stack(records, template)

    def problem(self, element: Element) -> CellProblem:
        """The element's fine problem, unsolved. Fine fields are rebuilt from it."""
        tractions = self._tractions.element_modes(element)
        return replace(self._potential_problem(element), tractions=tractions)

    def traction_count(self, face: Face) -> int:
        return len(self._tractions.modes(face.entity))

    def test_vertices(self, element: Element) -> list[Entity]:
        """The vertices of the coarse problem's vertex functions, in the order of their columns."""
        space = self._traces if self.plan.basis is None else self._polynomials
        return [entity for entity in space.entities(element) if not entity.dim]

    def _each[T](self, stage: str, work: Callable[[Element], T]) -> list[T]:
        results = []
        with together(self.comm):
            self.progress.start(stage, len(self.elements))
            for element in self.elements:
                results.append(work(element))
                self.progress.advance()
            self.progress.finish()
        return results

    def _agree_on_modes(self, agreement: Agreement) -> None:
        # Proposals are as large as the snapshots and cheap to make again, so they end here.
        proposed = ResultCache()
        both = self._each("patch problems", lambda e: self._propose(e, proposed))
        self._traces, self._fine = agreement.traces([traces for traces, _ in both])
        self._tractions = agreement.tractions(
            self._each("normal fluxes", lambda e: self._propose_eet(e, proposed))
            if self.plan.eet
            else [tractions for _, tractions in both]
        )

    def _propose(self, element: Element, proposed: ResultCache) -> tuple[_Proposed, _Proposed]:
        """For traces, and for optimal tractions."""
        plan, required = self.plan, self._broken_traces(element)
        learnt = proposals.learn(plan, element, self.result_cache)
        traces = proposals.propose_traces(plan, element, proposed, learnt, required)
        if plan.eet:
            return traces, []
        return traces, proposals.propose_tractions(plan, element, proposed, learnt, None)

    def _broken_traces(self, element: Element) -> Required[SubEntity] | None:
        if self.plan.basis is None or self.plan.basis.conforming:
            return None
        key = digest("traces", self._basis_key(element), self._data_key(element))

        def traces() -> Required[SubEntity]:
            columns = self._basis_problem(element).basis.columns
            return Required(key, proposals.basis_traces(element, columns))

        return self.result_cache.get(element.key, key, traces)

    def _propose_eet(self, element: Element, proposed: ResultCache) -> _Proposed:
        name = digest("candidates", self._potential_key(element))
        candidates = self.result_cache.get(
            element.key,
            _with_values(name, self._traces.element_modes(element)),
            lambda: Required(name, side_candidates(self._potential_problem(element))),
            *(["potential"] if self.plan.basis is None else []),
        )
        return proposals.propose_tractions(self.plan, element, proposed, None, candidates)

    def _record(self, element: Element) -> Record:
        plan, result_cache, loads = self.plan, self.result_cache, self.loads(element)
        composed = None
        if plan.composed_flux:
            own = BasisChoice(1, element.degree)
            choice = own if plan.basis is None else plan.basis.choice(element)
            composed = composed_basis(plan, element, choice, 4, result_cache)
        trials = None if plan.trial_layer is None else trial_functions(plan, element, result_cache)
        tractions = self._tractions.element_modes(element)
        faces = self._tractions.entities(element)
        potentials, traces = self._potential_key(element), self._traces.element_modes(element)
        name = digest(
            potentials,
            [found.key for found in tractions],
            [(f.grid.key, f.degree, element.coincides(f.dim, f) or f.key) for f in faces],
            [extra and extra.key for extra in (composed, trials)],
            (plan.split, plan.eet, plan.plain, plan.rounding_budget),
        )
        problem = cache(lambda: self.problem(element))
        reduced = result_cache.get(
            element.key,
            _with_values(name, traces + tractions),
            lambda: reduce_element(problem(), composed, trials),
            *["potential", "flux", *["flux"] * plan.split],
        )
        if plan.bubbles:
            key = _with_values(digest("probe", potentials), traces)
            bubbles = result_cache.get(element.key, key, lambda: bubble_energy(problem()), "probe")
            reduced = replace(reduced, bubbles=bubbles)
        neighbours = np.array([face.neighbour for face in element.faces], dtype=np.int64)
        return Record(
            np.array(element.index),
            reduced,
            self._traces.links(element, loads),
            self._tractions.links(element, loads),
            np.repeat(neighbours, [len(found) for found in tractions]),
            None if plan.basis is None else self._polynomials.links(element, loads),
        )

    def _basis_problem(self, element: Element) -> CellProblem:
        problem = CellProblem(self.plan, element, self.loads(element))
        if self.plan.basis is None:
            return problem
        table = Table(
            self._coarse.table(element), *self._polynomials.anchors(element, problem.loads)
        )
        return replace(problem, local_basis=self._bases[element.index], coarse_table=table)

    def _potential_problem(self, element: Element) -> CellProblem:
        problem = self._basis_problem(element)
        values = self._fine.table(element, self.plan.held_sides(element))
        return replace(problem, table=Table(values, *self._traces.anchors(element, problem.loads)))

    def _basis_key(self, element: Element) -> object:
        if self.plan.basis is None:
            return None
        basis = self.plan.basis
        found = self._bases[element.index].key, basis.choice(element), self._coarse.key(element)
        return *found, basis.conforming, basis.petrov_galerkin, element.grid.key, element.degree

    def _data_key(self, element: Element) -> bytes:
        """Identifies the medium, the kinds of boundary and the loads, as the element sees them."""
        plan, mesh = self.plan, element.fine_mesh()
        given = dirichlet_entities(plan, element)
        insulated = [element.side_parts[side] for side in plan.sides(element, "neumann")]
        data = [
            datum
            for load in self.loads(element)
            for datum in (
                load.source,
                *(load.dirichlet.get(part) for part in given.values()),
                *(load.neumann.get(str(part)) for part in insulated),
            )
        ]
        kinds = list(given), plan.held_sides(element)
        return digest(medium_key(plan.medium, mesh), kinds, data_key(data, mesh))

    def _potential_key(self, element: Element) -> bytes:
        table = self._fine.key(element, self.plan.held_sides(element))
        return digest(self._data_key(element), table, self._basis_key(element))


def _with_values(name: bytes, modes: Sequence[Modes]) -> bytes:
    """Modes of one name may differ between ranks by rounding or sign. Continuity needs the very
    same on both sides of a face, so a result is only reused with the values that it came from."""
    return variant(name, [found.checksum for found in modes])
