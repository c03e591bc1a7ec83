"""Giving MUMPS the workspace that it needs, and telling when it has failed for want of memory."""

from __future__ import annotations

import re
from collections.abc import Callable

from petsc4py import PETSc

# The values of INFOG(1), from "Error and warning diagnostics" in MUMPS's manual.
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_ALLOCATION_FAILED = (-5, -7, -13)
_OVER_ITS_LIMIT = -19

_PETSC_OUT_OF_MEMORY = 55
_MORE_ROOM = (400, 2000)


def with_enough_room(set_up: Callable[[int], PETSc.KSP], room: int) -> PETSc.KSP:
    """`set_up(room)`, again with more while the workspace is too small. Collective on the solver.

    Args:
        room: ICNTL(14), the per cent that MUMPS adds to its estimate of the workspace.
    """
    ksp = set_up(room)
    for more in _MORE_ROOM:
        if _status(ksp) in _WORKSPACE_TOO_SMALL:
            ksp.destroy()  # PETSc would remember the failure
            ksp = set_up(more)
    return ksp


def shortage(failed: PETSc.KSP | PETSc.Error) -> str | None:
    """What memory was lacking, if that is why a solver failed."""
    if isinstance(failed, PETSc.Error):
        found = re.search(r"INFOG\(1\)=(-\d+)", str(failed))
        status, is_short = int(found[1]) if found else 0, failed.ierr == _PETSC_OUT_OF_MEMORY
    else:
        status = _status(failed)
        is_short = failed.getPC().getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
    if status == _OVER_ITS_LIMIT:
        return f"MUMPS needs more memory than mat_mumps_icntl_23 allows (its error {status})"
    if status in _WORKSPACE_TOO_SMALL:
        return (
            "MUMPS needs more working memory than mat_mumps_icntl_14 and mat_mumps_icntl_23 "
            f"allow (its error {status})"
        )
    if status in _ALLOCATION_FAILED:
        return f"MUMPS ran out of memory (its error {status})"
    return "PETSc ran out of memory" if is_short else None


def _status(ksp: PETSc.KSP) -> int:
    """INFOG(1), which is the same on all ranks. It is 0 for other solvers."""
    factor = ksp.getPC()
    if factor.getType() in ("cholesky", "lu") and factor.getFactorSolverType() == "mumps":
        return int(factor.getFactorMatrix().getMumpsInfog(1))
    return 0
