"""What each element proposes for the modes of its edges and faces."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.core.codec import stored_as
from msfem_dolfinx.mesh.coarse import Element, Entity, Face
from msfem_dolfinx.mesh.groups.group import Group
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.mesh.transfer import extension, interpolation, traction_transfer
from msfem_dolfinx.offline.cache.results import UNNAMED, ResultCache
from msfem_dolfinx.offline.modes import selection
from msfem_dolfinx.offline.modes.selection import Proposal
from msfem_dolfinx.offline.modes.snapshots import Snapshots, element_snapshots, stiff_parts
from msfem_dolfinx.offline.modes.window import Samples
from msfem_dolfinx.offline.plan import Plan

type Proposals = list[tuple[Entity, Proposal]]


@stored_as("Required")
@dataclass(frozen=True)
class Required[T]:
    """Samples that the modes must span, by sub-entity or side, with their identity."""

    key: bytes
    samples: dict[T, Samples]


def shared_entities(plan: Plan, element: Element) -> list[tuple[SubEntity, Entity]]:
    """The element's own edges and faces that carry modes."""
    held = element.reaching(plan.boundary.held_sides(element))
    return [
        (at, entity)
        for at, entity in element.own_entities()
        if entity.dim
        and plan.boundary.dirichlet_part(entity) is None
        and (entity.dim < element.dim - 1 or not entity.parts or entity in held)
    ]


def learn(plan: Plan, element: Element, cache: ResultCache) -> Snapshots | None:
    """Solve the element's patch problems, unless its faces get no modes or all there are."""
    face_modes = plan.enrichment.face_modes(element)
    traces = face_modes + plan.enrichment.surplus and any(
        selection.entity_count(plan.enrichment, element, entity) < selection.trace_size(entity)
        for _, entity in shared_entities(plan, element)
    )
    tractions = not plan.estimator.eet and any(
        plan.enrichment.face_tractions(element) < selection.traction_size(element, face)
        for face in element.faces
    )
    return element_snapshots(plan, element, cache) if traces or tractions else None


def propose_traces(
    plan: Plan,
    element: Element,
    cache: ResultCache,
    learnt: Snapshots | None,
    required: Required[SubEntity] | None,
) -> Proposals:
    proposals = []
    for at, entity in shared_entities(plan, element):
        count = selection.entity_count(plan.enrichment, element, entity)
        count += learnt.probes if learnt else 0
        if plan.boundary.robin and entity.parts and stiff_parts(plan, element) & {*entity.parts}:
            count = selection.trace_size(entity)  # the edge must follow any ambient value closely
        found = cache.get(element, propose_trace, element, at, entity, count, learnt, required)
        proposals.append((entity, found.result))
    return proposals


def propose_trace(
    element: Element,
    at: SubEntity,
    entity: Entity,
    count: int,
    learnt: Snapshots | None,
    required: Required[SubEntity] | None,
) -> Proposal:
    """An element's traces in the entity's own space, less what its boundary already gives."""

    def moved(samples: Samples) -> Samples:
        if isinstance(element, Group):  # whose snapshots are already there
            return samples
        values, weights = samples.values, samples.weights
        source = element.grid.sub_grid(*at), element.degree
        if source != (entity.grid, entity.degree):
            restriction = interpolation(*source, entity.grid, entity.degree)
            values, weights = restriction @ values, abs(restriction) @ weights
        interior = entity.grid.interior_nodes(entity.degree)
        remainder = values[interior] - extension(entity.grid, entity.degree) @ values
        return Samples(remainder, weights[interior])

    if learnt is not None and not learnt.traces:
        return _of_a_void(count, selection.trace_size(entity))
    needed = required.samples[at] if required else learnt.void_vertices.get(at) if learnt else None
    return Proposal(
        UNNAMED, count, moved(learnt.traces[at]) if learnt else None, needed and moved(needed)
    )


def _of_a_void(count: int, size: int) -> Proposal:
    return Proposal(UNNAMED, count, Samples(np.zeros((size, 0)), np.zeros(size)))


def propose_tractions(
    plan: Plan,
    element: Element,
    cache: ResultCache,
    learnt: Snapshots | None,
    required: Required[int] | None,
) -> Proposals:
    count = 0 if plan.estimator.eet else plan.enrichment.face_tractions(element)
    count += learnt.probes if learnt else 0
    return [
        (
            face.entity,
            cache.get(element, propose_traction, element, face, count, learnt, required).result,
        )
        for face in element.faces
    ]


def propose_traction(
    element: Element,
    face: Face,
    count: int,
    learnt: Snapshots | None,
    required: Required[int] | None,
) -> Proposal:
    """An element's tractions on one side, in the space of one of that side's faces."""
    prolongation, restriction = traction_transfer(element, face)
    if learnt is not None and not learnt.traces and not learnt.tractions:
        return _of_a_void(count, prolongation.shape[1])

    def moved(by_side: dict[int, Samples]) -> Samples:
        samples, side = by_side[face.side], element.grid.side(face.side)
        is_whole = element.coincides(face.entity.dim, face.entity)
        is_same = side == face.entity.grid or (
            isinstance(element, Group) and side.cell_count == face.entity.grid.cell_count
        )
        if is_whole and is_same and element.degree == face.entity.degree:
            return samples
        return Samples(restriction @ samples.values, prolongation.power(2).T @ samples.weights)

    return Proposal(
        UNNAMED,
        count,
        moved(learnt.tractions) if learnt else None,
        moved(required.samples) if required else None,
    )
