"""A connected group of a user's cells, as a coarse element."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from msfem_dolfinx.mesh.coarse import Element, Entity, Face, Frame
from msfem_dolfinx.mesh.fine import Cells, FineMesh
from msfem_dolfinx.mesh.grid import Simplexes, SimplexGrid
from msfem_dolfinx.mesh.groups.grids import GroupGrid, Space
from msfem_dolfinx.mesh.groups.skeleton import Outline, Simplices
from msfem_dolfinx.mesh.reference import SubEntity

_SAMPLES = 4  # facets of each boundary side, which show the range of its data


@dataclass(frozen=True, eq=False)
class Interface(Entity):
    """An entity of groups. Its frame is only a point of its closure."""

    @property
    def has_constant(self) -> bool:
        return bool(len(self.grid.interior_nodes(self.degree)))


@dataclass(frozen=True, eq=False)
class Group(Element):
    """It has a side for each neighbour and each part. Its frame is the identity."""

    grid: GroupGrid
    outline: Outline = field(kw_only=True)

    @property
    def cells(self) -> Cells:
        return self.grid.base.cells

    def fine_mesh(self, stride: int = 1) -> FineMesh:
        return self.grid.mesh

    @cached_property
    def size(self) -> float:
        """The edge of a cube of its volume."""
        return float(self.cells.measures.sum() ** (1 / self.dim))

    @cached_property
    def box(self) -> np.ndarray:
        return self.grid.base.box

    def reaching(self, sides: Iterable[int]) -> list[Entity]:
        entities = list(self.holders.values())
        return [
            entities[at] for at in sorted({at for s in sides for at in self.outline.sides[s][3]})
        ]

    def own_entities(self) -> Iterator[tuple[SubEntity, Entity]]:
        return iter(self.holders.items())

    def edges_of(self, side: int) -> Iterable[Entity]:
        return (entity for entity in self.reaching([side]) if entity.dim)

    def side_centre(self, side: int) -> np.ndarray:
        return self._corners(self.dim - 1, self.outline.sides[side][2])[0].mean(axis=0)

    def boundary_entities(self) -> Iterator[Entity]:
        for (_, at), entity in self.holders.items():
            for dim, simplices in enumerate(self.outline.simplices if entity.parts else ()):
                rows = np.flatnonzero(simplices.owners == at)
                if len(entity.parts) == 1:
                    rows = rows[:: len(rows) // _SAMPLES + 1] if dim == self.dim - 1 else rows[:0]
                grid = SimplexGrid(dim, self.grid.each.count)
                for row, corners in zip(rows, self._corners(dim, simplices[rows]), strict=True):
                    key, frame = (dim, self.index, int(row)), Frame.of_simplex(corners)
                    yield Entity(key, frame, grid, self.degree, 0, self.elements, entity.parts, ())

    def cell_at(self, entity: Entity) -> Cells:
        return self.cells[self.outline.simplices[entity.dim].cells[[entity.key[2]]]]

    def _corners(self, dim: int, simplices: Simplices) -> np.ndarray:
        return _corners(self.grid.base, dim, simplices)


def create_group(
    index: int,
    base: FineMesh,
    name: bytes,
    outline: Outline,
    parts: Sequence[str],
    space_of: Callable[[Iterable[int]], Space],
) -> Group:
    """`space_of` gives the finest space that some groups all have."""
    dim, (count, degree) = base.topology.cell.dim, space_of([index])
    spaces = [space_of(groups) for groups, _ in outline.signatures]
    sizes = [np.bincount(own.owners, minlength=len(spaces)) for own in outline.simplices]
    points = np.zeros((len(spaces), dim))
    for sub, own in reversed(list(enumerate(outline.simplices))):
        points[own.owners[::-1]] = _corners(base, sub, own)[::-1, 0]
    holders: dict[SubEntity, Entity] = {}
    for at, (groups, on) in enumerate(outline.signatures):
        numbers = [int(own[at]) for own in sizes]
        # Several vertices need modes, as an edge does.
        top = max(int(np.flatnonzero(numbers)[-1]), int(numbers[0] > 1))
        grid = Simplexes(spaces[at][0], numbers[: top + 1])
        key, frame = (grid.cell.dim, *groups, -1, *on), Frame(points[at], np.zeros((dim, 0)))
        names = tuple(parts[part] for part in on)
        holders[grid.cell.dim, at] = Interface(
            key, frame, grid, spaces[at][1], 0, groups, names, ()
        )
    entities, faces = list(holders.values()), []
    for side, (neighbour, _, facets, _) in enumerate(outline.sides):
        if neighbour >= 0:
            faces.append(Face(side, entities[facets.owners[0]], neighbour))
    identity = Frame(np.zeros(dim), np.eye(dim))
    return Group(
        key=(dim, index),
        frame=identity,
        grid=GroupGrid(base, name, outline, count, spaces),
        degree=degree,
        depth=0,
        elements=(index,),
        parts=(),
        sides=tuple(entities[facets.owners[0]] for _, _, facets, _ in outline.sides),
        index=index,
        root=(index,),
        root_frame=identity,
        side_parts=tuple(parts[part] if part >= 0 else None for _, part, _, _ in outline.sides),
        holders=holders,
        faces=tuple(faces),
        outline=outline,
    )


def _corners(base: FineMesh, dim: int, simplices: Simplices) -> np.ndarray:
    local = np.array(base.topology.cell.entities[dim])[simplices.local]
    return base.points[base.topology.cells[simplices.cells[:, None], local]]
