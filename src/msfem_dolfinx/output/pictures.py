"""PNG pictures of a result. Matplotlib is slow to load, so only a rank that draws loads it."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msfem_dolfinx.output.raster import Image

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 130


def write_pictures(
    folder: Path, names: Sequence[str], image: Image, summary: Mapping[str, Any]
) -> None:
    for name in names:
        from msfem_dolfinx.output.figures import draw

        (folder / f"{name}.png").write_bytes(as_png(partial(draw, name, image, summary)))


def as_png(draw: Callable[[], Figure], plain_text: bool = False) -> bytes:
    """A figure drawn in Matplotlib's default style, whatever the caller's, which is left as it is.

    Args:
        plain_text: Whether the figure shows users' text, in which `$` must start no formula.
    """
    import matplotlib.style

    style = matplotlib.style.context(["default", {"text.parse_math": not plain_text}])
    with style, warnings.catch_warnings(), io.BytesIO() as file:
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        draw().savefig(file, format="png", dpi=DPI)
        return file.getvalue()
