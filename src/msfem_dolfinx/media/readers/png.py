"""PNG images."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from PIL import PngImagePlugin

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.volume import Volume, check_loadable


def read_png(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    try:
        with PngImagePlugin.PngImageFile(path) as image:
            check_loadable(path, image.width * image.height)
            if getattr(image, "n_frames", 1) > 1:
                raise InputError(f"{path}: is animated; save a volume as a TIFF stack")
            pixels, meaning = np.asarray(image), "grey levels"
            if image.mode == "P":
                colours = np.asarray(image.convert("RGBA"))[..., :3]
                if (colours == colours[..., :1]).all():
                    pixels = colours[..., 0]
                else:
                    meaning = "palette indices"
            elif image.mode == "1":
                pixels, meaning = np.asarray(image.convert("L")), "black 0 and white 255"
    except InputError:
        raise
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{path}: not a readable PNG image ({error})") from error
    if pixels.ndim == 3:
        pixels = grey_channel(path, pixels)
    volume = array_volume(path, pixels, f"PNG, {meaning}", spec.order or "yx", spec.shape)
    return replace(volume, labels=True, notes=(row_note(volume.order),))


def grey_channel(name: object, pixels: np.ndarray) -> np.ndarray:
    """The grey levels of (rows, columns, channels) pixels, which must be grey and opaque."""
    if pixels.shape[2] in (2, 4):
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
        if alpha.min() != alpha.max():
            raise InputError(f"{name}: has transparent pixels; save it as a plain grey image")
    coloured = (pixels != pixels[..., :1]).any(axis=2)
    if coloured.any():
        row, column = np.unravel_index(coloured.argmax(), coloured.shape)
        raise InputError(
            f"{name}: has colours, first {tuple(pixels[row, column].tolist())} in row {row}, "
            f"column {column}; save it as a grey or palette image, with one label per pixel"
        )
    return pixels[..., 0]


def row_note(order: str) -> str:
    """How the rows of a picture lie in space."""
    axis = order[-2]
    return f"rows: {axis} grows with the row index, so the top row of the picture is at {axis}min"
