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
from msfem_dolfinx.output.panels import LAYERS, STYLES, Scale, Sheet, outlines, plane_title
from msfem_dolfinx.output.raster import Image
from msfem_dolfinx.output.report import headline


def draw(name: str, image: Image, summary: Mapping[str, Any]) -> Figure:
    if name == "convergence":
        return _draw_history(summary)
    return draw_layers(image, LAYERS[name], headline(summary) if name == "overview" else None)


def draw_layers(image: Image, layers: Sequence[str], title: str | None = None) -> Figure:
    figure, panels = _panels(Sheet.of(image, len(layers), title))
    for axes, layer in zip(panels, layers, strict=True):
        (_draw_curve if len(image.axes) == 1 else _draw_plane)(axes, image, layer)
    return figure


def _draw_history(summary: Mapping[str, Any]) -> Figure:
    figure, panels = _panels(Sheet(1, 3, 3.4, 3.6))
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


def _panels(sheet: Sheet) -> tuple[Figure, list[Axes]]:
    """Matplotlib's layout engines would double the drawing time."""
    figure, shares = Figure(figsize=tuple(sheet.size)), (sheet.width, sheet.height) / sheet.size
    if sheet.title:
        figure.suptitle(sheet.title, y=1 - 0.12 / sheet.size[1], fontweight="bold")
    return figure, [figure.add_axes((*origin / sheet.size, *shares)) for origin in sheet.origins]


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
    axes.set_title(plane_title(image, layer), y=1, pad=16)  # above the axis' power of ten
    axes.set(xlabel=image.axes[0], ylabel=image.axes[1])
