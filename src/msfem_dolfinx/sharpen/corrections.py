"""One side's correction of a pair, and the energy products that certify it.

A conforming potential v and an equilibrated flux s leave the constitutive residual
r = s - A grad v. A correction c is A grad w or a balanced flux, and makes it r - c. The two kinds
are orthogonal in the A^-1 product, so each side minimises |r - c|^2 by itself and gains

    2 (r, c) - |c|^2.

Any w keeps the potential conforming and any curl the flux equilibrated, so nothing rests on how
well, or in what precision, the steps did their work. Net fluxes are balanced again, and pay for
what they leak.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.core.parallel import anywhere, total
from msfem_dolfinx.sharpen.network.long_range import direction, rebalance
from msfem_dolfinx.sharpen.network.two_point import TwoPoint
from msfem_dolfinx.sharpen.pair import ROUNDING, Guess, Pair, flat
from msfem_dolfinx.sharpen.space import Preconditioner, Space
from msfem_dolfinx.sharpen.windows import Planes, Window

_LEAST_SHARE = 0.1
"""A window counts for at least this much of an even share of the gap."""


@dataclass(frozen=True)
class Iterate:
    """(k, size) unknowns, and the (k,) factors that they lack, to suit single precision."""

    space: Space
    unknowns: np.ndarray
    factors: np.ndarray


@dataclass(frozen=True)
class Correction:
    """The energy products of one side's k corrections.

    Attributes:
        work: (f, k) with the pair's fields.
        energy: (k, k) with each other.
        noise: (k,) the rounding allowance in their squared norms.
    """

    work: np.ndarray
    energy: np.ndarray
    noise: np.ndarray
    iterate: Iterate | None = None

    @classmethod
    def none(cls, pair: Pair) -> Correction:
        cases = pair.cases
        return cls(np.zeros((pair.count, cases)), np.zeros((cases, cases)), np.zeros(cases))

    @property
    def gain(self) -> np.ndarray:
        """(k,) by how much they lower the squared residuals, at least."""
        return 2 * np.diag(self.work) - np.diag(self.energy) - self.noise


@dataclass(frozen=True)
class Task:
    """The steps of one case in one of so many windows."""

    case: int
    window: int = 0
    windows: int = 1


type Watch = Callable[[Task, list[float]], bool]
"""Given the gains since a task's steps last began, says whether to stop. Collective.

They are as large as if the rest of the lattice gained as the window does."""
type LongRange = tuple[TwoPoint, Callable[[int, float], bool]]
"""A network, whose direction comes before the steps. Both are repeated while the function says so,
given the case and what they last gained."""


def relax(
    pair: Pair,
    space: Space,
    watch: Watch,
    start: Iterate | None = None,
    long_range: LongRange | None = None,
    windows: Sequence[Window] = (),
) -> Iterate:
    """Take steps from an earlier iterate, or else from the pair's guess or zero. Collective.

    There can be no `windows` with `long_range`.
    """
    factors = np.sqrt(np.diag(pair.gram)[: pair.cases] / max(pair.lattice.count, 1))
    found = Iterate(space, space.zeros(pair.cases), factors / space.unit**0.5)
    cases = np.flatnonzero(found.factors).tolist()
    if start is not None:
        for case in cases:
            earlier, ratio = start.unknowns[case], start.factors[case] / found.factors[case]
            earlier = earlier if start.space is space else space.embedded(start.space, earlier)
            found.unknowns[case] = ratio * earlier
    elif pair.guess is not None:
        # All of it comes first, since the steps in a window keep its rim.
        for part in (space.within(own.planes) for own in windows):
            _guess(pair.guess, part, part.preconditioner(), found)
    has_start = start is not None or pair.guess is not None

    def in_window(number: int, window: Window | None) -> None:
        """Its vectors are freed before the next one's are made."""
        part = space if window is None else space.within(window.planes)
        precondition = part.preconditioner()
        if window is None and start is None and pair.guess is not None:
            _guess(pair.guess, part, precondition, found)
        for case in cases:
            task, factor = Task(case, number, len(windows) or 1), found.factors[case]
            worth = space.unit * factor**2
            if window is not None:
                worth /= max(pair.gap_share(case, window.core), _LEAST_SHARE / len(windows))
            with _gathered(part, found.unknowns[case]) as x:
                r = _load(pair, part, case, space.unit * factor)
                if has_start:
                    r -= _image(part, x)[0]
                elif window is not None:
                    r -= _image(part, x, window.seam)[0]
                _descend(part, x, r, precondition, worth, task, watch, long_range)

    for number, window in enumerate(windows or [None]):
        in_window(number, window)
    for x in found.unknowns:
        space.make_conforming(x)
    return found


def _descend(
    space: Space,
    x: np.ndarray,
    r: np.ndarray,
    precondition: Preconditioner,
    worth: float,
    task: Task,
    watch: Watch,
    long_range: LongRange | None,
) -> None:
    """Improve x, which has the residual r. A gain in the steps' units has that `worth`."""
    while True:
        gains = []
        if long_range is not None:
            move = direction(space, long_range[0], r, precondition)
            gains.append(_line_search(space, x, r, move) * worth)
            del move
        for gain in space.steps(x, r, precondition):
            gains.append(gain * worth)
            if watch(task, gains):
                break
        if long_range is None or not long_range[1](task.case, sum(gains)):
            return


@contextmanager
def _gathered(space: Space, whole: np.ndarray) -> Iterator[np.ndarray]:
    """A space's share of a vector, to be changed in place."""
    if len(shares := space.shares(whole)) == 1:
        yield shares[0]
        return
    x = np.concatenate(shares)
    yield x
    for share, own in zip(shares, np.split(x, np.cumsum([*map(len, shares)])), strict=False):
        share[:] = own


def _guess(guess: Guess, space: Space, precondition: Preconditioner, into: Iterate) -> None:
    rim = space.rim
    for case in np.flatnonzero(into.factors).tolist():
        with _gathered(space, into.unknowns[case]) as x:
            kept = x[rim]
            x[:] = guess.unknowns(space, precondition, case) / into.factors[case]
            x[rim] = kept


def _load(pair: Pair, space: Space, case: int, scale: float) -> np.ndarray:
    load = space.zeros()
    for voxels, values, table in pair.tests(space, case):
        space.add_load(load, voxels, values[0], table / scale)
    space.numbering.add_shared(load)
    return load


def _image(space: Space, x: np.ndarray, planes: Planes | None = None) -> tuple[np.ndarray, float]:
    image = space.zeros()
    return image, space.apply(x, image, planes)


def _line_search(space: Space, x: np.ndarray, r: np.ndarray, move: np.ndarray) -> float:
    """Go as far as is best, in place. Returns the gain."""
    (image, curvature), slope = _image(space, move), space.dot(move, r)
    if not 0 < curvature < np.inf:
        return 0.0
    x += slope / curvature * move
    r -= slope / curvature * image
    return slope / curvature * slope


def measure(
    pair: Pair, iterate: Iterate, network: Callable[[], TwoPoint] | None = None
) -> Correction:
    """In double precision, from the unknowns alone. Net fluxes need the `network`. Collective."""
    lattice, space, unknowns, factors = (
        pair.lattice,
        iterate.space,
        iterate.unknowns,
        iterate.factors,
    )
    leaks = np.zeros(pair.cases)
    if anywhere(lattice.comm, any(unknowns[:, at].any() for _, at in space.faces)):
        assert network is not None
        unknowns = unknowns.astype(float, copy=False)
        leaks = np.array([rebalance(space, network(), x) for x in unknowns])
    work = np.zeros((pair.count, pair.cases))
    for voxels, values, table in pair.tests(space):
        work += (
            flat(values) @ flat(np.array([space.project(x, voxels, table.T) for x in unknowns])).T
        )
    energy, sizes = space.energies(unknowns)
    # A leak d moves a product with any field f by |d| |f|, and f's own allowance is ROUNDING |f|^2.
    noise = ROUNDING * lattice.skewness * sizes + 4 * leaks**2 / ROUNDING
    return Correction(
        total(lattice.comm, work) * factors,
        energy * factors[:, None] * factors,
        noise * factors**2,
        Iterate(space, unknowns, factors),
    )
