"""The derivative of a formula, as a formula. It holds away from jumps and kinks."""

from functools import cache
from math import log, pi, sqrt

from msfem_dolfinx.formula.tree import Node, apply, number

_ZERO, _ONE = number(0), number(1)


def derivative(root: Node, axis: str) -> Node:
    """Raises `ValueError` where it would pass the limits of `apply`."""

    @cache
    def of(node: Node) -> Node:
        if axis not in node.axes:
            return _ZERO
        if not node.operands:
            return _ONE
        slopes = [of(operand) for operand in node.operands]
        match node.operation:
            case "where":
                return apply("where", node.operands[0], *slopes[1:])
            case "min":
                return apply("where", apply("lt", *node.operands), *slopes)
            case "max":
                return apply("where", apply("lt", *node.operands), *slopes[::-1])
        total = _ZERO
        for factor, slope in zip(_partials(node), slopes, strict=False):
            if 0 not in (factor.value, slope.value):
                term = apply("mul", factor, slope)
                total = term if total is _ZERO else apply("add", total, term)
        return total

    return of(root)


def _partials(node: Node) -> list[Node]:
    """A step's derivatives by its operands; none for a step that is piecewise constant."""
    a, b = node.operands[0], node.operands[-1]

    def power(base: Node, exponent: float) -> Node:
        return apply("pow", base, number(exponent))

    def scaled(factor: float, of: Node) -> Node:
        return apply("mul", number(factor), of)

    def quadratic(constant: float, factor: float, of: Node) -> Node:
        return apply("add", number(constant), scaled(factor, power(of, 2)))

    match node.operation:
        case "add":
            return [_ONE, _ONE]
        case "sub":
            return [_ONE, number(-1)]
        case "neg":
            return [number(-1)]
        case "mul":
            return [b, a]
        case "div":
            return [power(b, -1), scaled(-1, apply("div", node, b))]
        case "pow":
            lowered = apply("pow", a, apply("sub", b, _ONE))
            return [apply("mul", b, lowered), apply("mul", node, apply("log", a))]
        case "mod":
            return [_ONE, scaled(-1, apply("floor", apply("div", a, b)))]
        case "hypot":
            return [apply("div", a, node), apply("div", b, node)]
        case "atan2":
            squares = apply("add", power(a, 2), power(b, 2))
            return [apply("div", b, squares), scaled(-1, apply("div", a, squares))]
        case "abs":
            return [apply("sign", a)]
        case "sin":
            return [apply("cos", a)]
        case "cos":
            return [scaled(-1, apply("sin", a))]
        case "sinh":
            return [apply("cosh", a)]
        case "cosh":
            return [apply("sinh", a)]
        case "tan" | "tanh":
            return [quadratic(1, 1 if node.operation == "tan" else -1, node)]
        case "asin" | "acos":
            return [scaled(1 if node.operation == "asin" else -1, power(quadratic(1, -1, a), -0.5))]
        case "atan" | "atanh":
            return [power(quadratic(1, 1 if node.operation == "atan" else -1, a), -1)]
        case "asinh" | "acosh":
            return [power(quadratic(1 if node.operation == "asinh" else -1, 1, a), -0.5)]
        case "exp":
            return [node]
        case "log" | "log2" | "log10":
            return [scaled(1 / log(int(base)) if (base := node.operation[3:]) else 1, power(a, -1))]
        case "sqrt":
            return [scaled(1 / 2, power(node, -1))]
        case "cbrt":
            return [scaled(1 / 3, power(node, -2))]
        case "erf":
            return [scaled(2 / sqrt(pi), apply("exp", quadratic(0, -1, a)))]
    return []
