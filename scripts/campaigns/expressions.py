"""Functions of position with their text for a config, their values and their derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Expression:
    """`values` takes (d, n) coordinates, and `derivative` an axis."""

    text: str
    values: Callable[[np.ndarray], np.ndarray]
    derivative: Callable[[int], Expression]

    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.values(x) + np.zeros(x.shape[1:])

    def __add__(self, other: Expression | float) -> Expression:
        other = constant(other)
        if self is ZERO or other is ZERO:
            return other if self is ZERO else self
        return Expression(
            f"({self.text} + {other.text})",
            lambda x: self.values(x) + other.values(x),
            lambda axis: self.derivative(axis) + other.derivative(axis),
        )

    def __mul__(self, other: Expression | float) -> Expression:
        other = constant(other)
        if self is ZERO or other is ZERO:
            return ZERO
        return Expression(
            f"{self.text}*{other.text}",
            lambda x: self.values(x) * other.values(x),
            lambda axis: self.derivative(axis) * other + self * other.derivative(axis),
        )

    __radd__, __rmul__ = __add__, __mul__


ZERO: Expression = Expression("0", lambda x: 0.0, lambda axis: ZERO)


def constant(value: Expression | float) -> Expression:
    if isinstance(value, Expression):
        return value
    return Expression(f"({float(value)!r})", lambda x: value, lambda axis: ZERO) if value else ZERO


def coordinate(axis: int, origin: float, length: float) -> Expression:
    return Expression(
        f"(({'xyz'[axis]} - {float(origin)!r})/{float(length)!r})",
        lambda x: (x[axis] - origin) / length,
        lambda along: constant((along == axis) / length),
    )


def sin(angle: Expression) -> Expression:
    return _apply("sin({})", np.sin, angle, lambda: sin(angle + np.pi / 2))


def exp(power: Expression) -> Expression:
    return _apply("exp({})", np.exp, power, lambda: exp(power))


def tanh(of: Expression) -> Expression:
    return _apply("tanh({})", np.tanh, of, lambda: 1 + -1 * tanh(of) * tanh(of))


def reciprocal(of: Expression) -> Expression:
    return _apply("(1/({}))", lambda t: 1 / t, of, lambda: -1 * reciprocal(of * of))


def absolute(of: Expression) -> Expression:
    return _apply("abs({})", np.abs, of, lambda: 2 * ramp(of, 0) + -1)


def ramp(of: Expression, power: int) -> Expression:
    """Its power where it is positive, else 0: a jump for the power 0, and a kink for 1."""
    if power == 0:
        return _apply("where({} > 0, 1, 0)", lambda t: 1.0 * (t > 0), of, lambda: ZERO)
    return _apply(
        f"max({{}}, 0)^{power}",
        lambda t: np.maximum(t, 0) ** power,
        of,
        lambda: power * ramp(of, power - 1),
    )


def either(below: Expression, negative: Expression, otherwise: Expression) -> Expression:
    """One of two functions, by the sign of `below`."""
    if negative.text == otherwise.text:
        return negative
    return Expression(
        f"where({below.text} < 0, {negative.text}, {otherwise.text})",
        lambda x: np.where(below.values(x) < 0, negative.values(x), otherwise.values(x)),
        lambda axis: either(below, negative.derivative(axis), otherwise.derivative(axis)),
    )


def raised(of: Expression, exponent: float) -> Expression:
    if not exponent:
        return constant(1)
    return _apply(
        f"({{}})^({exponent!r})",
        lambda t: t**exponent,
        of,
        lambda: exponent * raised(of, exponent - 1),
    )


def log(of: Expression) -> Expression:
    return _apply("log({})", np.log, of, lambda: reciprocal(of))


def harmonic(s: Expression, t: Expression, exponent: float, phase: float) -> Expression:
    """r^exponent sin(exponent angle + phase), in the polar coordinates of (s, t)."""

    def values(x: np.ndarray) -> np.ndarray:
        z = s(x) + 1j * t(x)
        return np.abs(z) ** exponent * np.sin(exponent * np.angle(z) + phase)

    def derivative(axis: int) -> Expression:
        along, across = (harmonic(s, t, exponent - 1, phase + turn) for turn in (0, np.pi / 2))
        return exponent * (along * s.derivative(axis) + across * t.derivative(axis))

    angle = f"{exponent!r}*atan2({t.text}, {s.text}) + {phase!r}"
    return Expression(f"hypot({s.text}, {t.text})^({exponent!r})*sin({angle})", values, derivative)


def _apply(
    pattern: str, function: Callable, inner: Expression, slope: Callable[[], Expression]
) -> Expression:
    return Expression(
        pattern.format(inner.text),
        lambda x: function(inner.values(x)),
        lambda axis: slope() * inner.derivative(axis),
    )
