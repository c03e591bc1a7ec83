"""A medium with one value per voxel."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace
from functools import reduce

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.blocks import Blocks, Ranges
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.dropped import DroppedVoxels
from msfem_dolfinx.media.medium import Medium
from msfem_dolfinx.media.values import VoxelValues, look_up
from msfem_dolfinx.media.wavelength import correlation_length

HELD_VOXELS = 1 << 16
_READ_VOXELS = 1 << 21
_SCALE_VOXELS = 1 << 17
GRAIN = {1: 1, 2: 32, 3: 8}
"""Voxels along the boxes of which the ranks' blocks are made."""


class VoxelMedium(Medium):
    """Reads only the blocks that are asked for, unless the whole medium is small.

    Attributes:
        shape: Voxels along each axis.
        thinnest: The least width of a voxel along each axis.
        storage_order: The axes, from the slowest in the file to the fastest.
        array_order: The axis order that other arrays on its grid are taken to have, if not zyx.
        length_unit: The file's, unless the config gives the sizes.
        values: What the file stores, and the way from there to A.
        dropped: Voxels that conduct in the file, but count as voids.
    """

    faces: tuple[np.ndarray, ...]
    piecewise_constant = True
    array_order: str | None = None
    length_unit: str | None = None

    def __init__(self, values: VoxelValues, faces: tuple[np.ndarray, ...]) -> None:
        super().__init__(values.axes, np.array([(line[0], line[-1]) for line in faces]).T)
        self.faces, self.thinnest = faces, [float(np.diff(line).min()) for line in faces]
        self.shape, self.storage_order = values.shape, values.storage_order
        self.values = values
        self._held: np.ndarray | None = None
        self.dropped: DroppedVoxels | None = None
        self._last_read: list[tuple[VoxelValues, Ranges, np.ndarray, np.ndarray]] = []
        if math.prod(self.shape) <= HELD_VOXELS:
            self._held = self.block((slice(None),) * self.dim).copy()

    def block(self, ranges: tuple[slice, ...]) -> np.ndarray:
        """The voxels at one slice per axis, indexed in x, y, z order, with components last."""
        if self._held is not None:
            return self._held[ranges].copy()
        stored = self.values.stored(ranges)
        values = self.values.convert(stored.reshape(-1, *stored.shape[self.dim :]))
        values = values.copy() if np.may_share_memory(values, stored) else values
        values = values.reshape(stored.shape[: self.dim] + values.shape[1:])
        if self.dropped is not None:
            values[self.dropped.within(ranges)] = 0
        return values

    def blocks(self, comm: MPI.Intracomm, periodic: bool, split: int = 1) -> Blocks:
        """The ranks' shares, which stay the same if each voxel is `split` along each axis."""
        shape = [count * split for count in self.shape]
        return Blocks(comm, shape, periodic, GRAIN[self.dim] * split, self.storage_order[0])

    def conducting(self, ranges: Ranges) -> tuple[np.ndarray, np.ndarray]:
        """Which voxels of a block conduct, and their values in C order."""
        conducts, stored = self._stored_conductors(ranges)
        if self.dropped is not None:
            kept = ~self.dropped.within(ranges)
            conducts, stored = conducts & kept, stored[kept[conducts]]
        return conducts, self.values.convert(stored)

    def _stored_conductors(self, ranges: Ranges) -> tuple[np.ndarray, np.ndarray]:
        """With voids the last block is kept, for its pieces and then for each direction."""
        shape = tuple(own.stop - own.start for own in ranges)
        for values, known, bits, stored in self._last_read:
            if values is self.values and known == ranges:
                return np.unpackbits(bits, count=math.prod(shape)).view(bool).reshape(shape), stored
        # An empty block has the type and the components of the first voxel.
        block = self.values.stored(ranges if all(shape) else (slice(0, 1),) * self.dim)
        stored = block.reshape(-1, *block.shape[self.dim :])[: math.prod(shape)]
        if not self.has_voids:
            return np.ones(shape, dtype=bool), stored
        if (codes := self.values.codes(stored)) is not None:
            conducts = look_up(~tensors.voids(self.values.table.values), codes)
        else:
            batches = np.split(stored, range(_SCALE_VOXELS, len(stored), _SCALE_VOXELS))
            conducts = ~np.concatenate([tensors.voids(self.values.convert(b)) for b in batches])
        stored = stored[conducts]
        self._last_read[:] = [(self.values, ranges, np.packbits(conducts), stored)]
        return conducts.reshape(shape), stored

    def part(self, ranges: tuple[slice, ...]) -> VoxelMedium:
        """A block as a medium of its own. It shares this one's file."""
        window = list(self.values.window)
        for axis, span in zip(self.values.kept, ranges, strict=True):
            window[axis] = window[axis][span]
        faces = tuple(
            line[s.start : s.stop + 1] for line, s in zip(self.faces, ranges, strict=True)
        )
        part = VoxelMedium(replace(self.values, window=tuple(window)), faces)
        part.fingerprint = self.fingerprint
        if self.has_voids:
            block = self.block(ranges)
            voids = tensors.voids(block.reshape(-1, *block.shape[self.dim :]))
            shares = reduce(np.multiply.outer, [np.diff(line) / np.ptp(line) for line in faces])
            part.has_voids = bool(voids.any())
            part.conducting_fraction = float(shares.ravel() @ ~voids) if part.has_voids else 1.0
        return part

    def without(self, dropped: DroppedVoxels) -> VoxelMedium:
        """The same medium with more voids. It shares this one's file."""
        other = copy(self)
        other.dropped, other._held = dropped, None
        if self._held is not None:
            other._held = other.block((slice(None),) * self.dim)
        return other

    def sample(self, points: np.ndarray, regions: np.ndarray | None = None) -> np.ndarray:
        """A point on a face gets the voxel above it; a point outside gets the nearest voxel."""
        index = np.array(list(map(_voxel_numbers, self.faces, np.transpose(points))))
        if self._held is not None:
            return self._held[tuple(index)]
        if len(points) == 0:
            return self._gather(np.zeros((self.dim, 1), dtype=int))[:0]
        return self._gather(index)

    def _gather(self, index: np.ndarray) -> np.ndarray:
        """The values at (d, n) voxel indices, from enclosing blocks of bounded size."""
        start, stop = index.min(axis=1), index.max(axis=1) + 1
        if np.prod(stop - start) <= _READ_VOXELS:
            ranges = tuple(map(slice, start.tolist(), stop.tolist()))
            within = tuple(index - start[:, None])
            values = self.values.convert(self.values.stored(ranges)[within])
            if self.dropped is not None:
                values[self.dropped.within(ranges)[within]] = 0
            return values
        axis = next(axis for axis in self.values.storage_order if stop[axis] - start[axis] > 1)
        below = index[axis] < (start[axis] + stop[axis]) // 2
        first = self._gather(index[:, below])
        values = np.empty((len(below), *first.shape[1:]))
        values[below], values[~below] = first, self._gather(index[:, ~below])
        return values

    def scale(self) -> float:
        """The correlation length of log A in the middle of the medium; at least one voxel."""
        extent, room, counts = self.box[1] - self.box[0], _SCALE_VOXELS, list(self.shape)
        for done, axis in enumerate(np.argsort(self.shape)):
            counts[axis] = min(counts[axis], int(room ** (1 / (self.dim - done))))
            room //= counts[axis]
        middle = [
            slice((n - m) // 2, (n + m) // 2) for n, m in zip(self.shape, counts, strict=True)
        ]
        block = self.block(tuple(middle))
        spacing = extent / self.shape
        logs = _logarithms(tensors.diagonal(block.reshape(-1, *block.shape[self.dim :])))
        lengths = [correlation_length(log.reshape(counts), spacing) for log in logs.T]
        return min(filter(None, lengths), default=float((spacing * counts).max()))

    def close(self) -> None:
        if close := getattr(self.values.volume.data, "close", None):
            close()


def _voxel_numbers(faces: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Along one axis. Most grids are uniform, so a guess is tried before the slower search."""
    last = len(faces) - 2
    steps = (coordinates - faces[0]) * ((last + 1) / (faces[-1] - faces[0]))
    numbers = np.fmax(np.fmin(steps, last), 0).astype(np.intp)
    wrong = ~((faces[numbers] <= coordinates) & (coordinates < faces[1:][numbers]))
    numbers[wrong] = np.searchsorted(faces[1:-1], coordinates[wrong], side="right")
    return numbers


def _logarithms(values: np.ndarray) -> np.ndarray:
    """A void counts as a phase that lies below the others by at least their own spread."""
    conducts = values > 0
    logs = np.log(np.where(conducts, values, 1.0))
    if conducts.any():
        logs[~conducts] = logs[conducts].min() - max(1.0, np.ptp(logs[conducts]))
    return logs
