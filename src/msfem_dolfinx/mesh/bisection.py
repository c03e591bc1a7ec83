"""Grading a simplex mesh toward features. It conforms after every step, so it may stop at any.

Longest-edge bisection (Rivara, 1997) keeps the cells' shapes, but each halving toward a point adds
about 25 triangles or 480 tetrahedra. Geometric layers around a new vertex, as in hp methods, add
about 6 or 18 of worse shape. They serve tetrahedra, and triangles where the budget is short.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import combinations
from math import dist

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from msfem_dolfinx.mesh.fine import FineMesh, taken
from msfem_dolfinx.mesh.grading import GROWTH, MOST_HALVINGS, Features
from msfem_dolfinx.mesh.topology import Topology

BUDGET = 1500
"""Of added elements, unless the mesh has more to begin with."""

_LEAST_ULPS = 2**12  # along a fine cell; far from the origin, a shorter one loses its shape
_AT_VERTEX, _ON_FACET = 0.7, 0.1  # barycentric coordinates beyond which a new vertex makes slivers
_MISSED = 32  # times too large is a cell that the layers did not reach, as beyond a slit


def bisect_toward(
    mesh: FineMesh, side_parts: np.ndarray, features: Features, count: int
) -> tuple[FineMesh, np.ndarray, np.ndarray]:
    """The graded mesh, its (cells, sides) parts, and the ascending parents of its cells.

    Each cell stands for `count` fine cells along an edge.
    """
    return graded_forest(mesh, side_parts, features, count).flattened()


def graded_forest(
    mesh: FineMesh,
    side_parts: np.ndarray,
    features: Features,
    count: int,
    frozen: Collection[int] = (),
) -> _Forest:
    """No edge between two `frozen` vertices is split, so cells beyond the mesh still fit."""
    targets = _targets(mesh, features, count)
    for layered in (True,) if mesh.topology.cell.dim == 3 else (False, True):
        forest = _Forest(mesh, side_parts, frozen)
        _bisect(forest, [t for t in targets if not (layered and _add_layers(forest, t))])
        if not forest.is_full:
            break
    return forest


@dataclass(frozen=True, eq=False)
class _Target:
    """A feature's box, the diameter of cells on it, its growth with distance, and cells near."""

    box: np.ndarray
    size: float
    growth: float
    near: list[int]

    def too_large(self, forest: _Forest, cells: list[int], factor: float = 1 + 1e-6) -> list[int]:
        """Among their leaves. The margin keeps rounding from deciding between like cells."""
        leaves = list(forest.leaves(cells))
        corners = forest.corners(leaves)
        allowed = np.maximum(self.size, self.growth * _distances(corners, self.box))
        return np.compress(_diameters(corners) > factor * allowed, leaves).tolist()


def _targets(mesh: FineMesh, features: Features, count: int) -> list[_Target]:
    """Those that may ask for something, with the least demanding first."""
    diameters, sizes = mesh.cells.diameters, count * features.sizes.min(axis=1)
    rounding = count * _LEAST_ULPS * np.spacing(np.abs(mesh.box).max())
    centres, largest, found = KDTree(mesh.cells.centres), diameters.max(), []
    for at in np.flatnonzero(sizes < largest):
        box = features.boxes[at].clip(mesh.box[0] - largest, mesh.box[1] + largest)
        reach = np.ptp(box, axis=0).max() / 2 + (1 + 1 / GROWTH) * largest
        if near := centres.query_ball_point(box.mean(axis=0), reach, np.inf, return_sorted=True):
            size = max(sizes[at], diameters[near].max() / 2**MOST_HALVINGS, rounding)
            found.append(_Target(box, size, count * GROWTH, near))
    return sorted(found, key=lambda target: -target.size)


def _bisect(forest: _Forest, targets: list[_Target]) -> None:
    """The target with the fewest cells to halve goes first, so the long ones are left coarse."""
    queue: list[tuple[int, int, int, list[int]]] = []

    def enqueue(at: int, generation: int, cells: list[int]) -> None:
        if large := targets[at].too_large(forest, cells):
            heappush(queue, (len(large), generation, at, large))

    for at, target in enumerate(targets):
        enqueue(at, 0, target.near)
    while queue and not forest.is_full:
        _, generation, at, large = heappop(queue)
        for cell in large:
            forest.bisect(cell)
        enqueue(at, generation + 1, large)


def _add_layers(forest: _Forest, target: _Target) -> bool:
    """Around the box's centre, down to the size of the box. Returns whether that is enough."""
    centre, extent = target.box.mean(axis=0), np.ptp(target.box, axis=0).max()
    cells = before = list(forest.leaves(target.near))
    while not forest.is_full:
        cells = list(forest.leaves(cells))
        corners = forest.corners(cells)
        weights = np.einsum("cvd,cd->cv", _gradients(corners), centre - corners[:, 0])
        weights[:, 0] += 1
        holder = weights.min(axis=1).argmax()
        cells, weights = [cells[holder]], weights[holder]
        vertices = np.array(forest.cells[cells[0]])
        nearest, at_vertex = int(vertices[weights.argmax()]), weights.max() >= _AT_VERTEX
        size = _diameters(forest.corners(forest.stars[nearest] if at_vertex else cells)).max()
        if weights.min() < -_ON_FACET / 2 or size <= max(target.size, extent):
            break
        if not forest.frozen.isdisjoint(vertices.tolist()):
            break
        if at_vertex:
            forest.halve_edges_at(nearest)
        else:
            forest.split(vertices[weights >= _ON_FACET].tolist(), weights[weights >= _ON_FACET])
    passed = [cell for cell in before if cell not in forest.children]
    return extent <= 2 * target.size and not (passed and target.too_large(forest, passed, _MISSED))


def _diameters(corners: np.ndarray) -> np.ndarray:
    return np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))


def _gradients(corners: np.ndarray) -> np.ndarray:
    """(cells, vertices, d) of the barycentric coordinates."""
    others = np.linalg.inv(corners[:, 1:] - corners[:, :1]).mT
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


def _distances(corners: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The widest gap between each simplex and a box, along the axes and the facets' normals."""
    gaps = np.maximum(box[0] - corners.max(axis=1), corners.min(axis=1) - box[1])
    inward = _gradients(corners)
    inward /= np.linalg.norm(inward, axis=2, keepdims=True)
    deepest, on_facet = np.where(inward > 0, box[1], box[0]), np.roll(corners, 1, axis=1)
    return np.hstack([gaps, (inward * (on_facet - deepest)).sum(axis=2)]).max(axis=1)


class _Forest:
    """A mesh's cells and all their pieces. Edges are pairs of vertices, so slits stay open.

    Attributes:
        cells: The vertices of each, in no order.
        roots: The cell of the given mesh that holds each.
        children: The pieces of those that are split.
        stars: The leaves around each vertex.
    """

    def __init__(self, mesh: FineMesh, side_parts: np.ndarray, frozen: Collection[int]) -> None:
        self.frozen = frozenset(frozen)
        cells, cell = mesh.topology.cells, mesh.topology.cell
        self._mesh, self.points, self.cells = mesh, mesh.points.tolist(), cells.tolist()
        self.roots = list(range(len(cells)))
        self.children: dict[int, range] = {}
        self._added = 0
        vertices = set(range(cell.dim + 1))
        self._opposite = [min(vertices - set(side)) for side in cell.entities[cell.dim - 1]]
        self._parts = side_parts[:, np.argsort(self._opposite)].tolist()  # opposite each vertex
        pairs = cells.ravel(), np.indices(cells.shape)[0].ravel()
        self.stars = coo_array((np.ones(cells.size, bool), pairs)).tolil().rows.tolist()

    @property
    def is_full(self) -> bool:
        return self._added >= max(BUDGET, len(self._mesh.topology))

    def leaves(self, cells: Iterable[int]) -> Iterator[int]:
        for cell in cells:
            if cell in self.children:
                yield from self.leaves(self.children[cell])
            else:
                yield cell

    def bisect(self, cell: int) -> None:
        """Halve it, unless that is done, after the neighbours that have longer edges."""
        path = [cell]
        while path and not self.is_full:
            if path[-1] in self.children:
                path.pop()
                continue
            edge = self._longest_edge(path[-1])
            around = self._around(edge)
            if longer := [other for other in around if self._longest_edge(other) != edge]:
                path += longer
            else:
                self.split(edge, np.ones(2))

    def _longest_edge(self, cell: int) -> tuple[int, int]:
        return max(combinations(sorted(self.cells[cell]), 2), key=self._rank)

    def _rank(self, edge: tuple[int, int]) -> tuple[bool, float, tuple[int, int]]:
        """Ties go by the vertices' numbers, so that all cells rank edges alike."""
        return not self.frozen.issuperset(edge), dist(*(self.points[end] for end in edge)), edge

    def halve_edges_at(self, vertex: int) -> None:
        ends = {end for cell in self.stars[vertex] for end in self.cells[cell]} - {vertex}
        for edge in sorted(((vertex, end) for end in ends), key=self._rank, reverse=True):
            self.split(edge, np.ones(2))

    def corners(self, cells: list[int]) -> np.ndarray:
        return np.array([[self.points[vertex] for vertex in self.cells[cell]] for cell in cells])

    def _around(self, face: Sequence[int]) -> list[int]:
        return [cell for cell in self.stars[face[0]] if set(face) <= set(self.cells[cell])]

    def split(self, face: Sequence[int], weights: np.ndarray) -> None:
        """Put a vertex at this mean of a face's corners, and join it to all the cells around."""
        new, corners = len(self.points), np.array([self.points[vertex] for vertex in face])
        self.points.append((corners[0] + weights / weights.sum() @ (corners - corners[0])).tolist())
        self.stars.append([])
        for cell in self._around(face):
            vertices = self.cells[cell]
            self.children[cell] = range(len(self.cells), len(self.cells) + len(face))
            self._added += len(face) - 1
            for vertex in vertices:
                self.stars[vertex].remove(cell)
            for moved in face:
                child = [new if vertex == moved else vertex for vertex in vertices]
                for vertex in child:
                    self.stars[vertex].append(len(self.cells))
                sides = zip(child, self._parts[cell], strict=True)
                self._parts.append([-1 if vertex in face else part for vertex, part in sides])
                self.cells.append(child)
                self.roots.append(self.roots[cell])

    def order(self) -> np.ndarray:
        """Of the vertices, old and new, as in a `Triangulation`."""
        return np.lexsort(np.array(self.points).T[::-1])

    def flattened(self) -> tuple[FineMesh, np.ndarray, np.ndarray]:
        """The leaves in their roots' places, with the vertices in that order."""
        mesh, points = self._mesh, np.array(self.points)
        leaves = list(self.leaves(range(len(mesh.topology))))
        order, parents = self.order(), np.array(self.roots)[leaves]
        cells = np.argsort(order)[np.array(self.cells)[leaves]]
        parts = np.take_along_axis(np.array(self._parts)[leaves], cells.argsort(axis=1), axis=1)
        topology = Topology(mesh.topology.cell, np.sort(cells, axis=1))
        regions, held = taken(mesh.regions, parents), taken(mesh.parents, parents)
        return (
            FineMesh(topology, points[order], regions, parents=held),
            parts[:, self._opposite],
            parents,
        )
