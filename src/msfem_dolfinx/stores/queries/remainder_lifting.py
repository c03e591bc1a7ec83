"""A lifting of what the Dirichlet modes miss of u_D, on many elements at once.

It is the transfinite interpolant of that mismatch in each root, as a piecewise polynomial on an
even subdivision, and the `unlifted` rest. All roots take the same subdivision, so it is continuous.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.sparse import csr_array, diags_array

from msfem_dolfinx.fem.sampling import crest, even_grid
from msfem_dolfinx.mesh.coarse import Frame
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.mesh.reference import ReferenceCell, SubEntity, quadrature
from msfem_dolfinx.mesh.transfer import evaluation
from msfem_dolfinx.offline.data.continuity import jumps
from msfem_dolfinx.offline.data.lifting import side_values, touching_cells
from msfem_dolfinx.offline.data.unlifted import Unlifted, unlifted
from msfem_dolfinx.problem.loads import Datum, evaluate
from msfem_dolfinx.stores.data_space import DataSpace

SUBDIVISIONS = {2: (1, 2, 4, 8, 16, 32), 3: (1, 2, 4)}
_VALUES_PER_CHUNK = 2**21


def lifting_degree(space: DataSpace) -> int:
    return space.dirichlet_degree + (5 if space.cell.dim == 2 else 3)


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
        self._operators: dict[int, list[_Samples]] = {}

    def lift(self, data: Mapping[str, Datum], nodal: np.ndarray, count: int) -> np.ndarray:
        """The lifting of `data` less the interpolant of (elements, boundary nodes) values.

        Returns (4, elements): the energies over the largest A of its polynomials and of its rest,
        a bound on its values, and 1 where the rest could not be bounded.
        """
        grid, degree = even_grid(self.space.cell, count), lifting_degree(self.space)
        if count not in self._operators:
            self._operators[count] = self._prepare(grid, degree)
        terms = self._operators[count]
        step, found = max(_VALUES_PER_CHUNK // (8 * terms[0].spread.shape[0]), 1), []
        for start in range(0, len(nodal), step):
            rows = slice(start, start + step)
            lifted = self._blend(terms, data, nodal[rows], self.roots[rows])
            found.append(_measure(grid, degree, self.elements[rows], self.transfers[rows], lifted))
        energy, peak = np.concatenate(found, axis=1)
        rest, higher, doubtful = self._rest(data, grid, degree)
        return np.array([energy, rest, peak + higher, doubtful])

    def jumps(self, data: Mapping[str, Datum]) -> bool:
        cell = self.space.cell
        for (dim, side), part in self.parts.items():
            if dim == cell.dim - 1 and part in data:
                corners = self.roots.map(cell.vertices[cell.entities[dim][side]])
                if jumps(data[part], Cells.from_corners(cell.side_cell, corners)):
                    return True
        return False

    def _rest(self, data: Mapping[str, Datum], grid: Grid, degree: int) -> Unlifted:
        """Each element is charged with that of its whole root."""
        count, roots = len(self.roots), self.roots
        found = Unlifted(np.zeros(count), np.zeros(count), np.zeros(count, dtype=bool))
        transfers = self.transfers.sum(axis=1) * roots.measures / self.elements.measures
        transfers /= grid.side(0).cell_count
        for numbers, touching in touching_cells(grid, self.parts):
            cells = roots.subdivided(grid.mesh.cells[numbers])
            own = unlifted(cells, touching, data, degree, transfers.repeat(len(numbers)))
            energy, peak, doubtful = (part.reshape(count, -1) for part in own)
            found.energy[:] += energy.sum(axis=1)
            found.peak[:] = np.maximum(found.peak, peak.max(axis=1))
            found.doubtful[:] |= doubtful.any(axis=1)
        return found

    def _prepare(self, grid: Grid, degree: int) -> list[_Samples]:
        """For the nodes of the elements' own subdivision, which is nested in their roots'."""
        nodes = grid.mesh.node_points(degree)
        terms = [self._samples(*term) for term in self.space.cell.blend(self.parts, nodes)]
        if np.array_equal(self.place.map(nodes), nodes):
            return terms
        to_element = evaluation(grid, degree, self.place.map(nodes))
        return [replace(term, spread=csr_array(to_element @ term.spread)) for term in terms]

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
    ) -> np.ndarray:
        """(nodes, elements) values of the lifting."""
        lifted = np.zeros((terms[0].spread.shape[0], len(roots)))
        for term in terms:
            points = roots.map(term.feet).reshape(-1, term.feet.shape[1])
            given = evaluate(data[self.parts[term.entity]], points).reshape(len(roots), -1)
            lifted += term.spread @ (given - nodal @ term.shapes.T).T
        return lifted


@cache
def _tables(cell: ReferenceCell, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Weighted values and gradients at an exact rule."""
    points, weights = quadrature(cell, 2 * degree)
    values = np.sqrt(weights)[:, None] * cell.shape_values(degree, points)
    slopes = np.sqrt(weights)[:, None, None] * cell.shape_gradients(degree, points)
    return values, np.ascontiguousarray(slopes.transpose(2, 1, 0))


def _measure(
    grid: Grid, degree: int, elements: Cells, transfers: np.ndarray, nodal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Energies over the largest A, and bounds on the values, from (nodes, elements)."""
    values, slopes = _tables(grid.cell, degree)
    by_cell = nodal.T[:, grid.topology.dofmap(degree)]
    inverse = np.linalg.inv(elements.jacobians[:, None] @ grid.mesh.cells.jacobians)
    gradients = inverse.swapaxes(2, 3) @ np.tensordot(by_cell, slopes, 1)
    energy = (gradients**2).sum(axis=(1, 2, 3)) * elements.measures / grid.cell_count
    for side in np.flatnonzero(transfers.any(axis=0)).tolist():
        for cell, at in zip(*grid.topology.facet_cells(grid.side_facets(side)), strict=True):
            traces = by_cell[:, cell] @ side_values(grid.cell, degree, int(at)).T
            energy += transfers[:, side] * (traces**2).sum(axis=1) / grid.side(side).cell_count
    sizes = np.linalg.norm(np.tensordot(by_cell, values.T, 1), axis=2)
    return energy, crest(grid.cell, degree) * sizes.max(axis=1)
