"""Fine fields and element maps, rebuilt from an evaluation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.space import cellwise
from msfem_dolfinx.media.voxels import VoxelMedium
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import Solution
from msfem_dolfinx.results.outcome import ElementField, ElementMaps, Outcome, Voxels


def create_outcome(evaluation: Evaluation, summary: dict[str, Any]) -> Outcome:
    return case_outcome(evaluation.stage, evaluation.solution, evaluation.bound, summary)


def case_outcome(
    stage: OfflineStage, solution: Solution, bound: Bound, summary: dict[str, Any], case: int = 0
) -> Outcome:
    """Collective."""
    plan, medium = stage.plan, stage.plan.medium

    @lru_cache(maxsize=8)  # so that a loop over nearby points solves each element once
    def field(position: int) -> ElementField | None:
        problem = stage.problem(stage.elements[position])
        if not problem.medium.conducting.count:
            return None
        return element_field(problem, *solve_again(problem, solution, position, case))

    def fields(positions: Iterable[int] | None = None) -> Iterator[ElementField]:
        chosen = range(len(stage.elements)) if positions is None else positions
        return (found for found in map(field, map(int, chosen)) if found)

    return Outcome(
        stage.comm,
        summary,
        medium.axes,
        plan.mesh.box,
        plan.mesh.cell.name,
        _maps(plan, stage.elements, bound.local[:, case]),
        fields,
        stage.comm.allreduce(max((e.degree for e in stage.elements), default=1), op=MPI.MAX),
        Voxels(medium.faces, medium.storage_order) if isinstance(medium, VoxelMedium) else None,
    )


def solve_again(
    problem: CellProblem, solution: Solution, position: int, case: int
) -> tuple[np.ndarray, np.ndarray]:
    """The nodal values of u_H and the moments of s, on the element at a position on this rank."""
    given = (solution.coefficients, solution.tractions, solution.weights)
    potential, flux = problem.solve_case(*(array[position, :, case] for array in given))
    return potential if solution.level is None else potential + solution.level[case], flux


def element_field(problem: CellProblem, potential: np.ndarray, flux: np.ndarray) -> ElementField:
    space, tables, cells = problem.space, problem.space.shapes, problem.space.mesh.cells
    moments = flux_layout(space.topology, space.degree).by_cell(flux[:, None])[:, :, 0]
    slopes = space.differences(potential[:, None])[:, :, 0]
    (stiffness, scales), (mass, _) = space.scaled_stiffness, space.scaled_flux_mass
    driving = (
        _times(stiffness[:, 1:, 1:], slopes) * scales[:, 0] - 2 * moments @ tables.pairing[:, 1:]
    )
    error = np.einsum("cn,cn->c", slopes, driving)
    error += np.einsum("cm,cm->c", moments, _times(mass, moments)) / scales[:, 0, 0]
    mean = _times(cells.jacobians, moments @ np.tensordot(tables.weights, tables.fluxes, 1).T)
    return ElementField(
        problem.element.index,
        cells.cell.name,
        space.mesh.points,
        space.topology.cells,
        potential[: len(space.mesh.points)],
        space.degree,
        potential[space.dofmap],
        space.dofmap,
        moments,
        mean * (cells.cell.volume / cells.measures[:, None]),
        space.coefficient.means,
        np.maximum(error, 0),
    )


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return cellwise(matrices, vectors[:, :, None])[:, :, 0]


def _maps(plan: Plan, elements: list[Element], errors: np.ndarray) -> ElementMaps:
    vertices = plan.mesh.cell.vertices
    corners = np.reshape([e.frame.map(vertices) for e in elements], (-1, *vertices.shape))
    return ElementMaps(corners, lambda: {"error": errors, **_choices(plan, elements)})


def _choices(plan: Plan, elements: list[Element]) -> dict[str, np.ndarray]:
    rows = []
    for element in elements:
        choice = plan.basis and plan.basis.choice(element)
        source = plan.mesh.ancestor(choice.source) if choice and choice.source else element
        grid = source.grid.coarsened(choice.stride if choice else 1)
        h = (np.linalg.norm(source.frame.axes, axis=0) / grid.counts).max()
        basis = (
            (choice.degree, 0, choice.oversampling)
            if choice
            else (element.degree, plan.enrichment.face_modes(element), 0)
        )
        rows.append((element.size, h, *basis))
    names = ("H", "h", "degree", "modes", "oversampling")
    return dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True))
