"""`msfem offline`: solve the local problems for the polynomial modes of all data."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from time import perf_counter
from typing import Any

from mpi4py import MPI

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.config import Config
from msfem_dolfinx.core.parallel import Partition, anywhere, together
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.estimate.guarantee import continuity, unresolved
from msfem_dolfinx.estimate.sampled import sampled_operator
from msfem_dolfinx.mesh.groups.mesh import GroupMesh
from msfem_dolfinx.mesh.unstructured import UnstructuredMesh
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.reduce.records import Record, stack
from msfem_dolfinx.offline.stage import run_offline_stage
from msfem_dolfinx.problem.bent import bent_load
from msfem_dolfinx.problem.boundary import robin_coefficients
from msfem_dolfinx.problem.loads import Load, Loads, RegionSource
from msfem_dolfinx.problem.quantities import inner_parts
from msfem_dolfinx.results.summary import versions
from msfem_dolfinx.stores.data_space import DataSpace
from msfem_dolfinx.stores.geometry import ElementGeometry, create_geometries
from msfem_dolfinx.stores.groups import GroupSpace, group_geometry
from msfem_dolfinx.stores.manifest import CURVES, Manifest
from msfem_dolfinx.stores.plan_state import plan_state
from msfem_dolfinx.workflows.goal import Problem
from msfem_dolfinx.workflows.run import first_extremes
from msfem_dolfinx.workflows.setup import create_problem


@dataclass(frozen=True)
class StoreShare:
    """What one rank writes into a store. `summary` and `manifest` are equal on all ranks.

    Attributes:
        owned: The numbers of its elements, which `records` and `geometries` stack.
        results: The cache's entries for them.
    """

    summary: dict[str, Any]
    manifest: Manifest
    owned: range
    records: Record
    geometries: ElementGeometry
    results: dict[bytes, Any]


def offline(
    config: Config,
    problem: Problem,
    comm: MPI.Intracomm,
    progress: Progress,
    result_cache: ResultCache,
    medium_files: dict[str, dict[str, Any]],
) -> StoreShare:
    """With `adapt`, the discretisation is first adapted to the config's own data. Collective."""
    job, medium = Job(config, comm, progress, result_cache), problem.domain.medium
    made_from, places = fingerprints(problem), {}
    for line in (*medium.description, f"method: {problem.method}"):
        progress.note(line)
    if config.adapt and config.adapt.quantity and any(q.side for q in problem.quantities):
        places = {name: found.places for name, found in first_extremes(job, problem).items()}
        problem = create_problem(
            config, comm, problem.given_domain, command="offline", places=places
        )
    plan = problem.plan
    partition, adaptivity = Partition.even(len(plan.mesh), comm.size), {}
    if config.adapt is not None:
        solved = job.solve(
            plan,
            problem.loads,
            problem.estimate_goal,
            config.adapt.target,
            True,
            cases=problem.cases,
        )
        plan = solved.solution.stage.plan.changed(split=False, trial_layer=None)
        partition, adaptivity = solved.solution.stage.partition, solved.adaptivity
        del solved

    began, owned = perf_counter(), partition.owned(comm.rank)
    adjoints = stored_adjoints(problem)
    parts = sorted(plan.mesh.parts)
    largest = {part: transfer.largest for part, transfer in plan.boundary.robin.items()}
    grouping = plan.mesh.grouping if isinstance(plan.mesh, GroupMesh) else None
    kind = DataSpace if grouping is None else GroupSpace
    space = kind(plan.mesh.cell, config.store.degree, tuple(parts), len(adjoints), largest)
    geometries = own_geometries(comm, plan, owned)
    loads = store_loads(space, [*adjoints.values()], dict(zip(owned, geometries, strict=True)))
    stage = run_offline_stage(comm, plan, loads, progress, result_cache, partition)
    template = comm.bcast(geometries[0] if geometries else None, root=partition.owner(0))

    seconds, cost = comm.allreduce(perf_counter() - began, op=MPI.MAX), job.cost()
    cost["timings"]["offline"] += seconds
    is_unresolved = anywhere(comm, stage.records.reduced.data.unresolved.any())
    reasons = unresolved("the coefficient").reasons if is_unresolved else ()
    warnings = [*medium.warnings, *problem.dropped_warnings]
    summary = {
        **problem.method.summary(),
        "local_solver": plan.numerics.solver,
        "elements": len(plan.mesh),
        "fine_cells": comm.allreduce(sum(element.grid.cell_count for element in stage.elements)),
        **medium.shares(),
        "dropped_pieces": problem.dropped.pieces,
        "medium": medium.description,
        "warnings": [*reasons, *sampled_operator(plan).reasons, *warnings],
        **adaptivity,
        **cost,
        "config": config.resolved(),
        "versions": versions(),
    }
    inner = inner_parts(plan.mesh)
    outer = tuple(part for part in plan.mesh.parts if part not in inner)
    coefficients = robin_coefficients(config.boundary, outer, medium.axes, "")
    manifest = Manifest(
        cell=plan.mesh.cell.name,
        axes=list(medium.axes),
        parts=parts,
        dirichlet=sorted(plan.boundary.dirichlet),
        degree=space.degree,
        adjoints={q.name: q.warning for q in problem.quantities if q.name in adjoints},
        medium_warnings=warnings,
        seams=list(continuity(stage).reasons),
        fingerprints=made_from,
        plan=plan_state(comm, problem.plan, plan),
        robin={part: (h.key, largest.get(part, 0.0)) for part, h in coefficients.items()},
        inner=sorted(inner),
        medium_files=medium_files,
        places={name: points.tolist() for name, points in places.items()},
        grouping=None if grouping is None else asdict(grouping),
    )
    # Keys do not tell one callable coefficient from another.
    results = result_cache.entries if medium.fingerprint else {}
    return StoreShare(summary, manifest, owned, stage.records, stack(geometries, template), results)


def stored_adjoints(problem: Problem) -> dict[str, Load]:
    """Those of its means and fluxes that need no quadrature."""
    adjoints = {
        q.name: bent_load(q.adjoint, problem.domain.medium.bends)
        for q in problem.quantities
        if q.kind in ("mean", "flux") and q.adjoint
    }
    return {name: adjoint for name, adjoint in adjoints.items() if not adjoint.envelope}


def own_geometries(comm: MPI.Intracomm, plan: Plan, owned: range) -> list[Any]:
    """Collective."""
    with together(comm):
        elements = [plan.mesh.element(index) for index in owned]
        if isinstance(plan.mesh, GroupMesh):
            return [group_geometry(plan, element) for element in elements]
    return create_geometries(comm, plan, elements)


def store_loads(
    space: DataSpace, adjoints: list[Load], geometries: dict[int, ElementGeometry]
) -> Loads:
    return lambda element: [*adjoints, *space.modes(geometries[element.index])]


def fingerprints(problem: Problem) -> dict[str, str | None]:
    """Of what a config only names. A box has none: the config and medium fix it. Collective."""
    plan = problem.plan
    found = {"medium": plan.medium.fingerprint, "mesh": getattr(plan.mesh, "fingerprint", None)}
    if isinstance(plan.mesh, UnstructuredMesh):
        found[CURVES] = None if plan.medium.bends is None else plan.medium.bends.key.hex()
    for quantity in problem.quantities:
        if quantity.adjoint and isinstance(source := quantity.adjoint.source, RegionSource):
            assert isinstance(plan.mesh, UnstructuredMesh)
            found[f"region of {quantity.name}"] = plan.mesh.group_fingerprint(source.regions >= 0)
    return found
