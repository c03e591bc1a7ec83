"""Collects, for one element, all that its fine spaces miss of the loads."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.offline.balance import flux_layout
from msfem_dolfinx.offline.data_terms import sample_data
from msfem_dolfinx.offline.dirichlet import Lifting, dirichlet_entities, lift
from msfem_dolfinx.offline.loads import evaluate, has_degree
from msfem_dolfinx.offline.local import LocalProblem
from msfem_dolfinx.offline.records import DataBounds


def bound_data(problem: LocalProblem) -> tuple[DataBounds, np.ndarray]:
    """Also returns the flux columns' work on the Dirichlet mismatch, `Family.work`."""
    element, data, coefficient = problem.element, problem.data, problem.space.coefficient
    count = len(problem.loads)
    doubt = np.zeros((3, 2, count))
    doubt[0] = data.sources.doubt
    doubt[1] = sum(sampled.doubt for _, _, sampled in data.sides)
    exact = (
        np.all([sampled.exact for sampled in data.samples], axis=0) & coefficient.cellwise_constant
    )

    parts = set(dirichlet_entities(problem.plan, element).values())

    def polynomial(degree: int) -> np.ndarray:
        given = ([load.dirichlet.get(part) for part in parts] for load in problem.loads)
        return np.array([all(has_degree(datum, degree) for datum in data) for data in given])

    lifting = Lifting(np.zeros((count, count)), np.zeros(count))
    work = np.zeros((count, len(problem.outflow)))
    if element.dim > 1 and not polynomial(element.degree).all():
        degrees = (element.degree + 2, element.degree + (5 if element.dim == 2 else 4))
        lifting = _lift_mismatch(problem, degrees)
        missed = ~polynomial(element.degree)
        lifting = Lifting(lifting.gram * np.outer(missed, missed), lifting.doubt * missed)
        exact &= polynomial(degrees[1])
        work, doubt[2] = _mismatch_work(problem)
    low, high = coefficient.eigenvalue_range
    bounds = DataBounds(
        *data.oscillation(),
        lifting.gram,
        lifting.doubt,
        doubt,
        np.where(exact, 0.0, 1.0),
        np.array(float(not coefficient.resolved)),
        np.array([low.min(), high.max()]),
        coefficient.integrals(),
    )
    return bounds, work


def _lift_mismatch(problem: LocalProblem, degrees: tuple[int, int]) -> Lifting:
    element, space, nodal = problem.element, problem.space, problem.dirichlet[1]

    def mismatch(part: str, numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
        images = space.mesh.cells[numbers].map(points).reshape(-1, element.dim)
        given = np.column_stack(
            [evaluate(load.dirichlet.get(part), images) for load in problem.loads]
        )
        interpolant = element.cell.shape_values(space.degree, points) @ nodal[space.dofmap[numbers]]
        return given.reshape(interpolant.shape) - interpolant

    entities = dirichlet_entities(problem.plan, element)
    largest = space.coefficient.eigenvalue_range[1]
    return lift(
        element.grid, space.mesh.cells, largest, entities, mismatch, degrees, len(problem.loads)
    )


def _mismatch_work(problem: LocalProblem) -> tuple[np.ndarray, np.ndarray]:
    element, space, tables = problem.element, problem.space, problem.space.shapes
    layout, fluxes = flux_layout(space.topology, space.degree), problem.flux.columns
    work, doubt = np.zeros((len(problem.loads), fluxes.shape[1])), np.zeros((2, len(problem.loads)))
    for side in problem.plan.sides(element, "dirichlet"):
        facets = element.grid.side_facets(side)
        data = [load.dirichlet.get(str(element.side_parts[side])) for load in problem.loads]
        given = sample_data(data, space.mesh.facets(facets), space.degree)
        nodal = problem.dirichlet[1][space.topology.facet_nodes(space.degree, facets)]
        moments = (
            tables.facet_tests.T * tables.facet_weights @ given.values
            - tables.facet_pairing @ nodal
        )
        work += np.tensordot(moments, fluxes[layout.facet_dofs(facets)], ((0, 1), (0, 1)))
        doubt += given.doubt
    return work, doubt
