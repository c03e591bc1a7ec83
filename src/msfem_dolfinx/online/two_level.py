"""The preconditioner of the iterative coarse solvers: two-level additive Schwarz,

    M^-1 = sum over the stars i of R_i^T (R_i A R_i^T)^-1 R_i  +  P (P^T A P)^-1 P^T.

A star is a vertex with the edges and faces that meet in it, or in the dual problem one face. It
holds the functions that are flat on a good conductor, which no single unknown does. What the stars
leave is smooth, and is found in the span of P, with one column per vertex or face. There multigrid
is at home, while it is slow and very large on A itself, which is dense within an element.

Neither the stars nor P depend on where the ranks are cut.
"""

from __future__ import annotations

from itertools import groupby

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import block_diag, csr_array

from petsc4py import PETSc

from msfem_dolfinx.core.parallel import anywhere
from msfem_dolfinx.online.dof_layout import DofLayout

_SHIFTS = 1e-10 * 100.0 ** np.arange(7)
"""Shares of the diagonal, tried in turn. Between voids a star's modes can depend on each other."""
_FEW = 10
_DAMPING = 2 / 3
"""4 / 3 over the largest eigenvalue of block Jacobi on the faces, which is about 2."""


class TwoLevel:
    """The context of a PETSc preconditioner of type `python`. Collective throughout.

    The two levels are added, so it is positive definite without any estimate of eigenvalues.

    Args:
        constant: (owned,) the coefficients of the constant function.
        sweeps: Of the stars over the columns of P. They lower each one's energy, and keep the sum.
        prefix: Of the options for the solver of the lower level.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        layout: DofLayout,
        constant: np.ndarray,
        symmetric: bool,
        sweeps: int,
        prefix: str,
    ) -> None:
        entities = _entities(layout)
        self._schwarz = _Schwarz(matrix, layout, _stars(layout, entities), symmetric)
        self._pieces = _constant_pieces(layout, entities, constant)
        if sweeps:
            inverse = self._schwarz.assembled()
            for _ in range(sweeps):
                step = inverse.matMult(matrix.matMult(self._pieces))
                step.aypx(-_DAMPING, self._pieces)
                self._pieces = step
        lower = matrix.ptap(self._pieces)
        # At extreme contrast a piece's energy can round to zero. PETSc would fail on that in the
        # middle of a cycle, and then crash on freeing it.
        diagonal = lower.getDiagonal()
        diagonal.array[diagonal.array == 0] = diagonal.max()[1] or 1
        lower.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        lower.setDiagonal(diagonal)
        diagonal.destroy()
        self._lower = PETSc.KSP().create(layout.petsc_comm)
        self._lower.setOperators(lower)
        self._lower.setType("preonly")
        # GAMG's estimate of the eigenvalues can fail on so few unknowns.
        self._lower.getPC().setType("gamg" if lower.size[0] > _FEW else "sor")
        self._lower.setOptionsPrefix(prefix)
        self._lower.setFromOptions()
        self._lower.setUp()
        self._restricted = lower.createVecs()
        lower.destroy()
        PETSc.garbage_cleanup(layout.petsc_comm)  # frees the products that led here

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        self._schwarz.apply(residual, correction)
        given, found = self._restricted
        self._pieces.multTranspose(residual, given)
        self._lower.solve(given, found)
        self._pieces.multAdd(found, correction, correction)

    def destroy(self, _: PETSc.PC) -> None:
        for part in (self._schwarz, self._pieces, self._lower, *self._restricted):
            part.destroy()


class _Schwarz:
    """The sum of the stars' inverses. PCASM does the same, but takes twice as long on so many."""

    def __init__(
        self, matrix: PETSc.Mat, layout: DofLayout, stars: list[np.ndarray], symmetric: bool
    ) -> None:
        self._layout, stars = layout, sorted(stars, key=len)
        unknowns = np.concatenate([np.zeros(0, PETSc.IntType), *stars])
        entries = np.ones(len(unknowns)), unknowns, np.arange(len(unknowns) + 1)
        picked = csr_array(entries, (len(unknowns), layout.size))
        self._restriction = _distributed(layout, picked, layout.owned)
        self._given, self._found = (self._restriction.createVecLeft() for _ in range(2))
        near = np.unique(unknowns)
        (local,) = matrix.createSubMatrices(PETSc.IS().createGeneral(near, PETSc.COMM_SELF))
        self._stacks = []
        for size, alike in groupby(stars, key=len):
            rows = np.searchsorted(near, list(alike)).astype(PETSc.IntType)
            self._stacks.append(stack := np.empty((len(rows), size, size)))
            for inverse, its in zip(stack, rows, strict=True):
                local.getValues(its, its, inverse)  # making its own array, petsc4py would warn
                inverse[:] = _inverse(inverse, symmetric)
        local.destroy()

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        self._restriction.mult(residual, self._given)
        given, found, stop = self._given.array_r, self._found.array, 0
        for stack in self._stacks:
            count, size, _ = stack.shape
            span = slice(stop, stop := stop + count * size)
            found[span] = (stack @ given[span].reshape(count, size, 1)).ravel()
        self._restriction.multTranspose(self._found, correction)

    def assembled(self) -> PETSc.Mat:
        own = block_diag([csr_array((0, 0)), *(b for stack in self._stacks for b in stack)], "csr")
        first, count = self._given.owner_range[0], self._given.local_size
        rows = csr_array((own.data, own.indices + first, own.indptr), (count, self._given.size))
        return _distributed(self._layout, rows, count).ptap(self._restriction)

    def destroy(self) -> None:
        for part in (self._restriction, self._given, self._found):
            part.destroy()


def _inverse(block: np.ndarray, symmetric: bool) -> np.ndarray:
    """With the diagonal enlarged by the least share that leaves a symmetric block definite."""
    diagonal = block.diagonal().copy()
    for shift in _SHIFTS:
        np.fill_diagonal(block, diagonal * (1 + shift))
        if not symmetric:
            return np.linalg.pinv(block)
        factor, failed = lapack.dpotrf(block.T)
        if not failed:
            break
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    np.fill_diagonal(upper, upper.diagonal() / 2)
    return upper + upper.T


def _entities(layout: DofLayout) -> np.ndarray:
    """(owned,) from 0. An entity's unknowns are consecutive, and the same elements use them all."""
    names = np.random.default_rng(layout.comm.rank).integers(2**40, size=(len(layout.dofs), 1, 1))
    users = layout.assemble(np.broadcast_to(names.astype(float), (*layout.dofs.shape, 1)))
    return np.cumsum(np.diff(users[:, 0], prepend=np.nan) != 0) - 1


def _stars(layout: DofLayout, entities: np.ndarray) -> list[np.ndarray]:
    """For each owned entity, the unknowns that only its elements use, unless another star has them.

    Unknowns that no element uses are in no star.
    """
    dofs, firsts = layout.dofs, np.flatnonzero(np.diff(entities, prepend=-1))
    entries = np.ones(np.count_nonzero(dofs >= 0)), (np.nonzero(dofs >= 0)[0], dofs[dofs >= 0])
    pattern = csr_array(entries, (len(dofs), layout.size))
    pattern.data[:] = 1  # a periodic element may have an unknown twice
    uses = _distributed(layout, pattern, layout.owned)
    counts, ones = uses.createVecs()
    ones.set(1)
    uses.multTranspose(ones, counts)
    users = uses.matMult(_by_entity(layout, firsts, np.arange(len(firsts)), np.ones(len(firsts))))
    # For each entity and each unknown near it: how many elements use both, the one, and the other.
    starts, columns, common = users.transposeMatMult(uses).getValuesCSR()
    rows = np.repeat(np.arange(len(firsts)), np.diff(starts))
    uses.diagonalScale(None, counts)
    ours, theirs = (
        counts.array[firsts[rows]],
        users.transposeMatMult(uses).getValuesCSR()[2] / common,
    )
    comes_first = (theirs > ours) | (columns < layout.start + firsts[rows])
    is_held = np.bincount(rows, (common == ours) & comes_first, len(firsts)) > 0
    members = (common == theirs) & ~is_held[rows]
    return np.split(columns[members], np.flatnonzero(np.diff(rows[members], prepend=-1)))[1:]


def _constant_pieces(layout: DofLayout, entities: np.ndarray, constant: np.ndarray) -> PETSc.Mat:
    """Columns that sum to the constant function, one for each entity that it needs."""
    if not anywhere(layout.comm, constant.any()):
        constant = np.ones_like(constant)  # every vertex is given, and PETSc needs a column
    used = np.flatnonzero(constant)
    pieces = np.unique(entities[used], return_inverse=True)[1]
    return _by_entity(layout, used, pieces, constant[used])


def _by_entity(
    layout: DofLayout, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> PETSc.Mat:
    """A matrix with these entries, whose rows and columns are numbered on each rank from 0."""
    count = int(columns.max(initial=-1)) + 1
    first, shape = layout.comm.exscan(count) or 0, (layout.owned, layout.comm.allreduce(count))
    return _distributed(layout, csr_array((values, (rows, columns + first)), shape), count)


def _distributed(layout: DofLayout, rows: csr_array, owned: int) -> PETSc.Mat:
    """From this rank's rows, and the number of columns that it owns."""
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], None), (owned, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=layout.petsc_comm)
