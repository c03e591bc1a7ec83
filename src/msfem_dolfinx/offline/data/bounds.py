"""Collects, for one element, all that its fine spaces miss of the loads."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.offline.cell_fluxes import CellFluxes
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.data.constants import inverse_trace_constant
from msfem_dolfinx.offline.data.lifting import Lifting, dirichlet_entities, lift, touching_cells
from msfem_dolfinx.offline.data.projection import (
    between_nodes,
    lifting_order,
    project_formula,
    sample_data,
)
from msfem_dolfinx.offline.reduce.records import DataBounds
from msfem_dolfinx.problem.loads import Datum, evaluate, has_degree

_UNSETTLED = 0.01
"""Two liftings that differ by this share of the mismatch could cost the guarantee."""
_SPECTRAL = 0.05
"""Two or three degrees more leave less than this of a smooth datum's difference."""


def bound_data(problem: CellProblem, fluxes: CellFluxes) -> tuple[DataBounds, np.ndarray]:
    """Also returns the flux columns' work on the Dirichlet mismatch, `Family.work`."""
    element, data, coefficient = problem.element, problem.data, problem.space.coefficient
    count = len(problem.loads)
    checks = np.zeros((3, 2, count))
    checks[0] = data.sources.unsettled, data.sources.sizes
    for _, _, sampled in data.sides:
        checks[1] += sampled.unsettled, sampled.sizes
    exact = (
        np.all([sampled.exact for sampled in data.samples], axis=0) & coefficient.cellwise_constant
    )

    parts = set(dirichlet_entities(problem.boundary, element).values())

    def polynomial(degree: int) -> np.ndarray:
        given = ([load.dirichlet.get(part) for part in parts] for load in problem.loads)
        return np.array([all(has_degree(datum, degree) for datum in data) for data in given])

    mismatch, (unlifted, work_error) = np.zeros((count, count)), np.zeros((2, count))
    work = np.zeros((count, fluxes.count + count))
    if element.dim > 1 and not polynomial(element.degree).all():
        degrees = (element.degree + 2, element.degree + (5 if element.dim == 2 else 4))
        missed, inexact = ~polynomial(element.degree), ~polynomial(degrees[1])
        lifting, degrees = _settled_lifting(problem, degrees, inexact)
        mismatch = lifting.gram * np.outer(missed, missed)
        for load in np.flatnonzero(inexact).tolist():
            unlifted[load] = lifting.unlifted[load] + _between_nodes(problem, load, degrees[1])
        exact &= ~inexact
        work, work_error, checks[2] = _mismatch_work(problem, fluxes.columns)
    low, high = coefficient.eigenvalue_range
    oscillation, tails, load_error = data.oscillation()
    robin = problem.robin
    beyond, unsure = robin.remainder()
    tails[1] += beyond
    exact &= robin.exact
    for sampled in robin.samples:
        checks[2] += sampled.unsettled, sampled.sizes
        exact &= sampled.exact
    bounds = DataBounds(
        oscillation=oscillation,
        tails=tails,
        mismatch=mismatch,
        unlifted=np.sqrt(unlifted),
        load_error=load_error + unsure,
        work_error=work_error,
        excess=np.array(coefficient.excess),
        unsettled=checks[:, 0],
        sizes=checks[:, 1],
        inexact=np.where(exact, 0.0, 1.0),
        unresolved=np.array(float(not (coefficient.resolved and robin.resolved))),
        eigenvalues=np.array([low.min(), high.max()]),
        integrals=coefficient.integrals(),
    )
    return bounds, work


def _settled_lifting(
    problem: CellProblem, degrees: tuple[int, int], inexact: np.ndarray
) -> tuple[Lifting, tuple[int, int]]:
    """On coarse cells, smooth data may need higher degrees, on which they then settle fast.

    A kink does not, and keeps the larger difference of the first two.
    """
    lifting = _lift_mismatch(problem, degrees)
    unsettled = inexact & (lifting.unlifted > _UNSETTLED**2 * np.diag(lifting.gram))
    if unsettled.any() and problem.element.degree <= 2:
        higher = degrees[1], 2 * degrees[1] - degrees[0]
        other = _lift_mismatch(problem, higher)
        if (other.unlifted <= _SPECTRAL**2 * lifting.unlifted)[unsettled].all():
            return other, higher
    return lifting, degrees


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

    entities = dirichlet_entities(problem.boundary, element)
    largest = space.coefficient.eigenvalue_range[1]
    numbers = problem.medium.conducting.numbers
    groups = [(numbers[cells], on) for cells, on in touching_cells(element.grid, entities)]
    groups = [(cells[cells >= 0], on) for cells, on in groups if cells.max() >= 0]
    cells, transfers = space.mesh.cells, problem.robin.transfers(space.topology)
    return lift(cells, largest, transfers, groups, mismatch, degrees, len(problem.loads))


def _dirichlet_sides(
    problem: CellProblem,
) -> Iterator[tuple[np.ndarray, np.ndarray, list[Datum | None]]]:
    """Each side's facets, the cells behind them, and the data of each load."""
    for part, facets in problem.boundary_facets("dirichlet"):
        data = [load.dirichlet.get(part) for load in problem.loads]
        yield facets, problem.space.topology.facet_cells(facets)[0], data


def _between_nodes(problem: CellProblem, load: int, degree: int) -> float:
    """The energy of `between_nodes`, for a lifting of this degree."""
    space, order, energy = problem.space, lifting_order(degree), 0.0
    cell = space.topology.cell.side_cell
    at_rule = cell.shape_values(degree, sampling.rule(cell, order)[0])
    for numbers, cells, data in _dirichlet_sides(problem):
        if (datum := data[load]) is not None:
            facets = space.mesh.facets(numbers)
            nodal = evaluate(datum, facets.map(cell.nodes(degree)).reshape(-1, cell.dim + 1))
            interpolant = nodal.reshape(len(facets), -1) @ at_rule.T
            given = project_formula(datum, facets, order, continuous=True)
            missed = between_nodes(given, interpolant, facets, degree)
            energy += space.coefficient.eigenvalue_range[1][cells] @ missed
    return energy


def _mismatch_work(
    problem: CellProblem, fluxes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The integrals of (u_D - its interpolant) s . n, with `DataBounds.work_error` and checks."""
    space, tables, count = problem.space, problem.space.shapes, len(problem.loads)
    layout = flux_layout(space.topology, space.degree)
    work, error, checks = np.zeros((count, fluxes.shape[1])), np.zeros(count), np.zeros((2, count))
    for numbers, cells, data in _dirichlet_sides(problem):
        facets = space.mesh.facets(numbers)
        given = sample_data(data, facets, space.degree, continuous=True)
        nodal = problem.dirichlet[1][space.topology.facet_nodes(space.degree, numbers)]
        moments = (
            tables.facet_tests.T * tables.facet_weights @ given.values
            - tables.facet_pairing @ nodal
        )
        work += np.tensordot(moments, fluxes[layout.facet_dofs(numbers)], ((0, 1), (0, 1)))
        trace = inverse_trace_constant(space.mesh.cells[cells], space.degree, facets.measures)
        largest = space.coefficient.eigenvalue_range[1][cells]
        error += np.sqrt(largest * trace * facets.measures @ given.errors**2)
        checks += given.unsettled, given.sizes
    return work, error, checks
