"""TIFF images and stacks, page by page. tifffile parses them, and imagecodecs decodes."""

import logging
import math
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage

from msfem_dolfinx.media.readers.flat import open_flat
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.pictures import describe_picture, grey_channel
from msfem_dolfinx.media.readers.planes import Planes
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.tiff_metadata import calibrated_axes, pixel_metres, with_values
from msfem_dolfinx.media.readers.volume import Sliceable, Volume, check_loadable, decoding

# tifffile's letters for what a stack's pages are. Q and I stand for not stated.
_NAMES = {"C": "channel", "S": "channel", "E": "channel", "T": "time", "Q": "z", "I": "z"}
_MOST_COLOURS = 4


def read_tiff(reading: Reading) -> Volume:
    """In a stack, the file is one slice, though its OME metadata may describe them all."""
    path = reading.path
    with decoding(path, "TIFF file"), _logged() as complaints, ExitStack() as stack:
        file = stack.enter_context(TiffFile(path, is_ome=False if reading.in_stack else None))
        numbers = _full_pages(reading, file)
        first = file.pages[numbers[0]].aspage()
        if file.series[0].kind == "ome":  # The series puts each page where TiffData says.
            numbers = [page.index for page in file.series[0] if page and page.parent is file]
        count, names = _axis_names(reading, file, first, len(numbers))
        data: Sliceable
        if (count == 1 and _samples_are_slices(reading, file, first)) or first.imagedepth > 1:
            if len(numbers) > 1 or first.ndim != 3:
                raise reading.error("holds several volumes; save one as a file of its own")
            check_loadable(path, first.size)
            data = Packed(path, first.shape, np.dtype(first.dtype), lambda: _whole(path))
            names = ["z", "y", "x"]
        else:
            data = _stack(path, file, numbers, count)
        axes = calibrated_axes(reading, file, first, names, data.shape)
        volume = replace(reading, box_dim=len(names)).volume(data, f"TIFF, {data.dtype.name}", axes)
        if len(names) == 3:
            reading.notes.append(f"pages: {volume.order[0]} grows with the page number")
        for complaint in complaints:  # A tag that lies past the end takes the sizes with it.
            if "invalid value offset" in complaint:
                raise reading.error(f"is cut short or damaged ({complaint})")
        if complaints:
            reading.warn(f"may be damaged ({complaints[0]})")
        if first.photometric == PHOTOMETRIC.MINISWHITE and first.bitspersample > 1:
            reading.warn("shows 0 as white; the stored values are used")
        if first.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
            reading.warn("is compressed as JPEG, which blurs labels")
        describe_picture(reading, volume, pixel_metres(first))
        volume = with_values(reading, volume, file, first)
        if isinstance(data, Planes):
            data.close = weakref.finalize(data, stack.pop_all().close)
    return volume


@contextmanager
def _logged() -> Iterator[list[str]]:
    """What tifffile would only print, before it goes on with less than the file holds."""
    complaints: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    tifffile.logger().filters.insert(0, keep)  # before that of an enclosing block
    try:
        yield complaints
    finally:
        tifffile.logger().removeFilter(keep)


def _full_pages(reading: Reading, file: TiffFile) -> list[int]:
    """The numbers of the pages that are not reduced copies."""
    file.pages.useframes = False
    pages = [page.aspage() for page in file.pages]
    file.filehandle.seek(file.pages.next_page_offset or 0)
    if not pages or file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise reading.error(f"the file is cut short or damaged after {len(pages)} pages")
    if any(page.is_mask for page in pages):
        raise reading.error("has a transparency mask; save it with a nodata value instead")
    full = next((page for page in pages if not page.is_reduced), pages[0])
    numbers = [k for k, page in enumerate(pages) if not page.is_reduced or page.shape == full.shape]
    for k in numbers:
        if ((page := pages[k]).shape, page.dtype) != (full.shape, full.dtype):
            raise reading.error(f"page {k} has {_size(page)}, but the first has {_size(full)}")
        ends = np.add(page.dataoffsets, page.databytecounts, dtype=float)
        sparse = 0 in page.databytecounts and "GDAL_NODATA" not in page.tags
        # tifffile would fill the missing strips with zeros.
        if sparse or len(ends) < math.prod(page.chunked) or ends.max() > file.filehandle.size:
            raise reading.error(f"page {k} is cut short: it lacks data for its {_size(page)}")
    if skipped := len(pages) - len(numbers):
        reading.notes.append(f"overviews: {skipped} reduced pages are passed over")
    return numbers


def _size(page: TiffPage) -> str:
    return f"{page.imagewidth} x {page.imagelength} pixels of {page.dtype}"


def _axis_names(
    reading: Reading, file: TiffFile, first: TiffPage, pages: int
) -> tuple[int, list[str]]:
    """How many planes there are, and the names of the stack's axes."""
    series, imagej = file.series[0], file.imagej_metadata or {}
    if len(file.series) > 1 and file.is_ome:
        raise reading.error(f"holds {len(file.series)} images; save one as a file of its own")
    stacking = [(axis, n) for axis, n in zip(series.axes, series.shape, strict=True) if n > 1]
    in_page = {}
    for axis, n in reversed(list(zip(first.axes, first.shape, strict=True))):
        if n > 1 and stacking and stacking[-1][1] == n:
            in_page[axis] = stacking.pop()[0]
    if len(stacking) > 1:
        sizes = ", ".join(f"{n} {_NAMES.get(axis, axis)}s" for axis, n in stacking if axis in "CT")
        raise reading.error(
            f"has the axes {series.axes} of sizes {series.shape}"
            f"{sizes and ', with '}{sizes}; save one channel at one time as a stack of its own"
        )
    letter, claimed = stacking[0] if stacking else ("Z", 1)
    claimed = max(claimed, imagej.get("images", 1) // first.samplesperpixel)
    # Large ImageJ stacks list only their first page.
    is_bare = pages == 1 and series.dataoffset is not None and series.size == claimed * first.size
    count = claimed if is_bare else pages
    if claimed > count:
        raise reading.error(f"has {count} of {claimed} pages; it is cut short or split")

    # Unless told otherwise, tifffile calls the pages of an ImageJ stack channels.
    unnamed = imagej.get("ImageJ") == "1.11a"  # the version that it claims
    if letter == "C" and unnamed and (count > _MOST_COLOURS or "spacing" in imagej):
        letter = "Z"
        if reading.spec.order is None:
            reading.warn(f"its {count} channels were read as slices")
    if 1 < claimed < count:
        reading.warn(f"its {len(file.series)} stacks were joined into one")
    plane = [in_page.get(axis, axis) for axis in "YX"]
    letters = [letter] * (count > 1) + (plane if set(plane) <= set("XYZ") else ["Y", "X"])
    return count, [_NAMES.get(letter, letter.lower()) for letter in letters]


def _samples_are_slices(reading: Reading, file: TiffFile, first: TiffPage) -> bool:
    """Unless told otherwise, tifffile saves an array with an axis of 3 or 4 as one colour image."""
    if first.samplesperpixel == 1:
        return False
    if len(reading.spec.order or reading.spec.shape or ()) == 3:
        return reading.spec.shape is None or 1 not in reading.spec.shape
    if file.is_shaped and "axes" not in (file.shaped_metadata or [{}])[0] and first.ndim == 3:
        check_loadable(reading.path, first.size)
        planes = np.moveaxis(_pixels(first), first.axes.index("S"), 0)
        opaque = np.iinfo(planes.dtype).max if planes.dtype.kind in "iu" else 1
        is_grey = not _has_alpha(first) or (planes[-1] == opaque).all()
        is_grey = is_grey and (planes[: len(planes) - _has_alpha(first)] == planes[0]).all()
        found = f"has {first.samplesperpixel} channels, which may be the slices of"
        remedy = f"an array of shape {first.shape}; if so, set `order: zyx`"
        if not is_grey:
            raise reading.error(f"{found} {remedy}. Else save a grey image, without colours")
        if not (reading.spec.order or reading.spec.shape):
            reading.warn(f"{found} {remedy}. They were read as one grey image")
    return False


def _has_alpha(page: TiffPage) -> bool:
    """A further sample that is not declared as alpha is a band, unless it follows a colour."""
    declared = bool(page.extrasamples) and page.extrasamples[-1] != EXTRASAMPLE.UNSPECIFIED
    return declared or (page.photometric == PHOTOMETRIC.RGB and page.samplesperpixel == 4)


def _stack(path: Path, file: TiffFile, numbers: list[int], count: int) -> Sliceable:
    first, series = file.pages[numbers[0]].aspage(), file.series[0]
    shape = (count, first.imagelength, first.imagewidth)[count == 1 :]
    dtype = np.dtype(first.dtype)
    plain = first.samplesperpixel == 1 and first.bitspersample == 8 * dtype.itemsize
    if plain and series.size == math.prod(shape) and series.dataoffset is not None:
        return open_flat(path, shape, dtype.newbyteorder(file.byteorder), series.dataoffset)
    check_loadable(path, first.size)

    def decode(index: int) -> np.ndarray:
        place = f"{path}, page {numbers[index]}"
        with decoding(place, "TIFF page"), _logged():  # Its tags were reported on opening.
            page = file.pages[numbers[index]].aspage()
            pixels = _pixels(page)
        if page.samplesperpixel == 1:
            return pixels.reshape(shape[-2:])
        return grey_channel(place, np.moveaxis(pixels, page.axes.index("S"), 2), _has_alpha(page))

    return Planes(shape, dtype, decode)


def _whole(path: Path) -> list[np.ndarray]:
    with TiffFile(path) as file:
        return [_pixels(file.pages.first)]


def _pixels(page: TiffPage) -> np.ndarray:
    """tifffile pads a short strip with zeros, which would pass for voids."""
    with _logged() as complaints:
        pixels = page.asarray(maxworkers=1)
    if complaints:
        raise ValueError(complaints[0])
    return pixels
