"""The picture of an adaptive run's history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import PIL.Image

from msfem_dolfinx.output.canvas import Canvas
from msfem_dolfinx.output.panels import Scale, Sheet

type Curves = dict[str, list[float | None]]

_ROW = 24  # of the legend, in pixels


def curves(summary: Mapping[str, Any]) -> dict[str, Curves]:
    """By panel: what the tolerance limits, the indicators that steered the run, and the sizes."""
    history = summary["history"]
    bounds = [step["relative_error_bound"] for step in history]
    widths = [step.get("measure", bound) for step, bound in zip(history, bounds, strict=True)]
    adapt = summary["config"].get("adapt") or {}
    of_norm = "tolerance" in adapt and not adapt.get("quantity") and "effective" not in summary
    name = "without Robin layers" if of_norm else "interval width"
    goal = {"error bound": bounds, name: widths if widths != bounds else []}
    goal["tolerance"] = [_tolerance(summary)] * len(history)
    indicators = [step.get("indicators") or {} for step in history]
    parts = {name: [step.get(name) for step in indicators] for step in indicators for name in step}
    sizes = ("fine_cells", "coarse_dofs", "elements")
    return {
        "Relative accuracy, %": {name: [v and 100 * v for v in goal[name]] for name in goal},
        "Indicators": {"bound": [step["error_bound"] for step in history], **parts},
        "Size": {name.replace("_", " "): [step.get(name) for step in history] for name in sizes},
    }


def paint_convergence(summary: Mapping[str, Any]) -> PIL.Image.Image:
    history, canvas = summary["history"], Canvas(Sheet(1, 3, 3.4, 3.6), ["tab10"])
    width, height, across = canvas.width, canvas.height, Scale(-0.5, len(history) - 0.5)
    for (left, top), (title, given) in zip(canvas.corners, curves(summary).items(), strict=True):
        arrays = {name: np.array(values, dtype=float) for name, values in given.items()}
        arrays = {name: np.where((v > 0) & (v < np.inf), v, np.nan) for name, v in arrays.items()}
        shown = {name: values for name, values in arrays.items() if np.isfinite(values).any()}
        everything = [*shown.values()] or [np.ones(1)]
        low, high = np.nanmin(everything) / 1.7, np.nanmax(everything) * 1.7
        free = min((len(shown) + 0.5) * _ROW / height, 0.5)  # for the legend, above the curves
        scale = Scale(low, low * (high / low) ** (1 / (1 - free)), is_logarithmic=True)
        canvas.frame(np.zeros((height, width), np.uint8), left, top)
        canvas.title(title, left, top)
        canvas.axis(across, left, top + height, width, "below", "iteration", whole=True)
        canvas.axis(scale, left, top + height, height, "left", "")
        x = left + width * across.shares(np.arange(len(history)))
        for row, (name, values) in enumerate(shown.items()):
            colour = int(canvas.coloured(np.array(row % 9 / 8), "tab10"))
            y, level = top + height * (1 - scale.shares(values)), top + _ROW * (row + 0.8)
            canvas.pen.line((left + 15, level, left + 45, level), colour, 3)
            canvas.write(name, left + 55, level, "lm")
            if name == "tolerance":
                canvas.pen.line((left, y[0], left + width - 1, y[0]), colour, 2)
                continue
            for at in np.flatnonzero(np.isfinite(y)):
                canvas.pen.ellipse((x[at] - 5, y[at] - 5, x[at] + 5, y[at] + 5), colour)
                # Upscaling adapts once per direction, each from iteration 0.
                if at and history[at]["iteration"] and np.isfinite(y[at - 1]):
                    canvas.pen.line((x[at - 1], y[at - 1], x[at], y[at]), colour, 3)
    return canvas.picture


def _tolerance(summary: Mapping[str, Any]) -> float | None:
    sections = ("upscale", "adapt") if "effective" in summary else ("adapt",)
    given = [(summary["config"].get(section) or {}).get("tolerance") for section in sections]
    return next(filter(None, given), None)
