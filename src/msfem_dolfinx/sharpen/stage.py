"""The sharpening stage: which corrections to compute, and when to stop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf
from time import perf_counter

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.progress import Progress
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
"""Steps end when they gain less than this share of the gap each. On fewer voxels than the second
number they are cheap, and the share falls to the third."""
_WIDE = 0.08
"""Beyond this measure a step is worth more, up to five times."""
_STRICTER = 8
"""Each richer space costs about so many times more, and its steps go on that much longer."""
_MANY_VOXELS = 2_000_000
"""From here on, memory counts for more than the last tenths of a percent."""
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
    """

    progress: Progress
    steps: int | None = None
    tolerance: float | None = None
    rounds: float = inf
    deadline: float = inf
    shortfall: Callable[[float], str | None] = lambda _: None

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


@dataclass
class Sharpening:
    """The rounds, from the start to the result, and the limit that cut them short, if one did."""

    rounds: list[Round] = field(default_factory=list)
    limit: str | None = None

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
    comm, spaces = pair.lattice.comm, SPACES[pair.lattice.dim]
    if effort.steps is not None or effort.tolerance is None:
        spaces = spaces[:1]
    if pair.lattice.dim == 3 and pair.lattice.count >= _MANY_VOXELS and pair.degree == 1:
        spaces = (replace(spaces[0], serendipity=True), *spaces[1:])
    if pair.degree > 1:
        # Such a pair has used up the quadratics already.
        degree = min(pair.degree + 1, _HIGHEST_DEGREE[pair.lattice.dim])
        spaces = tuple(replace(space, degree=degree, complete=True) for space in spaces)
    best = Sharpened(pair, Correction.none(pair), Correction.none(pair))
    found = Sharpening([Round(best, goal(best))])
    gaps = np.maximum(np.diag(pair.gram)[: pair.cases], np.finfo(float).tiny)
    levels, worth = dict.fromkeys(_SIDES, 0), dict.fromkeys(_SIDES, inf)
    while sides := [side for side in _SIDES if levels[side] < len(spaces)]:
        side, began = max(sides, key=worth.__getitem__), perf_counter()
        if levels[side] and found.last.measure <= (effort.tolerance or 0):
            break
        if len(found.rounds) > effort.rounds:
            found.limit = "adapt.max_iterations is reached"
        found.limit = found.limit or effort.stop(comm, effort.deadline)
        if found.limit is not None:
            break
        space = Space(pair.lattice, side, spaces[levels[side]], pair.held[side])
        if (shortfall := effort.shortfall(space.working_bytes(pair.cases))) is not None:
            found.limit = shortfall
            break
        # The first side in a space leaves the other its half of the time.
        is_first = min(levels.values()) == max(levels.values())
        end = (began + effort.deadline) / 2 if is_first else effort.deadline
        watch = _Watch(found.last, side, levels[side], effort, end, shown)
        correction = measure(pair, space, *relax(pair, space, watch))
        del space
        gain = float(((correction.gain - getattr(best, side).gain) / gaps).sum())
        if gain > 0:
            best = (
                replace(best, flux=correction)
                if side == "flux"
                else replace(best, potential=correction)
            )
        worth[side] = gain / _STRICTER ** levels[side] if gain > 0 else 0.0
        exponents = ", ".join(map(str, spaces[levels[side]].exponents))
        action = (
            f"{watch.steps} step{'s' * (watch.steps != 1)} on the {side} (exponents {exponents})"
        )
        seconds = comm.allreduce(perf_counter() - began, MPI.MAX)
        found.rounds.append(Round(best, goal(best), action, watch.steps, seconds))
        effort.progress.note(f"sharpening: {shown} {100 * found.last.measure:.3g}% after {action}")
        levels[side] += 1
        # Another space would take longer just to prepare than this one did.
        if not is_first and found.last.measure > (effort.tolerance or inf):
            found.limit = effort.stop(comm, effort.deadline - 2 * watch.reserve)
            if found.limit is not None:
                break
    found.limit = found.limit or ("interrupted" if effort.stop(comm, inf) else None)
    return found


class _Watch:
    """Ends the steps of one correction, and reports on a long one."""

    def __init__(
        self, before: Round, side: Side, level: int, effort: Effort, end: float, shown: str
    ) -> None:
        self.before, self.side, self.effort, self.end, self.shown = before, side, effort, end, shown
        state, self.lattice = before.pair, before.pair.pair.lattice
        self.gaps = state.squares(state.residual)
        self.restarted = state.squares(state.residual + state.correction(side))
        small = min(self.lattice.count / _STALLED_AT, 1) ** 0.5
        small *= np.clip(_WIDE / max(before.measure, 1e-300), 0.2, 1)
        self.stalled = max(_STALLED * small, _STALLED_LEAST) / _STRICTER**level
        # A richer space is only there to meet the tolerance, with a tenth to spare.
        wanted = 0.9 * (effort.tolerance or 0) / before.measure if level else 0
        self.enough = wanted * self.gaps
        self.steps, self.reserve = 0, 0.0
        self.began = self.noted = perf_counter()

    def __call__(self, case: int, gains: list[float]) -> bool:
        self.steps += 1
        now, comm = perf_counter(), self.lattice.comm
        # Measuring the correction will take about as long as preparing it did.
        self.reserve = self.reserve or now - self.began
        share = (case + 1) / len(self.gaps)
        if self.effort.stop(comm, self.began + share * (self.end - self.began) - self.reserve):
            return True
        gap = self.restarted[case] - sum(gains)
        if self.steps % 4 == 0 and comm.bcast(now - self.noted > _NOTE_SECONDS):
            self.noted, left = now, 100 * min(gap / self.gaps[case], 1)
            self.effort.progress.note(
                f"sharpening: {left:.3g}% of the gap is left after {len(gains)} steps on the "
                f"{self.side}"
            )
        if self.effort.steps is not None:
            return len(gains) >= self.effort.steps
        if 0 < gap < self.enough[case]:
            return True
        # Conjugate gradients gain unevenly, so the longer they ran, the more steps are judged.
        recent = gains[-max(2, len(gains) // 4) :]
        return len(gains) >= _MOST_STEPS or sum(recent) < self.stalled * len(recent) * abs(gap)
