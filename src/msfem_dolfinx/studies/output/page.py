"""A study for people to read: lines for a terminal, and one self-contained HTML page.

The page is built as a tree, whose serialiser escapes every text. It has no script, and its
content policy lets it load nothing.
"""

from __future__ import annotations

import base64
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element, tostring

from msfem_dolfinx.config.yaml_file import format_yaml
from msfem_dolfinx.output import report
from msfem_dolfinx.studies.cases import NAME
from msfem_dolfinx.studies.output.case_table import DONE, FAILED, NOT_CONVERGED, Row, Table
from msfem_dolfinx.studies.output.curves import label

_MAX_LINES = 40
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_READING = (
    "Solid lines are upper bounds and dotted lines lower bounds; the true value lies in the band "
    "between them. A hollow marker is an estimate with no guarantee. Slopes are least-squares "
    "fits of the upper bound on logarithmic axes."
)
_ROUNDING = (
    "Errors are in the energy norm, relative to that of the solution. Upper bounds are rounded up "
    "and lower bounds down; study.csv has every digit. The first of the cases that share an "
    "offline stage bears its cost."
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff;
  max-width: 82rem; margin: 0 auto; padding: 1.5rem; }
h1 { font-size: 1.6rem; margin: 0; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 .25rem; }
p { margin: .25rem 0 1rem; max-width: 56rem; color: #4a5568; }
.plots { display: grid; gap: 1rem; align-items: start;
  grid-template-columns: repeat(auto-fill, minmax(min(30rem, 100%), 1fr)); }
img { width: 100%; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .6rem; text-align: right; border-bottom: 1px solid #e2e6ec; }
th { border-bottom: 2px solid #9aa4b2; vertical-align: bottom; }
td { white-space: nowrap; }
td.setting { background: #f3f6fa; white-space: normal; }
tr.failed td { background: #fde8e8; }
tr.not-converged td { background: #fff4d6; }
dt { font-weight: 600; }
dd { margin: 0 0 .6rem; overflow-wrap: anywhere; white-space: pre-wrap; }
pre { background: #f3f6fa; padding: 1rem; overflow-x: auto; font-size: .85rem; }
"""


def headline(table: Table) -> str:
    counts = Counter(row.status for row in table.rows)
    parts = [f"{counts[name]:,} {name}" for name in (DONE, NOT_CONVERGED, FAILED) if counts[name]]
    return f"{report.count(len(table.rows), 'case')}: {', '.join(parts)}"


def format_study(table: Table, limit: int = _MAX_LINES) -> str:
    """The headline, and the first cases in aligned columns."""
    keys = [key for key in table.keys if not table.is_named or key in (*table.listed, NAME)]
    rows = [_settings(row, keys, 24) | _answers(table, row) for row in table.rows[:limit]]
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = ["  ".join(map(str.rjust, line, widths)) for line in lines]
    if len(table.rows) > len(rows):
        text.append(f"and {len(table.rows) - len(rows):,} more")
    return "\n  ".join([headline(table), *text])


def format_html(
    name: str,
    table: Table,
    pictures: Mapping[str, bytes],
    config: Mapping[str, Any],
    versions: Mapping[str, str],
) -> str:
    """`pictures` holds PNG files by their description, and `config` is as the user gave it."""
    body = [_tag("h1", name), _tag("p", headline(table))]
    if pictures:
        images = [
            _tag("img", alt=words, src=f"data:image/png;base64,{base64.b64encode(png).decode()}")
            for words, png in pictures.items()
        ]
        body += [_tag("h2", "Plots"), _tag("p", _READING), _tag("div", *images, kind="plots")]
    body += [_tag("h2", "Cases"), _tag("p", _ROUNDING), _tag("div", _table(table), kind="scroll")]
    if remarks := _remarks(table.rows):
        body += [_tag("h2", "Failures and warnings"), _tag("dl", *remarks)]
    body += [_tag("h2", "Configuration"), _tag("pre", format_yaml(config))]
    body += [_tag("p", ", ".join(f"{package} {version}" for package, version in versions.items()))]
    head = [
        _tag("meta", charset="utf-8"),
        _tag("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("title", name),
        _tag("style", _STYLE),
    ]
    page = _tag("html", _tag("head", *head), _tag("body", *body), lang="en")
    return f"<!DOCTYPE html>\n{tostring(page, encoding='unicode', method='html')}\n"


def _table(table: Table) -> Element:
    lines, names = [], []
    for row in table.rows:
        settings, results = _settings(row, table.keys, 60), _answers(table, row) | _cost(row)
        names = [*settings, *results]
        cells = [_tag("td", text, kind="setting") for text in settings.values()]
        cells += [_tag("td", text) for text in results.values()]
        lines.append(_tag("tr", *cells, kind=row.status.replace(" ", "-")))
    head = _tag("thead", _tag("tr", *(_tag("th", name, scope="col") for name in names)))
    return _tag("table", head, _tag("tbody", *lines))


def _remarks(rows: Sequence[Row]) -> list[Element]:
    cases: dict[str, list[str]] = {}
    for row in rows:
        if row.results["message"]:
            cases.setdefault(row.results["message"], []).append(row.folder)
    return [
        tag
        for message, names in cases.items()
        for tag in (_tag("dt", ", ".join(names)), _tag("dd", message))
    ]


def _settings(row: Row, keys: Sequence[str], limit: int) -> dict[str, str]:
    return {"case": str(row.number)} | {key: label(row.settings[key], limit) for key in keys}


def _answers(table: Table, row: Row) -> dict[str, str]:
    results = row.results
    norm, lower, upper = map(
        results.get, ("energy_norm", "error_lower_bound", "relative_error_bound")
    )
    answers = {
        "energy norm": "" if norm is None else f"{norm:.6g}",
        "error at least": f"{report.rounded_down(100 * lower / norm)}%" if lower and norm else "",
        "error at most": "" if upper is None else report.percent(upper),
    }
    for name in table.intervals:
        ends: dict[str, Any] = {end: results.get(f"{name}.{end}") for end in ("lower", "upper")}
        answers[name] = report.interval(ends) if f"{name}.lower" in results else ""
    if not report.is_proved(results):
        answers |= {name: f"est. {text}" for name, text in list(answers.items())[1:] if text}
    return answers | {"guarantee": results.get("guarantee", ""), "status": row.status}


def _cost(row: Row) -> dict[str, str]:
    forms = {
        "coarse unknowns": ("coarse_dofs", ","),
        "fine cells": ("fine_cells", ","),
        "local solves": ("local_solves", ","),
        "seconds": ("timings.total", ".2f"),
    }
    return {
        name: format(row.results[key], form) if key in row.results else ""
        for name, (key, form) in forms.items()
    }


def _tag(name: str, /, *content: Element | str, kind: str = "", **attributes: str) -> Element:
    element = Element(name, attributes | ({"class": kind} if kind else {}))
    element.text = "".join(item for item in content if isinstance(item, str))
    element.extend(item for item in content if not isinstance(item, str))
    return element
