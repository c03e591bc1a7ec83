"""Energy norms of u_H from the fine fields, where the coarse matrices cannot give them.

On cells of aspect ratio r the basis functions have r^2 times the energy of a combination that
varies along them, and so has the rounding of their products. Gradients lose only a factor r.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.fem.coefficient import component_tensors
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.fields import coordinates, dot
from msfem_dolfinx.online.model import Solution

_LOST = 1e-4
"""The rounding allowance, as a share of the energy, from which the fine fields are worth it."""


def lost_energies(comm: MPI.Intracomm, solution: Solution, bound: Bound) -> np.ndarray:
    """(k,) which cases need the fine fields for their energy. Collective."""
    return total(comm, solution.potential.noise.sum(axis=0)) > _LOST * bound.energy_norm**2


def with_true_energy(stage: OfflineStage, solution: Solution, bound: Bound) -> Bound:
    """The bound, with its energies summed from the fine fields if need be. Collective."""
    if not (lost := lost_energies(stage.comm, solution, bound)).any():
        return bound
    energy = np.zeros(lost.sum())
    with together(stage.comm):
        for element, relative, weights in zip(
            stage.elements, solution.relative, solution.weights, strict=True
        ):
            problem = stage.problem(element)
            if not problem.medium.conducting.count:
                continue
            for at, case in enumerate(np.flatnonzero(lost)):
                # As for the fields that are returned, since another way would round otherwise.
                values, ambient = problem.solve_potential(relative[:, case], weights[:, case])
                energy[at] += _energies(problem.space, values)[0]
                if (layer := problem.space.robin) is not None:
                    drops = layer.drops(element.degree, values, ambient)
                    energy[at] += (drops * (layer.conductance @ drops)).sum()
    squares = bound.energy_norm**2
    squares[lost] = total(stage.comm, energy)
    potential_energy = bound.potential_energy + (squares - bound.energy_norm**2) / 2
    return replace(bound, energy_norm=np.sqrt(squares), potential_energy=potential_energy)


def norm_without_layers(stage: OfflineStage, solution: Solution, case: int) -> float:
    """The energy norm of u_H in the medium alone, without its Robin layers. Collective."""
    potential, margin = solution.potential, stage.records.reduced.margin
    margins = coordinates(margin, solution.relative, solution.weights)
    energies = (potential.squares - potential.noise - dot(margins, margins))[:, case]
    with together(stage.comm):
        for at, element in enumerate(stage.elements):
            if not stage.plan.boundary.sides(element, "robin"):
                continue
            if (problem := stage.problem(element)).medium.conducting.count:
                given = solution.relative[at, :, case], solution.weights[at, :, case]
                energies[at] = _energies(problem.space, problem.solve_potential(*given)[0])[0]
    return max(float(total(stage.comm, energies.sum())), 0.0) ** 0.5


def _energies(space: LocalSpace, potentials: np.ndarray) -> np.ndarray:
    """(k,) of (nodes, k) potentials, from their gradients at the points of the fixed rule."""
    cells, shapes, values = space.mesh.cells, space.shapes, space.coefficient.direct
    if space.coefficient.margins is not None:
        values = values - space.coefficient.margins[:, :, 0]
    slopes = shapes.gradients[None, :, :, 1:] @ space.differences(potentials)[:, None]
    gradients = np.linalg.inv(cells.jacobians).swapaxes(1, 2)[:, None] @ slopes
    tensors = np.tensordot(values, component_tensors(cells.cell.dim, values.shape[2]), 1)
    return cells.measures @ (shapes.weights @ (gradients * (tensors @ gradients)).sum(axis=2))
