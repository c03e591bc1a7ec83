"""A lattice of voxels cut into one compact block per rank, and the messages between blocks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from math import prod

import numpy as np
from mpi4py import MPI

type Plane = tuple[slice | int, ...] | np.ndarray
type Ranges = tuple[slice, ...]

_HALO_TAG = 4720


class Blocks:
    """This rank's block. Its arrays are padded by one layer of voxels, the halo.

    A vertex or a face has the index of the voxel above it. Ranks for which a small lattice has no
    room get an empty block.

    Args:
        grain: Blocks are cut at multiples of so many voxels.
        slowest: The axis that is cut first, so that a rank reads few of a file's pages.

    Attributes:
        ranges: The block's voxels along each axis.
        padded: The shape of its arrays, of which `inner` is its own part.
        strides: (d,) of a flat index into them.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        shape: Sequence[int],
        periodic: bool,
        grain: int = 1,
        slowest: int = 0,
    ) -> None:
        self.comm, self.shape, self.periodic = comm, tuple(shape), periodic
        self.dim = len(shape)
        grains = [-(-n // grain) for n in shape]
        self._counts = block_counts(comm.size, grains, slowest)
        self._cuts = [
            np.minimum(np.arange(count + 1) * n // count * grain, voxels)
            for count, n, voxels in zip(self._counts, grains, shape, strict=True)
        ]
        self._neighbours = np.full((self.dim, 2), MPI.PROC_NULL)
        self.ranges = (slice(0, 0),) * self.dim
        if comm.rank < prod(self._counts):
            place = np.array(np.unravel_index(comm.rank, self._counts))
            self.ranges = tuple(
                slice(int(cuts[i]), int(cuts[i + 1]))
                for cuts, i in zip(self._cuts, place, strict=True)
            )
            for axis, end in np.ndindex(self.dim, 2):
                beside = place + (2 * end - 1) * (np.arange(self.dim) == axis)
                if periodic or 0 <= beside[axis] < self._counts[axis]:
                    rank = np.ravel_multi_index(tuple(beside), self._counts, mode="wrap")
                    self._neighbours[axis, end] = rank
        self.padded = tuple(own.stop - own.start + 2 for own in self.ranges)
        self.inner = (slice(1, -1),) * self.dim
        self.strides = np.array([prod(self.padded[axis + 1 :]) for axis in range(self.dim)])

    def owners(self, indices: np.ndarray) -> np.ndarray:
        """The ranks that hold the voxels with these (d, n) indices."""
        places = [
            np.searchsorted(cuts, along, side="right") - 1
            for cuts, along in zip(self._cuts, indices, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(places, self._counts))

    def on_boundary(self, axis: int, end: int) -> bool:
        """Whether the block has no neighbour at the lower (0) or upper (1) end of an axis."""
        return bool(self._neighbours[axis, end] == MPI.PROC_NULL)

    def plane(self, axis: int, index: int | slice) -> tuple[slice | int, ...]:
        return (*(slice(None),) * axis, index)

    def fill_halo(self, array: np.ndarray, places: np.ndarray | None = None) -> None:
        """Copy the neighbours' voxels. Beyond the lattice the halo stays as it is. Collective.

        Args:
            places: The padded block of indices into the array, if that is not the block itself.
        """

        def plane(axis: int, index: int) -> Plane:
            return self.plane(axis, index) if places is None else places[self.plane(axis, index)]

        for axis in range(self.dim):
            sent = {end: array[plane(axis, 1 - 3 * end)] for end in self.shared_ends(axis)}
            for end, arrived in self.swap(axis, sent).items():
                array[plane(axis, -end)] = arrived

    def add_shared(self, array: np.ndarray, axis: int, ends: Sequence[Plane]) -> None:
        """Add the neighbours' values of what lies on the block's two ends. Collective."""
        sent = {end: array[ends[end]] for end in self.shared_ends(axis)}
        for end, arrived in self.swap(axis, sent).items():
            array[ends[end]] += arrived

    def shared_ends(self, axis: int) -> list[int]:
        return [end for end in (0, 1) if not self.on_boundary(axis, end)]

    def swap(self, axis: int, sent: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
        """An array for each of the `shared_ends`, against the neighbour's of the same shape."""
        sent = {end: np.asarray(own, order="C") for end, own in sent.items()}
        arrived, requests = {end: np.empty_like(own) for end, own in sent.items()}, []
        for end, buffer in arrived.items():
            rank = int(self._neighbours[axis, end])
            requests.append(self.comm.Irecv(buffer, rank, _HALO_TAG + 1 - end))
            requests.append(self.comm.Isend(sent[end], rank, _HALO_TAG + end))
        MPI.Request.Waitall(requests)
        return arrived


def block_counts(ranks: int, grains: Sequence[int], slowest: int = 0) -> tuple[int, ...]:
    """Blocks per axis: the largest as small as can be, and then with the least area of cuts."""

    def cost(counts: tuple[int, ...]) -> tuple[float, float, int]:
        pairs = list(zip(counts, grains, strict=True))
        largest = prod(-(-n // count) for count, n in pairs)
        # A tenth more work matters less than the shape of the blocks.
        waste = max(largest * ranks / prod(grains), 1.1)
        return waste, sum((count - 1) / n for count, n in pairs) / prod(counts), -counts[slowest]

    fitting = (
        counts
        for used in range(ranks, 0, -1)
        if (counts := list(_factorisations(used, tuple(grains))))
    )
    return min(next(fitting), key=cost)


def _factorisations(number: int, limits: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    if not limits:
        yield from [()] * (number == 1)
        return
    for first in range(1, min(number, limits[0]) + 1):
        if number % first == 0:
            yield from ((first, *rest) for rest in _factorisations(number // first, limits[1:]))
