"""What a summary gives a picture to point out: the direction of the load, and places."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Mark:
    """A named place by axis. A vertical well has no z."""

    name: str
    symbol: str
    at: dict[str, float]


def driven_axis(summary: Mapping[str, Any]) -> str | None:
    """That of the load whose fields an `upscale` keeps: the first along which anything flows."""
    entries = (summary.get("effective") or {}).items()
    return next((key[0] for key, ends in entries if key[0] == key[1] and ends["upper"]), None)


def slice_normal(summary: Mapping[str, Any], axes: Sequence[str]) -> int:
    """The axis across which a 3D result is cut: z, unless the flow runs along it."""
    boundary = (summary.get("config") or {}).get("boundary") or {}
    held = {part for part, condition in boundary.items() if "neumann" not in condition}
    flow = driven_axis(summary) if summary.get("effective") else held == {"zmin", "zmax"} and "z"
    return 1 if len(axes) == 3 and flow == "z" else 2


def marks(summary: Mapping[str, Any], axes: Sequence[str]) -> Iterator[Mark]:
    """Of the wells, the points and the extremes. `axes` are in the order of their coordinates."""
    config = {} if summary.get("effective") else summary.get("config") or {}
    for name, well in (config.get("wells") or {}).items():
        yield Mark(name, "o", dict(zip(axes, well["at"], strict=False)))
    for name, wanted in (config.get("quantities") or {}).items():
        found = (summary.get("quantities") or {}).get(name, {})
        if at := wanted.get("point") or found.get("at"):
            symbol = "P" if wanted.get("point") else "^" if wanted.get("max") else "v"
            yield Mark(name, symbol, dict(zip(axes, at, strict=False)))
