"""What a workflow returns: the summary, and fine fields rebuilt on request."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import reference_cell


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

    @cached_property
    def geometry(self) -> Cells:
        return Cells.from_corners(reference_cell(self.cell), self.points[self.cells])

    @cached_property
    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """(nodes, d) coordinates and (nodes,) values of u_H, as `dofmap` numbers them."""
        if self.degree == 1:
            return self.points, self.solution
        points = np.zeros((self.dofmap.max() + 1, self.points.shape[1]))
        values = np.zeros(len(points))
        points[self.dofmap] = self.geometry.map(reference_cell(self.cell).nodes(self.degree))
        values[self.dofmap] = self.cell_solution
        return points, values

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
        return self.flux_from(element.tabulate(0, reference)[0])

    def flux_from(self, basis: np.ndarray) -> np.ndarray:
        """The same from (n, moments, d) values or means of Basix's basis, by J s / |det J|."""
        tables, jacobians = shapes(reference_cell(self.cell), self.degree), self.geometry.jacobians
        pulled = np.tensordot(self.flux_moments * tables.flux_scales, basis, (1, 1))
        piola = jacobians / np.abs(np.linalg.det(jacobians))[:, None, None]
        return pulled @ piola.transpose(0, 2, 1)


class FieldReader(Protocol):
    def __call__(self, positions: Iterable[int] | None = None, /) -> Iterator[ElementField]:
        """The fields of this rank's elements, or of those at these positions among them.

        It solves their local problems again, without communication, so go through it once.
        Elements that are wholly void are left out.
        """


@dataclass(frozen=True)
class Voxels:
    """The faces of a medium's voxels along each axis, and its file's axes, slowest first."""

    faces: tuple[np.ndarray, ...]
    order: tuple[int, ...]


@dataclass(frozen=True)
class ElementMaps:
    """One value per owned element.

    Attributes:
        corners: (elements, vertices per element, d) coordinates in Basix order.
        compute: Gives the `values`, which a run without output never needs.
    """

    corners: np.ndarray
    compute: Callable[[], dict[str, np.ndarray]]

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """(elements,) arrays: "error" (the element's share of the bound, to be summed in squares),
        "H", "h", "degree", "modes" and "oversampling"."""
        return self.compute()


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

    @cached_property
    def element_cells(self) -> Cells:
        return Cells.from_corners(reference_cell(self.cell), self.maps.corners)
