"""Collects, for one element, all that its fine spaces miss of the loads."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.offline.cell_fluxes import CellFluxes
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.data.constants import inverse_trace_constant
from msfem_dolfinx.offline.data.continuity import jumps, twin_corners
from msfem_dolfinx.offline.data.lifting import dirichlet_entities, lift, touching_cells
from msfem_dolfinx.offline.data.unlifted import unlifted
from msfem_dolfinx.offline.reduce.records import DataBounds
from msfem_dolfinx.problem.loads import Datum, evaluate, has_degree
from msfem_dolfinx.problem.projection import UNBOUNDED, sample_data

type _Groups = list[tuple[np.ndarray, dict[SubEntity, str]]]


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

    mismatch, (beyond_lifting, work_error) = np.zeros((count, count)), np.zeros((2, count))
    work = np.zeros((count, fluxes.count + count))
    if element.dim > 1 and not polynomial(element.degree).all():
        degree, groups = element.degree + (5 if element.dim == 2 else 4), _touching(problem)
        missed, inexact = ~polynomial(element.degree), ~polynomial(degree)
        mismatch = _lift_mismatch(problem, groups, degree) * np.outer(missed, missed)
        work, work_error, checks[2] = _mismatch_work(problem, fluxes.columns)
        for load in np.flatnonzero(inexact).tolist():
            beyond_lifting[load], is_doubtful = _unlifted(problem, groups, load, degree)
            if is_doubtful or _jumps(problem, load):
                checks[2, 0, load] += UNBOUNDED
        exact &= ~inexact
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
        unlifted=beyond_lifting,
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


def _touching(problem: CellProblem) -> _Groups:
    """The `touching_cells` that conduct."""
    element, numbers = problem.element, problem.medium.conducting.numbers
    groups = touching_cells(element.grid, dirichlet_entities(problem.boundary, element))
    kept = ((numbers[cells], on) for cells, on in groups)
    return [(cells[cells >= 0], on) for cells, on in kept if cells.max() >= 0]


def _lift_mismatch(problem: CellProblem, groups: _Groups, degree: int) -> np.ndarray | float:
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

    largest = space.coefficient.eigenvalue_range[1]
    cells, transfers = space.mesh.cells, problem.robin.transfers(space.topology)
    return lift(cells, largest, transfers, groups, mismatch, degree)


def _unlifted(problem: CellProblem, groups: _Groups, load: int, degree: int) -> tuple[float, bool]:
    """The energy norm of what that lifting misses, and whether it could not be bounded."""
    space, data, energy, is_doubtful = problem.space, problem.loads[load].dirichlet, 0.0, False
    largest = space.coefficient.eigenvalue_range[1]
    transfers = problem.robin.transfers(space.topology).sum(axis=1) / largest
    for cells, touching in groups:
        found = unlifted(space.mesh.cells[cells], touching, data, degree, transfers[cells])
        energy += largest[cells] @ found.energy
        is_doubtful |= bool(found.doubtful.any())
    return energy**0.5, is_doubtful


def _jumps(problem: CellProblem, load: int) -> bool:
    for part, numbers in problem.boundary_facets("dirichlet"):
        twins = twin_corners(problem.element, part)
        datum = problem.loads[load].dirichlet.get(part)
        if datum is not None and jumps(datum, problem.space.mesh.facets(numbers), twins):
            return True
    return False


def _dirichlet_sides(
    problem: CellProblem,
) -> Iterator[tuple[np.ndarray, np.ndarray, list[Datum | None]]]:
    """Each side's facets, the cells behind them, and the data of each load."""
    for part, facets in problem.boundary_facets("dirichlet"):
        data = [load.dirichlet.get(part) for load in problem.loads]
        yield facets, problem.space.topology.facet_cells(facets)[0], data


def _mismatch_work(
    problem: CellProblem, fluxes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The integrals of (u_D - its interpolant) s . n, with `DataBounds.work_error` and checks."""
    space, tables, count = problem.space, problem.space.shapes, len(problem.loads)
    layout = flux_layout(space.topology, space.degree)
    work, error, checks = np.zeros((count, fluxes.shape[1])), np.zeros(count), np.zeros((2, count))
    for numbers, cells, data in _dirichlet_sides(problem):
        facets = space.mesh.facets(numbers)
        given = sample_data(data, facets, space.degree)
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
