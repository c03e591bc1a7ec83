"""The fine-scale subproblem of one element: all its potentials and fluxes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.grid import single_cell
from msfem_dolfinx.mesh.transfer import interpolation, traction_transfer
from msfem_dolfinx.offline import dirichlet
from msfem_dolfinx.offline.balance import flux_layout
from msfem_dolfinx.offline.bases import LocalBasis, dirichlet_correction
from msfem_dolfinx.offline.coefficient import sample_coefficient
from msfem_dolfinx.offline.data_terms import DataTerms
from msfem_dolfinx.offline.flux import create_flux_problem
from msfem_dolfinx.offline.loads import Load
from msfem_dolfinx.offline.modes import Modes
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.potential import PotentialProblem
from msfem_dolfinx.offline.space import LocalSpace


@dataclass(frozen=True)
class Fields:
    """Fine fields as columns: (dofs, n) of the modes and (dofs, loads) of the loads.

    Attributes:
        constant: (n,) the coefficients of the constant potential 1, or zeros.
    """

    modes: np.ndarray
    loads: np.ndarray
    constant: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        return np.hstack([self.modes, self.loads])


@dataclass(frozen=True)
class Table:
    """A family's modes at nodes, as `Skeleton.table` gives them, with their `Links.anchors`."""

    values: np.ndarray
    constant: np.ndarray
    anchors: np.ndarray


@dataclass(frozen=True, eq=False)
class LocalProblem:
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
        return LocalSpace(mesh, coefficient, self.plan.plain)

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
        given, values = dirichlet.interpolate(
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
        given, values = self.dirichlet
        table, count = self.table.values, self.table.values.shape[1]
        columns = np.hstack([table, given * (values - table @ self.table.anchors)])
        work = np.hstack([np.zeros_like(table), self.data.work])
        solved = self.potential_problem.solve(columns, work)
        return Fields(solved[:, :count], solved[:, count:], self.table.constant)

    @cached_property
    def basis(self) -> Fields:
        assert self.plan.basis and self.local_basis and self.coarse_table
        coarse = single_cell(self.element.grid).topology.node_slots(self.plan.basis.order)
        shapes, table = self.local_basis.shapes()[:, coarse], self.coarse_table
        interpolant = table.values @ table.anchors
        correction = dirichlet_correction(
            self.plan, self.plan.basis, self.element, shapes, interpolant, self.loads
        )
        return Fields(shapes @ table.values, correction, table.constant)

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
        return Fields(plain @ table.values, np.zeros_like(self.basis.loads), table.constant)

    @cached_property
    def traces(self) -> Fields:
        """Subtracting these from u_H leaves it no trace but the correction of the Dirichlet data.

        A conforming basis keeps its traces, and has only that of the Dirichlet data mended.
        """
        assert self.plan.basis and self.table and self.coarse_table
        given, values = self.dirichlet
        basis = self.basis
        if self.plan.basis.conforming:
            lifted = basis.modes @ self.coarse_table.anchors + basis.loads
            mended = self.potential_problem.solve(given * (lifted - values))
            return Fields(np.zeros_like(basis.modes), mended, np.zeros_like(basis.constant))
        correction = given * (values - self.table.values @ self.table.anchors)
        solved = self.potential_problem.solve(np.hstack([basis.modes, basis.loads - correction]))
        return Fields(*np.hsplit(solved, [len(basis.constant)]), basis.constant)

    @cached_property
    def traction_columns(self) -> np.ndarray:
        """(flux moments, tractions): the faces' modes on the element's own fine facets."""
        element, layout = self.element, flux_layout(self.space.topology, self.space.degree)
        columns, at = np.zeros((layout.size, sum(map(len, self.tractions)))), 0
        for face, modes in zip(element.faces, self.tractions, strict=True):
            rows = layout.facet_dofs(element.grid.side_facets(face.side)).ravel()
            columns[rows, at : at + len(modes)] = traction_transfer(element, face)[0] @ modes.values
            at += len(modes)
        return columns

    @property
    def closed(self) -> bool:
        return not self.plan.sides(self.element, "dirichlet")

    @cached_property
    def outflow(self) -> np.ndarray:
        """(tractions + loads,) what each flux column would need to be supplied with."""
        nets = self.space.topology.boundary * self.space.shapes.facet_dofs
        supply = self.data.tractions[nets].sum(axis=0) + self.data.source_moments[:, 0].sum(axis=0)
        return np.concatenate([self.traction_columns[nets].sum(axis=0), supply])

    @cached_property
    def flux(self) -> Fields:
        """Each column draws its imbalance from a sink, and the sinks of a balanced sum cancel."""
        space, count = self.space, self.traction_columns.shape[1]
        tractions = np.hstack([self.traction_columns, self.data.tractions])
        divergence = self._divergence(count)
        if self.closed:
            # A sink in poorly conducting cells would cost energy, and then digits when it cancels.
            sink = space.coefficient.means * space.mesh.cells.measures
            divergence[:, 0] += np.outer(sink / sink.sum(), self.outflow)
        potentials = np.hstack([np.zeros((space.node_count, count)), self.dirichlet[1]])
        problem = create_flux_problem(
            space, self.facets(self.plan.sides(self.element, "dirichlet"))
        )
        solved = problem.solve(tractions, divergence, potentials)
        return Fields(solved[:, :count], solved[:, count:], np.zeros(count))

    def free_fluxes(self) -> np.ndarray:
        """The flux nearest to each enriched column, when no traction constrains it."""
        count, given = self.enriched.modes.shape[1], self.data.tractions
        tractions = np.hstack([np.zeros((len(given), count)), given])
        problem = create_flux_problem(self.space, self.facets(self.plan.held_sides(self.element)))
        return problem.solve(tractions, self._divergence(count), self.enriched.columns)

    def _divergence(self, unloaded: int) -> np.ndarray:
        moments = self.data.source_moments
        return np.concatenate([np.zeros((*moments.shape[:2], unloaded)), -moments], axis=2)
