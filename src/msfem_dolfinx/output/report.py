"""The closing summary, for a person to read at a glance.

Upper bounds are rounded up and lower bounds down, so that what is printed holds too.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any, TypeGuard

from msfem_dolfinx.results.summary import MethodChoice

type Summary = Mapping[str, Any]
type Rows = Iterator[tuple[str, str]]

_WIDTH = 100
_MEANING = {
    "strict": "the true error cannot exceed the bound; every integral is exact",
    "quadrature": "the true error cannot exceed the bound, which is proved to cover quadrature",
    "sampled": "a callable was only sampled, and nothing is promised between its samples",
    "none": "this is an estimate, and the true error may be larger",
}


def is_proved(summary: Summary) -> bool:
    return summary.get("guarantee") not in ("none", "sampled")


def _has_infinite_energy(summary: Summary) -> bool:
    return summary.get("energy_norm", 0) is None and summary.get("bound_terms", {}) is None


def sharpened_bound(summary: Summary) -> float:
    """Relative, and infinite if there is none."""
    found = (summary.get("sharpening") or {}).get("relative_error_bound")
    return found if _is_number(found) else math.inf


def asks_for_intervals(config: Mapping[str, Any]) -> bool:
    """Whether a resolved config has quantities, and no tolerance on the energy error."""
    adapt = config.get("adapt")
    return bool(config.get("quantities")) and (not adapt or bool(adapt.get("quantity")))


def lead(summary: Summary) -> str:
    """One line on what the command was asked for."""
    config, quantities = summary.get("config") or {}, summary.get("quantities")
    if not (quantities and asks_for_intervals(config)) or summary.get("effective"):
        return headline(summary)
    target = (config.get("adapt") or {}).get("quantity")
    texts, is_guaranteed = dict(quantity_rows(summary)), is_proved(summary)
    if target is None and len(quantities) > 1:
        verdict = "enclosed" if is_guaranteed else "estimated, not guaranteed"
        return f"{len(quantities)} quantities, {verdict}"
    name = target or next(iter(quantities))
    return f"{name} = {texts[name]}" + ("" if is_guaranteed else "; estimated, not guaranteed")


def headline(summary: Summary) -> str:
    """The answer's quality in one line."""
    is_guaranteed = is_proved(summary)
    if summary.get("effective"):
        return "Effective tensor, " + ("enclosed" if is_guaranteed else "estimated, not guaranteed")
    if _has_infinite_energy(summary):
        verdict = "enclosed" if is_guaranteed else "estimated, not guaranteed"
        rest = f"; quantities {verdict}" if summary.get("quantities") else ""
        return f"No energy bound, since the Dirichlet data jump{rest}"
    relative, absolute = summary.get("relative_error_bound"), summary.get("error_bound")
    if _is_number(relative) and (sharpened := sharpened_bound(summary)) < relative:
        size = f"{percent(sharpened)} of the sharpened solution's energy norm"
    elif _is_number(relative):
        size = f"{percent(relative)} of the solution's energy norm"
    else:
        size = f"{rounded_up(absolute)} in the energy norm"
    return f"Error at most {size}" if is_guaranteed else f"Estimated error {size}, not guaranteed"


def format_summary(summary: Summary) -> str:
    rows, title = [*_bound(summary), *_answers(summary)], lead(summary)
    if title != headline(summary):
        rows = [*_answers(summary), ("solution", headline(summary)), *_bound(summary)]
    return _table(title, [*rows, *_adaptation(summary), *_cost(summary)], summary)


def format_store(summary: Summary) -> str:
    title = f"Stored, for data of degree {summary['store']['degree']}"
    size = sum(piece["size"] for piece in summary["store"]["pieces"])
    rows = [*_adaptation(summary), *_cost(summary), ("on disk", f"{size / 2**20:,.1f} MiB")]
    return _table(title, rows, summary)


def _table(title: str, rows: list[tuple[str, str]], summary: Summary) -> str:
    rows = [*rows, *(("warning", warning) for warning in summary.get("warnings") or ())]
    column = max((len(label) for label, _ in rows), default=0)
    lines = [title]
    for label, text in rows:
        start = f"  {label:<{column}}  "
        lines += textwrap.wrap(
            text,
            max(_WIDTH, len(start) + 40),
            initial_indent=start,
            subsequent_indent=" " * len(start),
            break_long_words=False,
            break_on_hyphens=False,
        )
    return "\n".join(lines)


def _bound(summary: Summary) -> Rows:
    if guarantee := summary.get("guarantee"):
        is_of_intervals = _has_infinite_energy(summary) and is_proved(summary)
        meaning = "each true value lies in its interval" if is_of_intervals else _MEANING[guarantee]
        yield "guarantee", f"{guarantee}: {meaning}"
    if summary.get("effective"):
        return  # the norms are those of the first load alone
    if _is_number(summary.get("energy_norm")):
        yield "energy norm", f"{summary['energy_norm']:.6g}"
    bound, lower = summary.get("error_bound"), summary.get("error_lower_bound")
    if _is_number(bound):
        terms = {name: v for name, v in (summary.get("bound_terms") or {}).items() if v}
        parts = ", ".join(f"{name} {value:.3g}" for name, value in terms.items())
        label = "error bound" if is_proved(summary) else "error estimate"
        text, relative = rounded_up(bound), summary.get("relative_error_bound")
        if _is_number(relative) and sharpened_bound(summary) < relative:
            text += f", or {percent(relative)}, for the solution on the mesh"
        yield label, text + (f"  ({parts})" if len(terms) > 1 else "")
        if _is_number(lower) and lower > 0:
            sharpness = (
                f"  (so the bound is at most {rounded_up(bound / lower)} times the true error)"
            )
            yield "lower bound", rounded_down(lower) + (sharpness if is_proved(summary) else "")


def quantity_rows(summary: Summary) -> Rows:
    for name, quantity in (summary.get("quantities") or {}).items():
        text, sides = _beside(quantity["value"], quantity), (quantity["lower"], quantity["upper"])
        if sides.count(None) != 1:
            text += f" in {interval(quantity)}"
        elif sides[1] is None:
            text += f", at least {rounded_down(sides[0], 7)}"
        else:
            text += f", at most {rounded_up(sides[1], 7)}"
        if "at" in quantity:
            text += f", at ({', '.join(f'{x:.6g}' for x in quantity['at'])})"
        yield name, text


def _answers(summary: Summary) -> Rows:
    yield from quantity_rows(summary)
    for entry, bounds in (summary.get("effective") or {}).items():
        text = interval(bounds)
        if entry[0] == entry[1] and bounds["lower"] > 0:
            text += f"  width {percent((bounds['upper'] - bounds['lower']) / bounds['lower'])}"
        for name in ("reuss", "voigt"):
            mean = summary.get(name)
            if isinstance(mean, Mapping):
                mean = mean.get(entry)
            if entry[0] == entry[1] and _is_number(mean):
                text += f"  {name.capitalize()} {_beside(mean, bounds)}"
        yield f"effective {entry}", text
        if (between := summary.get("between")) and entry[0] == entry[1] and bounds["upper"]:
            share = rounded_down(100 * between["data_share"][entry])
            least, most = (
                interval(between[end]["effective"][entry]) for end in ("least", "greatest")
            )
            ends = f"the least medium has {least}, the greatest {most}"
            yield "  of that width", f"at least {share}% is the data's: {ends}"
    for entry, bounds in summary.get("block_spread", {}).items():
        yield f"blocks {entry}", f"all {len(summary['blocks']):,} lie in {interval(bounds)}"
    if "sample_fraction" in summary:
        yield "sample", f"{100 * summary['sample_fraction']:.4g}% of the box; the rest is outside"
    least = summary.get("between", {}).get("least", summary)
    if least.get("conducting_fraction", 1) < 1 or "sample_fraction" in summary:
        yield from _porous(summary, least)


def _porous(summary: Summary, least: Summary) -> Rows:
    """`least` has the figures of the least medium in a range, and `summary` the greatest's."""

    def share(*ends: float) -> str:
        return " to ".join(dict.fromkeys(f"{100 * end:.4g}%" for end in ends))

    whole = "sample" if "sample_fraction" in summary else "volume"
    text = f"{share(least['conducting_fraction'], summary['conducting_fraction'])} of the {whole}"
    for axis, most in summary.get("connected_fraction", {}).items():
        text += f"; {share(least.get('connected_fraction', {}).get(axis, 0), most)} across {axis}"
    yield "conducting", text
    for key in ("tortuosity", "formation_factor"):
        for axis, bounds in summary.get(key, {}).items():
            yield f"{key.replace('_', ' ')} {axis}", interval(bounds) if bounds else "none: no path"


def _adaptation(summary: Summary) -> Rows:
    if (converged := summary.get("converged")) is not None and "history" in summary:
        text = "reached" if converged else "NOT reached; this is the best result"
        if converged and not is_proved(summary):
            text += " by the estimate"
        if history := summary.get("history"):
            text += f" ({count(len(history), 'iteration')})"
        yield "tolerance", text + ", at each end of the range" * ("between" in summary)
    if summary.get("limit"):
        yield "limit", summary["limit"]


def _cost(summary: Summary) -> Rows:
    if "method" in summary:
        yield "method", str(MethodChoice(summary["method"], summary.get("method_reason")))
    nouns = {
        "elements": "element",
        "coarse_dofs": "coarse unknown",
        "fine_cells": "fine cell",
        "local_solves": "local solve",
    }
    if summary.get("method") == "voxels":
        del nouns["local_solves"]
    if sizes := [count(summary[key], noun) for key, noun in nouns.items() if key in summary]:
        yield "size", ", ".join(sizes)
    if timings := summary.get("timings"):
        stages = ", ".join(f"{name} {t:.2f} s" for name, t in timings.items() if name != "total")
        text = f"{timings['total']:.2f} s on {count(summary['ranks'], 'rank')} ({stages})"
        if memory := summary.get("peak_memory_bytes"):
            text += f", peak memory {memory / 2**20:,.0f} MiB in all"
        yield "cost", text


def interval(bounds: Mapping[str, float]) -> str:
    """With enough digits to tell the ends apart."""
    digits = _digits(bounds)
    return f"[{rounded_down(bounds['lower'], digits)}, {rounded_up(bounds['upper'], digits)}]"


def _beside(value: float, bounds: Mapping[str, float]) -> str:
    """With no fewer digits than the interval's ends, so that rounding cannot take it past them."""
    return f"{value:.{max(_digits(bounds), 6)}g}"


def _digits(bounds: Mapping[str, float]) -> int:
    lower, upper = bounds["lower"], bounds["upper"]
    if _is_number(lower) and _is_number(upper) and upper > lower:
        needed = math.log10(max(abs(lower), abs(upper)) / (upper - lower))
        return min(max(math.ceil(needed) + 2, 4), 10)
    return 6


def rounded_up(value: float | None, digits: int = 3) -> str:
    return _rounded(value, digits, ROUND_CEILING) if _is_number(value) else "inf"


def rounded_down(value: float | None, digits: int = 3) -> str:
    return _rounded(value, digits, ROUND_FLOOR) if _is_number(value) else "-inf"


def percent(value: float) -> str:
    return _rounded(100 * Decimal(repr(float(value))), 3, ROUND_CEILING) + "%"


def _rounded(value: float | Decimal, digits: int, rounding: str) -> str:
    rounded = Context(prec=digits, rounding=rounding).create_decimal(str(value))
    return f"{float(rounded):.{max(digits, 6)}g}"


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and math.isfinite(value)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
