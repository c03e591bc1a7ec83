"""The pieces of a porous medium: its conducting voxels, connected through shared faces.

Each rank labels the parts in its own block. Parts then pass the least number that they have heard
of across the cuts and the periodic sides, until it no longer changes. That number names the piece.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from math import prod

import numpy as np
from mpi4py import MPI
from scipy import ndimage

from msfem_dolfinx.core.blocks import Blocks, Ranges
from msfem_dolfinx.core.parallel import anywhere, exchange, together, total
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.dropped import DroppedVoxels
from msfem_dolfinx.media.voxels import HELD_VOXELS, VoxelMedium

_BATCH = 1 << 17


class Pieces:
    """Creating one labels the medium. All methods are collective.

    Arrays have a row for each part of a piece in this rank's block, and tell of the whole piece.

    Attributes:
        touches: (n, d, 2) whether it has a face on the lower and the upper side of each axis.
        spans: (n, d) whether it joins the two sides or, if periodic, its own image along the axis.
        mean: (d,) the mean over the box of the diagonal of A, which is Voigt's bound.
        conductivity: (d,) that diagonal, if it is the same in all that conducts.
    """

    def __init__(self, medium: VoxelMedium, comm: MPI.Intracomm, periodic: bool = False) -> None:
        self.medium, self.comm, self.blocks = medium, comm, medium.blocks(comm, periodic)
        with together(comm):
            conducts, values = medium.conducting(self.blocks.ranges)
            labels, count = ndimage.label(conducts) if conducts.size else (1 * conducts, 0)
        self._shape, self._bits = conducts.shape, np.packbits(conducts)
        self._parts = (labels[conducts] - 1).astype(np.min_scalar_type(count))
        self._volumes = self._measure(conducts, values, count)

        self._firsts = np.cumsum([0, *comm.allgather(count)])
        self._numbers = self._firsts[comm.rank] + np.arange(count)
        links = [_links(self.blocks, labels, axis) for axis in range(medium.dim)]
        self._names, winds = _join(self.blocks, links, self._numbers)
        touches = np.zeros((count + 1, medium.dim, 2), dtype=bool)
        for axis, end in np.ndindex(medium.dim, 2):
            if count and _is_side(self.blocks, axis, end):
                touches[labels[self.blocks.plane(axis, -end)], axis, end] = True
        self.touches = self._over_pieces(np.logical_or, touches[1:])
        self.spans = (
            self._over_pieces(np.logical_or, winds) if periodic else self.touches.all(axis=2)
        )

    def fraction(self, chosen: np.ndarray) -> float:
        """The share of the box's volume in the (n,) chosen pieces."""
        return self.comm.allreduce(float(self._volumes[chosen].sum()))

    def largest(self) -> np.ndarray:
        """(n,) which rows belong to the piece of the greatest volume, or to the first of them."""
        slowest, shape = self.medium.storage_order[0], self.medium.shape
        order = [slowest, *(axis for axis in range(len(shape)) if axis != slowest)]
        own = np.nonzero(self._conducts())
        indices = [own[axis] + self.blocks.ranges[axis].start for axis in order]
        firsts = np.full(len(self._names), prod(shape))
        np.minimum.at(firsts, self._parts, np.ravel_multi_index(indices, [shape[a] for a in order]))
        firsts = self._over_pieces(np.minimum, firsts)
        volumes = np.round(self._over_pieces(np.add, self._volumes), 12)
        ranking = zip(volumes.tolist(), (-firsts).tolist(), strict=True)
        return firsts == -self.comm.allreduce(max(ranking, default=(0.0, 0)), max)[1]

    def count(self, chosen: np.ndarray) -> int:
        return self.comm.allreduce(int(np.count_nonzero(chosen & (self._names == self._numbers))))

    def keep(self, chosen: np.ndarray, region: Ranges | None = None) -> VoxelMedium:
        """The medium with voids in place of all other pieces.

        Args:
            region: All that this rank will ask of it, with its own block. By default the whole.
        """
        if not self.count(~chosen):
            return self.medium
        if region is None or prod(self.medium.shape) <= HELD_VOXELS:
            region = (slice(None),) * self.medium.dim
        dropped = self._conducts()
        dropped[dropped] = ~chosen[self._parts]
        return self.medium.without(DroppedVoxels(self.blocks, dropped, region))

    def _conducts(self) -> np.ndarray:
        return np.unpackbits(self._bits, count=prod(self._shape)).view(bool).reshape(self._shape)

    def _measure(self, conducts: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        """Sets `mean` and `conductivity`. Returns each part's share of the box's volume."""
        dim = self.medium.dim
        volumes, sums, extremes = np.zeros(count), np.zeros(dim), np.full((2, dim), -np.inf)
        for voxels, shares in self._shares(conducts):
            diagonals = tensors.diagonal(values[voxels])
            np.add.at(volumes, self._parts[voxels], shares)
            sums += shares @ diagonals
            extremes = np.maximum(extremes, [diagonals.max(axis=0), -diagonals.min(axis=0)])
        self.mean = total(self.comm, sums)
        self.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        self.conductivity = extremes[0] if (extremes[0] == -extremes[1]).all() else None
        return volumes

    def _shares(self, conducts: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Batches of conducting voxels, with their volumes over the box's."""
        lines = zip(self.medium.faces, self.blocks.ranges, strict=True)
        first, *others = [np.diff(faces)[span] / np.ptp(faces) for faces, span in lines]
        step, done = _BATCH // max(prod(self._shape[1:]), 1) + 1, 0
        areas = reduce(np.multiply.outer, others, np.ones(()))
        for layer in range(0, len(first), step):
            layers = slice(layer, layer + step)
            if len(shares := np.multiply.outer(first[layers], areas)[conducts[layers]]):
                yield slice(done, done := done + len(shares)), shares

    def _over_pieces(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Each part gets the result for its piece, from the rank that has the piece's name."""
        first, found = self._firsts[self.comm.rank], values.copy()
        followers = np.flatnonzero(self._names != self._numbers)
        owners = np.searchsorted(self._firsts, self._names[followers], side="right") - 1
        rows = {rank: followers[owners == rank] for rank in np.unique(owners).tolist()}
        asked = exchange(self.comm, {r: (self._names[at], values[at]) for r, at in rows.items()})
        for names, theirs in asked.values():
            operation.at(found, names - first, theirs)
        answers = {rank: found[names - first] for rank, (names, _) in asked.items()}
        for rank, answer in exchange(self.comm, answers).items():
            found[rows[rank]] = answer
        return found


def _is_side(blocks: Blocks, axis: int, end: int) -> bool:
    own = blocks.ranges[axis]
    return own.stop == blocks.shape[axis] if end else own.start == 0


def _links(blocks: Blocks, labels: np.ndarray, axis: int) -> dict[int, np.ndarray]:
    """For each shared end, this rank's part in each pair that meets there, in an agreed order."""
    planes = {end: np.ravel(labels[blocks.plane(axis, -end)]) for end in blocks.shared_ends(axis)}
    found = {}
    for end, theirs in blocks.swap(axis, planes).items():
        above, below = (theirs, planes[end]) if end else (planes[end], theirs)
        pairs = np.unique((above.astype(np.int64) << 32 | below)[(above > 0) & (below > 0)])
        found[end] = (pairs & 0xFFFFFFFF if end else pairs >> 32) - 1
    return found


def _join(
    blocks: Blocks, links: list[dict[int, np.ndarray]], numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (n,) names of the parts' pieces, and (n, d) where a part is seen to wind around the box.

    With its name, a part learns in which copy of a periodic box it lies. A link that disagrees with
    that closes a walk which crosses a periodic side more often one way.
    """
    state = np.zeros((len(numbers), 1 + blocks.dim), dtype=np.int64)
    state[:, 0] = numbers

    def offers() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for axis, ends in enumerate(links):
            for end, offer in blocks.swap(axis, {e: state[at] for e, at in ends.items()}).items():
                offer[:, 1 + axis] += (1 - 2 * end) * _is_side(blocks, axis, end)
                yield ends[end], offer

    has_changed = True
    while anywhere(blocks.comm, has_changed):
        has_changed = False
        for parts, offer in offers():
            lower = np.flatnonzero(offer[:, 0] < state[parts, 0])
            lower = lower[np.argsort(offer[lower, 0])]
            takers, best = np.unique(parts[lower], return_index=True)
            state[takers] = offer[lower[best]]
            has_changed |= len(takers) > 0
    winds = np.zeros((len(numbers), blocks.dim), dtype=bool)
    for parts, offer in offers():
        np.logical_or.at(winds, parts, offer[:, 1:] != state[parts, 1:])
    return state[:, 0], winds
