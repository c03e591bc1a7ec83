"""The fine-scale subproblem of one element: all its potentials and fluxes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msfem_dolfinx.fem.backends import SolverName
from msfem_dolfinx.fem.coefficient import sample_coefficient
from msfem_dolfinx.fem.flux import create_flux_problem
from msfem_dolfinx.fem.potential import PotentialProblem
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.coarse import Element, Face
from msfem_dolfinx.mesh.grid import single_cell
from msfem_dolfinx.mesh.transfer import interpolation, traction_transfer
from msfem_dolfinx.offline.classical.bases import ClassicalBasis, dirichlet_correction
from msfem_dolfinx.offline.data import lifting
from msfem_dolfinx.offline.data.oscillation import DataTerms
from msfem_dolfinx.offline.data.robin import RobinTerms, ambient_levels
from msfem_dolfinx.offline.local_medium import LocalMedium
from msfem_dolfinx.offline.modes.coarse_space import LocalSkeleton, Traces
from msfem_dolfinx.offline.modes.selection import Modes
from msfem_dolfinx.offline.reduce.gram import ROUNDING
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds, Kind
from msfem_dolfinx.problem.loads import Load


@dataclass(frozen=True)
class Fields:
    """Fine fields.

    Attributes:
        columns: (dofs, n + loads) those of the modes, then those of the loads.
        constant: (n,) the coefficients of the constant potential 1, or zeros.
        loaded: Whether the loads' columns have their ambient values, and not zero.
    """

    columns: np.ndarray
    constant: np.ndarray
    loaded: bool = False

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


@dataclass(frozen=True, eq=False)
class CellProblem:
    """All that an element's fine fields depend on. Nothing here communicates.

    Each property solves what it needs when first asked.

    Attributes:
        openings: The items of `open_facets`. A facet with a void beyond it is insulated.
        skeleton, trace_modes: The enriched space on the element's held sides, and its modes.
        faces, tractions: The element's faces, and the traction modes of each.
    """

    medium: LocalMedium
    element: Element
    boundary: BoundaryKinds
    loads: Sequence[Load]
    solver: SolverName
    openings: Sequence[tuple[int, np.ndarray]] = ()
    classical: ClassicalBasis | None = None
    skeleton: LocalSkeleton | None = None
    trace_modes: Sequence[Modes] = ()
    faces: Sequence[Face] = ()
    tractions: Sequence[Modes] = ()

    def without_tractions(self) -> CellProblem:
        """The problem of the potentials alone, with those that are already solved for."""
        bare = replace(self, faces=(), tractions=())
        vars(bare).update(
            {name: v for name, v in vars(self).items() if name in ("space", "robin", "enriched")}
        )
        return bare

    @cached_property
    def space(self) -> LocalSpace:
        return self.space_of(self.element.degree)

    def space_of(self, degree: int) -> LocalSpace:
        mesh = self.medium.conducting.mesh
        coefficient = sample_coefficient(self.medium.whole, mesh.cells, degree)
        return LocalSpace(mesh, coefficient, self.solver, self.robin.layer)

    @cached_property
    def robin(self) -> RobinTerms:
        mesh, sides = self.medium.conducting.mesh, self.boundary_facets("robin")
        return RobinTerms(mesh, self.element.degree, self.boundary, sides, self.loads)

    @cached_property
    def _levels(self) -> np.ndarray:
        return ambient_levels(self.boundary, self.element, self.loads)

    def ambient(self, *families: Fields) -> np.ndarray | None:
        """What lies behind the Robin layer, if there is one, for all their columns."""
        if self.robin.layer is None:
            return None
        return np.concatenate([self._ambient(f.constant, f.loaded) for f in families], axis=2)

    def _ambient(self, constant: np.ndarray, loaded: bool) -> np.ndarray:
        """The last vertex function is 1 there, and the loads have the rest."""
        ambient = _after_zeros(len(constant), loaded * self.robin.ambient(self._levels))
        ambient[:, 0, len(constant) - 1] = constant[-1]
        return ambient

    def _heating(self, constant: np.ndarray, loaded: bool) -> np.ndarray | None:
        """(nodes, n + loads) the loads that those ambient values exert."""
        if (layer := self.robin.layer) is None:
            return None
        return layer.loads(self.element.degree, self._ambient(constant, loaded))

    @cached_property
    def data(self) -> DataTerms:
        return DataTerms(self.space, self.boundary_facets("neumann"), self.loads)

    @cached_property
    def held_facets(self) -> np.ndarray:
        """Where potentials are given: by the skeleton's modes, or by the Dirichlet data."""
        return self.facets(self.boundary.held_sides(self.element))

    @cached_property
    def dirichlet_facets(self) -> np.ndarray:
        return self.facets(self.boundary.sides(self.element, "dirichlet"))

    @cached_property
    def _fine_traces(self) -> Traces:
        assert self.skeleton is not None
        traces = self.skeleton.traces()
        if self.medium.conducting.is_full and not self.openings:
            return traces
        held = self.space.topology.node_mask(self.element.degree, self.held_facets)
        return replace(traces, values=traces.values[self._full_nodes] * held[:, None])

    @cached_property
    def _full_nodes(self) -> np.ndarray | slice:
        return self.medium.conducting.full_nodes(self.element.degree)

    @cached_property
    def _coarse_traces(self) -> Traces:
        assert self.classical is not None
        return self.classical.skeleton.traces()

    def side_facets(self, side: int) -> np.ndarray:
        """The facets on a side, in the order of its own cells, with -1 where a void closes one."""
        facets = self.medium.conducting.facets(self.element.grid.side_facets(side))
        return np.where(dict(self.openings).get(side, True), facets, -1)

    def facets(self, sides: Sequence[int]) -> np.ndarray:
        """The open ones, ascending."""
        facets = np.concatenate([np.zeros(0, dtype=np.int64), *map(self.side_facets, sides)])
        return np.sort(facets[facets >= 0])

    def boundary_facets(self, kind: Kind) -> list[tuple[str, np.ndarray]]:
        """The part and the facets of each side of that kind, unless it is all void."""
        sides = self.boundary.sides(self.element, kind)
        found = ((str(self.element.side_parts[side]), self.facets([side])) for side in sides)
        return [(part, facets) for part, facets in found if len(facets)]

    @cached_property
    def dirichlet(self) -> tuple[np.ndarray, np.ndarray]:
        """(nodes, 1) which nodes have a given potential, and its (nodes, loads) values."""
        element = self.element
        given, values = lifting.interpolate(
            self.boundary, element, element.grid, element.degree, self.loads
        )
        return given[self._full_nodes, None], values[self._full_nodes]

    @cached_property
    def potential_problem(self) -> PotentialProblem:
        return PotentialProblem(self.space, self.held_facets)

    @cached_property
    def enriched(self) -> Fields:
        """-div(A grad phi) = 0 with each mode as its trace, and -div(A grad u) = f for each load.

        Dirichlet data enter as the coarse interpolant plus a correction on the boundary.
        """
        columns = self.potential_problem.complete(self._given())
        return Fields(columns, self._fine_traces.constant, loaded=True)

    def _given(self) -> np.ndarray:
        """(nodes, n + loads) the values of those fields where they are held, and their loads."""
        fixed, traces = self.potential_problem.fixed[:, None], self._fine_traces
        loads = np.where(fixed, traces.shortfall(*self.dirichlet), self.data.work)
        given = np.hstack([traces.values, loads])
        if (heating := self._heating(traces.constant, True)) is not None:
            given += ~fixed * heating
        return given

    @cached_property
    def basis(self) -> Fields:
        """The classical basis, and for each load its correction of the Dirichlet data."""
        assert self.classical is not None
        coarse = single_cell(self.element.grid).topology.node_slots(self.classical.order)
        shapes, traces = self.classical.functions.shapes()[:, coarse], self._coarse_traces
        correction = dirichlet_correction(self, self.classical, shapes, traces)
        return Fields(np.hstack([shapes @ traces.values, correction]), traces.constant, True)

    @property
    def solution(self) -> Fields:
        return self.enriched if self.classical is None else self.basis

    @cached_property
    def test(self) -> Fields:
        """The test functions of the coarse problem."""
        if self.classical is None or not self.classical.petrov_galerkin:
            return self.solution
        element, traces = self.element, self._coarse_traces
        lagrange = interpolation(
            single_cell(element.grid), self.classical.order, element.grid, element.degree
        )
        return Fields(np.hstack([lagrange @ traces.values, 0 * self.basis.loads]), traces.constant)

    @cached_property
    def traces(self) -> Fields:
        """Subtracting these from u_H leaves it no trace but the correction of the Dirichlet data.

        A conforming basis keeps its traces, and has only that of the Dirichlet data mended.
        """
        assert self.classical is not None
        given, values = self.dirichlet
        basis = self.basis
        if self.classical.conforming:
            # Free vertices' functions vanish there, and their rounding must not pass for data.
            modes = basis.modes * (np.abs(given * basis.modes).max(axis=0, initial=0) > ROUNDING)
            lacking = replace(self._coarse_traces, values=modes).shortfall(given, values)
            mended = self.potential_problem.solve(given * basis.loads - lacking)
            return Fields(np.hstack([0 * basis.modes, mended]), np.zeros_like(basis.constant))
        correction = self._fine_traces.shortfall(given, values)
        held = np.hstack([basis.modes, basis.loads - correction])
        solved = self.potential_problem.solve(held, self._heating(basis.constant, False))
        return Fields(solved, basis.constant)

    @cached_property
    def boundary_tractions(self) -> np.ndarray:
        """(boundary facets, facet moments, tractions + loads): the faces' modes, then g.

        Between them come zeros for the `vents`.
        """
        element, boundary = self.element, self.space.topology.boundary
        given, count = self.data.tractions, sum(map(len, self.tractions)) + len(self.vents)
        columns, at = np.zeros((*given.shape[:2], count + given.shape[2])), 0
        columns[:, :, count:] = given
        for face, modes in zip(self.faces, self.tractions, strict=True):
            facets = self.side_facets(face.side)
            moments = traction_transfer(element, face)[0] @ modes.values
            moments = moments.reshape(len(facets), given.shape[1], len(modes))[facets >= 0]
            rows = np.searchsorted(boundary, facets[facets >= 0])
            columns[rows, :, at : (at := at + len(modes))] = moments
        return columns

    @cached_property
    def closed(self) -> np.ndarray:
        """(pieces,) which have no Dirichlet facet to take up an imbalance."""
        return self.space.closed_pieces(self.dirichlet_facets)

    @cached_property
    def vents(self) -> np.ndarray:
        """The closed pieces with a Robin facet. Each has a traction mode of its own: a unit flux
        through the layer. No other column then has a net flux there, which may cost 1 / h."""
        if (layer := self.robin.layer) is None:
            return np.zeros(0, dtype=int)
        return np.flatnonzero(self.closed & ~self.space.closed_pieces(layer.open_facets))

    @cached_property
    def outflow(self) -> np.ndarray:
        """(pieces, tractions + loads) what each flux column would need to be supplied with."""
        topology = self.space.topology
        outflow = topology.sum_pieces(self.boundary_tractions[:, 0], topology.boundary)
        outflow[:, -len(self.loads) :] += topology.sum_pieces(self.data.source_moments[:, 0])
        outflow[self.vents, sum(map(len, self.tractions)) + np.arange(len(self.vents))] = 1
        return outflow

    @cached_property
    def _drive(self) -> tuple[np.ndarray, np.ndarray | None]:
        """(nodes, loads) Dirichlet values and the ambient values of all flux columns."""
        if (layer := self.robin.layer) is None:
            return self.dirichlet[1], None
        first = sum(map(len, self.tractions))
        ambient = _after_zeros(first + len(self.vents), self.robin.ambient(self._levels))
        # A vent's flux is the same for any constant. This one keeps the potential inside near zero.
        pieces = self.space.topology.facet_pieces(layer.facets)
        for column, piece in enumerate(self.vents, first):
            own = layer.is_open & (pieces == piece)
            ambient[own, 0, column] = 1 / layer.conductance[own, 0, 0].sum()
        return self.dirichlet[1] - self._levels, ambient

    @cached_property
    def flux(self) -> Fields:
        """The flux of least complementary energy for each traction mode, and for each load.

        Each column draws its imbalance from a sink, and the sinks of a balanced sum cancel.
        """
        count = self.outflow.shape[1] - len(self.loads)
        divergence = _after_zeros(count, -self.data.source_moments)
        given, ambient = self._drive
        solved = self._solve_flux(
            self.boundary_tractions, divergence, _after_zeros(count, given), ambient, self.outflow
        )
        return Fields(solved, np.zeros(count))

    def unconstrained_fluxes(self) -> np.ndarray:
        """The flux nearest to each enriched column, when no traction constrains it."""
        count = len(self.enriched.constant)
        problem = create_flux_problem(self.space, self.held_facets)
        tractions = _after_zeros(count, self.data.tractions)
        divergence = _after_zeros(count, -self.data.source_moments)
        return problem.solve(
            tractions, divergence, self.enriched.columns, self.ambient(self.enriched)
        )

    def solve_case(
        self, coefficients: np.ndarray, tractions: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (nodes,) values of u_H and the (moments,) of s, from possibly padded coefficients."""
        weights = weights[: len(self.loads)]
        constant = (self._fine_traces if self.classical is None else self.basis).constant
        # Less one vertex's value, so that a large offset costs no digits.
        level = coefficients[constant.argmax()] if len(constant) else 0.0
        mix = np.append(coefficients[: len(constant)] - level * constant, weights)
        if self.classical is None:
            potential = self.potential_problem.complete(self._given() @ mix[:, None])[:, 0]
        else:
            potential = self.basis.columns @ mix
        potential += level * constant.any()
        mix = np.concatenate([tractions[: self.outflow.shape[1] - len(weights)], weights])[:, None]
        divergence = -self.data.source_moments @ weights[:, None]
        given, ambient = self._drive
        flux = self._solve_flux(
            self.boundary_tractions @ mix,
            divergence,
            given @ weights[:, None],
            None if ambient is None else ambient @ mix,
            self.outflow @ mix,
        )
        return potential, flux[:, 0]

    def _solve_flux(
        self,
        tractions: np.ndarray,
        divergence: np.ndarray,
        potentials: np.ndarray,
        ambient: np.ndarray | None,
        outflow: np.ndarray,
    ) -> np.ndarray:
        # A sink in poorly conducting cells would cost energy, and then digits when it cancels.
        topology = self.space.topology
        sink = (self.space.coefficient.means * self.space.mesh.cells.measures)[:, None]
        density = self.closed[:, None] * outflow / topology.sum_pieces(sink)
        divergence[:, 0] += sink * density[topology.pieces]
        return create_flux_problem(self.space, self.dirichlet_facets).solve(
            tractions, divergence, potentials, ambient
        )


def _after_zeros(count: int, columns: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((*columns.shape[:-1], count)), columns], axis=-1)
