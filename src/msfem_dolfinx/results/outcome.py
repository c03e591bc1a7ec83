"""What a workflow returns: the summary, and fine fields rebuilt on request."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.estimate.corrections import Corrections
from msfem_dolfinx.fem.charts import true_points
from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.media.voxels import VoxelMedium
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import BOX_CELLS, reference_cell
from msfem_dolfinx.online.explicit import ExplicitSystem


@dataclass(frozen=True)
class ElementField:
    """The fine-scale fields of one element, or of a few small ones, on their own fine cells.

    Voids have no cells, so the cells need not fill the element, and two vertices may coincide.

    Attributes:
        index: The element's number in the coarse mesh, or (cells,) that of each cell's.
        cell: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        points: (vertices, d) coordinates.
        cells: (cells, vertices per cell) in Basix order.
        solution: (vertices,) values of u_H.
        degree: The polynomial degree of `cell_solution`.
        cell_solution: (cells, nodes) values of u_H at the nodes of Basix's equispaced
            Lagrange element of that degree.
        dofmap: (cells, nodes) the numbers of those nodes, from 0 without gaps.
        flux_moments: (cells, moments) the equilibrated flux, as `fem.shapes` stores one.
        flux: (cells, d) cell means of the equilibrated flux, which approximates A grad u.
        coefficient: (cells,) cell means of trace(A) / d.
        error: (cells,) squared constitutive error of each cell.
        part_facets: (3, facets) the cell, the side and the index into `Names.parts` of the facets
            on a part. Those on the sides of a box may be left out.
        parents: (cells,) as in `Cells`.
        splits: Into how many fine cells it cuts each edge of a simplex.
        bends: If it has curved cells. `points` and `geometry` are then the straight ones.
    """

    index: int | np.ndarray
    cell: str
    points: np.ndarray
    cells: np.ndarray
    solution: np.ndarray
    degree: int
    cell_solution: np.ndarray
    dofmap: np.ndarray
    flux_moments: np.ndarray
    flux: np.ndarray
    coefficient: np.ndarray
    error: np.ndarray
    part_facets: np.ndarray = field(default_factory=lambda: np.zeros((3, 0), dtype=np.int64))
    parents: np.ndarray | None = None
    splits: int = 1
    bends: Bends | None = None

    @cached_property
    def geometry(self) -> Cells:
        return Cells.from_corners(reference_cell(self.cell), self.points[self.cells])

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """(nodes, d) coordinates and (nodes,) values of u_H, as `dofmap` numbers them."""
        if self.degree == 1:
            return true_points(self.bends, self.points), self.solution
        points = np.zeros((self.dofmap.max() + 1, self.points.shape[1]))
        values = np.zeros(len(points))
        points[self.dofmap] = self.geometry.map(reference_cell(self.cell).nodes(self.degree))
        values[self.dofmap] = self.cell_solution
        return true_points(self.bends, points), values

    def solution_at(self, reference: np.ndarray) -> np.ndarray:
        """(cells, n) values of u_H at the same (n, d) reference points of every cell."""
        basis = reference_cell(self.cell).shape_values(self.degree, reference)
        # The basis sums to 1 only to rounding, which a large offset would magnify.
        level = self.cell_solution[:, :1]
        return level + (self.cell_solution - level) @ basis.T

    def solution_in(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """(n,) values of u_H, each at its own reference point of its own cell."""
        if not len(cells):
            return np.zeros(0)
        basis = reference_cell(self.cell).shape_values(self.degree, reference)
        values = self.cell_solution[cells]
        return values[:, 0] + np.einsum("pn,pn->p", basis, values - values[:, :1])

    def flux_at(self, reference: np.ndarray) -> np.ndarray:
        """(cells, n, d) values of the flux."""
        element = shapes(reference_cell(self.cell), self.degree).flux_element
        return self.flux_from(element.tabulate(0, reference)[0], reference)

    def flux_in(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """(n, d) values of the flux, each at its own reference point of its own cell."""
        tables = shapes(reference_cell(self.cell), self.degree)
        basis = tables.flux_element.tabulate(0, np.ascontiguousarray(reference))[0]
        pulled = np.einsum("pm,pmi->pi", self.flux_moments[cells] * tables.flux_scales, basis)
        pulled *= (tables.cell.volume / self.geometry.measures[cells])[:, None]
        found = np.einsum("pij,pj->pi", self.geometry.jacobians[cells], pulled)
        return self._curved(cells, reference[:, None], found[:, None])[:, 0]

    def flux_from(self, basis: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The same from (n, moments, d) values or means of Basix's basis, by J s / |det J|."""
        tables, jacobians = shapes(reference_cell(self.cell), self.degree), self.geometry.jacobians
        pulled = np.tensordot(self.flux_moments * tables.flux_scales, basis, (1, 1))
        piola = jacobians / np.abs(np.linalg.det(jacobians))[:, None, None]
        return self._curved(slice(None), reference, pulled @ piola.transpose(0, 2, 1))

    def _curved(self, cells: Any, reference: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """(cells, n, d) fluxes by Piola's map once more, from the straight cells to the curved."""
        if self.bends is None:
            return fluxes
        own = self.geometry[cells]
        jacobians = self.bends.jacobians(own.map(own.cell.vertices), own.map(reference))
        return (jacobians @ fluxes[..., None])[..., 0] / np.linalg.det(jacobians)[..., None]


class FieldReader(Protocol):
    def __call__(self, positions: Iterable[int] | None = None, /) -> Iterator[ElementField]:
        """The fields of this rank's elements, or of those at these positions among them.

        It solves their local problems again, without communication, so go through it once.
        Elements that are wholly void are left out.
        """


@dataclass(frozen=True)
class Voxels:
    """The faces of a medium's voxels along each axis, and how its file has them.

    Attributes:
        order: The file's axes, slowest first.
        mirrored: Those along which its index falls as the coordinate grows.
        unit: Of lengths, if the file tells it.
    """

    faces: tuple[np.ndarray, ...]
    order: tuple[int, ...]
    mirrored: tuple[int, ...] = ()
    unit: str | None = None

    @classmethod
    def of(cls, medium: VoxelMedium) -> Voxels:
        mirrored = (
            at for at, name in enumerate(medium.axes) if name in medium.values.volume.mirrored
        )
        return cls(medium.faces, medium.storage_order, tuple(mirrored), medium.length_unit)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(len(self.faces[axis]) - 1 for axis in self.order)


@dataclass(frozen=True)
class ElementMaps:
    """One value per owned element.

    Attributes:
        corners: (elements, vertices per element, d) coordinates in Basix order. A group has none
            that mean anything: see `cells`.
        compute: Gives the `values`, which a run without output never needs.
        groups: Gives the `cells`, where elements are groups of them.
    """

    corners: np.ndarray
    compute: Callable[[], dict[str, np.ndarray]]
    groups: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """(elements,) arrays: "error" (the element's share of the bound, to be summed in squares),
        "H", "h", "degree", "modes" and "oversampling"."""
        return self.compute()

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the cells that make up the elements, and the ascending element of each."""
        return self.groups() if self.groups else (self.corners, np.arange(len(self.corners)))


@dataclass(frozen=True)
class Names:
    """Of the boundary parts and the regions.

    Attributes:
        inner: The parts whose facets have a cell on either side.
        regions: The `ElementField.parents` in each. They may overlap.
        preferred: The regions by which the coefficient is given.
        part_tags, region_tags: Their numbers in the user's mesh, where they have any.
        slits: (2, d) corners of those of a box.
    """

    parts: tuple[str, ...] = ()
    inner: frozenset[str] = frozenset()
    regions: Mapping[str, np.ndarray] = field(default_factory=dict)
    preferred: frozenset[str] = frozenset()
    part_tags: Mapping[str, int] = field(default_factory=dict)
    region_tags: Mapping[str, int] = field(default_factory=dict)
    slits: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True)
class Basis:
    """The multiscale functions behind an outcome.

    Attributes:
        system: Collective.
        values: `ElementField.cell_solution` for an element's number, the coefficients of its
            modes, and whether the response to the data is added.
    """

    system: Callable[[], ExplicitSystem]
    values: Callable[[int, np.ndarray, bool], np.ndarray]


@dataclass(frozen=True)
class Outcome:
    """A certified answer.

    Attributes:
        summary: The content of `summary.json`, equal on all ranks.
        axes: The names of the coordinates, such as ("x", "z").
        box: (2, d) corners of the domain's bounding box.
        cell: The cell type, as in `ElementField`.
        maps: This rank's elements.
        degree: The highest degree of any rank's fields.
        conforming: Whether the basis is continuous.
        basis: None with the voxel method.
        bends: The mesh's curved cells. The `maps` have their straight corners.
        corrections: What sharpening adds to the `fields`.
    """

    comm: MPI.Intracomm
    summary: dict[str, Any]
    axes: tuple[str, ...]
    box: np.ndarray
    cell: str
    maps: ElementMaps
    fields: FieldReader
    degree: int
    voxels: Voxels | None = None
    names: Names = Names()
    conforming: bool = True
    basis: Basis | None = None
    bends: Bends | None = None
    corrections: Corrections | None = None

    @cached_property
    def element_cells(self) -> Cells:
        """Those of `maps.cells`."""
        return Cells.from_corners(reference_cell(self.cell), self.maps.cells[0])

    @cached_property
    def element_covers(self) -> Cells:
        """One cell per element: itself, or the box around a group."""
        corners, owners = self.maps.cells
        if len(owners) == len(self.maps.corners):
            return self.element_cells
        starts, dim = np.flatnonzero(np.diff(owners, prepend=-1)), len(self.axes)
        lower = np.minimum.reduceat(corners, starts).min(axis=1)
        upper = np.maximum.reduceat(corners, starts).max(axis=1)
        return Cells(reference_cell(BOX_CELLS[dim]), lower, (upper - lower)[:, None] * np.eye(dim))
