"""Interval arithmetic on formulas, for many boxes at once."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from msfem_dolfinx.formula.operations import OPERATIONS, Values
from msfem_dolfinx.formula.program import Array, Program
from msfem_dolfinx.formula.tree import Node

type Range = tuple[Values, Values]


class Interval(NamedTuple):
    """Holds every value that is a number. `may_be_nan` tells where some may not be."""

    low: Values
    high: Values
    may_be_nan: Values = False

    @property
    def width(self) -> Values:
        return self.high - self.low

    @property
    def is_point(self) -> Values:
        return (self.low == self.high) & np.logical_not(self.may_be_nan)

    @property
    def nearest(self) -> Values:
        """The smallest absolute value."""
        return np.maximum(0.0, np.maximum(self.low, -self.high))

    @property
    def farthest(self) -> Values:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)


def enclose(program: Program, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Bounds (n,), true to rounding, of a formula on the boxes with corners (n, d)."""
    low, high, _ = program.run(partial(step_interval, program.axes, lower, upper))
    return np.full(len(lower), low), np.full(len(lower), high)


def grain(lower: Array, upper: Array) -> Array:
    """(n, d) how far rounding may have moved the faces of boxes."""
    return 8 * np.spacing(np.maximum(np.abs(lower), np.abs(upper)))


def inset(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The boxes less their `grain`, so that a jump along a face stays outside."""
    layer, middle = grain(lower, upper), (lower + upper) / 2
    return np.minimum(lower + layer, middle), np.maximum(upper - layer, middle)


def step_interval(
    axes: tuple[str, ...], lower: Array, upper: Array, node: Node, operands: list[Interval]
) -> Interval:
    """One step's interval from those of its operands."""
    name = node.operation
    if node.value is not None:
        return Interval(np.float64(node.value), np.float64(node.value), ~np.isfinite(node.value))
    if not operands:
        return Interval(lower[:, axes.index(name)], upper[:, axes.index(name)])

    may_be_nan = reduce(np.logical_or, (operand.may_be_nan for operand in operands))
    if name in _COMPARISONS:
        always, sometimes = _COMPARISONS[name](*operands)  # a comparison with NaN is false
        return Interval(1.0 * (always & np.logical_not(may_be_nan)), 1.0 * sometimes)
    if name in _DOMAINS:
        (start, end), (low, high, _) = _DOMAINS[name], operands[0]
        may_be_nan = may_be_nan | (low < start) | (high > end)
        operands = [Interval(np.clip(low, start, end), np.clip(high, start, end))]
    elif name == "pow" and not is_whole(operands[1]):
        may_be_nan = may_be_nan | (operands[0].low < 0) & ~_are_whole(operands[1])
    elif name in ("div", "mod"):
        may_be_nan = may_be_nan | (operands[1].nearest == 0)

    if name in _RULES:
        low, high = _RULES[name](*operands)
    else:
        low = OPERATIONS[name](*(operand.low for operand in operands))
        high = OPERATIONS[name](*(operand.high for operand in operands))
        if name in _DECREASING:
            low, high = high, low
    may_be_nan = may_be_nan | ~np.isfinite(high - low)  # an infinity can turn into NaN later
    return Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf), may_be_nan)  # NaN: no bound


def reads(node: Node, operands: list[Interval]) -> list[Values]:
    """Where a step's value may depend on each of its operands."""
    match node.operation, operands:
        case "where", [condition, _, _]:
            return [np.True_, condition.high != 0, condition.low != 1]
        case "min", [a, b]:
            return [a.low <= b.high, b.low <= a.high]
        case "max", [a, b]:
            return [a.high >= b.low, b.high >= a.low]
    return [np.True_] * len(operands)


def is_whole(exponent: Interval) -> bool:
    low, high, _ = exponent
    return np.ndim(low) == 0 and low == high and float(low).is_integer()


def _are_whole(exponent: Interval) -> Values:
    """Box by box, as in (-1)^floor(x)."""
    return (exponent.low == exponent.high) & (np.floor(exponent.low) == exponent.low)


def _corners(function: Callable[..., Values], a: Interval, b: Interval) -> Range:
    """The range of a function that is monotone in each operand."""
    values = [function(u, v) for u in _ends(a) for v in _ends(b)]
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _ends(a: Interval) -> tuple[Values, ...]:
    return (a.low,) if np.ndim(a.low) == 0 and a.low == a.high else (a.low, a.high)


def _unless(unknown: Values, known: Range, widest: Range = (-np.inf, np.inf)) -> Range:
    return np.where(unknown, widest[0], known[0]), np.where(unknown, widest[1], known[1])


def _multiply(a: Interval, b: Interval) -> Range:
    def product(u: Values, v: Values) -> Values:
        result = u * v
        return np.where(np.isnan(result), 0.0, result)  # zero times an end without bound

    return _corners(product, a, b)


def _divide(a: Interval, b: Interval) -> Range:
    # A zero at one end takes the sign of the other end, so that the quotient has one bound.
    b = Interval(np.where(b.low == 0, 0.0, b.low), np.where(b.high == 0, -0.0, b.high))
    return _unless((b.low < 0) & (b.high > 0), _corners(np.divide, a, b))


def _power(base: Interval, exponent: Interval) -> Range:
    power = OPERATIONS["pow"]
    if not is_whole(exponent):
        positive = Interval(np.maximum(base.low, 0.0) + 0.0, np.maximum(base.high, 0.0) + 0.0)
        # A negative base gives NaN, unless the exponent is whole or the base infinite.
        may_be_real = (np.floor(exponent.high) >= exponent.low) | np.isinf(base.low)
        _, most = _corners(power, Interval(base.nearest + 0.0, base.farthest + 0.0), exponent)
        is_monotone = _are_whole(exponent) & (base.high < 0)
        signed = _unless(is_monotone, (-most, most), _corners(power, base, exponent))
        return _unless((base.low < 0) & may_be_real, _corners(power, positive, exponent), signed)
    if exponent.low % 2 == 0:
        return _corners(power, Interval(base.nearest + 0.0, base.farthest + 0.0), exponent)
    return _unless((exponent.low < 0) & (base.nearest == 0), _corners(power, base, exponent))


def _reaches(a: Interval, point: float, period: float) -> Values:
    """Whether the interval holds the point, up to whole periods."""
    return np.floor((a.high - point) / period) >= np.ceil((a.low - point) / period)


def _wave(function: Callable[..., Values], crest: float, a: Interval) -> Range:
    ends = function(a.low), function(a.high)
    return (
        np.where(_reaches(a, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends)),
        np.where(_reaches(a, crest, 2 * np.pi), 1.0, np.maximum(*ends)),
    )


def quotients(a: Interval, b: Interval) -> Range:
    """The range of `a // b`, where b is not zero."""
    return _corners(np.floor_divide, a, b)


def wraps(a: Interval, b: Interval) -> Values:
    """Whether `a mod b` may jump."""
    low, high = quotients(a, b)
    return (low != high) | (b.nearest == 0) | np.isinf(a.farthest)


def _modulo(a: Interval, b: Interval) -> Range:
    widest = np.minimum(b.low, 0.0), np.maximum(b.high, 0.0)
    return _unless(wraps(a, b), _corners(np.mod, a, b), widest)


def meets_cut(y: Interval, x: Interval) -> Values:
    """Whether `atan2(y, x)` may jump."""
    return (x.low <= 0) & (y.nearest == 0)


def _angle(y: Interval, x: Interval) -> Range:
    return _unless(meets_cut(y, x), _corners(np.arctan2, y, x), (-np.pi, np.pi))


def _where(condition: Interval, yes: Interval, no: Interval) -> Range:
    chosen = _unless(condition.low == 1, no[:2], yes[:2])
    both = np.minimum(yes.low, no.low), np.maximum(yes.high, no.high)
    return _unless(condition.low != condition.high, chosen, both)


# Operations in none of these tables increase with each operand.
_DECREASING = ("neg", "not", "acos")
_RULES: dict[str, Callable[..., Range]] = {
    "sub": lambda a, b: (a.low - b.high, a.high - b.low),
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "mod": _modulo,
    "abs": lambda a: (a.nearest, a.farthest),
    "cosh": lambda a: (np.cosh(a.nearest), np.cosh(a.farthest)),
    "hypot": lambda a, b: (np.hypot(a.nearest, b.nearest), np.hypot(a.farthest, b.farthest)),
    "sin": partial(_wave, np.sin, np.pi / 2),
    "cos": partial(_wave, np.cos, 0.0),
    "tan": lambda a: _unless(_reaches(a, np.pi / 2, np.pi), (np.tan(a.low), np.tan(a.high))),
    "atan2": _angle,
    "where": _where,
}
_COMPARISONS: dict[str, Callable[..., Range]] = {
    "lt": lambda a, b: (a.high < b.low, a.low < b.high),
    "le": lambda a, b: (a.high <= b.low, a.low <= b.high),
    "eq": lambda a, b: (
        (a.high == b.low) & (a.low == b.high),
        (a.low <= b.high) & (b.low <= a.high),
    ),
}
_DOMAINS = {
    **dict.fromkeys(("sqrt", "log", "log2", "log10"), (0.0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    "acosh": (1.0, np.inf),
}
