"""The functions that are singular at an edge or a corner of the unit cube, as `Series`.

Level l has a decay a_l along each axis, about `SHRINKING`^-l long in the metric of the medium, and
the band w_l = a_l - a_(l+1). With q = `SHRINKING`^-p, the sum of q^l w_l(x) behaves like x^p.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from math import ceil, log

import numpy as np

from msfem_dolfinx.sharpen import lines
from msfem_dolfinx.sharpen.lines import Factor, Kind
from msfem_dolfinx.sharpen.series import SHRINKING, Series

_FIRST_RATE = 3.0
_DEEPEST = 1e-15
"""The scale down to which an endless series is listed."""
_NEGLECTED = 1e-3
"""The share of the energy of r^p that a series with an end does without."""
_NEAR = 2
"""Bands are multiplied with those of at most so many levels more or less."""

type Term = tuple[int, Factor, Factor, float]
"""A level, the factors along and across a face, and their coefficient."""


@dataclass(frozen=True)
class Levels:
    """Of a voxel with these lengths in the metric, which are at most 1."""

    lengths: tuple[float, ...]
    count: int

    @classmethod
    def of(cls, lengths: Sequence[float]) -> Levels:
        """Enough for an endless series."""
        return cls(tuple(lengths), ceil(log(_DEEPEST * min(lengths), 1 / SHRINKING)))

    @cached_property
    def _rates(self) -> list[list[float]]:
        rates = np.outer(self.lengths, SHRINKING ** np.arange(-1.0, self.count))
        # A decay that is longer than the voxel is its hat, so those bands are zero.
        return (_FIRST_RATE * rates * (rates**2 * SHRINKING > 1)).tolist()

    def first(self, axis: int) -> int:
        """The first level with a band."""
        return self._rates[axis].count(0) - 1

    def factor(self, kind: Kind, axis: int, level: int) -> Factor:
        rates = self._rates[axis]
        return Factor(kind, rates[level], 0 if kind == "decay" else rates[level + 1])


def edge_series(
    levels: Levels, along: int, across: int, power: float, line: Factor | None, endless: bool
) -> Series:
    """Like x^p on the face along one axis, zero on the others, and harmonic across the edge.

    Along the edge it is multiplied by the `line`, if there is a third axis. Without a line it is a
    cone: it ends at the origin as z / (x + y + z) does, and for p = 0 the two cones of an edge sum
    to its `corner_series` exactly.
    """
    axis, profile = 3 - along - across, _profile(levels, along, across, power, endless)
    found: list[dict[tuple[Factor, ...], float]] = [defaultdict(float), defaultdict(float)]

    def add(level: int, first: Factor, second: Factor, third: Factor | None, value: float) -> None:
        factors = {along: first, across: second, axis: third}
        product = tuple(factors[a] for a in range(len(levels.lengths)))
        for terms in found[: 1 + (endless and level == levels.count - 1)]:
            terms[product] += value  # type: ignore[index]

    is_cone = line is None and len(levels.lengths) == 3
    for level, first, second, value in profile:
        add(level, first, second, levels.factor("rise", axis, level) if is_cone else line, value)
        if is_cone and second.kind == "decay":
            second, third = (levels.factor("band", a, level) for a in (across, axis))
            add(level, first, second, third, -value / 12)
    return Series(found[0], found[1], SHRINKING**-power * endless)


def corner_series(levels: Levels, axis: int) -> Series:
    """Like z / (x + y + z) times the hat, where z is the `axis`. The three sum to the hat."""
    terms: dict[tuple[Factor, ...], float] = defaultdict(float)
    for level in range(levels.first(axis), levels.count):
        bands = tuple(levels.factor("band", a, level) for a in range(3))
        terms[bands] -= 1 / 6
        for own in (level, level + 1):
            decays = (levels.factor("decay", a, own) for a in range(3))
            terms[tuple(bands[a] if a == axis else d for a, d in enumerate(decays))] += 1 / 2
    terms[tuple(levels.factor("decay", a, levels.count) for a in range(3))] = 1 / 3
    return Series(terms)


def _profile(levels: Levels, along: int, across: int, power: float, endless: bool) -> list[Term]:
    plane = Levels((levels.lengths[along], levels.lengths[across]), levels.count)
    ratio, top = SHRINKING**-power, max(plane.first(0), plane.first(1))
    # A contact's trace must stay near 1, to meet that of the other face. Others keep to the edge.
    own = range(top, min(top + ceil(log(_NEGLECTED, ratio**2)), plane.count))
    own = range(plane.first(0), levels.count) if endless else own
    pairs, extension = _extension(plane, own)
    given = ratio ** np.maximum(np.array(own) - top, 0)
    inner = dict(zip(pairs, (extension @ given).tolist(), strict=True))
    middle = (top + own.stop) // 2  # feels neither end, and all deeper levels repeat it
    for m, n in pairs:
        if endless and (beyond := max(m, n) - middle) > 0:
            inner[m, n] = ratio**beyond * inner[m - beyond, n - beyond]
    band = partial(levels.factor, "band")
    return [
        *(
            (n, band(along, n), levels.factor("decay", across, n), given[n - own.start])
            for n in own
        ),
        *((max(m, n), band(along, m), band(across, n), value) for (m, n), value in inner.items()),
    ]


@lru_cache(maxsize=64)
def _extension(plane: Levels, levels: range) -> tuple[list[tuple[int, int]], np.ndarray]:
    """Pairs of bands, and the map from a trace to the sum of their products with least energy."""
    pairs = [
        (m, n)
        for m in range(plane.first(0), levels.stop)
        for n in range(max(m - _NEAR, plane.first(1)), min(m + _NEAR + 1, levels.stop))
    ]
    firsts, seconds = zip(
        *((plane.factor("band", 0, n), plane.factor("decay", 1, n)) for n in levels),
        *((plane.factor("band", 0, m), plane.factor("band", 1, n)) for m, n in pairs),
        strict=True,
    )
    (mass, slopes), (other_mass, other_slopes) = map(_mass_and_stiffness, (firsts, seconds))
    stretch, given = plane.lengths[1] / plane.lengths[0], len(levels)
    energy = (stretch * slopes * other_mass + mass * other_slopes / stretch)[given:]
    return pairs, np.linalg.solve(energy[:, given:], -energy[:, :given])


def _mass_and_stiffness(factors: Sequence[Factor]) -> list[np.ndarray]:
    distinct = list(dict.fromkeys(factors))
    at = [distinct.index(factor) for factor in factors]
    slopes = [factor._replace(is_slope=True) for factor in distinct]
    return [lines.products(own, own)[0][np.ix_(at, at)] for own in (distinct, slopes)]
