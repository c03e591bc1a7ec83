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

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.sharpen.network.long_range import direction, rebalance
from msfem_dolfinx.sharpen.network.two_point import TwoPoint
from msfem_dolfinx.sharpen.pair import ROUNDING, Pair, flat
from msfem_dolfinx.sharpen.space import Space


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


type Watch = Callable[[int, list[float]], bool]
"""Given a case and the gains since its steps last began, says whether to stop. Collective."""


def relax(
    pair: Pair,
    space: Space,
    watch: Watch,
    start: Iterate | None = None,
    long_range: tuple[TwoPoint, Callable[[int, float], bool]] | None = None,
) -> Iterate:
    """Take steps from an earlier iterate, or else from the pair's guess or zero. Collective.

    Args:
        long_range: A network, whose direction comes before the steps. Both are repeated while its
            function says so, given the case and what they last gained.
    """
    lattice, precondition = pair.lattice, space.preconditioner()
    factors = np.sqrt(np.diag(pair.gram)[: pair.cases] / max(lattice.count, 1)) / space.unit**0.5
    unknowns = space.zeros(pair.cases)
    for case in np.flatnonzero(factors).tolist():
        x, r, scale = unknowns[case], space.zeros(), space.unit * factors[case]
        for voxels, values, table in pair.tests(space, case):
            space.add_load(r, voxels, values[0], table / scale)
        space.numbering.add_shared(r)
        if start is not None:
            earlier, ratio = start.unknowns[case], start.factors[case] / factors[case]
            x += ratio * (earlier if start.space is space else space.embedded(start.space, earlier))
        elif pair.guess is not None:
            x += pair.guess.unknowns(space, precondition, case) / factors[case]
        if start is not None or pair.guess is not None:
            r -= _image(space, x)[0]
        while True:
            gains = []
            if long_range is not None:
                move = direction(space, long_range[0], r, precondition)
                gains.append(_line_search(space, x, r, move) * scale * factors[case])
                del move
            for gain in space.steps(x, r, precondition):
                gains.append(gain * scale * factors[case])
                if watch(case, gains):
                    break
            if long_range is None or not long_range[1](case, sum(gains)):
                break
        space.make_conforming(x)
    return Iterate(space, unknowns, factors)


def _image(space: Space, x: np.ndarray) -> tuple[np.ndarray, float]:
    image = space.zeros()
    return image, space.apply(x, image)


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
    if any(lattice.comm.allgather(any(unknowns[:, at].any() for _, at in space.faces))):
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
