"""A study's table as a `tabular`, which needs no package. Users' text stays text."""

from __future__ import annotations

import re
from collections.abc import Sequence

from msfem_dolfinx.studies.ensembles import Ensemble
from msfem_dolfinx.studies.output.case_table import DONE, Table
from msfem_dolfinx.studies.output.overview import Line, case_lines, cost, ensemble_lines

_SYMBOLS = {
    "\\": "textbackslash",
    "^": "textasciicircum",
    "~": "textasciitilde",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
    "\N{HORIZONTAL ELLIPSIS}": "dots",
}
_ESCAPES = str.maketrans(
    {sign: f"\\{name}{{}}" for sign, name in _SYMBOLS.items()} | {s: f"\\{s}" for s in "#$%&_{}"}
)
_NUMBER = r"-?(?:[0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?|inf)%?"
_FIGURE = re.compile(rf"(est\. )?({_NUMBER}|\[{_NUMBER}, {_NUMBER}\])")


def format_latex(table: Table, ensembles: Sequence[Ensemble] = ()) -> str:
    """That of the ensembles' means if there are any, and else that of the cases."""
    if not (lines := ensemble_lines(table, ensembles)):
        lines = case_lines(table, table.rows, table.telling, 60)
        has_trouble = any(row.status != DONE for row in table.rows)
        lines = [
            line[1:-2] + cost(row)[:1] + line[-1:] * has_trouble
            for line, row in zip(lines, table.rows, strict=True)
        ]
    head = [_text(heading).replace("+- ", r"$\pm$ ") for heading, _ in lines[0]]
    rows = [_row(head), r"\hline", *map(_cells, lines)]
    start = rf"\begin{{tabular}}{{{'r' * len(head)}}}"
    return "\n".join([start, r"\hline", *rows, r"\hline", r"\end{tabular}", ""])


def _cells(line: Line) -> str:
    return _row([_figure(text) or _text(text) for _, text in line])


def _row(cells: Sequence[str]) -> str:
    # After the last row's \\, a [ or * would be read as its argument.
    return "{}" * cells[0].startswith(("[", "*")) + " & ".join(cells) + r" \\"


def _text(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split()).translate(
        _ESCAPES
    )


def _figure(text: str) -> str | None:
    if (found := _FIGURE.fullmatch(text)) is None:
        return None
    figure = re.sub(r"e(?:\+|(-))0*([0-9]+)", r" \\times 10^{\1\2}", found[2])
    figure = figure.replace("inf", r"\infty").replace("%", r"\%")
    return f"{found[1] or ''}${figure}$"
