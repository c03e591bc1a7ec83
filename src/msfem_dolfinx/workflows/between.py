"""From the least and the greatest medium of a range, to all media between them.

Under each kind of conditions the effective tensor is a least energy, so it grows with A as a
quadratic form: K_least <= K <= K_greatest.
"""

from __future__ import annotations

from collections.abc import Mapping
from math import sqrt
from typing import Any

type Entries = dict[str, dict[str, float]]


def effective(least: Entries, greatest: Entries) -> Entries:
    """An entry off the diagonal does not grow with A, and may leave the range of its two ends.

    With D = K_greatest - K_least, it lies within sqrt(D_ii D_jj) / 2 of their mean.
    """

    def spread(axis: str) -> float:
        return sqrt(max(greatest[2 * axis]["upper"] - least[2 * axis]["lower"], 0))

    found = {}
    for name, low in least.items():
        high = greatest[name]
        if name[0] == name[1]:
            found[name] = {"lower": low["lower"], "upper": high["upper"]}
            continue
        radius = spread(name[0]) * spread(name[1]) / 2
        found[name] = {
            "lower": (low["lower"] + high["lower"]) / 2 - radius,
            "upper": (low["upper"] + high["upper"]) / 2 + radius,
        }
    return found


def summary(least: Mapping[str, Any], greatest: Mapping[str, Any]) -> dict[str, Any]:
    """Each end's own figures, and how much of each diagonal width no solve could remove."""
    widths, shares = {}, {}
    for name, low in least["effective"].items():
        if name[0] == name[1]:
            high = greatest["effective"][name]
            widths[name] = max(high["lower"] - low["upper"], 0.0)
            shares[name] = widths[name] and widths[name] / (high["upper"] - low["lower"])
    return {"least": least, "greatest": greatest, "data_width": widths, "data_share": shares}


def warnings(least: Mapping[str, Any], greatest: Mapping[str, Any]) -> list[str]:
    return [
        f"With the lower end of each range the sample does not percolate along {name[0]}, so the "
        "effective value may be 0, and the tortuosity has no upper bound."
        for name, low in least["effective"].items()
        if name[0] == name[1] and low["upper"] == 0 < greatest["effective"][name]["upper"]
    ]
