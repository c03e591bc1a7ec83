"""The pieces of a porous medium: its conducting voxels, connected through shared faces.

Each rank labels one slab. Only the pieces that reach a cut between slabs, or a periodic side, are
then joined, in a graph that every rank holds.
"""

from __future__ import annotations

from functools import reduce
from math import prod

import numpy as np
from mpi4py import MPI
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from msfem_dolfinx.core.parallel import Partition, exchange, together, total
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.voxels import VoxelMedium

_READ_VOXELS = 1 << 21


class Pieces:
    """Creating one labels the medium. All methods are collective.

    Arrays have a row for each part of a piece in this rank's slab, and tell of the whole piece.

    Attributes:
        touches: (n, d, 2) whether it has a face on the lower and the upper side of each axis.
        spans: (n, d) whether it joins the two sides or, if periodic, its own image along the axis.
        mean: (d,) the mean over the box of the diagonal of A, which is Voigt's bound.
        conductivity: (d,) that diagonal, if it is the same in all that conducts.
    """

    def __init__(self, medium: VoxelMedium, comm: MPI.Intracomm, periodic: bool = False) -> None:
        self.medium, self.comm, self._axis = medium, comm, medium.storage_order[0]
        self._slabs = Partition.even(medium.shape[self._axis], comm.size)
        self._own = self._slabs.owned(comm.rank)
        with together(comm):
            conducts, sums, extremes = self._read()
            # Layer by layer, so that the pieces come in the same order on any number of ranks.
            labels, count = ndimage.label(np.moveaxis(conducts, self._axis, 0).copy())
            self._labels = np.moveaxis(labels, 0, self._axis)
        self.mean = total(comm, sums)
        comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        self.conductivity = extremes[0] if (extremes[0] == -extremes[1]).all() else None

        touches = np.zeros((count + 1, medium.dim, 2), dtype=bool)
        for axis, end in np.ndindex(medium.dim, 2):
            if axis != self._axis or end * (medium.shape[axis] - 1) in self._own:
                touches[self._plane(axis, end), axis, end] = True
        self.touches, winds, self._is_first = self._join(touches[1:], periodic)
        self.spans = winds if periodic else self.touches.all(axis=2)

    def fraction(self, chosen: np.ndarray) -> float:
        """The share of the box's volume in the (n,) chosen pieces."""
        volume = np.append(False, chosen)[self._labels]
        for shares in self._shares(self._own)[::-1]:
            volume = np.einsum("...i,i", volume, shares)
        return self.comm.allreduce(float(volume))

    def largest(self) -> np.ndarray:
        """(n,) which rows belong to the piece of the greatest volume, or to the first of them."""
        volumes = np.zeros(len(self._names) + 1)
        for at, layer in enumerate(self._own):
            shares = reduce(np.multiply.outer, self._shares(range(layer, layer + 1)))
            np.add.at(volumes, np.ravel(self._labels.take(at, self._axis)), shares.ravel())
        names, rows = np.unique(self._names, return_inverse=True)
        volumes, is_linked = np.bincount(rows, volumes[1:]), np.isin(names, self._linked)
        sums = np.zeros(len(self._linked))
        sums[np.searchsorted(self._linked, names[is_linked])] = volumes[is_linked]
        volumes[is_linked] = total(self.comm, sums)[np.searchsorted(self._linked, names[is_linked])]
        ranking = zip(np.round(volumes, 12).tolist(), (-names).tolist(), strict=True)
        return self._names == -max(self.comm.allgather(max(ranking, default=(0.0, 0))))[1]

    def count(self, chosen: np.ndarray) -> int:
        return self.comm.allreduce(int(np.count_nonzero(chosen & self._is_first)))

    def keep(self, chosen: np.ndarray) -> VoxelMedium:
        """The medium with voids in place of all other pieces."""
        if not self.count(~chosen):
            return self.medium
        dropped = np.moveaxis(np.append(False, ~chosen)[self._labels], self._axis, 0)
        bits = np.packbits(dropped, axis=-1) if dropped.ndim > 1 else dropped
        return self.medium.without(np.concatenate(self.comm.allgather(bits)))

    def _read(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which voxels conduct, the slab's part of `mean`, and the largest of A and of -A."""
        medium, axis, dim = self.medium, self._axis, self.medium.dim
        step = max(_READ_VOXELS * medium.shape[axis] // prod(medium.shape), 1)
        masks = [np.zeros([0 if a == axis else n for a, n in enumerate(medium.shape)], dtype=bool)]
        sums, extremes = np.zeros(dim), np.full((2, dim), -np.inf)
        for start in range(0, len(self._own), step):
            layers = self._own[start : start + step]
            block = medium.block(self._ranges(layers))
            values = tensors.diagonal(block.reshape(-1, *block.shape[dim:]))
            masks.append((conducts := values[:, 0] > 0).reshape(block.shape[:dim]))
            sums += reduce(np.multiply.outer, self._shares(layers)).ravel() @ values
            if len(values := values[conducts]):
                extremes = np.maximum(extremes, [values.max(axis=0), -values.min(axis=0)])
        return np.concatenate(masks, axis=axis), sums, extremes

    def _ranges(self, layers: range) -> tuple[slice, ...]:
        own = slice(layers.start, layers.stop)
        return tuple(own if axis == self._axis else slice(None) for axis in range(self.medium.dim))

    def _shares(self, layers: range) -> list[np.ndarray]:
        """The voxels' widths along each axis, over the box's."""
        lines = zip(self.medium.faces, self._ranges(layers), strict=True)
        return [np.diff(faces)[span] / np.ptp(faces) for faces, span in lines]

    def _plane(self, axis: int, end: int) -> np.ndarray:
        return np.ravel(self._labels.take(-end, axis))

    def _links(self, first: int, periodic: bool) -> np.ndarray:
        """(links, 3) global numbers of two parts in contact, and the axis of the periodic side
        between them or -1. This rank's numbers start at `first`."""

        def numbers(axis: int, end: int) -> np.ndarray:
            labels = self._plane(axis, end).astype(np.int64)
            return np.where(labels > 0, labels + first - 1, -1)

        own, layers, outbox = self._own, self.medium.shape[self._axis], {}
        if own and (periodic or own.stop < layers):
            outbox[self._slabs.owner(own.stop % layers)] = numbers(self._axis, 1)
        contacts = [
            (below, numbers(self._axis, 0), -1 if own.start else self._axis)
            for below in exchange(self.comm, outbox).values()
        ]
        for axis in range(self.medium.dim if periodic else 0):
            contacts += [] if axis == self._axis else [(numbers(axis, 1), numbers(axis, 0), axis)]
        links = [np.column_stack(np.broadcast_arrays(*contact)) for contact in contacts]
        found = np.vstack([np.zeros((0, 3), dtype=np.int64), *links])
        return np.unique(found[(found[:, :2] >= 0).all(axis=1)], axis=0)

    def _join(self, touches: np.ndarray, periodic: bool) -> tuple[np.ndarray, ...]:
        """For each part, what its piece touches and winds around, and whether it is its first."""
        count, dim = touches.shape[:2]
        first = self.comm.exscan(count) or 0
        links = np.vstack(self.comm.allgather(self._links(first, periodic)))
        linked, ends = np.unique(links[:, :2], return_inverse=True)
        graph = coo_array((np.ones(len(links)), (ends[:, 0], ends[:, 1])), (len(linked),) * 2)
        pieces = connected_components(graph, directed=False)[1]
        firsts = np.unique(pieces, return_index=True)[1]
        ours = np.flatnonzero((linked >= first) & (linked < first + count))
        rows = linked[ours] - first

        joined = np.zeros((len(firsts), dim, 2), dtype=bool)
        np.logical_or.at(joined, pieces[ours], touches[rows])
        self.comm.Allreduce(MPI.IN_PLACE, joined, op=MPI.LOR)
        touches[rows] = joined[pieces[ours]]
        winds, is_first = np.zeros((count, dim), dtype=bool), np.ones(count, dtype=bool)
        is_first[rows] = firsts[pieces[ours]] == ours
        # A piece goes by the global number of its first part.
        self._names, self._linked = first + np.arange(count), np.sort(linked[firsts])
        self._names[rows] = linked[firsts[pieces[ours]]]
        if periodic and len(links):
            turns = (links[:, 2:] == np.arange(dim)).astype(int)
            winds[rows] = _windings(ends, turns, pieces, firsts)[pieces[ours]]
        return touches, winds, is_first


def _windings(
    ends: np.ndarray, turns: np.ndarray, pieces: np.ndarray, firsts: np.ndarray
) -> np.ndarray:
    """(pieces, d) whether a closed walk in a piece crosses a periodic side more often one way.

    A spanning tree places each part in a copy of the box. A link that disagrees closes such a walk.
    """
    size = len(pieces)
    edges = np.append(ends[:, 0], np.full(len(firsts), size)), np.append(ends[:, 1], firsts)
    graph = coo_array((np.ones(len(edges[0])), edges), (size + 1,) * 2).tocsr()
    order, parents = breadth_first_order(graph, size, directed=False)
    steps = np.zeros((size + 1, turns.shape[1]), dtype=int)
    for child, parent, sign in ((ends[:, 1], ends[:, 0], 1), (ends[:, 0], ends[:, 1], -1)):
        is_stem = parents[child] == parent
        steps[child[is_stem]] = sign * turns[is_stem]
    for part in order[1:]:
        steps[part] += steps[parents[part]]
    winds = np.zeros((len(firsts), turns.shape[1]), dtype=bool)
    np.logical_or.at(winds, pieces[ends[:, 0]], steps[ends[:, 0]] + turns != steps[ends[:, 1]])
    return winds
