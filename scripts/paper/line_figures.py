"""The figures of the 1D example."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import reference
from matplotlib.figure import Figure

from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.classical.bases import local_basis
from msfem_dolfinx.workflows.setup import create_problem
from paper.examples import (
    WORLD,
    configure,
    fine_solution,
    gather_bounds,
    gather_fields,
    oned_coefficient,
    solve,
)

_SIZES = {"H": "fine.size=0.2", "eps/5": "fine.size=eps/5", "eps/20": "fine.size=eps/20"}


def line_figures() -> Iterator[tuple[str, Figure]]:
    """Collective. The figures come on rank 0 only."""
    plans = [create_problem(configure("oned", [size]), WORLD).plan for size in _SIZES.values()]
    outcomes = [solve("oned", size) for size in _SIZES.values()]
    solutions = [gather_fields(outcome) for outcome in outcomes]
    maps = [gather_bounds(solve("oned", f"coarse.cells={count}")) for count in (5, 10, 20)]
    if WORLD.rank:
        return
    exact = fine_solution("oned").fine
    order = np.argsort(exact.points[:, 0])
    x = exact.points[order]
    coefficient = oned_coefficient(x.T)

    figure = Figure(figsize=(11, 5.4), layout="constrained")
    columns = figure.subplots(2, 3, sharex=True, sharey="row").T
    for (top, bottom), size, plan, outcome, fields in zip(
        columns, _SIZES, plans, outcomes, solutions, strict=True
    ):
        for element in map(plan.mesh.element, range(len(plan.mesh))):
            nodes = element.frame.map(element.grid.mesh.node_points(element.degree))[:, 0]
            shapes, along = (
                local_basis(plan, plan.basis, element, ResultCache()).shapes(),
                nodes.argsort(),
            )
            for end in range(2):
                top.plot(nodes[along], shapes[along, end], f"C{element.index + end}", linewidth=1)
        top.set_title(f"Shape functions, h = {size}")
        bottom.plot(x, exact.values[order], "k", linewidth=1, label="exact")
        points = np.concatenate([field.points[:, 0] for field in fields])
        bottom.plot(points, np.concatenate([f.solution for f in fields]), "C3", label="MsFEM")
        error = reference.example_error("oned", outcome.summary)[1] / exact.energy_norm
        bottom.set(title=f"Solution: error {error:.2%} of the norm of u", xlabel="x")
    columns[0, 1].legend()
    yield "oned_solutions", figure

    figure = Figure(figsize=(11, 5.4), layout="constrained")
    top, bottom = figure.subplots(2, 3, sharex=True)
    top[0].plot(x, coefficient, "k", linewidth=0.6)
    slopes = {"MsFEM": reference.broken_gradient(solutions[-1], x), "exact": exact.gradient[order]}
    for (label, slope), colour in zip(slopes.items(), ("C3", "k"), strict=True):
        top[1].plot(x, slope, colour, linewidth=0.6, label=label)
        top[2].plot(x, coefficient * slope[:, 0], colour, linewidth=0.6)
    top[1].legend()
    for axes, title in zip(top, ("Coefficient", "Gradient", "Flux"), strict=True):
        axes.set_title(title if axes is top[0] else f"{title}, h = eps/20")
    for axes, (corners, bounds) in zip(bottom, maps, strict=True):
        left, right = corners[:, :, 0].T
        axes.bar(left, bounds**2, right - left, align="edge", edgecolor="k")
        axes.set(title=f"Squared bound, H = {1 / len(left):g}", xlabel="x")
    yield "oned_fluxes", figure
