"""A config, checked against its medium and mesh, with a grid that sees its data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from math import inf

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.start import starting_config
from msfem_dolfinx.config import Config, Expression, Field, make_field
from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.media import VoxelMedium
from msfem_dolfinx.mesh import sizes
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element
from msfem_dolfinx.mesh.domain import Domain, create_domain
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.offline.defaults import create_plan
from msfem_dolfinx.problem.boundary import (
    create_load,
    dirichlet_jump,
    jump_cause,
    require_anchor,
    robin_coefficients,
)
from msfem_dolfinx.problem.cell_data import CellData
from msfem_dolfinx.problem.floating import require_balance
from msfem_dolfinx.problem.functions import bind, trace
from msfem_dolfinx.problem.integrals import of_source
from msfem_dolfinx.problem.junctions import robin_features
from msfem_dolfinx.problem.loads import Load, Source, summed
from msfem_dolfinx.problem.quantities import (
    Quantity,
    create_quantities,
    inner_parts,
    without_interval_at_jumps,
)
from msfem_dolfinx.problem.ranges import range_of_source, range_on_parts
from msfem_dolfinx.problem.robin import create_transfers, refuse_with_robin
from msfem_dolfinx.problem.sources import create_source
from msfem_dolfinx.problem.voids import held_domain, refuse_unheld_loads, refuse_with_voids
from msfem_dolfinx.problem.wells import create_wells, require_inside
from msfem_dolfinx.workflows.capacity import require_memory, require_room, voxel_estimate
from msfem_dolfinx.workflows.goal import Problem
from msfem_dolfinx.workflows.grids import FittedGrid, fit_grid
from msfem_dolfinx.workflows.jumps import smooth_jumps, with_jumps
from msfem_dolfinx.workflows.method import choose_method


def create_problem(
    config: Config,
    comm: MPI.Intracomm,
    domain: Domain | None = None,
    must_fit: bool = True,
    command: str = "run",
    places: Mapping[str, np.ndarray] | None = None,
    narrowing: int = 0,
) -> Problem:
    """Collective. A `domain` must be the `given_domain` of a config with equal medium and mesh.

    Args:
        places: Of each `max` and `min`, once they are found: (n, d) candidates, the best first.
        narrowing: How many times to halve the distance over which Dirichlet jumps are smoothed.
    """
    config.require_own_mesh()
    given, config = config, starting_config(config, config.adapt is not None)
    domain = domain or create_domain(config, comm)
    if domain.medium.least is not None:
        raise config.error(
            "coefficient.phases",
            "`between` is for `msfem upscale`: the effective tensor grows with each voxel's value, "
            "but a solution does not, so no two media enclose it. Give each phase one value",
        )
    points = [wanted.point for wanted in config.quantities.values() if wanted.point]
    domain = domain.holding([*points, *(at for own in (places or {}).values() for at in own)])
    method = choose_method(given, domain.medium, command)
    mesh, axes, where = domain.mesh, domain.medium.axes, f"{config.origin}: "
    bends = domain.medium.bends
    source = create_source(config.source, comm, axes, lambda: domain, f"{where}source")
    elements, inner = _own_elements(comm, mesh), inner_parts(mesh)
    load = _given_load(config, comm, domain, source, elements)
    wells = create_wells(config.wells, axes, where)
    load = replace(load, source=summed([source, *(well.source for well in wells.values())]))
    if domain.medium.has_voids:
        refuse_with_voids(given)
    plan, on_voxels = (
        create_plan(config, domain, frozenset(load.dirichlet)),
        method.name == "voxels",
    )
    if must_fit and on_voxels:
        assert isinstance(domain.medium, VoxelMedium)
        require_room(
            config, voxel_estimate(domain.medium, 1 + len(config.quantities), comm.size), comm
        )
    elif must_fit:
        require_memory(config, plan, comm)

    outer = tuple(part for part in mesh.parts if part not in inner)
    coefficients = robin_coefficients(config.boundary, outer, axes, where)
    robin = create_transfers(comm, elements, coefficients, bends)
    if robin:
        refuse_with_robin(given)
    boundary = replace(
        plan.boundary,
        robin=robin,
        mean_zero=not (load.dirichlet or robin),
        opaque_robin=any(h.key is None for h in coefficients.values()),
    )
    require_anchor(config, mesh, boundary)
    held, dropped = held_domain(config, comm, domain, boundary, elements if on_voxels else None)
    refuse_unheld_loads(comm, held.medium, load, boundary)

    is_store = command == "offline"  # which uses the config's own data only to adapt
    if (
        is_store
        and config.adapt
        and (jump := dirichlet_jump(comm, elements, load, bends)) is not None
    ):
        raise config.error("adapt", f"a store cannot adapt to these data: {jump_cause(jump)}")
    smoothing, grid = None, FittedGrid(mesh, (), {}, False)
    if not (is_store or on_voxels):
        smoothing = smooth_jumps(config, comm, held, elements, load, narrowing)
    if not on_voxels:
        junctions = Features.none(len(axes)), Features.none(len(axes))
        if sizes.has_default_grid(config):
            junctions = robin_features(comm, elements, held.medium, mesh, boundary, load)
        grid = fit_grid(
            config, held, boundary, load, wells, places or {}, is_store, junctions, smoothing
        )
    if smoothing is not None:
        load = replace(load, dirichlet=smoothing.dirichlet)
    if grid.mesh is not mesh:
        held, elements = replace(held, mesh=grid.mesh), _own_elements(comm, grid.mesh)
        plan = create_plan(config, replace(domain, mesh=grid.mesh), boundary.dirichlet)
        if must_fit:
            require_memory(config, plan, comm)
    plan = replace(plan, medium=held.medium, boundary=boundary, probes=grid.probes)

    for well in wells.values():
        require_inside(comm, held.medium, held.mesh, elements(), well)
    imbalance = net = 0.0
    if boundary.mean_zero:
        imbalance = net = require_balance(
            comm, held.medium, elements(), load, config.where("boundary")
        )
        if imbalance and grid.points:
            unit = Load(make_field(1, axes, "source"))
            imbalance /= of_source(comm, held.medium, elements(), unit).value
    quantities = create_quantities(config, comm, held, boundary, elements, wells, grid.points, net)
    if smoothing is not None:
        quantities = list(map(without_interval_at_jumps, quantities))
        quantities, smoothing = with_jumps(
            config, comm, held.medium, elements, smoothing, quantities
        )
    for quantity in quantities:
        _require_adaptable(config, quantity)
    problem = Problem(
        config,
        held,
        domain,
        plan,
        load,
        quantities,
        dropped,
        method,
        imbalance=imbalance,
        has_own_features=grid.follows_data,
        smoothing=smoothing,
    )
    return _with_ranges(problem, comm, elements)


def _given_load(
    config: Config,
    comm: MPI.Intracomm,
    domain: Domain,
    source: Source,
    elements: Callable[[], list[Element]],
) -> Load:
    """With the Functions among the boundary data bound to the mesh. Collective."""
    mesh, axes, where = domain.mesh, domain.medium.axes, f"{config.origin}: "

    def bound(given: Expression, key: str) -> Field:
        return bind(given, comm, domain, key)

    load = create_load(source, config.boundary, mesh.parts, axes, where, inner_parts(mesh), bound)
    traces = {
        part: trace(datum, part, comm, domain, elements)
        for part, datum in load.dirichlet.items()
        if isinstance(datum, CellData)
    }
    load = replace(load, dirichlet={**load.dirichlet, **traces})
    bends = domain.medium.bends
    if traces and (jump := dirichlet_jump(comm, elements, load, bends)) is not None:
        raise config.error(
            "boundary",
            f"the Dirichlet data jump {jump}. With a Function among them they must be continuous; "
            "give all parts one Lagrange function, or formulas",
        )
    return load


def _own_elements(comm: MPI.Intracomm, mesh: CoarseMesh) -> Callable[[], list[Element]]:
    """They are built only if a check needs them."""
    return cache(
        lambda: list(map(mesh.element, Partition.even(len(mesh), comm.size).owned(comm.rank)))
    )


def _require_adaptable(config: Config, quantity: Quantity) -> None:
    if config.adapt is None or config.adapt.quantity != quantity.name:
        return
    if quantity.warning:
        raise config.error("adapt.quantity", quantity.warning)
    if not quantity.factors and not any(
        q.side for q in (quantity, *(term for term, _ in quantity.terms))
    ):
        known = {"flux": "flux through a Neumann", "mean": "mean over a Dirichlet"}
        raise config.error(
            "adapt.quantity",
            f"the {known.get(quantity.kind, 'value on a Dirichlet')} part is given",
        )


def _with_ranges(
    problem: Problem, comm: MPI.Intracomm, elements: Callable[[], list[Element]]
) -> Problem:
    """With the `levels` and `limits` that its quantities need. Collective."""
    load, medium, boundary = problem.given_load, problem.domain.medium, problem.plan.boundary
    has_extremes = any(quantity.side for quantity in problem.quantities)
    if boundary.mean_zero or not (has_extremes or any(own.envelope for own in problem.loads[1:])):
        return problem
    ambient = {part: load.ambient[part] for part in boundary.robin}
    levels = range_on_parts(comm, medium, elements(), {**load.dirichlet, **ambient})
    if not has_extremes:
        return replace(problem, levels=levels)
    inflows = [*range_of_source(comm, medium, elements(), load)]
    inflows += range_on_parts(comm, medium, elements(), load.neumann) if load.neumann else ()
    limits = levels[0] if min(inflows) >= 0 else -inf, levels[1] if max(inflows) <= 0 else inf
    return replace(problem, levels=levels, limits=limits)
