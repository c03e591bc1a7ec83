"""A study's folder: one subfolder per case, which appears complete or not at all.

Whatever is unfinished lives in a hidden work folder, which the next job discards. Groups of
ranks also take their batches there, by making a folder: that is atomic on cluster file systems,
and needs no rank to stand by and answer.
"""

from __future__ import annotations

import os
import re
import shutil
import traceback
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from msfem_dolfinx.errors import InputError
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.old_formats.faults import is_sound_case
from msfem_dolfinx.output.checkpoint import CHECKPOINT, remove_checkpoint, resumable
from msfem_dolfinx.output.folder import ResultFolder, claim_folder
from msfem_dolfinx.output.results import FILES, write_outcome
from msfem_dolfinx.output.summary import SUMMARY, plain, read_summary
from msfem_dolfinx.parallel import on_root
from msfem_dolfinx.progress import Progress
from msfem_dolfinx.stores.manifest import VERSION
from msfem_dolfinx.studies.cases import Case, command
from msfem_dolfinx.studies.output.case_table import case_folder, scalars
from msfem_dolfinx.workflows.outcome import Outcome

TABLE, REPORT = "study.csv", "report.html"
_WORK = ".msfem-study"
_CASE = re.compile(r"case-([0-9]{3}|[1-9][0-9]{3,})")

type Results = dict[int, dict[str, Any]]


@dataclass(frozen=True)
class StudyFolder:
    """The `Ledger` of a study. Made by `claim_study`.

    Attributes:
        identities: Of the study's cases, by number.
        finished: The scalars of the cases that earlier jobs finished.
    """

    folder: ResultFolder
    identities: Mapping[int, str | None]
    finished: Results
    _recorded: Results = field(default_factory=dict)

    def take(self, batch: int, comm: MPI.Intracomm) -> bool:
        taken = False
        with replace(self.folder, comm=comm).writing():
            if comm.rank == 0:
                try:
                    (self.folder.path / _WORK / f"batch-{batch}").mkdir()
                except FileExistsError:
                    taken = True
        return not comm.bcast(taken)

    def checkpoint(self, case: Case, comm: MPI.Intracomm) -> AbstractContextManager[ResultCache]:
        path = self.folder.path / CHECKPOINT / case_folder(case.number)
        folder = replace(self.folder, path=path, comm=comm)
        return resumable(folder, case.config().resolved(), Progress())

    def record(self, case: Case, result: Outcome | Exception, comm: MPI.Intracomm) -> None:
        name = case_folder(case.number)
        draft = self.folder.path / _WORK / name
        writer = replace(self.folder, comm=comm)
        with writer.writing():
            if comm.rank == 0:
                shutil.rmtree(draft, ignore_errors=True)
                draft.mkdir()
        identity = self.identities[case.number]
        mark = {"study_case": {"number": case.number, "identity": identity, "version": VERSION}}
        if isinstance(result, Outcome):
            summary = result.summary | mark
            target = replace(writer, path=draft, command=command(case.config()))
            write_outcome(replace(result, summary=summary), target, Progress())
        else:
            summary = _failure(result) | mark
            with replace(writer, path=draft).publishing(summary):
                pass
        with writer.writing():
            if comm.rank == 0:
                draft.rename(self.folder.path / name)
                self._recorded[case.number] = scalars(plain(summary))

    def count(self) -> int:
        return len(_case_folders(self.folder.path))

    def gather(self) -> Results:
        """The scalars of every case. Collective on all of the study's ranks."""
        results = dict(self.finished)
        for recorded in self.folder.comm.allgather(self._recorded):
            results |= recorded
        return results


@contextmanager
def claim_study(
    path: str | os.PathLike[str],
    comm: MPI.Comm,
    identities: Mapping[int, str | None],
    overwrite: bool,
) -> Iterator[StudyFolder]:
    """Check and lock the folder, and keep the cases that it has finished. Collective.

    Raises:
        InputError: The folder is unusable, or holds a result that this study would replace.
    """
    # A config may change in ways that lose nothing, so its cases are compared, and not itself.
    files = (TABLE, REPORT, "plot-*.png", *FILES)
    with claim_folder(
        path, comm, command="study", config=None, files=files, overwrite=overwrite
    ) as folder:
        earlier = on_root(comm, lambda: _readable_summary(folder.path))
        finished, failed, foreign = on_root(comm, lambda: _survey(folder.path, identities))
        if foreign and not overwrite:
            name, cause = next(iter(foreign.items()))
            raise InputError(
                f"{path} holds a different study: its {name} {cause}. Choose another folder, or "
                "replace it with --overwrite (overwrite=True in Python)."
            )
        if foreign or earlier is None or earlier.get("command") != "study":
            # Mark the folder as a study's, and leave no table of cases that are about to go.
            with folder.publishing({"complete": False}):
                pass
        work = folder.path / _WORK
        with folder.writing():
            if comm.rank == 0:
                shutil.rmtree(work, ignore_errors=True)
                (work / "discarded").mkdir(parents=True)
                for name in [*failed, *foreign]:
                    (folder.path / name).rename(work / "discarded" / name)
                shutil.rmtree(work / "discarded")
        yield StudyFolder(folder, identities, finished)
        remove_checkpoint(folder)
        if comm.rank == 0:
            shutil.rmtree(work, ignore_errors=True)


def _survey(
    path: Path, identities: Mapping[int, str | None]
) -> tuple[Results, list[str], dict[str, str]]:
    """This study's finished cases, the folders to solve again, and any others with their fault."""
    finished, failed, foreign = {}, [], {}
    for number, name in sorted(_case_folders(path).items()):
        summary = _readable_summary(path / name)
        if summary is None or "study_case" not in summary:
            foreign[name] = f"has no {SUMMARY} of a case that this version can read"
        elif "error" in summary:
            failed.append(name)
        elif number not in identities:
            foreign[name] = f"is beyond the {len(identities)} cases of this one"
        elif summary["study_case"].get("identity") != identities[number]:
            foreign[name] = "was solved with other settings or data, or with a Python object"
        elif not is_sound_case(summary):
            failed.append(name)
        else:
            finished[number] = scalars(summary)
    return finished, failed, foreign


def _case_folders(path: Path) -> dict[int, str]:
    return {int(found[1]): name for name in os.listdir(path) if (found := _CASE.fullmatch(name))}


def _readable_summary(folder: Path) -> dict[str, Any] | None:
    try:
        return read_summary(folder / SUMMARY)
    except OSError:
        return None


def _failure(error: Exception) -> dict[str, Any]:
    if isinstance(error, InputError):
        return {"error": str(error), "bad_input": True}
    return {
        "error": f"{type(error).__name__}: {error}",
        "bad_input": False,
        "traceback": "".join(traceback.format_exception(error)),
    }
