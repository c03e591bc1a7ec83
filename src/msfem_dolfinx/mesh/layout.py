"""The unrefined mesh of a box: coarse lines per axis, removed boxes, slits and periodicity."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from msfem_dolfinx.mesh.grading import Features

type Root = tuple[int, ...]
"""An unrefined element's position along each axis. On periodic meshes it may lie beyond the box."""

type Span = tuple[Root, Root]
"""A box between coarse lines: the lower and the upper line along each axis."""


@dataclass(frozen=True, eq=False)
class Lines:
    """One axis: the coarse lines, and the base fine grid between them.

    Attributes:
        breaks: Coordinates that every fine grid has as nodes: voxel faces, or the coarse lines.
        cuts: The positions in `breaks` of the coarse lines.
        split: Fine cells between two breaks at level 0.
    """

    name: str
    breaks: np.ndarray
    cuts: np.ndarray
    split: int

    def __len__(self) -> int:
        return len(self.cuts) - 1

    @property
    def coordinates(self) -> np.ndarray:
        return self.breaks[self.cuts]

    @property
    def cell_size(self) -> float:
        """The mean at level 0."""
        return float(np.ptp(self.breaks)) / ((len(self.breaks) - 1) * self.split)

    def halved(self) -> Lines:
        """With a coarse line near the middle of each root. One of a single cell gets two."""
        level = int(min(self.cell_count(root, 0) for root in range(len(self))) < 2)
        nodes = [self.nodes(root, level)[:-1] for root in range(len(self))]
        ends = self.cuts * self.split * 2**level
        cuts = np.union1d(ends, (ends[1:] + ends[:-1]) // 2)
        return Lines(self.name, np.concatenate([*nodes, self.breaks[-1:]]), cuts, 1)

    def cell_count(self, root: int, level: int) -> int:
        at = root % len(self)
        return int(self.cuts[at + 1] - self.cuts[at]) * self.split * 2**level

    def nodes(self, root: int, level: int) -> np.ndarray:
        """The fine nodes of one root interval, continued periodically beyond the box."""
        turns, at = divmod(root, len(self))
        breaks = self.breaks[self.cuts[at] : self.cuts[at + 1] + 1]
        steps = np.arange(self.cell_count(root, level) + 1) / (self.split * 2**level)
        shift = turns * (self.breaks[-1] - self.breaks[0])
        return np.interp(steps, np.arange(len(breaks)), breaks) + shift


@dataclass(frozen=True, eq=False)
class Layout:
    """Which roots exist, in which order, and what boundary lies between two of them.

    The box is bisected again and again across its longest axis, and the lower half comes first.
    Any range of numbers, such as a rank's, is then a compact block.
    """

    lines: Sequence[Lines]
    removed: Mapping[str, Span] = field(default_factory=dict)
    slits: Mapping[str, Span] = field(default_factory=dict)
    periodic: bool = False
    features: Features | None = None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(lines) for lines in self.lines)

    @cached_property
    def box(self) -> np.ndarray:
        return np.array([lines.breaks[[0, -1]] for lines in self.lines]).T

    @cached_property
    def parts(self) -> tuple[str, ...]:
        sides = [lines.name + end for lines in self.lines for end in ("min", "max")]
        return () if self.periodic else (*sides, *self.removed, *self.slits)

    @cached_property
    def cutouts(self) -> dict[str, np.ndarray]:
        """The (2, d) corners of the removed boxes and slits."""
        return {
            name: np.array([a.coordinates[at] for a, *at in zip(self.lines, *span, strict=True)]).T
            for name, span in {**self.removed, **self.slits}.items()
        }

    def halved(self) -> Layout:
        """With twice the roots along each axis."""
        removed, slits = (
            {name: (_doubled(lower), _doubled(upper)) for name, (lower, upper) in spans.items()}
            for spans in (self.removed, self.slits)
        )
        lines = [along.halved() for along in self.lines]
        return replace(self, lines=lines, removed=removed, slits=slits)

    def near(self, root: Root) -> frozenset[int]:
        """The features that a root's grid sees. Grading reaches a cell beyond its feature."""
        if not self.features:
            return frozenset()
        if (root := self.wrap(root)) not in self._near:
            nodes = [lines.nodes(at, 0) for lines, at in zip(self.lines, root, strict=True)]
            lower, upper = (np.array([x[end] for x in nodes]) for end in (0, -1))
            cell = max(np.diff(x).max() for x in nodes)
            reach = cell * np.isfinite(self.features.sizes).any(axis=1)
            found = self.features.gaps(lower, upper).max(axis=1) <= reach
            self._near[root] = frozenset(np.flatnonzero(found).tolist())
        return self._near[root]

    @cached_property
    def _near(self) -> dict[Root, frozenset[int]]:
        return {}

    def positions(self, axis: int, at: int, level: int, near: Iterable[int]) -> np.ndarray | None:
        """`Features.positions` of one root interval; None where those features add no line."""
        if not self.features or not (chosen := sorted(near)):
            return None
        lines = self.lines[axis]
        found = self.features[chosen].positions(axis, lines.nodes(at % len(lines), 0), level)
        if len(found) == lines.cell_count(at, level) + 1:
            return None
        # Elements of a periodic medium are solved once only if their grids are the very same.
        first = self.features.positions(axis, lines.nodes(0, 0), level)
        return first if len(first) == len(found) and abs(first - found).max() < 1e-10 else found

    def nodes(self, axis: int, at: int, level: int, near: Iterable[int]) -> np.ndarray:
        """`Lines.nodes`, graded toward those features."""
        if (positions := self.positions(axis, at, level, near)) is None:
            return self.lines[axis].nodes(at, level)
        plain = self.lines[axis].nodes(at, 0)
        return np.interp(positions, np.arange(len(plain)), plain)

    def lattice(self, level: int) -> list[np.ndarray]:
        """The lines of all roots' grids along each axis."""
        every = range(len(self.features or ()))
        return [
            np.concatenate(
                [self.nodes(axis, at, level, every)[:-1] for at in range(len(lines))]
                + [lines.breaks[-1:]]
            )
            for axis, lines in enumerate(self.lines)
        ]

    def wrap(self, root: Root) -> Root:
        if not self.periodic:
            return root
        return tuple(at % count for at, count in zip(root, self.shape, strict=True))

    def void(self, root: Root) -> str | None:
        """The name of the part that bounds the void at this position; None for an element."""
        if self.periodic:
            return None
        for lines, at, count in zip(self.lines, root, self.shape, strict=True):
            if not 0 <= at < count:
                return lines.name + ("min" if at < 0 else "max")
        for name, (lower, upper) in self.removed.items():
            if all(low <= at < high for low, at, high in zip(lower, root, upper, strict=True)):
                return name
        return None

    def barrier(self, root: Root, axis: int, step: int) -> str | None:
        """The boundary part met on stepping from an element by +1 or -1 along an axis."""
        beyond = self.void((*root[:axis], root[axis] + step, *root[axis + 1 :]))
        if beyond is not None:
            return beyond
        line = root[axis] + (step > 0)
        for name, (lower, upper) in self.slits.items():
            across = (lower[a] <= at < upper[a] for a, at in enumerate(root) if a != axis)
            if lower[axis] == upper[axis] == line and all(across):
                return name
        return None

    def roots(self) -> list[Root]:
        return [root for root in map(self.root, range(prod(self.shape))) if self.void(root) is None]

    def root(self, number: int) -> Root:
        """The position with this number, among those of the whole box."""
        lower, counts, size = [0] * len(self.shape), list(self.shape), prod(self.shape)
        while size > 1:
            axis = self.cut_axis(counts)
            half = counts[axis] // 2
            if number < (below := size // counts[axis] * half):
                counts[axis], size = half, below
            else:
                lower[axis] += half
                counts[axis] -= half
                number, size = number - below, size - below
        return tuple(lower)

    def number(self, root: Root) -> int:
        """The inverse of `root`."""
        if (number := self._numbers.get(root)) is not None:
            return number
        rest, counts, size, number = list(root), list(self.shape), prod(self.shape), 0
        while size > 1:
            axis = self.cut_axis(counts)
            half = counts[axis] // 2
            below = size // counts[axis] * half
            if rest[axis] < half:
                counts[axis], size = half, below
            else:
                rest[axis] -= half
                counts[axis] -= half
                number, size = number + below, size - below
        self._numbers[root] = number
        return number

    @cached_property
    def _numbers(self) -> dict[Root, int]:
        """Those asked for so far. Each entity of an element asks for its neighbours'."""
        return {}

    def cut_axis(self, counts: list[int]) -> int:
        return counts.index(max(counts))

    def floating_roots(self, anchored: frozenset[str]) -> list[Root]:
        """A root of each connected piece that touches none of the given parts."""
        if not self.removed and not self.slits:
            return [] if anchored else [(0,) * len(self.shape)]
        numbers = {root: number for number, root in enumerate(self.roots())}
        ground = len(numbers)
        links = [(ground, ground)]
        for (root, number), axis, step in product(numbers.items(), range(len(self.shape)), (-1, 1)):
            part = self.barrier(root, axis, step)
            if part is None:
                links.append((number, numbers[*root[:axis], root[axis] + step, *root[axis + 1 :]]))
            elif part in anchored:
                links.append((number, ground))
        graph = coo_array((np.ones(len(links)), np.transpose(links)), shape=(ground + 1,) * 2)
        pieces = connected_components(graph, directed=False)[1]
        loose = {pieces[n]: root for root, n in numbers.items() if pieces[n] != pieces[ground]}
        return list(loose.values())


def _doubled(root: Root) -> Root:
    return tuple(2 * at for at in root)
