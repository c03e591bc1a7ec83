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
from msfem_dolfinx.media.values import VoxelValues, look_up

BLOCK_VOXELS = 1 << 18
UNLISTED = "unlisted"
_LABELS_SHOWN = 12
VOLUME_ROUNDING = 1e-9
"""Of a share of the box. It covers three axes whose widths differ by `_EVEN`, and the sums."""
_EVEN = 1e-10


@dataclass
class Statistics:
    """What some blocks hold.

    Attributes:
        counts: Voxels per cause of refusal.
        first: Per cause, the block, the index, the value and the stored value of its first voxel.
        labels: The smallest few labels that have no phase.
        phase_counts: Voxels per phase.
        floored: Voxels that the floor raised.
        empty: Voxels that the file marks as having no data.
        marked: Voxels whose value is one that programs write into undefined cells.
        mark: The largest of those.
        unmarked_high: The largest eigenvalue, or input of a transform, apart from those.
        voids: Voxels that conduct nothing.
        low, high: The extreme eigenvalues of the others.
        outside: The voids that are no part of the sample.
        corners: The first and the last index of the box around the sample, if a phase is outside.
        conducting_volumes, sample_volumes: Of each block, by its number, in mean voxels.
        digests: Of each block, by its number.
    """

    counts: Counter[str] = field(default_factory=Counter)
    first: dict[str, tuple[int, tuple[int, ...], str, str]] = field(default_factory=dict)
    labels: list[float] = field(default_factory=list)
    phase_counts: Counter[int] = field(default_factory=Counter)
    floored: int = 0
    empty: int = 0
    marked: int = 0
    mark: float = 0.0
    unmarked_high: float = -np.inf
    voids: int = 0
    low: float = np.inf
    high: float = -np.inf
    conducting_volumes: dict[int, float] = field(default_factory=dict)
    outside: int = 0
    corners: list[tuple[int, ...]] = field(default_factory=list)
    sample_volumes: dict[int, float] = field(default_factory=dict)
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
        self.mark = max(self.mark, other.mark, key=lambda mark: (abs(mark), mark))
        self.outside += other.outside
        if corners := self.corners + other.corners:
            self.corners = [tuple(map(end, zip(*corners, strict=True))) for end in (min, max)]
        self.sample_volumes |= other.sample_volumes
        self.digests |= other.digests


def voxel_statistics(
    voxels: VoxelValues, faces: tuple[np.ndarray, ...], comm: MPI.Intracomm
) -> Statistics:
    """Collective. The result does not depend on the number of ranks."""
    blocks = list(_blocks(voxels.shape, voxels.storage_order))
    shares = [np.diff(line) / np.diff(line).mean() for line in faces]
    widths = shares if any(np.ptp(along) > _EVEN for along in shares) else None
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


class _Block:
    """Its voxels in the file's order. Of integers of one or two bytes, each value counts once.

    Attributes:
        stored: (n,) the values to look at. Masks have an entry for each.
    """

    def __init__(self, voxels: VoxelValues, ranges: tuple[slice, ...]) -> None:
        self._voxels, self._ranges, self._order = voxels, ranges, voxels.storage_order
        dim, stored = len(ranges), voxels.stored(ranges)
        stored = stored.transpose(*self._order, *range(dim, stored.ndim))
        self._sizes, self.stored = stored.shape[:dim], stored.reshape(-1, *stored.shape[dim:])
        self._codes = voxels.codes(self.stored)
        if self._codes is not None:
            counts = _histogram(self._codes)
            self._present = np.flatnonzero(counts)
            self._counts, self.stored = counts[self._present], voxels.coded(self._present)

    def count(self, mask: np.ndarray | None) -> int:
        if mask is None:
            return 0
        return int(np.count_nonzero(mask) if self._codes is None else self._counts[mask].sum())

    def per_voxel(self, values: np.ndarray) -> np.ndarray:
        if self._codes is None:
            return values
        table = np.zeros((self._present[-1] + 1, *values.shape[1:]), values.dtype)
        table[self._present] = values
        return look_up(table, self._codes)

    def phase_counts(self, phase: np.ndarray) -> dict[int, int]:
        counts = np.bincount(phase + 1, None if self._codes is None else self._counts)
        return dict(enumerate(counts[1:].astype(int).tolist()))

    def first(self, mask: np.ndarray) -> tuple[tuple[int, ...], int]:
        """The index of the first voxel in the mask, and its place in `stored`."""
        at = self.per_voxel(mask).argmax()
        offsets = dict(zip(self._order, np.unravel_index(at, self._sizes), strict=True))
        index = tuple(part.start + int(offsets[axis]) for axis, part in enumerate(self._ranges))
        return index, int(
            at if self._codes is None else self._present.searchsorted(self._codes[at])
        )

    def volume(self, mask: np.ndarray, widths: list[np.ndarray] | None) -> float:
        """In voxels of the mean size. The `widths` are over their means, or None if all equal."""
        if widths is None:
            return self.count(mask)
        volume = self.per_voxel(mask).reshape(self._sizes)
        for axis in reversed(self._order):
            volume = volume @ widths[axis][self._ranges[axis]]
        return float(volume)

    def corners(self, mask: np.ndarray) -> list[tuple[int, ...]]:
        """The first and the last index of the box around the voxels in the mask, if any."""
        if not mask.any():
            return []
        grid = self.per_voxel(mask).reshape(self._sizes).transpose(np.argsort(self._order))
        ends = [
            span.start + np.flatnonzero(grid.any(tuple(set(range(grid.ndim)) - {axis})))[[0, -1]]
            for axis, span in enumerate(self._ranges)
        ]
        return list(map(tuple, np.transpose(ends).tolist()))


def _histogram(codes: np.ndarray) -> np.ndarray:
    """Long runs of one label stall `bincount`, so it gets only what is not the first voxel's."""
    others = codes[codes != codes[0]]
    counts = np.bincount(others, minlength=int(codes[0]) + 1)
    counts[codes[0]] = len(codes) - len(others)
    return counts


def _block_statistics(
    voxels: VoxelValues, widths: list[np.ndarray] | None, number: int, ranges: tuple[slice, ...]
) -> Statistics:
    block, stats = _Block(voxels, ranges), Statistics()
    labels, empty, phase, values, raised = voxels.evaluate(block.stored)
    given = labels if voxels.transform is None else voxels.volume.decode(block.stored)[0]

    def note(cause: str, mask: np.ndarray, shown: np.ndarray) -> None:
        index, at = block.first(mask)
        stats.counts[cause] = block.count(mask)
        made, stored = (tensors.show(np.array(v[at], dtype=np.float64)) for v in (shown, given))
        stats.first[cause] = (number, index, made, stored)

    stats.empty, stats.floored = block.count(empty), block.count(raised)
    if phase is not None:
        unlisted = phase < 0 if empty is None else (phase < 0) & ~empty
        if voxels.transform is not None and (bad := unlisted & ~np.isfinite(labels)).any():
            note("not finite", bad, labels)
        elif unlisted.any():
            note(UNLISTED, unlisted, labels)
            stats.labels = np.unique(labels[unlisted])[:_LABELS_SHOWN].tolist()
        stats.phase_counts.update(block.phase_counts(phase))
    if not stats.counts:
        for cause, mask in tensors.defects(values, allow_voids=True).items():
            note(cause, mask, values)
    if stats.counts:
        return stats

    void = tensors.voids(values)
    stats.voids = block.count(void)
    eigenvalues = tensors.eigenvalues(values[~void] if stats.voids else values)
    stats.low = float(eigenvalues.min(initial=np.inf))
    stats.high = float(eigenvalues.max(initial=-np.inf))
    # A transform would hide the marks of undefined cells.
    seen, sizes = ~void, eigenvalues
    if voxels.transform is not None:
        seen = np.ones(len(void), dtype=bool) if empty is None else ~empty
        sizes = np.abs(tensors.diagonal(given[seen]), dtype=np.float64)
    stats.unmarked_high = float(sizes.max(initial=-np.inf))
    if stats.unmarked_high >= MARKER_SIZE:
        with np.errstate(divide="ignore", invalid="ignore"):
            marked = is_usual_mark(sizes).any(axis=1)
        stats.mark = float(sizes[marked].max(initial=0))
        if voxels.transform is not None and (given[seen] == -stats.mark).any():
            stats.mark *= -1
        seen[seen] = marked
        stats.marked = block.count(seen)
        stats.unmarked_high = float(sizes[~marked].max(initial=-np.inf))
    stats.conducting_volumes[number] = block.volume(~void, widths)
    digest = hashlib.sha256(block.per_voxel(np.ascontiguousarray(values, "<f8")).data)
    if voxels.phases is not None and voxels.phases.is_outside.any():
        inside = ~voxels.phases.is_outside[phase]
        stats.outside = block.count(~inside)
        stats.sample_volumes[number] = block.volume(inside, widths)
        stats.corners = block.corners(inside)
        digest.update(np.packbits(block.per_voxel(inside)).data)
    stats.digests[number] = digest.digest()
    return stats
