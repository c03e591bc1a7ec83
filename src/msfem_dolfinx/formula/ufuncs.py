"""The tree that each of NumPy's ufuncs stands for, by the ufunc's name."""

import math
from collections.abc import Callable
from functools import partial

from msfem_dolfinx.formula.operations import UNARY_FUNCTIONS
from msfem_dolfinx.formula.tree import MAX_DEPTH, Node, apply, as_condition, chain, compare, number

type Rule = Callable[..., Node]

_ZERO, _ONE, _TWO = map(number, range(3))


def truncated(node: Node) -> Node:
    if node.operation in ("floor", "ceil", "round"):
        return node
    return apply("where", compare("<", node, _ZERO), apply("ceil", node), apply("floor", node))


def _associative(operation: str, left: Node, right: Node) -> Node:
    """A loop over many terms would pass the limit on depth, so they are regrouped on the way."""
    if left.depth < MAX_DEPTH // 2:
        return apply(operation, left, right)
    terms = [right]
    while left.operation == operation:
        left, term = left.operands
        terms.append(term)
    return chain(operation, [left, *reversed(terms)])


def _heaviside(node: Node, at_zero: Node) -> Node:
    return apply("where", compare("==", node, _ZERO), at_zero, compare(">", node, _ZERO))


def _expm1(node: Node) -> Node:
    """Without the cancellation of exp - 1."""
    half = apply("tanh", apply("div", node, _TWO))
    return apply("mul", half, apply("add", apply("exp", node), _ONE))


def _log1p(node: Node) -> Node:
    return apply("mul", _TWO, apply("atanh", apply("div", node, apply("add", node, _TWO))))


def _fmod(left: Node, right: Node) -> Node:
    return apply("mul", apply("sign", left), apply("mod", apply("abs", left), apply("abs", right)))


_RENAMED = {
    **{name: name for name in (*UNARY_FUNCTIONS, "hypot")},
    **{f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "atan2")},
    **{f"arc{name[1:]}": name for name in ("asinh", "acosh", "atanh")},
    "absolute": "abs",
    "fabs": "abs",
    "rint": "round",
    "negative": "neg",
    "remainder": "mod",
    "subtract": "sub",
    "divide": "div",
    "power": "pow",
    "float_power": "pow",
}
_ASSOCIATIVE = {"add": "add", "multiply": "mul", "minimum": "min", "maximum": "max"}
_COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
}

ON_NUMBERS: dict[str, Rule] = {
    **{name: partial(apply, operation) for name, operation in _RENAMED.items()},
    **{name: partial(_associative, operation) for name, operation in _ASSOCIATIVE.items()},
    **dict.fromkeys(("deg2rad", "radians"), lambda a: apply("mul", a, number(math.pi / 180))),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: apply("mul", a, number(180 / math.pi))),
    "positive": lambda a: a,
    "square": lambda a: apply("pow", a, _TWO),
    "reciprocal": partial(apply, "div", _ONE),
    "exp2": partial(apply, "pow", _TWO),
    "floor_divide": lambda a, b: apply("floor", apply("div", a, b)),
    "expit": lambda a: apply("div", _ONE, apply("add", _ONE, apply("exp", apply("neg", a)))),
    "trunc": truncated,
    "heaviside": _heaviside,
    "expm1": _expm1,
    "log1p": _log1p,
    "fmod": _fmod,
}

ON_BOOLEANS: dict[str, Rule] = {
    **{name: partial(compare, symbol) for name, symbol in _COMPARISONS.items()},
    **dict.fromkeys(("logical_or", "bitwise_or", "add", "maximum"), partial(_associative, "or")),
    **dict.fromkeys(
        ("logical_and", "bitwise_and", "multiply", "minimum"), partial(_associative, "and")
    ),
    **dict.fromkeys(("logical_not", "invert"), partial(apply, "not")),
    **dict.fromkeys(
        ("logical_xor", "bitwise_xor"), lambda a, b: compare("!=", as_condition(a), as_condition(b))
    ),
}
"""For a ufunc whose result is boolean. The sum of two booleans is their `or`."""
