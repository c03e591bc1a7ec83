"""What TIFF and PNG images have in common: rows, colours and print resolutions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.volume import Volume

# Dots per inch that screens, printers and flatbed scanners put into any picture.
_PRINT_RESOLUTIONS = (72, 75, 96, 100, 120, 144, 150, 180, 192, 200, 240, 300, 350, 400, 600, 1200)


def grey_channel(name: object, pixels: np.ndarray, has_alpha: bool) -> np.ndarray:
    """The grey levels of (rows, columns, channels) pixels, which must be grey and opaque."""
    if has_alpha:
        pixels, alpha = pixels[..., :-1], pixels[..., -1]
        if alpha.min() != alpha.max():
            raise InputError(f"{name}: has transparent pixels; save it as a plain grey image")
    coloured = (pixels != pixels[..., :1]).any(axis=2)
    if coloured.any():
        row, column = np.unravel_index(coloured.argmax(), coloured.shape)
        raise InputError(
            f"{name}: has colours, first {tuple(pixels[row, column].tolist())} in row {row}, "
            f"column {column}; save one of its {pixels.shape[2]} channels, or a grey or palette "
            "image with one label per pixel"
        )
    return pixels[..., 0]


def is_print_resolution(metres_per_pixel: float) -> bool:
    return any(abs(dots * metres_per_pixel / 0.0254 - 1) < 2e-3 for dots in _PRINT_RESOLUTIONS)


def as_picture(volume: Volume, spec: FileCoefficient, metres_per_pixel: float | None) -> Volume:
    """Says how the rows lie in space, and that a bare resolution is not taken for a voxel size."""
    axis = volume.order[-2]
    end = "max" if axis in volume.mirrored else "min"
    notes = [f"rows: run along {axis}, and the top row of the picture is at {axis}{end}"]
    warnings = []
    if metres_per_pixel and volume.sizes is None and spec.spacing is None:
        unused = f"resolution of {metres_per_pixel:.6g} m per pixel is taken for a print size"
        if is_print_resolution(metres_per_pixel):
            notes.append(f"the {unused}")
        else:
            warnings.append(f"{spec.file}: its {unused}, and not used; set `spacing`.")
    return replace(
        volume, labels=True, notes=(*volume.notes, *notes), warnings=(*volume.warnings, *warnings)
    )
