"""The modes of one edge or face, from what the elements around it propose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil, sqrt

import numpy as np

from msfem_dolfinx.codec import stored_as
from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.mesh.coarse import Element, Entity, Face
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.offline.cache.results import UNNAMED
from msfem_dolfinx.offline.modes.snapshots import Samples

_NOISE = 1e-8
_REQUIRED_SHARE = 1e-7


@stored_as("Modes")
@dataclass(frozen=True)
class Modes:
    """Functions on an entity.

    Attributes:
        values: (interior nodes, modes) of a trace, or (facet moments, modes) of a traction.
        active: How many are in use; the rest are the lower bound's surplus.
    """

    key: bytes
    values: np.ndarray
    active: int

    def __len__(self) -> int:
        return self.values.shape[1]

    @cached_property
    def checksum(self) -> bytes:
        return digest(self.values)


@dataclass(frozen=True)
class Proposal:
    """One element's wishes for an entity.

    Attributes:
        count: How many modes to learn from `learnt`.
        required: Columns that the modes must span in any case.
    """

    key: bytes
    count: int
    learnt: Samples | None = None
    required: Samples | None = None


@lru_cache(maxsize=64)
def unit_modes(size: int, count: int | None = None) -> Modes:
    """The whole fine space, or none of it."""
    count = size if count is None else count
    return Modes(digest("unit", size, count), np.eye(size, count), count)


def trace_size(entity: Entity) -> int:
    return len(entity.grid.interior_nodes(entity.degree))


def traction_size(element: Element, face: Face) -> int:
    return face.entity.grid.cell_count * shapes(element.cell, face.entity.degree).facet_dofs


def entity_count(face_modes: int, entity: Entity, dim: int) -> int:
    """In 3D an edge gets as many modes as a face has along one direction."""
    return face_modes if entity.dim == dim - 1 else ceil(sqrt(face_modes))


def trace_modes(size: int, proposals: Sequence[Proposal], surplus: int) -> Modes:
    """The required columns, then the leading left singular vectors of the weighted snapshots."""
    count = max(proposal.count for proposal in proposals)
    if count >= size:
        return unit_modes(size)
    scale, required, learnt = _singular_vectors(size, proposals)
    active = required.shape[1] + min(count, learnt.shape[1])
    return Modes(UNNAMED, np.hstack([required, learnt[:, : count + surplus]]) / scale, active)


def traction_modes(size: int, facets: int, proposals: Sequence[Proposal]) -> Modes:
    """The same for the `size` moments of a normal flux on so many fine facets."""
    nets = np.arange(size) % (size // facets) == 0
    count = max(proposal.count for proposal in proposals)
    if count >= len(nets):
        return unit_modes(len(nets))
    scale, required, learnt = _singular_vectors(len(nets), proposals)
    vectors = np.hstack([required, learnt[:, :count]])
    # Balance needs a net flux through every face. The cheapest follows the conductivity.
    cheapest = nets[:, None] / scale / np.linalg.norm(nets[:, None] / scale)
    rest = cheapest - vectors @ (vectors.T @ cheapest)
    if np.linalg.norm(rest) > (0.99 if count else _REQUIRED_SHARE):
        rest -= vectors @ (vectors.T @ rest)
        vectors = np.hstack([vectors, rest / np.linalg.norm(rest)])
    return Modes(UNNAMED, vectors / scale, vectors.shape[1])


def _singular_vectors(
    size: int, proposals: Sequence[Proposal]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row scaling, a basis of the required columns, and the leading vectors of the rest."""
    required = [p.required for p in proposals if p.required is not None]
    learnt = [p.learnt for p in proposals if p.learnt is not None]
    weights = [samples.weights for samples in learnt or required] or [np.ones(size)]
    scale = np.sqrt(np.sum(weights, axis=0))[:, None]

    def leading(samples: list[Samples], known: np.ndarray, least: float) -> np.ndarray:
        columns = scale * np.hstack([np.zeros((size, 0)), *(s.values for s in samples)])
        for _ in range(2):
            columns -= known @ (known.T @ columns)
        vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return vectors[:, sizes > least]

    first = leading(required, np.zeros((size, 0)), _REQUIRED_SHARE * float(np.linalg.norm(scale)))
    return scale, first, leading(learnt, first, _NOISE)
