"""Coarse meshes of intervals, rectangles and bricks, with hanging nodes."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, lru_cache, reduce
from itertools import product
from math import prod

import numpy as np

from msfem_dolfinx.mesh.box_patch import create_box_patch
from msfem_dolfinx.mesh.coarse import Element, Entity, Face, Frame, HeldCells, Key, Resolution
from msfem_dolfinx.mesh.fine import Patch
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.mesh.grid import Axis, BoxGrid, unit_axis
from msfem_dolfinx.mesh.layout import Layout
from msfem_dolfinx.mesh.reference import BOX_CELLS, reference_cell
from msfem_dolfinx.mesh.tree import ROOT_SIZE, Box, Point, Tree

type Extent = tuple[Point, Point]
"""The lower and upper corner of a possibly flat box, in the tree's integer coordinates."""


class BoxMesh:
    """A `CoarseMesh` whose elements are the leaves of a tree over each root.

    All leaves of a root share its fine grid, and an entity takes the lines that all the roots
    that touch it have. Every trace space is then nested in the spaces around it.
    """

    held: HeldCells | None = None
    is_distributed = False

    def __init__(
        self,
        layout: Layout,
        default: Resolution,
        resolutions: Mapping[Key, Resolution] | None = None,
        split: frozenset[Box] = frozenset(),
    ) -> None:
        self.layout = layout
        self.default = default
        self.resolutions = dict(resolutions or {})
        self.tree = Tree(layout, split)
        self.cell = reference_cell(BOX_CELLS[len(layout.lines)])
        self.box = layout.box
        self.parts = layout.parts
        self._elements: dict[int, Element] = {}
        self._entities: dict[bytes, Entity] = {}
        self._intervals: dict[tuple[object, ...], tuple[float, float, Axis]] = {}

    def __len__(self) -> int:
        return len(self.tree)

    @property
    def cell_size(self) -> np.ndarray:
        return np.array([lines.cell_size for lines in self.layout.lines])

    def samples(self) -> tuple[Element, list[Element]]:
        layout, lines = self.layout, self.layout.lines
        typical = self.element(0)
        if layout.features or layout.removed or layout.slits:
            plain = BoxMesh(replace(layout, features=None), self.default)
            chosen = range(len(plain) if layout.removed or layout.slits else 1)
            volumes = [
                prod(
                    np.diff(a.coordinates)[at]
                    for a, at in zip(lines, plain.tree.leaf(n).root, strict=True)
                )
                for n in chosen
            ]
            typical = plain.element(int(np.argmax(np.array(volumes) > 0.9 * max(volumes))))
        features = layout.features or Features.none(self.cell.dim)
        centres = features.boxes[np.isfinite(features.sizes).any(axis=1)].mean(axis=1)
        places = (
            np.searchsorted(a.coordinates[1:-1], x) for a, x in zip(lines, centres.T, strict=True)
        )
        roots = {
            root
            for root in zip(*(at.tolist() for at in places), strict=True)
            if layout.void(root) is None
        }
        return typical, [self.box_element(_root_box(root), None) for root in sorted(roots)]

    def root(self, index: int) -> Key:
        return self.element(index).root

    def resolution(self, root: Key) -> Resolution:
        return self.resolutions.get(self.layout.wrap(root), self.default)

    def with_resolutions(self, changed: Mapping[Key, Resolution]) -> BoxMesh:
        return BoxMesh(self.layout, self.default, self.resolutions | dict(changed), self.tree.split)

    def graded(self, features: Features) -> BoxMesh:
        if not features:
            return self
        if self.layout.features:
            features = self.layout.features + features
        layout = replace(self.layout, features=features.aligned(self.cell_size))
        return BoxMesh(layout, self.default, self.resolutions, self.tree.split)

    def refined(self, keys: Iterable[Key]) -> BoxMesh:
        """Halve the elements with these keys, refining fine grids that a cut would not follow."""
        boxes = {Box(key[2:], key[1]) for key in keys}
        resolutions = dict(self.resolutions)
        for box in boxes:
            level = 0
            while any(
                lines.cell_count(at, level) % 2 ** (box.depth + 1)
                for lines, at in zip(self.layout.lines, box.root, strict=True)
            ):
                level += 1
            for root in self._roots_sharing_a_side(box):
                now = resolutions.get(root, self.default)
                resolutions[root] = Resolution(max(now.level, level), now.degree)
        return BoxMesh(self.layout, self.default, resolutions, self.tree.split | boxes)

    def _roots_sharing_a_side(self, box: Box) -> set[Key]:
        around = (self.tree.around(*side, box)[0] for side in _sides(_extent(box)))
        return {self.layout.wrap(leaf.root) for leaves in around for leaf in leaves.values()}

    def floating_pieces(self, anchored: frozenset[str]) -> list[np.ndarray]:
        lines = self.layout.lines
        return [
            np.array([lines[axis].coordinates[at : at + 2].mean() for axis, at in enumerate(root)])
            for root in self.layout.floating_roots(anchored)
        ]

    def patch(self, element: Element, thickness: float, stride: int = 1) -> Patch:
        level = self.resolution(element.root).level
        return create_box_patch(self.layout, element, level, thickness, stride)

    def element(self, index: int) -> Element:
        if index not in self._elements:
            self._elements[index] = self.box_element(self.tree.leaf(index), index)
        return self._elements[index]

    def ancestor(self, key: Key) -> Element:
        """The geometry and fine grid of an element, also of one that has since been halved.

        It has no number, sides or faces: it serves to pose patch problems.
        """
        return self.box_element(Box(key[2:], key[1]), None)

    def box_element(self, box: Box, index: int | None) -> Element:
        dim, extent, resolution = self.cell.dim, _extent(box), self.resolution(box.root)
        frame, grid = self._place(extent, resolution.level, self.layout.near(box.root))
        root = _root_box(box.root)
        subs = {} if index is None else _sub_extents(extent)
        holders = {at: self._holder(sub, box) for at, sub in subs.items()}
        sides = tuple(holder for at, holder in holders.items() if at[0] == dim - 1)
        parts = tuple(side.parts[0] if side.parts else None for side in sides)
        return Element(
            key=(dim, box.depth, *box.corner),
            frame=frame,
            grid=grid,
            degree=resolution.degree,
            depth=box.depth,
            elements=() if index is None else (index,),
            parts=(),
            sides=sides,
            index=-1 if index is None else index,
            root=box.root,
            root_frame=self._place(_extent(root), 0, frozenset())[0] if box.depth else frame,
            side_parts=parts,
            holders=holders,
            faces=tuple(
                face
                for side, part in enumerate(parts)
                if part is None
                for face in self._faces(box, side, sides[side])
            ),
        )

    def _faces(self, leaf: Box, side: int, holder: Entity) -> Iterator[Face]:
        number = self.tree.number(leaf)
        if len(holder.elements) == 2:
            yield Face(side, holder, sum(holder.elements) - number)
            return
        waiting = [_sides(_extent(leaf))[side]]
        while waiting:
            extent = waiting.pop()
            leaves, _ = self.tree.around(*extent, leaf)
            depth = max(box.depth for box in leaves.values())
            size = max(high - low for low, high in zip(*extent, strict=True))
            if size > ROOT_SIZE >> depth:
                waiting += _halves(extent)
            else:
                entity = self._entity(extent, leaves, leaves.values(), depth, (), ())
                yield Face(side, entity, sum(entity.elements) - number)

    def _holder(self, extent: Extent, leaf: Box) -> Entity:
        """The entity that holds a sub-entity of a leaf: that of the largest leaf around it."""
        if (name := _packed(extent, leaf)) in self._entities:
            return self._entities[name]
        leaves, parts = self.tree.around(*extent, leaf)
        largest = min(leaves.values(), key=lambda box: box.depth)
        whole = _sub_extent_holding(extent, largest)
        if whole != extent:
            holder = self._entities[name] = self._holder(whole, largest)
            return holder
        is_vertex = extent[0] == extent[1]
        sharing = {box for box in leaves.values() if is_vertex or box.depth == largest.depth}
        sides = tuple(self._holder(side, largest) for side in _sides(extent))
        entity = self._entity(extent, leaves, sharing, largest.depth, tuple(sorted(parts)), sides)
        self._entities.update({_packed(extent, box): entity for box in sharing})
        return entity

    def _entity(
        self,
        extent: Extent,
        leaves: Mapping[Point, Box],
        sharing: Iterable[Box],
        depth: int,
        parts: tuple[str, ...],
        sides: tuple[Entity, ...],
    ) -> Entity:
        resolution = reduce(Resolution.meet, (self.resolution(b.root) for b in leaves.values()))
        near = frozenset.intersection(*(self.layout.near(b.root) for b in leaves.values()))
        frame, grid = self._place(extent, resolution.level, near)
        # The first probe lies next to the midpoint, which no other entity of this dimension has.
        key = (grid.cell.dim, depth, *self.tree.wrap(min(leaves)))
        elements = tuple(sorted({self.tree.number(box) for box in sharing}))
        return Entity(key, frame, grid, resolution.degree, depth, elements, parts, sides)

    def _place(self, extent: Extent, level: int, near: frozenset[int]) -> tuple[Frame, BoxGrid]:
        intervals = [
            self._interval(axis, low, high, level, near if high > low else frozenset())
            for axis, (low, high) in enumerate(zip(*extent, strict=True))
        ]
        starts, lengths, grids = zip(*intervals, strict=True)
        axes, grid = _shape(lengths, grids)
        return Frame(np.array(starts), axes), grid

    def _interval(
        self, axis: int, low: int, high: int, level: int, near: frozenset[int]
    ) -> tuple[float, float, Axis]:
        """The start, length and fine grid of an integer interval within one root."""
        if (name := (axis, low, high, level, near)) not in self._intervals:
            root, offset = divmod(low, ROOT_SIZE)
            nodes = self.layout.lines[axis].nodes(root, level)
            count = len(nodes) - 1
            first, last = (at * count // ROOT_SIZE for at in (offset, offset + high - low))
            nodes = nodes[first : last + 1]
            grid = unit_axis(nodes) if high > low else 0
            if (positions := self.layout.positions(axis, root, level, near)) is not None:
                own = 2**level * positions - first
                own = own[(own >= 0) & (own <= last - first)]
                grid = unit_axis(np.interp(own, np.arange(len(nodes)), BoxGrid([grid]).nodes[0]))
            self._intervals[name] = (nodes[0], nodes[-1] - nodes[0], grid)
        return self._intervals[name]


@lru_cache(maxsize=1024)
def _shape(lengths: tuple[float, ...], grids: tuple[Axis, ...]) -> tuple[np.ndarray, BoxGrid]:
    """The frame's axes and the fine grid, which most entities share with many others."""
    spanned = [axis for axis, length in enumerate(lengths) if length]
    axes = np.diag(lengths)[:, spanned]
    axes.flags.writeable = False
    return axes, BoxGrid([grids[axis] for axis in spanned])


def _packed(extent: Extent, leaf: Box) -> bytes:
    """A name for the pair that does not keep their many small tuples alive."""
    return array("q", (*extent[0], *extent[1], *leaf.corner, leaf.depth)).tobytes()


def _root_box(root: Key) -> Box:
    return Box(tuple(at * ROOT_SIZE for at in root), 0)


def _extent(box: Box) -> Extent:
    return box.corner, tuple(low + box.size for low in box.corner)


def _halves(extent: Extent) -> list[Extent]:
    pieces = (
        [(low, high)] if low == high else [(low, (low + high) // 2), ((low + high) // 2, high)]
        for low, high in zip(*extent, strict=True)
    )
    return [
        (tuple(low for low, _ in piece), tuple(high for _, high in piece))
        for piece in product(*pieces)
    ]


@cache
def _patterns(dim: int) -> dict[tuple[int, int], tuple[list[int], list[int]]]:
    """For each sub-entity of the unit box, its lower and upper corner."""
    cell = reference_cell(BOX_CELLS[dim])
    corners = cell.vertices.astype(int).tolist()
    return {
        (sub, local): (corners[vertices[0]], corners[vertices[-1]])
        for sub in range(dim)
        for local, vertices in enumerate(cell.entities[sub])
    }


def _sub_extents(extent: Extent, only: int | None = None) -> dict[tuple[int, int], Extent]:
    spanned = [axis for axis, low in enumerate(extent[0]) if low < extent[1][axis]]

    def corner(ends: list[int]) -> Point:
        point = list(extent[0])
        for axis, end in zip(spanned, ends, strict=True):
            point[axis] = extent[end][axis]
        return tuple(point)

    return {
        at: (corner(lower), corner(upper))
        for at, (lower, upper) in _patterns(len(spanned)).items()
        if only is None or at[0] == only
    }


def _sides(extent: Extent) -> list[Extent]:
    dim = sum(low < high for low, high in zip(*extent, strict=True))
    return list(_sub_extents(extent, only=dim - 1).values())


def _sub_extent_holding(extent: Extent, box: Box) -> Extent:
    lower, upper = map(list, _extent(box))
    for axis, (low, high) in enumerate(zip(*extent, strict=True)):
        if low == high and low in (lower[axis], upper[axis]):
            lower[axis] = upper[axis] = low
    return tuple(lower), tuple(upper)
