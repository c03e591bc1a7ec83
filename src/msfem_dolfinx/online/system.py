"""A distributed PETSc matrix assembled from element matrices, with its solver."""

from __future__ import annotations

from functools import partial
from typing import Literal

import numpy as np
from mpi4py import MPI

from petsc4py import PETSc

from msfem_dolfinx.core.mumps import shortage, with_enough_room
from msfem_dolfinx.core.parallel import anywhere
from msfem_dolfinx.offline.reduce.shared_matrices import per_kind
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.failures import (
    BAD_PIVOTS,
    breakdown,
    petsc_failure,
    setup_failure,
    stopped_early,
)
from msfem_dolfinx.online.solver import SolverOptions, configure

_HEADROOM = 2.0**30
"""Squared, the contrast up to which all pivots of the lower level stay above 1."""

_BOOSTS = (0.0, 1e-15, 1e-14, 1e-12, 1e-9)
"""Shares by which the diagonal is enlarged, in turn, while rounding makes the matrix singular.

The bounds hold for any coefficients, so this can cost only sharpness.
"""
_TIKHONOV = 1e-13
"""The share of the diagonal that picks one of many solutions. Energies move by its square."""

_ROOM = 50
"""Per cent of workspace beyond MUMPS's estimate, at the first try."""

_AT_ONCE = 64
"""Elements whose matrices are copied for one call of PETSc."""

_STASHED, _MOST_PARTS = 1 << 17, 16
"""Entries of one element that are sent at a time. PETSc holds several copies of those under way,
but each part costs a collective step."""

type NullSpace = Literal["constant", "unknown"] | None


class CoarseSystem:
    """All methods are collective. Call `destroy` when done.

    Args:
        matrices: (elements, n, n). Unknowns that no matrix touches come out as zero.
        constant: (elements, n) the coefficients of the constant function.
        null_space: What the matrix annuls. Loads must be consistent with it.
    """

    def __init__(
        self,
        name: str,
        layout: DofLayout,
        matrices: np.ndarray,
        constant: np.ndarray,
        options: SolverOptions,
        null_space: NullSpace = None,
        symmetric: bool = True,
    ) -> None:
        self.name, self.layout = name, layout
        self.warning: str | None = None
        self.acted: dict[str, bool] = {}
        if not layout.size:
            return
        diagonal, constant = diagonals(layout, matrices, constant)
        shift = np.where(diagonal == 0, 1.0, _TIKHONOV * diagonal * (null_space == "unknown"))
        if null_space == "constant":
            # Doubling one diagonal entry ties that unknown to zero and changes nothing else.
            tied = pinned_unknown(layout.comm, diagonal, constant)
            shift[tied] += diagonal[tied]
        self.matrix = assemble_matrix(layout, matrices, shift)
        constant = self._remove_units(diagonal, constant)
        self._scales[diagonal == 0] = 0  # their loads are rounding, in whatever units
        self.matrix.setOption(
            PETSc.Mat.Option.SPD if symmetric else PETSc.Mat.Option.SYMMETRIC, symmetric
        )

        def set_up(room: int) -> PETSc.KSP:
            ksp = PETSc.KSP().create(layout.petsc_comm)
            ksp.setOperators(self.matrix)
            self.acted = configure(ksp, name, options, layout, constant, symmetric, room)
            return ksp

        for boost in _BOOSTS:
            if boost:
                self.ksp.destroy()
                self.matrix.setDiagonal(self.matrix.getDiagonal() * (1 + boost))
            self.ksp: PETSc.KSP = with_enough_room(set_up, _ROOM)
            failure = layout.comm.allreduce(self.ksp.getPC().getFailedReason(), op=MPI.MAX)
            if failure not in BAD_PIVOTS:
                break
        if failure:
            lacks = layout.comm.allgather(shortage(self.ksp))
            self.destroy()
            raise setup_failure(name, failure, next(filter(None, lacks), None))

    def _remove_units(self, diagonal: np.ndarray, constant: np.ndarray) -> np.ndarray:
        """Scale the diagonal to about 1, and return the constant function in the new unknowns.

        PETSc's factorisations take any pivot below 1e-14 for zero, as a permeability in m^2 is.
        """
        self._scales = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))[:, None]
        scales = self.matrix.createVecRight()
        scales.array[:] = self._scales[:, 0]
        self.matrix.diagonalScale(scales, scales)
        scales.destroy()
        constant = constant / self._scales[:, 0]
        # The two-level preconditioner's lower matrix has its scale from this function.
        most = self.layout.comm.allreduce(np.abs(constant).max(initial=0), op=MPI.MAX)
        return constant * (_HEADROOM / most) if most else constant

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """(elements, n, k) values of the solutions for (elements, n, k) element loads."""
        if not self.layout.size:
            return np.zeros_like(loads)
        return self.layout.gather(self.solve_assembled(self.layout.assemble(loads)))

    def solve_assembled(self, loads: np.ndarray) -> np.ndarray:
        """(owned, k) from (owned, k)."""
        loads = loads * self._scales
        try:
            solution = self._solve_scaled(loads)
        except PETSc.Error as error:
            raise petsc_failure(self.name, error) from error
        with np.errstate(over="ignore"):
            solution = solution * self._scales
        reason = self.ksp.getConvergedReason()
        if anywhere(self.layout.comm, not np.isfinite(solution).all()):
            raise breakdown(self.name, reason)
        if reason < 0:
            self.warning = stopped_early(self.name, reason)
        return solution

    def _solve_scaled(self, loads: np.ndarray) -> np.ndarray:
        sizes = (self.layout.owned, self.layout.size), (None, loads.shape[1])
        given, found = (PETSc.Mat().createDense(sizes, comm=self.matrix.comm) for _ in range(2))
        for dense in (given, found):
            dense.setUp()
            dense.assemble()
        if self.layout.owned:
            given.getDenseArray()[:] = loads
        self.ksp.matSolve(given, found)
        solution = np.array(found.getDenseArray(), order="C") if self.layout.owned else loads
        given.destroy()
        found.destroy()
        return solution

    def destroy(self) -> None:
        if self.layout.size:
            self.ksp.destroy()
            self.matrix.destroy()


def diagonals(
    layout: DofLayout, matrices: np.ndarray, constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(owned,) the size of the diagonal, and the constant function. Collective."""
    touched = np.abs(per_kind(partial(np.einsum, "eii->ei"), matrices))
    sums = layout.assemble(np.stack([touched, constant, np.ones_like(constant)], axis=2))
    return sums[:, 0], sums[:, 1] / np.maximum(sums[:, 2], 1)


def pinned_unknown(comm: MPI.Comm, diagonal: np.ndarray, constant: np.ndarray) -> list[int]:
    """The unknown that holds a floating solution best, on the rank that owns it. Collective."""
    grip = diagonal * constant**2
    best = comm.allreduce((grip.max(initial=0), comm.rank), op=MPI.MAXLOC)
    return [int(grip.argmax())] if best[1] == comm.rank and len(grip) else []


def assemble_matrix(layout: DofLayout, matrices: np.ndarray, shift: np.ndarray) -> PETSc.Mat:
    """The sum of the element matrices, plus `shift` on the diagonal."""
    matrix = PETSc.Mat().create(layout.petsc_comm)
    matrix.setSizes(((layout.owned, layout.size),) * 2)
    matrix.setType(PETSc.Mat.Type.AIJ)
    lengths = _row_lengths(layout)
    # Given empty arrays, a rank without rows leaves the others waiting in the assembly.
    matrix.setPreallocationNNZ(lengths if layout.owned else (1, 1))
    dofs = layout.dofs.astype(PETSc.IntType)
    parts = 1 + layout.comm.allreduce(dofs.shape[1], op=MPI.MAX) ** 2 // _STASHED
    for part in np.array_split(np.arange(dofs.shape[1]), min(parts, _MOST_PARTS)):
        for start in range(0, len(dofs) if len(part) else 0, _AT_ONCE):
            columns, entries = dofs[start : start + _AT_ONCE], matrices[start : start + _AT_ONCE]
            rows, entries = columns.take(part, axis=1), entries.take(part, axis=1)
            matrix.setValuesRCV(rows, columns, entries.reshape(len(rows), -1), addv=True)
        matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
    own = np.arange(layout.start, layout.start + layout.owned, dtype=PETSc.IntType)[:, None]
    if layout.owned:
        matrix.setValuesRCV(own, own, shift[:, None], addv=True)
    matrix.assemble()
    return matrix


def _row_lengths(layout: DofLayout) -> tuple[np.ndarray, np.ndarray]:
    """Enough room in each owned row, for the owner's own columns and for the others."""
    used = layout.dofs >= 0
    ranks = (
        np.searchsorted(layout.offsets, layout.dofs, side="right")
        + np.arange(len(used))[:, None] * len(layout.offsets) * 2
    )
    _, groups, sizes = np.unique(np.where(used, ranks, -1), return_inverse=True, return_counts=True)
    near = sizes[groups].reshape(used.shape)
    counts = layout.assemble(
        np.stack([near, used.sum(axis=1, keepdims=True) - near], axis=2).astype(float)
    )
    limits = (layout.owned, layout.size - layout.owned)
    own, other = np.minimum(counts + np.array([1, 0]), limits).T.astype(PETSc.IntType)
    return np.ascontiguousarray(own), np.ascontiguousarray(other)
