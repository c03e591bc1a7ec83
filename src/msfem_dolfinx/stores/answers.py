"""The answers to queries, as a table for a spreadsheet and as lines for a person."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from msfem_dolfinx.output.csv_table import write_csv
from msfem_dolfinx.output.report import count, headline, quantity_rows

TABLE = "results.csv"
_SHOWN = 20
_COLUMNS = (
    "name",
    "energy_norm",
    "potential_energy",
    "error_bound",
    "relative_error_bound",
    "error_lower_bound",
    "guarantee",
    "remainder",
    "local_solves",
)

type Summary = Mapping[str, Any]


def write_table(folder: Path, answers: Sequence[Summary]) -> None:
    write_csv(folder / TABLE, [_row(answer) for answer in answers])


def _row(answer: Summary) -> dict[str, Any]:
    quantities = {
        f"quantities.{name}.{end}": value
        for name, entry in answer["quantities"].items()
        for end, value in entry.items()
    }
    row = {key: answer[key] for key in _COLUMNS}
    return row | {"warnings": " ".join(answer["warnings"])} | quantities


def format_answers(answers: Sequence[Summary], limit: int = _SHOWN) -> str:
    shown = answers[:limit]
    names = [a["name"] if a["name"].isprintable() else repr(a["name"]) for a in shown]
    width = max(map(len, names))
    lines = []
    for name, answer in zip(names, shown, strict=True):
        lines.append(f"  {name:<{width}}  {headline(answer)} ({answer['guarantee']})")
        lines += [f"  {'':<{width}}  {label}: {text}" for label, text in quantity_rows(answer)]
    if len(answers) > limit:
        lines.append(f"  and {len(answers) - limit:,} more")
    seconds = sum(answer["timings"]["total"] for answer in answers)
    solves = count(sum(answer["local_solves"] for answer in answers), "local solve")
    return "\n".join([f"{count(len(answers), 'answer')} in {seconds:.3g} s, with {solves}", *lines])


def format_unwritten(answers: Sequence[Summary]) -> str:
    """All of them, with their warnings, since no file has them."""
    warnings = [f"  warning: {warning}" for warning in answer_warnings(answers)]
    return "\n".join([format_answers(answers, len(answers)), *warnings])


def answer_warnings(answers: Sequence[Summary]) -> list[str]:
    """Each warning once, with the queries that it concerns."""
    names: dict[str, list[str]] = {}
    for answer in answers:
        for warning in answer["warnings"]:
            names.setdefault(warning, []).append(repr(answer["name"]))
    return [
        f"{', '.join(some[:3])}{f' and {len(some) - 3:,} more' if some[3:] else ''}: {warning}"
        for warning, some in names.items()
    ]
