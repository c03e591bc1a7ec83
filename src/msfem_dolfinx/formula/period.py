"""Proves a period from a formula's tree, by following what a shift does to each node."""

import math
from typing import NamedTuple

from msfem_dolfinx.formula.program import Program
from msfem_dolfinx.formula.tree import AXES, Node

# Such a mismatch moves a point by no more than a few roundings of its coordinate do.
_ROUNDING = 4e-15
_EVEN = ("abs", "cosh", "hypot")
_ODD = ("asin", "atan", "sinh", "tanh", "asinh", "atanh", "cbrt", "erf", "sign", "round")


class _Change(NamedTuple):
    """The shift turns a node's value v into `sign` * v + `drift`, at every point."""

    sign: int
    drift: float


_SAME = _Change(1, 0.0)


def has_period(root: Node, axis: str, length: float) -> bool:
    """Whether a shift by `length` along the axis provably leaves the formula as it is."""

    def change(node: Node, operands: list[_Change | None]) -> _Change | None:
        if node.operation == axis:
            return _Change(1, length)
        known = [operand for operand in operands if operand is not None]
        if len(known) < len(operands):
            return None
        return _SAME if all(operand == _SAME for operand in known) else _changed(node, known)

    return Program(root, AXES).run(change) == _SAME


def _changed(node: Node, operands: list[_Change]) -> _Change | None:
    """For a node of which some operand changes. None if no rule tells how."""
    operation, (sign, drift), last = node.operation, operands[0], operands[-1]
    constants = [operand.value for operand in node.operands]
    only_signs = not any(operand.drift for operand in operands)
    match operation, *constants:
        case "neg", _:
            return _Change(sign, -drift)
        case (("add" | "sub"), _, _):
            return _sum(operands, constants, 1 if operation == "add" else -1)
        case "mul", float(factor), _:
            return _Change(last.sign, factor * last.drift)
        case "mul", _, float(factor):
            return _Change(sign, factor * drift)
        case "div", _, float(divisor) if divisor:
            return _Change(sign, drift / divisor)
        case (("mul" | "div"), _, _) if only_signs:
            return _Change(sign * last.sign, 0.0)
        case "pow", _, float(exponent) if only_signs and exponent.is_integer():
            return _Change(sign if exponent % 2 else 1, 0.0)
        case "pow", -1.0, _ if (steps := _whole(last.drift)) is not None:
            return _Change(-1 if steps % 2 else 1, 0.0)
        case (("sin" | "cos" | "tan"), _) if (halves := _whole(drift / math.pi)) is not None:
            flip = -1 if halves % 2 else 1
            return _Change({"sin": sign * flip, "cos": flip, "tan": sign}[operation], 0.0)
        case "mod", _, float(modulus) if sign == 1 and modulus:
            return None if _whole(drift / modulus) is None else _SAME
        case (("floor" | "ceil" | "round"), _) if sign == 1 and (steps := _whole(drift)):
            # Halves go to the even number, which shows if the operand can stay at one.
            has_ties = operation == "round" and steps % 2 and node.operands[0].degree is None
            return None if has_ties else _Change(1, steps)
        case (("min" | "max" | "lt" | "le" | "eq"), _, _) if _sum(operands, constants, -1) == _SAME:
            return operands[0] if operation in ("min", "max") else _SAME
        case "where", *_ if operands[0] == _SAME and operands[1] == last:
            return last
    if only_signs and operation in (*_EVEN, *_ODD):
        return _Change(sign if operation in _ODD else 1, 0.0)
    return None


def _sum(operands: list[_Change], constants: list[float | None], factor: int) -> _Change | None:
    """Of the first operand plus `factor` times the second."""
    sign = min(operand.sign for operand in operands)
    first, second = (
        operand if constant is None else _Change(sign, (1 - sign) * constant)
        for operand, constant in zip(operands, constants, strict=True)
    )
    if first.sign != second.sign or not math.isfinite(drift := first.drift + factor * second.drift):
        return None
    return _Change(sign, 0.0 if abs(drift) <= _ROUNDING * abs(first.drift) else drift)


def _whole(value: float) -> int | None:
    is_whole = math.isfinite(value) and abs(value - round(value)) <= _ROUNDING * abs(value)
    return round(value) if is_whole else None
