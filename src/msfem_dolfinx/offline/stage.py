"""The offline stage on one rank: learn modes, agree on them, and reduce each element."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.mesh.coarse import Element, Entity, Face, Key
from msfem_dolfinx.mesh.grid import single_cell
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.offline import modes, proposals
from msfem_dolfinx.offline.bases import LocalBasis, composed_basis, local_basis
from msfem_dolfinx.offline.dirichlet import dirichlet_entities, vertex_values
from msfem_dolfinx.offline.equilibration import side_candidates
from msfem_dolfinx.offline.forms import compile_forms
from msfem_dolfinx.offline.loads import Loads
from msfem_dolfinx.offline.local import LocalProblem, Table
from msfem_dolfinx.offline.memo import Memo, data_key, digest, medium_key
from msfem_dolfinx.offline.modes import Modes, Proposal
from msfem_dolfinx.offline.numbering import Numbering, publish, send_to_owners
from msfem_dolfinx.offline.plan import BasisChoice, Plan
from msfem_dolfinx.offline.proposals import Required
from msfem_dolfinx.offline.records import Links, Record, Reduced, stack
from msfem_dolfinx.offline.reduction import reduce_element
from msfem_dolfinx.offline.skeleton import Skeleton
from msfem_dolfinx.offline.snapshots import Snapshots
from msfem_dolfinx.offline.trials import trial_functions
from msfem_dolfinx.parallel import Partition, together
from msfem_dolfinx.progress import Progress

_VERTEX = modes.unit_modes(1)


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
        memo: Memo | None = None,
        partition: Partition | None = None,
    ) -> None:
        self.comm, self.plan, self.loads, self.progress = comm, plan, loads, progress
        self.memo = memo or Memo()
        self.partition = partition or Partition.even(len(plan.mesh), comm.size)
        self.memo.begin_pass()
        with together(comm):
            self.elements = [plan.mesh.element(i) for i in self.partition.owned(comm.rank)]
        if plan.plain:
            compile_forms(comm, plan.mesh.cell, {element.degree for element in self.elements})

        self._bases: dict[int, LocalBasis] = {}
        if plan.basis is not None:
            self._prepare_basis()
        snapshots = self._each("patch problems", lambda e: proposals.learn(plan, e, self.memo))
        self._agree_on_traces(snapshots)
        self._agree_on_tractions(snapshots)
        records = self._each("local problems", self._record)
        self.memo.tally(comm)
        self.memo.forget_unused()
        template = comm.bcast(records[0] if records else None, root=self.partition.owner(0))
        self.records: Record = stack(records, template)

    def problem(self, element: Element) -> LocalProblem:
        """The element's fine problem, unsolved. Fine fields are rebuilt from it."""
        tractions = [self._tractions.modes[face.entity.key] for face in element.faces]
        return replace(self._potential_problem(element), tractions=tractions)

    def traction_count(self, face: Face) -> int:
        return len(self._tractions.modes[face.entity.key])

    def test_vertices(self, element: Element) -> list[Entity]:
        """The vertices of the coarse problem's vertex functions, in the order of their columns."""
        held = self.plan.held_sides(element)
        entities = element.reaching(held) if self.plan.basis is None else element.closure
        return [entity for entity in entities if not entity.dim]

    def _each[T](self, stage: str, work: Callable[[Element], T]) -> list[T]:
        results = []
        with together(self.comm):
            self.progress.start(stage, len(self.elements))
            for element in self.elements:
                results.append(work(element))
                self.progress.advance()
            self.progress.finish()
        return results

    def _prepare_basis(self) -> None:
        plan, basis = self.plan, self.plan.basis
        assert basis is not None
        found = self._each("basis problems", lambda e: local_basis(plan, basis, e, self.memo))
        self._bases = {e.index: local for e, local in zip(self.elements, found, strict=True)}

        def polynomials(entity: Entity) -> Modes:
            size = len(single_cell(entity.grid).interior_nodes(basis.order))
            given = entity.dim and plan.dirichlet_part(entity) is not None
            return modes.unit_modes(size, 0 if given else size)

        self._coarse = Skeleton(polynomials, lambda e: (single_cell(e.grid), basis.order))
        own = {entity.key: entity for e in self.elements for entity in (*e.holders.values(), e)}
        wanted = self._unknown(found for e in self.elements for found in (*e.closure, e))
        self._polynomials = publish(
            self.comm, self.partition, wanted, lambda k: polynomials(own[k])
        )

    def _agree_on_traces(self, snapshots: Sequence[Snapshots | None]) -> None:
        plan, memo = self.plan, self.memo
        with together(self.comm):
            proposed = [
                proposal
                for element, learnt in zip(self.elements, snapshots, strict=True)
                for proposal in proposals.propose_traces(
                    plan, element, memo, learnt, self._broken_traces(element)
                )
            ]
        gathered = send_to_owners(self.comm, self.partition, proposed)
        own = {entity.key: (e, entity) for e in self.elements for _, entity in e.own_entities()}

        def make(key: Key) -> Modes:
            element, entity = own[key]
            if not entity.dim:
                return _VERTEX
            size, name = modes.trace_size(entity), _name(gathered[key], plan.reserve)
            return memo.get(
                element.key,
                name,
                lambda: modes.trace_modes(name, size, gathered[key], plan.reserve),
            )

        wanted = self._unknown(
            found for e in self.elements for found in e.reaching(plan.held_sides(e))
        )
        traces = self._traces = publish(self.comm, self.partition, wanted, make)

        def modes_of(entity: Entity) -> Modes:
            if plan.dirichlet_part(entity) is None:
                return traces.modes[entity.key]
            return modes.unit_modes(modes.trace_size(entity), 0) if entity.dim else _VERTEX

        self._fine = Skeleton(modes_of, lambda entity: (entity.grid, entity.degree))

    def _broken_traces(self, element: Element) -> Required[SubEntity] | None:
        if self.plan.basis is None or self.plan.basis.conforming:
            return None
        key = digest("traces", self._basis_key(element), self._data_key(element))

        def traces() -> Required[SubEntity]:
            columns = self._basis_problem(element).basis.columns
            return Required(key, proposals.basis_traces(element, columns))

        return self.memo.get(element.key, key, traces)

    def _agree_on_tractions(self, snapshots: Sequence[Snapshots | None]) -> None:
        plan, memo = self.plan, self.memo
        required = self._each("normal fluxes", self._candidates) if plan.eet else None
        with together(self.comm):
            proposed = [
                proposal
                for at, (element, learnt) in enumerate(zip(self.elements, snapshots, strict=True))
                for proposal in proposals.propose_tractions(
                    plan, element, memo, learnt, required[at] if required else None
                )
            ]
        gathered = send_to_owners(self.comm, self.partition, proposed)
        own = {face.entity.key: (e, face) for e in self.elements for face in e.faces}

        def make(key: Key) -> Modes:
            element, face = own[key]
            size, name = modes.traction_size(element, face), _name(gathered[key], "tractions")
            nets = np.arange(size) % (size // face.entity.grid.cell_count) == 0
            return memo.get(
                element.key, name, lambda: modes.traction_modes(name, nets, gathered[key])
            )

        wanted = (face.entity for _, face in own.values())
        self._tractions = publish(self.comm, self.partition, wanted, make)

    def _candidates(self, element: Element) -> Required[int]:
        key = digest("candidates", self._potential_key(element))
        return self.memo.get(
            element.key,
            key,
            lambda: Required(key, side_candidates(self._potential_problem(element))),
            *(["potential"] if self.plan.basis is None else []),
        )

    def _record(self, element: Element) -> Record:
        plan, memo = self.plan, self.memo
        faces = [face.entity for face in element.faces]
        tractions = [self._tractions.modes[face.key] for face in faces]
        places = [
            (face.grid.key, face.degree, element.coincides(face.dim, face) or face.key)
            for face in faces
        ]
        composed = None
        if plan.composed_flux:
            choice = (
                BasisChoice(1, element.degree) if plan.basis is None else plan.basis.choice(element)
            )
            composed = composed_basis(
                plan, element, choice, 4, memo
            )
        trials = None if plan.trial_layer is None else trial_functions(plan, element, memo)
        key = digest(
            self._potential_key(element),
            trials and trials.key,
            [found.key for found in tractions],
            places,
            composed and composed.key,
            (plan.probe, plan.split, plan.eet, plan.plain, plan.rounding_budget),
        )
        solves = ["potential", "flux", *["probe"] * plan.probe, *["flux"] * plan.split]
        reduced: Reduced = memo.get(
            element.key, key, lambda: reduce_element(self.problem(element), composed, trials), *solves
        )
        counts = [len(found) for found in tractions]
        return Record(
            np.array(element.index),
            reduced,
            self._links(
                element, element.reaching(plan.held_sides(element)), self._traces, self._fine.modes
            ),
            self._links(
                element, faces, self._tractions, lambda e: self._tractions.modes[e.key], False
            ),
            np.repeat(np.array([face.neighbour for face in element.faces], dtype=np.int64), counts),
            plan.basis
            and self._links(
                element, [*element.closure, element], self._polynomials, self._coarse.modes
            ),
        )

    def _unknown(self, entities: Iterable[Entity]) -> list[Entity]:
        return [entity for entity in entities if self.plan.dirichlet_part(entity) is None]

    def _links(
        self,
        element: Element,
        entities: Sequence[Entity],
        numbering: Numbering,
        modes_of: Callable[[Entity], Modes],
        anchored: bool = True,
    ) -> Links:
        dofs: list[int] = []
        reserve: list[bool] = []
        for entity in entities:
            found, first = modes_of(entity), numbering.first.get(entity.key)
            dofs += [-1] * len(found) if first is None else range(first, first + len(found))
            reserve += [at >= found.active for at in range(len(found))]
        anchors = self._anchors(element, entities if anchored else [], modes_of)[1]
        return Links(
            np.array(dofs, dtype=np.int64),
            np.array(reserve, dtype=np.float64),
            anchors if anchored else np.zeros((len(dofs), anchors.shape[1])),
            np.array(numbering.owned[element.index]),
        )

    def _anchors(
        self, element: Element, entities: Sequence[Entity], modes_of: Callable[[Entity], Modes]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which columns are vertex functions, and what the loads give them."""
        loads = self.loads(element)
        counts = [len(modes_of(entity)) for entity in entities]
        constant = np.repeat([float(not entity.dim) for entity in entities], counts)
        anchors = np.zeros((sum(counts), len(loads)))
        for row, vertex in zip(
            np.flatnonzero(constant), (e for e in entities if not e.dim), strict=True
        ):
            anchors[row] = vertex_values(self.plan, vertex, loads)
        return constant, anchors

    def _basis_problem(self, element: Element) -> LocalProblem:
        problem = LocalProblem(self.plan, element, self.loads(element))
        if self.plan.basis is None:
            return problem
        anchors = self._anchors(element, [*element.closure, element], self._coarse.modes)
        table = Table(self._coarse.table(element), *anchors)
        return replace(problem, local_basis=self._bases[element.index], coarse_table=table)

    def _potential_problem(self, element: Element) -> LocalProblem:
        sides = self.plan.held_sides(element)
        anchors = self._anchors(element, element.reaching(sides), self._fine.modes)
        return replace(
            self._basis_problem(element), table=Table(self._fine.table(element, sides), *anchors)
        )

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


def _name(proposed: Sequence[Proposal], detail: object) -> bytes:
    return digest("modes", detail, [proposal.key for proposal in proposed])
