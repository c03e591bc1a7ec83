"""Direct solution of the positive definite systems that are sums of cell matrices.

Thousands of local problems share a few grid shapes. A multifrontal kernel that analyses each
shape once, and reads the cell matrices as they are, avoids what a general solver spends on
building and ordering a sparse matrix every time.
"""

from __future__ import annotations

import ctypes
import weakref

import numpy as np

from msfem_dolfinx.core.errors import SolverError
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

    def factorise(self, matrices: np.ndarray, scales: np.ndarray | None = None) -> Factor:
        """From (cells or 1, n, n) symmetric matrices, times a scale for each cell."""
        if matrices.shape not in (self.shape, (1, *self.shape[1:])):
            raise ValueError(f"expected cell matrices of shape {self.shape}, not {matrices.shape}")
        cells = self.shape[0]
        return Factor(self, matrices, np.ones(cells) if scales is None else scales.reshape(cells))


class _Matrices:
    """Cell matrices, and their `layout` as the kernels' `Matrices`."""

    def __init__(self, entries: np.ndarray, scales: np.ndarray) -> None:
        self._arrays = [np.ascontiguousarray(a, dtype=np.float64) for a in (entries, scales)]
        step = entries[0].size if len(entries) > 1 else 0
        self.layout = np.array([*(array.ctypes.data for array in self._arrays), step])


class Factor:
    def __init__(self, system: CellSystem, matrices: np.ndarray, scales: np.ndarray) -> None:
        self._system, self._matrices = system, _Matrices(matrices, scales)
        self._factor = np.empty(call("factor_size", system.tree))
        workspace, boosted = np.empty(call("factorise_workspace", system.tree)), self._matrices
        for boost in BOOSTS:
            if boost:
                boosted = _Matrices(matrices * (1 + boost * np.eye(matrices.shape[1])), scales)
            if not call("factorise", system.tree, boosted.layout, self._factor, workspace):
                self._boost = boost
                return
        raise SolverError(f"a local problem {INDEFINITE}")

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Solve for (dofs, k) columns, overwriting them: values where fixed, loads elsewhere."""
        columns = self._checked(columns)
        workspace = np.empty(call("solve_workspace", self._system.tree))
        self._call("solve", self._factor, columns, columns.shape[1], workspace)
        return columns

    def reactions(self, columns: np.ndarray) -> np.ndarray:
        """(fixed dofs, k): the matrix's fixed rows times (dofs, k) columns."""
        columns, system = self._checked(columns), self._system
        rows = np.cumsum(system.fixed, dtype=np.int64) - 1
        found = np.zeros((rows[-1] + 1, columns.shape[1]))
        self._call("reactions", columns, columns.shape[1], rows, found)
        return found

    def reaction_work(self, columns: np.ndarray) -> np.ndarray:
        return sparse_products(columns, self.reactions(columns), np.flatnonzero(self._system.fixed))

    def term_sizes(self, columns: np.ndarray) -> np.ndarray:
        """(k,) the energies by the diagonal alone, to which rounding errors are relative."""
        columns = self._checked(columns)
        diagonal, sums = map(np.zeros, columns.shape)
        self._call("diagonal_energies", columns, len(sums), diagonal, sums)
        return (1 + self._boost / np.finfo(np.float64).eps) * sums

    def _call(self, kernel: str, *arguments: np.ndarray | int) -> None:
        call(kernel, self._system.tree, self._matrices.layout, *arguments)

    def _checked(self, columns: np.ndarray) -> np.ndarray:
        if len(columns) != len(self._system.fixed):
            raise ValueError(f"expected {len(self._system.fixed)} rows, not {len(columns)}")
        return np.ascontiguousarray(columns, dtype=np.float64)


def sparse_products(
    left: np.ndarray, right: np.ndarray, rows: np.ndarray | None = None
) -> np.ndarray:
    """left[rows].T @ right. It skips the zeros of `left`: a mode's data lie on few sides."""
    rows = np.arange(len(left))[slice(None) if rows is None else rows]
    if len(rows) != len(right):
        raise ValueError(f"expected {len(rows)} rows, not {len(right)}")
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    found = np.zeros((left.shape[1] + 4, right.shape[1] + 8))
    call("sparse_products", len(rows), rows, left, left.shape[1], right, right.shape[1], found)
    return found[:-4, :-8]


def solve_each(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve (cells, n, n) positive definite systems for (cells, n, k) columns, in place."""
    if matrices.shape != (*columns.shape[:2], columns.shape[1]):
        raise ValueError(f"matrices of shape {matrices.shape} do not fit {columns.shape}")
    columns = np.ascontiguousarray(columns)
    if call("solve_each", *columns.shape, np.array(matrices, order="C"), columns):
        raise SolverError(f"the matrix of a fine cell {INDEFINITE}")
    return columns
