"""Formulas as smooth branches, with the level sets along which one gives way to another.

Every jump or kink comes from a switch: a comparison, `abs`, `min`, `floor`, `%` and the like. Where
interval arithmetic leaves a switch open in a box, it is replaced by each of its two branches in
turn, and what results is looked into again. So switches may be nested, as in `x % 1 < 0.5`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache, reduce
from math import pi

import numpy as np

from msfem_dolfinx.formula.derivatives import derivative
from msfem_dolfinx.formula.features import FeatureSearch
from msfem_dolfinx.formula.intervals import Interval, quotients, reads, step_interval
from msfem_dolfinx.formula.operations import Values
from msfem_dolfinx.formula.parts import FACE_LAYER, Boxes
from msfem_dolfinx.formula.program import Array, Program
from msfem_dolfinx.formula.tree import Node, apply, number

_STAIRS = {"floor": 0.0, "ceil": 1.0, "round": 0.5}  # how far before k each reaches the value k
_SWITCHES = ("lt", "le", "eq", "sign", "abs", "min", "max", "mod", "atan2", *_STAIRS)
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
    def gradient(self) -> list[Program]:
        return _gradient(self.root, self.axes)


@dataclass
class Branches:
    """Of formulas in n boxes. Each entry comes with the numbers of the boxes that it is for.

    Attributes:
        cut: (n,) whether a switch is open.
        tangled: (n,) whether too many are. The lists are then incomplete.
        uniform: (n,) whether switches leave all formulas constant.
        smooth: The formulas that remain when each open switch takes one of its branches.
    """

    cut: np.ndarray
    tangled: np.ndarray
    uniform: np.ndarray
    level_sets: list[tuple[LevelSet, np.ndarray]] = field(default_factory=list)
    smooth: list[tuple[list[Program], np.ndarray]] = field(default_factory=list)

    @classmethod
    def unknown(cls, count: int) -> Branches:
        return cls(*np.zeros((3, count), dtype=bool))

    def include(self, part: Branches, rows: np.ndarray) -> None:
        self.cut[rows], self.tangled[rows], self.uniform[rows] = (
            part.cut,
            part.tangled,
            part.uniform,
        )
        self.level_sets += [(level_set, rows[at]) for level_set, at in part.level_sets]
        self.smooth += [(programs, rows[at]) for programs, at in part.smooth]

    def level_set_counts(self) -> np.ndarray:
        boxes = np.concatenate([np.zeros(0, dtype=int), *(at for _, at in self.level_sets)])
        return np.bincount(boxes, minlength=len(self.cut))

    def roughness(self, lower: Array, upper: Array) -> Array:
        """(n,) the largest `FeatureSearch.roughness` of any branch or level set's function."""
        found = np.where(self.tangled, np.inf, 0.0)
        for programs, at in self.smooth + [([s.function], at) for s, at in self.level_sets]:
            for program in (program for program in programs if program.root.value is None):
                own = FeatureSearch(program, None).roughness(Boxes(lower[at], upper[at]))
                found[at] = np.maximum(found[at], own)
        return found


@dataclass(frozen=True)
class Piecewise:
    """Formulas on the same axes, such as the entries of a tensor."""

    roots: tuple[Node, ...]
    axes: tuple[str, ...]

    @cached_property
    def has_switch(self) -> bool:
        return any(step.node.operation in _SWITCHES for step in self._joint.steps)

    def branches(self, lower: Array, upper: Array) -> Branches:
        """In the boxes with corners (n, d). A switch along a box's own face does not count."""
        found, boxes = Branches.unknown(len(lower)), Boxes(lower, upper).inset(FACE_LAYER)
        level_sets: dict[LevelSet, list[np.ndarray]] = {}
        pending = [(self, np.arange(len(lower)), 0)]
        while pending:
            formulas, rows, depth = pending.pop()
            closed = np.ones(len(rows), dtype=bool)
            ranges = formulas._ranges(boxes[rows]) if formulas.has_switch else {}
            if ranges and not depth:
                found.uniform[:] = reduce(np.logical_and, (ranges[r].is_point for r in self.roots))
            for switch, stair, at in formulas._open_switches(ranges, len(rows)) if ranges else ():
                closed[at], found.cut[rows[at]] = False, True
                split = None if depth == _MOST_OPEN else _split(formulas, switch, stair)
                if split is None:
                    found.tangled[rows[at]] = True
                else:
                    level_sets.setdefault(split[0], []).append(rows[at])
                    pending += [(branch, rows[at], depth + 1) for branch in split[1]]
            if closed.any():
                programs = [_program(root, self.axes) for root in formulas.roots]
                found.smooth.append((programs, rows[closed]))
        found.level_sets = [(s, np.unique(np.concatenate(at))) for s, at in level_sets.items()]
        return found

    @cached_property
    def _joint(self) -> Program:
        """A tree that holds them all. Nothing reads its value."""
        return Program(Node("all", "all", self.roots), self.axes)

    def _ranges(self, boxes: Boxes) -> dict[Node, Interval]:
        ranges: dict[Node, Interval] = {}
        with np.errstate(all="ignore"):
            for node in (step.node for step in self._joint.steps[:-1]):
                operands = [ranges[operand] for operand in node.operands]
                ranges[node] = step_interval(self.axes, boxes.lower, boxes.upper, node, operands)
        return ranges

    def _open_switches(
        self, ranges: dict[Node, Interval], count: int
    ) -> Iterator[tuple[Node, float, np.ndarray]]:
        """Each box's innermost open switch that matters, with its `_stair`, for groups of boxes."""
        matters: dict[Node, Values] = dict.fromkeys(self.roots, np.True_)
        nodes, innermost, stairs = list(ranges), np.full(count, -1), np.zeros(count)
        with np.errstate(all="ignore"):
            for index, node in reversed(list(enumerate(nodes))):
                if not np.any(varies := matters.get(node, False) & (ranges[node].width != 0)):
                    continue
                operands = [ranges[operand] for operand in node.operands]
                for operand, read in zip(node.operands, reads(node, operands), strict=True):
                    matters[operand] = matters.get(operand, False) | (varies & read)
                if node.operation in _SWITCHES:
                    is_open, stair = _stair(node, operands, ranges[node])
                    innermost = np.where(varies & is_open, index, innermost)
                    stairs = np.where(varies & is_open, stair, stairs)
        for index in np.unique(innermost[innermost >= 0]).tolist():
            at = np.flatnonzero(innermost == index)
            for stair in np.unique(stairs[at]).tolist():
                yield nodes[index], stair, at[stairs[at] == stair]


def _stair(node: Node, operands: list[Interval], result: Interval) -> tuple[Values, Values]:
    """Where a switch is open, and the whole number that it steps to; infinite past two branches."""
    a, b = operands[0], operands[-1]
    match node.operation:
        case "abs":
            return (a.low < 0) & (a.high > 0), 0.0
        case "min" | "max":
            return (a.low < b.high) & (b.low < a.high), 0.0
        case "atan2":
            return (b.low <= 0) & (a.nearest == 0), np.where(b.high < 0, 0.0, np.inf)
        case "mod":
            low, high = quotients(a, b)
            single = (high - low == 1) & (b.nearest > 0)
            return (low != high) | (b.nearest == 0), np.where(single, high, np.inf)
        case name if name in _STAIRS:
            return np.True_, np.where(result.width == 1, result.high, np.inf)
    return np.True_, 0.0


def _sides(switch: Node, stair: float) -> tuple[Node, Node, Node]:
    """A function, and the switch's branches where that is negative and where it is positive."""
    a, b = switch.operands[0], switch.operands[-1]
    match name := switch.operation:
        case "lt" | "le" | "eq":
            return _difference(a, b), number(name != "eq"), number(0)
        case "sign":
            return a, number(-1), number(1)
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
        level_set = LevelSet(_rewritten((function,), _without_hypot)[0], formulas.axes)
        _gradient(level_set.root, level_set.axes)
        branches = [_rewritten(formulas.roots, lambda node: node, {switch: s}) for s in sides]
    except ValueError:  # nested too deeply
        return None
    return level_set, [Piecewise(roots, formulas.axes) for roots in dict.fromkeys(branches)]


def _rewritten(
    roots: tuple[Node, ...], change: Callable[[Node], Node], swaps: dict[Node, Node] | None = None
) -> tuple[Node, ...]:
    @cache
    def visit(node: Node) -> Node:
        if swaps and node in swaps:
            return swaps[node]
        operands = tuple(map(visit, node.operands))
        return change(node if operands == node.operands else apply(node.operation, *operands))

    return tuple(map(visit, roots))


def _without_hypot(node: Node) -> Node:
    """hypot(hypot(x, y), z) would seem to have a kink along the whole z axis."""
    if node.operation != "hypot":
        return node
    squares = [
        side.operands[0] if side.operation == "sqrt" else apply("pow", side, number(2))
        for side in node.operands
    ]
    return apply("sqrt", apply("add", *squares))


@lru_cache(maxsize=4096)
def _program(root: Node, axes: tuple[str, ...]) -> Program:
    return Program(root, axes)


@lru_cache(maxsize=4096)
def _gradient(root: Node, axes: tuple[str, ...]) -> list[Program]:
    return [Program(derivative(root, axis), axes) for axis in axes]
