"""The Python API of parameter studies."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from msfem_dolfinx.config import Config, load_config
from msfem_dolfinx.config.load import Overrides
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import on_root, private, together
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.runtime import one_thread
from msfem_dolfinx.output.folder import OutputError
from msfem_dolfinx.studies.cases import create_cases
from msfem_dolfinx.studies.ensembles import create_ensembles
from msfem_dolfinx.studies.output.case_folders import claim_study
from msfem_dolfinx.studies.output.case_table import FAILED, NOT_CONVERGED, Table, create_table
from msfem_dolfinx.studies.output.latex import format_latex
from msfem_dolfinx.studies.output.overview import format_study, headline
from msfem_dolfinx.studies.output.publishing import study_files, write_study
from msfem_dolfinx.studies.runner import run_study
from msfem_dolfinx.studies.schedule import Schedule, create_schedule

_MAX_WARNINGS = 10


class StudyResult:
    """A study's table, equal on all ranks; `print` it for an overview.

    >>> config = {"coefficient": 1, "coarse": {"cells": 2}, "study": {"source": [1, 2]}}
    >>> table = msfem.study(config, output="sweep", overrides={"output.pictures": False})
    >>> table.failed
    []
    """

    def __init__(self, table: Table, schedule: Schedule) -> None:
        self._table, self._ensembles = table, create_ensembles(table, schedule.ensembles)
        self._remarks = schedule.warnings + [
            f"The ensemble of {own.rows[0].folder} lacks {own.failed} failed of its cases, which "
            "may bias its means."
            for own in self._ensembles
            if own.failed
        ]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of `study.csv`, with numbers as numbers and None for an empty cell."""
        return self._table.records()

    @property
    def ensembles(self) -> list[dict[str, Any]]:
        """The means over the cases that differ in their seed alone, as in `summary.json`."""
        return [ensemble.summary() for ensemble in self._ensembles]

    @property
    def latex(self) -> str:
        """The `tabular` of `study.tex`."""
        return format_latex(self._table, self._ensembles)

    @property
    def failed(self) -> list[str]:
        """The folders of the cases that gave no result."""
        return [row.folder for row in self._table.rows if row.status == FAILED]

    @property
    def not_converged(self) -> list[str]:
        """The folders of the cases that did not reach their tolerance."""
        return [row.folder for row in self._table.rows if row.status == NOT_CONVERGED]

    @property
    def warnings(self) -> list[str]:
        """The study's own, then the cases' failures and warnings: each once, and ten at most."""
        cases: dict[tuple[str, str], list[str]] = {}
        for row in sorted(self._table.rows, key=lambda row: row.status != FAILED):
            if row.results["message"]:
                cases.setdefault((row.status, row.results["message"]), []).append(row.folder)
        lines = [
            f"{first}{f' and {len(others)} more' if others else ''} ({status}): {message}"
            for (status, message), (first, *others) in cases.items()
        ]
        if len(lines) > _MAX_WARNINGS:
            lines[_MAX_WARNINGS - 1 :] = ["the column `message` of study.csv has more"]
        return self._remarks + lines

    def __str__(self) -> str:
        return format_study(self._table, self._ensembles)

    def __repr__(self) -> str:
        return f"<StudyResult: {headline(self._table)}>"


def study(
    config: str | Path | Mapping[str, Any] | Config,
    *,
    output: str | Path,
    comm: MPI.Intracomm | None = None,
    overrides: Overrides = (),
    progress: Progress | None = None,
    overwrite: bool = False,
    groups: int | None = None,
) -> StudyResult:
    """Solve each case of the config's `study` that `output` does not hold yet. Collective.

    A case that fails raises nothing: it is recorded, and listed in `StudyResult.failed`. The
    arguments not listed here are those of `run`.

    Args:
        output: The folder for the cases, `study.csv`, the plots and `report.html`.
        overwrite: Whether to discard cases there that are not this study's.
        groups: Into how many groups the ranks are split, each solving its own cases. By default
            there are as many as can be kept busy.

    Raises:
        InputError: On every rank, if the folder is unusable or no case has usable input.
        OSError: On every rank, if a result cannot be written. Its `result` is a `StudyResult` of
            the cases solved so far, if any.

    >>> config = {"coefficient": 1, "coarse": {"cells": 2}, "study": {"source": [1, 2]}}
    >>> table = msfem.study(config, output="sweep", overrides={"output.pictures": False})
    >>> [round(row["energy_norm"], 2) for row in table.rows]
    [0.19, 0.37]
    """
    comm = private(comm)
    with together(comm):
        if groups is not None and not (isinstance(groups, int) and groups >= 1):
            raise InputError(f"groups: expected a whole number of at least 1, not {groups!r}")
        base = load_config(config, overrides)
        cases = create_cases(base)
    schedule = on_root(comm, lambda: create_schedule(cases))
    claim = claim_study(output, comm, cases, schedule, study_files(), overwrite)
    with one_thread(), claim as ledger:

        def tabulate() -> StudyResult:
            results = ledger.gather()
            return StudyResult(on_root(comm, lambda: create_table(cases, results)), schedule)

        try:
            run_study(cases, schedule, ledger, comm, groups, progress or Progress())
            result = tabulate()
            write_study(result._table, result._ensembles, result._remarks, base, ledger.folder)
        except KeyboardInterrupt as interrupt:
            interrupt.__notes__ = [f"Run the same command to resume the study in {output}."]
            raise
        except OutputError as error:
            if (result := tabulate())._table.rows:
                overview = format_study(result._table, result._ensembles, len(cases))
                warnings = [f"  warning: {warning}" for warning in result.warnings]
                error.carry(result, "\n".join([overview, *warnings]))
            raise
    if all(row.bad_input for row in result._table.rows):
        raise InputError(f"{result.rows[0]['message']} (no case of the study could run)")
    return result
