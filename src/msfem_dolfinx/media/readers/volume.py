"""What every reader returns: an array that is read by block, and what its axes mean."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media.medium import AXES, join

COMPONENT = "c"
MAX_VOXELS = 4096**3
MAX_LOADED_VALUES = 500_000_000


class Blocks(Protocol):
    """An array that gives a block for one slice per axis. NumPy and h5py arrays are such."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, ranges: tuple[slice, ...], /) -> Any: ...


@dataclass(frozen=True)
class Volume:
    """Voxel values as a file holds them.

    Attributes:
        data: The values.
        order: One letter per axis of `data`, slowest first: x, y, z, or c for tensor components.
        kind: The format, in words.
        faces: Face coordinates from 0 along x, y, z, if the format tells them.
        units: Of lengths and values, in words, if the format tells them.
        labels: Whether integers in this format are more often labels than values.
        notes: Lines for the description.
        warnings: What was assumed or left out.
    """

    data: Blocks
    order: str
    kind: str
    faces: tuple[np.ndarray, ...] | None = None
    units: str | None = None
    labels: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(axis for axis in AXES if axis in self.order)

    @property
    def shape(self) -> tuple[int, ...]:
        """Voxel counts in x, y, z order."""
        return tuple(self.data.shape[self.order.index(axis)] for axis in self.axes)

    @property
    def rank(self) -> int:
        """0 for scalars, 1 for diagonal tensors, 2 for full ones."""
        return self.order.count(COMPONENT)

    def read(self, ranges: tuple[slice, ...]) -> np.ndarray:
        """The block at `ranges`; both are in x, y, z order, with components last."""
        by_axis = dict(zip(self.axes, ranges, strict=True))
        block = self.data[tuple(by_axis.get(letter, slice(None)) for letter in self.order)]
        ranking = ["xyzc".index(letter) for letter in self.order]
        return np.asarray(block).transpose(np.argsort(ranking, kind="stable"))


def default_order(dim: int) -> str:
    return "zyx"[3 - dim :]


def flat_layout(
    name: object, shape: tuple[int, ...], order: str | None
) -> tuple[str, tuple[int, ...]]:
    """The axis letters and the array shape of a flat file, from `shape` in x, y, z order."""
    order = order or default_order(len(shape))
    if len(order) != len(shape):
        raise InputError(f"{name}: `order: {order}` does not fit the shape {join(shape)}")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{name}: {join(shape)} voxels are more than the limit of {MAX_VOXELS:,}")
    counts = dict(zip(sorted(order), shape, strict=True))
    return order, tuple(counts[axis] for axis in order)


def check_loadable(name: object, count: int) -> None:
    """Refuse, before allocating, more values than a format that is decoded whole may hold."""
    if count > MAX_LOADED_VALUES:
        raise InputError(
            f"{name}: {count:,} values are more than the limit of {MAX_LOADED_VALUES:,} for this "
            "format; .npy, raw and HDF5 files are read by block"
        )
