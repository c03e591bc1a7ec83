"""The sharpening stage: which corrections to compute, and when to stop."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cache
from math import inf
from time import perf_counter

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.wording import percent
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.corrections import Correction, Task, measure, relax
from msfem_dolfinx.sharpen.network.two_point import TwoPoint
from msfem_dolfinx.sharpen.pair import Pair
from msfem_dolfinx.sharpen.shapes import Side, SpaceChoice
from msfem_dolfinx.sharpen.space import Space
from msfem_dolfinx.sharpen.windows import windows

FIRST_SPACE = {2: SpaceChoice((0.3, 0.65), threshold=1.05), 3: SpaceChoice((0.45,), threshold=1.2)}
"""An edge with one odd voxel has an exponent of 2/3 or more, and the mildest contact 0.35."""
_MILD_EXPONENT = 0.8
"""The richer space's further one, for edges that are nearly flat."""

_STALLED, _STALLED_AT, _STALLED_LEAST = 1e-2, 9e5, 5e-4
"""Steps end when they gain less than this share of the gap each. On fewer voxels than the second
number steps are cheap, so the share falls smoothly to the third, for a narrower interval."""
_WIDE = 0.08
"""Beyond this share of the energy in the gap, a step is worth more, up to five times."""
_NARROW = 0.02
"""With no tolerance, the network is left out once the gap is this share of the energy."""
_LEAST_REST = 0.02
"""Of a gap, where it is judged from one window."""
_NETWORK_STEPS = 10
"""About what a direction from the network costs."""
_STRICTER = 8
"""The richer space costs about so many times more, and its steps go on that much longer."""
_MANY_VOXELS = 2_000_000
"""From here on memory limits the sample, so the first space is the serendipity one. On a pore space
that saves a quarter of the memory and of the time, and widens an interval of 0.9% to 1.2%."""
_HIGHEST_DEGREE = {2: 5, 3: 3}
_MOST_STEPS = 5000
_NOTE_SECONDS = 5.0
_SIDES: tuple[Side, ...] = ("potential", "flux")
_ONE_STEP_LEAVES = 0.25
"""About so much of the gap remains on a scan after one step on each side."""
_BRIEF, _FIRST, _LONG_RANGE, _RICHER = range(4)
_ACTIONS = "", "", ", with the network", ", in the richer space"


@dataclass(frozen=True)
class Effort:
    """How far to go. All is equal on all ranks, but for the clock.

    Attributes:
        steps: Of each side, in the first space. None goes on until they gain little.
        tolerance: The network and the richer space are tried while the measure is above it.
        is_enough: Whether to stop at the tolerance even where the gap is still wide.
        may_be_brief: Whether a loose tolerance is first tried with one step on each side.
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
    is_enough: bool = True
    may_be_brief: bool = False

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


def account(steps: int, before: float, relative: float) -> dict[str, float]:
    """The summary's `sharpening`."""
    return {
        "steps": steps,
        "error_bound_before": float(before),
        "relative_error_bound": float(relative),
    }


def sharpen(
    pair: Pair, goal: Callable[[Sharpened], float], effort: Effort, shown: str
) -> Sharpening:
    """Lower the goal's measure, which is `shown` under that name as it falls. Collective.

    Both sides take steps in the first space. While the gap is wide, the side that last gained most
    goes on with directions from the network, and with a tolerance then in a richer space.
    """
    with ExitStack() as stack:
        network = cache(lambda: stack.enter_context(closing(TwoPoint(pair.sides, pair.contacts))))
        corrector, limit = _Corrector(pair, goal, effort, shown, network), None
        while limit is None and (side := corrector.next_side()) is not None:
            limit = corrector.correct(side)
    return Sharpening(corrector.rounds, limit or effort.stop(pair.lattice.comm, inf))


def first_choice(dim: int, side: Side, voxels: float, has_contacts: bool) -> SpaceChoice:
    """For a pair of degree 1, on so many conducting voxels."""
    is_large, faces = dim == 3 and voxels >= _MANY_VOXELS, side == "flux" and has_contacts
    return replace(FIRST_SPACE[dim], faces=faces, serendipity=is_large)


def _choice(pair: Pair, side: Side, level: int) -> SpaceChoice:
    """Each level's space holds those before it."""
    dim, degree = pair.lattice.dim, pair.degree + 1
    choice = first_choice(dim, side, pair.lattice.count, pair.contacts is not None)
    if level > _FIRST:
        choice = replace(choice, faces=side == "flux")
    if level == _RICHER:
        choice = replace(choice, exponents=(*choice.exponents, _MILD_EXPONENT), threshold=1.0)
        degree += 1
    if degree > 2:  # a pair of degree 2 has used up the quadratics already
        degree = min(degree, _HIGHEST_DEGREE[dim])
        return replace(choice, degree=degree, complete=True, serendipity=False)
    return choice


class _Corrector:
    """Corrects one side at a time, and keeps the best correction of each."""

    def __init__(
        self,
        pair: Pair,
        goal: Callable[[Sharpened], float],
        effort: Effort,
        shown: str,
        network: Callable[[], TwoPoint],
    ) -> None:
        self.pair, self.goal, self.effort, self.shown = pair, goal, effort, shown
        self.comm, self.network = pair.lattice.comm, network
        start = Sharpened(pair, Correction.none(pair), Correction.none(pair))
        self.rounds = [Round(start, goal(start))]
        is_loose = (effort.tolerance or 0) > _ONE_STEP_LEAVES * self.rounds[0].measure
        self.is_brief = effort.may_be_brief and effort.steps is None and is_loose
        self.levels = dict.fromkeys(_SIDES, _BRIEF if self.is_brief else _FIRST)  # each side's next
        self.last_gains = dict.fromkeys(_SIDES, inf)

    def next_side(self) -> Side | None:
        """None once no more is needed, or possible."""
        sides = [side for side in _SIDES if self._is_wanted(side, self.levels[side])]
        return min(sides, key=lambda s: (self.levels[s], -self.last_gains[s]), default=None)

    def _is_wanted(self, side: Side, level: int) -> bool:
        effort, last = self.effort, self.rounds[-1]
        if level == (_BRIEF if self.is_brief else _FIRST):
            return True
        if level > _RICHER or effort.steps is not None:
            return False
        if effort.tolerance is not None and (effort.is_enough or last.measure > effort.tolerance):
            return last.measure > effort.tolerance
        return level == _LONG_RANGE and _gap_share(last.pair) > _NARROW

    def correct(self, side: Side) -> str | None:
        """Add a round at the side's next level. Returns the limit that ends the stage, if any."""
        pair, effort, level, began = self.pair, self.effort, self.levels[side], perf_counter()
        if len(self.rounds) > effort.rounds:
            return "adapt.max_iterations is reached"
        if limit := effort.stop(self.comm, effort.deadline):
            return limit
        start, choice = getattr(self.rounds[-1].pair, side).iterate, _choice(pair, side, level)
        is_same = start is not None and start.space.shapes.choice == choice
        space = (
            start.space
            if is_same
            else Space(pair.sides, side, choice, pair.contacts, pair.is_delicate)
        )
        slabs = windows(pair.lattice) if level <= _FIRST else []
        if limit := effort.shortfall(space.working_bytes(pair.cases, len(slabs))):
            return limit

        # The first side at a level leaves the other its half of the time.
        is_first = self.levels["potential"] == self.levels["flux"]
        end = (began + effort.deadline) / 2 if is_first else effort.deadline
        own = replace(effort, deadline=end, steps=1 if level == _BRIEF else effort.steps)
        rule = _StoppingRule(self.rounds[-1], side, level, own)
        long_range = (self.network(), rule.is_worth_more) if level > _FIRST else None
        correction = measure(pair, relax(pair, space, rule, start, long_range, slabs), self.network)
        self._add_round(side, correction, round(rule.steps / (len(slabs) or 1)), began)
        if is_first or self.rounds[-1].measure <= (effort.tolerance or inf):
            return None
        # Another round would take longer just to prepare than this one did.
        return effort.stop(self.comm, effort.deadline - 2 * rule.setup_seconds)

    def _add_round(self, side: Side, correction: Correction, steps: int, began: float) -> None:
        """The correction replaces the side's earlier one if it closes more of the gaps."""
        best, level = self.rounds[-1].pair, self.levels[side]
        gaps = np.maximum(best.squares(best.residual), np.finfo(float).tiny)
        other = replace(best, **{side: correction})  # type: ignore[arg-type]
        gains = correction.gain - getattr(best, side).gain + other.scaling_gain - best.scaling_gain
        if (gain := float((gains / gaps).sum())) > 0:
            best = other
        self.last_gains[side] = max(gain, 0.0)
        self.levels[side] += 1

        action = f"{steps} step{'s' * (steps != 1)} on the {side}{_ACTIONS[level]}"
        seconds = self.comm.allreduce(perf_counter() - began, MPI.MAX)
        # Only the last round's unknowns are of any further use.
        self.rounds[-1] = replace(self.rounds[-1], pair=self.rounds[-1].pair.without_unknowns())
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
        self.starting_gaps = state.squares(state.residual)
        self.gaps, width = self.starting_gaps.copy(), _gap_share(state)
        # A guess closes nearly all of the first gap, and so will the other side's.
        is_new = level <= _FIRST and getattr(state, side).iterate is None
        guess = state.pair.guess if is_new else None
        self.least_gaps = 0 * self.gaps if guess is None else _NARROW * guess.energies
        if guess is not None:
            self.gaps, width = self.least_gaps.copy(), _NARROW
        # Later levels are only there to meet the tolerance, with a tenth to spare.
        tolerance = effort.tolerance or 0
        is_later = level > _FIRST and before.measure > tolerance
        wanted = 0.9 * tolerance / before.measure if is_later else 0
        self.wanted_gaps = wanted * self.gaps
        if side == "flux" and not is_new:  # the steps go on from the flux before its scaling
            self.gaps += state.scaling_gain
        least = _least_gain(lattice.count, width) / (_STRICTER if level == _RICHER else 1)
        self.least_gain = max(least, effort.least_gain)
        self.steps, self.setup_seconds, self.taken = 0, 0.0, 0
        self.began = self.noted = perf_counter()

    def __call__(self, task: Task, gains: list[float]) -> bool:
        """Whether to stop after the steps with these gains. Collective."""
        self.steps, self.taken = self.steps + 1, len(gains)
        if self._is_out_of_time(task):
            return True
        case = task.case
        gap = max(self.gaps[case] - sum(gains), self.least_gaps[case])
        if task.windows > 1:  # where one gains more than the others, the rest is not yet closed
            gap = max(gap, _LEAST_REST * self.gaps[case])
        self._report(case, gap, len(gains))
        if self.effort.steps is not None:
            return len(gains) >= self.effort.steps
        # Conjugate gradients gain unevenly, so the longer they ran, the more steps are judged.
        recent = gains[-max(2, len(gains) // 4) :]
        has_stalled = len(gains) > 2 and sum(recent) < self.least_gain * len(recent) * gap
        return has_stalled or gap <= self.wanted_gaps[case] or len(gains) >= _MOST_STEPS

    def is_worth_more(self, case: int, gain: float) -> bool:
        """Whether another direction from the network should follow such a gain. Collective."""
        self.gaps[case] -= gain
        # Each gains a small share of what the last one did.
        is_worth = gain / 4 > self.least_gain * (_NETWORK_STEPS + self.taken) * self.gaps[case]
        is_wanted = self.gaps[case] > self.wanted_gaps[case] and self.steps < _MOST_STEPS
        return bool(is_worth and is_wanted) and not self._is_out_of_time(Task(case))

    def _is_out_of_time(self, task: Task) -> bool:
        """The tasks share it evenly. Measuring the correction will take as long as the set-up."""
        self.setup_seconds = self.setup_seconds or (perf_counter() - self.began) * task.windows
        done = (task.window + (task.case + 1) / len(self.gaps)) / task.windows
        allowed = done * (self.effort.deadline - self.began - self.setup_seconds)
        return self.effort.stop(self.comm, self.began + allowed) is not None

    def _report(self, case: int, gap: float, steps: int) -> None:
        if self.steps % 4 == 0 and self.comm.bcast(perf_counter() - self.noted > _NOTE_SECONDS):
            self.noted, left = perf_counter(), 100 * min(gap / self.starting_gaps[case], 1)
            self.effort.progress.note(
                f"sharpening: {left:.3g}% of the gap is left after {steps} steps on the {self.side}"
            )


def _gap_share(state: Sharpened) -> float:
    """Of the energy, in the case where that is largest. It is the width of an effective value."""
    gaps, energies = state.remaining**2, state.norms**2
    return float(np.divide(gaps, energies, np.zeros_like(gaps), where=energies > 0).max())


def _least_gain(voxels: int, gap_share: float) -> float:
    """The share of the gap that a step in the first space must gain."""
    cost = min(voxels / _STALLED_AT, 1) ** 0.5
    worth = np.clip(gap_share / _WIDE, 1, 5)
    return max(_STALLED * cost / worth, _STALLED_LEAST)
