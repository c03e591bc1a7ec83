"""What the rest of the program knows about a coarse mesh."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from msfem_dolfinx.core.codec import stored_as
from msfem_dolfinx.mesh.fine import Cells, FineMesh, Patch, overlaps
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.mesh.grid import BoxGrid, Grid, lattice_mesh
from msfem_dolfinx.mesh.reference import ReferenceCell, SubEntity

type Key = tuple[int, ...]


@stored_as("Resolution")
@dataclass(frozen=True, order=True)
class Resolution:
    """The fine grid of a root element: its base grid halved `level` times, and the degree."""

    level: int
    degree: int

    def meet(self, other: Resolution) -> Resolution:
        """The finest space that is contained in both."""
        return Resolution(min(self.level, other.level), min(self.degree, other.degree))


@dataclass(frozen=True, eq=False, slots=True)
class Frame:
    """The affine map x = origin + axes @ xi, with origin (d,) and axes (d, dim)."""

    origin: np.ndarray
    axes: np.ndarray

    @classmethod
    def of_simplex(cls, corners: np.ndarray) -> Frame:
        return cls(corners[0], (corners[1:] - corners[0]).T)

    def map(self, points: np.ndarray) -> np.ndarray:
        return self.origin + points @ self.axes.T

    def invert(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) @ np.linalg.pinv(self.axes).T

    def sub_frame(self, cell: ReferenceCell, entity: SubEntity) -> Frame:
        return Frame.of_simplex(
            self.map(cell.embed(entity, np.eye(entity[0] + 1, entity[0], k=-1)))
        )


@dataclass(frozen=True, eq=False)
class Entity:
    """A vertex, edge or face of the coarse mesh, with the fine space of its traces.

    That space is nested in the space of every element that touches the entity.

    Attributes:
        key: Starts with the dimension, is equal on all ranks, and is shared by periodic images.
        depth: How many times a root element was halved to give an element of this size.
        elements: The ascending numbers of the elements that have it as a sub-entity. The rank
            of the first owns it.
        parts: The boundary parts whose closure holds it.
        sides: For each side, the entity that holds it: the side itself, or a larger one where
            the side hangs.
    """

    key: Key
    frame: Frame
    grid: Grid
    degree: int
    depth: int
    elements: tuple[int, ...]
    parts: tuple[str, ...]
    sides: tuple[Entity, ...]

    @property
    def cell(self) -> ReferenceCell:
        return self.grid.cell

    @property
    def dim(self) -> int:
        return self.grid.cell.dim

    @property
    def has_constant(self) -> bool:
        """Whether its first mode is a vertex function: one of those that sum to 1."""
        return not self.dim

    @cached_property
    def closure(self) -> list[Entity]:
        """The entities whose modes reach its boundary, in a fixed order."""
        return self.reaching(range(len(self.sides)))

    def reaching(self, sides: Iterable[int]) -> list[Entity]:
        """The entities whose modes reach the given sides."""
        holders = (self.sides[side] for side in sides)
        return list(dict.fromkeys(found for e in holders for found in (*e.closure, e)))

    def coincides(self, dim: int, holder: Entity) -> bool:
        """Whether `holder` is this entity's own sub-entity of that dimension, not a larger one."""
        return holder.dim == dim and (dim == 0 or holder.depth == self.depth)


@dataclass(frozen=True, eq=False, slots=True)
class Face:
    """The whole contact of an element with one neighbour. Tractions live here.

    Attributes:
        side: The element's side on which it lies; a side has several faces where the
            neighbours are smaller.
        entity: Its geometry and fine space; `elements` are the two that meet.
    """

    side: int
    entity: Entity
    neighbour: int


@dataclass(frozen=True, eq=False)
class Element(Entity):
    """A cell of the coarse mesh. Its `key` outlasts the refinement of other elements.

    Attributes:
        root: The key of the unrefined element in which it lies.
        side_parts: The boundary part of each side, or None inside the domain.
        holders: For each sub-entity, the entity that holds it.
        region, parent: Those of its fine cells, where the mesh has any.
    """

    index: int
    root: Key
    root_frame: Frame
    side_parts: tuple[str | None, ...]
    holders: Mapping[SubEntity, Entity]
    faces: tuple[Face, ...]
    region: int | None = None
    parent: int | None = None

    @property
    def cells(self) -> Cells:
        """The cells of the coarse or the user's mesh that make it up."""
        origins, jacobians = self.frame.origin[None], self.frame.axes[None]
        return Cells(self.cell, origins, jacobians, *self._labels(1))

    def _labels(self, count: int) -> list[np.ndarray | None]:
        return [None if own is None else np.full(count, own) for own in (self.region, self.parent)]

    def fine_mesh(self, stride: int = 1) -> FineMesh:
        """The element's fine cells in space, coarsened by `stride`."""
        grid = self.grid.coarsened(stride)
        reference = grid.mesh
        if isinstance(grid, BoxGrid):  # whose sides lie along the axes
            spans = zip(self.frame.origin, self.frame.axes.diagonal(), grid.nodes, strict=True)
            return lattice_mesh(
                [start + size * at for start, size, at in spans], reference.congruent
            )
        regions, parents = self._labels(len(reference.topology))
        points = self.frame.map(reference.points)
        return FineMesh(reference.topology, points, regions, reference.congruent, parents=parents)

    @property
    def size(self) -> float:
        """The length of the longest edge."""
        return float(np.linalg.norm(self.frame.axes @ self.cell.edge_vectors.T, axis=0).max())

    @cached_property
    def box(self) -> np.ndarray:
        """(2, d) corners of the bounding box."""
        corners = self.frame.map(self.cell.vertices)
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def meets(self, box: np.ndarray) -> bool:
        return bool(overlaps(self.box, box))

    def own_entities(self) -> Iterator[tuple[SubEntity, Entity]]:
        """The sub-entities that do not hang."""
        return ((at, e) for at, e in self.holders.items() if self.coincides(at[0], e))

    def edges_of(self, side: int) -> Iterable[Entity]:
        """In 3D, the entities that hold those of a side."""
        return self.sides[side].sides

    def side_centre(self, side: int) -> np.ndarray:
        corners = self.cell.vertices[self.cell.entities[self.dim - 1][side]]
        return self.frame.map(corners.mean(axis=0, keepdims=True))[0]

    def boundary_entities(self) -> Iterable[Entity]:
        """Straight ones, among which is each vertex and edge where boundary parts meet."""
        return (entity for entity in self.holders.values() if entity.parts)

    def cell_at(self, entity: Entity) -> Cells:
        """One of `cells` that has one of those."""
        return self.cells


def element_cells(cell: ReferenceCell, elements: Iterable[Element]) -> Cells:
    """The `cells` of all, one element after another."""
    own = [element.cells for element in elements]
    if not own:
        return Cells.from_corners(cell, np.zeros((0, *cell.vertices.shape)))
    arrays = zip(*((c.origins, c.jacobians, c.regions, c.parents) for c in own), strict=True)
    joined: list[Any] = [None if each[0] is None else np.concatenate(each) for each in arrays]
    return Cells(cell, *joined)


@dataclass(frozen=True, eq=False)
class HeldCells:
    """The cells of a user's mesh that this rank may ask about, as given: before any grading.

    Attributes:
        numbers: (cells,) their global numbers in the DOLFINx mesh, if it is one. See `fetch`.
        groups: The positions of those in each named group, whether the coefficient uses it or not.
        part_tags, region_tags: The user's numbers of the named parts and groups.
    """

    mesh: FineMesh
    numbers: np.ndarray | None
    groups: Mapping[str, np.ndarray]
    part_tags: Mapping[str, int]
    region_tags: Mapping[str, int]


class CoarseMesh(Protocol):
    """Elements numbered so that neighbours are near, and built only when a rank asks for them.

    Attributes:
        box: (2, d) corners of the bounding box.
        parts: The names of the boundary parts.
        is_distributed: Whether a rank can build only its own elements of an even partition.
    """

    cell: ReferenceCell
    box: np.ndarray
    parts: tuple[str, ...]
    is_distributed: bool

    @property
    def held(self) -> HeldCells | None:
        """None on a box."""

    def __len__(self) -> int: ...

    @property
    def cell_size(self) -> np.ndarray:
        """(d,) that of a typical fine cell, before any grading or adaptivity."""

    def element(self, index: int) -> Element: ...

    def samples(self) -> tuple[Element, list[Element]]:
        """To judge costs by: a typical element, and those that grading has made larger."""

    def patch(self, element: Element, thickness: float, stride: int = 1) -> Patch:
        """The element's fine cells, coarsened by `stride`, and a layer of like cells around."""

    def ancestor(self, key: Key) -> Element:
        """The geometry and fine grid of an element that may since have been halved."""

    def root(self, index: int) -> Key:
        """That of any element."""

    def resolution(self, root: Key) -> Resolution: ...

    def with_resolutions(self, changed: Mapping[Key, Resolution]) -> Self:
        """The same elements, with other fine grids in some roots."""

    def graded(self, features: Features) -> Self:
        """With fine grids that see these features too. Simplices are bisected, and renumbered."""

    def refined(self, keys: Iterable[Key]) -> Self:
        """Halve the elements with these keys, where the mesh can have hanging nodes."""

    def floating_pieces(self, anchored: frozenset[str]) -> list[np.ndarray]:
        """A point in each connected piece of the domain that touches none of the given parts."""
