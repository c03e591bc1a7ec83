"""The ranks agree on the modes and the numbering of each coarse space. All is collective."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter

from mpi4py import MPI

from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.mesh.coarse import Element, Entity, Key
from msfem_dolfinx.mesh.grid import single_cell
from msfem_dolfinx.mesh.groups.mesh import GroupMesh
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.modes import selection
from msfem_dolfinx.offline.modes.coarse_space import CoarseSpace
from msfem_dolfinx.offline.modes.numbering import publish, send_to_owners
from msfem_dolfinx.offline.modes.proposals import Proposals
from msfem_dolfinx.offline.modes.selection import Modes, Proposal
from msfem_dolfinx.offline.modes.skeleton import GroupSkeleton, Skeleton
from msfem_dolfinx.offline.plan import Plan


@dataclass(frozen=True)
class Agreement:
    comm: MPI.Intracomm
    partition: Partition
    plan: Plan
    cache: ResultCache
    elements: Sequence[Element]

    def polynomials(self, order: int) -> CoarseSpace:
        """The plain coarse Lagrange space, in a hierarchical basis."""

        def modes_of(entity: Entity) -> Modes:
            size = len(single_cell(entity.grid).interior_nodes(order))
            given = entity.dim and self.plan.boundary.dirichlet_part(entity) is not None
            return selection.unit_modes(size, 0 if given else size)

        def entities(element: Element) -> list[Entity]:
            return [*element.closure, element]

        own = {entity.key: entity for e in self.elements for entity in (*e.holders.values(), e)}
        wanted = self._unknown(found for e in self.elements for found in entities(e))
        numbering = publish(self.comm, self.partition, wanted, lambda key: modes_of(own[key]))
        skeleton = Skeleton(modes_of, lambda entity: (single_cell(entity.grid), order))
        return CoarseSpace(self.plan.boundary, numbering, modes_of, entities, skeleton)

    def traces(self, proposals: Sequence[Proposals]) -> CoarseSpace:
        """The enriched space, from the proposals of each of this rank's elements."""
        plan, gathered = self.plan, self._gather(proposals)
        own = {entity.key: (e, entity) for e in self.elements for _, entity in e.own_entities()}
        reaching = {e.index: e.reaching(plan.boundary.held_sides(e)) for e in self.elements}

        def make(key: Key) -> Modes:
            element, entity = own[key]
            if key not in gathered:
                return selection.given_modes(entity)
            choose = selection.modes_with_constant if entity.has_constant else selection.trace_modes
            inputs = selection.trace_size(entity), gathered[key], plan.enrichment.surplus
            return self.cache.get(element, choose, *inputs).result

        wanted = self._unknown(found for entities in reaching.values() for found in entities)
        numbering = publish(self.comm, self.partition, wanted, make)

        def modes_of(entity: Entity) -> Modes:
            if entity.key in numbering.modes:
                return numbering.modes[entity.key]
            return selection.given_modes(entity)

        kind = GroupSkeleton if isinstance(plan.mesh, GroupMesh) else Skeleton
        skeleton = kind(modes_of, lambda entity: (entity.grid, entity.degree))
        return CoarseSpace(
            plan.boundary, numbering, modes_of, lambda e: reaching[e.index], skeleton
        )

    def tractions(self, proposals: Sequence[Proposals]) -> CoarseSpace:
        gathered = self._gather(proposals)
        own = {face.entity.key: (e, face) for e in self.elements for face in e.faces}

        def make(key: Key) -> Modes:
            element, face = own[key]
            inputs = (
                selection.traction_size(element, face),
                face.entity.grid,
                gathered[key],
            )
            return self.cache.get(element, selection.traction_modes, *inputs).result

        numbering = publish(
            self.comm, self.partition, (face.entity for _, face in own.values()), make
        )
        return CoarseSpace(
            self.plan.boundary,
            numbering,
            lambda entity: numbering.modes[entity.key],
            lambda element: [face.entity for face in element.faces],
        )

    def _gather(self, proposals: Sequence[Proposals]) -> dict[Key, list[Proposal]]:
        """In the order of the senders' positions, so that translated entities get equal modes."""
        items = (
            (entity, (element.root, proposal))
            for element, own in zip(self.elements, proposals, strict=True)
            for entity, proposal in own
        )
        gathered = send_to_owners(self.comm, self.partition, items)
        return {
            key: [p for _, p in sorted(sent, key=itemgetter(0))] for key, sent in gathered.items()
        }

    def _unknown(self, entities: Iterable[Entity]) -> list[Entity]:
        return [entity for entity in entities if self.plan.boundary.dirichlet_part(entity) is None]
