"""What to tell the user when MUMPS or a Krylov method fails: the cause, and a remedy."""

from __future__ import annotations

import re

from petsc4py import PETSc

from msfem_dolfinx.core.errors import SolverError
from msfem_dolfinx.core.mumps import shortage

_FAILED = PETSc.PC.FailedReason
BAD_PIVOTS = (_FAILED.FACTOR_STRUCT_ZEROPIVOT, _FAILED.FACTOR_NUMERIC_ZEROPIVOT)

_CONDITION = (
    "Reduce the coefficient's contrast, as with `floor`, or choose coarse.cells so that the "
    "elements are less flat"
)
_MEMORY = "Give it more memory or more nodes, or set solver.kind to iterative"
_OTHER_SOLVER = "Try another solver.kind, and leave out any PETSc options"


def setup_failure(name: str, reason: int, lack: str | None) -> SolverError:
    """For a preconditioner that gives this `PC.FailedReason`, and this `shortage` if any."""
    if reason in BAD_PIVOTS:
        return _failure(name, "its matrix is singular to rounding", _CONDITION)
    if lack:
        return _failure(name, lack, _MEMORY)
    return _failure(name, f"PETSc could not set it up ({_named(_FAILED, reason)})", _OTHER_SOLVER)


def petsc_failure(name: str, error: PETSc.Error) -> SolverError:
    if lack := shortage(error):
        return _failure(name, lack, _MEMORY)
    return _failure(name, cause(error), _OTHER_SOLVER)


def breakdown(name: str, reason: int) -> SolverError:
    """For a solution that is not finite, with the `KSP.ConvergedReason`."""
    what = f"it broke down ({_named(PETSc.KSP.ConvergedReason, reason)})"
    return _failure(name, what, f"{_OTHER_SOLVER}. {_CONDITION}")


def stopped_early(name: str, reason: int) -> str:
    return (
        f"The coarse {name} solver stopped early ({_named(PETSc.KSP.ConvergedReason, reason)}). "
        "The bound holds, but is larger than it need be. Set solver.kind to direct, or raise "
        "solver.petsc.ksp_max_it."
    )


def cause(error: PETSc.Error) -> str:
    """PETSc's own last word, without its stack and rank."""
    return re.sub(r"^\[\d+\] ", "", str(error).strip().splitlines()[-1])


def _failure(name: str, what: str, remedy: str) -> SolverError:
    return SolverError(f"the coarse {name} solver failed: {what}. {remedy}.")


def _named(reasons: type, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))
