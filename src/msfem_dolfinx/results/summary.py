"""`summary.json`, from the answer of either method."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module, metadata
from math import inf
from typing import Any, Literal

from mpi4py import MPI

from petsc4py import PETSc

from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.estimate.guarantee import Guarantee
from msfem_dolfinx.media import Medium

_STRICT = Guarantee("strict")
_OF_ENERGY = (
    "energy_norm",
    "potential_energy",
    "conforming_potential_energy",
    "error_bound",
    "error_bound_before",
    "relative_error_bound",
    "error_lower_bound",
    "bound_terms",
)


@dataclass(frozen=True)
class MethodChoice:
    """The method that runs and, unless the config names it, why."""

    name: Literal["multiscale", "voxels"]
    reason: str | None = None

    def __str__(self) -> str:
        return f"{self.name}, since {self.reason}" if self.reason else self.name

    def summary(self) -> dict[str, str]:
        return {"method": self.name} | ({"method_reason": self.reason} if self.reason else {})


@dataclass(frozen=True)
class Answer:
    """What a method found for one load, named as in docs/api.md. By default, the solution zero.

    Attributes:
        constitutive, nonconformity, data: The `bound_terms`.
        warnings: Those beyond the guarantee's and the medium's.
    """

    energy_norm: float = 0.0
    potential_energy: float = 0.0
    error_bound: float = 0.0
    error_lower_bound: float = 0.0
    constitutive: float = 0.0
    nonconformity: float = 0.0
    data: float = 0.0
    guarantee: Guarantee = _STRICT
    elements: int = 0
    coarse_dofs: int = 0
    fine_cells: int = 0
    local_solver: str | None = None
    sharpening: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)

    def figures(self) -> dict[str, Any]:
        """The keys that the summary shares with each entry of its history."""
        error, norm = self.error_bound, self.energy_norm
        return {
            "energy_norm": norm,
            "potential_energy": self.potential_energy,
            "error_bound": error,
            "relative_error_bound": error / norm if norm else error and inf,
            "guarantee": self.guarantee.level,
            "error_lower_bound": self.error_lower_bound,
            "bound_terms": {
                "constitutive": self.constitutive,
                "nonconformity": self.nonconformity,
                "data": self.data,
            },
            "elements": self.elements,
            "coarse_dofs": self.coarse_dofs,
            "fine_cells": self.fine_cells,
        }

    def warning_of(self, warnings: list[str]) -> Answer:
        return replace(self, warnings=self.warnings + warnings)


def bound_answer(bound: Bound, lower: float, case: int, **others: Any) -> Answer:
    """One case of the multiscale method's bounds."""
    return Answer(
        float(bound.energy_norm[case]),
        float(bound.potential_energy[case]),
        float(bound.error[case]),
        float(lower),
        **{name: float(term[case]) for name, term in bound.terms.items()} | others,
    )


def evaluation_answer(evaluation: Evaluation, guarantee: Guarantee, case: int = 0) -> Answer:
    """Collective."""
    stage = evaluation.stage
    return bound_answer(
        evaluation.bound,
        evaluation.lower[case],
        case,
        guarantee=guarantee,
        elements=len(stage.plan.mesh),
        coarse_dofs=evaluation.coarse_dofs,
        fine_cells=stage.comm.allreduce(sum(e.grid.cell_count for e in stage.elements)),
        local_solver=stage.plan.numerics.solver,
        sharpening=evaluation.sharpening.get(case),
        warnings=evaluation.warnings,
    )


def create_summary(
    method: MethodChoice,
    answer: Answer,
    medium: Medium | None,
    details: Mapping[str, Any],
    config: Mapping[str, Any],
) -> dict[str, Any]:
    """The summary of `run`, of `upscale`, of a study's case or of a query.

    Args:
        medium: None for a query, which does not read it.
        details: The command's own keys: what was asked for, the adaptivity and the cost.
        config: Resolved.
    """
    summary = method.summary() | answer.figures() | {"local_solver": answer.local_solver}
    if answer.sharpening is not None:
        summary["sharpening"] = answer.sharpening
    warnings = list(answer.guarantee.reasons)
    if medium is not None:
        summary |= medium.shares() | {"medium": medium.description}
        warnings += medium.warnings
    summary["warnings"] = warnings + answer.warnings
    return {**summary, **details, "config": config, "versions": versions()}


def without_energy(summary: Mapping[str, Any]) -> dict[str, Any]:
    """For a solution of infinite energy, whose figures would be those of smoothed data."""
    found = dict(summary) | dict.fromkeys(summary.keys() & _OF_ENERGY)
    if "sharpening" in found:
        found["sharpening"] = without_energy(found["sharpening"])
    if "history" in found:
        found["history"] = [without_energy(step) for step in found["history"]]
        if found["guarantee"] == "none":
            found["history"] = [step | {"guarantee": "none"} for step in found["history"]]
    return found


def solve_counts(solves: Mapping[str, int]) -> dict[str, Any]:
    return {"local_solves": sum(solves.values()), "solves_by_kind": dict(sorted(solves.items()))}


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
