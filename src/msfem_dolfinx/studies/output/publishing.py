"""Write a study's table, plots and report, which replace the earlier ones together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.section import plain
from msfem_dolfinx.output.csv_table import write_csv
from msfem_dolfinx.output.folder import ResultFolder
from msfem_dolfinx.results.summary import versions
from msfem_dolfinx.studies.cases import Case
from msfem_dolfinx.studies.output.case_table import Table
from msfem_dolfinx.studies.output.curves import create_plots, most_plots
from msfem_dolfinx.studies.output.page import format_html

TABLE, REPORT, _PLOT = "study.csv", "report.html", "plot-{}.png"


def study_files(cases: Sequence[Case]) -> list[str]:
    """Every file that `write_study` may write beside the summary."""
    return [TABLE, REPORT, *(_PLOT.format(number + 1) for number in range(most_plots(cases)))]


def write_study(table: Table, config: Config, folder: ResultFolder) -> None:
    """Collective."""
    summary = {
        "complete": True,
        "cases": Counter(row.status for row in table.rows),
        "base_config": config.as_typed(config.resolved()),
        "versions": versions(),
    }
    with folder.publishing(summary) as staging, folder.writing():
        if folder.comm.rank == 0:
            write_csv(staging / TABLE, table.records())
            pictures = _write_plots(staging, table)
            name = f"Study: {Path(config.origin).name}"
            given = config.as_typed(plain(config.raw))
            page = format_html(name, table, pictures, given, versions())
            (staging / REPORT).write_text(page, encoding="utf-8", errors="replace")


def _write_plots(folder: Path, table: Table) -> dict[str, bytes]:
    # Matplotlib is slow to load, and only one rank needs it.
    from msfem_dolfinx.studies.output.plots import draw_png, title

    pictures = {title(plot): draw_png(plot) for plot in create_plots(table)}
    for number, png in enumerate(pictures.values(), 1):
        (folder / _PLOT.format(number)).write_bytes(png)
    return pictures
