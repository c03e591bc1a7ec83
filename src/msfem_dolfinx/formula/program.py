"""A formula's tree as a straight line of steps, each common subexpression computed once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from msfem_dolfinx.formula.operations import OPERATIONS, Values
from msfem_dolfinx.formula.tree import Node

type Array = NDArray[np.float64]

_BLOCK_POINTS = 2**14  # keeps the temporaries in cache


@dataclass(frozen=True)
class Instruction:
    node: Node
    operands: tuple[int, ...]  # the earlier steps that it reads
    last_reads: tuple[int, ...]  # those of them that no later step reads


class Program:
    """The steps of a tree, for points whose columns are `axes`."""

    def __init__(self, root: Node, axes: tuple[str, ...]) -> None:
        self.root = root
        self.axes = axes
        position: dict[str, int] = {}
        order: list[tuple[Node, tuple[int, ...]]] = []

        def visit(node: Node) -> int:
            if node.key not in position:
                order.append((node, tuple(map(visit, node.operands))))
                position[node.key] = len(position)
            return position[node.key]

        visit(root)
        last_reader = {read: at for at, (_, reads) in enumerate(order) for read in reads}
        self.steps = [
            Instruction(node, reads, tuple({read for read in reads if last_reader[read] == at}))
            for at, (node, reads) in enumerate(order)
        ]

    def run[T](self, compute: Callable[[Node, list[T]], T]) -> T:
        """Calls `compute(node, results of its operands)` on every step, without warnings."""
        results: dict[int, T] = {}
        with np.errstate(all="ignore"):
            for index, step in enumerate(self.steps):
                results[index] = compute(step.node, [results[read] for read in step.operands])
                for read in step.last_reads:
                    del results[read]
        return results[len(self.steps) - 1]

    def value(self, points: Array, node: Node, operands: list[Values]) -> Values:
        """One step's values at points (n, d)."""
        if operands:
            return OPERATIONS[node.operation](*operands)
        if node.value is not None:
            return np.float64(node.value)
        return points[:, self.axes.index(node.operation)]

    def evaluate(self, points: Array) -> Array:
        """The formula's values (n,) at points (n, d)."""
        values = np.empty(len(points))
        for start in range(0, len(points), _BLOCK_POINTS):
            block = slice(start, start + _BLOCK_POINTS)
            values[block] = self.run(partial(self.value, points[block]))
        return values
