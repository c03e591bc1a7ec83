"""The problem of an old store, set up as the release that made it did."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, ClassVar

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config, FormulaCoefficient, RegionCoefficient
from msfem_dolfinx.config.schema import changed_sections
from msfem_dolfinx.mesh.box_config import formula_size
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.layout import Layout
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.stores.old_formats.journals import decode_old
from msfem_dolfinx.stores.old_formats.records import renamed
from msfem_dolfinx.stores.plan_state import restore_plan
from msfem_dolfinx.workflows.goal import Problem
from msfem_dolfinx.workflows.setup import create_problem


class _SampledCoefficient(FormulaCoefficient):
    proves_period: ClassVar[bool] = False


class RowLayout(Layout):
    """Numbers its roots as version 1 did, the last axis fastest."""

    def cut_axis(self, counts: list[int]) -> int:
        return next(axis for axis, count in enumerate(counts) if count > 1)


def problem_as_made(config: Config, comm: MPI.Intracomm, version: int) -> Problem:
    """Formulas, callables and periods were merely sampled. Collective."""
    config = config.model_copy(update={"coefficient": _sampled(config.coefficient)})
    problem = create_problem(config, comm, command="offline")
    if version == 1 and _has_default_cells(config):  # they were isotropic
        size = formula_size(config, problem.domain.medium)
        config = changed_sections(config, fine={"size": size})
        return create_problem(config, comm, command="offline")
    return problem


def plan_as_made(first: Plan, state: str, version: int) -> Plan:
    """From the plan that the config starts with, and the store's `plan_state`."""
    settings, halved, resolutions = decode_old(state.encode())
    settings = {"layer_widths": ()} | renamed(settings)  # version 1 has plain patches
    known = {name: value for name, value in settings.items() if name in first.settings()}
    plan = restore_plan(first, known, halved, resolutions)
    if version == 1 and isinstance(mesh := plan.mesh, BoxMesh):
        layout = RowLayout(*(getattr(mesh.layout, field.name) for field in fields(Layout)))
        return plan.changed(mesh=BoxMesh(layout, mesh.default, mesh.resolutions, mesh.tree.split))
    return plan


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
