"""One pass over all voxels, shared between the ranks: defects, voids, value range and digest."""

from __future__ import annotations

import hashlib
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.readers.volume import MARKER_SIZE, is_usual_mark
from msfem_dolfinx.media.values import VoxelValues

BLOCK_VOXELS = 1 << 18
UNLISTED = "unlisted"
_LABELS_SHOWN = 12


@dataclass
class Statistics:
    """What some blocks hold.

    Attributes:
        counts: Voxels per cause of refusal.
        first: Per cause, the block, the index and the value of its first voxel.
        labels: The smallest few labels that have no phase.
        phase_counts: Voxels per phase.
        floored: Voxels that the floor raised.
        empty: Voxels that the file marks as having no data.
        marked: Voxels whose value is one that programs write into undefined cells.
        unmarked_high: The largest eigenvalue apart from those.
        voids: Voxels that conduct nothing.
        low, high: The extreme eigenvalues of the others.
        conducting_volumes: Of each block, by its number.
        digests: Of each block, by its number.
    """

    counts: Counter[str] = field(default_factory=Counter)
    first: dict[str, tuple[int, tuple[int, ...], str]] = field(default_factory=dict)
    labels: list[float] = field(default_factory=list)
    phase_counts: Counter[int] = field(default_factory=Counter)
    floored: int = 0
    empty: int = 0
    marked: int = 0
    unmarked_high: float = -np.inf
    voids: int = 0
    low: float = np.inf
    high: float = -np.inf
    conducting_volumes: dict[int, float] = field(default_factory=dict)
    digests: dict[int, bytes] = field(default_factory=dict)

    def add(self, other: Statistics) -> None:
        self.counts += other.counts
        for cause, voxel in other.first.items():
            self.first[cause] = min(voxel, self.first.get(cause, voxel))
        self.labels = np.unique(self.labels + other.labels)[:_LABELS_SHOWN].tolist()
        self.phase_counts += other.phase_counts
        self.floored += other.floored
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.empty += other.empty
        self.marked += other.marked
        self.unmarked_high = max(self.unmarked_high, other.unmarked_high)
        self.voids += other.voids
        self.conducting_volumes |= other.conducting_volumes
        self.digests |= other.digests


def voxel_statistics(
    voxels: VoxelValues, faces: tuple[np.ndarray, ...], comm: MPI.Intracomm
) -> Statistics:
    """Collective. The result does not depend on the number of ranks."""
    blocks = list(_blocks(voxels.shape, voxels.storage_order))
    widths = [np.diff(line) for line in faces]
    mine = Statistics()
    with together(comm):
        for number in range(comm.rank, len(blocks), comm.size):
            mine.add(_block_statistics(voxels, widths, number, blocks[number]))
    whole = Statistics()
    for part in comm.allgather(mine):
        whole.add(part)
    return whole


def _blocks(shape: tuple[int, ...], order: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Blocks that are as contiguous in the file as can be; `order` has the slowest axis first."""
    sizes, room = [1] * len(shape), BLOCK_VOXELS
    for axis in reversed(order):
        sizes[axis] = max(1, min(shape[axis], room))
        room //= shape[axis]
    for corner in itertools.product(*(range(0, shape[axis], sizes[axis]) for axis in order)):
        starts = dict(zip(order, corner, strict=True))
        yield tuple(slice(starts[k], min(starts[k] + sizes[k], n)) for k, n in enumerate(shape))


def _block_statistics(
    voxels: VoxelValues, widths: list[np.ndarray], number: int, ranges: tuple[slice, ...]
) -> Statistics:
    dim, order = len(ranges), voxels.storage_order
    stored = voxels.stored(ranges)
    stored = stored.transpose(*order, *range(dim, stored.ndim))
    sizes, stored = stored.shape[:dim], stored.reshape(-1, *stored.shape[dim:])
    stats = Statistics()

    def note(cause: str, mask: np.ndarray, values: np.ndarray) -> None:
        offsets = dict(zip(order, np.unravel_index(mask.argmax(), sizes), strict=True))
        index = tuple(part.start + int(offsets[axis]) for axis, part in enumerate(ranges))
        stats.counts[cause] = int(mask.sum())
        stats.first[cause] = (number, index, tensors.show(values[mask.argmax()]))

    labels, empty = voxels.volume.decode(stored)
    stats.empty = 0 if empty is None else int(empty.sum())
    if voxels.phases is not None:
        phase = voxels.phases.index(labels)
        unlisted = phase < 0 if empty is None else (phase < 0) & ~empty
        if unlisted.any():
            note(UNLISTED, unlisted, labels.astype(np.float64))
            stats.labels = np.unique(labels[unlisted])[:_LABELS_SHOWN].tolist()
            return stats
        listed = phase if empty is None else phase[~empty]
        stats.phase_counts.update(dict(enumerate(np.bincount(listed).tolist())))
    values, stats.floored = voxels.convert(stored)
    for cause, mask in tensors.defects(values, allow_voids=True).items():
        note(cause, mask, values)
    if stats.counts:
        return stats

    void = tensors.voids(values)
    stats.voids = int(void.sum())
    eigenvalues = tensors.eigenvalues(values[~void] if stats.voids else values)
    stats.low = float(eigenvalues.min(initial=np.inf))
    stats.high = float(eigenvalues.max(initial=-np.inf))
    stats.unmarked_high = stats.high
    if stats.high >= MARKER_SIZE:
        marked = is_usual_mark(eigenvalues).any(axis=1)
        stats.marked = int(marked.sum())
        stats.unmarked_high = float(eigenvalues[~marked].max(initial=-np.inf))
    volume = ~void.reshape(sizes)
    for axis in reversed(order):
        volume = volume @ widths[axis][ranges[axis]]
    stats.conducting_volumes[number] = float(volume)
    stats.digests[number] = hashlib.sha256(np.ascontiguousarray(values, "<f8").data).digest()
    return stats
