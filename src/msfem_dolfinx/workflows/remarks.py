"""What to tell the user about a config before the work: its data, and likely slips."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf

from msfem_dolfinx.config import Config


def describe_data(config: Config) -> list[str]:
    """The source and the boundary conditions, defaults included."""
    resolved = config.resolved()
    conditions = [
        f"{kind} {_shown(value)} on {part}"
        for part, condition in resolved["boundary"].items()
        for kind, value in condition.items()
    ]
    if "all" not in config.boundary:
        conditions.append("any other part is insulated")
    wells = [f"well {name}: {_shown(well)}" for name, well in resolved["wells"].items()]
    return [f"source: {_shown(resolved['source'])}", *wells, f"conditions: {'; '.join(conditions)}"]


def data_slips(config: Config) -> list[str]:
    """A warning if the data drive nothing, or if the default source is not the one it seems."""
    conditions, is_default = config.boundary.values(), config.raw.get("source") is None
    flows = [config.source, *(part.value for part in conditions if part.kind == "neumann")]
    levels = {part.value.constant for part in conditions if part.kind != "neumann"} or {0}
    is_still = all(getattr(flow, "constant", None) == 0 for flow in flows)
    is_still &= not any(well.rate for well in config.wells.values())
    if is_still and levels == {0}:
        fact = "The source and all boundary data are zero, so the solution is zero."
    elif is_still and is_default and len(levels) == 1 and None not in levels:
        fact = "Nothing drives a flow, so the solution is constant."
    elif is_default and not config.wells and _has_only_set_boundary(config):
        fact = "The `boundary` comes from --set or a study, and turns the source off."
    else:
        return []
    rule = " `source` defaults to 0 if `boundary` is given, and else to 1; give the one you mean."
    return [fact + rule * is_default]


def _has_only_set_boundary(config: Config) -> bool:
    """Whether overrides or a study's case gave all of it."""
    if config.raw.get("boundary") is None:
        return False
    # The origin lists each key of a file, but of a value that was set only the key that set it.
    keys = config._origin.lines
    parts = {key.split(".")[1] for key in keys if key.startswith("boundary.")}
    return not parts if "boundary" in keys else parts >= set(config.boundary)


def likely_slips(config: Config, command: str) -> Iterator[str]:
    """Warnings about input that is valid, but hardly what was meant for this command."""
    tolerances = {
        "adapt": config.adapt and config.adapt.tolerance,
        "upscale": command in ("upscale", "check") and config.upscale.tolerance,
    }
    for section, tolerance in tolerances.items():
        if tolerance and tolerance >= 1:
            yield (
                f"{section}.tolerance is a ratio, so {tolerance:g} allows {100 * tolerance:g}%. "
                f"For {tolerance:g}%, write {tolerance / 100:g}."
            )
    if config.study and command != "check":
        yield f"`msfem {command}` solves one case and ignores `study`; use `msfem study`."


def wide_interval(name: str, value: float, radius: float, scale: float, remedy: str) -> list[str]:
    """A warning if it is wider than half the value, and than half its `Intervals.scales`."""
    if not 2 * radius > max(abs(value), scale) / 2:
        return []
    if radius == inf:
        return [f"'{name}' has no interval, since the fine grid is too coarse for it; {remedy}."]
    return [
        f"The interval of '{name}' is {2 * radius:.3g} wide for a value of {value:.3g}, so it says "
        f"little; {remedy}."
    ]


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return f"({', '.join(f'{k}: {_shown(v)}' for k, v in value.items() if v or v == 0)})"
    return f"{value:.12g}" if isinstance(value, float) else " ".join(str(value).split())
