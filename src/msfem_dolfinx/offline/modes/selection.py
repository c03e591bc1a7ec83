"""The modes of one edge or face, from what the elements around it propose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil, sqrt

import numpy as np

from msfem_dolfinx.core.codec import stored_as
from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.mesh.coarse import Element, Entity, Face
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.mesh.topology import components
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.offline.cache.results import UNNAMED
from msfem_dolfinx.offline.modes.window import Samples
from msfem_dolfinx.offline.plan import Enrichment

_NOISE = 1e-8
_RAGGED_SHARE = 0.4
_REQUIRED_SHARE = 1e-7
_GRAM_RANGE = 1e-3
"""The Gram matrix gives singular vectors down to this share of the first to about ten digits."""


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


def given_modes(entity: Entity) -> Modes:
    """Those of an entity that learns none: at most its vertex function."""
    size = trace_size(entity)
    if entity.has_constant and size > 1:
        return Modes(digest("constant", size), np.ones((size, 1)), 1)
    return unit_modes(size, int(entity.has_constant))


def trace_size(entity: Entity) -> int:
    return len(entity.grid.interior_nodes(entity.degree))


def traction_size(element: Element, face: Face) -> int:
    return face.entity.grid.cell_count * shapes(element.cell, face.entity.degree).facet_dofs


def entity_count(enrichment: Enrichment, element: Element, entity: Entity) -> int:
    """By default an edge in 3D gets as many modes as a face has along one direction.

    That of groups is ragged, and no neighbouring mode is blended into it, so it needs more.
    """
    face_modes = enrichment.face_modes(element)
    if entity.dim == element.dim - 1:
        return face_modes
    if enrichment.edge_modes is not None:
        return enrichment.edge_modes
    return ceil(face_modes * _RAGGED_SHARE if entity.has_constant else sqrt(face_modes))


def trace_modes(size: int, proposals: Sequence[Proposal], surplus: int) -> Modes:
    """The required columns, then the leading left singular vectors of the weighted snapshots."""
    count, scale = max(proposal.count for proposal in proposals), _scale(size, proposals)
    if count >= np.count_nonzero(scale):
        return _all_modes(scale[:, 0] > 0)
    least = _REQUIRED_SHARE * float(np.linalg.norm(scale))
    required = _leading([p.required for p in proposals], scale, np.zeros((size, 0)), least)
    learnt = _leading([p.learnt for p in proposals], scale, required, _NOISE, count + surplus)
    active = required.shape[1] + min(count, learnt.shape[1])
    return _unscaled(np.hstack([required, learnt]), scale, active)


def modes_with_constant(size: int, proposals: Sequence[Proposal], surplus: int) -> Modes:
    """The same for an entity of groups, whose first mode is 1."""
    count, scale = max(proposal.count for proposal in proposals), _scale(size, proposals)
    if count >= size - 1:
        others, active = np.delete(np.eye(size), scale.argmax(), axis=1), size - 1
    else:
        one = scale / np.linalg.norm(scale)
        others = (
            _leading([p.learnt for p in proposals], scale, one, _NOISE, count + surplus) / scale
        )
        active = min(count, others.shape[1])
    return Modes(UNNAMED, np.hstack([np.ones((size, 1)), others]), 1 + active)


def traction_modes(size: int, grid: Grid, proposals: Sequence[Proposal]) -> Modes:
    """The same for the `size` moments of a normal flux on the facets of a face's grid.

    Balance needs a net flux through every contact: each connected part of the face that is open.
    The cheapest follows the conductivity.
    """
    count, scale = max(proposal.count for proposal in proposals), _scale(size, proposals)
    for samples in (proposal.learnt for proposal in proposals if proposal.learnt):
        scale[samples.weights == 0] = 0
    if count >= np.count_nonzero(scale):
        return _all_modes(scale[:, 0] > 0)
    nets = _net_fluxes(grid, scale)
    least = _REQUIRED_SHARE * float(np.linalg.norm(scale))
    if nets.shape[1] > 1:  # no other mode may then have a net flux, for it would join two pieces
        learnt = _leading([p.learnt for p in proposals], scale, nets, _NOISE, count - 1)
        return _unscaled(np.hstack([nets, learnt]), scale)
    required = _leading([p.required for p in proposals], scale, np.zeros((size, 0)), least)
    learnt = _leading([p.learnt for p in proposals], scale, required, _NOISE, count)
    vectors = np.hstack([required, learnt])
    rest = nets - vectors @ (vectors.T @ nets)
    # Learnt modes serve as the net flux unless they are all but orthogonal to it.
    if np.linalg.norm(rest) > (0.99 if count else _REQUIRED_SHARE):
        rest -= vectors @ (vectors.T @ rest)
        vectors = np.hstack([vectors, rest / np.linalg.norm(rest)])
    return _unscaled(vectors, scale)


def _net_fluxes(grid: Grid, scale: np.ndarray) -> np.ndarray:
    """(size, contacts) unit vectors: the cheapest net flux through each contact, scaled."""
    moments = len(scale) // grid.cell_count
    is_open, contacts = scale[::moments, 0] > 0, np.zeros(grid.cell_count, dtype=int)
    if not is_open.all():
        _, first, second = grid.topology.joints
        joined = is_open[first] & is_open[second]
        contacts = components(first[joined], second[joined], grid.cell_count)
    rows = moments * np.flatnonzero(is_open)
    contacts = np.unique(contacts[is_open], return_inverse=True)[1]
    nets = np.zeros((len(scale), contacts.max() + 1))
    nets[rows, contacts] = 1 / scale[rows, 0]
    return nets / np.linalg.norm(nets, axis=0)


def _scale(size: int, proposals: Sequence[Proposal]) -> np.ndarray:
    """(size, 1) factors after which squares are like energies; zero where voids close a row."""
    weights = [p.learnt.weights for p in proposals if p.learnt]
    weights = weights or [p.required.weights for p in proposals if p.required] or [np.ones(size)]
    return np.sqrt(np.sum(weights, axis=0))[:, None]


def _leading(
    samples: Sequence[Samples | None],
    scale: np.ndarray,
    known: np.ndarray,
    least: float,
    most: int | None = None,
) -> np.ndarray:
    """The scaled samples' left singular vectors above `least`, orthogonal to those `known`."""
    if not any(samples):
        return known[:, :0]
    columns = scale * np.hstack([s.values for s in samples if s])
    for _ in range(2 if known.size else 0):
        columns -= known @ (known.T @ columns)
    if most and most <= columns.shape[1] <= len(columns) // 2:  # then three times as fast
        squares, right = np.linalg.eigh(columns.T @ columns)
        squares, right = squares[: -most - 1 : -1], right[:, : -most - 1 : -1]
        if squares[-1] > max(_GRAM_RANGE**2 * squares[0], least**2):
            return columns @ (right / np.sqrt(squares))
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > least][:, :most]


def _unscaled(vectors: np.ndarray, scale: np.ndarray, active: int | None = None) -> Modes:
    values = np.divide(vectors, scale, out=np.zeros_like(vectors), where=scale > 0)
    return Modes(UNNAMED, values, vectors.shape[1] if active is None else active)


def _all_modes(is_open: np.ndarray) -> Modes:
    if is_open.all():
        return unit_modes(len(is_open))
    return Modes(UNNAMED, np.eye(len(is_open))[:, is_open], int(is_open.sum()))
