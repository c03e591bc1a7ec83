"""From a callable written with NumPy to a formula's tree, by calling it on traced arrays."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from msfem_dolfinx.formula import tree
from msfem_dolfinx.formula.operations import Values
from msfem_dolfinx.formula.program import Array, Program
from msfem_dolfinx.formula.traced_array import Entry, TracedArray, lift, recording
from msfem_dolfinx.formula.tree import AXES, Node

# Two traces tell a function of position from one of the number of points, or of chance.
_POINT_COUNTS = (4, 5)
_SCALES = 10.0 ** np.arange(-9, 8)  # the domain is not known here, and may have any units
_POINTS_PER_SCALE = 32
_NOISE = 1e-13


def trace(function: Callable[..., Any], axes: tuple[str, ...]) -> Node | None:
    """The formula that a function of x (3, n) computes; None if that cannot be told for sure.

    Coordinates that are not among the `axes` are zero.
    """
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            first, second = (_traced(function, axes, count) for count in _POINT_COUNTS)
            if first is None or first != second or not math.isfinite(first.value or 0):
                return None
            return first if _agrees(function, Program(first, axes)) else None
    except Exception:  # whatever is wrong with the callable itself shows when it is sampled
        return None


def _traced(function: Callable[..., Any], axes: tuple[str, ...], count: int) -> Node | None:
    nodes = [tree.coordinate(axis) if axis in axes else tree.number(0) for axis in AXES]
    with recording():
        x = TracedArray([[Entry(node, point) for point in range(count)] for node in nodes], float)
        result = lift(function(x))
        if result.shape not in ((), (count,), (1, count)):
            return None
    entries = np.broadcast_to(result.entries, (1, count))[0]
    is_own = all(entry.point in (None, point) for point, entry in enumerate(entries))
    return entries[0].node if is_own and len({entry.node for entry in entries}) == 1 else None


def _agrees(function: Callable[..., Any], program: Program) -> bool:
    """Whether the two differ at sample points by no more than rounding can explain."""
    random, dim = np.random.default_rng(0), len(program.axes)
    positive = np.repeat(_SCALES, _POINTS_PER_SCALE)[:, None]
    positive = positive * random.random((len(positive), dim))
    signed = positive * random.choice([-1, 1], positive.shape)
    points = np.vstack([positive, signed, random.random((256, dim))])

    def noisy(node: Node, operands: list[Values]) -> Values:
        values = program.value(points, node, operands)
        shaken = values * (1 + _NOISE * random.uniform(-1, 1, len(points)))
        return np.where(values == np.rint(values), values, shaken) if operands else values

    x = np.zeros((3, len(points)))
    x[[AXES.index(axis) for axis in program.axes]] = points.T
    given: Array = np.asarray(function(x), dtype=np.float64).reshape(-1)
    found = program.evaluate(points)
    spread = np.max([np.abs(program.run(noisy) - found) for _ in range(3)], axis=0)
    is_close = np.abs(given - found) <= 10 * (spread + _NOISE * np.abs(found)) + 1e-300
    return bool((is_close | (given == found) | ~(np.isfinite(given) | np.isfinite(found))).all())
