"""What lies between the nodes at which the lifting samples a query's Dirichlet data.

Those nodes are spread over whole elements, so both of the lifting's degrees can step over a
feature that the fine grid resolves. Checked quadrature on the fine facets finds it, as in a run.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.mesh.transfer import evaluation
from msfem_dolfinx.offline.data.projection import between_nodes, lifting_order, project_formula
from msfem_dolfinx.problem.loads import Datum, evaluate
from msfem_dolfinx.stores.queries.remainder_lifting import even_grid

_FACETS_PER_CHUNK = 2**12


@dataclass(frozen=True)
class DirichletSides:
    """Sides of elements, on one Dirichlet part and with one fine grid.

    Attributes:
        rows: The positions of their elements in `DirichletBoundary.rows`, each at most once.
    """

    part: str
    grid: Grid
    rows: np.ndarray
    cells: Cells

    def unlifted(self, datum: Datum, scale: float, degree: int, count: int) -> np.ndarray:
        """(sides,) `between_nodes` for a lifting of this degree, on `count` cells per edge.

        It is infinite where the quadrature does not settle to a share of the data's `scale`.
        """
        step = max(_FACETS_PER_CHUNK // self.grid.cell_count, 1)
        chunks = (self.cells[start : start + step] for start in range(0, len(self.cells), step))
        return np.concatenate([self._unlifted(c, datum, scale, degree, count) for c in chunks])

    def _unlifted(
        self, sides: Cells, datum: Datum, scale: float, degree: int, count: int
    ) -> np.ndarray:
        facets, order = sides.subdivided(self.grid.mesh.cells), lifting_order(degree)
        given = project_formula(datum, facets, order, scale, continuous=True)
        nodes, at_rule = _trace(self.grid, order, degree, count)
        nodal = evaluate(datum, sides.map(nodes).reshape(-1, sides.origins.shape[1]))
        seen = (at_rule @ nodal.reshape(len(sides), -1).T).T.reshape(len(facets), -1)
        sizes = np.maximum(np.maximum(-given.low, given.high)[:, 0], scale)
        unsettled = np.where(given.settled, 0, given.disagreement) * np.where(sizes, sizes, 1)
        missed = between_nodes(given, seen, facets, degree, scale)
        by_facet = np.array([missed, unsettled * facets.measures, sizes * facets.measures])
        energy, unsettled, size = by_facet.reshape(3, len(sides), -1).sum(axis=2)
        return np.where(unsettled > sampling.TOLERANCE * size, np.inf, energy)


@lru_cache(maxsize=8)
def _trace(grid: Grid, order: int, degree: int, count: int) -> tuple[np.ndarray, csr_array]:
    """The lifting's nodes on a side, and the map from its values there to the facets' rule."""
    even = even_grid(grid.cell, count)
    points = grid.mesh.cells.map(sampling.rule(grid.cell, order)[0]).reshape(-1, grid.cell.dim)
    return even.mesh.node_points(degree), evaluation(even, degree, points)
