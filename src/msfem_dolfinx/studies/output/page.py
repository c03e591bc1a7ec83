"""A study as one self-contained HTML page.

The page is built as a tree, whose serialiser escapes every text. It has no script, and its
content policy lets it load nothing.
"""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element, tostring

from msfem_dolfinx.config.yaml_file import format_yaml
from msfem_dolfinx.studies.ensembles import Ensemble
from msfem_dolfinx.studies.output.case_table import Row, Table
from msfem_dolfinx.studies.output.overview import Line, case_lines, cost, ensemble_lines, headline

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_READING = (
    "Each plot is in the study's folder as PNG and PDF. A slope is a least-squares fit of the "
    "solid line, and is given only where that is straight."
)
_MEANS = (
    "Means over the cases that differ in their seed alone. The interval covers both the sampling "
    "and the discretisation, whose half-widths add up to its own."
)
_ROUNDING = (
    "Percentages are energy errors, relative to the norm of the solution. Upper bounds are rounded "
    "up and lower bounds down; study.csv has every digit. The first of the cases that share an "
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
p.warning { background: #fff4d6; padding: .4rem .6rem; overflow-wrap: anywhere; }
dt { font-weight: 600; }
dd { margin: 0 0 .6rem; overflow-wrap: anywhere; white-space: pre-wrap; }
pre { background: #f3f6fa; padding: 1rem; font-size: .85rem;
  white-space: pre-wrap; overflow-wrap: anywhere; }
@media (max-width: 36rem) {
  body { padding: .75rem; }
  table { font-size: .75rem; }
  th, td { padding: .25rem .35rem; }
}
"""


def format_html(
    name: str,
    table: Table,
    ensembles: Sequence[Ensemble],
    pictures: Sequence[tuple[str, bytes]],
    warnings: Sequence[str],
    config: Mapping[str, Any],
    versions: Mapping[str, str],
) -> str:
    """`pictures` are PNG files, each after its description, and `config` is as the user gave it."""
    body = [_tag("h1", name), _tag("p", headline(table))]
    body += [_tag("p", warning, kind="warning") for warning in warnings]
    if means := ensemble_lines(table, ensembles):
        body += [_tag("h2", "Ensembles"), _tag("p", _MEANS), _table(means, [""] * len(means), 0)]
    if pictures:
        images = [
            _tag("img", alt=words, src=f"data:image/png;base64,{base64.b64encode(png).decode()}")
            for words, png in pictures
        ]
        body += [_tag("h2", "Plots"), _tag("p", _READING), _tag("div", *images, kind="plots")]
    lines = case_lines(table, table.rows, table.telling, 60)
    lines = [line + cost(row) for line, row in zip(lines, table.rows, strict=True)]
    kinds = [row.status.replace(" ", "-") for row in table.rows]
    body += [
        _tag("h2", "Cases"),
        _tag("p", _ROUNDING),
        _table(lines, kinds, 1 + len(table.telling)),
    ]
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


def _table(lines: Sequence[Line], kinds: Sequence[str], settings: int) -> Element:
    """With a class for each line. The first columns are so many `settings`."""
    rows = []
    for line, kind in zip(lines, kinds, strict=True):
        cells = (_tag("td", t, kind="setting" * (at < settings)) for at, (_, t) in enumerate(line))
        rows.append(_tag("tr", *cells, kind=kind))
    names = (name.replace("+- ", "\N{PLUS-MINUS SIGN} ") for name, _ in lines[0])
    head = _tag("thead", _tag("tr", *(_tag("th", name, scope="col") for name in names)))
    return _tag("div", _tag("table", head, _tag("tbody", *rows)), kind="scroll")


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


def _tag(name: str, /, *content: Element | str, kind: str = "", **attributes: str) -> Element:
    element = Element(name, attributes | ({"class": kind} if kind else {}))
    element.text = "".join(item for item in content if isinstance(item, str))
    element.extend(item for item in content if not isinstance(item, str))
    return element
