"""What TIFF, PNG and BMP images have in common: rows, colours and print resolutions."""

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.reading import Reading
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


def pixel_axes(columns: float, rows: float) -> list[Axis]:
    """y and x, from the pixels per unit along each. Even a print resolution gives their shape."""
    if not (0 < columns < np.inf and 0 < rows < np.inf) or abs(columns / rows - 1) < 1e-3:
        return [Axis("y"), Axis("x")]
    return [Axis("y", columns / rows), Axis("x", 1.0)]


def is_print_resolution(metres_per_pixel: float) -> bool:
    return any(abs(dots * metres_per_pixel / 0.0254 - 1) < 2e-3 for dots in _PRINT_RESOLUTIONS)


def describe_picture(reading: Reading, volume: Volume, metres_per_pixel: float | None) -> None:
    """Says how the rows lie in space, and that a bare resolution is not taken for a voxel size."""
    axis = volume.order[-2]
    end = "max" if axis in volume.mirrored else "min"
    reading.notes.append(f"rows: along {axis}; the top row of the picture is at {axis}{end}")
    if metres_per_pixel and volume.sizes is None and reading.spec.spacing is None:
        unused = f"resolution of {metres_per_pixel:.6g} m per pixel is taken for a print size"
        if is_print_resolution(metres_per_pixel):
            reading.notes.append(f"the {unused}")
        else:
            reading.warn(f"its {unused}, and not used; set `spacing`")
