"""`msfem check`: how the input was understood, and what a run would cost."""

from __future__ import annotations

from mpi4py import MPI

from msfem_dolfinx.adapt.start import starting_config
from msfem_dolfinx.config import Config
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.memory import gigabytes, memory_limits
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.parallel import on_root
from msfem_dolfinx.studies.schedule import describe_study
from msfem_dolfinx.workflows.forecast import Forecast, forecast_run, forecast_upscale
from msfem_dolfinx.workflows.remarks import describe_data, likely_slips
from msfem_dolfinx.workflows.setup import Problem, create_problem
from msfem_dolfinx.workflows.upscale_voxels import suits_voxels


def check(config: Config, comm: MPI.Intracomm) -> list[str]:
    """Lines for a person to read. Collective."""
    study = on_root(comm, lambda: describe_study(config)) if config.study else []
    domain = create_domain(starting_config(config, config.adapt is not None), comm)
    medium = domain.medium
    try:
        problem = create_problem(config, comm, domain, must_fit=False)
    except InputError as refusal:
        # Closed pores cannot take the default source, but upscaling has no use for it.
        if not medium.has_voids or {"source", "boundary"} & set(config.raw):
            raise
        lines = [*medium.description, f"only `msfem upscale` can take this: {refusal}"]
        warnings = []
    else:
        lines, warnings = on_root(comm, lambda: _describe(problem, comm.size)), problem.warnings
    lines += on_root(comm, lambda: _describe_upscaling(config, medium, comm.size))
    warnings = [*likely_slips(config, "check"), *medium.warnings, *warnings]
    return [*lines, *(f"warning: {text}" for text in warnings), *study]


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
        *_cost("cost", forecast_run(problem, ranks), ranks),
        *["adaptivity starts from this, and may take many times as long"] * adaptive,
    ]


def _describe_upscaling(config: Config, medium: Medium, ranks: int) -> list[str]:
    if not isinstance(medium, VoxelMedium) or not suits_voxels(config, medium):
        return []
    if medium.has_voids and config.upscale.conditions == "flux":
        return []  # which `upscale` refuses
    label = "cost of `msfem upscale`" + ", before any tolerance" * bool(config.upscale.tolerance)
    return _cost(label, forecast_upscale(config, medium, ranks), ranks)


def _cost(label: str, forecast: Forecast, ranks: int) -> list[str]:
    available, seconds = min(memory_limits().values()), float(f"{forecast.seconds:.2g}")
    short = f"a node here has {gigabytes(available)} for this job, so use more nodes or memory"
    return [
        f"{label}: roughly {seconds:,.12g} s on {ranks} rank{'s' * (ranks > 1)} "
        f"and {gigabytes(forecast.bytes)} of memory in all, before any output",
        *[f"warning: {short}"] * bool(forecast.bytes > available),
    ]
