"""PNG pictures of a sampled result.

Loading Matplotlib and drawing with it would take longer than the solve of a small image, so only
the pictures of a line are left to it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image

from msfem_dolfinx.output.canvas import GREY, Canvas
from msfem_dolfinx.output.convergence import paint_convergence
from msfem_dolfinx.output.panels import DPI, LAYERS, STYLES, Scale, Sheet, outlines, plane_title
from msfem_dolfinx.output.raster import Image
from msfem_dolfinx.output.report import headline

_BAR = 18  # pixels


def write_pictures(
    folder: Path, names: Sequence[str], image: Image, summary: Mapping[str, Any]
) -> None:
    for name in names:
        path = folder / f"{name}.png"
        if name == "convergence":
            picture = paint_convergence(summary)
        elif len(image.axes) > 1:
            picture = paint(image, LAYERS[name], headline(summary) if name == "overview" else None)
        else:
            from msfem_dolfinx.output.figures import draw

            draw(name, image, summary).savefig(path, dpi=DPI)
            continue
        picture.save(path, compress_level=1, dpi=(DPI, DPI))


def paint(image: Image, layers: Sequence[str], title: str | None = None) -> PIL.Image.Image:
    """One panel per layer of a plane, each with its title, axes and colour bar."""
    sheet = Sheet.of(image, len(layers), title)
    canvas = Canvas(sheet, list(dict.fromkeys(STYLES[layer].colours for layer in layers)))
    width, height = canvas.width, canvas.height
    for (left, top), layer in zip(canvas.corners, layers, strict=True):
        style, values = STYLES[layer], image.layers[layer]
        scale = Scale.of(values, style)
        pixels = _resized(canvas.coloured(scale.shares(values), style.colours), width, height)
        if style.shows_elements:
            borders, opacity = outlines(_resized(image.layers["element"], width, height))
            if opacity > 0.2:  # the palette cannot blend them in
                pixels[borders] = GREY
        canvas.frame(pixels, left, top)
        canvas.title(plane_title(image, layer), left, top)
        canvas.axis(Scale(*image.box[:, 0]), left, top + height, width, "below", image.axes[0])
        canvas.axis(Scale(*image.box[:, 1]), left, top + height, height, "left", image.axes[1])
        bar = canvas.coloured(np.linspace(0, 1, height)[None], style.colours)
        canvas.frame(_resized(bar, _BAR, height), left + width + _BAR, top)
        right = left + width + 2 * _BAR
        canvas.axis(scale, right, top + height, height, "right", "", style.is_integer)
    return canvas.picture


def _resized(values: np.ndarray, width: int, height: int) -> np.ndarray:
    """(height, width) rows from the top down, of the nearest of (x, y) values."""
    x, y = (
        (2 * np.arange(pixels) + 1) * count // (2 * pixels)
        for pixels, count in zip((width, height), values.shape, strict=True)
    )
    return values.T[y[::-1]].take(x, axis=1)
