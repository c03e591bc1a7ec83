"""The keys of `summary.json` that all workflows share."""

from __future__ import annotations

import platform
from collections.abc import Sequence
from functools import cache
from importlib import import_module, metadata
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.estimate.guarantee import Guarantee
from msfem_dolfinx.media import Medium


def case_summary(bound: Bound, lower: float, guarantee: Guarantee, case: int) -> dict[str, Any]:
    return {
        "energy_norm": float(bound.energy_norm[case]),
        "potential_energy": float(bound.potential_energy[case]),
        "error_bound": float(bound.error[case]),
        "relative_error_bound": float(bound.relative[case]),
        "guarantee": guarantee.level,
        "error_lower_bound": float(lower),
        "bound_terms": {name: float(term[case]) for name, term in bound.terms.items()},
    }


def evaluation_summary(
    evaluation: Evaluation, guarantee: Guarantee, case: int = 0
) -> dict[str, Any]:
    """One case, and the size of the discretisation. Collective."""
    stage = evaluation.stage
    medium = stage.plan.medium
    summary = case_summary(evaluation.bound, evaluation.lower[case], guarantee, case)
    if case in evaluation.sharpening:
        summary["sharpening"] = evaluation.sharpening[case]
    return summary | {
        "local_solver": stage.plan.numerics.solver,
        "elements": len(stage.plan.mesh),
        "coarse_dofs": evaluation.coarse_dofs,
        "fine_cells": stage.comm.allreduce(sum(e.grid.cell_count for e in stage.elements)),
        **medium_summary(medium, evaluation.warnings, guarantee.reasons),
    }


def medium_summary(
    medium: Medium, warnings: Sequence[str], reasons: Sequence[str] = ()
) -> dict[str, Any]:
    """With all warnings, led by the `reasons` why there is no guarantee."""
    return {
        "conducting_fraction": medium.conducting_fraction,
        "medium": medium.description,
        "warnings": [*reasons, *medium.warnings, *warnings],
    }


@cache
def versions() -> dict[str, str]:
    try:
        own = metadata.version("msfem-dolfinx")
    except metadata.PackageNotFoundError:
        own = "not installed"
    libraries = ("dolfinx", "basix", "ufl", "mpi4py", "numpy", "scipy")
    return {
        "msfem_dolfinx": own,
        "python": platform.python_version(),
        **{name: import_module(name).__version__ for name in libraries},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split()),
    }
