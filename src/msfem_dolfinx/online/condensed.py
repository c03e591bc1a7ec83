"""The direct solver of large coarse problems. Each rank first condenses its own elements."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky, lapack

from petsc4py import PETSc

from msfem_dolfinx.core.errors import SetupError
from msfem_dolfinx.core.parallel import anywhere, together
from msfem_dolfinx.core.runtime import return_freed_memory
from msfem_dolfinx.kernels import library
from msfem_dolfinx.online.dissection import Dissection, Factors
from msfem_dolfinx.online.dof_layout import DofLayout, summation
from msfem_dolfinx.online.failures import breakdown
from msfem_dolfinx.online.options import chosen_options
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.online.system import CoarseSystem, NullSpace, diagonals, pinned_unknown

_SMALLEST = 2000
"""Unknowns below which MUMPS alone is as fast."""

_MOST_FILL = 10
"""Entries of the factors per entry of the element matrices. Compact numberings have 2 to 4."""


_MOST_GATHERED = 500
"""Unknowns between the ranks up to which MUMPS's messages take longer than all on one rank."""


class _Gathered:
    """A small `CoarseSystem` of one element per rank, dense on rank 0. Collective throughout."""

    warning = None

    def __init__(self, layout: DofLayout, matrix: np.ndarray) -> None:
        self.layout, self._rows = layout, layout.dofs[0]
        whole = np.zeros((layout.size, layout.size))
        whole[np.ix_(self._rows, self._rows)] = matrix
        whole, self._inverse_factor = self._summed(whole), None
        with together(layout.comm):
            if layout.comm.rank == 0 and layout.size:
                self._inverse_factor = lapack.dtrtri(cholesky(whole, check_finite=False))[0]

    def solve(self, loads: np.ndarray) -> np.ndarray:
        whole = np.zeros((self.layout.size, loads.shape[2]))
        whole[self._rows] = loads[0]
        whole = self._summed(whole)
        if (inverse := self._inverse_factor) is not None:
            whole = inverse @ (inverse.T @ whole)
        self.layout.comm.Bcast(whole)
        return whole[None, self._rows]

    def destroy(self) -> None:
        pass

    def _summed(self, own: np.ndarray) -> np.ndarray:
        summed = np.empty_like(own)
        self.layout.comm.Reduce(own, summed)
        return summed


class CondensedSystem:
    """Serves as a `CoarseSystem` does, and is made by `coarse_system`. Collective throughout.

    Args:
        rows: (elements, n) those of each element's unknowns in the factors' vectors, or -1.
        interface: The sum of the ranks' Schur complements, each as one element.
    """

    def __init__(
        self,
        name: str,
        layout: DofLayout,
        factors: Factors,
        rows: np.ndarray,
        interface: CoarseSystem | _Gathered,
    ) -> None:
        self.layout, self._factors, self._interface = layout, factors, interface
        self.name, self._rows = name, rows
        self.acted: dict[str, bool] = {}
        self._collect = summation(rows, int(rows.max(initial=-1)) + 2)  # the last row stays zero

    @property
    def warning(self) -> str | None:
        return self._interface.warning

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """(elements, n, k) values of the solutions for (elements, n, k) element loads."""
        vectors = self._collect @ loads.reshape(self._rows.size, loads.shape[2])
        kept = vectors[None, -1 - self._interface.layout.dofs.size : -1]
        self._factors.condense(vectors)
        kept[:] = self._interface.solve(kept)
        self._factors.complete(vectors)
        if anywhere(self.layout.comm, not np.isfinite(vectors).all()):
            raise breakdown(self.name, PETSc.KSP.ConvergedReason.DIVERGED_NANORINF)
        return vectors.take(self._rows, axis=0)

    def destroy(self) -> None:
        for name in ("_factors", "_collect", "_rows"):
            vars(self).pop(name, None)
        self._interface.destroy()


def coarse_system(
    name: str,
    layout: DofLayout,
    matrices: np.ndarray,
    constant: np.ndarray,
    options: SolverOptions,
    null_space: NullSpace = None,
    symmetric: bool = True,
) -> CoarseSystem | CondensedSystem:
    """The arguments are those of `CoarseSystem`, which any PETSc option asks for. Collective."""
    condensed = None
    if (
        symmetric
        and null_space != "unknown"
        and layout.size >= _SMALLEST
        and options.is_direct(layout.size)
        and not anywhere(layout.comm, chosen_options(name, options.petsc))
    ):
        condensed = _condensed(name, layout, matrices, constant, options, null_space is not None)
    return condensed or CoarseSystem(
        name, layout, matrices, constant, options, null_space, symmetric
    )


def _condensed(
    name: str,
    layout: DofLayout,
    matrices: np.ndarray,
    constant: np.ndarray,
    options: SolverOptions,
    floats: bool,
) -> CondensedSystem | None:
    """None without a compact numbering or a compiler, or if rounding makes a front indefinite."""
    comm, found = layout.comm, None
    unknowns, numbers, constant, owned = _own_unknowns(layout, matrices, constant, floats)
    with together(comm), suppress(np.linalg.LinAlgError, SetupError):
        found = _factorised(unknowns, numbers >= 0, matrices)
    if anywhere(comm, found is None) or found is None:
        return None
    factors, complement, positions = found
    kept = np.argsort(positions)[None, len(positions) - len(complement) :]
    between = DofLayout(comm, numbers[kept], owned)
    interface: CoarseSystem | _Gathered | None = None
    if between.size <= _MOST_GATHERED:
        with suppress(np.linalg.LinAlgError):
            interface = _Gathered(between, complement)
    else:
        return_freed_memory()
    direct = replace(options, kind="direct")
    interface = interface or CoarseSystem(name, between, complement[None], constant[kept], direct)
    return CondensedSystem(name, layout, factors, np.append(positions, -1)[unknowns], interface)


def _own_unknowns(
    layout: DofLayout, matrices: np.ndarray, constant: np.ndarray, floats: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Number from 0 the free unknowns of this rank's elements. Collective.

    Returns those (elements, n) numbers. For each, its number among the unknowns between the
    ranks or -1, and the constant function. Last, how many of the former this rank owns.
    """
    comm, dofs = layout.comm, layout.dofs
    diagonal, mean = diagonals(layout, matrices, constant)
    free = diagonal > 0
    if floats:
        free[pinned_unknown(comm, diagonal, mean)] = False
    foreign = (dofs < layout.start) | (dofs >= layout.start + layout.owned)
    shared = free & (layout.assemble(foreign[:, :, None].astype(float))[:, 0] > 0)
    count = int(shared.sum())
    numbers = shared * ((comm.exscan(count) or 0) + np.cumsum(shared)) - 1
    known = layout.gather(np.column_stack([free, numbers]).astype(float)).astype(np.int64)
    used, unknowns = known[:, :, 0] > 0, np.full(dofs.shape, -1)
    _, at, unknowns[used] = np.unique(dofs[used], return_index=True, return_inverse=True)
    return unknowns, known[:, :, 1][used][at], constant[used][at], count


def _factorised(
    unknowns: np.ndarray, kept: np.ndarray, matrices: np.ndarray
) -> tuple[Factors, np.ndarray, np.ndarray] | None:
    """`Dissection.factorise` and `positions`, unless there would be too much fill."""
    library()
    dissection = Dissection(unknowns, kept, matrices)
    if dissection.entries > _MOST_FILL * np.prod(matrices.shape):
        return None
    return *dissection.factorise(), dissection.positions
