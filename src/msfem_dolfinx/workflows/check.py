"""`msfem check`: how the input was understood, and what a run would cost."""

from __future__ import annotations

from time import perf_counter

from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.fem.flux import create_flux_problem
from msfem_dolfinx.media import VoxelMedium
from msfem_dolfinx.memory import gigabytes, memory_limits, resident_bytes
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.modes import proposals
from msfem_dolfinx.offline.stage import CoarseSpaces
from msfem_dolfinx.parallel import on_root
from msfem_dolfinx.studies.schedule import describe_study
from msfem_dolfinx.workflows.capacity import estimate_memory
from msfem_dolfinx.workflows.remarks import describe_data, likely_slips
from msfem_dolfinx.workflows.setup import Problem, create_problem
from msfem_dolfinx.workflows.upscale_voxels import expected_bytes, suits_voxels


def check(config: Config, comm: MPI.Intracomm) -> list[str]:
    """Lines for a person to read. Collective."""
    study = on_root(comm, lambda: describe_study(config)) if config.study else []
    problem = create_problem(config, comm, must_fit=False)
    return [*on_root(comm, lambda: _describe(problem, comm.size)), *study]


def _describe(problem: Problem, ranks: int) -> list[str]:
    plan, load, mesh = problem.plan, problem.load, problem.plan.mesh
    element = mesh.element(len(mesh) // 2)
    box = " x ".join(f"[{low:g}, {high:g}]" for low, high in mesh.box.T)
    kinds = {"Dirichlet": list(load.dirichlet), "Neumann": list(load.neumann)}
    kinds["Robin"] = list(plan.boundary.robin)
    named = {*load.neumann, *plan.boundary.anchors}
    kinds["insulated"] = [part for part in mesh.parts if part not in named]
    if plan.basis is None:
        basis = f"enriched, {plan.enrichment.modes} modes per face"
    else:
        choice = plan.basis.default
        cells = element.grid.coarsened(choice.stride).cell_count
        basis = f"{plan.basis.kind}, on {cells} cells of degree {choice.degree} per element"
    seconds = _trial_seconds(problem, element) * len(mesh) / min(ranks, len(mesh))
    memory = ranks * (resident_bytes() + estimate_memory(plan, ranks).likely)
    available = min(memory_limits().values())
    short = f"a node here has {gigabytes(available)} for this job, so use more nodes or memory"
    on_ranks = f"on {ranks} rank{'s' * (ranks > 1)}"
    adaptive = problem.config.adapt is not None
    return [
        *plan.medium.description,
        f"domain: {box} in {', '.join(plan.medium.axes)}",
        "boundary: "
        + "; ".join(f"{kind} on {', '.join(parts)}" for kind, parts in kinds.items() if parts),
        *describe_data(problem.config),
        f"coarse mesh: {len(mesh)} elements ({mesh.cell.name})",
        f"fine grid: about {len(mesh) * element.grid.cell_count} cells of degree {element.degree}",
        f"basis: {basis}",
        f"cost: roughly {seconds:.2g} s offline {on_ranks}, less where elements repeat, "
        f"and {gigabytes(memory)} of memory in all",
        *["adaptivity starts from this, and may take many times as long"] * adaptive,
        *_describe_upscaling(problem, ranks),
        *[f"warning: {short}"] * (memory > available),
        *(f"warning: {text}" for text in likely_slips(problem.config, "check")),
        *(f"warning: {text}" for text in plan.medium.warnings),
        *(f"warning: {text}" for text in problem.warnings),
    ]


def _describe_upscaling(problem: Problem, ranks: int) -> list[str]:
    medium, config = problem.plan.medium, problem.config
    if not isinstance(medium, VoxelMedium) or not suits_voxels(config, medium):
        return []
    axes = config.upscale.directions or medium.axes
    cases = {"fixed": 1, "flux": medium.dim}.get(config.upscale.conditions, len(axes))
    memory = gigabytes(ranks * resident_bytes() + expected_bytes(medium, cases))
    return [f"`msfem upscale` needs no offline stage here, and about {memory} of memory in all"]


def _trial_seconds(problem: Problem, element: Element) -> float:
    """Solve most of one element twice: the first time also analyses its grid."""
    plan = problem.plan
    for _ in range(2):
        start = perf_counter()
        proposals.learn(plan, element, ResultCache())
        local = CoarseSpaces(plan, lambda _: problem.loads).problem(element)
        if local.medium.conducting.count:
            local.potential_problem.solve(local.dirichlet[1], local.data.work)
            create_flux_problem(local.space, local.dirichlet_facets)
    return 2 * (perf_counter() - start)
