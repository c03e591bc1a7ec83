"""Quadtrees and octrees over the roots of a layout, in integer coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from math import prod
from typing import NamedTuple

from msfem_dolfinx.mesh.layout import Layout, Root

MAX_DEPTH = 20
ROOT_SIZE = 4 << MAX_DEPTH
"""A root's edge in integer units. The smallest box still has interior points."""

type Point = tuple[int, ...]


class Box(NamedTuple):
    corner: Point
    depth: int

    @property
    def size(self) -> int:
        return ROOT_SIZE >> self.depth

    @property
    def root(self) -> Root:
        return root_at(self.corner)

    def children(self) -> list[Box]:
        starts = ((low, low + self.size // 2) for low in self.corner)
        return [Box(corner, self.depth + 1) for corner in product(*starts)]


def root_at(point: Point) -> Root:
    return tuple(x // ROOT_SIZE for x in point)


class Tree:
    """The leaves, numbered root by root. A whole unrefined box needs no table of them."""

    def __init__(self, layout: Layout, split: frozenset[Box] = frozenset()) -> None:
        self.layout = layout
        self.split = split
        self._leaves: list[Box] = []
        if split or layout.removed:
            roots = (Box(tuple(at * ROOT_SIZE for at in root), 0) for root in layout.roots())
            self._leaves = [leaf for root in roots for leaf in self.leaves_in(root)]
        self._numbers = {leaf: number for number, leaf in enumerate(self._leaves)}

    def __len__(self) -> int:
        return len(self._leaves) or prod(self.layout.shape)

    def wrap(self, point: Point) -> Point:
        if not self.layout.periodic:
            return point
        return tuple(x % (n * ROOT_SIZE) for x, n in zip(point, self.layout.shape, strict=True))

    def is_split(self, box: Box) -> bool:
        return bool(self.split) and Box(self.wrap(box.corner), box.depth) in self.split

    def leaves_in(self, box: Box) -> Iterator[Box]:
        if self.is_split(box):
            for child in box.children():
                yield from self.leaves_in(child)
        else:
            yield box

    def leaf(self, number: int) -> Box:
        if self._leaves:
            return self._leaves[number]
        return Box(tuple(at * ROOT_SIZE for at in self.layout.root(number)), 0)

    def number(self, leaf: Box) -> int:
        corner = self.wrap(leaf.corner)
        if self._leaves:
            return self._numbers[Box(corner, leaf.depth)]
        return self.layout.number(root_at(corner))

    def leaf_at(self, point: Point) -> Box:
        depth = 0
        while True:
            size = ROOT_SIZE >> depth
            box = Box(tuple(x - x % size for x in point), depth)
            if not self.is_split(box):
                return box
            depth += 1

    def around(
        self, lower: Point, upper: Point, seen_from: Box
    ) -> tuple[dict[Point, Box], set[str]]:
        """What surrounds the middle of a flat box, walking from a leaf and never through a barrier.

        Returns the leaf found at each probe point, and the boundary parts that stopped the walk.
        The two lips of a slit are thus different entities.
        """
        flat = [axis for axis, low in enumerate(lower) if low == upper[axis]]
        start = [(low + high) // 2 + 1 for low, high in zip(lower, upper, strict=True)]
        for axis in flat:
            if lower[axis] > seen_from.corner[axis]:
                start[axis] -= 2
        waiting, leaves, parts = [tuple(start)], {}, set()
        while waiting:
            probe = waiting.pop()
            if probe in leaves:
                continue
            leaves[probe] = self.leaf_at(probe)
            for axis in flat:
                step = lower[axis] - probe[axis]
                on_root_line = lower[axis] % ROOT_SIZE == 0
                part = self.layout.barrier(root_at(probe), axis, step) if on_root_line else None
                if part is None:
                    waiting.append((*probe[:axis], lower[axis] + step, *probe[axis + 1 :]))
                else:
                    parts.add(part)
        return leaves, parts
