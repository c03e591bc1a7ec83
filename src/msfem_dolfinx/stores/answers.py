"""The answers to queries, as a table for a spreadsheet and as lines for a person."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from msfem_dolfinx.output.csv_table import write_csv
from msfem_dolfinx.output.folder import ResultFolder
from msfem_dolfinx.output.report import count, headline, quantity_rows

FILES = ("results.csv",)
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


def write_answers(summary: Summary, folder: ResultFolder) -> None:
    """Write `summary.json`, and `results.csv` with a row for each of its "queries". Collective."""
    with folder.publishing(summary) as staging, folder.writing():
        if folder.comm.rank == 0:
            write_csv(staging / FILES[0], [_row(answer) for answer in summary["queries"]])


def _row(answer: Summary) -> dict[str, Any]:
    quantities = {
        f"quantities.{name}.{end}": value
        for name, entry in answer["quantities"].items()
        for end, value in entry.items()
    }
    row = {key: answer[key] for key in _COLUMNS}
    return row | {"warnings": " ".join(answer["warnings"])} | quantities


def format_answers(answers: Sequence[Summary]) -> str:
    shown = answers[:_SHOWN]
    names = [a["name"] if a["name"].isprintable() else repr(a["name"]) for a in shown]
    width = max(map(len, names))
    lines = []
    for name, answer in zip(names, shown, strict=True):
        lines.append(f"  {name:<{width}}  {headline(answer)} ({answer['guarantee']})")
        lines += [f"  {'':<{width}}  {label}: {text}" for label, text in quantity_rows(answer)]
    if len(answers) > _SHOWN:
        lines.append(f"  and {len(answers) - _SHOWN:,} more")
    seconds = sum(answer["timings"]["total"] for answer in answers)
    solves = count(sum(answer["local_solves"] for answer in answers), "local solve")
    return "\n".join([f"{count(len(answers), 'answer')} in {seconds:.3g} s, with {solves}", *lines])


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
