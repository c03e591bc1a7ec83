"""TIFF images and stacks, decoded page by page."""

from __future__ import annotations

import weakref
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from PIL import TiffImagePlugin

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.flat import FlatFile
from msfem_dolfinx.media.readers.png import grey_channel, row_note
from msfem_dolfinx.media.readers.volume import Blocks, Volume, check_loadable

CACHE_BYTES = 1 << 25
BAND_BYTES = 1 << 16


class _Pages:
    """Decoded pages, cached in bands of rows so that a deep block of large pages still fits."""

    def __init__(self, path: Path, file: tifffile.TiffFile) -> None:
        first = file.pages.first
        self.close = weakref.finalize(self, file.close)
        self.dtype = np.dtype(first.dtype)
        self._path, self._file = path, file
        self._plane = (first.imagelength, first.imagewidth)
        count = len(file.pages)
        self.shape = self._plane if count == 1 else (count, *self._plane)
        check_loadable(path, first.size)
        self._rows = max(1, BAND_BYTES // (first.imagewidth * self.dtype.itemsize))
        self._bands: OrderedDict[tuple[int, int], np.ndarray] = OrderedDict()
        self._cached_bytes = 0
        self._latest = (-1, np.empty(0))

    def __getitem__(self, ranges: tuple[slice, ...]) -> np.ndarray:
        stacked = len(self.shape) == 3
        pages = range(self.shape[0])[ranges[0]] if stacked else range(1)
        rows, columns = range(self._plane[0])[ranges[-2]], range(self._plane[1])[ranges[-1]]
        block = np.empty((len(pages), len(rows), len(columns)), self.dtype)
        for plane, page in zip(block, pages, strict=True):
            for top in range(rows.start - rows.start % self._rows, rows.stop, self._rows):
                start, stop = max(top, rows.start), min(top + self._rows, rows.stop)
                part = self._band(page, top)[start - top : stop - top, ranges[-1]]
                plane[start - rows.start : stop - rows.start] = part
        return block if stacked else block[0]

    def _band(self, page: int, top: int) -> np.ndarray:
        if (page, top) not in self._bands:
            if self._latest[0] != page:
                self._latest = (page, self._decode(page))
            band = self._bands[page, top] = self._latest[1][top : top + self._rows].copy()
            self._cached_bytes += band.nbytes
            while self._cached_bytes > CACHE_BYTES and len(self._bands) > 1:
                self._cached_bytes -= self._bands.popitem(last=False)[1].nbytes
        self._bands.move_to_end((page, top))
        return self._bands[page, top]

    def _decode(self, index: int) -> np.ndarray:
        place = f"{self._path}: page {index}"
        try:
            page = self._file.pages[index].aspage()
            if (page.imagelength, page.imagewidth, page.dtype) != (*self._plane, self.dtype):
                raise InputError(f"{place} differs from page 0 in size or type")
            if page.compression in (tifffile.COMPRESSION.LZW, tifffile.COMPRESSION.PACKBITS):
                pixels = self._decode_with_pillow(index)
            else:
                pixels = page.asarray(maxworkers=1)
                if page.axes == "SYX":
                    pixels = np.moveaxis(pixels, 0, 2)
        except InputError:
            raise
        except Exception as error:  # Each codec raises its own kind.
            raise InputError(f"{place} cannot be decoded ({error})") from error
        return grey_channel(place, pixels) if pixels.ndim == 3 else pixels

    def _decode_with_pillow(self, index: int) -> np.ndarray:
        """tifffile leaves LZW to imagecodecs, a large package that Pillow makes unnecessary."""
        page = self._file.pages[index].aspage()
        with TiffImagePlugin.TiffImageFile(self._path) as image:
            image.seek(index)
            # Pillow returns what a viewer shows; every other path returns what is stored.
            if image.getexif().get(0x0112, 1) != 1:
                raise ValueError("it is stored rotated; save it with deflate or no compression")
            pixels = np.asarray(image).astype(self.dtype)
            inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
            return ~pixels if inverted and image.mode in ("1", "L") else pixels


def read_tiff(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    try:
        data, (spacing, unit) = _open(path), _calibration(path)
    except InputError:
        raise
    except Exception as error:  # A damaged directory can fail anywhere in the parser.
        raise InputError(f"{path}: not a readable TIFF file ({error})") from error
    order = spec.order or "zyx"[-len(data.shape) :]
    if len(order) != len(data.shape):
        raise InputError(f"{path}: `order: {order}` does not fit an image of shape {data.shape}")
    volume = array_volume(path, data, f"TIFF, {data.dtype.name}", order, spec.shape)
    pages = (f"pages: {order[0]} grows with the page number",) if len(order) == 3 else ()
    volume = replace(volume, labels=True, notes=(row_note(order), *pages))
    if unit is None:
        return volume
    sizes = dict(zip(order, spacing[-len(order) :], strict=True))
    counts = zip(volume.axes, volume.shape, strict=True)
    faces = tuple(sizes[axis] * np.arange(count + 1.0) for axis, count in counts)
    return replace(volume, faces=faces, units=f"lengths in {unit}")


def _calibration(path: Path) -> tuple[tuple[float, ...], str | None]:
    """ImageJ's size of pages, rows and columns, and its unit. Others hold a print size."""
    with tifffile.TiffFile(path) as file:
        metadata = file.imagej_metadata or {}
        columns, rows = file.pages.first.resolution
    unit, depth = metadata.get("unit"), float(metadata.get("spacing", 1))
    if unit in (None, "pixel", "pixels") or not all(0 < n < np.inf for n in (depth, rows, columns)):
        return (), None
    return (depth, 1 / rows, 1 / columns), str(unit).replace("\\u00B5", "\N{MICRO SIGN}")


def _open(path: Path) -> Blocks:
    with tifffile.TiffFile(path) as file:
        series, first = file.series[0], file.pages.first
        sizes = zip(series.axes, series.shape, strict=True)
        stacking = [(axis, n) for axis, n in sizes if n > 1 and axis not in "YXS"]
        # ImageJ metadata with no axes given call the pages channels.
        if len(stacking) > 1 or ("C" in dict(stacking) and not file.is_imagej):
            raise InputError(
                f"{path}: has the axes {series.axes} of sizes {series.shape}; save one channel "
                "at one time as a stack of its own"
            )
        depth = stacking[0][1] if stacking else 1
        plain = first.samplesperpixel == 1 and first.bitspersample % 8 == 0
        if plain and len(file.series) == 1 and series.dataoffset is not None:
            # Large ImageJ stacks list only their first page, so this is not just a short cut.
            shape = (depth, first.imagelength, first.imagewidth)[depth == 1 :]
            dtype = np.dtype(series.dtype).newbyteorder(file.byteorder)
            return FlatFile(path.open("rb", buffering=0), shape, dtype, series.dataoffset)
        _check_complete(path, file)
    return _Pages(path, tifffile.TiffFile(path))


def _check_complete(path: Path, file: tifffile.TiffFile) -> None:
    """tifffile only logs a broken chain of pages, and goes on with a shorter stack."""
    count = len(file.pages)
    file.filehandle.seek(file.pages.next_page_offset or 0)
    ends = file.filehandle.read(file.tiff.offsetsize) == bytes(file.tiff.offsetsize)
    if not ends or (file.imagej_metadata or {}).get("images", count) > count:
        raise InputError(f"{path}: the file is cut short after page {count - 1}")
