"""The solution, its flux, its basis and its indicators as DOLFINx functions."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral

import basix.ufl
import numpy as np
from mpi4py import MPI

import dolfinx

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.mesh.reference import reference_cell
from msfem_dolfinx.mesh.topology import number_rows
from msfem_dolfinx.output.common_grid import CommonGrid, common_grid
from msfem_dolfinx.output.gluing import unglued
from msfem_dolfinx.output.interpolation import Source, interpolate
from msfem_dolfinx.output.locating import Locator
from msfem_dolfinx.output.rank_fields import RankFields
from msfem_dolfinx.output.tagged_mesh import PlacedCells, TaggedMesh, connect
from msfem_dolfinx.results.outcome import Basis, Outcome

type Space = dolfinx.fem.FunctionSpace | None

_JUMP = 1e-9
"""Of a function's range. A smaller jump in a conforming basis is rounding."""


class FineFunctions:
    """Makes functions on one mesh, so that a form can hold several. All methods are collective."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._cell = outcome, reference_cell(outcome.cell)
        self._spaces: dict[tuple[bool, ...], dolfinx.fem.FunctionSpace] = {}
        with together(outcome.comm):
            self._fields = RankFields(self._cell, list(outcome.fields()))

    @property
    def mesh(self) -> TaggedMesh:
        return self._connected[2]

    def solution(self, space: Space, connected: bool) -> dolfinx.fem.Function:
        if space is not None:
            return self._interpolated("function", False, space, "solution")
        continuous = connected and self._outcome.conforming
        return self._potential("solution", self._fields, continuous, connected)

    def flux(self, space: Space, connected: bool) -> dolfinx.fem.Function:
        """Vector Lagrange elements hold the Raviart-Thomas fields of their degree exactly."""
        if space is not None:
            return self._interpolated("flux_function", True, space, "flux")
        values = self._nodal_values(self._fields, True, connected)
        return _filled(self._space(connected, False, True), values, "flux")

    def basis_function(self, basis: Basis, unknown: int) -> dolfinx.fem.Function:
        layout = basis.system().layout
        asked = self._outcome.comm.allgather(
            int(unknown) if isinstance(unknown, Integral) else None
        )
        if len(set(asked)) > 1 or asked[0] is None or not 0 <= asked[0] < layout.size:
            raise InputError(
                f"basis_function: expected the same whole number on all ranks, at least 0 and "
                f"below the {layout.size:,} unknowns of coarse_system(), not {unknown!r}"
            )
        return self._combination("basis_function", basis, 1.0 * (layout.dofs == unknown), False)

    def data_response(self, basis: Basis) -> dolfinx.fem.Function:
        return self._combination("data_response", basis, basis.system().given, True)

    def _combination(
        self, name: str, basis: Basis, coefficients: np.ndarray, with_data: bool
    ) -> dolfinx.fem.Function:
        """In the space of the solution, so that their arrays can be added."""
        comm, fields = self._outcome.comm, []
        first = comm.exscan(len(coefficients)) or 0
        with together(comm):
            for field in self._fields.fields:
                own = coefficients[int(field.index) - first]
                values = np.broadcast_to(0.0, field.cell_solution.shape)
                if with_data or own.any():
                    values = basis.values(int(field.index), own, with_data)
                fields.append(replace(field, cell_solution=values))
        return self._potential(name, RankFields(self._cell, fields), self._is_continuous)

    @cached_property
    def _is_continuous(self) -> bool:
        return not self.solution(None, True).ufl_element().discontinuous

    def _potential(
        self, name: str, fields: RankFields, continuous: bool, connected: bool = True
    ) -> dolfinx.fem.Function:
        """Continuous if it may be, and is."""
        values = self._nodal_values(fields, False, connected)
        if continuous:
            function = _filled(space := self._space(connected, True, False), values, name)
            jumps = function.x.array[space.dofmap.list] - values[:, :, 0]
            own = [part.max(initial=-np.inf) for part in (np.abs(jumps), values, -values)]
            self._outcome.comm.Allreduce(MPI.IN_PLACE, found := np.array(own), op=MPI.MAX)
            jump, high, low = found * (1, 1, -1)
            if jump <= 0 or jump <= _JUMP * (high - low) + 64 * np.spacing(max(high, -low)):
                return function
        return _filled(self._space(connected, False, False), values, name)

    @cached_property
    def _connected(self) -> tuple[CommonGrid, PlacedCells, TaggedMesh]:
        grid = common_grid(self._outcome, self._fields)
        return grid, *connect(self._outcome, self._fields, grid)

    @cached_property
    def _apart(self) -> PlacedCells:
        return PlacedCells(self._outcome, unglued(self._outcome.comm, *self._fields.mesh()))

    def _space(self, connected: bool, continuous: bool, vector: bool) -> dolfinx.fem.FunctionSpace:
        if (key := (connected, continuous, vector)) not in self._spaces:
            mesh = self.mesh.mesh if connected else self._apart.mesh
            self._spaces[key] = dolfinx.fem.functionspace(mesh, self._element(continuous, vector))
        return self._spaces[key]

    def _element(self, continuous: bool, vector: bool) -> basix.ufl._ElementBase:
        cell, variant = self._cell, basix.LagrangeVariant.equispaced
        kind = {"shape": (cell.dim,) if vector else None, "discontinuous": not continuous}
        return basix.ufl.element("Lagrange", cell.name, self._outcome.degree, variant, **kind)

    def _nodal_values(self, fields: RankFields, is_flux: bool, connected: bool) -> np.ndarray:
        """(cells, nodes, components), in the order of the DOLFINx mesh."""
        nodes = self._element(False, False).basix_element.points
        if not connected:
            return self._apart.arranged(fields.at_nodes(is_flux, nodes))
        grid, placed, _ = self._connected
        if grid.pieces is None:
            return placed.arranged(fields.at_nodes(is_flux, nodes))
        reference = grid.pieces.map(nodes).reshape(-1, self._cell.dim)
        values = fields.at_points(is_flux, grid.fine.repeat(len(nodes)), reference)
        return placed.arranged(values.reshape(len(grid.fine), len(nodes), -1))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._fields.geometry)

    def _interpolated(
        self, call: str, is_flux: bool, space: dolfinx.fem.FunctionSpace, name: str
    ) -> dolfinx.fem.Function:
        source = Source(call, self._locator, partial(self._fields.at_points, is_flux), is_flux)
        return interpolate(self._outcome, source, space, name)


def indicators(outcome: Outcome, space: Space) -> dolfinx.fem.Function:
    """Collective."""
    corners, owners = outcome.maps.cells
    with together(outcome.comm):
        shares = outcome.maps.values["error"][owners, None]
    if space is not None:
        source = Source("indicators", Locator(outcome.element_cells), lambda at, _: shares[at])
        return interpolate(outcome, source, space, "indicators")
    # Cells share the vertices that coincide, for DOLFINx takes the square of the pieces in time.
    points, cells = corners.reshape(-1, corners.shape[2]), np.zeros(corners.shape[:2], np.int64)
    if len(points):
        step = 64 * np.spacing(np.abs(outcome.box).max(axis=0))
        cells.flat = number_rows(np.rint(points / step).astype(np.int64))
        points = points[np.unique(cells, return_index=True)[1]]
    placed = PlacedCells(outcome, unglued(outcome.comm, points, cells))
    space = dolfinx.fem.functionspace(placed.mesh, ("DG", 0))
    return _filled(space, placed.arranged(shares[:, None]), "indicators")


def _filled(
    space: dolfinx.fem.FunctionSpace, values: np.ndarray, name: str
) -> dolfinx.fem.Function:
    """From (cells, nodes, components) values."""
    function = dolfinx.fem.Function(space, name=name)
    function.x.array.reshape(-1, values.shape[2])[space.dofmap.list] = values
    function.x.scatter_forward()
    return function
