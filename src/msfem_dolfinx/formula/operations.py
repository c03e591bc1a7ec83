"""What each operation of a formula does to numbers and arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

type Values = Any  # a NumPy scalar or an array; the two mix by broadcasting

_MAX_MULTIPLIED_POWER = 16


def _power(base: Values, exponent: Values) -> Values:
    if np.ndim(base) == 0 or np.ndim(exponent) or exponent not in range(2, _MAX_MULTIPLIED_POWER):
        return np.power(base, exponent)
    # Repeated squaring is many times faster than the general power.
    half = base if exponent < 4 else _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _erf(values: Values) -> Values:
    from scipy.special import erf  # slow to import and seldom used

    return erf(values)


def _zero_or_one(test: Callable[..., Values]) -> Callable[..., Values]:
    return lambda *operands: test(*operands).astype(np.float64)


CONDITIONS: dict[str, Callable[..., Values]] = {
    "lt": _zero_or_one(np.less),
    "le": _zero_or_one(np.less_equal),
    "eq": _zero_or_one(np.equal),
    "and": np.minimum,
    "or": np.maximum,
    "not": lambda condition: 1.0 - condition,
}

UNARY_FUNCTIONS: dict[str, Callable[..., Values]] = {
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "exp": np.exp,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "erf": _erf,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.rint,
}

OPERATIONS: dict[str, Callable[..., Values]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": _power,
    "mod": np.mod,
    "min": np.minimum,
    "max": np.maximum,
    "hypot": np.hypot,
    "atan2": np.arctan2,
    "where": lambda condition, yes, no: np.where(condition != 0, yes, no),
    **UNARY_FUNCTIONS,
    **CONDITIONS,
}
