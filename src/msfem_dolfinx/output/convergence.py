"""What the picture of an adaptive run's history shows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

type Curves = dict[str, list[float | None]]


def curves(summary: Mapping[str, Any]) -> dict[str, Curves]:
    """By panel: what the tolerance limits, the indicators that steered the run, and the sizes."""
    history = summary["history"]
    bounds = [step["relative_error_bound"] for step in history]
    widths = [step.get("measure", bound) for step, bound in zip(history, bounds, strict=True)]
    adapt = summary["config"].get("adapt") or {}
    of_norm = bool(adapt) and not adapt.get("quantity") and "effective" not in summary
    name = "without Robin layers" if of_norm else "interval width"
    goal = {"error bound": bounds, name: widths if widths != bounds else []}
    goal["tolerance"] = [_tolerance(summary)] * len(history)
    accuracy = {
        "Relative accuracy, %": {name: [v and 100 * v for v in goal[name]] for name in goal}
    }
    if adapt.get("width") and "effective" not in summary:
        accuracy = {"Interval": {"width": widths, "tolerance": [adapt["width"]] * len(history)}}
    indicators = [step.get("indicators") or {} for step in history]
    parts = {name: [step.get(name) for step in indicators] for step in indicators for name in step}
    sizes = ("fine_cells", "coarse_dofs", "elements")
    return {
        **accuracy,
        "Indicators": {"bound": [step["error_bound"] for step in history], **parts},
        "Size": {name.replace("_", " "): [step.get(name) for step in history] for name in sizes},
    }


def stage_words(step: Mapping[str, Any]) -> tuple[str, ...]:
    """Which of an `upscale`'s adaptive loops an entry of its history belongs to."""
    along = step.get("directions") and f"along {', '.join(step['directions'])}"
    return tuple(filter(None, [along, step.get("medium") and f"{step['medium']} medium"]))


def _tolerance(summary: Mapping[str, Any]) -> float | None:
    sections = ("upscale", "adapt") if "effective" in summary else ("adapt",)
    given = [(summary["config"].get(section) or {}).get("tolerance") for section in sections]
    return next(filter(None, given), None)
