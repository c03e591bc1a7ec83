"""Direct solution of the positive definite systems that are sums of cell matrices.

Thousands of local problems share a few grid shapes. A multifrontal kernel that analyses each
shape once, and reads the cell matrices as they are, avoids what a general solver spends on
building and ordering a sparse matrix every time.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from msfem_dolfinx.core.errors import SolverError
from msfem_dolfinx.core.kernels import call, struct
from msfem_dolfinx.fem.backends import BOOSTS, INDEFINITE
from msfem_dolfinx.mesh.topology import number_rows

_LEAF_UNKNOWNS = 28
"""About where a dense block gets slower than two more fronts would be."""


class CellSystem:
    """The structure of such a system.

    Args:
        dofmap: (cells, n) degrees of freedom of each cell.
        fixed: (dofs,) which of them have prescribed values.
        centres: (cells, d) points that show where the cells lie. With their lower corners, a cut
            through simplices takes the nodes on one side of its plane, and not on both.
    """

    def __init__(self, dofmap: np.ndarray, fixed: np.ndarray, centres: np.ndarray) -> None:
        self.dofmap, self.fixed = dofmap, fixed
        self.shape = (*dofmap.shape, dofmap.shape[1])
        along = np.ascontiguousarray((centres - centres[0]).T)
        rounded = np.round(along / (np.ptp(along, axis=1).max() or 1), 9)
        positions = np.column_stack([number_rows(x[:, None]) for x in rounded])
        cells = np.ascontiguousarray(dofmap, dtype=np.int64)
        leaf = max(_LEAF_UNKNOWNS * len(dofmap) // len(fixed), 1)
        self.tree = struct("Tree", release="release")
        mesh = *cells.shape, cells, len(fixed), fixed, positions.shape[1], positions
        call("analyse", self.tree, *mesh, leaf)

    def factorise(self, matrices: np.ndarray, scales: np.ndarray | None = None) -> Factor:
        """From (cells or 1, n, n) symmetric matrices, times a scale for each cell."""
        if matrices.shape not in (self.shape, (1, *self.shape[1:])):
            raise ValueError(f"expected cell matrices of shape {self.shape}, not {matrices.shape}")
        cells = self.shape[0]
        return Factor(self, matrices, np.ones(cells) if scales is None else scales.reshape(cells))

    def matrix(self, matrices: np.ndarray, scales: np.ndarray) -> Any:
        """Their sum, as the kernels take it."""
        entries, scales = (np.ascontiguousarray(a, dtype=np.float64) for a in (matrices, scales))
        step = entries[0].size if len(entries) > 1 else 0
        return struct("Matrix", tree=self.tree, step=step, entries=entries, scales=scales)


class Factor:
    def __init__(self, system: CellSystem, matrices: np.ndarray, scales: np.ndarray) -> None:
        self._system, self._matrix = system, system.matrix(matrices, scales)
        self._factor = np.empty(system.tree.factor_size)
        workspace, boosted = np.empty(system.tree.factorise_workspace), self._matrix
        for boost in BOOSTS:
            if boost:
                boosted = system.matrix(matrices * (1 + boost * np.eye(matrices.shape[1])), scales)
            if not call("factorise", boosted, self._factor, workspace):
                self._boost = boost
                return
        raise SolverError(f"a local problem {INDEFINITE}")

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Solve for (dofs, k) columns, overwriting them: values where fixed, loads elsewhere."""
        columns = np.ascontiguousarray(columns, dtype=np.float64)
        workspace = np.empty(self._system.tree.solve_workspace)
        call("solve", self._matrix, self._factor, columns.shape[1], columns, workspace)
        return columns

    def reactions(self, columns: np.ndarray) -> np.ndarray:
        """(fixed dofs, k): the matrix's fixed rows times (dofs, k) columns."""
        columns, system = np.ascontiguousarray(columns, dtype=np.float64), self._system
        rows = np.cumsum(system.fixed, dtype=np.int64) - 1
        found = np.zeros((rows[-1] + 1, columns.shape[1]))
        call("reactions", self._matrix, columns.shape[1], columns, rows, found)
        return found

    def reaction_work(self, columns: np.ndarray) -> np.ndarray:
        return sparse_products(columns, self.reactions(columns), np.flatnonzero(self._system.fixed))

    def term_sizes(self, columns: np.ndarray) -> np.ndarray:
        """(k,) the energies by the diagonal alone, to which rounding errors are relative."""
        columns = np.ascontiguousarray(columns, dtype=np.float64)
        diagonal, sums = map(np.zeros, columns.shape)
        call("diagonal_energies", self._matrix, len(sums), columns, diagonal, sums)
        return (1 + self._boost / np.finfo(np.float64).eps) * sums


def sparse_products(
    left: np.ndarray, right: np.ndarray, rows: np.ndarray | None = None
) -> np.ndarray:
    """left[rows].T @ right. It skips the zeros of `left`: a mode's data lie on few sides."""
    rows = np.arange(len(left))[slice(None) if rows is None else rows]
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    found = np.zeros((left.shape[1] + 4, right.shape[1] + 8))
    call("sparse_products", *left.shape, left, *right.shape, right, rows, found)
    return found[:-4, :-8]


def solve_each(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve (cells, n, n) positive definite systems for (cells, n, k) columns, in place."""
    columns = np.ascontiguousarray(columns)
    if call("solve_each", *columns.shape, np.array(matrices, order="C"), columns):
        raise SolverError(f"the matrix of a fine cell {INDEFINITE}")
    return columns
