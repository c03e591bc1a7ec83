"""The problem of an old store, set up as the release that made it did."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config, FormulaCoefficient, RegionCoefficient
from msfem_dolfinx.config.schema import changed_sections
from msfem_dolfinx.mesh.box_config import formula_size
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.workflows.setup import Problem, create_problem

PROVED_SINCE = 3
"""The first version of stores whose formulas, callables and periods were not merely sampled."""


class _SampledCoefficient(FormulaCoefficient):
    proves_period: ClassVar[bool] = False


def problem_as_made(config: Config, comm: MPI.Intracomm, version: int) -> Problem:
    """Collective."""
    if version < PROVED_SINCE:
        config = config.model_copy(update={"coefficient": _sampled(config.coefficient)})
    problem = create_problem(config, comm)
    if version == 1 and _has_default_cells(config):  # they were isotropic
        size = formula_size(config, problem.domain.medium)
        return create_problem(changed_sections(config, fine={"size": size}), comm)
    return problem


def plan_as_made(plan: Plan, version: int) -> Plan:
    if version == 1 and isinstance(plan.mesh, BoxMesh):
        return plan.changed(mesh=plan.mesh.numbered_by_rows())
    return plan


def repeatability(version: int) -> float:
    """How closely today's integrals of an opaque callable repeat a store's."""
    return 1e-4 if version < PROVED_SINCE else 1e-9


def _has_default_cells(config: Config) -> bool:
    on_a_box = config.domain.mesh is None and isinstance(config.coefficient, FormulaCoefficient)
    return on_a_box and not (config.fine.size or config.fine.cells or config.adapt)


def _sampled(spec: Any) -> Any:
    """The default grids follow the period, and the jumps that a traced callable would show."""
    if isinstance(spec, RegionCoefficient):
        regions = {name: _sampled(own) for name, own in spec.regions.items()}
        return spec.model_copy(update={"regions": regions})
    if not isinstance(spec, FormulaCoefficient):
        return spec
    return _SampledCoefficient.model_construct(**dict(spec) | {"entries": _opaque(spec.entries)})


def _opaque(entries: Any) -> Any:
    if isinstance(entries, tuple):
        return tuple(map(_opaque, entries))
    if not callable(function := entries.definition):
        return entries
    return replace(entries, definition=lambda x: function(np.asarray(x)))
