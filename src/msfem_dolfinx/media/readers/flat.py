"""Blocks of an array that lies uncompressed in a file."""

import math
import os
import weakref
from pathlib import Path
from typing import BinaryIO

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.packed import Packed, decompress, is_gzipped
from msfem_dolfinx.media.readers.planes import CACHE_BYTES, Planes
from msfem_dolfinx.media.readers.volume import Sliceable

# Reading this many unwanted bytes costs about as much as one more system call from Python.
_GAP_BYTES = 1 << 12
_READ_BYTES = 1 << 24
_BAND_ROWS, _CACHED_ROW_BYTES = 64, CACHE_BYTES // 1024
"""A plane is read in bands of whole rows if the cache holds those of many elements. Otherwise each
row of each element takes a system call."""


class FlatFile:
    """A C-ordered array at `offset` in `file`, which it owns.

    It reads instead of mapping, since mapped pages would stay in the resident memory.
    """

    def __init__(
        self, file: BinaryIO, shape: tuple[int, ...], dtype: np.dtype, offset: int = 0
    ) -> None:
        self.shape = shape
        self.dtype = dtype
        self.close = weakref.finalize(self, file.close)
        self._file = file
        self._offset = offset
        self._strides = [dtype.itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape))]

    def __getitem__(self, ranges: tuple[slice, ...]) -> np.ndarray:
        spans = [range(n)[part] for n, part in zip(self.shape, ranges, strict=True)]
        block = np.empty([len(span) for span in spans], self.dtype)
        start = sum(span.start * step for span, step in zip(spans, self._strides, strict=True))
        if block.size:
            self._fill(block, self._offset + start)
        return block

    def _fill(self, block: np.ndarray, start: int) -> None:
        strides = self._strides[-block.ndim :]
        steps = zip(block.shape, strides, strict=True)
        length = self.dtype.itemsize + sum((n - 1) * step for n, step in steps)
        allowed = min(2 * block.nbytes + _GAP_BYTES * len(block), block.nbytes + _READ_BYTES)
        if block.ndim == 1 or length <= allowed:
            block[...] = np.ndarray(block.shape, self.dtype, self._read(length, start), 0, strides)
        elif block.ndim == 2:
            width, starts = block[0].nbytes, range(start, start + length, strides[0])
            rows = b"".join([self._read(width, at) for at in starts])
            block[...] = np.ndarray(block.shape, self.dtype, rows)
        else:
            for k, part in enumerate(block):
                self._fill(part, start + k * strides[0])

    def _read(self, length: int, start: int) -> bytes:
        data = os.pread(self._file.fileno(), length, start)
        while len(data) < length:
            if not (more := os.pread(self._file.fileno(), length - len(data), start + len(data))):
                raise InputError(f"{self._file.name}: the file is cut short")
            data += more
        return data


def open_flat(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int = 0, exact: bool = False
) -> Sliceable:
    """The array at `offset`, once the file is known to hold it; if `exact`, and no more."""
    if is_gzipped(path):
        return Packed(path, shape, dtype, lambda: decompress(path, "gzip"), offset)
    size, needed = path.stat().st_size - offset, math.prod(shape) * dtype.itemsize
    # Some writers close the file with a line end.
    if size < needed or (exact and size > needed + len(b"\r\n")):
        raise InputError(
            f"{path}: {'is cut short: it ' * (size < needed)}has {max(size, 0):,} bytes of data, "
            f"but the header's {join(shape[::-1])} values of {dtype.name} need {needed:,}"
        )
    flat = FlatFile(path.open("rb", buffering=0), shape, dtype, offset)
    if len(shape) == 2 and shape[1] * dtype.itemsize <= _CACHED_ROW_BYTES:
        return Planes(shape, dtype, lambda _: flat, flat.close, _BAND_ROWS)
    return flat


def data_file(header: Path, name: str) -> Path:
    """The file that a detached header names, or its gzipped copy, as in ITK."""
    path = header.parent / name.replace("\\", "/")
    for found in filter(Path.is_file, (path, Path(f"{path}.gz"))):
        return found
    raise InputError(f"{header}: its data file {path} does not exist")
