"""Conforming coarse meshes of triangles and tetrahedra."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cache, cached_property
from hashlib import sha256

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from msfem_dolfinx.mesh.bisection import bisect_toward
from msfem_dolfinx.mesh.coarse import Element, Entity, Face, Frame, HeldCells, Key, Resolution
from msfem_dolfinx.mesh.fine import Cells, FineMesh, Patch
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.mesh.grid import SimplexGrid
from msfem_dolfinx.mesh.reference import ReferenceCell, SubEntity
from msfem_dolfinx.mesh.simplex_groups import Labels
from msfem_dolfinx.mesh.simplex_patch import create_simplex_patch
from msfem_dolfinx.mesh.unstructured import UnstructuredMesh

_grid = cache(SimplexGrid)
_PATCH_RATIO = 1 / 4  # of a graded element's diameter: smaller ones stay out of its patch


class Incidence:
    """What a triangulation's elements touch. Every rank holds these arrays whole.

    Attributes:
        mesh: The elements as cells, with their regions and parents.
        neighbours: (elements, sides) the element beyond each side, or -1, as across Dirichlet data.
        side_parts: (elements, sides) indices into `parts`, or -1.
    """

    def __init__(self, mesh: FineMesh, parts: Labels) -> None:
        topology = mesh.topology
        self.mesh, self.parts, self.labels = mesh, parts.names, parts
        self.side_parts = parts.indices[topology.facets]
        self.neighbours = np.where(self.on(parts.cuts), -1, topology.neighbours)

    def on(self, parts: Collection[str]) -> np.ndarray:
        """(elements, sides) which lie on those parts."""
        return np.array([part in parts for part in self.parts] + [False])[self.side_parts]

    @cached_property
    def walls(self) -> np.ndarray:
        """`side_parts` without the inner parts that u does not notice."""
        return np.where(self.neighbours < 0, self.side_parts, -1)

    @cached_property
    def entities(self) -> list[np.ndarray]:
        return list(map(self.mesh.topology.entities, range(self.mesh.topology.cell.dim)))

    @cached_property
    def _lists(self) -> tuple[list[_Lists], list[_Lists]]:
        """For each dimension, the elements and the parts at each entity."""
        cell, elements, parts = self.mesh.topology.cell, [], []
        for dim, entities in enumerate(self.entities):
            count, owners = entities.max() + 1, np.indices(entities.shape)[0]
            elements.append(_Lists(count, entities, owners))
            local, sides = np.transpose(
                [
                    (at, side)
                    for at, vertices in enumerate(cell.entities[dim])
                    for side, holder in enumerate(cell.entities[cell.dim - 1])
                    if set(vertices) <= set(holder)
                ]
            )
            labels = self.side_parts[:, sides]
            parts.append(_Lists(count, entities[:, local][labels >= 0], labels[labels >= 0]))
        return elements, parts

    def bisected(self, features: Features, count: int) -> tuple[Incidence, np.ndarray]:
        """Graded toward the features. Also returns each new element's parent."""
        mesh, side_parts, parents = bisect_toward(self.mesh, self.side_parts, features, count)
        if len(parents) == len(self.side_parts):
            return self, parents
        indices = np.empty(len(mesh.topology.facet_slots), dtype=side_parts.dtype)
        indices[mesh.topology.facets] = side_parts
        return Incidence(mesh, replace(self.labels, indices=indices)), parents

    def elements_at(self, dim: int, entity: int) -> tuple[int, ...]:
        return tuple(self._lists[0][dim][entity])

    def parts_at(self, dim: int, entity: int) -> tuple[str, ...]:
        return tuple(self.parts[index] for index in self._lists[1][dim][entity])


class _Lists:
    """For each of `count` keys, the distinct values that are paired with it, ascending."""

    def __init__(self, count: int, keys: np.ndarray, values: np.ndarray) -> None:
        base = values.max() + 1
        keys, self._values = np.divmod(np.unique(keys * base + values), base)
        self._starts = np.searchsorted(keys, np.arange(count + 1))

    def __getitem__(self, key: int) -> list[int]:
        return self._values[self._starts[key] : self._starts[key + 1]].tolist()


class SimplexMesh(UnstructuredMesh):
    """A `CoarseMesh` without hanging nodes: each element is its own root.

    At level 0 every coarse edge has `count` fine cells. An entity takes the coarsest fine space
    among the elements around it.

    Attributes:
        features: All that it was graded toward.
    """

    def __init__(
        self,
        incidence: Incidence,
        count: int,
        default: Resolution,
        held: HeldCells,
        resolutions: Mapping[Key, Resolution] | None = None,
    ) -> None:
        self.held, self.inner = held, incidence.labels.inner
        self.incidence, self.count, self.default = incidence, count, default
        self.resolutions = dict(resolutions or {})
        self.cell, self.parts = incidence.mesh.topology.cell, incidence.parts
        self.box = np.array([incidence.mesh.points.min(axis=0), incidence.mesh.points.max(axis=0)])
        self.features = Features.none(self.cell.dim)
        self._ungraded: SimplexMesh | None = None
        self._is_piece = np.zeros(len(self), dtype=bool)
        self._entities: dict[Key, Entity] = {}

    def __len__(self) -> int:
        return len(self.incidence.mesh.topology)

    @property
    def ungraded(self) -> SimplexMesh:
        return self._ungraded or self

    @cached_property
    def fingerprint(self) -> str:
        mesh, hasher = self.incidence.mesh, sha256(repr(self.parts).encode())
        for array in (mesh.points, mesh.topology.cells, mesh.regions, self.incidence.side_parts):
            hasher.update(b"" if array is None else np.asarray(array, "<f8").tobytes())
        return hasher.hexdigest()

    def group_fingerprint(self, chosen: np.ndarray) -> str:
        return sha256(np.packbits(chosen).tobytes()).hexdigest()

    def cover(self, chosen: np.ndarray | None = None) -> Cells:
        mesh = self.incidence.mesh
        return mesh.cells if chosen is None else mesh.cells[chosen[mesh.parents]]

    def part_facets(self, part: str) -> Cells:
        mesh = self.incidence.mesh
        return mesh.facets(
            mesh.topology.facets[self.incidence.side_parts == self.parts.index(part)]
        )

    def around(self, point: np.ndarray) -> tuple[FineMesh, np.ndarray]:
        return self.incidence.mesh, self.incidence.side_parts

    @cached_property
    def cell_size(self) -> np.ndarray:
        cells = self.ungraded.incidence.mesh.cells
        edges = (cells.measures / cells.cell.volume) ** (1 / self.cell.dim)
        return np.full(self.cell.dim, np.average(edges, weights=cells.measures) / self.count)

    def samples(self) -> tuple[Element, list[Element]]:
        return self.ungraded.element(0), []

    def resolution(self, root: Key) -> Resolution:
        return self.resolutions.get(root, self.default)

    def with_resolutions(self, changed: Mapping[Key, Resolution]) -> SimplexMesh:
        mesh = copy(self)
        mesh.resolutions, mesh._entities = self.resolutions | dict(changed), {}
        return mesh

    def graded(self, features: Features) -> SimplexMesh:
        """It starts again from the ungraded mesh, and children take the resolutions there."""
        if not np.isfinite(features.sizes).any():
            return self
        start, features = self.ungraded, self.features + features
        incidence, parents = start.incidence.bisected(features, self.count)
        resolutions: dict[Key, Resolution] = {
            (child,): start.resolutions[parent,]
            for child, parent in enumerate(parents.tolist())
            if (parent,) in start.resolutions
        }
        mesh = SimplexMesh(incidence, self.count, self.default, self.held, resolutions)
        mesh.features, mesh._ungraded = features, start
        mesh._is_piece = np.bincount(parents)[parents] > 1
        return mesh

    def refined(self, keys: Iterable[Key]) -> SimplexMesh:
        return self

    def ancestor(self, key: Key) -> Element:
        return self.element(key[1])

    def patch(self, element: Element, thickness: float, stride: int = 1) -> Patch:
        found, smallest = self.incidence, 0.0
        if found is not self.ungraded.incidence:
            # Else a patch would hold every level of the grading, with all their fine cells.
            smallest = _PATCH_RATIO * found.mesh.cells.diameters[element.index]
            if self._is_piece[element.index]:
                thickness = min(thickness, element.size / 2)
        return create_simplex_patch(
            found.mesh, found.neighbours, found.walls, element, thickness, stride, smallest
        )

    def floating_pieces(self, anchored: frozenset[str]) -> list[np.ndarray]:
        neighbours = self.incidence.neighbours
        pairs = np.nonzero(neighbours >= 0)[0], neighbours[neighbours >= 0]
        graph = coo_array((np.ones(len(pairs[0])), pairs), shape=(len(self),) * 2)
        pieces = connected_components(graph, directed=False)[1]
        held = pieces[self.incidence.on(anchored).any(axis=1)]
        numbers, first = np.unique(pieces, return_index=True)
        return list(self.incidence.mesh.cells[first[~np.isin(numbers, held)]].centres)

    def element(self, index: int) -> Element:
        found, cell, dim = self.incidence, self.cell, self.cell.dim
        corners = found.mesh.points[found.mesh.topology.cells[index]]
        holders: dict[SubEntity, Entity] = {}
        for sub, entities in enumerate(found.entities):
            for at, number in enumerate(entities[index].tolist()):
                if (sub, number) not in self._entities:
                    sides = tuple(holders[side] for side in _sides(cell, (sub, at)))
                    own = corners[cell.entities[sub][at]]
                    self._entities[sub, number] = self._entity(sub, number, own, sides)
                holders[sub, at] = self._entities[sub, number]
        sides = tuple(holders[dim - 1, side] for side in range(dim + 1))
        frame, resolution = _frame(corners), self.resolution((index,))
        neighbours = found.neighbours[index].tolist()
        return Element(
            key=(dim, index),
            frame=frame,
            grid=_grid(dim, self.count * 2**resolution.level),
            degree=resolution.degree,
            depth=0,
            elements=(index,),
            parts=(),
            sides=sides,
            index=index,
            root=(index,),
            root_frame=frame,
            side_parts=tuple(side.parts[0] if side.parts else None for side in sides),
            holders=holders,
            faces=tuple(Face(s, sides[s], n) for s, n in enumerate(neighbours) if n >= 0),
            region=None if found.mesh.regions is None else int(found.mesh.regions[index]),
            parent=None if found.mesh.parents is None else int(found.mesh.parents[index]),
        )

    def _entity(
        self, dim: int, number: int, corners: np.ndarray, sides: tuple[Entity, ...]
    ) -> Entity:
        elements = self.incidence.elements_at(dim, number)
        around = [self.resolution((i,)) for i in elements] if self.resolutions else [self.default]
        level, degree = min(r.level for r in around), min(r.degree for r in around)
        grid, parts = _grid(dim, self.count * 2**level), self.incidence.parts_at(dim, number)
        return Entity((dim, number), _frame(corners), grid, degree, 0, elements, parts, sides)


def _frame(corners: np.ndarray) -> Frame:
    return Frame(corners[0], (corners[1:] - corners[0]).T)


@cache
def _sides(cell: ReferenceCell, entity: SubEntity) -> list[SubEntity]:
    """The sides of a sub-entity, in the order of its own reference cell."""
    dim, vertices = entity[0], cell.entities[entity[0]][entity[1]]
    own = cell.sub_cell(dim).entities[dim - 1] if dim else []
    return [(dim - 1, cell.entities[dim - 1].index([vertices[v] for v in side])) for side in own]
