"""What each element proposes for the modes of its edges and faces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.codec import stored_as
from msfem_dolfinx.mesh.coarse import Element, Entity, Face
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.mesh.transfer import entity_nodes
from msfem_dolfinx.offline.cache.results import ResultCache, digest
from msfem_dolfinx.offline.modes import selection
from msfem_dolfinx.offline.modes.selection import Proposal
from msfem_dolfinx.offline.modes.snapshots import Samples, Snapshots, element_snapshots
from msfem_dolfinx.offline.plan import Plan


@stored_as("Required")
@dataclass(frozen=True)
class Required[T]:
    """Samples that the modes must span, by sub-entity or side, with their identity."""

    key: bytes
    samples: dict[T, Samples]


def shared_entities(plan: Plan, element: Element) -> list[tuple[SubEntity, Entity]]:
    """The element's own edges and faces that carry modes."""
    return [
        (at, entity)
        for at, entity in element.own_entities()
        if entity.dim
        and plan.dirichlet_part(entity) is None
        and not (entity.dim == element.dim - 1 and entity.parts)
    ]


def learn(plan: Plan, element: Element, result_cache: ResultCache) -> Snapshots | None:
    """Solve the element's patch problems, unless its faces get no modes or all there are."""
    face_modes = plan.face_modes(element)
    traces = face_modes + plan.surplus and any(
        selection.entity_count(face_modes, entity, element.dim) < selection.trace_size(entity)
        for _, entity in shared_entities(plan, element)
    )
    tractions = not plan.eet and any(
        plan.face_tractions(element) < selection.traction_size(element, face)
        for face in element.faces
    )
    return element_snapshots(plan, element, result_cache) if traces or tractions else None


def basis_traces(element: Element, columns: np.ndarray) -> dict[SubEntity, Samples]:
    """The traces of a broken basis. The reconstruction needs them among the modes."""
    sizes = np.abs(columns).max(axis=0)
    scaled = columns / np.maximum(sizes, 1e-280)
    nodes = {at: entity_nodes(element.grid, element.degree, at) for at in element.holders if at[0]}
    return {at: Samples(scaled[on], np.ones(len(on))) for at, on in nodes.items()}


def propose_traces(
    plan: Plan,
    element: Element,
    result_cache: ResultCache,
    snapshots: Snapshots | None,
    required: Required[SubEntity] | None,
) -> list[tuple[Entity, Proposal]]:
    def propose(at: SubEntity, entity: Entity) -> Proposal:
        return _proposal(
            result_cache,
            element,
            (at, entity.grid.key, entity.degree),
            selection.entity_count(plan.face_modes(element), entity, element.dim),
            None if snapshots is None else (snapshots.key, snapshots.traces[at]),
            None if required is None else (required.key, required.samples[at]),
            lambda samples: selection.on_entity(samples, element, at),
        )

    return [(entity, propose(at, entity)) for at, entity in shared_entities(plan, element)]


def propose_tractions(
    plan: Plan,
    element: Element,
    result_cache: ResultCache,
    snapshots: Snapshots | None,
    required: Required[int] | None,
) -> list[tuple[Entity, Proposal]]:
    def propose(face: Face) -> Proposal:
        entity = face.entity
        place = None if element.coincides(entity.dim, entity) else entity.key
        return _proposal(
            result_cache,
            element,
            (face.side, entity.grid.key, entity.degree, place),
            0 if plan.eet else plan.face_tractions(element),
            None if snapshots is None else (snapshots.key, snapshots.tractions[face.side]),
            None if required is None else (required.key, required.samples[face.side]),
            lambda samples: selection.on_face(samples, element, face),
        )

    return [(face.entity, propose(face)) for face in element.faces]


def _proposal(
    result_cache: ResultCache,
    element: Element,
    place: object,
    count: int,
    learnt: tuple[bytes, Samples] | None,
    required: tuple[bytes, Samples] | None,
    move: Callable[[Samples], Samples],
) -> Proposal:
    key = digest("proposal", place, count, learnt and learnt[0], required and required[0])

    def propose() -> Proposal:
        return Proposal(key, count, learnt and move(learnt[1]), required and move(required[1]))

    return result_cache.get(element.key, key, propose)
