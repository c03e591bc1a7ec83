"""Equal formulas of which interval and ball arithmetic can prove more."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from msfem_dolfinx.formula.intervals import Interval, step_interval
from msfem_dolfinx.formula.program import Array
from msfem_dolfinx.formula.tree import Node, apply, chain, number

_ZERO, _TWO = number(0), number(2)


def rewritten(
    roots: tuple[Node, ...],
    change: Callable[[Node], Node] = lambda node: node,
    swaps: Mapping[Node, Node] | None = None,
) -> tuple[Node, ...]:
    """With each step changed, from the innermost. Raises `ValueError` as `apply` does."""

    @cache
    def visit(node: Node) -> Node:
        if swaps and node in swaps:
            return swaps[node]
        operands = tuple(map(visit, node.operands))
        return change(node if operands == node.operands else apply(node.operation, *operands))

    return tuple(map(visit, roots))


def reciprocal(node: Node) -> Node:
    """Factor by factor, since the ball of a product reaches zero before those of its factors."""
    match node.operation, node.operands:
        case "mul", (a, b):
            return apply("mul", reciprocal(a), reciprocal(b))
        case "div", (a, b):
            return apply("mul", b, reciprocal(a))
        case "exp", (a,):
            return apply("exp", apply("neg", a))
        case "pow", (a, b):
            return apply("pow", a, apply("neg", b))
        case "where", (condition, yes, no):
            return apply("where", condition, reciprocal(yes), reciprocal(no))
    return apply("div", number(1), node)


def smoothed(node: Node) -> Node:
    """One step without the singularities that it only seems to have, like hypot(x, y)^2 at 0."""
    match node.operation, node.operands:
        case "div", (a, b) if b.operation in ("mul", "div", "exp", "pow"):
            return apply("mul", a, reciprocal(b))
        case "hypot", (a, b) if {a.operation, b.operation} & {"hypot", "sqrt", "abs"}:
            return apply("sqrt", _square(node))
        case "pow", (a, b) if a.operation in ("hypot", "sqrt", "abs") and (b.value or 1) % 2 == 0:
            return apply("pow", _square(a), apply("div", b, _TWO))
        case "mul", _ if max((counts := _factors(node)).values()) > 1:
            powers = (apply("pow", f, number(n)) if n > 1 else f for f, n in counts.items())
            return chain("mul", list(powers))
    return node


def _factors(node: Node) -> Counter[Node]:
    """Of a product. As a power, one that comes twice cannot seem negative."""
    if node.operation == "mul":
        return _factors(node.operands[0]) + _factors(node.operands[1])
    if node.operation == "neg":
        return _factors(node.operands[0]) + Counter([number(-1)])
    return Counter([node])


def _square(node: Node) -> Node:
    match node.operation, node.operands:
        case "hypot", (a, b):
            return apply("add", _square(a), _square(b))
        case "sqrt", (a,) if _is_sum_of_squares(a):
            return a
        case "abs", (a,):
            return _square(a)
    return apply("pow", node, _TWO)


def _is_sum_of_squares(node: Node) -> bool:
    """Of a root of anything else, where it has no value would be lost."""
    if node.operation in ("add", "mul", "div"):
        return all(map(_is_sum_of_squares, node.operands))
    if node.operation == "pow":
        return (node.operands[1].value or 1) % 2 == 0
    return (node.value or 0) > 0


def with_same_zeros(root: Node) -> Node:
    """A distance less a length becomes the difference of their squares, which has no tip."""
    node, level = rewritten((root,), smoothed)[0], 0.0
    whole = node
    while node.operation in ("add", "sub", "neg", "mul", "div"):
        first, last = node.operands[0].value, node.operands[-1].value
        match node.operation:
            case "neg":
                level = -level
            case "add" | "sub" if last is not None:
                level += last if node.operation == "sub" else -last
            case "add" | "sub" if first is not None:
                level = first - level if node.operation == "sub" else level - first
            case "mul" if factor := first or last:
                level /= factor
            case "div" if last:
                level *= last
            case _:
                return whole
        node = node.operands[0 if first is None else -1]
    if node.operation in ("hypot", "sqrt") and level > 0:
        return apply("sub", _square(node), number(level * level))
    return whole


def on_box(root: Node, axes: tuple[str, ...], lower: Array, upper: Array) -> Node:
    """As it is on one flat box with corners (d,): on a crack, hypot(x, y) - x may be just 0."""

    @cache
    def interval(node: Node) -> Interval:
        operands = list(map(interval, node.operands))
        return step_interval(axes, lower[None], upper[None], node, operands)

    @cache
    def visit(node: Node) -> Node:
        if node.operands:
            node = _cancelled(node.operation, *map(visit, node.operands))
        if node.operation == "abs" and interval(inner := node.operands[0]).low >= 0:
            node = inner
        elif node.operation == "abs" and interval(inner).high <= 0:
            node = apply("neg", inner)
        return number(np.ravel(interval(node).low)[0]) if interval(node).is_point else node

    with np.errstate(all="ignore"):
        return visit(root)


def _cancelled(operation: str, *operands: Node) -> Node:
    a, b = operands[0], operands[-1]
    match operation:
        case "add" | "sub" if a.value and b.value:
            # The box's coordinates are rounded, and may miss the formula's own by that much.
            rest = apply(operation, a, b)
            return rest if abs(rest.value or 0) > 8 * np.spacing(abs(a.value)) else _ZERO
        case "add" | "sub" if b.value == 0:
            return a
        case "add" if a.value == 0:
            return b
        case "add" if apply("neg", a) == b or apply("neg", b) == a:
            return _ZERO
        case "sub" if a == b:
            return _ZERO
        case "mul" if 0 in (a.value, b.value):
            return _ZERO
        case "hypot" if 0 in (a.value, b.value):
            return apply("abs", a if b.value == 0 else b)
        case "atan2" if a.value == 0:
            return apply("where", apply("lt", b, _ZERO), apply("atan2", a, number(-1)), _ZERO)
        case "sqrt" if a.operation == "pow" and a.operands[1] == _TWO:
            return apply("abs", a.operands[0])
    return apply(operation, *operands)
