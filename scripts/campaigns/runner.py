"""Try one seed after another, report each failure, and count."""

from __future__ import annotations

import signal
import sys
import time
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import msfem_dolfinx as msfem
from campaigns import checks
from campaigns.case import Case
from campaigns.kinds import draw_case
from msfem_dolfinx.core.errors import SolverError

LABELS = (*checks.PROMISES, "sampled", "none", "refused", "crashed")
CPU_SECONDS = 300  # against hangs; a flat ellipsoid within a few cells takes a third of it
_LEAST_PROMISED, _ENOUGH_CASES = 0.5, 10
"""A kind fails if a smaller share of so many cases or more has a guarantee, whatever the reason."""


class OutOfTime(BaseException):
    """No `Exception`, so that the solver cannot catch it."""


@dataclass(frozen=True)
class Trial:
    """How a case went. Its label is the weakest of its answers'."""

    kind: str
    seed: int
    label: str
    faults: list[str]
    seconds: float
    is_opaque: bool = False


def try_seed(
    kind: str, seed: int, comm: MPI.Intracomm, keep: Path, seconds: float = CPU_SECONDS
) -> Trial:
    """Collective. A case that fails is printed, and written to a folder within `keep`."""
    began, case = time.process_time(), draw_case(kind, seed)
    label, faults, stranded = LABELS[-1], [], False
    opaque = case.callables == "opaque"
    with TemporaryDirectory(prefix="campaign-") as scratch:
        if comm.rank == 0:
            case.write(Path(scratch))
        try:
            with _time_limit(seconds):
                views = case.views(Path(comm.bcast(scratch)))
                answers = [answer for view in views for answer in checks.solve(*view, comm)]
            summaries = [summary for summary, _ in answers]
            truths = [truth for view, _ in views for truth in view.truths]
            label = max((summary["guarantee"] for summary in summaries), key=LABELS.index)
            for answer, truth in zip(answers, truths, strict=True):
                faults += checks.faults(*answer, truth, opaque)
            faults += checks.disagreements(list(zip(summaries, truths, strict=True)))
        except (msfem.InputError, SolverError) as error:
            label = "refused"
            if not checks.is_excused(str(error), case.truths[0]):
                faults.append(f"refusal: {error}")
        except (Exception, OutOfTime) as error:
            faults.append(f"traceback: {error!r}\n{traceback.format_exc(-4).rstrip()}")
            stranded = comm.size > 1  # the other ranks may be waiting in a collective
    trial = Trial(kind, seed, label, faults, time.process_time() - began, opaque)
    if faults and (comm.rank == 0 or stranded):
        print(_failure(trial, case, keep / f"{kind}-{seed}"), flush=True)
    if stranded:
        time.sleep(0.5)  # an abort discards what the launcher has yet to pass on
        comm.Abort(1)
    return trial


def timid_kinds(trials: Sequence[Trial]) -> list[str]:
    """Those that too seldom get a guarantee, without which no answer can be wrong."""
    provable = [trial for trial in trials if not trial.is_opaque]
    promised = Counter(trial.kind for trial in provable if trial.label in checks.PROMISES)
    return [
        kind
        for kind, count in sorted(Counter(trial.kind for trial in provable).items())
        if count >= _ENOUGH_CASES and promised[kind] < _LEAST_PROMISED * count
    ]


def table(trials: Sequence[Trial]) -> str:
    """Counts by kind and label, and then by fault."""

    def row(name: str, some: Sequence[Trial]) -> str:
        labels = Counter(trial.label for trial in some)
        counts = [
            len(some),
            *(labels[label] for label in LABELS),
            sum(bool(t.faults) for t in some),
        ]
        return line(name, [*counts, f"{sum(trial.seconds for trial in some):.1f}"])

    def line(name: str, cells: Sequence[object]) -> str:
        return f"{name:<22}" + "".join(f"{cell:>11}" for cell in cells)

    lines = [line("kind", ["cases", *LABELS, "failed", "CPU s"])]
    for kind in sorted({trial.kind for trial in trials}):
        lines.append(row(kind, [trial for trial in trials if trial.kind == kind]))
    lines.append(row("all", trials))
    unsure = sum(trial.label in ("none", "refused") for trial in trials)
    lines.append(f"{unsure} of {len(trials)} ended with `none` or a refusal")
    lines += [f"FAILED kind {kind}: too few have a guarantee" for kind in timid_kinds(trials)]
    found = Counter(what for t in trials for what in {f.partition(":")[0] for f in t.faults})
    return "\n".join(lines + [f"{count} failed by {what}" for what, count in found.most_common()])


def _failure(trial: Trial, case: Case, folder: Path) -> str:
    case.write(folder)
    lines = [f"FAILED seed {trial.seed}, kind {trial.kind}, guarantee {trial.label}", *trial.faults]
    lines.append(f"again: {sys.argv[0]} {trial.seed} 1 --kind {trial.kind}")
    if case.callables:
        lines.append(f"its formulas were given as {case.callables} callables")
    for _, own in case.views(folder):
        lines.append(f"or: msfem {case.command} {own / 'case.yaml'} -o {own / 'out'}")
        for path in sorted(own.glob("*.yaml")):
            lines += [f"{path.name}:", *(f"  {line}" for line in path.read_text().splitlines())]
    return "\n  ".join(lines)


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise OutOfTime(f"no answer after {seconds:g} CPU seconds; --seconds allows more")

    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
