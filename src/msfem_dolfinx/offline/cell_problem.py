"""The fine-scale subproblem of one element: all its potentials and fluxes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msfem_dolfinx.fem.coefficient import sample_coefficient
from msfem_dolfinx.fem.flux import create_flux_problem
from msfem_dolfinx.fem.potential import PotentialProblem
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.grid import single_cell
from msfem_dolfinx.mesh.transfer import interpolation, traction_transfer
from msfem_dolfinx.offline.classical.bases import LocalBasis, dirichlet_correction
from msfem_dolfinx.offline.data import lifting
from msfem_dolfinx.offline.data.oscillation import DataTerms
from msfem_dolfinx.offline.modes.selection import Modes
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.problem.loads import Load


@dataclass(frozen=True)
class Fields:
    """Fine fields.

    Attributes:
        columns: (dofs, n + loads) those of the modes, then those of the loads.
        constant: (n,) the coefficients of the constant potential 1, or zeros.
    """

    columns: np.ndarray
    constant: np.ndarray

    def __post_init__(self) -> None:
        """Make the vertex functions sum to 1 to the last digit; large offsets rely on it."""
        if len(vertices := np.flatnonzero(self.constant)):
            others = self.constant * (np.arange(len(self.constant)) != vertices[0])
            self.columns[:, vertices[0]] = 1 - self.modes @ others

    @property
    def modes(self) -> np.ndarray:
        return self.columns[:, : len(self.constant)]

    @property
    def loads(self) -> np.ndarray:
        return self.columns[:, len(self.constant) :]


@dataclass(frozen=True)
class Table:
    """A family's modes at nodes, as `Skeleton.table` gives them, with their `Links.anchors`."""

    values: np.ndarray
    constant: np.ndarray
    anchors: np.ndarray

    def shortfall(self, given: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What the vertex functions lack of (nodes, loads) values on the (nodes, 1) given nodes."""
        if not given.any():
            return np.zeros_like(values)
        level = values[given.argmax()]
        interpolant = self.values @ (self.anchors - self.constant[:, None] * level)
        return given * (values - level - interpolant)


@dataclass(frozen=True, eq=False)
class CellProblem:
    """Each property solves what it needs when first asked. Nothing here communicates.

    Attributes:
        table: The enriched modes on the element's held sides.
        tractions: The traction modes of each of its faces.
        coarse_table: The classical basis's modes at the coarse Lagrange nodes.
    """

    plan: Plan
    element: Element
    loads: Sequence[Load]
    table: Table | None = None
    tractions: Sequence[Modes] = ()
    local_basis: LocalBasis | None = None
    coarse_table: Table | None = None

    @cached_property
    def space(self) -> LocalSpace:
        mesh = self.element.fine_mesh()
        coefficient = sample_coefficient(self.plan.medium, mesh.cells, self.element.degree)
        return LocalSpace(mesh, coefficient, self.plan.is_plain(self.element))

    @cached_property
    def data(self) -> DataTerms:
        sides = self.plan.sides(self.element, "neumann")
        return DataTerms(self.space, self.element, sides, self.loads)

    def facets(self, sides: Sequence[int]) -> np.ndarray:
        on_sides = [self.element.grid.side_facets(side) for side in sides]
        return np.sort(np.concatenate([np.zeros(0, dtype=np.int64), *on_sides]))

    @cached_property
    def dirichlet(self) -> tuple[np.ndarray, np.ndarray]:
        """(nodes, 1) which nodes have a given potential, and its (nodes, loads) values."""
        element = self.element
        given, values = lifting.interpolate(
            self.plan, element, element.grid, element.degree, self.loads
        )
        return given[:, None], values

    @cached_property
    def potential_problem(self) -> PotentialProblem:
        return PotentialProblem(self.space, self.facets(self.plan.held_sides(self.element)))

    @cached_property
    def enriched(self) -> Fields:
        """Dirichlet data enter as the coarse interpolant plus a correction on the boundary."""
        assert self.table is not None
        problem = self.potential_problem
        loads = np.where(
            problem.fixed[:, None], self.table.shortfall(*self.dirichlet), self.data.work
        )
        return Fields(
            problem.factor.solve(np.hstack([self.table.values, loads])), self.table.constant
        )

    @cached_property
    def basis(self) -> Fields:
        assert self.plan.basis and self.local_basis and self.coarse_table
        coarse = single_cell(self.element.grid).topology.node_slots(self.plan.basis.order)
        shapes, table = self.local_basis.shapes()[:, coarse], self.coarse_table
        interpolant = table.values @ table.anchors
        correction = dirichlet_correction(
            self.plan, self.plan.basis, self.element, shapes, interpolant, self.loads
        )
        return Fields(np.hstack([shapes @ table.values, correction]), table.constant)

    @property
    def solution(self) -> Fields:
        return self.enriched if self.plan.basis is None else self.basis

    @cached_property
    def test(self) -> Fields:
        """The test functions of the coarse problem."""
        if self.plan.basis is None or not self.plan.basis.petrov_galerkin:
            return self.solution
        assert self.coarse_table is not None
        element, table = self.element, self.coarse_table
        plain = interpolation(
            single_cell(element.grid), self.plan.basis.order, element.grid, element.degree
        )
        return Fields(np.hstack([plain @ table.values, 0 * self.basis.loads]), table.constant)

    @cached_property
    def traces(self) -> Fields:
        """Subtracting these from u_H leaves it no trace but the correction of the Dirichlet data.

        A conforming basis keeps its traces, and has only that of the Dirichlet data mended.
        """
        assert self.plan.basis and self.table and self.coarse_table
        given, values = self.dirichlet
        basis = self.basis
        if self.plan.basis.conforming:
            lacking = replace(self.coarse_table, values=basis.modes).shortfall(given, values)
            mended = self.potential_problem.solve(given * basis.loads - lacking)
            return Fields(np.hstack([0 * basis.modes, mended]), np.zeros_like(basis.constant))
        correction = self.table.shortfall(given, values)
        solved = self.potential_problem.solve(np.hstack([basis.modes, basis.loads - correction]))
        return Fields(solved, basis.constant)

    @cached_property
    def boundary_tractions(self) -> np.ndarray:
        """(boundary facets, facet moments, tractions + loads): the faces' modes, then g."""
        element, boundary = self.element, self.space.topology.boundary
        given, count = self.data.tractions, sum(map(len, self.tractions))
        columns, at = np.zeros((*given.shape[:2], count + given.shape[2])), 0
        columns[:, :, count:] = given
        for face, modes in zip(element.faces, self.tractions, strict=True):
            rows = np.searchsorted(boundary, element.grid.side_facets(face.side))
            moments = traction_transfer(element, face)[0] @ modes.values
            columns[rows, :, at : (at := at + len(modes))] = moments.reshape(
                len(rows), -1, len(modes)
            )
        return columns

    @property
    def closed(self) -> bool:
        return not self.plan.sides(self.element, "dirichlet")

    @cached_property
    def outflow(self) -> np.ndarray:
        """(tractions + loads,) what each flux column would need to be supplied with."""
        outflow = self.boundary_tractions[:, 0].sum(axis=0)
        outflow[-len(self.loads) :] += self.data.source_moments[:, 0].sum(axis=0)
        return outflow

    @cached_property
    def flux(self) -> Fields:
        """Each column draws its imbalance from a sink, and the sinks of a balanced sum cancel."""
        count = len(self.outflow) - len(self.loads)
        divergence = _after_zeros(count, -self.data.source_moments)
        solved = self._solve_flux(
            self.boundary_tractions,
            divergence,
            _after_zeros(count, self.dirichlet[1]),
            self.outflow,
        )
        return Fields(solved, np.zeros(count))

    def free_fluxes(self) -> np.ndarray:
        """The flux nearest to each enriched column, when no traction constrains it."""
        count = len(self.enriched.constant)
        problem = create_flux_problem(self.space, self.facets(self.plan.held_sides(self.element)))
        tractions = _after_zeros(count, self.data.tractions)
        divergence = _after_zeros(count, -self.data.source_moments)
        return problem.solve(tractions, divergence, self.enriched.columns)

    def solve_case(
        self, coefficients: np.ndarray, tractions: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (nodes,) values of u_H and the (moments,) of s, from possibly padded coefficients."""
        weights, solution = weights[: len(self.loads)], self.solution
        potential = solution.columns @ np.concatenate(
            [coefficients[: len(solution.constant)], weights]
        )
        mix = np.concatenate([tractions[: len(self.outflow) - len(weights)], weights])[:, None]
        divergence = -self.data.source_moments @ weights[:, None]
        given = self.dirichlet[1] @ weights[:, None]
        flux = self._solve_flux(
            self.boundary_tractions @ mix, divergence, given, self.outflow @ mix
        )
        return potential, flux[:, 0]

    def _solve_flux(
        self,
        tractions: np.ndarray,
        divergence: np.ndarray,
        potentials: np.ndarray,
        outflow: np.ndarray,
    ) -> np.ndarray:
        if self.closed:
            # A sink in poorly conducting cells would cost energy, and then digits when it cancels.
            sink = self.space.coefficient.means * self.space.mesh.cells.measures
            divergence[:, 0] += np.outer(sink / sink.sum(), outflow)
        free = self.facets(self.plan.sides(self.element, "dirichlet"))
        return create_flux_problem(self.space, free).solve(tractions, divergence, potentials)


def _after_zeros(count: int, columns: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((*columns.shape[:-1], count)), columns], axis=-1)
