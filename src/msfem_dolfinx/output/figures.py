"""Matplotlib figures of a sampled result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from msfem_dolfinx.output.convergence import curves
from msfem_dolfinx.output.panels import LAYERS, STYLES, Scale, outlines
from msfem_dolfinx.output.raster import Image
from msfem_dolfinx.output.report import headline, percent, sharpened_bound

_MARGINS = (0.85, 1.15, 0.55, 0.5)  # left, right, bottom and top of a panel, in inches


def draw(name: str, image: Image, summary: Mapping[str, Any]) -> Figure:
    if name == "convergence":
        return _draw_history(summary)
    layers, title = LAYERS[name], headline(summary)
    if image.is_sharpened and name in ("overview", "error"):
        layers = tuple(dict.fromkeys("error_density" if own == "error" else own for own in layers))
        if summary.get("effective"):
            title += f"; error of these fields at most {percent(sharpened_bound(summary))}"
    return draw_layers(image, layers, title if name == "overview" else None)


def draw_layers(image: Image, layers: Sequence[str], title: str | None = None) -> Figure:
    """A panel per layer, arranged to suit the domain's shape."""
    count, aspect = len(layers), image.aspect
    if count <= 2 or aspect >= 2:
        columns = 1 if aspect < 0.5 else count
    else:
        columns = count // 2 if aspect >= 0.5 else 2
    width = (4.6 if count == 1 else 3.2) / aspect**0.5
    figure, panels = _panels(count // columns, columns, width, width * aspect, title)
    for axes, layer in zip(panels, layers, strict=True):
        (_draw_curve if len(image.axes) == 1 else _draw_plane)(axes, image, layer)
    return figure


def _draw_history(summary: Mapping[str, Any]) -> Figure:
    figure, panels = _panels(1, 3, 3.4, 3.6)
    history = summary["history"]
    steps = np.arange(len(history), dtype=float)
    # Upscaling adapts once per direction, each from iteration 0, so the lines break there.
    starts = np.flatnonzero([step["iteration"] == 0 for step in history])
    for axes, (title, given) in zip(panels, curves(summary).items(), strict=True):
        for name, numbers in given.items():
            values = np.array(numbers, dtype=float)
            values[~((values > 0) & (values < np.inf))] = np.nan
            if np.isnan(values).all():
                continue
            if name == "tolerance":
                axes.axhline(values[0], color="0.3", linestyle="--", label=name)
            else:
                axes.plot(*np.insert([steps, values], starts, np.nan, axis=1), "o-", label=name)
        axes.set(title=title, xlabel="iteration", xlim=(-0.5, len(history) - 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.set_yscale("log")
            axes.legend()
    return figure


def _panels(
    rows: int, columns: int, width: float, height: float, title: str | None = None
) -> tuple[Figure, list[Axes]]:
    """Panels of one size in inches. Matplotlib's layout engines would double the drawing time."""
    left, right, bottom, top = _MARGINS
    step = np.array([left + width + right, bottom + height + top])
    size = step * (columns, rows) + (0, 0.35 if title else 0)
    figure, shares = Figure(figsize=tuple(size)), (width, height) / size
    if title:
        figure.suptitle(title, y=1 - 0.12 / size[1], fontweight="bold")
    origins = [step * (x, y) + (left, bottom) for y in range(rows)[::-1] for x in range(columns)]
    return figure, [figure.add_axes((*origin / size, *shares)) for origin in origins]


def _draw_curve(axes: Axes, image: Image, layer: str) -> None:
    values, style = image.layers[layer], STYLES[layer]
    borders = np.linspace(image.box[0, 0], image.box[1, 0], len(values) + 1)
    axes.plot((borders[:-1] + borders[1:]) / 2, values, linewidth=1)
    if Scale.of(values, style).is_logarithmic:
        axes.set_yscale("log")
    if style.is_integer:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(title=style.title, xlabel=image.axes[0], xlim=image.box[:, 0])
    axes.grid(alpha=0.3)


def _draw_plane(axes: Axes, image: Image, layer: str) -> None:
    values, style = image.layers[layer], STYLES[layer]
    placement: dict[str, Any] = {
        "origin": "lower",
        "extent": tuple(image.box[:, :2].T.ravel()),
        "aspect": "auto",
    }
    scale = Scale.of(values, style)
    norm = (LogNorm if scale.is_logarithmic else Normalize)(scale.low, scale.high)
    shown = axes.imshow(np.clip(values.T, scale.low, None), style.colours, norm, **placement)
    if style.shows_elements:
        borders, opacity = outlines(image.layers["element"].T)
        axes.imshow(borders[:, :, None] * np.array([0, 0, 0, opacity]), **placement)
    gap = 0.04 * image.aspect**0.5
    bar = axes.inset_axes((1 + gap, 0, gap, 1))
    ticks = MaxNLocator(integer=True, min_n_ticks=1) if style.is_integer else None
    axes.figure.colorbar(shown, cax=bar, ticks=ticks)
    title = "|Flux|, cell means" if layer == "flux" else style.title
    if len(image.axes) == 3:
        title += f", {image.axes[2]} = {image.box[:, 2].mean():g}"
    axes.set_title(title, y=1, pad=16)  # above the axis' power of ten
    axes.set(xlabel=image.axes[0], ylabel=image.axes[1])
