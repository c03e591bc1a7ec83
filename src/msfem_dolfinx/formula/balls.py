"""Complex ball arithmetic on formulas, for many boxes at once.

An analytic function cannot hide a narrow feature: it grows large just off the real axis. So each
step gets its interval on the real box, and a radius that bounds

    |f(x + z) - f(x)|    for x in the box and complex z with |z_i| <= reach_i.

A finite radius proves that f, with the branches that it takes in the box, is analytic there.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from msfem_dolfinx.formula.intervals import (
    Interval,
    is_whole,
    meets_cut,
    quotients,
    step_interval,
    wraps,
)
from msfem_dolfinx.formula.operations import Values
from msfem_dolfinx.formula.program import Array
from msfem_dolfinx.formula.tree import Node

REACHES = np.array([1e-9, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 5, 16, 64, 1e5])
"""Those that are tried, in lengths of the box. The first only tells if it holds a singularity,
and the last shows that the fewest points do for a constant."""


class Ball(NamedTuple):
    """`range` is (n,) and `radius` (reaches, n). Several formulas have an axis in front."""

    range: Interval
    radius: Values


class NodeBall(NamedTuple):
    """A `Ball`. An exponential is also proved to stay `least` away from zero, however it grows."""

    range: Interval
    radius: Values
    least: Values = None


def ellipse(reach: Values) -> Values:
    """Bernstein's parameter of the largest ellipse that stays within `reach` of [0, 1]."""
    return 2 * reach + np.sqrt(1 + 4 * reach**2)


def growth(reach: Values) -> Values:
    """The factor per degree by which a polynomial on [0, 1] can grow within `reach` of it."""
    return 1 + 2 * reach + 2 * np.sqrt(reach + reach**2)


def step_ball(
    axes: tuple[str, ...], lower: Array, upper: Array, reach: Array, node: Node, of: list[NodeBall]
) -> NodeBall:
    """One step's ball from those of its operands. `reach` is (reaches, n, d)."""
    result = step_interval(axes, lower, upper, node, [operand.range for operand in of])
    if not of:
        radius = 0.0 if node.value is not None else reach[..., axes.index(node.operation)]
        return NodeBall(result, radius)
    radius = _RULES.get(node.operation, _stair)(result, *of)
    if not np.isfinite(radius).all():
        moves = reduce(np.logical_or, (operand.radius != 0 for operand in of))
        radius = np.where(moves, np.fmin(radius, np.inf), 0.0)  # NaN: no bound
    if np.any(constant := result.low == result.high):
        radius = np.where(constant, 0.0, radius)
    return NodeBall(result, radius, _least(node, of))


def _least(node: Node, of: list[NodeBall]) -> Values:
    """So that the tails of 1 / (1 + exp(x)) and 1 / cosh(x) need no small boxes."""
    a, b = of[0], of[-1]
    if node.operation == "exp":
        return np.exp(a.range.low - a.radius)
    if node.operation in ("sinh", "cosh"):
        return np.sinh(_gap(a.range.nearest, a.radius))
    if a.least is None and b.least is None:
        return None
    match node.operation:
        case "add" | "sub":
            return np.fmax(np.fmax(_smallest(a) - _largest(b), _smallest(b) - _largest(a)), 0)
        case "mul":
            return np.fmax(_smallest(a) * _smallest(b), 0)
        case "pow" if is_whole(b.range) and b.range.low > 0:
            return _smallest(a) ** b.range.low
    return None


def _smallest(a: NodeBall) -> Values:
    found = _gap(a.range.nearest, a.radius)
    return found if a.least is None else np.fmax(found, a.least)


def _largest(a: NodeBall) -> Values:
    return a.range.farthest + a.radius


def _stair(*_: object) -> Values:
    """A comparison or a stair is constant, or it jumps."""
    return np.inf


def _gap(distance: Values, radius: Values) -> Values:
    """What is left of the distance to a singularity."""
    return np.maximum(distance - radius, 0.0)


def _multiply(_: Interval, a: NodeBall, b: NodeBall) -> Values:
    return _largest(a) * b.radius + b.range.farthest * a.radius


def _divide(result: Interval, a: NodeBall, b: NodeBall) -> Values:
    radius = (a.radius + result.farthest * b.radius) / _smallest(b)
    return radius if b.least is None else np.fmin(radius, _largest(a) / b.least + result.farthest)


def _log(distance: Values, radius: Values) -> Values:
    return -np.log1p(-radius / distance)


def _root(result: Interval, a: NodeBall, exponent: float) -> Values:
    return result.farthest * np.expm1(exponent * _log(a.range.nearest, a.radius))


def _power(result: Interval, a: NodeBall, b: NodeBall) -> Values:
    if is_whole(b.range) and b.range.low >= 0:
        return result.farthest * np.expm1(b.range.low * np.log1p(a.radius / a.range.farthest))
    ends = np.log(a.range.nearest), np.log(a.range.farthest)
    exponent = _multiply(result, NodeBall(Interval(*ends), _log(a.range.nearest, a.radius)), b)
    radius = result.farthest * np.expm1(exponent)
    if is_whole(b.range) and a.least is not None:
        return np.fmin(radius, a.least**b.range.low + result.farthest)
    return radius


def _wave(result: Interval, a: NodeBall) -> Values:
    """By the addition theorem."""
    slope = np.sqrt(1 - result.nearest**2)
    return slope * np.sinh(a.radius) + 2 * result.farthest * np.sinh(a.radius / 2) ** 2


def _tanh(_: Interval, a: NodeBall) -> Values:
    """|cosh(x + iy)|^2 = sinh^2 x + cos^2 y."""
    across = np.sin(_gap(np.pi / 2, a.radius))
    return a.radius / (np.sinh(_gap(a.range.nearest, a.radius)) ** 2 + across**2)


def _erf(_: Interval, a: NodeBall) -> Values:
    return (
        2 / np.sqrt(np.pi) * a.radius * np.exp(a.radius**2 - _gap(a.range.nearest, a.radius) ** 2)
    )


def _from_one(a: NodeBall) -> Values:
    """Below |1 - z^2|, between -1 and 1."""
    return _gap(_gap(1.0, a.radius) ** 2, a.range.farthest**2)


def _from_i(a: NodeBall) -> Values:
    """Below the distance to i and to -i."""
    return _gap(np.hypot(a.range.nearest, 1), a.radius)


def _hypot(result: Interval, a: NodeBall, b: NodeBall) -> Values:
    """As the root of a^2 + b^2, or as that of (a + ib)(a - ib)."""
    low = result.low
    squares = sum((2 * c.range.farthest + c.radius) / low * (c.radius / low) for c in (a, b))
    both, each = (u / (1 + np.sqrt(1 - u)) for u in (squares, (a.radius + b.radius) / low))
    return low * np.fmin(both, each * (2 + each))


def _angle(_: Interval, y: NodeBall, x: NodeBall) -> Values:
    radius = _log(np.hypot(y.range.nearest, x.range.nearest), y.radius + x.radius)
    return np.where(meets_cut(y.range, x.range), np.inf, radius)


def _modulo(_: Interval, a: NodeBall, b: NodeBall) -> Values:
    turns = np.abs(quotients(a.range, b.range)[0])
    return np.where(wraps(a.range, b.range), np.inf, a.radius + turns * b.radius)


def _by_order(a: NodeBall, b: NodeBall, if_less: NodeBall, if_more: NodeBall) -> Values:
    other = np.where(b.range.high <= a.range.low, if_more.radius, np.inf)
    return np.where(a.range.high <= b.range.low, if_less.radius, other)


def _where(_: Interval, condition: NodeBall, yes: NodeBall, no: NodeBall) -> Values:
    first = np.where(condition.range.high == 0, 0.0, yes.radius)
    return condition.radius + np.maximum(first, np.where(condition.range.low == 1, 0.0, no.radius))


# Most are the radius times a bound on the derivative.
_RULES: dict[str, Callable[..., Values]] = {
    **dict.fromkeys(("add", "sub"), lambda _, a, b: a.radius + b.radius),
    **dict.fromkeys(("sin", "cos"), _wave),
    **dict.fromkeys(("sinh", "cosh"), lambda _, a: np.cosh(a.range.farthest) * np.expm1(a.radius)),
    **dict.fromkeys(("asin", "acos"), lambda _, a: a.radius / np.sqrt(_from_one(a))),
    "neg": lambda _, a: a.radius,
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "sqrt": lambda result, a: _root(result, a, 1 / 2),
    "cbrt": lambda result, a: _root(result, a, 1 / 3),
    "exp": lambda result, a: result.high * np.expm1(a.radius),
    "log": lambda _, a: _log(a.range.nearest, a.radius),
    "log2": lambda _, a: _log(a.range.nearest, a.radius) / np.log(2),
    "log10": lambda _, a: _log(a.range.nearest, a.radius) / np.log(10),
    "tan": lambda result, a: a.radius / np.sin(_gap(np.arctan2(1, result.farthest), a.radius)) ** 2,
    "tanh": _tanh,
    "erf": _erf,
    "atan": lambda _, a: a.radius / _from_i(a) ** 2,
    "asinh": lambda _, a: a.radius / _from_i(a),
    "atanh": lambda _, a: a.radius / _from_one(a),
    "acosh": lambda _, a: a.radius / np.sqrt(_gap(_gap(a.range.low, a.radius) ** 2, 1.0)),
    "hypot": _hypot,
    "atan2": _angle,
    "mod": _modulo,
    "abs": lambda _, a: np.where((a.range.low < 0) & (a.range.high > 0), np.inf, a.radius),
    "min": lambda _, a, b: _by_order(a, b, a, b),
    "max": lambda _, a, b: _by_order(a, b, b, a),
    "where": _where,
}
