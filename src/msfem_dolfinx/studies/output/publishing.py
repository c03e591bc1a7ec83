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
from msfem_dolfinx.studies.ensembles import Ensemble
from msfem_dolfinx.studies.output.case_table import Table
from msfem_dolfinx.studies.output.curves import MAX_PLOTS, Plot, create_plots
from msfem_dolfinx.studies.output.latex import format_latex
from msfem_dolfinx.studies.output.page import format_html

TABLE, LATEX, REPORT = "study.csv", "study.tex", "report.html"


def study_files() -> list[str]:
    """Every file that `write_study` may write beside the summary."""
    return [TABLE, LATEX, REPORT, *(name for at in range(MAX_PLOTS) for name in _plot_files(at))]


def _plot_files(index: int) -> list[str]:
    return [f"plot-{index + 1}.{suffix}" for suffix in ("png", "pdf")]


def write_study(
    table: Table,
    ensembles: Sequence[Ensemble],
    warnings: Sequence[str],
    config: Config,
    folder: ResultFolder,
) -> None:
    """Collective."""
    summary = {
        "complete": True,
        "cases": Counter(row.status for row in table.rows),
        "ensembles": [ensemble.summary() for ensemble in ensembles],
        "warnings": warnings,
        "base_config": config.as_typed(config.resolved()),
        "versions": versions(),
    }
    with folder.publishing(summary) as staging, folder.writing():
        if folder.comm.rank == 0:
            write_csv(staging / TABLE, table.records())
            pictures = _write_plots(staging, create_plots(table, ensembles))
            name = f"Study: {Path(config.origin).name}"
            given = config.as_typed(plain(config.raw))
            page = format_html(name, table, ensembles, pictures, warnings, given, versions())
            for file, text in ((REPORT, page), (LATEX, format_latex(table, ensembles))):
                (staging / file).write_text(text, encoding="utf-8", errors="replace")


def _write_plots(folder: Path, plots: Sequence[Plot]) -> list[tuple[str, bytes]]:
    """Returns each one's title and PNG file."""
    # Matplotlib is slow to load, and only one rank needs it.
    from msfem_dolfinx.studies.output.plots import draw_files, title

    pictures = []
    for index, plot in enumerate(plots):
        files = draw_files(plot)
        for name, content in zip(_plot_files(index), files, strict=True):
            (folder / name).write_bytes(content)
        pictures.append((title(plot), files[0]))
    return pictures
