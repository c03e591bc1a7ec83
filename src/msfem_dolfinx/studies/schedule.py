"""The order of a study's work: batches of cases, and groups of ranks that take them."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.keys import get_key, named_paths
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.output.results import result_files
from msfem_dolfinx.studies.cases import Case, command, create_cases, reference_changes
from msfem_dolfinx.studies.identity import Identities
from msfem_dolfinx.studies.reference import reference_config
from msfem_dolfinx.studies.unused import unused_keys

MAX_BATCH = 32
"""Each load is one more column in every element's matrices, and a kill loses the whole batch."""

_MEETING_SECONDS = 20.0
_SEED = "coefficient.random.seed"


@dataclass(frozen=True)
class Schedule:
    """It depends on the config alone, so that neither ranks nor restarts change a result.

    Attributes:
        identities: By case number; None for a case whose config is invalid.
        batches: The numbers of the cases that share an offline stage, or else a reference.
        problems: The batches that get a reference, by their first case.
        ensembles: The numbers of the cases that differ in their seed alone, each seed once.
        files: By case number, those that a valid case may write beside its summary.
        paths: Those that the cases' configs name.
    """

    identities: dict[int, str | None]
    batches: list[list[int]]
    problems: dict[int, list[int]]
    ensembles: list[list[int]]
    files: dict[int, list[str]]
    paths: set[Path]
    warnings: list[str]


def create_schedule(cases: Sequence[Case]) -> Schedule:
    """Not collective. Raises `InputError` if no case has a valid config."""
    names, unseeded = Identities(), Identities(ignored=["seed"])
    changes, base = reference_changes(cases[0].base), cases[0].base
    identities: dict[int, str | None] = {}
    families: dict[object, list[int]] = {}
    problems: dict[str, list[int]] = {}
    ensembles: dict[str, dict[int, int]] = {}
    files: dict[int, list[str]] = {}
    paths: set[Path] = set()
    for case in cases:
        try:
            config = case.config()
        except InputError:
            identities[case.number], families[case.number] = None, [case.number]
            continue
        identities[case.number] = names.of_result(config)
        files[case.number] = result_files(command(config), resolved := config.resolved())
        paths.update(named_paths(resolved).values())
        if (seed := get_key(resolved, _SEED)) is not None:
            ensembles.setdefault(unseeded.of_meaning(config), {}).setdefault(seed, case.number)
        if changes is not None and command(config) == "run":
            problems.setdefault(names.of_problem(config), []).append(case.number)
        else:
            family = names.of_offline_stage(config) or case.number
            families.setdefault(family, []).append(case.number)
    if not any(identities.values()):
        cases[0].config()
    warnings = unused_keys(cases)
    if problems:  # a fault in the changes should not wait until the cases are solved
        reference_config(cases[min(map(min, problems.values())) - 1], [])
    if changes is not None and any(identities[family[0]] for family in families.values()):
        cause = "an `upscale` case gets none, since its interval already holds the exact value."
        warnings.append(f"{base.where('study.reference')}: {cause}")
    return Schedule(
        identities,
        [*problems.values(), *(batch for family in families.values() for batch in _split(family))],
        {numbers[0]: numbers for numbers in problems.values()},
        [list(seeds.values()) for seeds in ensembles.values() if len(seeds) > 1],
        files,
        paths,
        warnings,
    )


def describe_study(config: Config) -> list[str]:
    """Lines for `msfem check`. Not collective. Raises `InputError` for any invalid case."""
    cases = create_cases(config)
    for case in cases:
        try:
            case.config()
        except InputError as error:
            raise InputError(f"{error} (case {case.number} of the study)") from None
    schedule = create_schedule(cases)
    counts = f"cases {len(cases)}, batches {len(schedule.batches)}"
    counts += f", references {len(schedule.problems)}" * bool(schedule.problems)
    return [
        f"study: {counts}; the other lines are of the base config",
        *(f"warning: {warning}" for warning in schedule.warnings),
    ]


def _split(family: list[int]) -> list[list[int]]:
    count = -(-len(family) // MAX_BATCH)
    parts = Partition.even(len(family), count)
    return [[family[at] for at in parts.owned(part)] for part in range(count)]


class StrandedError(RuntimeError):
    """Some ranks of a group failed, and the others are waiting for them elsewhere."""


@dataclass(frozen=True)
class Group:
    """The ranks that solve one batch at a time.

    Attributes:
        meeting: The same ranks, apart from `comm` and any unfinished collective on it.
    """

    comm: MPI.Intracomm
    meeting: MPI.Intracomm

    def attempt[T](self, work: Callable[[], T]) -> T | Exception:
        """The result of collective work, or the exception that stopped it on every rank.

        Raises:
            StrandedError: It stopped only some ranks, so the group cannot go on.
        """
        try:
            return work()
        except Exception as error:
            # Bad input is raised on all ranks together. Anything else may not have been.
            if not isinstance(error, InputError) and not wait_for_all(
                self.meeting, _MEETING_SECONDS
            ):
                raise StrandedError(
                    "a case failed on only some ranks of its group. Finished cases are kept; with "
                    "one rank per group, the study records such a failure and goes on"
                ) from error
            return error


@contextmanager
def split_ranks(comm: MPI.Intracomm, groups: int) -> Iterator[Group]:
    """Groups of neighbouring ranks, equal in size to within one. Collective."""
    own = MPI.Intracomm(comm.Split(Partition.even(comm.size, groups).owner(comm.rank), comm.rank))
    group = Group(own, own.Dup())
    stranded = False
    try:
        yield group
    except (StrandedError, KeyboardInterrupt):
        stranded = True  # freeing is collective too
        raise
    finally:
        if not stranded:
            group.meeting.Free()
            group.comm.Free()


def wait_for_all(
    comm: MPI.Comm, seconds: float = float("inf"), meanwhile: Callable[[], None] = lambda: None
) -> bool:
    """A barrier that leaves the core to others. False if the time ran out. Collective."""
    request, start, pause = comm.Ibarrier(), time.monotonic(), 1e-3
    while not request.Test():
        if time.monotonic() - start > seconds:
            return False
        meanwhile()
        time.sleep(pause := min(2 * pause, 0.2))
    return True
