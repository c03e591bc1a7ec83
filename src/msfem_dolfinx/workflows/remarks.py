"""What to tell the user about a config before the work: its data, and likely slips."""

from __future__ import annotations

from collections.abc import Iterator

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
    return [f"source: {_shown(resolved['source'])}", f"conditions: {'; '.join(conditions)}"]


def likely_slips(config: Config, command: str) -> Iterator[str]:
    """Warnings about input that is valid, but hardly what was meant for this command."""
    data = [config.source, *(condition.value for condition in config.boundary.values())]
    if command in ("run", "check") and all(getattr(d, "constant", None) == 0 for d in data):
        yield "The source and all boundary data are zero, so the solution is zero."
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


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return f"({', '.join(f'{k}: {_shown(v)}' for k, v in value.items() if v or v == 0)})"
    return f"{value:.12g}" if isinstance(value, float) else " ".join(str(value).split())
