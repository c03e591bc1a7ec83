"""Collects, for one element, all that its fine spaces miss of the loads."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.data.lifting import Lifting, dirichlet_entities, lift
from msfem_dolfinx.offline.data.oscillation import sample_data
from msfem_dolfinx.offline.reduce.records import DataBounds
from msfem_dolfinx.problem.loads import evaluate, has_degree

_ROUNDING = 64 * np.finfo(np.float64).eps


def bound_data(problem: CellProblem) -> tuple[DataBounds, np.ndarray]:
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
        sampled = ~polynomial(degrees[1])
        unseen = _unseen(problem, degrees[1]) if sampled.any() else 0
        unsure = np.maximum(lifting.doubt + unseen, 0)
        lifting = Lifting(lifting.gram * np.outer(missed, missed), unsure * sampled)
        exact &= ~sampled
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


def _lift_mismatch(problem: CellProblem, degrees: tuple[int, int]) -> Lifting:
    element, space, (is_given, nodal) = problem.element, problem.space, problem.dirichlet

    def mismatch(part: str, numbers: np.ndarray, points: np.ndarray) -> np.ndarray:
        images = space.mesh.cells[numbers].map(points).reshape(-1, element.dim)
        given = np.column_stack(
            [evaluate(load.dirichlet.get(part), images) for load in problem.loads]
        )
        nodes = space.dofmap[numbers]
        # Relative to one of each cell's values, so that a constant leaves no rounding error.
        offsets = nodal[nodes[range(len(nodes)), is_given[nodes, 0].argmax(axis=1)], None]
        values = is_given[nodes] * (nodal[nodes] - offsets)
        interpolant = element.cell.shape_values(space.degree, points) @ values
        return given.reshape(interpolant.shape) - offsets - interpolant

    entities = dirichlet_entities(problem.plan, element)
    largest = space.coefficient.eigenvalue_range[1]
    return lift(
        element.grid, space.mesh.cells, largest, entities, mismatch, degrees, len(problem.loads)
    )


def _unseen(problem: CellProblem, degree: int) -> np.ndarray:
    """(loads,) about the energy of what lies between the nodes at which the lifting samples u_D.

    Checked quadrature finds narrow features that the lifting's two degrees both step over.
    The energy of the data's last digits is taken off, or a large offset would look rough.
    """
    element, space = problem.element, problem.space
    cell, order = element.cell.side_cell, (degree + 1) // 2
    points, weights = sampling.rule(cell, order)
    energy = np.zeros(len(problem.loads))
    for side in problem.plan.sides(element, "dirichlet"):
        numbers = element.grid.side_facets(side)
        facets = space.mesh.facets(numbers)
        data = [load.dirichlet.get(str(element.side_parts[side])) for load in problem.loads]
        nodes = facets.map(cell.nodes(degree)).reshape(-1, element.dim)
        nodal = np.column_stack([evaluate(datum, nodes) for datum in data])
        seen = cell.shape_values(degree, points) @ nodal.reshape(len(facets), -1, len(data))
        given = sample_data(data, facets, order)
        rounding = (_ROUNDING * np.abs(seen).max(axis=1)) ** 2
        squares = weights @ (given.values - seen) ** 2 + given.tails - rounding
        largest = space.coefficient.eigenvalue_range[1][space.topology.facet_cells(numbers)[0]]
        energy += largest * facets.measures * degree**2 / facets.diameters @ squares
    return energy


def _mismatch_work(problem: CellProblem) -> tuple[np.ndarray, np.ndarray]:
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
