"""The preconditioner of the iterative coarse solvers.

The matrices are dense within an element, which makes algebraic multigrid slow and very large.
Incomplete factors deal with those blocks well. What they leave is smooth, and is found in a
space with one unknown per vertex or face, where multigrid is at home.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from petsc4py import PETSc

from msfem_dolfinx.online.dof_layout import DofLayout

_SHIFTS = 1e-4 * 4.0 ** np.arange(14)


class TwoLevel:
    """The context of a PETSc preconditioner of type `python`. Collective throughout.

    The two levels are added, so it is positive definite without any estimate of eigenvalues.

    Args:
        constant: (owned,) the coefficients of the constant function.
        prefix: Of the options for the solver of the lower level.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        layout: DofLayout,
        constant: np.ndarray,
        symmetric: bool,
        prefix: str,
    ) -> None:
        self._factors = _incomplete_factors(matrix.getDiagonalBlock(), symmetric)
        self._local = matrix.getDiagonalBlock().createVecs()
        self._pieces = _constant_pieces(layout, constant)
        lower = matrix.ptap(self._pieces)
        self._lower = PETSc.KSP().create(layout.petsc_comm)
        self._lower.setOperators(lower)
        self._lower.setType("preonly")
        self._lower.getPC().setType("gamg")
        self._lower.setOptionsPrefix(prefix)
        self._lower.setFromOptions()
        self._lower.setUp()
        self._restricted = lower.createVecs()
        lower.destroy()

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        given, found = self._local
        given.array[:] = residual.array_r
        self._factors.apply(given, found)
        correction.array[:] = found.array_r
        given, found = self._restricted
        self._pieces.multTranspose(residual, given)
        self._lower.solve(given, found)
        self._pieces.multAdd(found, correction, correction)

    def destroy(self, _: PETSc.PC) -> None:
        for part in (self._factors, *self._local, self._pieces, self._lower, *self._restricted):
            part.destroy()


def _incomplete_factors(block: PETSc.Mat, symmetric: bool) -> PETSc.PC:
    """Of one rank's block, its diagonal enlarged by the least share that leaves them definite.

    PETSc's own remedy adds one number to the whole diagonal, which ruins them at high contrast.
    """
    factors, diagonal = PETSc.PC().create(PETSc.COMM_SELF), block.getDiagonal()
    factors.setOperators(block)
    factors.setType("icc" if symmetric else "ilu")
    factors.setFactorShift("none")
    factors.setFactorOrdering("rowlength")  # faces, then edges, then vertices: the least fill
    for shift in _SHIFTS:
        block.setDiagonal(diagonal * (1 + shift))
        factors.setUp()
        if not symmetric or factors.getFactorMatrix().getInertia()[2] == diagonal.size:
            break
    factors.setReusePreconditioner(True)
    block.setDiagonal(diagonal)
    return factors


def _constant_pieces(layout: DofLayout, constant: np.ndarray) -> PETSc.Mat:
    """Columns that sum to the constant function, one for each entity that it needs."""
    if not layout.comm.allreduce(bool(constant.any()), op=MPI.LOR):
        constant = np.ones_like(constant)  # every vertex is given, and PETSc needs a column
    # The unknowns of an entity are consecutive, and the same elements use them all.
    names = np.broadcast_to(layout.dofs.sum(axis=1)[:, None, None], (*layout.dofs.shape, 1))
    used = constant != 0
    users = layout.assemble(names.astype(float))[used, 0]
    pieces = np.cumsum(np.diff(users, prepend=np.nan) != 0) - 1
    count = int(pieces.max(initial=-1)) + 1
    columns = pieces + (layout.comm.exscan(count) or 0)
    starts = np.concatenate([[0], np.cumsum(used)])
    return PETSc.Mat().createAIJ(
        ((layout.owned, layout.size), (count, None)),
        csr=(starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), constant[used]),
        comm=layout.petsc_comm,
    )
