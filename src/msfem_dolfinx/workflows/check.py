"""`msfem check`: how the input was understood, and what a run would cost."""

from __future__ import annotations

from dataclasses import replace
from math import prod

from mpi4py import MPI

from msfem_dolfinx.adapt.start import starting_config
from msfem_dolfinx.config import Config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.memory import gigabytes, resident_bytes
from msfem_dolfinx.core.parallel import on_root, together
from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.problem.quantities import inner_parts
from msfem_dolfinx.results.summary import MethodChoice
from msfem_dolfinx.workflows.blocks import block_counts, wants_blocks
from msfem_dolfinx.workflows.capacity import estimate_memory, memory_warning, voxel_estimate
from msfem_dolfinx.workflows.forecast import (
    Forecast,
    forecast_blocks,
    forecast_run,
    forecast_upscale,
    upscale_cases,
)
from msfem_dolfinx.workflows.goal import Problem
from msfem_dolfinx.workflows.method import choose_method
from msfem_dolfinx.workflows.remarks import describe_data, likely_slips
from msfem_dolfinx.workflows.setup import create_problem


def check(config: Config, comm: MPI.Intracomm) -> list[str]:
    """Lines for a person to read. Collective."""
    domain = create_domain(starting_config(config, config.adapt is not None), comm)
    medium, estimates = domain.medium, []
    method = choose_method(config, medium, "upscale")
    blocks = block_counts(config, medium) if wants_blocks(config) else None
    try:
        problem = create_problem(config, comm, domain, must_fit=False)
    except InputError as refusal:
        if not _is_for_upscale_alone(config, medium):
            raise
        lines = [*medium.description, f"only `msfem upscale` can take this: {refusal}"]
        lines.append(f"method: {method}")
        warnings, cost = [], None
    else:
        estimates.append(estimate_memory(problem.plan, comm.size))
        if isinstance(medium, VoxelMedium) and problem.method.name == "voxels":
            estimates = [voxel_estimate(medium, problem.cases.shape[1], comm.size)]
        with together(comm):  # the last rank always has elements
            own = forecast_run(problem, comm.size) if comm.rank == comm.size - 1 else None
        cost = comm.bcast(own, root=comm.size - 1)
        lines, warnings = _describe(problem, method, cost, comm.size), problem.warnings
    # `upscale` refuses to drive a flux into voids.
    if not ((medium.least or medium).has_voids and config.upscale.conditions == "flux"):
        if isinstance(medium, VoxelMedium) and method.name == "voxels":
            estimates.append(voxel_estimate(medium, upscale_cases(config, medium), comm.size))
        lines += on_root(
            comm, lambda: _describe_upscaling(config, medium, method, blocks, cost, comm.size)
        )
    short = dict.fromkeys(filter(None, [memory_warning(config, own, comm) for own in estimates]))
    warnings = [*short, *likely_slips(config, "check"), *medium.warnings, *warnings]
    return [*lines, *(f"warning: {text}" for text in warnings)]


def _is_for_upscale_alone(config: Config, medium: Medium) -> bool:
    """Closed pores cannot take the default source, nor the voxel method all of a run's data."""
    if medium.least is not None:
        return True
    has_data = bool({"source", "boundary"} & set(config.raw))
    if config.method == "voxels":
        return "upscale" in config.raw or not has_data
    return medium.has_voids and not has_data


def _describe(problem: Problem, upscaling: MethodChoice, cost: Forecast, ranks: int) -> list[str]:
    plan, load, mesh = problem.plan, problem.load, problem.plan.mesh
    element, graded = mesh.samples()
    fine_cells = (len(mesh) - len(graded)) * element.grid.cell_count
    fine_cells += sum(larger.grid.cell_count for larger in graded)
    box = " x ".join(f"[{low:g}, {high:g}]" for low, high in mesh.box.T)
    kinds = {"Dirichlet": list(load.dirichlet), "Neumann": list(load.neumann)}
    kinds["Robin"] = list(plan.boundary.robin)
    named = {*load.neumann, *plan.boundary.anchors, *inner_parts(mesh)}
    kinds["insulated"] = [part for part in mesh.parts if part not in named]
    if plan.basis is None:
        basis = f"enriched, {plan.enrichment.modes} modes per face"
    else:
        choice = plan.basis.default
        cells = element.grid.coarsened(choice.stride).cell_count
        basis = f"{plan.basis.kind}, on {cells} cells of degree {choice.degree} per element"
    shape = "groups of cells" if mesh.is_distributed else mesh.cell.name
    adaptive = problem.config.adapt is not None
    discretisation = [
        f"coarse mesh: {len(mesh)} elements ({shape})",
        f"fine grid: about {fine_cells} cells of degree {element.degree}",
        f"basis: {basis}",
    ]
    return [
        *plan.medium.description,
        f"domain: {box} in {', '.join(plan.medium.axes)}",
        "boundary: "
        + "; ".join(f"{kind} on {', '.join(parts)}" for kind, parts in kinds.items() if parts),
        *describe_data(problem.config),
        f"method: {problem.method}",
        *[f"method of `msfem upscale`: {upscaling}"] * (upscaling != problem.method),
        *discretisation * (problem.method.name == "multiscale"),
        _cost("cost", cost, ranks),
        *["adaptivity starts from this, and may take many times as long"] * adaptive,
    ]


def _describe_upscaling(
    config: Config,
    medium: Medium,
    method: MethodChoice,
    blocks: list[int] | None,
    run: Forecast | None,
    ranks: int,
) -> list[str]:
    """A line where its cost is not much like that of a `run`."""
    if isinstance(medium, VoxelMedium) and method.name == "voxels":
        cost = forecast_upscale(config, medium, ranks)
    elif blocks:
        # Only `fixed` conditions need an offline stage for each direction.
        directions = len(config.upscale.directions or medium.axes)
        stages = directions if config.upscale.conditions == "fixed" else 1
        cost = run or Forecast(0, ranks * resident_bytes())
        cost = replace(cost, seconds=stages * cost.seconds)
    else:
        return []
    label = "cost of `msfem upscale`"
    if medium.least is not None:  # the two ends of its ranges are solved in turn
        cost = replace(cost, seconds=2 * cost.seconds)
    if blocks:
        count, seconds = prod(blocks), forecast_blocks(config, medium, blocks, ranks * cost.seconds)
        cost = replace(cost, seconds=cost.seconds + seconds / min(ranks, count))
        label += f" with its {count:,} block{'s' * (count > 1)}"
    return [_cost(label + ", before any tolerance" * bool(config.upscale.tolerance), cost, ranks)]


def _cost(label: str, forecast: Forecast, ranks: int) -> str:
    seconds = float(f"{forecast.seconds:.2g}")
    return (
        f"{label}: roughly {seconds:,.12g} s on {ranks} rank{'s' * (ranks > 1)} "
        f"and {gigabytes(forecast.bytes)} of memory in all, before any output"
    )
