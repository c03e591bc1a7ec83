"""PNG images, decoded by imagecodecs. Pillow reads the header, and the indices of a palette.

imagecodecs would give a palette's colours, which two labels may share, and Pillow would cut 16-bit
colours to 8 bits.
"""

from __future__ import annotations

import logging
import re
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
from PIL.PngImagePlugin import PngImageFile

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.pictures import as_picture, grey_channel
from msfem_dolfinx.media.readers.volume import Volume, check_loadable, decoding

_DEFLATE_RATIO = 1032  # the most that deflate can compress
_METRES_PER_INCH = 0.0254
# libpng warns of flaws in chunks about display, such as Photoshop's iCCP, for every slice.
_DISPLAY_WARNING = re.compile(r"PNG warning: [a-z][a-zA-Z]{3}:")

logging.getLogger("imagecodecs").addFilter(lambda log: not _DISPLAY_WARNING.match(log.getMessage()))


def read_png(spec: FileCoefficient, box_dim: int | None, in_stack: bool = False) -> Volume:
    """A palette gives grey levels if its colours are grey, and else indices.

    Only the colours in use count, except `in_stack`, where all slices must be read alike.
    """
    path = spec.file
    with decoding(path, "PNG image"), PngImageFile(path) as image:
        (width, height), info = image.size, image.info
        check_loadable(path, width * height)
        if width * height > 8 * _DEFLATE_RATIO * path.stat().st_size:
            raise ValueError(f"it is too short for {width} x {height} pixels")
        if getattr(image, "is_animated", False):
            raise InputError(f"{path}: is animated; save a volume as a TIFF stack")
        meaning, levels = "black 0 and white 255" if image.mode == "1" else "grey levels", None
        notes = []
        if image.palette:
            colours = np.array(list(image.palette.palette), np.uint8).reshape(-1, 3)
            is_grey = (colours == colours[:, :1]).all(axis=1)
            if is_grey.all() or (not in_stack and is_grey[_pixels(path, None)].all()):
                levels = colours[:, 0]
            else:
                shown = ", ".join(f"{k} #{bytes(c).hex()}" for k, c in enumerate(colours[:8]))
                meaning = "palette indices"
                notes.append(f"palette: {shown}{', ...' if len(colours) > 8 else ''}")
        dtype = np.dtype(np.uint16 if ";16" in str(image.tile[0][3]) else np.uint8)
    data = Packed(path, (height, width), dtype, lambda: [_pixels(path, levels)])
    volume = array_volume(path, data, f"PNG, {meaning}", spec, 2, [Axis("y"), Axis("x")])
    warnings = [f"{path}: its transparent colour is read like any other."] * (
        "transparency" in info
    )
    volume = replace(volume, notes=tuple(notes), warnings=(*volume.warnings, *warnings))
    per_inch = info.get("dpi", (0, 0))[0]
    return as_picture(volume, spec, _METRES_PER_INCH / per_inch if per_inch else None)


def _pixels(path: Path, levels: np.ndarray | None) -> np.ndarray:
    """(rows, columns) grey levels; for a palette its indices, or their `levels`."""
    with decoding(path, "PNG image"), PngImageFile(path) as image:
        if image.palette:
            with PngImageFile(path) as copy:
                copy.verify()  # decoding alone passes over the checksums
            return np.asarray(image) if levels is None else levels[np.asarray(image)]
        pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        pixels = pixels[..., : len(image.getbands())]  # without the alpha of a transparent colour
        return grey_channel(path, pixels, has_alpha=pixels.shape[2] in (2, 4))
