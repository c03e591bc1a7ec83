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
    return as_files(draw, ["png"], DPI, plain_text)[0]


def as_files(
    draw: Callable[[], Figure], formats: Sequence[str], dpi: int, plain_text: bool = True
) -> list[bytes]:
    """A figure drawn in Matplotlib's default style, whatever the caller's, which is left as it is.

    Args:
        plain_text: Whether the figure shows users' text, in which `$` must start no formula.
    """
    import matplotlib.style

    # Journals refuse the default Type 3 fonts.
    own = {"text.parse_math": not plain_text, "pdf.fonttype": 42}
    files = []
    with matplotlib.style.context(["default", own]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = draw()
        for suffix in formats:
            undated = {"CreationDate": None} if suffix == "pdf" else None
            figure.savefig(file := io.BytesIO(), format=suffix, dpi=dpi, metadata=undated)
            figure.set_layout_engine("none")  # once is enough
            files.append(file.getvalue())
    return files
