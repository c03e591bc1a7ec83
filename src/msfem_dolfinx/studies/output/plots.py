"""Drawing a study's plots."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from msfem_dolfinx.output.pictures import as_files
from msfem_dolfinx.output.report import interval
from msfem_dolfinx.studies.output.curves import Curve, Plot
from msfem_dolfinx.studies.output.names import label

_MAX_LEGEND = 20
_MAX_TICKS = 10
_MAX_WORDS = 30
_LOG_SPAN, _WIDE_SPAN = 2.5, 30
_MARKERS = "osD^vPX<>*"
_BAND, _INNER_BAND = 0.2, 0.45
_DPI = 200
_GREY = "0.35"
_SETTLED = 4
"""The intervals of fewer samples are too wide to set the scale."""


def draw_files(plot: Plot) -> list[bytes]:
    """As PNG and as PDF."""
    return as_files(lambda: draw(plot), ("png", "pdf"), _DPI)


def title(plot: Plot) -> str:
    has_reference = any(curve.is_compared for curve in plot.curves)
    subject = {
        "error": "True error and its bound" if has_reference else "Energy error",
        "effectivity": "Effectivity",
        "measure": "Width of the interval",
        "mean": f"Mean of {plot.subject}",
    }.get(plot.kind, plot.subject)
    if plot.kind == "running":
        return f"Running mean of {subject}"
    return f"{subject} against {plot.axis}" if plot.axis else f"{subject} by case"


def draw(plot: Plot) -> Figure:
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    _set_x_axis(axes, plot)
    _set_y_axis(axes, plot)
    handles: list[Artist] = []
    for index, (curve, style) in enumerate(zip(plot.curves, _styles(plot), strict=True)):
        if np.isfinite([curve.lower, curve.upper, curve.line]).any():
            _draw_curve(axes, plot, curve, style, (index + 0.5) / len(plot.curves) - 0.5)
            if name := _name(axes, plot, curve):
                handles.append(Line2D([], [], label=name, **style))
    if len(handles) > _MAX_LEGEND:
        handles = [Line2D([], [], color=_GREY, label=f"{len(handles)} curves; see study.csv")]
    handles += _key(plot)
    columns = 2 if all(len(str(own.get_label())) <= 44 for own in handles) else 1
    figure.set_size_inches(5.6, 3.7 + 0.19 * -(-len(handles) // columns))
    if handles:
        figure.legend(
            handles=handles, loc="outside lower left", ncols=columns, frameon=False, fontsize=8.5
        )
    axes.set_title(textwrap.fill(label(title(plot), 110), 56), loc="left", fontsize=11)
    axes.grid(color="0.9", linewidth=0.8)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _styles(plot: Plot) -> list[dict[str, Any]]:
    """With several keys the first has the colour and the others the marker."""
    firsts = list(dict.fromkeys(curve.words[:1] for curve in plot.curves))
    rests = list(dict.fromkeys(curve.words[1:] for curve in plot.curves))
    styles = []
    for index, curve in enumerate(plot.curves):
        colour, marker = firsts.index(curve.words[:1]), rests.index(curve.words[1:])
        if len(rests) == 1 or len(firsts) == 1 or plot.kind == "running":
            colour = marker = index
        shape = "" if plot.kind == "running" else _MARKERS[marker % len(_MARKERS)]
        styles.append({"color": f"C{colour % 10}", "marker": shape, "markersize": 4.5})
    return styles


def _name(axes: Axes, plot: Plot, curve: Curve) -> str:
    note = ""
    if plot.kind == "running":
        note = f"mean in {interval({'lower': curve.lower[-1], 'upper': curve.upper[-1]})}"
    elif plot.kind != "effectivity" and axes.get_xscale() == axes.get_yscale() == "log":
        slope = curve.slope(_marked(plot, curve))
        note = "" if slope is None else f"slope {round(slope, 2) + 0.0:.2f}"
    return ": ".join(filter(None, [label(curve.label, 64), note]))


def _marked(plot: Plot, curve: Curve) -> np.ndarray:
    """The values that get the markers and the solid line."""
    if plot.kind == "interval" or curve.is_compared:
        one_side = np.fmax(curve.lower, curve.upper)
        return np.where(
            np.isnan(curve.lower + curve.upper), one_side, (curve.lower + curve.upper) / 2
        )
    return curve.line


def _draw_curve(axes: Axes, plot: Plot, curve: Curve, style: dict[str, Any], shift: float) -> None:
    x, colour, marked = curve.x, style["color"], _marked(plot, curve)
    joined = plot.is_numeric and np.ptp(x) > 0
    if not plot.is_numeric:
        x = x + 0.4 * shift
    bands = [(curve.lower, curve.upper, _BAND)]
    bands += [(*curve.inner, _INNER_BAND)] if curve.inner else []
    for lower, upper, alpha in bands:
        if axes.get_yscale() == "log":  # a lower bound of zero reaches off the plot
            lower = np.maximum(lower, axes.get_ylim()[0])
        if joined:
            axes.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0)
        else:
            axes.vlines(x, lower, upper, color=colour, alpha=1.5 * alpha, linewidth=9)
    if curve.is_compared:
        axes.plot(x, curve.line, "_--" if joined else "_", color=colour, linewidth=1, markersize=9)
    axes.plot(x, marked, linestyle="-" if joined else "", linewidth=1.3, **style)
    unsure = ~curve.guaranteed
    axes.plot(x[unsure], marked[unsure], linestyle="", markerfacecolor="white", **style)


def _key(plot: Plot) -> list[Artist]:
    """What the lines and bands mean."""

    def band(words: str, alpha: float = _BAND) -> Artist:
        return Patch(color=_GREY, alpha=1.5 * alpha, linewidth=0, label=words)

    def line(words: str, **look: Any) -> Artist:
        return Line2D([], [], color=_GREY, label=words, **look)

    key: list[Artist] = []
    proved = np.concatenate([curve.guaranteed for curve in plot.curves])
    if plot.kind == "error":
        compared = {curve.is_compared for curve in plot.curves}
        key += [line("upper bound", linestyle="--", linewidth=1)] if True in compared else []
        solid = "true error" if True in compared else "upper bound"
        key.append(line(solid + "; of adaptive steps, the bound" * (len(compared) > 1), marker="."))
        key.append(band("the true error lies in the band" if any(proved) else "estimated range"))
    elif plot.kind == "interval":
        if any(np.isfinite(curve.lower + curve.upper).any() for curve in plot.curves):
            key.append(band("the exact value lies in the band" if any(proved) else "estimate"))
        else:
            is_lower = any(np.isfinite(curve.lower).any() for curve in plot.curves)
            key.append(line(f"the exact value is at {'least' if is_lower else 'most'} this"))
    elif plot.kind == "spread":
        key.append(band("the value of every block lies in the band"))
    elif plot.kind in ("mean", "running"):
        key += [band("95%: sampling and discretisation"), band("discretisation alone", _INNER_BAND)]
    if not all(proved):
        key.append(line("no guarantee", marker="o", linestyle="", markerfacecolor="white"))
    return key


def _set_x_axis(axes: Axes, plot: Plot) -> None:
    axes.set_xlabel(label(plot.axis, 64))
    if not plot.is_numeric:
        places = list(plot.ticks)[:: -(-len(plot.ticks) // _MAX_WORDS)]
        words = [label(plot.ticks[place], 24) for place in places]
        slanted = len(words) * max(map(len, words)) > 55
        look: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(places, words, **(look if slanted else {}))
        axes.set_xlim(-0.5, len(plot.ticks) - 0.5)
        return
    values = np.unique(np.concatenate([curve.x for curve in plot.curves]))
    axes.xaxis.set_major_formatter(FuncFormatter(_number))
    if plot.kind == "running":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.set_xlim(1, values[-1])
        return
    logarithmic = values[0] > 0 and values[-1] >= 2 * values[0]
    if (
        plot.kind in ("interval", "spread", "mean") and len(values) > 2
    ):  # no rate to read, so space them best
        logarithmic = logarithmic and np.ptp(np.diff(values)) > 1e-6 * values[-1]
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(_log_ticks(values))
        axes.xaxis.set_major_formatter(FuncFormatter(_number))
        axes.xaxis.set_minor_locator(NullLocator())
    gaps = np.diff(np.log(values) if logarithmic else values)
    if len(values) <= _MAX_TICKS and (gaps > 0.08 * gaps.sum()).all():
        typed = [plot.ticks.get(value, "") for value in values]
        is_short = all(0 < len(text) <= 7 for text in typed)
        axes.set_xticks(values, typed if is_short else [_number(float(f"{v:.4g}")) for v in values])


def _set_y_axis(axes: Axes, plot: Plot) -> None:
    names = {
        "effectivity": "bound / true error, at most",
        "measure": "width, as the tolerance measures it",
    }
    axes.set_ylabel(label(names.get(plot.kind, plot.subject)))
    first = _SETTLED if plot.kind == "running" else 0
    own = [a[min(first, len(a) - 1) :] for c in plot.curves for a in (c.lower, c.upper, c.line)]
    values = np.concatenate(own)
    values = values[np.isfinite(values)]
    is_size = plot.kind in ("error", "l2_error", "measure")
    if plot.kind == "error" and (bounds := np.concatenate(own[1::3])).max(initial=0) > 0:
        values = values[values >= np.nanmin(bounds) / _WIDE_SPAN]  # a lower bound may say nothing
    values = values[values > 0] if is_size and (values > 0).any() else values
    low, high = values.min(), values.max()
    if low > 0 and high >= (_LOG_SPAN if is_size else _WIDE_SPAN) * low:
        axes.set_yscale("log")
        margin = (high / low) ** 0.06
        axes.set_ylim(low / margin, high * margin)
        axes.yaxis.set_major_locator(_log_ticks(values))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.yaxis.set_major_formatter(FuncFormatter(_number))
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
        if is_size and high > 0:
            axes.set_ylim(0, 1.15 * high)
        elif plot.kind == "running" and high > low:
            axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    if plot.kind == "effectivity":
        axes.axhline(1, color=_GREY, linewidth=0.8)
    if plot.kind == "error":
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))


def _number(value: float, _: object = None) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 and value % 1 == 0 else f"{value:g}"


def _log_ticks(values: np.ndarray) -> LogLocator:
    span = values.max() / values.min()
    return LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if span < 6 else (1, 2, 5) if span < 300 else (1,))
