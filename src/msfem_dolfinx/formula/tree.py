"""The tree of a formula. Constants are folded as it is built, and equal subtrees share a key."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from msfem_dolfinx.formula.operations import CONDITIONS, OPERATIONS

AXES = ("x", "y", "z")
MAX_DEPTH = 200
MAX_EXPONENT = 1000
MAX_DEGREE = 32  # no quadrature rule is meant to integrate a higher degree exactly
_CHAIN_LENGTH = 16


@dataclass(frozen=True)
class Node:
    """A number, a coordinate, or an operation on other nodes. Nodes compare by `key`."""

    key: str
    operation: str = field(compare=False)  # "number", an axis name, or a key of OPERATIONS
    operands: tuple["Node", ...] = field(default=(), compare=False, repr=False)
    value: float | None = field(default=None, compare=False)
    degree: int | None = field(default=0, compare=False)
    axes: frozenset[str] = field(default=frozenset(), compare=False)
    depth: int = field(default=0, compare=False)


def number(value: float) -> Node:
    try:
        value = float(value)
    except OverflowError:
        raise ValueError("a number is too large for double precision") from None
    return Node(repr(value), "number", value=value)


def coordinate(axis: str) -> Node:
    return Node(axis, axis, degree=1, axes=frozenset({axis}))


def apply(operation: str, *operands: Node) -> Node:
    """The node for an operation. Raises `ValueError` past the limits on depth and powers."""
    if operation == "where":
        condition, yes, no = as_condition(operands[0]), *operands[1:]
        if condition.value is not None:
            return yes if condition.value else no
        operands = (condition, yes, no)
    elif operation in ("and", "or", "not"):
        operands = tuple(map(as_condition, operands))

    if all(operand.value is not None for operand in operands):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation](*(np.float64(node.value) for node in operands)))
    if operation == "mul" and operands[0] == operands[1]:
        return apply("pow", operands[0], number(2))  # a square has a tighter enclosure
    if operation == "pow" and abs(operands[1].value or 0) > MAX_EXPONENT:
        raise ValueError(f"the exponent {operands[1].value:g} is past the limit of {MAX_EXPONENT}")
    depth = 1 + max(operand.depth for operand in operands)
    if depth > MAX_DEPTH:
        raise ValueError(f"the formula is nested deeper than the limit of {MAX_DEPTH} operations")

    text = f"{operation}({','.join(operand.key for operand in operands)})"
    degree = _degree(operation, operands)
    return Node(
        key=hashlib.blake2b(text.encode(), digest_size=16).hexdigest(),
        operation=operation,
        operands=operands,
        degree=degree if degree is not None and degree <= MAX_DEGREE else None,
        axes=frozenset().union(*(operand.axes for operand in operands)),
        depth=depth,
    )


def chain(operation: str, operands: Sequence[Node]) -> Node:
    """An associative operation on many operands, grouped so that the tree stays shallow."""
    while len(operands) > _CHAIN_LENGTH:
        starts = range(0, len(operands), _CHAIN_LENGTH)
        operands = [chain(operation, operands[i : i + _CHAIN_LENGTH]) for i in starts]
    return reduce(lambda left, right: _link(operation, left, right), operands)


def _link(operation: str, left: Node, right: Node) -> Node:
    if operation == "add" and right.operation == "neg":
        return apply("sub", left, right.operands[0])
    return apply(operation, left, right)


def as_condition(node: Node) -> Node:
    """The node itself if its value is always 0 or 1, else the test that it is not zero."""
    return node if node.operation in CONDITIONS else compare("!=", node, number(0))


def compare(symbol: str, left: Node, right: Node) -> Node:
    if symbol == "!=":
        equal = apply("eq", left, right)
        return apply("not", equal) if equal.value is None else number(1 - equal.value)
    if symbol in (">", ">="):
        left, right = right, left
    # `a == min(a, b)` holds on a whole region, which intervals could never tell from a near miss.
    for a, b in ((left, right), (right, left))[: {"==": 2, "<=": 1, ">=": 1}.get(symbol, 0)]:
        if (others := _others(b, a, "min")) is not None:
            return apply("le", a, others)
        if (others := _others(a, b, "max")) is not None:
            return apply("le", others, b)
    return apply({"<": "lt", ">": "lt", "<=": "le", ">=": "le", "==": "eq"}[symbol], left, right)


def _others(extreme: Node, term: Node, operation: str) -> Node | None:
    """The minimum or maximum without that term, if it is one that has it."""
    if extreme.operation != operation:
        return None
    for first, second in (extreme.operands, extreme.operands[::-1]):
        if first == term:
            return second
        if (rest := _others(first, term, operation)) is not None:
            return apply(operation, rest, second)
    return None


def _degree(operation: str, operands: tuple[Node, ...]) -> int | None:
    degrees = [operand.degree for operand in operands if operand.degree is not None]
    if len(degrees) < len(operands):
        return None
    last = operands[-1].value
    if operation in ("add", "sub", "neg") or (operation == "div" and last is not None):
        return max(degrees)
    if operation == "mul":
        return sum(degrees)
    if operation == "pow" and last is not None and last >= 0 and last.is_integer():
        return degrees[0] * int(last)
    return None
