"""What lies between the nodes at which the lifting samples a query's Dirichlet data.

Those nodes are spread over whole elements, so both of the lifting's degrees can step over a
feature that the fine grid resolves. Checked quadrature on the fine facets finds it, as in a run.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.mesh.transfer import evaluation
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.problem.loads import Datum, evaluate
from msfem_dolfinx.stores.queries.remainder_lifting import even_grid
from msfem_dolfinx.stores.queries.projection import project_formula

_ROUNDING = 64 * np.finfo(np.float64).eps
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

    def unseen(self, datum: Datum, scale: float, degree: int, count: int) -> np.ndarray:
        """(sides,) about the squared gradient's integral that a lifting of this degree misses.

        It is infinite where the quadrature does not settle to a share of the data's `scale`.
        """
        step = max(_FACETS_PER_CHUNK // self.grid.cell_count, 1)
        chunks = (self.cells[start : start + step] for start in range(0, len(self.cells), step))
        return np.concatenate([self._unseen(c, datum, scale, degree, count) for c in chunks])

    def _unseen(
        self, sides: Cells, datum: Datum, scale: float, degree: int, count: int
    ) -> np.ndarray:
        facets, order = sides.subdivided(self.grid.mesh.cells), (degree + 1) // 2
        given = project_formula(datum, facets, order, scale)
        nodes, at_rule = _trace(self.grid, order, degree, count)
        nodal = evaluate(datum, sides.map(nodes).reshape(-1, sides.origins.shape[1]))
        seen = (at_rule @ nodal.reshape(len(sides), -1).T).T.reshape(len(facets), -1)
        sizes = np.maximum(np.maximum(-given.low, given.high)[:, 0], scale)
        # The energy of the data's last digits is taken off, or a large offset would look rough.
        squares = (given.values[:, :, 0] - seen) ** 2 @ sampling.rule(facets.cell, order)[1]
        squares = np.maximum(squares + given.tail[:, 0] - (_ROUNDING * sizes) ** 2, 0)
        failed = given.doubt > sampling.TOLERANCE
        densities = [degree**2 / facets.diameters * squares, sizes * failed, sizes]
        densities[1][failed] *= given.doubt[failed]
        by_side = (np.array(densities) * facets.measures).reshape(3, len(sides), -1)
        energy, unsure, size = by_side.sum(axis=2)
        return np.where(unsure > sampling.TOLERANCE * size, np.inf, energy)


@lru_cache(maxsize=8)
def _trace(grid: Grid, order: int, degree: int, count: int) -> tuple[np.ndarray, csr_array]:
    """The lifting's nodes on a side, and the map from its values there to the facets' rule."""
    even = even_grid(grid.cell, count)
    points = grid.mesh.cells.map(sampling.rule(grid.cell, order)[0]).reshape(-1, grid.cell.dim)
    return even.mesh.node_points(degree), evaluation(even, degree, points)
