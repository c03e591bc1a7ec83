"""The voxels of the pieces that a problem leaves out, as bits."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from msfem_dolfinx.core.blocks import Blocks, Ranges
from msfem_dolfinx.core.parallel import exchange

_BATCH = 1 << 17


class DroppedVoxels:
    """A rank holds the blocks that meet the region which it will ask about. Collective.

    Args:
        own: Marks them in this rank's block.
    """

    def __init__(self, blocks: Blocks, own: np.ndarray, region: Ranges) -> None:
        self._shape, self._own = blocks.shape, blocks.ranges
        self._region, box = self._box(region), self._box(blocks.ranges)
        regions, parcel = np.array(blocks.comm.allgather(self._region)), np.packbits(own, axis=-1)
        asking = np.flatnonzero(_meet(regions, box) & own.any()).tolist()
        arrived = exchange(blocks.comm, dict.fromkeys(asking, (box, parcel))).values()
        self._boxes = np.array([box for box, _ in arrived], dtype=int).reshape(-1, *box.shape)
        self._bits = [bits for _, bits in arrived]

    def _box(self, ranges: Ranges) -> np.ndarray:
        """(2, d) the first indices, and those behind the last."""
        return np.transpose(
            [own.indices(n)[:2] for own, n in zip(ranges, self._shape, strict=True)]
        )

    def within(self, ranges: Ranges) -> np.ndarray:
        """Marks them in a block."""
        lower, upper = box = self._box(ranges)
        found = np.zeros(np.maximum(upper - lower, 0), dtype=bool)
        assert not found.size or (np.clip(box, *self._region) == box).all()
        for at in np.flatnonzero(_meet(self._boxes, box)).tolist():
            origin, end = self._boxes[at]
            common = np.clip(box, origin, end)
            *rows, last = map(slice, *(common - origin))
            marks = np.unpackbits(self._bits[at][tuple(rows)], axis=-1)[..., last]
            found[tuple(map(slice, *(common - lower)))] = marks
        return found

    def own_indices(self) -> Iterator[np.ndarray]:
        """(d, n) those in this rank's block, in batches."""
        found = np.array(np.nonzero(self.within(self._own))) + self._box(self._own)[0, :, None]
        return (found[:, first : first + _BATCH] for first in range(0, found.shape[1], _BATCH))


def _meet(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    return (np.maximum(boxes[:, 0], box[0]) < np.minimum(boxes[:, 1], box[1])).all(axis=1)
