"""One pass over all voxels, shared between the ranks: defects, value range and digest."""

from __future__ import annotations

import hashlib
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.values import VoxelValues
from msfem_dolfinx.parallel import together

BLOCK_VOXELS = 1 << 18
UNLISTED = "unlisted"
_LABELS_SHOWN = 12


@dataclass
class Survey:
    """What some blocks hold.

    Attributes:
        counts: Voxels per cause of refusal.
        first: Per cause, the block, the index and the value of its first voxel.
        labels: The smallest few labels that have no phase.
        phase_counts: Voxels per phase.
        floored: Voxels that the floor raised.
        low, high: The extreme eigenvalues.
        digests: Of each block, by its number.
    """

    counts: Counter[str] = field(default_factory=Counter)
    first: dict[str, tuple[int, tuple[int, ...], str]] = field(default_factory=dict)
    labels: list[float] = field(default_factory=list)
    phase_counts: Counter[int] = field(default_factory=Counter)
    floored: int = 0
    low: float = np.inf
    high: float = -np.inf
    digests: dict[int, bytes] = field(default_factory=dict)

    def add(self, other: Survey) -> None:
        self.counts += other.counts
        for cause, voxel in other.first.items():
            self.first[cause] = min(voxel, self.first.get(cause, voxel))
        self.labels = np.unique(self.labels + other.labels)[:_LABELS_SHOWN].tolist()
        self.phase_counts += other.phase_counts
        self.floored += other.floored
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)
        self.digests |= other.digests


def survey_voxels(voxels: VoxelValues, comm: MPI.Intracomm) -> Survey:
    """Collective. The result does not depend on the number of ranks."""
    blocks = list(_blocks(voxels.shape, voxels.storage_order))
    mine = Survey()
    with together(comm):
        for number in range(comm.rank, len(blocks), comm.size):
            mine.add(_survey_block(voxels, number, blocks[number]))
    whole = Survey()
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


def _survey_block(voxels: VoxelValues, number: int, ranges: tuple[slice, ...]) -> Survey:
    dim, order = len(ranges), voxels.storage_order
    stored = voxels.stored(ranges)
    stored = stored.transpose(*order, *range(dim, stored.ndim))
    sizes, stored = stored.shape[:dim], stored.reshape(-1, *stored.shape[dim:])
    survey = Survey()

    def note(cause: str, mask: np.ndarray, values: np.ndarray) -> None:
        offsets = dict(zip(order, np.unravel_index(mask.argmax(), sizes), strict=True))
        index = tuple(part.start + int(offsets[axis]) for axis, part in enumerate(ranges))
        survey.counts[cause] = int(mask.sum())
        survey.first[cause] = (number, index, tensors.show(values[mask.argmax()]))

    if voxels.phases is not None:
        phase = voxels.phases.index(stored)
        if (unlisted := phase < 0).any():
            note(UNLISTED, unlisted, stored.astype(np.float64))
            survey.labels = np.unique(stored[unlisted])[:_LABELS_SHOWN].tolist()
            return survey
        survey.phase_counts.update(dict(enumerate(np.bincount(phase).tolist())))
    values, survey.floored = voxels.convert(stored)
    for cause, mask in tensors.defects(values).items():
        note(cause, mask, values)
    if not survey.counts:
        eigenvalues = tensors.eigenvalues(values)
        survey.low, survey.high = float(eigenvalues.min()), float(eigenvalues.max())
        survey.digests[number] = hashlib.sha256(np.ascontiguousarray(values, "<f8").data).digest()
    return survey
