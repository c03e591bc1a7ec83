"""A lifting of what the Dirichlet modes miss of u_D, on many elements at once.

It is the transfinite interpolant of that mismatch in each root, as a piecewise polynomial on an
even subdivision. All roots take the same subdivision, so the lifting is continuous.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.sparse import csr_array, diags_array

from msfem_dolfinx.fem.sampling import TOLERANCE
from msfem_dolfinx.mesh.coarse import Frame
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import BoxGrid, Grid, SimplexGrid
from msfem_dolfinx.mesh.reference import ReferenceCell, SubEntity, quadrature
from msfem_dolfinx.mesh.transfer import evaluation
from msfem_dolfinx.offline.data.lifting import side_values
from msfem_dolfinx.problem.loads import Datum, evaluate
from msfem_dolfinx.stores.data_space import DataSpace

SUBDIVISIONS = {2: (1, 2, 4, 8, 16, 32), 3: (1, 2, 4)}
_VALUES_PER_CHUNK = 2**21


def lifting_degrees(space: DataSpace) -> tuple[int, int]:
    """The second resolves the mismatch, and the first serves as the check."""
    degree = space.dirichlet_degree
    return (degree + 3, degree + 5) if space.cell.dim == 2 else (degree + 2, degree + 3)


@dataclass(frozen=True)
class _Samples:
    """Points of one sub-entity, and what the mismatch there adds to the lifting's nodes.

    Attributes:
        feet: (samples, d) in the root's reference coordinates.
        shapes: (samples, boundary nodes) the root's shape functions there.
        spread: (nodes, samples).
    """

    entity: SubEntity
    feet: np.ndarray
    shapes: np.ndarray
    spread: csr_array


class AlikeElements:
    """Elements with the same place in their roots, and the same parts on those roots' entities.

    Args:
        roots, elements: Their cells.
        place: The elements' frame in their roots' reference coordinates.
        transfers: (elements, sides) as for `lifting.lift`, over the elements' largest A.
    """

    def __init__(
        self,
        space: DataSpace,
        parts: Mapping[SubEntity, str],
        place: Frame,
        roots: Cells,
        elements: Cells,
        transfers: np.ndarray,
    ) -> None:
        self.space, self.parts, self.place = space, parts, place
        self.roots, self.elements, self.transfers = roots, elements, transfers
        self._operators: dict[int, tuple[list[_Samples], list[_Samples], csr_array]] = {}

    def lift(self, data: Mapping[str, Datum], nodal: np.ndarray, count: int) -> np.ndarray:
        """The lifting of `data` less the interpolant of (elements, boundary nodes) values.

        Returns (3, elements): its energy over the largest A, the same for the part that
        the lower degree missed (infinite if both missed a feature), and a bound on its values.
        """
        grid, degree = even_grid(self.space.cell, count), lifting_degrees(self.space)[1]
        if count not in self._operators:
            self._operators[count] = self._prepare(grid)
        fine, coarse, relift = self._operators[count]
        step, found = max(_VALUES_PER_CHUNK // (8 * relift.shape[0]), 1), []
        for start in range(0, len(nodal), step):
            rows = slice(start, start + step)
            lifted, _ = self._blend(fine, data, nodal[rows], self.roots[rows])
            rough, seen = self._blend(coarse, data, nodal[rows], self.roots[rows])
            on = grid, degree, self.elements[rows], self.transfers[rows]
            energy, peak = _measure(*on, lifted)
            unlifted, _ = _measure(*on, lifted - relift @ rough)
            for samples, values in zip(coarse, seen, strict=True):
                unlifted[self._hides(samples.entity, data, values, self.roots[rows])] = np.inf
            found.append([energy, unlifted, peak])
        return np.concatenate(found, axis=1)

    def _prepare(self, grid: Grid) -> tuple[list[_Samples], list[_Samples], csr_array]:
        cell, (low, high) = self.space.cell, lifting_degrees(self.space)
        nodes = self.place.map(grid.mesh.node_points(high))
        fine = [self._samples(*term) for term in cell.blend(self.parts, nodes)]
        coarse = [self._samples(*t) for t in cell.blend(self.parts, grid.mesh.node_points(low))]
        first, *others = (term.spread @ evaluation(grid, low, term.feet) for term in fine)
        return fine, coarse, sum(others, first)

    def _samples(self, entity: SubEntity, weights: np.ndarray, feet: np.ndarray) -> _Samples:
        _, kept, back = np.unique(
            np.round(feet, 12), return_index=True, return_inverse=True, axis=0
        )
        shapes = self.space.cell.shape_values(self.space.dirichlet_degree, feet[kept])
        choice = csr_array((np.ones(len(feet)), (np.arange(len(feet)), back.ravel())))
        spread = csr_array(diags_array(weights) @ choice)
        return _Samples(entity, feet[kept], shapes[:, : len(self.space.node_entities)], spread)

    def _blend(
        self, terms: list[_Samples], data: Mapping[str, Datum], nodal: np.ndarray, roots: Cells
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """(nodes, elements) values of the lifting, and each term's (elements, samples) of u_D."""
        lifted, seen = np.zeros((terms[0].spread.shape[0], len(roots))), []
        for term in terms:
            points = roots.map(term.feet).reshape(-1, term.feet.shape[1])
            seen.append(evaluate(data[self.parts[term.entity]], points).reshape(len(roots), -1))
            lifted += term.spread @ (seen[-1] - nodal @ term.shapes.T).T
        return lifted, seen

    def _hides(
        self, entity: SubEntity, data: Mapping[str, Datum], seen: np.ndarray, roots: Cells
    ) -> np.ndarray:
        datum, cell = data[self.parts[entity]], self.space.cell
        if not entity[0] or datum.degree is not None:
            return np.zeros(len(roots), dtype=bool)
        corners = roots.map(cell.vertices[cell.entities[entity[0]][entity[1]]])
        pieces = Cells.from_corners(cell.sub_cell(entity[0]), corners)
        slack = TOLERANCE * np.ptp(seen, axis=1)
        low, high = seen.min(axis=1) - slack, seen.max(axis=1) + slack
        return datum.hides_feature(*pieces.bounding_boxes(), low, high, pieces.simplices())


def even_grid(cell: ReferenceCell, count: int) -> Grid:
    return BoxGrid([count] * cell.dim) if cell.is_box else SimplexGrid(cell.dim, count)


@cache
def _tables(cell: ReferenceCell, degree: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Weighted values and gradients at an exact rule, and the most that max / rms can be."""
    points, weights = quadrature(cell, 2 * degree)
    values = np.sqrt(weights)[:, None] * cell.shape_values(degree, points)
    slopes = np.sqrt(weights)[:, None, None] * cell.shape_gradients(degree, points)
    # The sum of the squares of an orthonormal basis is largest at a vertex.
    crest = np.linalg.norm(cell.orthonormal(degree, cell.vertices), axis=1).max()
    return values, np.ascontiguousarray(slopes.transpose(2, 1, 0)), float(crest)


def _measure(
    grid: Grid, degree: int, elements: Cells, transfers: np.ndarray, nodal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Energies over the largest A, and bounds on the values, from (nodes, elements)."""
    values, slopes, crest = _tables(grid.cell, degree)
    by_cell = nodal.T[:, grid.topology.dofmap(degree)]
    inverse = np.linalg.inv(elements.jacobians[:, None] @ grid.mesh.cells.jacobians)
    gradients = inverse.swapaxes(2, 3) @ np.tensordot(by_cell, slopes, 1)
    energy = (gradients**2).sum(axis=(1, 2, 3)) * elements.measures / grid.cell_count
    for side in np.flatnonzero(transfers.any(axis=0)).tolist():
        for cell, at in zip(*grid.topology.facet_cells(grid.side_facets(side)), strict=True):
            traces = by_cell[:, cell] @ side_values(grid.cell, degree, int(at)).T
            energy += transfers[:, side] * (traces**2).sum(axis=1) / grid.side(side).cell_count
    return energy, crest * np.linalg.norm(np.tensordot(by_cell, values.T, 1), axis=2).max(axis=1)
