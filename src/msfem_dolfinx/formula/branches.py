"""Formulas as smooth branches, with the level sets along which one gives way to another.

Every jump or kink comes from a switch: a comparison, `abs`, `min`, `floor`, `%` and the like. Where
interval arithmetic leaves a switch open in a box, it is replaced by each of its two branches in
turn, and what results is looked into again. So switches may be nested, as in `x % 1 < 0.5`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import pi

import numpy as np

from msfem_dolfinx.formula.balls import Ball, NodeBall, step_ball
from msfem_dolfinx.formula.derivatives import derivative
from msfem_dolfinx.formula.intervals import (
    Interval,
    inset,
    meets_cut,
    quotients,
    reads,
    step_interval,
)
from msfem_dolfinx.formula.operations import Values
from msfem_dolfinx.formula.program import Array, Program
from msfem_dolfinx.formula.rewriting import rewritten, smoothed, with_same_zeros
from msfem_dolfinx.formula.tightening import tightened
from msfem_dolfinx.formula.tree import AXES, Node, apply, number

_STAIRS = {"floor": 0.0, "ceil": 1.0, "round": 0.5}  # how far before k each reaches the value k
JUMPS = ("lt", "le", "eq", "sign", "mod", "atan2", *_STAIRS)
_SWITCHES = ("abs", "min", "max", *JUMPS)
_MOST_OPEN = 4  # switches in one box, each of which doubles the branches


@dataclass(frozen=True)
class LevelSet:
    """The zeros of a function that is smooth in the boxes for which it was found."""

    root: Node
    axes: tuple[str, ...]

    @property
    def function(self) -> Program:
        return _program(self.root, self.axes)

    @property
    def gradient(self) -> Piecewise:
        return _gradient(self.root, self.axes)


@dataclass
class Branches:
    """Of formulas in n boxes. Each entry comes with the numbers of the boxes that it is for.

    Attributes:
        cut: (n,) whether a switch is open.
        tangled: (n,) whether too many are. The lists are then incomplete.
        smooth: The formulas that remain when each open switch takes one of its branches.
    """

    cut: np.ndarray
    tangled: np.ndarray
    level_sets: list[tuple[LevelSet, np.ndarray]] = field(default_factory=list)
    smooth: list[tuple[Piecewise, np.ndarray]] = field(default_factory=list)

    def level_set_counts(self) -> np.ndarray:
        boxes = np.concatenate([np.zeros(0, dtype=int), *(at for _, at in self.level_sets)])
        return np.bincount(boxes, minlength=len(self.cut))


@dataclass(frozen=True)
class Piecewise:
    """Formulas on the same axes, such as the entries of a tensor. Boxes have corners (n, d).

    Attributes:
        cancelling: Steps whose terms may cancel, so that their balls are to be `tightened`.
    """

    roots: tuple[Node, ...]
    axes: tuple[str, ...]
    cancelling: tuple[Node, ...] = ()

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The first of its axes. Any others hold numbers that differ from box to box."""
        return tuple(axis for axis in self.axes if axis in AXES)

    @cached_property
    def has_switch(self) -> bool:
        return any(step.node.operation in _SWITCHES for step in self._joint.steps)

    @cached_property
    def has_jump(self) -> bool:
        return any(s.node.operation in JUMPS or _has_pole(s.node) for s in self._joint.steps)

    @cached_property
    def programs(self) -> list[Program]:
        return [Program(root, self.axes) for root in self.roots]

    def evaluate(self, points: Array) -> Array:
        """(n, formulas) values at (n, d) points."""
        return np.column_stack([program.evaluate(points) for program in self.programs])

    def balls(self, lower: Array, upper: Array, reach: Array) -> Ball:
        """Of all formulas, for (reaches, n, d) `reach`."""
        program, tight = self._smoothed
        ends = np.empty((2, len(self.roots), len(lower)))
        radii = np.empty((len(self.roots), *reach.shape[:2]))

        def compute(node: Node, operands: list[NodeBall]) -> NodeBall:
            if node is program.root:
                for at, ball in enumerate(operands):
                    (ends[0, at], ends[1, at], _), radii[at], _ = ball
                return operands[0]
            ball = step_ball(self.axes, lower, upper, reach, node, operands)
            if node in tight:
                return tightened(_program(node, self.axes), ball, lower, upper, reach)
            return ball

        program.run(compute)
        return Ball(Interval(*ends), radii)

    def branches(self, lower: Array, upper: Array) -> Branches:
        """A switch along a box's own face does not count."""
        found = Branches(*np.zeros((2, len(lower)), dtype=bool))
        lower, upper = inset(lower, upper)
        level_sets: dict[LevelSet, list[np.ndarray]] = {}
        pending = [(self, np.arange(len(lower)), 0)]
        while pending:
            formulas, rows, depth = pending.pop()
            closed = np.ones(len(rows), dtype=bool)
            for switch, stair, at in formulas._innermost(lower[rows], upper[rows]):
                closed[at], found.cut[rows[at]] = False, True
                split = None if depth == _MOST_OPEN else _split(formulas, switch, stair)
                if split is None:
                    found.tangled[rows[at]] = True
                else:
                    level_sets.setdefault(split[0], []).append(rows[at])
                    pending += [(branch, rows[at], depth + 1) for branch in split[1]]
            if closed.any():
                found.smooth.append((formulas, rows[closed]))
        found.level_sets = [(s, np.unique(np.concatenate(at))) for s, at in level_sets.items()]
        return found

    def switches(self, lower: Array, upper: Array) -> dict[Node, Values]:
        """The switches, each with the boxes in which it is open and matters."""
        return {node: at for node, at, _ in self._open_switches(self._ranges(lower, upper))}

    def may_jump(self, lower: Array, upper: Array) -> np.ndarray:
        """(n,) whether a switch that is no mere kink is open, or a pole lies, even on a face."""
        ranges, found = self._ranges(lower, upper), np.zeros(len(lower), dtype=bool)
        for switch, is_open, _ in self._open_switches(ranges):
            found |= is_open & (switch.operation in JUMPS)
        for node in filter(_has_pole, ranges):
            found |= np.isinf(ranges[node].low) | np.isinf(ranges[node].high)
        return found

    @cached_property
    def _joint(self) -> Program:
        """A tree that holds them all. Its root is no operation."""
        return Program(Node("all", "all", self.roots), self.axes)

    @cached_property
    def _smoothed(self) -> tuple[Program, frozenset[Node]]:
        """`_joint` and `cancelling`, as ball arithmetic takes them."""
        roots, count = self.roots + self.cancelling, len(self.roots)
        with suppress(ValueError):  # nested too deeply
            roots = rewritten(roots, smoothed)
        return Piecewise(roots[:count], self.axes)._joint, frozenset(roots[count:])

    def _ranges(self, lower: Array, upper: Array) -> dict[Node, Interval]:
        ranges: dict[Node, Interval] = {}
        with np.errstate(all="ignore"):
            for node in (step.node for step in self._joint.steps[:-1]):
                operands = [ranges[operand] for operand in node.operands]
                ranges[node] = step_interval(self.axes, lower, upper, node, operands)
        return ranges

    def _open_switches(self, ranges: dict[Node, Interval]) -> list[tuple[Node, Values, Values]]:
        """From the outermost: each switch, where it is open and matters, and its `_stair`."""
        matters: dict[Node, Values] = dict.fromkeys(self.roots, np.True_)
        found = []
        with np.errstate(all="ignore"):
            for node in reversed(ranges):
                if not np.any(varies := matters.get(node, False) & (ranges[node].width != 0)):
                    continue
                operands = [ranges[operand] for operand in node.operands]
                for operand, read in zip(node.operands, reads(node, operands), strict=True):
                    matters[operand] = matters.get(operand, False) | (varies & read)
                if node.operation in _SWITCHES:
                    is_open, stair = _stair(node, operands, ranges[node])
                    found.append((node, varies & is_open, stair))
        return found

    def _innermost(self, lower: Array, upper: Array) -> Iterator[tuple[Node, float, np.ndarray]]:
        """Each box's innermost open switch that matters, with its `_stair`, for groups of boxes."""
        switches = self._open_switches(self._ranges(lower, upper)) if self.has_switch else []
        innermost, stairs = np.full(len(lower), -1), np.zeros(len(lower))
        for index, (_, is_open, stair) in enumerate(switches):
            innermost, stairs = (
                np.where(is_open, index, innermost),
                np.where(is_open, stair, stairs),
            )
        for index in np.unique(innermost[innermost >= 0]).tolist():
            at = np.flatnonzero(innermost == index)
            for stair in np.unique(stairs[at]).tolist():
                yield switches[index][0], stair, at[stairs[at] == stair]


def _has_pole(node: Node) -> bool:
    """A bounded function of such a step may jump, like atan(y / x)."""
    if node.operation == "pow":
        return (node.operands[1].value or -1) < 0
    return node.operation == "tan" or (node.operation == "div" and node.operands[1].value is None)


def _stair(node: Node, operands: list[Interval], result: Interval) -> tuple[Values, Values]:
    """Where a switch is open, and the whole number that it steps to; infinite past two branches."""
    a, b = operands[0], operands[-1]
    match node.operation:
        case "abs":
            return (a.low < 0) & (a.high > 0), 0.0
        case "min" | "max":
            return (a.low < b.high) & (b.low < a.high), 0.0
        case "atan2":
            return meets_cut(a, b), np.where(b.high < 0, 0.0, np.inf)
        case "mod":
            low, high = quotients(a, b)
            single = (high - low == 1) & (b.nearest > 0)
            return (low != high) | (b.nearest == 0), np.where(single, high, np.inf)
        case name if name in _STAIRS:
            return np.True_, np.where(result.width == 1, result.high, np.inf)
    return np.True_, 0.0


def _sides(switch: Node, stair: float) -> tuple[Node, ...]:
    """A function, and the branches between which the switch changes at its zeros.

    Those may fill a region, as for `a == min(a, b)`, so the value on them is a branch too.
    """
    a, b = switch.operands[0], switch.operands[-1]
    match name := switch.operation:
        case "lt" | "le" | "eq":
            return _difference(a, b), number(1), number(0)
        case "sign":
            return a, number(-1), number(0), number(1)
        case "abs":
            return a, apply("neg", a), a
        case "min" | "max":
            return _difference(a, b), *((a, b) if name == "min" else (b, a))
        case "atan2":
            angle = apply("atan", apply("div", a, b))
            return a, apply("sub", angle, number(pi)), apply("add", angle, number(pi))
        case "mod":
            before, after = (
                apply("sub", a, apply("mul", number(k), b)) for k in (stair - 1, stair)
            )
            return after, before, after
    return apply("sub", a, number(stair - _STAIRS[name])), number(stair - 1), number(stair)


def _difference(a: Node, b: Node) -> Node:
    """In a fixed order, so that `r < 1` and `r >= 1` share their level set."""
    return apply("sub", *sorted((a, b), key=lambda node: node.key))


@lru_cache(maxsize=4096)
def _split(
    formulas: Piecewise, switch: Node, stair: float
) -> tuple[LevelSet, list[Piecewise]] | None:
    if np.isinf(stair):
        return None
    try:
        function, *sides = _sides(switch, stair)
        level_set = LevelSet(with_same_zeros(function), formulas.axes)
        _gradient(level_set.root, level_set.axes)
        branches = [rewritten(formulas.roots, swaps={switch: side}) for side in sides]
    except ValueError:  # nested too deeply
        return None
    return level_set, [Piecewise(roots, formulas.axes) for roots in dict.fromkeys(branches)]


@lru_cache(maxsize=4096)
def _program(root: Node, axes: tuple[str, ...]) -> Program:
    return Program(root, axes)


@lru_cache(maxsize=4096)
def _gradient(root: Node, axes: tuple[str, ...]) -> Piecewise:
    return Piecewise(tuple(derivative(root, axis) for axis in axes), axes)
