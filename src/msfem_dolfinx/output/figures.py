"""Matplotlib figures of a sampled result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, StrMethodFormatter

from msfem_dolfinx.output.convergence import curves, stage_words
from msfem_dolfinx.output.marks import Mark, driven_axis, marks
from msfem_dolfinx.output.panels import LAYERS, STYLES, Scale, outlines
from msfem_dolfinx.output.raster import Image
from msfem_dolfinx.output.report import (
    headline,
    interval,
    is_proved,
    lead,
    percent,
    sharpened_bound,
)

_MARGINS = (0.85, 1.15, 0.55, 0.7)  # left, right, bottom and top of a panel, in inches
_ARROW = "\N{LONG RIGHTWARDS ARROW}"
_MOST_NAMES, _TITLE_LETTERS = 12, 85


def draw(name: str, image: Image, summary: Mapping[str, Any]) -> Figure:
    if name == "convergence":
        return _draw_history(summary)
    layers, titles = LAYERS[name], {}
    if image.is_sharpened and name in ("overview", "error"):
        layers = tuple(dict.fromkeys("error_density" if own == "error" else own for own in layers))
        if (bound := sharpened_bound(summary)) < np.inf:
            titles["error_density"] = f"Error density\n({percent(bound)} in all)"
    if "error" in layers and (norm := summary.get("energy_norm")):
        image = replace(image, layers=image.layers | {"error": 100 * image.layers["error"] / norm})
        titles["error"] = _error_title(image, summary)
    title = _title(summary) if name == "overview" else None
    figure = draw_layers(image, layers, title, titles)
    places, driven = list(marks(summary, sorted(image.axes))), driven_axis(summary)
    for axes, layer in zip(figure.axes, layers, strict=True):
        is_named = len(places) <= _MOST_NAMES and (layer == "solution" or len(layers) == 1)
        _draw_marks(axes, image, layer, places, is_named)
        for axis, own in zip(image.axes[:2], (axes.xaxis, axes.yaxis), strict=False):
            if axis == driven:
                own.set_label_text(f"{axis}, along the flow {_ARROW}", fontweight="bold")
    return figure


def _title(summary: Mapping[str, Any]) -> str:
    if (axis := driven_axis(summary)) is None:
        found = (summary.get("quantities") or {}).items()
        listed = ";  ".join(f"{name} in {interval(ends)}" for name, ends in found)
        leads = len(found) > 1 and is_proved(summary) and lead(summary) != headline(summary)
        return listed if leads and len(listed) <= _TITLE_LETTERS else lead(summary)
    title = f"Effective {2 * axis} in {interval(summary['effective'][2 * axis])}"
    return title if is_proved(summary) else f"{title}, not guaranteed"


def _error_title(image: Image, summary: Mapping[str, Any]) -> str:
    """The elements' shares add up in squares, to the bound unless sharpening has lowered that."""
    word, bound = "bound" if is_proved(summary) else "estimate", summary["relative_error_bound"]
    if "sharpening" in summary and image.error > 1.01 * summary["error_bound"]:
        before = percent(image.error / summary["energy_norm"])
        return f"Error {word} by element, %\n({before} in all, before sharpening)"
    return f"Error {word} by element, %\n({percent(bound)} in all)"


def _draw_marks(
    axes: Axes, image: Image, layer: str, places: Sequence[Mark], is_named: bool
) -> None:
    """One that lies off the slice is hollow, and says where it is. Neighbours share a label."""
    labels: list[tuple[np.ndarray, tuple[float, float], list[str]]] = []
    for mark in places:
        at = np.array([*map(mark.at.get, image.axes, image.box.mean(axis=0))])
        shares = (at - image.box[0]) / np.ptp(image.box, axis=0)
        is_off, values = len(at) == 3 and abs(shares[2] - 0.5) > 0.01, image.layers[layer]
        name = f"{mark.name}, {image.axes[2]} = {at[2]:.4g}" if is_off else mark.name
        place = at[0], at[1] if len(at) > 1 else values[int(shares[0] * (len(values) - 1))]
        look: dict[str, Any] = {"mfc": "none" if is_off else "white", "mec": "red", "zorder": 4}
        axes.plot(*place, mark.symbol, clip_on=False, scalex=False, scaley=False, ms=7, **look)
        near = (names for there, _, names in labels if np.abs(there - shares)[:2].max() < 0.06)
        if (names := next(near, None)) is None:
            labels.append((shares, place, names := []))
        names.append(name)
    for shares, place, names in labels if is_named else ():
        right, up = (1 if share <= 0.5 else -1 for share in (*shares, 1)[:2])
        axes.annotate(
            "\n".join(names),
            place,
            (7 * right, 7 * up),
            textcoords="offset points",
            ha="left" if right > 0 else "right",
            va="bottom" if up > 0 else "top",
            fontsize=9,
            bbox={"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1.5},
            annotation_clip=False,
            parse_math=False,
        )


def draw_layers(
    image: Image,
    layers: Sequence[str],
    title: str | None = None,
    titles: Mapping[str, str] | None = None,
) -> Figure:
    """A panel per layer, arranged to suit the domain's shape. `titles` replace the layers' own."""
    count, aspect = len(layers), image.aspect
    if count <= 2 or aspect >= 2:
        columns = 1 if aspect < 0.5 else count
    else:
        columns = count // 2 if aspect >= 0.5 else 2
    width = (4.6 if count == 1 else 3.2) / aspect**0.5
    figure, panels = _panels(count // columns, columns, width, width * aspect, title)
    for axes, layer in zip(panels, layers, strict=True):
        own = (titles or {}).get(layer, STYLES[layer].title)
        (_draw_curve if len(image.axes) == 1 else _draw_plane)(axes, image, layer, own)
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
        for start in starts:
            words = "\n".join(stage_words(history[start]))
            axes.text(start - 0.4, 0.02, words, transform=axes.get_xaxis_transform(), fontsize=9)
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
        figure.suptitle(title, y=1 - 0.12 / size[1], fontweight="bold", parse_math=False)
    origins = [step * (x, y) + (left, bottom) for y in range(rows)[::-1] for x in range(columns)]
    return figure, [figure.add_axes((*origin / size, *shares)) for origin in origins]


def _draw_curve(axes: Axes, image: Image, layer: str, title: str) -> None:
    values, style = image.layers[layer], STYLES[layer]
    borders = np.linspace(image.box[0, 0], image.box[1, 0], len(values) + 1)
    axes.plot((borders[:-1] + borders[1:]) / 2, values, linewidth=1)
    if Scale.of(values, style).is_logarithmic:
        axes.set_yscale("log")
    if style.is_integer:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(title=title, xlabel=image.axes[0], xlim=image.box[:, 0])
    axes.grid(alpha=0.3)


def _draw_plane(axes: Axes, image: Image, layer: str, title: str) -> None:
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
    if layer == "flux":
        title = title.replace("Flux", "|Flux|")
    if scale.constant is None:
        gap = 0.04 * image.aspect**0.5
        ticks = MaxNLocator(integer=True, min_n_ticks=1) if style.is_integer else None
        bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1 + gap, 0, gap, 1)), ticks=ticks)
        if scale.is_logarithmic and scale.high < 300 * scale.low:
            bar.locator, bar.formatter = LogLocator(subs=(1, 2, 5)), StrMethodFormatter("{x:g}")
            bar.minorticks_off()
    else:
        value = f"{scale.constant:.4g}" + (" where coloured" if np.isnan(values).any() else "")
        title = f"{title.removesuffix(', cell means')} = {value}"
    if len(image.axes) == 3:
        title += (
            f"{' at' if '\n' in title else '\nat'} {image.axes[2]} = {image.box[:, 2].mean():g}"
        )
    axes.set_title(title, y=1, pad=16, fontsize=11)  # above the axis' power of ten
    axes.set(xlabel=image.axes[0], ylabel=image.axes[1])
