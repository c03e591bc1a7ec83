"""The sharpening stage: which corrections to compute, and when to stop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from time import perf_counter

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.wording import percent
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.corrections import Correction, Pair, measure, relax
from msfem_dolfinx.sharpen.shapes import Side, SpaceChoice
from msfem_dolfinx.sharpen.space import Space

SPACES = {
    2: (
        SpaceChoice((0.15, 0.6), layers=18, threshold=1.05),
        SpaceChoice((0.05, 0.25, 0.7), layers=24, threshold=1.0),
    ),
    3: (
        SpaceChoice((0.45,), layers=9, threshold=1.2),
        SpaceChoice((0.2, 0.65), layers=14, threshold=1.02, complete=True),
        SpaceChoice((0.08, 0.3, 0.7), layers=18, threshold=1.0, complete=True),
    ),
}
"""By dimension, ever richer. An edge between conductivities a and 1 has an exponent from 2/3, for
one odd voxel or void, down to 4 / (pi sqrt(a)) in a checkerboard."""

_STALLED, _STALLED_AT, _STALLED_LEAST = 1.5e-2, 2e6, 5e-4
"""Steps end when they gain less than this share of the gap each, which takes a third off the time
of the third share. On fewer voxels than the second number steps are cheap, so the share falls
smoothly to the third, for an interval that is up to a third narrower."""
_WIDE = 0.08
"""Beyond this measure a step is worth more, up to five times."""
_STRICTER = 8
"""Each richer space costs about so many times more, and its steps go on that much longer."""
_MANY_VOXELS = 2_000_000
"""From here on memory limits the sample, so the first space is the serendipity one. On a pore space
that saves a quarter of the memory and of the time, and widens an interval of 0.9% to 1.2%."""
_HIGHEST_DEGREE = {2: 5, 3: 3}
_MOST_STEPS = 5000
_NOTE_SECONDS = 5.0
_SIDES: tuple[Side, ...] = ("potential", "flux")


@dataclass(frozen=True)
class Effort:
    """How far to go. All is equal on all ranks, but for the clock.

    Attributes:
        steps: Of each side, in the first space. None goes on until they gain little.
        tolerance: Richer spaces are tried while the measure is above it.
        rounds: The most corrections to compute.
        deadline: On `perf_counter`.
        shortfall: Why so many more bytes on this rank would not fit, if so. Collective.
        show: Writes the measure.
        least_gain: A share of the gap that each step must gain, in any space.
    """

    progress: Progress
    steps: int | None = None
    tolerance: float | None = None
    rounds: float = inf
    deadline: float = inf
    shortfall: Callable[[float], str | None] = lambda _: None
    show: Callable[[float], str] = percent
    least_gain: float = 0.0

    def stop(self, comm: MPI.Intracomm, deadline: float) -> str | None:
        """Why to stop now, if so. Collective."""
        cause = max(perf_counter() > deadline, 2 * self.progress.interrupted)
        return (None, "adapt.max_seconds is reached", "interrupted")[comm.allreduce(cause, MPI.MAX)]


@dataclass(frozen=True)
class Round:
    """The best pair after one more correction, and how that was computed."""

    pair: Sharpened
    measure: float
    action: str = "start"
    steps: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Sharpening:
    """The rounds, from the start to the result, and the limit that cut them short, if one did."""

    rounds: list[Round]
    limit: str | None

    @property
    def last(self) -> Round:
        return self.rounds[-1]

    @property
    def steps(self) -> int:
        return sum(done.steps for done in self.rounds)

    @property
    def warnings(self) -> list[str]:
        if self.limit is None:
            return []
        return [f"Sharpening ended early ({self.limit}). The bounds hold, but could be closer."]


def sharpen(
    pair: Pair, goal: Callable[[Sharpened], float], effort: Effort, shown: str
) -> Sharpening:
    """Lower the goal's measure, which is `shown` under that name as it falls. Collective.

    Both sides are corrected in the first space. With a tolerance, the side whose last correction
    gained most for its cost then goes on to a richer space, where it starts afresh.
    """
    corrector, limit = _Corrector(pair, goal, effort, shown), None
    while limit is None and (side := corrector.next_side()) is not None:
        limit = corrector.correct(side)
    return Sharpening(corrector.rounds, limit or effort.stop(pair.lattice.comm, inf))


def _spaces(pair: Pair, effort: Effort) -> tuple[SpaceChoice, ...]:
    """Those through which each side may go."""
    dim = pair.lattice.dim
    spaces = SPACES[dim]
    if effort.steps is not None or effort.tolerance is None:
        spaces = spaces[:1]
    if pair.degree > 1:  # such a pair has used up the quadratics already
        degree = min(pair.degree + 1, _HIGHEST_DEGREE[dim])
        return tuple(replace(space, degree=degree, complete=True) for space in spaces)
    if dim == 3 and pair.lattice.count >= _MANY_VOXELS:
        return (replace(spaces[0], serendipity=True), *spaces[1:])
    return spaces


class _Corrector:
    """Corrects one side at a time, and keeps the best correction of each."""

    def __init__(
        self, pair: Pair, goal: Callable[[Sharpened], float], effort: Effort, shown: str
    ) -> None:
        self.pair, self.goal, self.effort, self.shown = pair, goal, effort, shown
        self.comm, self.spaces = pair.lattice.comm, _spaces(pair, effort)
        start = Sharpened(pair, Correction.none(pair), Correction.none(pair))
        self.rounds = [Round(start, goal(start))]
        self.levels = dict.fromkeys(_SIDES, 0)  # the number of each side's next space
        self.gain_per_cost = dict.fromkeys(_SIDES, inf)

    def next_side(self) -> Side | None:
        """None once the spaces are used up, or no richer one is needed."""
        sides = [side for side in _SIDES if self.levels[side] < len(self.spaces)]
        side = max(sides, key=self.gain_per_cost.__getitem__, default=None)
        is_met = self.rounds[-1].measure <= (self.effort.tolerance or 0)
        return None if side is None or (is_met and self.levels[side]) else side

    def correct(self, side: Side) -> str | None:
        """Add a round in the side's next space. Returns the limit that ends the stage, if any."""
        pair, effort, level, began = self.pair, self.effort, self.levels[side], perf_counter()
        if len(self.rounds) > effort.rounds:
            return "adapt.max_iterations is reached"
        if limit := effort.stop(self.comm, effort.deadline):
            return limit
        space = Space(pair.lattice, side, self.spaces[level], pair.held[side])
        if limit := effort.shortfall(space.working_bytes(pair.cases)):
            return limit

        # The first side in a space leaves the other its half of the time.
        is_first = self.levels["potential"] == self.levels["flux"]
        end = (began + effort.deadline) / 2 if is_first else effort.deadline
        rule = _StoppingRule(self.rounds[-1], side, level, replace(effort, deadline=end))
        correction = measure(pair, space, *relax(pair, space, rule))
        del space
        self._add_round(side, correction, rule.steps, began)
        if is_first or self.rounds[-1].measure <= (effort.tolerance or inf):
            return None
        # Another space would take longer just to prepare than this one did.
        return effort.stop(self.comm, effort.deadline - 2 * rule.setup_seconds)

    def _add_round(self, side: Side, correction: Correction, steps: int, began: float) -> None:
        """The correction replaces the side's earlier one if it closes more of the gaps."""
        best, level = self.rounds[-1].pair, self.levels[side]
        gaps = np.maximum(np.diag(self.pair.gram)[: self.pair.cases], np.finfo(float).tiny)
        gain = float(((correction.gain - getattr(best, side).gain) / gaps).sum())
        if gain > 0:
            best = replace(best, **{side: correction})  # type: ignore[arg-type]
        self.gain_per_cost[side] = gain / _STRICTER**level if gain > 0 else 0.0
        self.levels[side] += 1

        exponents = ", ".join(map(str, self.spaces[level].exponents))
        action = f"{steps} step{'s' * (steps != 1)} on the {side} (exponents {exponents})"
        seconds = self.comm.allreduce(perf_counter() - began, MPI.MAX)
        self.rounds.append(done := Round(best, self.goal(best), action, steps, seconds))
        self.effort.progress.note(
            f"sharpening: {self.shown} {self.effort.show(done.measure)} after {action}"
        )


class _StoppingRule:
    """Ends the conjugate gradients of one correction, and reports on a long one.

    A case's gap is the squared norm of its residual, and a step's gain is what it takes off that.
    """

    def __init__(self, before: Round, side: Side, level: int, effort: Effort) -> None:
        state, lattice = before.pair, before.pair.pair.lattice
        self.side, self.effort, self.comm = side, effort, lattice.comm
        self.best_gaps = state.squares(state.residual)
        self.starting_gaps = state.squares(state.residual + state.correction(side))
        # A richer space is only there to meet the tolerance, with a tenth to spare.
        wanted = 0.9 * (effort.tolerance or 0) / before.measure if level else 0
        self.wanted_gaps = wanted * self.best_gaps
        least = _least_gain(lattice.count, before.measure) / _STRICTER**level
        self.least_gain = max(least, effort.least_gain)
        self.steps, self.setup_seconds = 0, 0.0
        self.began = self.noted = perf_counter()

    def __call__(self, case: int, gains: list[float]) -> bool:
        """Whether to stop after the steps with these gains. Collective."""
        self.steps += 1
        if self._is_out_of_time(case):
            return True
        gap = self.starting_gaps[case] - sum(gains)
        self._report(case, gap, len(gains))
        if self.effort.steps is not None:
            return len(gains) >= self.effort.steps
        # Conjugate gradients gain unevenly, so the longer they ran, the more steps are judged.
        recent = gains[-max(2, len(gains) // 4) :]
        has_stalled = sum(recent) < self.least_gain * len(recent) * abs(gap)
        return has_stalled or 0 < gap < self.wanted_gaps[case] or len(gains) >= _MOST_STEPS

    def _is_out_of_time(self, case: int) -> bool:
        """The cases share it evenly. Measuring the correction will take as long as the set-up."""
        self.setup_seconds = self.setup_seconds or perf_counter() - self.began
        allowed = (case + 1) / len(self.best_gaps) * (self.effort.deadline - self.began)
        return self.effort.stop(self.comm, self.began + allowed - self.setup_seconds) is not None

    def _report(self, case: int, gap: float, steps: int) -> None:
        if self.steps % 4 == 0 and self.comm.bcast(perf_counter() - self.noted > _NOTE_SECONDS):
            self.noted, left = perf_counter(), 100 * min(gap / self.best_gaps[case], 1)
            self.effort.progress.note(
                f"sharpening: {left:.3g}% of the gap is left after {steps} steps on the {self.side}"
            )


def _least_gain(voxels: int, measure: float) -> float:
    """The share of the gap that a step in the first space must gain."""
    cost = min(voxels / _STALLED_AT, 1) ** 0.5
    worth = np.clip(measure / _WIDE, 1, 5)
    return max(_STALLED * cost / worth, _STALLED_LEAST)
