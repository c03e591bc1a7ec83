"""What every reader returns: an array that is read by block, and what the file says of it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import AXES, join

COMPONENT = "c"
SINGLE = "1"
MAX_VOXELS = 4096**3
MAX_LOADED_VALUES = 500_000_000
# Programs mark undefined cells with a power of ten from here up, or as NetCDF, Surfer or GDAL do.
MARKER_SIZE = 1e20
_OTHER_MARKS = (9.96921e36, 1.70141e38, 3.40282e38, 1.79769e308)


class Sliceable(Protocol):
    """An array that gives a block for one slice per axis. NumPy and h5py arrays are such."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, ranges: tuple[slice, ...], /) -> Any: ...


@dataclass(frozen=True)
class NoData:
    """The stored values that mark a voxel as empty: `marks`, and all outside `valid`.

    Attributes:
        words: What is true of such voxels, if more can be said than that they hold a mark.
    """

    marks: tuple[float, ...] = ()
    valid: tuple[float, float] = (-math.inf, math.inf)
    words: str | None = None

    def __str__(self) -> str:
        causes = [f"hold the nodata value {join(self.marks, ' or ')}"] if self.marks else []
        if np.isfinite(self.valid).any():
            causes.append(f"lie outside the valid range {join(self.valid, ' to ')}")
        return self.words or " or ".join(causes)

    def find(self, stored: np.ndarray) -> np.ndarray:
        """(n,) whether any component of each of n stored values is marked."""
        found = np.zeros(stored.shape, dtype=bool)
        with np.errstate(over="ignore", invalid="ignore"):
            if np.isfinite(self.valid).any():
                found |= (stored < self.valid[0]) | (stored > self.valid[1])
            for mark in self.marks:
                if math.isnan(mark):
                    found |= np.isnan(stored)
                elif MARKER_SIZE <= abs(mark) < math.inf:  # Headers round these to six digits.
                    found |= np.abs(stored / np.float64(mark) - 1) < 1e-5
                else:
                    found |= stored == mark
        return found.any(axis=tuple(range(1, stored.ndim)))


@dataclass(frozen=True)
class Volume:
    """Voxel values as a file holds them, whatever quantity they stand for.

    Attributes:
        data: The stored values.
        order: One letter per axis of `data`, slowest first: x, y, z, c for tensor components, or
            1 for an axis of length one that means nothing.
        kind: The format, in words.
        sizes: Along x, y, z, the voxel size or the faces from 0, if the file tells any.
        size_doubts: For each axis whose size is a guess, the reason.
        mirrored: The axes whose coordinate falls as the index in `data` grows.
        scale, offset: A value is `scale * stored + offset`.
        nodata: What marks a voxel as empty.
        units: Of lengths and values, in words, if the file tells them.
        length_unit: That of the `sizes` alone, as the file names it.
        labels: Whether integers in this format are more often labels than values.
        notes: Lines for the description.
        warnings: What was assumed or left out.
    """

    data: Sliceable
    order: str
    kind: str
    sizes: tuple[float | np.ndarray, ...] | None = None
    size_doubts: Mapping[str, str] = field(default_factory=dict)
    mirrored: str = ""
    scale: float = 1.0
    offset: float = 0.0
    nodata: NoData | None = None
    units: str | None = None
    length_unit: str | None = None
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

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def read(self, ranges: tuple[slice, ...]) -> np.ndarray:
        """The stored block at `ranges`; both are in x, y, z order, with components last."""
        by_axis = dict(zip(self.axes, ranges, strict=True))
        for axis in self.mirrored:
            count = self.data.shape[self.order.index(axis)]
            start, stop, _ = by_axis[axis].indices(count)
            by_axis[axis] = slice(count - stop, count - start)
        block = np.asarray(self.data[tuple(by_axis.get(key, slice(None)) for key in self.order)])
        if self.mirrored:
            block = np.flip(block, tuple(map(self.order.index, self.mirrored)))
        ranking = [(*AXES, COMPONENT, SINGLE).index(letter) for letter in self.order]
        block = block.transpose(np.argsort(ranking, kind="stable"))
        return block.reshape(block.shape[: len(self.order) - self.order.count(SINGLE)])

    def decode(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The values of n stored ones, and (n,) which are empty, or None if none is."""
        empty = self.nodata.find(stored) if self.nodata else None
        values = self.scale * stored.astype(np.float64) + self.offset if self.is_scaled else stored
        return values, empty if empty is not None and empty.any() else None


def is_usual_mark(values: np.ndarray) -> np.ndarray:
    """Which positive values are, to six digits, what some program writes into undefined cells."""
    logs = np.log10(values)
    found = (values >= MARKER_SIZE) & (np.abs(logs - np.round(logs)) < 5e-6)
    for mark in _OTHER_MARKS:
        found |= np.abs(logs - math.log10(mark)) < 5e-6
    return found


def default_order(dim: int) -> str:
    return "zyx"[3 - dim :]


def flat_layout(
    name: object, shape: tuple[int, ...], order: str | None
) -> tuple[str, tuple[int, ...]]:
    """The axis letters and the array shape of a flat file, from `shape` in x, y, z order."""
    order = order or default_order(len(shape))
    if len(order) != len(shape):
        raise InputError(f"{name}: `order: {order}` does not fit the shape {join(shape)}")
    check_size(name, shape)
    counts = dict(zip(sorted(order), shape, strict=True))
    return order, tuple(counts[axis] for axis in order)


def check_size(name: object, shape: tuple[int, ...]) -> None:
    if min(shape, default=0) < 1:
        raise InputError(f"{name}: an array of shape {shape} holds no voxels")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{name}: {join(shape)} voxels are more than the limit of {MAX_VOXELS:,}")


def check_loadable(name: object, count: int) -> None:
    """Refuse, before allocating, more values than a format that is decoded whole may hold."""
    if count > MAX_LOADED_VALUES:
        raise InputError(
            f"{name}: {count:,} values are more than the limit of {MAX_LOADED_VALUES:,} for this "
            "format; .npy, raw and HDF5 files are read by block"
        )


@contextmanager
def decoding(name: object, what: str) -> Iterator[None]:
    """Name the file when a library fails on it. Each has exceptions of its own for damage."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"{name}: not a readable {what} ({cause})") from error
