"""The ranks agree on the modes and the numbering of each coarse space. All is collective."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.mesh.coarse import Element, Entity, Key
from msfem_dolfinx.mesh.grid import single_cell
from msfem_dolfinx.offline.cache.results import ResultCache, digest
from msfem_dolfinx.offline.modes import selection
from msfem_dolfinx.offline.modes.coarse_space import CoarseSpace
from msfem_dolfinx.offline.modes.numbering import publish, send_to_owners
from msfem_dolfinx.offline.modes.selection import Modes, Proposal
from msfem_dolfinx.offline.modes.skeleton import Skeleton
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.parallel import Partition

type Proposals = Sequence[list[tuple[Entity, Proposal]]]
"""Those of each of this rank's elements."""


@dataclass(frozen=True)
class Agreement:
    comm: MPI.Intracomm
    partition: Partition
    plan: Plan
    result_cache: ResultCache
    elements: Sequence[Element]

    def polynomials(self, order: int) -> tuple[CoarseSpace, Skeleton]:
        """The plain coarse Lagrange space, in a hierarchical basis."""

        def modes_of(entity: Entity) -> Modes:
            size = len(single_cell(entity.grid).interior_nodes(order))
            given = entity.dim and self.plan.dirichlet_part(entity) is not None
            return selection.unit_modes(size, 0 if given else size)

        def entities(element: Element) -> list[Entity]:
            return [*element.closure, element]

        own = {entity.key: entity for e in self.elements for entity in (*e.holders.values(), e)}
        wanted = self._unknown(found for e in self.elements for found in entities(e))
        numbering = publish(self.comm, self.partition, wanted, lambda key: modes_of(own[key]))
        skeleton = Skeleton(modes_of, lambda entity: (single_cell(entity.grid), order))
        return CoarseSpace(self.plan, numbering, modes_of, entities), skeleton

    def traces(self, proposals: Proposals) -> tuple[CoarseSpace, Skeleton]:
        """The enriched space."""
        plan, gathered = self.plan, self._gather(proposals)
        own = {entity.key: (e, entity) for e in self.elements for _, entity in e.own_entities()}
        reaching = {e.index: e.reaching(plan.held_sides(e)) for e in self.elements}

        def make(key: Key) -> Modes:
            element, entity = own[key]
            if not entity.dim:
                return selection.unit_modes(1)
            size, name = selection.trace_size(entity), _name(gathered[key], plan.surplus)
            return self.result_cache.get(
                element.key,
                name,
                lambda: selection.trace_modes(name, size, gathered[key], plan.surplus),
            )

        wanted = self._unknown(found for entities in reaching.values() for found in entities)
        numbering = publish(self.comm, self.partition, wanted, make)

        def modes_of(entity: Entity) -> Modes:
            if entity.key in numbering.modes:
                return numbering.modes[entity.key]
            return selection.unit_modes(selection.trace_size(entity), 0 if entity.dim else 1)

        skeleton = Skeleton(modes_of, lambda entity: (entity.grid, entity.degree))
        return CoarseSpace(plan, numbering, modes_of, lambda e: reaching[e.index]), skeleton

    def tractions(self, proposals: Proposals) -> CoarseSpace:
        gathered = self._gather(proposals)
        own = {face.entity.key: (e, face) for e in self.elements for face in e.faces}

        def make(key: Key) -> Modes:
            element, face = own[key]
            size, name = selection.traction_size(element, face), _name(gathered[key], "tractions")
            nets = np.arange(size) % (size // face.entity.grid.cell_count) == 0
            return self.result_cache.get(
                element.key, name, lambda: selection.traction_modes(name, nets, gathered[key])
            )

        numbering = publish(
            self.comm, self.partition, (face.entity for _, face in own.values()), make
        )
        return CoarseSpace(
            self.plan,
            numbering,
            lambda entity: numbering.modes[entity.key],
            lambda element: [face.entity for face in element.faces],
            nodal=False,
        )

    def _gather(self, proposals: Proposals) -> dict[Key, list[Proposal]]:
        return send_to_owners(self.comm, self.partition, (p for own in proposals for p in own))

    def _unknown(self, entities: Iterable[Entity]) -> list[Entity]:
        return [entity for entity in entities if self.plan.dirichlet_part(entity) is None]


def _name(proposed: Sequence[Proposal], detail: object) -> bytes:
    return digest("modes", detail, [proposal.key for proposal in proposed])
