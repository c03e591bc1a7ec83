"""The offline stage on one rank: learn modes, agree on them, and reduce each element."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import Partition, together
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.runtime import reuse_freed_memory
from msfem_dolfinx.mesh.coarse import Element, Entity, Face
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.offline.cache.results import UNNAMED, ResultCache
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.classical.bases import (
    ClassicalBasis,
    LocalBasis,
    composed_basis,
    local_basis,
)
from msfem_dolfinx.offline.classical.equilibration import side_candidates
from msfem_dolfinx.offline.classical.trials import trial_functions
from msfem_dolfinx.offline.local_medium import LocalMedium, open_facets
from msfem_dolfinx.offline.modes.agreement import Agreement
from msfem_dolfinx.offline.modes.coarse_space import CoarseSpace
from msfem_dolfinx.offline.modes.proposals import (
    Proposals,
    Required,
    learn,
    propose_traces,
    propose_tractions,
)
from msfem_dolfinx.offline.modes.window import Samples
from msfem_dolfinx.offline.plan import BasisChoice, Plan
from msfem_dolfinx.offline.reduce.records import Record, stack_records
from msfem_dolfinx.offline.reduce.reduction import bubble_energy, reduce_element
from msfem_dolfinx.problem.loads import Loads


@dataclass(frozen=True)
class CoarseSpaces:
    """Those that the ranks have agreed on so far, from which each element's problem is posed.

    Attributes:
        bases, polynomials: A classical basis on each of this rank's elements, by index, and the
            coarse Lagrange space that numbers it.
    """

    plan: Plan
    loads: Loads
    bases: Mapping[int, LocalBasis] | None = None
    polynomials: CoarseSpace | None = None
    traces: CoarseSpace | None = None
    tractions: CoarseSpace | None = None

    def problem(self, element: Element) -> CellProblem:
        plan, classical = self.plan, None
        loads = [load.on(element) for load in self.loads(element)]
        if (basis := plan.basis) and self.bases and self.polynomials:
            classical = ClassicalBasis(
                basis.order,
                basis.conforming,
                basis.petrov_galerkin,
                basis.choice(element),
                self.bases[element.index],
                self.polynomials.local_skeleton(element, loads),
            )
        held = plan.boundary.held_sides(element)
        return CellProblem(
            LocalMedium(plan.medium, element.fine_mesh()),
            element,
            plan.boundary,
            loads,
            plan.numerics.solver,
            tuple(
                open_facets(plan.medium, element, plan.boundary.sides(element, "interior")).items()
            ),
            classical,
            self.traces.local_skeleton(element, loads, held) if self.traces else None,
            self.traces.element_modes(element) if self.traces else (),
            element.faces if self.tractions else (),
            self.tractions.element_modes(element) if self.tractions else (),
        )


@dataclass(frozen=True)
class OfflineStage:
    """This rank's `elements` in order, their `records` stacked, and `ResultCache.solves`."""

    comm: MPI.Intracomm
    partition: Partition
    elements: list[Element]
    spaces: CoarseSpaces
    records: Record
    solves: Counter[str]

    @property
    def plan(self) -> Plan:
        return self.spaces.plan

    @property
    def loads(self) -> Loads:
        return self.spaces.loads

    def problem(self, element: Element) -> CellProblem:
        """The element's fine problem, unsolved. Fine fields are rebuilt from it."""
        return self.spaces.problem(element)

    def traction_count(self, face: Face) -> int:
        assert self.spaces.tractions is not None
        return len(self.spaces.tractions.modes(face.entity))

    def test_vertices(self, element: Element) -> list[Entity]:
        """The vertices of the coarse problem's vertex functions, in the order of their columns."""
        space = self.spaces.polynomials or self.spaces.traces
        assert space is not None
        return [entity for entity in space.entities(element) if entity.has_constant]


def run_offline_stage(
    comm: MPI.Intracomm,
    plan: Plan,
    loads: Loads,
    progress: Progress,
    cache: ResultCache,
    partition: Partition | None = None,
) -> OfflineStage:
    """Solve the local problems of this rank's elements that `cache` lacks. Collective."""
    partition = partition or Partition.even(len(plan.mesh), comm.size)
    cache.begin_pass()
    reuse_freed_memory()
    with together(comm):
        elements = [plan.mesh.element(i) for i in partition.owned(comm.rank)]

    def each[T](stage: str, work: Callable[[Element], T]) -> list[T]:
        results = []
        with together(comm):
            progress.start(stage, len(elements))
            for element in elements:
                results.append(work(element))
                progress.advance()
            progress.finish()
        return results

    agreement, spaces = Agreement(comm, partition, plan, cache, elements), CoarseSpaces(plan, loads)
    if (basis := plan.basis) is not None:
        bases = each("basis problems", lambda e: (e.index, local_basis(plan, basis, e, cache)))
        spaces = replace(spaces, bases=dict(bases), polynomials=agreement.polynomials(basis.order))

    # Proposals are as large as the snapshots and cheap to make again, so they are not kept.
    scratch = cache.scratch()
    both = each("patch problems", lambda e: _propose(spaces, e, cache, scratch))
    spaces = replace(spaces, traces=agreement.traces([traces for traces, _ in both]))
    if plan.estimator.eet:
        tractions = each("normal fluxes", lambda e: _propose_eet(spaces, e, cache, scratch))
    else:
        tractions = [proposed for _, proposed in both]
    spaces = replace(spaces, tractions=agreement.tractions(tractions))
    both, tractions, scratch = [], [], cache.scratch()

    records = each("local problems", lambda e: _record(spaces, e, cache))
    cache.tally(comm)
    cache.forget_unused()
    template = comm.bcast(records[0] if records else None, root=partition.owner(0))
    return OfflineStage(
        comm, partition, elements, spaces, stack_records(records, template), cache.solves.copy()
    )


def _propose(
    spaces: CoarseSpaces, element: Element, cache: ResultCache, scratch: ResultCache
) -> tuple[Proposals, Proposals]:
    """For traces, and for optimal tractions."""
    plan, required = spaces.plan, None
    if not plan.has_patch(element):
        return [], []
    if plan.basis is not None and not plan.basis.conforming:
        required = cache.get(element, basis_traces, spaces.problem(element)).result
    learnt = learn(plan, element, cache)
    traces = propose_traces(plan, element, scratch, learnt, required)
    if plan.estimator.eet:
        return traces, []
    return traces, propose_tractions(plan, element, scratch, learnt, None)


def basis_traces(problem: CellProblem) -> Required[SubEntity]:
    """The traces of a broken basis. The conforming reconstruction needs them among the modes."""
    element, columns = problem.element, problem.basis.columns
    scaled = columns / np.maximum(np.abs(columns).max(axis=0), np.finfo(np.float64).tiny)
    nodes = {at: element.grid.entity_nodes(element.degree, at) for at in element.holders if at[0]}
    return Required(
        UNNAMED, {at: Samples(scaled[on], np.ones(len(on))) for at, on in nodes.items()}
    )


def _propose_eet(
    spaces: CoarseSpaces, element: Element, cache: ResultCache, scratch: ResultCache
) -> Proposals:
    solves = ["potential"] if spaces.plan.basis is None else []
    candidates = cache.get(element, side_candidates, spaces.problem(element), solves=solves).result
    return propose_tractions(spaces.plan, element, scratch, None, candidates)


def _record(spaces: CoarseSpaces, element: Element, cache: ResultCache) -> Record:
    plan, estimator, problem = spaces.plan, spaces.plan.estimator, spaces.problem(element)
    assert spaces.traces and spaces.tractions
    composed = None
    if estimator.composed_flux:
        choice = (
            BasisChoice(1, element.degree) if plan.basis is None else plan.basis.choice(element)
        )
        composed = composed_basis(plan, element, choice, 4, cache)
    trials = None if estimator.trial_layer is None else trial_functions(plan, element, cache)
    options = estimator.split, estimator.eet, plan.numerics.rounding_budget
    solves = ("potential", "flux", "flux") if estimator.split else ("potential", "flux")
    reduced = cache.get(
        element, reduce_element, problem, composed, trials, *options, solves=solves
    ).result
    if estimator.bubbles:
        bubbles = cache.get(element, bubble_energy, problem.without_tractions(), solves=["probe"])
        reduced = replace(reduced, bubbles=bubbles.result)
    tractions = spaces.tractions.links(element, problem.loads)
    return Record(
        np.array(element.index),
        reduced,
        spaces.traces.links(element, problem.loads),
        tractions.padded(reduced.net.shape[1]) if plan.boundary.robin else tractions,
        spaces.polynomials.links(element, problem.loads) if spaces.polynomials else None,
    )
