"""Functions on [0, 1], of which those of a voxel are products, and their integrals."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from math import ceil, log
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import legendre

_POINTS, _GRADING = 20, 4.0
"""No exp(-c t) exceeds 1 in the ellipse around [s, 4 s] that touches 0. Its semi-axes sum to 3 half
lengths, so that Gauss rule errs by about 3^-40, which is below the rounding."""

type Kind = Literal["decay", "band", "rise", "bubble", "legendre"]


class Factor(NamedTuple):
    """With d(c) = (1 - t) exp(-c t), one of these, or its slope:

    decay      d(first), which is the hat for 0
    band       d(first) - d(second), which lives on the scales between the two
    rise       d(0) - (d(first) + d(second)) / 2
    bubble     of the degree `first` + 1
    legendre   orthonormal, of the degree `first`
    """

    kind: Kind
    first: float = 0.0
    second: float = 0.0
    is_slope: bool = False

    def __call__(self, t: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """`rest` is 1 - t, which has more digits near 1."""
        kind, first, second, is_slope = self
        if kind == "legendre":
            own = legendre.Legendre.basis(int(first)) * (2 * first + 1) ** 0.5
            return 2 * own.deriv()(t - rest) if is_slope else own(t - rest)
        if kind == "bubble":
            own = legendre.Legendre.basis(int(first))
            if is_slope:
                return -2 * first * (first + 1) * own(t - rest)
            return 4 * t * rest * own.deriv()(t - rest)
        if kind == "rise":
            return np.mean([Factor("band", 0, c, is_slope)(t, rest) for c in (first, second)], 0)
        fall = np.exp(-first * t)
        value, slope = fall, -first * fall
        if kind == "band":
            value = -fall * np.expm1((first - second) * t)
            slope = slope + second * np.exp(-second * t)
        return rest * slope - value if is_slope else rest * value


HAT = Factor("decay")


def orthonormal(degree: int, t: np.ndarray) -> np.ndarray:
    """(points, degree + 1) Legendre polynomials that are orthonormal on [0, 1]."""
    return legendre.legvander(2 * t - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)


def values(factors: Sequence[Factor], t: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """(factors, ...)."""
    return np.reshape([factor(t, rest) for factor in factors], (len(factors), *t.shape))


def products(left: Sequence[Factor], right: Sequence[Factor]) -> np.ndarray:
    """(2, left, right) integrals, with the right ones as they are and mirrored."""
    t, rest, weights = _rule(_depth([*left, *right]))
    mine, theirs = values(left, t, rest) * weights, values(right, t, rest)
    return np.array([mine @ theirs.T, mine @ theirs[:, ::-1].T])


def moments(factors: Sequence[Factor], degree: int, ends: np.ndarray) -> np.ndarray:
    """(n, 2, factors, degree + 1) integrals of them, and of their mirror images.

    They are against the orthonormal polynomials of the intervals with these (n, 2) ends.
    """
    x, mirrored, weights = _rule(_depth(factors))
    low, high = ends.T[:, :, None]
    t, rest = low + (high - low) * x, 1 - high + (high - low) * mirrored
    tests = orthonormal(degree, x) * weights[:, None]
    both = np.array([values(factors, t, rest) @ tests, values(factors, rest, t) @ tests])
    return np.moveaxis(both * np.sqrt(high - low), 2, 0)


def _depth(factors: Sequence[Factor]) -> int:
    rate = max((max(factor.first, factor.second) for factor in factors), default=0)
    return ceil(log(max(rate, 1), _GRADING))


@cache
def _rule(depth: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, their distances from 1, and weights, on cells that shrink toward both ends."""
    breaks = np.append(0, _GRADING ** np.arange(-depth, 1) / 2)
    x, weights = legendre.leggauss(_POINTS)
    halves = np.diff(breaks)[:, None] / 2
    near, weights = np.ravel(breaks[:-1, None] + halves * (1 + x)), np.ravel(halves * weights)
    t = np.append(near, 1 - near[::-1])
    return t, t[::-1], np.append(weights, weights[::-1])
