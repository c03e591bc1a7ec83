"""The fine subproblem of one element: its data and potentials. `cell_fluxes` has its fluxes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msfem_dolfinx.fem.backends import SolverName
from msfem_dolfinx.fem.coefficient import sample_coefficient
from msfem_dolfinx.fem.potential import PotentialProblem
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.coarse import Element, Face
from msfem_dolfinx.mesh.grid import single_cell
from msfem_dolfinx.mesh.transfer import interpolation
from msfem_dolfinx.offline.cell_fluxes import CellFluxes, after_zeros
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
        coefficient = self.medium.coefficient(degree, sample_coefficient)
        return LocalSpace(self.medium.conducting.mesh, coefficient, self.solver, self.robin.layer)

    @cached_property
    def robin(self) -> RobinTerms:
        mesh, sides = self.medium.conducting.mesh, self.boundary_facets("robin")
        bends = self.medium.whole.bends
        return RobinTerms(mesh, self.element.degree, self.boundary, sides, self.loads, bends)

    @cached_property
    def levels(self) -> np.ndarray:
        """Its `ambient_levels`."""
        return ambient_levels(self.boundary, self.element, self.loads)

    def ambient(self, *families: Fields) -> np.ndarray | None:
        """What lies behind the Robin layer, if there is one, for all their columns."""
        if self.robin.layer is None:
            return None
        return np.concatenate([self._ambient(f.constant, f.loaded) for f in families], axis=2)

    def _ambient(self, constant: np.ndarray, loaded: bool) -> np.ndarray:
        """The last vertex function is 1 there, and the loads have the rest."""
        ambient = after_zeros(len(constant), loaded * self.robin.ambient(self.levels))
        ambient[:, 0, len(constant) - 1] = constant[-1]
        return ambient

    def _robin_loads(self, constant: np.ndarray, loaded: bool) -> np.ndarray | None:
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
        return replace(traces, rows=traces.rows[self._full_nodes] * held)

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
        traces = self._fine_traces
        given = np.pad(traces.table, ((0, 0), (0, len(self.loads)))).take(traces.rows, axis=0)
        given[:, len(traces.constant) :] = self._given_loads
        if (robin_loads := self._free_robin_loads()) is not None:
            given += robin_loads
        return Fields(self.potential_problem.complete(given), traces.constant, loaded=True)

    @cached_property
    def _given_loads(self) -> np.ndarray:
        """(nodes, loads) the loads' fields where they are held, and their work elsewhere."""
        fixed = self.potential_problem.fixed[:, None]
        return np.where(fixed, self._fine_traces.shortfall(*self.dirichlet), self.data.work)

    def _free_robin_loads(self) -> np.ndarray | None:
        """The `_robin_loads` of the enriched fields, on the nodes that are not held."""
        robin_loads = self._robin_loads(self._fine_traces.constant, True)
        return None if robin_loads is None else ~self.potential_problem.fixed[:, None] * robin_loads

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
            traces = replace(self._coarse_traces, table=modes, rows=np.arange(len(modes)))
            lacking = traces.shortfall(given, values)
            mended = self.potential_problem.solve(given * basis.loads - lacking)
            return Fields(np.hstack([0 * basis.modes, mended]), np.zeros_like(basis.constant))
        correction = self._fine_traces.shortfall(given, values)
        held = np.hstack([basis.modes, basis.loads - correction])
        solved = self.potential_problem.solve(held, self._robin_loads(basis.constant, False))
        return Fields(solved, basis.constant)

    def solve_case(
        self, coefficients: np.ndarray, tractions: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (nodes,) values of u_H and the (moments,) of s, from possibly padded coefficients."""
        flux = CellFluxes(self).of_cases(tractions[:, None], weights[:, None])[:, 0]
        return self.nodal_values(coefficients, weights), flux

    def nodal_values(self, coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The first of those."""
        potential, _, level = self.levelled(coefficients, weights)
        return potential[:, 0] + level

    def levelled(
        self, coefficients: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, float]:
        """`solve_potential` less one vertex's value, so an offset costs no digits; and that."""
        constant = self._constant
        level = coefficients[constant.argmax()] if constant.any() else 0.0
        return *self.solve_potential(
            coefficients[: len(constant)] - level * constant, weights
        ), level

    def solve_potential(
        self, coefficients: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """(nodes, 1) one combination of the solution's columns, and its `ambient` values."""
        mix = np.append(coefficients[: len(self._constant)], weights[: len(self.loads)])[:, None]
        ambient = None if self.robin.layer is None else self._ambient(self._constant, True) @ mix
        if self.classical is not None:
            return self.basis.columns @ mix, ambient
        of_modes, of_loads = np.vsplit(mix, [len(self._constant)])
        given = self._fine_traces.combined(of_modes) + self._given_loads @ of_loads
        if (robin_loads := self._free_robin_loads()) is not None:
            given += robin_loads @ mix
        return self.potential_problem.complete(given), ambient

    @property
    def _constant(self) -> np.ndarray:
        return (self._fine_traces if self.classical is None else self.basis).constant
