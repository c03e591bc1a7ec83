"""Fine fields and element maps, rebuilt from an evaluation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.charts import split
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.space import cellwise
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.voxels import VoxelMedium
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.groups.group import Group
from msfem_dolfinx.mesh.unstructured import UnstructuredMesh
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.explicit import ExplicitSystem
from msfem_dolfinx.online.model import Solution
from msfem_dolfinx.results.outcome import (
    Basis,
    ElementField,
    ElementMaps,
    FieldReader,
    Names,
    Outcome,
    Voxels,
)


@dataclass(frozen=True)
class CellErrors:
    """The squared constitutive errors of all cells between the `faces` along each axis."""

    faces: Sequence[np.ndarray]
    squares: np.ndarray

    def at(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(self.faces, points.T, strict=True)
        return self.squares[tuple(np.searchsorted(faces, x) - 1 for faces, x in pairs)]

    def within(self, lower: np.ndarray, upper: np.ndarray) -> float:
        """Their sum over a box of whole cells."""
        axes = zip(self.faces, lower, upper, strict=True)
        spans = (slice(*np.searchsorted((f[:-1] + f[1:]) / 2, (a, b))) for f, a, b in axes)
        return float(self.squares[tuple(spans)].sum())


@dataclass(frozen=True, kw_only=True)
class BetterFlux(Evaluation):
    """One case's bound is that of a better flux than its fields have, and so are `cell_errors`."""

    cell_errors: CellErrors


@dataclass(frozen=True, kw_only=True)
class MultiscaleOutcome(Outcome):
    """With the evaluation behind it, and which of that one's cases it is."""

    evaluation: Evaluation
    case: int


def create_outcome(
    evaluation: Evaluation, summary: dict[str, Any], case: int = 0
) -> MultiscaleOutcome:
    """Collective."""
    found = case_outcome(evaluation.stage, evaluation.solution, evaluation.bound, summary, case)
    found = replace(found, corrections=evaluation.corrections.get(case))
    if isinstance(evaluation, BetterFlux):
        found = replace(found, fields=partial(_with_errors, found.fields, evaluation.cell_errors))
    return MultiscaleOutcome(**vars(found), evaluation=evaluation, case=case)


def _with_errors(
    fields: FieldReader, errors: CellErrors, positions: Iterable[int] | None = None
) -> Iterator[ElementField]:
    return (replace(own, error=errors.at(own.geometry.centres)) for own in fields(positions))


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
        found = element_field(problem, *solve_again(problem, solution, position, case))
        return _labelled(_curved(found, problem), problem, plan.mesh.parts)

    def fields(positions: Iterable[int] | None = None) -> Iterator[ElementField]:
        chosen = range(len(stage.elements)) if positions is None else positions
        return (found for found in map(field, map(int, chosen)) if found)

    return Outcome(
        stage.comm,
        summary,
        medium.axes,
        plan.mesh.box if medium.bends is None else medium.bends.widened(plan.mesh.box),
        plan.mesh.cell.name,
        _maps(plan, stage.elements, bound.local[:, case]),
        fields,
        stage.comm.allreduce(max((e.degree for e in stage.elements), default=1), op=MPI.MAX),
        Voxels.of(medium) if isinstance(medium, VoxelMedium) else None,
        _names(plan, summary.get("config") or {}),
        plan.basis is None or plan.basis.conforming,
        _basis(stage, solution, case),
        medium.bends,
    )


def _curved(field: ElementField, problem: CellProblem) -> ElementField:
    """With the means of the flux and of A on the curved cells."""
    medium, cells = problem.medium.whole, problem.space.mesh.cells
    if medium.bends is None or not len(at := split(medium.bends, cells)[1]):
        return field
    own, (nodes, weights) = cells[at], sampling.rule(cells.cell, field.degree)
    field, points = replace(field, bends=medium.bends), own.map(nodes)
    shares = weights * np.linalg.det(medium.bends.jacobians(own.map(own.cell.vertices), points))
    shares /= shares.sum(axis=1, keepdims=True)
    fluxes = field.flux_in(at.repeat(len(nodes)), np.tile(nodes, (len(at), 1)))
    field.flux[at] = np.einsum("cp,cpd->cd", shares, fluxes.reshape(points.shape))
    regions = None if own.regions is None else own.regions.repeat(len(nodes))
    values = medium.sample(medium.bends.map(points).reshape(-1, medium.dim), regions)
    traces = np.trace(tensors.widened(values, 2, medium.dim), axis1=1, axis2=2) / medium.dim
    means = field.coefficient.copy()
    means[at] = (shares * traces.reshape(shares.shape)).sum(axis=1)
    return replace(field, coefficient=means)


def _labelled(field: ElementField, problem: CellProblem, parts: tuple[str, ...]) -> ElementField:
    element, mesh, rows = problem.element, problem.space.mesh, [field.part_facets]
    for side, part in enumerate(element.side_parts):
        if part is not None:
            cells, sides = mesh.topology.facet_cells(problem.facets([side]))
            rows.append(np.array([cells, sides, np.full(len(cells), parts.index(part))]))
    splits = round((len(field.cells) / len(element.cells)) ** (1 / mesh.topology.cell.dim))
    return replace(field, part_facets=np.hstack(rows), parents=mesh.parents, splits=splits)


def _names(plan: Plan, config: Mapping[str, Any]) -> Names:
    mesh, held = plan.mesh, plan.mesh.held
    if isinstance(mesh, BoxMesh):
        return Names(mesh.parts, slits=tuple(mesh.layout.cutouts[n] for n in mesh.layout.slits))
    assert isinstance(mesh, UnstructuredMesh) and held is not None
    coefficient = config.get("coefficient")
    preferred = frozenset(coefficient.get("regions", ()) if isinstance(coefficient, dict) else ())
    return Names(mesh.parts, mesh.inner, held.groups, preferred, held.part_tags, held.region_tags)


def _basis(stage: OfflineStage, solution: Solution, case: int) -> Basis:
    floating = not stage.plan.boundary.anchors
    problem_at = lru_cache(maxsize=8)(lambda position: stage.problem(stage.elements[position]))

    def values(index: int, coefficients: np.ndarray, with_data: bool) -> np.ndarray:
        problem = problem_at(position := index - stage.elements[0].index)
        nodal = problem.nodal_values(coefficients, with_data * solution.weights[position, :, case])
        level = solution.level[case] if with_data and solution.level is not None else 0
        return nodal[problem.space.dofmap] + level

    system = partial(ExplicitSystem, stage.comm, stage.records, solution, case, floating)
    return Basis(cache(system), values)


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

    def groups() -> tuple[np.ndarray, np.ndarray]:
        own = [element.cells.map(vertices) for element in elements]
        return np.concatenate(own), np.repeat(np.arange(len(own)), [*map(len, own)])

    def values() -> dict[str, np.ndarray]:
        return {"error": errors, **_choices(plan, elements)}

    has_groups = any(isinstance(element, Group) for element in elements)
    return ElementMaps(corners, values, groups if has_groups else None)


def _choices(plan: Plan, elements: list[Element]) -> dict[str, np.ndarray]:
    rows = []
    for element in elements:
        choice = plan.basis and plan.basis.choice(element)
        source = plan.mesh.ancestor(choice.source) if choice and choice.source else element
        grid = source.grid.coarsened(choice.stride if choice else 1)
        if isinstance(element, Group):
            h = np.linalg.norm(element.cells.jacobians, axis=1).max() / element.grid.each.count
        else:
            h = (np.linalg.norm(source.frame.axes, axis=0) / grid.counts).max()
        basis = (
            (choice.degree, 0, choice.oversampling)
            if choice
            else (element.degree, plan.enrichment.face_modes(element), 0)
        )
        rows.append((element.size, h, *basis))
    names = ("H", "h", "degree", "modes", "oversampling")
    return dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True))
