"""The figures of the 2D examples."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import reference
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.classical.bases import local_basis
from msfem_dolfinx.results.outcome import ElementField
from msfem_dolfinx.workflows.setup import create_problem
from paper.examples import WORLD, configure, fine_solution, gather_bounds, gather_fields, solve

_PIXELS = {"periodic": 150, "fibre": 250, "crack": 160}  # each holds whole fine cells
_BASES = {
    "linear": "{kind: linear}",
    "oscillatory": "{kind: oscillatory}",
    "oversampled by eps/2": "{kind: oversampled, oversampling: eps/2}",
    "composed, order 2": "{kind: composed, order: 2}",
    "taylor, order 2": "{kind: taylor, order: 2}",
}


def example_figures(example: str) -> Iterator[tuple[str, Figure]]:
    """Solutions, fluxes and errors at the paper's settings. Collective; on rank 0 only."""
    outcome = solve(example)
    fields, (corners, bounds) = gather_fields(outcome), gather_bounds(outcome)
    if WORLD.rank:
        return
    exact, pixels = fine_solution(example).fine, _PIXELS[example]
    gradient = reference.broken_gradient(fields, exact.points)
    coefficient, gap = exact.tensors[:, 0, 0], exact.gradient - gradient

    def image(values: np.ndarray, count: int = pixels) -> np.ndarray:
        return _means(exact.points, values, exact.weights, count)

    centres = corners.mean(axis=1)
    count = round(np.sqrt(len(centres)))
    squares = _means(centres, bounds**2, np.ones(len(bounds)), count)
    true_squares = image(coefficient * (gap**2).sum(axis=1), count) / count**2
    solutions = image(exact.values), _solution_image(fields, pixels)
    fluxes = image(coefficient * exact.gradient[:, 0]), image(coefficient * gradient[:, 0])

    figure = Figure(figsize=(13, 5.6), layout="constrained")
    first, second, third, fourth = figure.subplots(2, 4).T
    for column, name, pair in ((first, "solution", solutions), (second, "flux along x", fluxes)):
        low, high = np.quantile(pair, (0.001, 0.999))
        for axes, whose, values in zip(column, ("Exact", "MsFEM"), pair, strict=True):
            _show(axes, f"{whose} {name}", values, vmin=low, vmax=high)
    _show(third[0], "$|u - u_H|$", np.abs(solutions[0] - solutions[1]), cmap="magma")
    slopes = image(np.abs(gap[:, 0]))
    title = r"$|\partial_x (u - u_H)|$"
    _show(third[1], title, slopes, cmap="magma", vmax=np.quantile(slopes, 0.999))
    _show(fourth[0], "Squared bound by element", squares, cmap="YlOrRd")
    _show(fourth[1], "Local effectivity", np.sqrt(squares / true_squares), cmap="Blues")
    yield example, figure


def shape_figures() -> Iterator[tuple[str, Figure]]:
    """One function of each basis on the periodic example's middle element. Collective."""
    settings = "fine.size=eps/10", "estimator={refine: 1, degree: 1}"
    configs = [configure("periodic", [*settings, f"basis={basis}"]) for basis in _BASES.values()]
    plans = [create_problem(config, WORLD).plan for config in configs]
    if WORLD.rank:
        return
    figure = Figure(figsize=(13, 2.5), layout="constrained")
    for axes, name, plan in zip(figure.subplots(1, len(plans)), _BASES, plans, strict=True):
        elements = map(plan.mesh.element, range(len(plan.mesh)))
        element = next(e for e in elements if np.allclose(e.frame.origin, 0.4))
        shape = local_basis(plan, plan.basis, element, ResultCache()).shapes()[:, 0]
        points = element.frame.map(element.grid.mesh.node_points(1))
        shown = axes.tricontourf(*points.T, shape, np.linspace(-0.2, 1, 25), extend="both")
        axes.set(title=name, aspect="equal", xticks=(0.4, 0.6), yticks=(0.4, 0.6))
    figure.colorbar(shown, ax=figure.axes, ticks=(0, 0.5, 1))
    yield "shape_functions", figure


def _means(points: np.ndarray, values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Weighted means over the count x count squares of the unit square."""
    squares = (points * count).astype(int) @ (count, 1)
    sums, totals = (np.bincount(squares, w, count**2) for w in (weights * values, weights))
    return (sums / totals).reshape(count, count)


def _solution_image(fields: list[ElementField], pixels: int) -> np.ndarray:
    centres = np.concatenate([field.points[field.cells].mean(axis=1) for field in fields])
    values = np.concatenate([field.cell_solution.mean(axis=1) for field in fields])
    return _means(centres, values, np.ones(len(values)), pixels)


def _show(axes: Axes, title: str, values: np.ndarray, **style: Any) -> None:
    shown = axes.imshow(values.T, origin="lower", extent=(0, 1, 0, 1), **style)
    axes.figure.colorbar(shown, ax=axes)
    axes.set(title=title, xticks=(0, 0.5, 1), yticks=(0, 0.5, 1))
