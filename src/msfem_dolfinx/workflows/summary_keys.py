"""The keys of `summary.json` that all workflows share."""

from __future__ import annotations

import platform
from functools import cache
from importlib import import_module, metadata
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.estimate.guarantee import Guarantee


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


def evaluation_summary(evaluation: Evaluation, guarantee: Guarantee) -> dict[str, Any]:
    """The first case, and the size of the discretisation. Collective."""
    stage = evaluation.stage
    medium = stage.plan.medium
    return case_summary(evaluation.bound, evaluation.lower[0], guarantee, 0) | {
        "local_solver": stage.plan.numerics.solver,
        "elements": len(stage.plan.mesh),
        "coarse_dofs": evaluation.coarse_dofs,
        "fine_cells": stage.comm.allreduce(sum(e.grid.cell_count for e in stage.elements)),
        "conducting_fraction": medium.conducting_fraction,
        "medium": medium.description,
        "warnings": [*guarantee.reasons, *medium.warnings, *evaluation.warnings],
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
