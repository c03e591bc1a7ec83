"""The adaptive loop of both methods: solve, compare with the tolerance, refine."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import isnan
from time import perf_counter
from typing import Any, Protocol

from mpi4py import MPI

from msfem_dolfinx.adapt.interruption import AbandonedError
from msfem_dolfinx.adapt.limits import Limits, memory_shortfall
from msfem_dolfinx.core.parallel import anywhere
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.wording import percent
from msfem_dolfinx.results.summary import Answer, solve_counts


@dataclass(frozen=True)
class Iteration:
    """A certified answer on the way, and an entry of the history in docs/adaptivity.md."""

    action: str
    measure: float
    answer: Answer
    indicators: dict[str, float]
    conforming_potential_energy: float
    solves: Mapping[str, int] = field(default_factory=dict)
    seconds: float = 0.0
    undone: bool = False


@dataclass(frozen=True)
class Attempt[T]:
    """The solution on one discretisation.

    Attributes:
        iterations: The way to it. The first takes all the time that the others do not claim.
        cause: The source of error that dominates, in words.
        limit: The one that cut it short, if any did.
    """

    solution: T
    iterations: list[Iteration]
    cause: str
    limit: str | None = None

    @property
    def measure(self) -> float:
        return self.iterations[-1].measure


@dataclass(frozen=True)
class Growth:
    """What going on would take: a multiple of the last solve's time, and more bytes on a rank."""

    time: float
    bytes: float


class Refinement[T](Protocol):
    """A method with a discretisation that it can improve. Collective."""

    def solve(self, iterations: int) -> Attempt[T]:
        """In at most so many iterations. After the first call it may raise `AbandonedError`."""

    def refine(self) -> Growth | None:
        """Choose the next discretisation. None if none would lower the bound."""


@dataclass(frozen=True)
class Solved[T]:
    """A solution, with the summary keys that tell how adaptivity reached it."""

    solution: T
    adaptivity: dict[str, Any]


def adapt[T](
    comm: MPI.Intracomm,
    method: Refinement[T],
    tolerance: float,
    limits: Limits,
    progress: Progress,
    show: Callable[[float], str] = percent,
) -> Solved[T]:
    """Refine until the measure meets the tolerance; at a limit, give the best. Collective."""
    history: list[dict[str, Any]] = []
    start, best, reason = perf_counter(), None, None
    while reason is None:
        began = perf_counter()
        try:
            latest = method.solve(limits.iterations - len(history))
        except AbandonedError:
            reason = "interrupted"
            break
        seconds, elapsed = (comm.allreduce(perf_counter() - t, op=MPI.MAX) for t in (began, start))
        history += _entries(latest.iterations, len(history), seconds)
        last = latest.iterations[-1]
        progress.note(
            f"iteration {len(history) - 1}: {show(last.measure)} after {last.action}"
            + " (undone)" * last.undone
        )
        if best is None or latest.measure < best.measure or isnan(best.measure):
            best = latest
        if best.measure <= tolerance:
            break

        if anywhere(comm, progress.interrupted):
            reason = "interrupted"
        elif len(history) >= limits.iterations:
            reason = f"adapt.max_iterations, {limits.iterations}, is reached"
        elif latest.limit is not None:
            reason = latest.limit
        elif (growth := method.refine()) is None:
            reason = "no step is left that would lower the bound"
        elif limits.seconds is not None and elapsed + growth.time * seconds > limits.seconds:
            reason = f"the next step would pass adapt.max_seconds, {limits.seconds:g}"
        else:
            reason = memory_shortfall(comm, limits.memory_bytes, growth.bytes)
    assert best is not None
    indicators = best.iterations[-1].indicators
    adaptivity = {"converged": reason is None, "indicators": indicators, "history": history}
    if reason is not None:
        adaptivity["limit"] = (
            f"Stopped at {show(best.measure)} for a tolerance of {show(tolerance)}: "
            f"{reason}. The bound is limited by {best.cause}."
        )
    return Solved(best.solution, adaptivity)


def _entries(iterations: list[Iteration], first: int, seconds: float) -> list[dict[str, Any]]:
    later = [done.seconds for done in iterations[1:]]
    return [
        {
            "iteration": first + at,
            "action": done.action,
            "undone": done.undone,
            "measure": done.measure,
            **done.answer.figures(),
            "conforming_potential_energy": done.conforming_potential_energy,
            "indicators": done.indicators,
            **solve_counts(done.solves),
            "seconds": done.seconds if at else seconds - sum(later),
        }
        for at, done in enumerate(iterations)
    ]
