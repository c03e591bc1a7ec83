"""A study's folder: one subfolder per case, whose result appears complete or not at all.

Groups of ranks take their batches in a hidden work folder, by making a folder there: that is
atomic on cluster file systems, and needs no rank to stand by and answer.
"""

from __future__ import annotations

import os
import re
import shutil
import traceback
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import on_root
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.output.checkpoint import CHECKPOINT, remove_checkpoint, resumable
from msfem_dolfinx.output.folder import OVERWRITE, ResultFolder, claim_folder
from msfem_dolfinx.output.inputs import files_behind
from msfem_dolfinx.output.inventory import case_folder, is_member, own_summary, reference_folder
from msfem_dolfinx.output.results import write_outcome
from msfem_dolfinx.output.summary import SUMMARY, plain, read_summary
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.studies.cases import Case, command, reference_changes
from msfem_dolfinx.studies.old_cases import OldIdentities, is_sound_case
from msfem_dolfinx.studies.output.case_table import scalars, with_reference
from msfem_dolfinx.studies.schedule import Schedule

_VERSION = 3
"""Of a case's result. It lets a later release tell which cases may have a fault."""
_WORK = ".msfem-study"
_RECORDED = f"{_WORK}/recorded"
_CASE = re.compile(r"case-([0-9]{3}|[1-9][0-9]{3,})")

type Results = dict[int, dict[str, Any]]


@dataclass(frozen=True)
class StudyFolder:
    """The `Ledger` of a study. Made by `claim_study`.

    Attributes:
        identities: Of the study's cases, by number.
        finished: The scalars of the cases that earlier jobs finished.
        compared: The summaries of their references, by each problem's first case.
    """

    folder: ResultFolder
    identities: Mapping[int, str | None]
    finished: Results
    compared: Results
    _recorded: Results = field(default_factory=dict)
    _references: Results = field(default_factory=dict)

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

    def remember(self, case: Case, outcome: Outcome) -> None:
        if outcome.comm.rank == 0:
            self._recorded[case.number] = scalars(plain(outcome.summary))

    def record(self, case: Case, result: Outcome | Exception, comm: MPI.Intracomm) -> None:
        target = replace(self.folder, comm=comm, member=case_folder(case.number))
        identity = self.identities[case.number]
        mark = {"study_case": {"number": case.number, "identity": identity, "version": _VERSION}}
        if isinstance(result, Outcome):
            self.remember(case, result)
            outcome = replace(result, summary=case.base.as_typed(result.summary) | mark)
            write_outcome(outcome, replace(target, command=command(case.config())), Progress())
        else:
            failure = case.base.as_typed(_failure(result))
            if comm.rank == 0:
                self._recorded[case.number] = scalars(failure)
            with target.publishing(failure | mark):
                pass
        with target.writing():
            if comm.rank == 0 and case.number not in self.finished:
                (self.folder.path / _RECORDED / target.member).touch()

    def record_reference(
        self,
        first: Case,
        result: Outcome | Exception,
        errors: Mapping[int, dict[str, Any]],
        comm: MPI.Intracomm,
    ) -> None:
        target = replace(self.folder, comm=comm, member=reference_folder(first.number))
        mark = {
            "number": first.number,
            "changes": reference_changes(first.base),
            "cases": {n: own | {"identity": self.identities[n]} for n, own in errors.items()},
        }
        found = result.summary if isinstance(result, Outcome) else _failure(result)
        summary = plain(first.base.as_typed(found) | {"study_reference": mark})
        if comm.rank == 0:
            self._references[first.number] = summary
        with target.publishing(summary):
            pass

    def count(self) -> int:
        return len(self.finished) + len(os.listdir(self.folder.path / _RECORDED))

    def gather(self) -> Results:
        """The scalars of every case. Collective on all of the study's ranks."""
        results, references = dict(self.finished), dict(self.compared)
        for recorded, own in self.folder.comm.allgather((self._recorded, self._references)):
            results |= recorded
            references |= own
        for summary in references.values():
            for number in map(int, summary["study_reference"]["cases"]):
                results[number] = with_reference(results[number], number, summary)
        return results


@contextmanager
def claim_study(
    path: str | os.PathLike[str],
    comm: MPI.Comm,
    cases: Sequence[Case],
    schedule: Schedule,
    files: Collection[str],
    overwrite: bool,
) -> Iterator[StudyFolder]:
    """Check and lock the folder, and keep the cases that it has finished. Collective.

    Args:
        files: Those that the study may write beside its cases and its summary.

    Raises:
        InputError: The folder is unusable, or holds a result that this study would replace.
    """
    inputs = (file for named in schedule.paths for file in files_behind(named))
    with claim_folder(
        path, comm, command="study", config=None, files=files, inputs=inputs, overwrite=True
    ) as folder:
        finished = on_root(comm, lambda: _clear(folder, cases, schedule, overwrite))
        compared = on_root(comm, lambda: _references(folder, cases, schedule, finished, overwrite))
        work = folder.path / _WORK
        with folder.writing():
            if comm.rank == 0:
                shutil.rmtree(work, ignore_errors=True)
                (folder.path / _RECORDED).mkdir(parents=True)
        yield StudyFolder(folder, schedule.identities, finished, compared)
        remove_checkpoint(folder)
        if comm.rank == 0:
            shutil.rmtree(work, ignore_errors=True)


def _clear(
    folder: ResultFolder, cases: Sequence[Case], schedule: Schedule, overwrite: bool
) -> Results:
    """Discard the cases that are not this study's finished ones, and return those that are."""
    finished, failed, foreign = _survey(folder.path, cases, schedule.identities)
    for number in sorted(schedule.identities.keys() - finished):
        if os.path.lexists(folder.path / case_folder(number)):
            member = replace(folder, member=case_folder(number))
            member.require_room(schedule.files.get(number, ()))
    if not overwrite:
        # A config may change in ways that lose nothing, so its cases are compared, and not itself.
        folder.require_same(None)
        for name, cause in foreign.items():
            raise InputError(
                f"{folder.name} holds a different study: its {name} {cause}. {OVERWRITE}"
            )
    if foreign or (own_summary(folder.path) or {}).get("command") != "study":
        # Mark the folder as a study's, and leave no table of cases that are about to go.
        folder.publish_alone({"complete": False})
    for name in [*failed, *foreign]:
        replace(folder, member=name).discard()
    return finished


def _references(
    folder: ResultFolder,
    cases: Sequence[Case],
    schedule: Schedule,
    finished: Results,
    overwrite: bool,
) -> Results:
    """The summaries of those that have seen just the finished cases. The others get replaced."""
    names = {reference_folder(first): first for first in schedule.problems}
    found: Results = {}
    for path in folder.path.glob("reference-*") if overwrite else ():
        if path.name not in names:
            replace(folder, member=path.name).discard()
    for name, first in names.items():
        replace(folder, member=name).require_room(())
        own = finished.keys() & schedule.problems[first]
        if own and all(finished[number]["energy_norm"] is None for number in own):
            found[first] = {"study_reference": {"cases": {}}}  # their Dirichlet data jump
            continue
        if (summary := own_summary(folder.path / name)) is None or "error" in summary:
            continue
        mark = summary["study_reference"]
        seen = {int(number): errors["identity"] for number, errors in mark["cases"].items()}
        is_same = mark["changes"] == plain(reference_changes(cases[0].base))
        if is_same and seen == {number: schedule.identities[number] for number in own}:
            found[first] = summary
    return found


def _survey(
    path: Path, cases: Sequence[Case], identities: Mapping[int, str | None]
) -> tuple[Results, list[str], dict[str, str]]:
    """This study's finished cases, the folders to solve again, and any others with their fault."""
    finished, failed, foreign, old = {}, [], {}, OldIdentities()

    def is_own(number: int, identity: str | None) -> bool:
        if (own := identities[number]) is None:
            return False
        return identity == own or identity in old.of(cases[number - 1].config())

    for number, name in sorted(_case_folders(path).items()):
        summary = read_summary(path / name / SUMMARY)
        if summary is None or not is_member(name, summary):
            continue  # the user's, such as a folder of inputs
        if "error" in summary:
            failed.append(name)
        elif number not in identities:
            foreign[name] = f"is beyond the {len(identities)} cases of this one"
        elif not is_own(number, summary["study_case"].get("identity")):
            foreign[name] = "was solved with other settings or data, or with a Python object"
        elif not is_sound_case(summary):
            failed.append(name)
        else:
            finished[number] = scalars(summary)
    return finished, failed, foreign


def _case_folders(path: Path) -> dict[int, str]:
    return {int(found[1]): name for name in os.listdir(path) if (found := _CASE.fullmatch(name))}


def _failure(error: Exception) -> dict[str, Any]:
    if isinstance(error, InputError):
        return {"error": str(error), "bad_input": True}
    return {
        "error": f"{type(error).__name__}: {error}",
        "bad_input": False,
        "traceback": "".join(traceback.format_exception(error)),
    }
