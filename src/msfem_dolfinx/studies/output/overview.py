"""A study's tables for people to read, as texts by heading. Bounds are rounded outward."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from msfem_dolfinx.output import report
from msfem_dolfinx.studies.ensembles import Ensemble
from msfem_dolfinx.studies.output.case_table import DONE, FAILED, NOT_CONVERGED, Row, Table
from msfem_dolfinx.studies.output.names import key_name, label

type Line = list[tuple[str, str]]
"""Headings may repeat, since users choose some of them."""

_MAX_LINES, _BESIDE_ENSEMBLES = 40, 3


def headline(table: Table) -> str:
    counts = Counter(row.status for row in table.rows)
    parts = [f"{counts[name]:,} {name}" for name in (DONE, NOT_CONVERGED, FAILED) if counts[name]]
    return f"{report.count(len(table.rows), 'case')}: {', '.join(parts)}"


def format_study(table: Table, ensembles: Sequence[Ensemble] = (), limit: int = 0) -> str:
    """The headline, any ensembles, and the first cases in aligned columns."""
    text, means = [headline(table)], ensemble_lines(table, ensembles)
    if means:
        text += [*_aligned(means, limit or _MAX_LINES), ""]
    limit = limit or (_BESIDE_ENSEMBLES if means else _MAX_LINES)
    lines = case_lines(table, table.rows[:limit], table.telling, 24)
    text += _aligned(lines, limit, len(table.rows))
    return "\n".join([text[0], *(f"  {line}".rstrip() for line in text[1:])])


def _aligned(lines: Sequence[Line], limit: int, count: int = 0) -> list[str]:
    texts = [[heading for heading, _ in lines[0]], *([t for _, t in own] for own in lines[:limit])]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    more = (count or len(lines)) - limit
    rest = [f"and {more:,} more"] if more > 0 else []
    return ["  ".join(map(str.rjust, line, widths)) for line in texts] + rest


def case_lines(table: Table, rows: Sequence[Row], keys: Sequence[str], limit: int) -> list[Line]:
    """The number, the `keys` in at most `limit` characters, and first what was asked for."""
    has_errors = any(not row.is_upscale and row.status != FAILED for row in table.rows)
    has_reference, lines = "true_error.lower" in table.columns, []
    for row in rows:
        errors = _errors(row, has_reference) if has_errors else []
        intervals = [(key_name(name), _interval(row, name)) for name in table.intervals]
        settings = [(key_name(key), label(table.shown(row, key), limit)) for key in keys]
        answers = intervals + errors if table.intervals_lead else errors + intervals
        verdict = [("guarantee", row.results.get("guarantee", "")), ("status", row.status)]
        lines.append([("case", str(row.number)), *settings, *answers, *verdict])
    return lines


def _errors(row: Row, has_reference: bool) -> Line:
    results = {} if row.is_upscale else row.results
    norm, lower, upper = map(
        results.get, ("energy_norm", "error_lower_bound", "relative_error_bound")
    )
    at_most = ("error at most", "" if upper is None else _marked(report.percent(upper), results))
    line = [("energy norm", "" if norm is None else f"{norm:.6g}")]
    if not has_reference:
        least = f"{report.rounded_down(100 * lower / norm)}%" if lower and norm else ""
        return [*line, ("error at least", _marked(least, results)), at_most]
    true_error = ""
    if norm and "true_error.lower" in results:
        low, high = (results[f"true_error.{end}"] for end in ("lower", "upper"))
        ends = report.rounded_down(100 * low / norm), report.rounded_up(high and 100 * high / norm)
        guarantee = {"guarantee": results["true_error.guarantee"]}
        true_error = _marked(f"[{ends[0]}%, {ends[1]}%]", guarantee)
    effectivity, l2_error = map(results.get, ("effectivity", "l2_error"))
    return [
        *line,
        ("true error", true_error),
        at_most,
        ("effectivity", "" if effectivity is None else report.rounded_up(effectivity)),
        ("L2 error", "" if l2_error is None else f"{l2_error:.3g}"),
    ]


def _interval(row: Row, name: str) -> str:
    ends: dict[str, Any] = {end: row.results.get(f"{name}.{end}") for end in ("lower", "upper")}
    return _marked(report.interval(ends), row.results) if f"{name}.lower" in row.results else ""


def _marked(text: str, results: report.Summary) -> str:
    return f"est. {text}" if text and not report.is_proved(results) else text


def ensemble_lines(table: Table, ensembles: Sequence[Ensemble]) -> list[Line]:
    """One for each mean."""
    keys = [key for key in table.telling if all(key in own.settings for own in ensembles)]
    lines = []
    for ensemble in ensembles:
        settings = [(key_name(key), label(table.shown(ensemble.rows[0], key))) for key in keys]
        for name, mean in ensemble.means.items():
            found: dict[str, Any] = mean.summary()

            def figure(key: str, digits: int, found: dict[str, Any] = found) -> str:
                return "" if found[key] is None else f"{found[key]:.{digits}g}"

            interval = _marked(report.interval(found), {"guarantee": ensemble.guarantee})
            lines.append(
                [
                    *settings,
                    ("mean of", key_name(name)),
                    ("samples", f"{len(ensemble.rows):,}"),
                    ("mean", figure("mean", 5)),
                    ("95% interval", interval),
                    ("+- sampling", figure("sampling", 2)),
                    ("+- discretisation", figure("discretisation", 2)),
                    ("deviation", figure("deviation", 3)),
                ]
            )
    return lines


def cost(row: Row) -> Line:
    forms = {
        "coarse unknowns": ("coarse_dofs", ","),
        "fine cells": ("fine_cells", ","),
        "local solves": ("local_solves", ","),
        "seconds": ("timings.total", ".2f"),
    }
    return [
        (name, format(row.results[key], form) if key in row.results else "")
        for name, (key, form) in forms.items()
    ]
