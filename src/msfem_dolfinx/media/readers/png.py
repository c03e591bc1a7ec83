"""PNG images, decoded by imagecodecs. Pillow reads the header, the indices of a palette, and BMP.

imagecodecs would give a palette's colours, which two labels may share, and Pillow would cut 16-bit
colours to 8 bits.
"""

import logging
import re
from pathlib import Path

import imagecodecs
import numpy as np
from PIL.BmpImagePlugin import BmpImageFile
from PIL.PngImagePlugin import PngImageFile

from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.pictures import describe_picture, grey_channel, pixel_axes
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Volume, check_loadable, decoding

_DEFLATE_RATIO = 1032  # the most that deflate can compress
_METRES_PER_INCH = 0.0254
# libpng warns of flaws in chunks about display, such as Photoshop's iCCP, for every slice.
_DISPLAY_WARNING = re.compile(r"PNG warning: [a-z][a-zA-Z]{3}:")

logging.getLogger("imagecodecs").addFilter(lambda log: not _DISPLAY_WARNING.match(log.getMessage()))


def read_png(reading: Reading) -> Volume:
    """A palette gives grey levels if its colours are grey, and else indices.

    Only the colours in use count, except in a stack, where all slices must be read alike.
    """
    path = reading.path
    with decoding(path, "PNG or BMP image"), _open(path) as image:
        (width, height), info = image.size, image.info
        check_loadable(path, width * height)
        if width * height > 8 * _DEFLATE_RATIO * path.stat().st_size:
            raise ValueError(f"it is too short for {width} x {height} pixels")
        if getattr(image, "is_animated", False):
            raise reading.error("is animated; save a volume as a TIFF stack")
        meaning, levels = "black 0 and white 255" if image.mode == "1" else "grey levels", None
        if image.palette:
            bands, entries = image.palette.getdata()
            colours = np.array(list(entries), np.uint8).reshape(-1, len(bands))
            colours = colours[:, [bands.index(band) for band in "RGB"]]
            is_grey = (colours == colours[:, :1]).all(axis=1)
            if is_grey.all() or (not reading.in_stack and is_grey[_pixels(path, None)].all()):
                levels = colours[:, 0]
            else:
                shown = ", ".join(f"{k} #{bytes(c).hex()}" for k, c in enumerate(colours[:8]))
                meaning = "palette indices"
                reading.notes.append(f"palette: {shown}{', ...' if len(colours) > 8 else ''}")
        dtype = np.dtype(np.uint16 if str(image.tile[0][3]).endswith(";16B") else np.uint8)
    data = Packed(path, (height, width), dtype, lambda: [_pixels(path, levels)])
    axes = pixel_axes(*info.get("dpi", info.get("aspect", (1, 1))))
    volume = reading.volume(data, f"{image.format}, {meaning}", axes)
    if "transparency" in info:
        reading.warn("its transparent colour is read like any other")
    per_inch = info.get("dpi", (0, 0))[0]
    describe_picture(reading, volume, _METRES_PER_INCH / per_inch if per_inch else None)
    return volume


read_bmp = read_png


def _open(path: Path) -> PngImageFile | BmpImageFile:
    with path.open("rb") as file:
        return BmpImageFile(path) if file.read(2) == b"BM" else PngImageFile(path)


def _pixels(path: Path, levels: np.ndarray | None) -> np.ndarray:
    """(rows, columns) grey levels; for a palette its indices, or their `levels`."""
    with decoding(path, "PNG or BMP image"), _open(path) as image:
        if image.palette:
            with _open(path) as copy:
                copy.verify()  # decoding alone passes over the checksums
            return np.asarray(image) if levels is None else levels[np.asarray(image)]
        if image.format == "BMP":
            return grey_channel(path, np.asarray(image.convert("RGB")), has_alpha=False)
        pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        pixels = pixels[..., : len(image.getbands())]  # without the alpha of a transparent colour
        return grey_channel(path, pixels, has_alpha=pixels.shape[2] in (2, 4))
