"""The periodic example at h = eps/5, down to eps = 0.001.

For any conforming v with a bound b and a lower bound l on its error, the least potential energy
J(u) lies between J(v) - b^2/2 and J(v) - l^2/2. The squared error of u_H is 2 (J(u_H) - J(u)), so
the first of those gives exactly |s - A grad u_H|^2 for the flux s behind b. We take v and s from
a finer coarse mesh of repeated elements, and need only the potential energy of u_H.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from msfem_dolfinx.core.parallel import on_root
from msfem_dolfinx.mesh.reference import quadrature
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.classical.bases import local_basis
from msfem_dolfinx.workflows.setup import create_problem
from paper.examples import WORLD, Interval, configure, solve
from paper.table import Table, effectivity, relative

PAPER = {0.04: 1.08, 0.01: 1.12, 0.004: 1.10, 0.001: 1.15}
_LIMITS = {0.04: 1.05, 0.01: 1.05, 0.004: 1.10, 0.001: 1.15}
_LEAST_EPS_ON_OWN_MESH = 0.01
_ELEMENTS = _CELLS_PER_PERIOD = 5


def effectivity_table(smallest: float, path: Path | None = None) -> Table:
    """Collective."""
    table = Table(
        "Periodic example, 5 x 5 elements, linear basis, h = eps/5: the effectivity against eps",
        *("eps", "true error", "paper", "flux on the 5 x 5 elements"),
        *("flux on repeated elements", "limit", "met"),
        path=path,
    )
    for eps in (eps for eps in PAPER if eps >= smallest):
        norm, energy = linear_solution(eps)
        error = low, high = tuple(np.sqrt(2 * (energy - j)) for j in least_energy(eps)[::-1])
        bound, own = high, "not run"
        if eps >= _LEAST_EPS_ON_OWN_MESH:
            summary = solve("periodic", *_settings(eps)).summary
            bound = summary["error_bound"] if summary["guarantee"] != "none" else np.nan
            own = effectivity(bound, error)
        met = table.goal(low <= bound <= _LIMITS[eps] * low)
        cells = relative(error, norm), f"{PAPER[eps]:.2f}", own, f"at most {high / low:.4f}"
        table.add(f"{eps:g}", *cells, f"{_LIMITS[eps]:.2f}", met)
    return table


def least_energy(eps: float) -> Interval:
    """An interval for J(u), from enriched elements of at most ten periods. Collective."""
    summary = solve(
        "periodic",
        f"parameters.eps={eps}",
        f"coarse.cells={max(round(0.1 / eps), _ELEMENTS)}",
        "fine={size: eps/6, degree: 4}",
        "basis={kind: enriched, modes: 8, oversampling: 2*eps}",
    ).summary
    if summary["guarantee"] == "none":
        raise RuntimeError(" ".join(summary["warnings"]))
    energy = summary["potential_energy"]
    return energy - summary["error_bound"] ** 2 / 2, energy - summary["error_lower_bound"] ** 2 / 2


def linear_solution(eps: float) -> tuple[float, float]:
    """The energy norm and potential energy of u_H. Its 25 elements are alike. Collective."""
    settings = *_settings(eps), "estimator={refine: 1, degree: 1}"
    problem = create_problem(configure("periodic", settings), WORLD)
    plan, element = problem.plan, problem.plan.mesh.element(0)

    def energies() -> tuple[float, float]:
        mesh, side = element.fine_mesh(), element.grid.counts[0]
        shapes = local_basis(plan, plan.basis, element, ResultCache()).shapes()[mesh.topology.cells]
        points, weights = quadrature(element.cell, 60)  # exact to rounding on these cells
        slopes, stiffness = element.cell.shape_gradients(1, points), np.zeros((4, 4))
        numbers = np.arange(side**2).reshape(side, side)
        for i, j in np.ndindex(_CELLS_PER_PERIOD, _CELLS_PER_PERIOD):
            alike = numbers[i::_CELLS_PER_PERIOD, j::_CELLS_PER_PERIOD].ravel()
            values = plan.medium.sample(mesh.cells[alike[:1]].map(points)[0], None)
            matrix = np.einsum("q,qai,qaj->ij", weights * values, slopes, slopes)
            stiffness += np.tensordot(shapes[alike], matrix @ shapes[alike], ([0, 1], [0, 1]))
        work = problem.load.source.constant * shapes.mean(axis=(0, 1)) * element.size**2
        return _solve_coarse(stiffness, work, element.cell.vertices.astype(int))

    return on_root(WORLD, energies)


def _solve_coarse(
    stiffness: np.ndarray, work: np.ndarray, corners: np.ndarray
) -> tuple[float, float]:
    numbers = np.arange((_ELEMENTS + 1) ** 2).reshape(_ELEMENTS + 1, -1)
    matrix, load = np.zeros((numbers.size, numbers.size)), np.zeros(numbers.size)
    for origin in np.ndindex(_ELEMENTS, _ELEMENTS):
        dofs = numbers[*(origin + corners).T]
        matrix[np.ix_(dofs, dofs)] += stiffness
        load[dofs] += work
    free = numbers[1:-1, 1:-1].ravel()
    energy = load[free] @ np.linalg.solve(matrix[np.ix_(free, free)], load[free])
    return np.sqrt(energy), -energy / 2


def _settings(eps: float) -> tuple[str, str]:
    return f"parameters.eps={eps}", f"fine.size=eps/{_CELLS_PER_PERIOD}"
