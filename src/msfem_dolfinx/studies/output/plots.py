"""Drawing a study's plots."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from msfem_dolfinx.output.pictures import as_png
from msfem_dolfinx.studies.output.curves import Curve, Plot, label

_MAX_LEGEND = 12
_MAX_TICKS = 10
_MAX_WORDS = 30
_LOG_SPAN = 2.5
_MARKERS = "osD^v"


def draw_png(plot: Plot) -> bytes:
    return as_png(lambda: draw(plot), plain_text=True)


def title(plot: Plot) -> str:
    return f"{plot.subject or 'Relative error'} against {plot.axis}"


def draw(plot: Plot) -> Figure:
    named = len(plot.curves) if len(plot.curves) <= _MAX_LEGEND else 0
    figure = Figure(figsize=(6.4, 4.0 + 0.2 * named), layout="constrained")
    axes = figure.subplots()
    _set_x_axis(axes, plot)
    _set_y_axis(axes, plot)
    with_slopes = plot.subject is None and axes.get_xscale() == axes.get_yscale() == "log"
    for index, curve in enumerate(plot.curves):
        if np.isnan(curve.upper).all():
            continue
        slope = curve.slope() if with_slopes else None
        words = [curve.label, "" if slope is None else f"slope {slope:.2f}"]
        _draw_curve(axes, plot, curve, index, ": ".join(filter(None, words)))
    axes.set_title(label(title(plot), 64), loc="left", fontsize=11)
    axes.grid(color="0.9", linewidth=0.8)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    if named and axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower left", frameon=False, fontsize=8.5)
    return figure


def _draw_curve(axes: Axes, plot: Plot, curve: Curve, index: int, name: str) -> None:
    colour, marker = f"C{index % 10}", _MARKERS[index % len(_MARKERS)]
    x, lower, upper = curve.x, curve.lower, curve.upper
    if axes.get_yscale() == "log":
        lower = np.where(lower > 0, lower, np.nan)
    joined = plot.ticks is None and len(set(x)) == len(x) > 1
    if joined:
        axes.fill_between(x, lower, upper, color=colour, alpha=0.13, linewidth=0)
    else:
        if plot.ticks is not None:
            x = x + 0.4 * ((index + 0.5) / len(plot.curves) - 0.5)
        axes.vlines(x, lower, upper, color=colour, alpha=0.35, linewidth=4)
    style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5}
    axes.plot(x, upper, linestyle="-" if joined else "", label=label(name, 100), **style)
    axes.plot(x, lower, linestyle=":" if joined else "", marker="_", color=colour, linewidth=1)
    unsure = ~curve.guaranteed
    axes.plot(x[unsure], upper[unsure], linestyle="", markerfacecolor="white", **style)


def _set_x_axis(axes: Axes, plot: Plot) -> None:
    axes.set_xlabel(label(plot.axis, 64))
    if plot.ticks is not None:
        places = range(0, len(plot.ticks), -(-len(plot.ticks) // _MAX_WORDS))
        words = [label(plot.ticks[place], 24) for place in places]
        axes.set_xticks(places, words, rotation=30, ha="right", rotation_mode="anchor")
        axes.set_xlim(-0.5, len(plot.ticks) - 0.5)
        return
    values = np.unique(np.concatenate([curve.x for curve in plot.curves]))
    logarithmic = values[0] > 0 and values[-1] >= _LOG_SPAN * values[0]
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(_log_ticks(values))
        axes.xaxis.set_minor_locator(NullLocator())
    gaps = np.diff(np.log(values) if logarithmic else values)
    if len(values) <= _MAX_TICKS and (gaps > 0.07 * gaps.sum()).all():
        axes.set_xticks(values)
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def _set_y_axis(axes: Axes, plot: Plot) -> None:
    if plot.subject is not None:
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_ylabel(label(plot.subject))
        return
    axes.set_ylabel("error / energy norm")
    values = np.concatenate([curve.upper for curve in plot.curves])
    values = values[np.isfinite(values)]
    if len(values) and values.min() > 0 and values.max() >= 2 * values.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(_log_ticks(values))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))


def _log_ticks(values: np.ndarray) -> LogLocator:
    return LogLocator(subs=(1, 2, 5) if values.max() < 300 * values.min() else (1,))
