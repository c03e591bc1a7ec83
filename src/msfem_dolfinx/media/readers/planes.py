"""Blocks of a stack of pictures, which are decoded one at a time."""

from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.volume import Sliceable

CACHE_BYTES = 1 << 25
BAND_BYTES = 1 << 16


class Planes:
    """A (rows, columns) or (planes, rows, columns) array, of which `decode` gives one plane.

    Planes are cached in bands of rows, so that a deep block of large ones still fits.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype,
        decode: Callable[[int], Sliceable],
        close: Callable[[], object] = lambda: None,
        least_rows: int = 1,
    ) -> None:
        self.shape, self.dtype, self.close = shape, dtype, close
        self._decode = decode
        self._rows = max(least_rows, BAND_BYTES // max(1, shape[-1] * dtype.itemsize))
        self._bands: OrderedDict[tuple[int, int], np.ndarray] = OrderedDict()
        self._cached_bytes = 0
        self._latest: tuple[int, Sliceable] = (-1, np.empty(0))

    def __getitem__(self, ranges: tuple[slice, ...]) -> np.ndarray:
        stacked = len(self.shape) == 3
        planes = range(self.shape[0])[ranges[0]] if stacked else range(1)
        rows, columns = range(self.shape[-2])[ranges[-2]], range(self.shape[-1])[ranges[-1]]
        block = np.empty((len(planes), len(rows), len(columns)), self.dtype)
        for plane, index in zip(block, planes, strict=True):
            for top in range(rows.start - rows.start % self._rows, rows.stop, self._rows):
                start, stop = max(top, rows.start), min(top + self._rows, rows.stop)
                part = self._band(index, top)[start - top : stop - top, ranges[-1]]
                plane[start - rows.start : stop - rows.start] = part
        return block if stacked else block[0]

    def _band(self, index: int, top: int) -> np.ndarray:
        if (index, top) not in self._bands:
            if self._latest[0] != index:
                plane = self._decode(index)
                self._latest = (index, plane[:, :] if isinstance(plane, Packed) else plane)
            band = self._bands[index, top] = np.array(self._latest[1][top : top + self._rows, :])
            self._cached_bytes += band.nbytes
            while self._cached_bytes > CACHE_BYTES and len(self._bands) > 1:
                self._cached_bytes -= self._bands.popitem(last=False)[1].nbytes
        self._bands.move_to_end((index, top))
        return self._bands[index, top]
