"""Where good voxels meet only along an edge or at a corner, amid poor ones.

Around an edge with the conductivities k1 to k4, and c = k1 k3 / (k2 k4), the solution behaves like
r^p with tan^2(p pi / 2) = sum(k) sum(1 / k) / (c + 1 / c - 2). The edge is a *contact* if p is
small. A vertex is a *pinch* if two of its voxels conduct far better than any way between them.

Ranks must agree on all of this to the last bit, so only arithmetic and comparisons decide.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from msfem_dolfinx.core.kernels import call
from msfem_dolfinx.sharpen.lattice import Lattice, voxel_corners

_LARGEST, _LEAST = 0.35, 1e-6
"""Exponents. Milder edges do with the singular functions, and smaller ones drown in rounding."""
_MOST_POWERS = 10
_BINS = 1024
_PINCH = 10.0
_VOID = 1e-40
_BATCH = 1 << 14


@dataclass(frozen=True)
class Contacts:
    """The vertices of a padded block that are pinches, or ends of contacts.

    Attributes:
        powers: The exponents on all ranks, ascending.
        vertices: (n,) their places, ascending.
        edges: (n, 6) the number of each edge's exponent or -1, above and below along each axis.
        conductances: (n, 2^d, d) the diagonal of W in the voxels that have it as each corner.
    """

    powers: tuple[float, ...]
    vertices: np.ndarray
    edges: np.ndarray
    conductances: np.ndarray


def find_contacts(lattice: Lattice) -> Contacts | None:
    """None if no rank has any. Collective."""
    metric, comm, dim = lattice.conductance, lattice.comm, lattice.dim
    if lattice.contrast < _PINCH:
        return None
    is_scalar = len(metric.tensors) == 1
    columns = [lattice.mirrored(w) for w in (metric.weights if is_scalar else metric.diagonal()).T]
    shifts = voxel_corners(dim) @ lattice.blocks.strides
    is_uneven = np.zeros(lattice.slots, dtype=bool)
    call("mark_uneven", lattice.struct, sum(columns[1:], columns[0]), _PINCH, is_uneven)
    candidates, found = lattice.vertices(is_uneven), []
    for vertices in np.split(candidates, range(_BATCH, len(candidates), _BATCH)):
        slots = lattice.slots_of(vertices - shifts[:, None])
        around = np.array([own.take(slots) for own in columns])
        squares = _squared_tangents(around, dim)
        kept = (squares < _squared_tangent(_LARGEST)).any(axis=0)
        if dim == 3:
            kept[~kept] = _is_pinched(around[:, :, ~kept].sum(axis=0))
        found.append((vertices[kept], squares.T[kept], around.T[kept]))
    vertices, squares, around = map(np.concatenate, zip(*found, strict=True))
    if not comm.allreduce(len(vertices)):
        return None
    powers = np.geomspace(_LEAST, _LARGEST, _BINS + 1)
    bins = np.searchsorted(comm.bcast(_squared_tangent(powers[1:])), squares, side="right")
    # Each edge counts once, at its lower vertex, and not on the upper ends of a block.
    padded = lattice.blocks.padded
    own = (np.transpose(np.unravel_index(vertices, padded)) < np.subtract(padded, 1)).all(axis=1)
    counts = comm.allreduce(np.bincount(bins[own, ::2].ravel(), minlength=_BINS + 1)[:_BINS])
    numbers, chosen = comm.bcast(_ladder(counts, np.sqrt(powers[1:] * powers[:-1])))
    scales = np.diag(metric.tensors[0]) if is_scalar else 1
    return Contacts(chosen, vertices, np.append(numbers, -1).astype(np.int8)[bins], around * scales)


def _squared_tangent[T: (float, np.ndarray)](power: T) -> T:
    return np.tan(power * np.pi / 2) ** 2


def _squared_tangents(around: np.ndarray, dim: int) -> np.ndarray:
    """(6, n) from (1 or d, 2^d, n) conductances. Stretching a voxel keeps their geometric mean."""
    found = np.full((6, around.shape[2]), np.inf)
    for edge in range(6) if dim == 3 else [4]:
        axis, below = divmod(edge, 2)
        a, b = (other for other in range(3) if other != axis)
        four = around[:, np.array([0, 1 << a, 1 << a | 1 << b, 1 << b]) | below << axis]
        k = four[0] if len(around) == 1 else np.sqrt(four[a]) * np.sqrt(four[b])
        is_cut = (k[0] + k[2] == 0) | (k[1] + k[3] == 0)
        k = np.maximum(k / np.where(is_cut, 1, k.max(axis=0)), _VOID)
        one, other, inverse = k[0] * k[2], k[1] * k[3], 1 / k
        sums = (k[0] + k[1] + k[2] + k[3]) * (inverse[0] + inverse[1] + inverse[2] + inverse[3])
        is_singular = ~is_cut & (one != other)
        np.divide(sums * one * other, (one - other) ** 2, out=found[edge], where=is_singular)
    return found


def _is_pinched(k: np.ndarray) -> np.ndarray:
    """(n,) from (8, n) conductances. Voids part the unknowns of a vertex anyway."""

    def bits(chosen: np.ndarray) -> np.ndarray:
        return np.packbits(chosen, axis=0, bitorder="little")[0]

    joined, conducting = joined_voxels(), bits(k > 0)
    found = np.zeros(k.shape[1], dtype=bool)
    for corner, own in enumerate(k):
        reached = joined[bits(k > own / _PINCH), corner]
        found |= bits(k >= own) & joined[conducting, corner] & ~reached > 0
    return found


@cache
def joined_voxels() -> np.ndarray:
    """(256, 8) for each set of voxels around a vertex, the set that faces join to each of them."""
    corners = np.arange(8)
    present = np.arange(256)[:, None] & 1 << corners
    joined = present
    for axis in list(range(3)) * 8:
        joined = (joined | joined[:, corners ^ 1 << axis]) * (present > 0)
    return joined.astype(np.uint8)


def _ladder(counts: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, tuple[float, ...]]:
    """A few exponents for these counts of many, and the number of each one's.

    An exponent that is off by a share e costs e^2 / 2 of its contact's energy. Neighbours are
    merged where that costs least.
    """
    used = np.flatnonzero(counts)
    weights, logs, firsts = counts[used].astype(float), np.log(powers[used]), used
    while len(logs) > _MOST_POWERS:
        costs = np.diff(logs) ** 2 / (1 / weights[1:] + 1 / weights[:-1])
        pair = slice(at := int(costs.argmin()), at + 2)
        logs[at], weights[at] = np.average(logs[pair], weights=weights[pair]), weights[pair].sum()
        weights, logs, firsts = (np.delete(own, at + 1) for own in (weights, logs, firsts))
    return np.searchsorted(firsts, np.arange(len(counts)), "right") - 1, tuple(
        np.exp(logs).tolist()
    )
