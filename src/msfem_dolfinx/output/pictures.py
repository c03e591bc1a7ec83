"""PNG pictures of a sampled result and of an adaptive history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from msfem_dolfinx.output.raster import Image
from msfem_dolfinx.output.report import headline

_DPI = 130
_MARGINS = (0.85, 0.95, 0.55, 0.5)  # left, right, bottom and top of a panel, in inches
_LOG_SPAN = 50.0
_LOG_FLOOR = 1e-9


@dataclass(frozen=True)
class _Style:
    title: str
    colours: str
    may_be_logarithmic: bool = False
    shows_elements: bool = False
    is_integer: bool = False


_STYLES = {
    "solution": _Style("Solution", "viridis"),
    "flux": _Style("Flux, cell means", "magma", may_be_logarithmic=True),
    "coefficient": _Style("Coefficient, cell means", "cividis", may_be_logarithmic=True),
    "error": _Style("Error bound by element", "YlOrRd", shows_elements=True),
    "error_density": _Style("Error density", "YlOrRd", may_be_logarithmic=True),
    "H": _Style("Element size H", "Blues_r", shows_elements=True),
    "h": _Style("Fine cell size h", "Blues_r", shows_elements=True),
    "degree": _Style("Fine degree", "Greens", shows_elements=True, is_integer=True),
    "modes": _Style("Modes per face", "Purples", shows_elements=True, is_integer=True),
    "oversampling": _Style("Oversampling", "Oranges", shows_elements=True),
}
_PICTURES = {
    "overview": ("coefficient", "solution", "flux", "error"),
    "solution": ("solution",),
    "flux": ("flux",),
    "coefficient": ("coefficient",),
    "error": ("error", "error_density"),
    "maps": ("H", "oversampling", "h", "modes", "degree", "error"),
}
_ADAPTIVE = ("maps", "convergence")


def write_pictures(
    folder: Path, names: Sequence[str], image: Image, summary: Mapping[str, Any]
) -> None:
    """Draw these pictures, but those of an adaptive run only after one."""
    for name in names:
        if name not in _ADAPTIVE or summary.get("history"):
            draw(name, image, summary).savefig(folder / f"{name}.png", dpi=_DPI)


def draw(name: str, image: Image, summary: Mapping[str, Any]) -> Figure:
    if name == "convergence":
        return draw_convergence(summary)
    return draw_layers(image, _PICTURES[name], headline(summary) if name == "overview" else None)


def draw_layers(image: Image, layers: Sequence[str], title: str | None = None) -> Figure:
    """One panel per layer, arranged to suit the domain's shape."""
    shape = image.layers[layers[0]].shape
    aspect = shape[1] / shape[0] if len(shape) == 2 else 0.55
    if len(layers) <= 2 or aspect >= 2:
        columns = 1 if aspect < 0.5 else len(layers)
    else:
        columns = len(layers) // 2 if aspect >= 0.5 else 2
    width = (4.6 if len(layers) == 1 else 3.2) / np.sqrt(aspect)
    figure, panels = _panels(len(layers) // columns, columns, width, width * aspect, title)
    for axes, layer in zip(panels, layers, strict=True):
        (_draw_curve if len(shape) == 1 else _draw_plane)(axes, image, layer)
    return figure


def draw_convergence(summary: Mapping[str, Any]) -> Figure:
    """What the tolerance limits, the indicators that steered the run, and the sizes."""
    history = summary["history"]
    figure, (goal, parts, sizes) = _panels(1, 3, 3.4, 3.0)
    # Upscaling adapts once per direction, each from iteration 0: those lines are left apart.
    restarts = [place for place, step in enumerate(history) if place and not step["iteration"]]

    def plot(axes: Axes, label: str, values: Sequence[float | None]) -> None:
        points = np.array([range(len(history)), values], dtype=float)
        points[1, points[1] <= 0] = np.nan
        if np.isfinite(points[1]).any():
            axes.plot(*np.insert(points, restarts, np.nan, axis=1), "o-", label=label)

    bounds = [step["relative_error_bound"] for step in history]
    widths = [step.get("measure", bound) for step, bound in zip(history, bounds, strict=True)]
    plot(goal, "error bound", bounds)
    if widths != bounds:
        plot(goal, "interval width", widths)
    if tolerance := _tolerance(summary):
        goal.axhline(tolerance, color="0.3", linestyle="--", label="tolerance")
    plot(parts, "bound", [step["error_bound"] for step in history])
    indicators = [step.get("indicators") or {} for step in history]
    for name in dict.fromkeys(name for step in indicators for name in step):
        plot(parts, name, [step.get(name) for step in indicators])
    for name in ("fine_cells", "coarse_dofs", "elements"):
        plot(sizes, name.replace("_", " "), [step.get(name) for step in history])

    for axes, title in [(goal, "Relative accuracy"), (parts, "Indicators"), (sizes, "Size")]:
        if axes.lines:
            axes.set_yscale("log")
            axes.legend()
        axes.set(title=title, xlabel="iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    if goal.lines:
        low, high = goal.get_ylim()
        goal.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,)))
        goal.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
        goal.yaxis.set_minor_formatter(NullFormatter())
    return figure


def _tolerance(summary: Mapping[str, Any]) -> float | None:
    sections = ("upscale", "adapt") if "effective" in summary else ("adapt",)
    given = [(summary["config"].get(section) or {}).get("tolerance") for section in sections]
    return next(filter(None, given), None)


def _panels(
    rows: int, columns: int, width: float, height: float, title: str | None = None
) -> tuple[Figure, list[Axes]]:
    """Axes of this size in inches. Matplotlib's layout engines would double the drawing time."""
    left, right, bottom, top = _MARGINS
    step = np.array([left + width + right, bottom + height + top])
    size = step * (columns, rows) + (0, 0.35 if title else 0)
    figure = Figure(figsize=tuple(size))
    if title:
        figure.suptitle(title, y=1 - 0.12 / size[1], fontweight="bold")
    origins = [step * (x, y) + (left, bottom) for y in range(rows)[::-1] for x in range(columns)]
    return figure, [
        figure.add_axes((*origin / size, *(width, height) / size)) for origin in origins
    ]


def _draw_curve(axes: Axes, image: Image, layer: str) -> None:
    values, style = image.layers[layer], _STYLES[layer]
    borders = np.linspace(image.box[0, 0], image.box[1, 0], len(values) + 1)
    axes.plot((borders[:-1] + borders[1:]) / 2, values, linewidth=1)
    if isinstance(_scale(values, style), LogNorm):
        axes.set_yscale("log")
    if style.is_integer:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(title=style.title, xlabel=image.axes[0], xlim=image.box[:, 0])
    axes.grid(alpha=0.3)


def _draw_plane(axes: Axes, image: Image, layer: str) -> None:
    values, style = image.layers[layer], _STYLES[layer]
    placement: dict[str, Any] = {
        "origin": "lower",
        "extent": tuple(image.box[:, :2].T.ravel()),
        "aspect": "auto",
    }
    scale = _scale(values, style)
    shown = axes.imshow(
        np.clip(values.T, scale.vmin or 0.0, None), style.colours, scale, **placement
    )
    if style.shows_elements:
        axes.imshow(_outlines(image.layers["element"].T), **placement)
    gap = 0.04 * np.sqrt(values.shape[1] / values.shape[0])
    bar = axes.inset_axes((1 + gap, 0, gap, 1))
    ticks = MaxNLocator(integer=True, min_n_ticks=1) if style.is_integer else None
    axes.figure.colorbar(shown, cax=bar, ticks=ticks)
    title = "|Flux|, cell means" if layer == "flux" else style.title
    if len(image.axes) == 3:
        title += f", {image.axes[2]} = {image.box[:, 2].mean():g}"
    axes.set_title(title, y=1, pad=16)  # above the axis' power of ten
    axes.set(xlabel=image.axes[0], ylabel=image.axes[1])


def _scale(values: np.ndarray, style: _Style) -> Normalize:
    """Logarithmic where most of a positive field would otherwise have one colour."""
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return Normalize(0, 1)
    low, high = finite.min(), finite.max()
    if high - low <= 1e-9 * abs(high):  # constant but for rounding, which is not worth showing
        margin = 1 if style.is_integer else 0.1 * abs(high) or 1
        return Normalize(high - margin if high else 0, high + margin)
    if style.may_be_logarithmic and low >= 0:
        typical = max(np.quantile(finite, 0.1), _LOG_FLOOR * high)
        if high > _LOG_SPAN * typical:
            return LogNorm(max(np.quantile(finite, 0.001), _LOG_FLOOR * high), high)
    return Normalize(low, high)


def _outlines(elements: np.ndarray) -> np.ndarray:
    """An RGBA overlay of the elements' borders, fainter where they would hide the picture."""
    borders = np.zeros(elements.shape, dtype=bool)
    borders[1:] |= np.abs(np.diff(elements, axis=0)) > 0
    borders[:, 1:] |= np.abs(np.diff(elements, axis=1)) > 0
    overlay = np.zeros((*elements.shape, 4), dtype=np.uint8)
    overlay[borders, 3] = 255 * max(0.0, 0.6 - 2 * float(borders.mean()))
    return overlay
