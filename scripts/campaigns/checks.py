"""Solve a case through the public API, and compare its answers with the truth."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import yaml
from mpi4py import MPI

import msfem_dolfinx as msfem
from campaigns.callables import as_callables
from campaigns.case import Case, Keys, Reading, Truth
from campaigns.solution import Solution

type Answer = tuple[Mapping[str, Any], Solution | None]

PROMISES = ("strict", "quadrature")
# `energy_norm` is no bound: it may have the quadrature error of A, which is checked to 1e-5.
_NORM_TOLERANCE = 1e-4
_SHARP_EFFECTIVITY = 1.001


def solve(case: Case, folder: Path, comm: MPI.Intracomm) -> list[Answer]:
    """The summary and solution for each truth, from the case's files in the folder. Collective."""

    def answers(results: list[msfem.Result]) -> list[Answer]:
        return [
            (result.summary, Solution(result.function(connected=False)) if truth.measure else None)
            for result, truth in zip(results, case.truths, strict=True)
        ]

    def given(name: str) -> Any:
        if case.callables is None:
            return folder / name
        return as_callables(yaml.safe_load((folder / name).read_text()), case.callables == "opaque")

    if case.command != "offline":
        return answers([getattr(msfem, case.command)(given("case.yaml"), comm=comm)])
    msfem.write_store(folder / "case.yaml", folder / "store", comm=comm)
    with msfem.open_store(folder / "store", comm=comm) as store:
        return answers(store.queries(given("queries.yaml")))


def is_excused(reason: str, truth: Truth) -> bool:
    return any(re.search(excuse, reason) for excuse in truth.excuses)


def is_warned(summary: Mapping[str, Any], pattern: str | None) -> bool:
    return pattern is not None and any(re.search(pattern, w) for w in summary["warnings"])


def faults(
    summary: Mapping[str, Any], solution: Solution | None, truth: Truth, opaque: bool = False
) -> Iterator[str]:
    """Each as "what: how". The comparisons are written so that NaN fails them.

    Args:
        opaque: Whether the problem has a callable of which only samples can be known.
    """
    if (label := summary["guarantee"]) == "none":
        reasons = [warning for warning in summary["warnings"] if "No guarantee" in warning]
        for reason in reasons or ["no reason is given"]:
            if not is_excused(reason, truth):
                yield f"lost guarantee: {reason}"
        return
    if opaque and label != "sampled":
        yield f"false label: {label}, for a callable that can only be sampled"
    if label == "sampled" and not opaque:
        yield "lost guarantee: sampled, though all is given by formulas or NumPy"
    if label == "sampled" and truth.narrow:
        return

    if truth.measure:
        (low, high), (least, most) = truth.measure(solution)
        error = f"the error in [{low:.9g}, {high:.9g}], for a norm of {most:.3g}"
        upper, lower = summary["error_bound"], summary["error_lower_bound"]
        if not upper >= low:
            yield f"upper bound: {upper:.9g} is below {error}"
        if lower is not None and not lower <= high:
            yield f"lower bound: {lower:.9g} is above {error}"
        if truth.excess is not None and not upper <= _SHARP_EFFECTIVITY * high + truth.excess:
            yield f"loose bound: {upper:.9g} should meet {error}"
        norm = summary["energy_norm"]
        if not least * (1 - _NORM_TOLERANCE) <= norm <= most * (1 + _NORM_TOLERANCE):
            yield f"energy norm: {norm:.9g} is outside [{least:.9g}, {most:.9g}]"

    for keys, (low, high) in truth.intervals.items():
        lower, upper = _interval(summary, keys)
        found = f"{'.'.join(map(str, keys))} is [{lower!r}, {upper!r}]"
        if lower is upper is None and is_warned(summary, truth.unproved.get(keys)):
            continue
        if None in (lower, upper) or not (lower <= upper and lower <= high and low <= upper):
            yield f"interval: {found}, and the truth in [{low:.17g}, {high:.17g}]"
        elif upper - lower > (most := truth.widths.get(keys, float("inf"))):
            yield f"loose interval: {found}, and should be at most {most:.3g} wide"
    for check in truth.further:
        yield from check(summary)


def disagreements(views: Sequence[tuple[Mapping[str, Any], Truth]]) -> Iterator[str]:
    """Between the summaries of equivalent problems, as far as they have a guarantee."""
    views = [(summary, truth) for summary, truth in views if summary["guarantee"] in PROMISES]
    for name in views[0][1].readings if views else ():
        if any(is_warned(s, t.unproved.get(t.readings[name].keys)) for s, t in views):
            continue
        try:
            found = [_reading(summary, truth.readings[name]) for summary, truth in views]
        except (TypeError, ValueError, OverflowError):
            yield f"interval: {name} has no finite ends in order"
            continue
        if max(low for low, _ in found) > min(high for _, high in found):
            shown = " and in ".join(str([*map(float, ends)]) for ends in found)
            yield f"invariance: {name} is in {shown}"


def _reading(summary: Mapping[str, Any], reading: Reading) -> list[Fraction]:
    """Without rounding."""
    lower, upper = map(Fraction, _interval(summary, reading.keys))
    if lower > upper:
        raise ValueError
    ends = [(end - Fraction(reading.zero)) / Fraction(reading.unit) for end in (lower, upper)]
    slack = Fraction(reading.precision) * (min(map(abs, ends)) + Fraction(reading.gross))
    return [min(ends) - slack, max(ends) + slack]


def _interval(summary: Mapping[str, Any], keys: Keys) -> tuple[Any, Any]:
    entry = reduce(getitem, keys, summary)
    return entry.get("lower"), entry.get("upper")
