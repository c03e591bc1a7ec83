"""`msfem study`: groups of ranks take batches of cases until none is left."""

from __future__ import annotations

import gc
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any, Protocol

from mpi4py import MPI

from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.studies.cases import Case, command
from msfem_dolfinx.studies.reference import own_errors, reference_config, true_errors
from msfem_dolfinx.studies.schedule import Group, Schedule, split_ranks, wait_for_all
from msfem_dolfinx.studies.shared_stage import can_share, solve_shared
from msfem_dolfinx.workflows.blocks import upscale_with_blocks
from msfem_dolfinx.workflows.fine_fields import MultiscaleOutcome
from msfem_dolfinx.workflows.goal import Problem
from msfem_dolfinx.workflows.run import run
from msfem_dolfinx.workflows.setup import create_problem

_LARGE_SECONDS = 0.5


class Ledger(Protocol):
    """Where the groups find their work and leave their results. `comm` is one group's."""

    @property
    def finished(self) -> Collection[int]:
        """The numbers of the cases that an earlier job finished."""

    @property
    def compared(self) -> Collection[int]:
        """The problems, by their first case, whose reference has seen all the finished cases."""

    def take(self, batch: int, comm: MPI.Intracomm) -> bool:
        """True for the first group to ask for this batch. Collective."""

    def checkpoint(self, case: Case, comm: MPI.Intracomm) -> AbstractContextManager[ResultCache]:
        """A cache that outlives a killed job. Collective."""

    def remember(self, case: Case, outcome: Outcome) -> None:
        """Keep a case's numbers in memory, for the user to have if the disk fills."""

    def record(self, case: Case, result: Outcome | Exception, comm: MPI.Intracomm) -> None:
        """Keep a case's result or failure. Collective; raises `OSError` on all ranks."""

    def record_reference(
        self,
        first: Case,
        result: Outcome | Exception,
        errors: Mapping[int, dict[str, Any]],
        comm: MPI.Intracomm,
    ) -> None:
        """Likewise a problem's reference, with what it tells of each case."""

    def count(self) -> int:
        """How many cases are recorded by now, by any group. Not collective."""


def run_study(
    cases: Sequence[Case],
    schedule: Schedule,
    ledger: Ledger,
    comm: MPI.Intracomm,
    groups: int | None,
    progress: Progress,
) -> None:
    """Solve and record the cases that are not finished. Collective.

    Args:
        groups: At most this many. More than there are ranks or batches would stand idle.
    """
    finished = ledger.finished
    waiting = schedule.problems.keys() - ledger.compared
    batches = [b for b in schedule.batches if b[0] in waiting or any(n not in finished for n in b)]
    if finished:
        progress.note(f"study: {len(finished)} of {len(cases)} cases are already finished")
    if not batches:
        return
    groups = min(groups or comm.size, comm.size, len(batches))
    progress.note(
        f"study: cases {len(cases) - len(finished)}, batches {len(batches)}, "
        f"groups {groups}, ranks {comm.size}"
    )
    for warning in schedule.warnings:  # while the job can still be stopped
        progress.note(f"warning: {warning}")
    progress.start("cases", len(cases) - len(finished))
    shown = len(finished)

    def show_progress() -> None:
        nonlocal shown
        for _ in range(ledger.count() - shown if comm.rank == 0 else 0):
            shown += 1
            progress.advance()

    unwritten: OSError | None = None
    with split_ranks(comm, groups) as group:
        try:
            for index, batch in enumerate(batches):
                if ledger.take(index, group.comm):
                    began = perf_counter()
                    worker, own = _Worker(group, ledger), [cases[number - 1] for number in batch]
                    if batch[0] in schedule.problems:
                        worker.compare(own, show_progress, progress.note)
                    else:
                        worker.solve(own)
                    # A stage is a cycle of references, and Python times its collections by objects,
                    # not bytes. After a small stage one would take longer than the stage did.
                    if perf_counter() - began > _LARGE_SECONDS:
                        gc.collect()
                    show_progress()
        except OSError as error:
            unwritten = error
    wait_for_all(comm, meanwhile=show_progress)
    with together(comm):
        if unwritten is not None:
            raise unwritten
    show_progress()
    progress.finish()


@dataclass(frozen=True)
class _Worker:
    """All methods are collective on the group."""

    group: Group
    ledger: Ledger

    def solve(self, batch: Sequence[Case]) -> None:
        if len(batch) == 1:
            self._guard(batch[0], partial(self._alone, batch[0]))
        else:
            self._share(self._pose_all(batch))

    def compare(
        self, batch: Sequence[Case], advance: Callable[[], None], note: Callable[[str], None]
    ) -> None:
        """Solve the cases of one problem, and then its reference."""
        solved: dict[int, Outcome] = {}

        def keep(case: Case) -> None:
            if (outcome := self._alone(case)).summary["energy_norm"] is not None:
                solved[case.number] = outcome  # with infinite energy there is no error to find

        # Finished cases have left no fields. They are solved again, unless nothing is new.
        for case in sorted(batch, key=lambda case: case.number in self.ledger.finished):
            is_finished = case.number in self.ledger.finished
            if is_finished and not solved and batch[0].number in self.ledger.compared:
                return
            self._guard(case, partial(keep, case))
            advance()
        errors = {number: own_errors(outcome.summary) for number, outcome in solved.items()}

        def solve_reference() -> Outcome:
            outcomes = list(solved.values())
            config = reference_config(batch[0], outcomes)
            note(f"study: solving the reference of case {batch[0].number}")
            found = run(config, self.group.comm, Progress())
            if not isinstance(found, MultiscaleOutcome):
                raise config.error("method", "a reference needs the multiscale method")
            errors.update(zip(solved, true_errors(found, outcomes), strict=True))
            return found

        if solved:
            reference = self.group.attempt(solve_reference)
            self.ledger.record_reference(batch[0], reference, errors, self.group.comm)

    def _pose_all(self, batch: Sequence[Case]) -> list[tuple[Case, Problem]]:
        # Finished cases keep their columns, so that the others round as they would have.
        posed: list[tuple[Case, Problem]] = []
        for case in batch:
            domain = posed[0][1].given_domain if posed else None
            problem = self.group.attempt(partial(self._pose, case, domain))
            if isinstance(problem, Exception):
                self._record(case, problem)
            elif can_share(problem):
                posed.append((case, problem))
            elif case.number not in self.ledger.finished:
                self._guard(case, partial(self._alone, case))
        return posed

    def _alone(self, case: Case) -> Outcome:
        config, comm = case.config(), self.group.comm
        workflow = upscale_with_blocks if command(config) == "upscale" else run
        adapts = config.has_tolerance
        with self.ledger.checkpoint(case, comm) if adapts else nullcontext() as result_cache:
            outcome = workflow(config, comm, Progress(), result_cache)
            self.ledger.record(case, outcome, comm)
        return outcome

    def _pose(self, case: Case, domain: Domain | None) -> Problem:
        return create_problem(case.config(), self.group.comm, domain)

    def _share(self, posed: Sequence[tuple[Case, Problem]]) -> None:
        if all(case.number in self.ledger.finished for case, _ in posed):
            return
        problems = [problem for _, problem in posed]
        outcomes = self.group.attempt(lambda: solve_shared(problems, self.group.comm))
        if not isinstance(outcomes, Exception):
            for (case, _), outcome in zip(posed, outcomes, strict=True):
                if case.number not in self.ledger.finished:
                    self.ledger.remember(case, outcome)
            for (case, _), outcome in zip(posed, outcomes, strict=True):
                self._record(case, outcome)
        elif len(posed) == 1:
            self._record(posed[0][0], outcomes)
        else:  # one bad load stops its whole stage, so halve the batch until that load is alone
            del outcomes  # its traceback holds the stage
            self._share(posed[: len(posed) // 2])
            self._share(posed[len(posed) // 2 :])

    def _record(self, case: Case, result: Outcome | Exception) -> None:
        if case.number in self.ledger.finished:
            return
        if isinstance(result, Exception):
            self.ledger.record(case, result, self.group.comm)
        else:  # writing the fields solves the local problems again, which can fail as well
            self._guard(case, lambda: self.ledger.record(case, result, self.group.comm))

    def _guard(self, case: Case, work: Callable[[], object]) -> None:
        failure = self.group.attempt(work)
        if isinstance(failure, OSError):
            raise failure  # no fault of this case, and the next would fare no better
        if isinstance(failure, Exception):
            self._record(case, failure)
