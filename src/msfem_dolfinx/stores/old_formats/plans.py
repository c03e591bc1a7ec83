"""The problem of an old store, set up as the release that made it did."""

from __future__ import annotations

from dataclasses import fields, replace
from math import inf
from typing import Any, ClassVar

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.start import starting_config
from msfem_dolfinx.config import Config, FormulaCoefficient, RegionCoefficient
from msfem_dolfinx.config.schema import changed_sections
from msfem_dolfinx.media import Medium, create_medium
from msfem_dolfinx.mesh.box_config import formula_size, ungraded_mesh
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.domain import Domain, create_domain
from msfem_dolfinx.mesh.layout import Layout
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.stores.old_formats.journals import decode_old
from msfem_dolfinx.stores.old_formats.records import renamed
from msfem_dolfinx.stores.plan_state import restore_plan
from msfem_dolfinx.workflows.goal import Problem
from msfem_dolfinx.workflows.setup import create_problem

_ANY_COUNT = 2000


class _SampledCoefficient(FormulaCoefficient):
    proves_period: ClassVar[bool] = False


class RowLayout(Layout):
    """Numbers its roots as version 1 did, the last axis fastest."""

    def cut_axis(self, counts: list[int]) -> int:
        return next(axis for axis, count in enumerate(counts) if count > 1)


def problem_as_made(config: Config, comm: MPI.Intracomm, version: int) -> Problem:
    """Formulas, callables and periods were merely sampled, and no grid was graded. Collective."""
    config = config.model_copy(update={"coefficient": _sampled(config.coefficient)})
    start = starting_config(config, config.adapt is not None)
    if config.domain.mesh is not None:
        domain = create_domain(start, comm, grouping="none", straight=True)
    else:
        domain = _box_as_made(start, create_medium(start, comm), version)
    # A grid of the user's own is not graded, and the domain already has its cells.
    ungraded = changed_sections(config, fine={"cells": 1})
    return replace(create_problem(ungraded, comm, domain, command="offline"), config=start)


def _box_as_made(config: Config, medium: Medium, version: int) -> Domain:
    """Its coarse lines were even, however many it took. Any jump within a cell made all finer."""
    size = formula_size(config, medium) if medium.faces is None else inf
    if version == 1 and _has_default_cells(config):  # they were isotropic
        config = changed_sections(config, fine={"size": size})
    mesh, grid = ungraded_mesh(config, medium, False, size, _ANY_COUNT)
    if not (config.fine.size or config.fine.cells) and _is_cut(mesh, medium):
        size = formula_size(config, medium, cut=True)
        mesh, grid = ungraded_mesh(config, medium, False, size, _ANY_COUNT)
    return Domain(medium, mesh, grid)


def _is_cut(mesh: BoxMesh, medium: Medium) -> bool:
    cells = (
        (jumps - axis.breaks[0]) / np.diff(axis.breaks)[0] * axis.split
        for axis, jumps in zip(mesh.layout.lines, medium.jumps(), strict=False)
    )
    return not all(np.allclose(at, np.round(at), rtol=0, atol=1e-8) for at in cells)


def plan_as_made(first: Plan, state: str, version: int) -> Plan:
    """From the plan that the config starts with, and the store's `plan_state`."""
    settings, halved, resolutions = decode_old(state.encode())
    settings = renamed(settings)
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
