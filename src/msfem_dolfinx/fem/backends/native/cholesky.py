"""Direct solution of the positive definite systems that are sums of cell matrices.

Thousands of local problems share a few grid shapes. A multifrontal kernel that analyses each
shape once, and reads the cell matrices as they are, avoids what a general solver spends on
building and ordering a sparse matrix every time.
"""

from __future__ import annotations

import ctypes
import weakref

import numpy as np

from msfem_dolfinx.errors import SolverError
from msfem_dolfinx.fem.backends import BOOSTS, INDEFINITE
from msfem_dolfinx.kernels import call

_LEAF_UNKNOWNS = 28
"""About where a dense block gets slower than two more fronts would be."""


class CellSystem:
    """The structure of such a system.

    Args:
        dofmap: (cells, n) degrees of freedom of each cell.
        fixed: (dofs,) which of them have prescribed values.
        centres: (cells, d) points that show where the cells lie.
    """

    def __init__(self, dofmap: np.ndarray, fixed: np.ndarray, centres: np.ndarray) -> None:
        self.dofmap, self.fixed = dofmap, fixed
        self.shape = (*dofmap.shape, dofmap.shape[1])
        rounded = np.round((centres - centres[0]) / (np.ptp(centres, axis=0).max() or 1), 9)
        positions = np.column_stack([np.unique(x, return_inverse=True)[1] for x in rounded.T])
        cells = np.ascontiguousarray(dofmap, dtype=np.int64)
        leaf = max(_LEAF_UNKNOWNS * len(dofmap) // len(fixed), 1)
        self.tree = ctypes.c_void_p(
            call(
                "analyse",
                *cells.shape,
                cells,
                len(fixed),
                fixed.astype(np.int64),
                positions.shape[1],
                positions,
                leaf,
            )
        )
        weakref.finalize(self, call, "release", self.tree)

    def factorise(self, matrices: np.ndarray) -> Factor:
        """From (cells, n, n) symmetric matrices."""
        if matrices.shape != self.shape:
            raise ValueError(f"expected cell matrices of shape {self.shape}, not {matrices.shape}")
        return Factor(self, np.ascontiguousarray(matrices))


class Factor:
    def __init__(self, system: CellSystem, matrices: np.ndarray) -> None:
        self._system, self._matrices = system, matrices
        self._factor = np.empty(call("factor_size", system.tree))
        workspace = np.empty(call("factorise_workspace", system.tree))
        for boost in BOOSTS:
            boosted = matrices * (1 + boost * np.eye(matrices.shape[1])) if boost else matrices
            if not call("factorise", system.tree, boosted, self._factor, workspace):
                self._boost = boost
                return
        raise SolverError(f"a local problem {INDEFINITE}")

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Solve for (dofs, k) columns, overwriting them: values where fixed, loads elsewhere."""
        columns, tree = self._checked(columns), self._system.tree
        workspace = np.empty(call("solve_workspace", tree))
        call("solve", tree, self._matrices, self._factor, columns, columns.shape[1], workspace)
        return columns

    def reactions(self, columns: np.ndarray) -> np.ndarray:
        """(fixed dofs, k): the matrix's fixed rows times (dofs, k) columns."""
        columns, system = self._checked(columns), self._system
        rows = np.cumsum(system.fixed, dtype=np.int64) - 1
        found = np.zeros((rows[-1] + 1, columns.shape[1]))
        call("reactions", system.tree, self._matrices, columns, columns.shape[1], rows, found)
        return found

    def term_sizes(self, columns: np.ndarray) -> np.ndarray:
        """(k,) the energies by the diagonal alone, to which rounding errors are relative."""
        columns = self._checked(columns)
        diagonal, sums = map(np.zeros, columns.shape)
        tree = self._system.tree
        call("diagonal_energies", tree, self._matrices, columns, len(sums), diagonal, sums)
        return (1 + self._boost / np.finfo(np.float64).eps) * sums

    def _checked(self, columns: np.ndarray) -> np.ndarray:
        if len(columns) != len(self._system.fixed):
            raise ValueError(f"expected {len(self._system.fixed)} rows, not {len(columns)}")
        return np.ascontiguousarray(columns, dtype=np.float64)


def solve_each(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve (cells, n, n) positive definite systems for (cells, n, k) columns, in place."""
    if matrices.shape != (*columns.shape[:2], columns.shape[1]):
        raise ValueError(f"matrices of shape {matrices.shape} do not fit {columns.shape}")
    columns = np.ascontiguousarray(columns)
    if call("solve_each", *columns.shape, np.array(matrices, order="C"), columns):
        raise SolverError(f"the matrix of a fine cell {INDEFINITE}")
    return columns
