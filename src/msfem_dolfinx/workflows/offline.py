"""`msfem offline`: solve the local problems for the polynomial modes of all data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.estimate.guarantee import continuity, unresolved
from msfem_dolfinx.offline.loads import Load, Loads
from msfem_dolfinx.offline.memo import Memo
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.records import Record, stack
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.offline.store.loads import DataSpace
from msfem_dolfinx.offline.store.manifest import Manifest
from msfem_dolfinx.offline.store.sites import Site, create_sites
from msfem_dolfinx.offline.store.state import plan_state
from msfem_dolfinx.parallel import Partition, together
from msfem_dolfinx.progress import Progress
from msfem_dolfinx.workflows.job import Job
from msfem_dolfinx.workflows.problem import Problem
from msfem_dolfinx.workflows.summary import versions


@dataclass(frozen=True)
class StoreShare:
    """What one rank writes into a store. `summary` and `manifest` are equal on all ranks.

    Attributes:
        owned: The numbers of its elements, which `records` and `sites` stack.
        results: The memo's entries for them.
    """

    summary: dict[str, Any]
    manifest: Manifest
    owned: range
    records: Record
    sites: Site
    results: dict[bytes, Any]


def offline(
    config: Config, problem: Problem, comm: MPI.Intracomm, progress: Progress, memo: Memo
) -> StoreShare:
    """With `adapt`, the discretisation is first adapted to the config's own data. Collective."""
    job, plan, medium = Job(config, comm, progress, memo), problem.plan, problem.domain.medium
    partition, adaptivity = Partition.even(len(plan.mesh), comm.size), {}
    for line in medium.description:
        progress.note(line)
    if config.adapt is not None:
        solved = job.solve(plan, problem.loads, problem.judge, config.adapt.tolerance, True)
        plan = replace(solved.evaluation.stage.plan, split=False, trial_layer=None)
        partition, adaptivity = solved.evaluation.stage.partition, solved.adaptivity
        del solved

    began, owned = perf_counter(), partition.owned(comm.rank)
    adjoints = {q.name: q.warning for q in problem.quantities if q.adjoint is not None}
    parts = sorted(plan.mesh.parts)
    space = DataSpace(plan.mesh.cell, config.store.degree, tuple(parts), len(adjoints))
    sites = own_sites(comm, plan, owned)
    loads = store_loads(space, problem.loads[1:], dict(zip(owned, sites, strict=True)))
    stage = OfflineStage(comm, plan, loads, progress, memo, partition)
    template = comm.bcast(sites[0] if sites else None, root=partition.owner(0))

    seconds, cost = comm.allreduce(perf_counter() - began, op=MPI.MAX), job.cost()
    cost["timings"]["offline"] += seconds
    is_unresolved = comm.allreduce(bool(stage.records.reduced.data.unresolved.any()), op=MPI.LOR)
    reasons = unresolved("the coefficient").reasons if is_unresolved else ()
    summary = {
        "elements": len(plan.mesh),
        "fine_cells": comm.allreduce(sum(element.grid.cell_count for element in stage.elements)),
        "medium": medium.description,
        "warnings": [*reasons, *medium.warnings],
        **adaptivity,
        **cost,
        "config": config.resolved(),
        "versions": versions(),
    }
    manifest = Manifest(
        cell=plan.mesh.cell.name,
        axes=list(medium.axes),
        parts=parts,
        dirichlet=sorted(plan.dirichlet),
        degree=space.degree,
        adjoints=adjoints,
        medium_warnings=medium.warnings,
        seams=list(continuity(stage).reasons),
        fingerprints=fingerprints(plan),
        plan=plan_state(comm, problem.plan, plan),
    )
    # Keys do not tell one callable coefficient from another.
    results = memo.entries if medium.fingerprint else {}
    return StoreShare(summary, manifest, owned, stage.records, stack(sites, template), results)


def own_sites(comm: MPI.Intracomm, plan: Plan, owned: range) -> list[Site]:
    """Collective."""
    with together(comm):
        elements = [plan.mesh.element(index) for index in owned]
    return create_sites(comm, plan, elements)


def store_loads(space: DataSpace, adjoints: list[Load], sites: dict[int, Site]) -> Loads:
    return lambda element: [*adjoints, *space.modes(sites[element.index])]


def fingerprints(plan: Plan) -> dict[str, str | None]:
    """Of what a config only names. A box has none: the config and the medium fix it."""
    return {"medium": plan.medium.fingerprint, "mesh": getattr(plan.mesh, "fingerprint", None)}
