"""Features of any width and height on any background, and a rule that is told where they are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from campaigns.draws import Draw
from campaigns.expressions import Expression, absolute, constant, exp, ramp, reciprocal, sin, tanh
from campaigns.solution import EPS

type Function = Callable[[np.ndarray], np.ndarray]

# Each is 1 at 0. The poles of the second and third lie as near to the real axis as they are narrow.
_CONTINUOUS: dict[str, Callable[[Expression], Expression]] = {
    "bell": lambda s: exp(-1 * s * s),
    "pole": lambda s: reciprocal(1 + s * s),
    "step": lambda s: 1 + tanh(s),
    "tent": lambda s: ramp(1 + -1 * absolute(s), 1),
}
_SHAPES = _CONTINUOUS | {"slab": lambda s: ramp(1 + -1 * absolute(s), 0)}
_BACKGROUNDS: dict[str, Callable[[Expression], Expression]] = {
    "flat": lambda t: constant(1),
    "slope": lambda t: 1 + t,
    "steep": lambda t: exp(4 * t),
    "wave": lambda t: 2 + sin(9 * t),
}
_POINTS, _WEIGHTS = legendre.leggauss(16)
_TAIL = (legendre.legvander(_POINTS, 15) * _WEIGHTS[:, None])[:, -2:]
_RESOLVED = 1e-13


@dataclass(frozen=True)
class Feature:
    """A positive function of t in [0, 1]: a background of 1 or more, and a peak or a dip on it."""

    background: str
    shape: str
    centre: float
    width: float
    height: float
    way: str

    def __call__(self, t: Expression) -> Expression:
        ground = _BACKGROUNDS[self.background](t)
        peak = self.height * _SHAPES[self.shape]((t + -self.centre) * (1 / self.width))
        if self.way == "added":
            return ground + peak
        return ground * (1 + peak if self.way == "times" else reciprocal(1 + peak))

    @property
    def breaks(self) -> np.ndarray:
        """Values of t at its kinks, and then ever farther apart."""
        distances = self.width * 2.0 ** np.arange(-np.log2(self.width))
        return self.centre + np.concatenate([-distances, [0], distances])

    @property
    def is_steep(self) -> bool:
        """Whether it may change by its own size within a hundredth of the way."""
        return self.width < 0.01 * max(1, self.height)

    def precision(self, ends: np.ndarray) -> float:
        """The share of the feature that the last digits of x decide, if t spans these ends."""
        return 10 * _RESOLVED + 8 * EPS * np.abs(ends).max() / (np.ptp(ends) * self.width)


def draw_feature(draw: Draw, continuous: bool = False) -> Feature:
    """Anywhere, or at a likely face of a cell. It is often too low to stand out from a slope."""
    width = draw.pick(draw.power(-2, -0.5), *[draw.power(-5, -2)] * 3, draw.power(-10, -5))
    anywhere = draw.random.uniform()
    centre = draw.pick(anywhere, anywhere, draw.pick(0, 0.5, 1) + width * draw.pick(-1, 0, 1))
    way = draw.pick("added", "added", "times", "over")
    height = draw.pick(draw.power(-2, 0), draw.power(-6, 8))
    if way == "added" and height < 0.45:
        height *= draw.pick(-1, 1)
    shape = draw.pick("bell", *(_CONTINUOUS if continuous else _SHAPES))
    return Feature(draw.pick(*_BACKGROUNDS), shape, centre, width, height, way)


def draw_background(draw: Draw) -> Feature:
    return Feature(draw.pick(*_BACKGROUNDS), "bell", 0.5, 1.0, 0.0, "added")


class Panels:
    """Gauss rules between `edges`, which are halved until each positive function is resolved."""

    def __init__(self, ends: np.ndarray, breaks: np.ndarray, functions: Sequence[Function]) -> None:
        """`breaks` are fractions of the way between the ends. Functions take long doubles."""
        low, high = ends.astype(np.longdouble)
        self.edges = low + (high - low) * np.unique(np.clip([0, *breaks, 1], 0, 1))
        last_digits = 1e3 * np.finfo(np.longdouble).eps * max(abs(low), abs(high))
        while True:
            sizes = np.diff(self.edges)
            values = np.array([f(_points(self.edges[:-1], self.edges[1:])) for f in functions])
            tails = np.abs(values @ _TAIL).max(axis=2) / values.max(axis=2)
            coarse = (tails.max(axis=0) - _RESOLVED) * sizes > last_digits
            if not coarse.any():
                return
            self.edges = np.union1d(self.edges, (self.edges[:-1] + sizes / 2)[coarse])

    def integral(self, function: Function, x: np.ndarray | None = None) -> np.ndarray:
        """From the first edge to each x, or to the last edge."""

        def between(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
            return function(_points(starts, stops)) @ _WEIGHTS * (stops - starts) / 2

        sums = np.cumsum([0, *between(self.edges[:-1], self.edges[1:])])
        if x is None:
            return sums[-1]
        panel = np.searchsorted(self.edges[1:-1], x)
        return sums[panel] + between(self.edges[panel], np.asarray(x))


def along(expression: Expression) -> Function:
    """An expression in any one coordinate, as a function of that."""
    return lambda x: expression(np.broadcast_to(x, (3, *np.shape(x))))


def _points(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    return starts[..., None] + (stops - starts)[..., None] * (_POINTS + 1) / 2
