"""From the loads of k cases to the weights of a store's modes, and what those leave out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.offline.data.oscillation import trace_constant
from msfem_dolfinx.problem.loads import BoxSource, Datum, Load
from msfem_dolfinx.offline.reduce.records import Record
from msfem_dolfinx.fem.sampling import TOLERANCE
from msfem_dolfinx.stores.data_space import DataSpace
from msfem_dolfinx.stores.geometry import ElementGeometry, fine_grid
from msfem_dolfinx.stores.queries.dirichlet import DirichletBoundary
from msfem_dolfinx.stores.queries.projection import project
from msfem_dolfinx.parallel import together

type Case = Load | int
"""Data to expand, or the position of an adjoint that the store holds exactly."""


@dataclass(frozen=True)
class Expansion:
    """k cases on this rank's elements.

    Attributes:
        weights: (elements, loads, k).
        loads, dirichlet, peak: (elements, k) as in `Remainder`.
        doubt: (2, 2, elements, k) `Projected.doubt` of the source and of the Neumann data.
        dirichlet_doubt: (elements, k) the energy of the lifting that a coarser sampling missed.
        inexact: (k,) 1 where this rank needed quadrature.
        fluxes: (2, parts, k) this rank's integrals of the Neumann data, and their uncertainty.
    """

    weights: np.ndarray
    loads: np.ndarray
    dirichlet: np.ndarray
    peak: np.ndarray
    doubt: np.ndarray
    dirichlet_doubt: np.ndarray
    inexact: np.ndarray
    fluxes: np.ndarray


@dataclass(frozen=True)
class _Sides:
    """The sides with one local number on one Neumann part.

    Attributes:
        rows: The positions of their elements.
        slots: (sides, modes) those of their modes among the loads.
        factors: (sides,) turn the mean square of a remainder into its squared work.
    """

    part: int
    side: int
    rows: np.ndarray
    cells: Cells
    slots: np.ndarray
    factors: np.ndarray


class Expander:
    """Works on all of a rank's elements at once, from their geometries and records alone."""

    def __init__(self, comm: MPI.Intracomm, space: DataSpace, geometries: ElementGeometry, records: Record) -> None:
        self.comm, self.space, self.geometries = comm, space, geometries
        self.cells = Cells(space.cell, geometries.origin, geometries.axes)
        self.boundary = DirichletBoundary(comm, space, geometries)
        self._width = records.reduced.supply.shape[1]
        least, self._largest = records.reduced.data.eigenvalues.T
        self._reach = self.cells.diameters**2 / least
        starts = space.neumann_slots(geometries)
        self._sides = [
            self._neumann_sides(part, side, starts[:, side])
            for side, parts in enumerate(geometries.neumann.T)
            for part in np.unique(parts[parts >= 0])
        ]
        rows, given = self.boundary.rows, self.boundary.given
        slots = starts[rows, -1:] + np.cumsum(given, axis=1) - 1
        self._dirichlet_slots = np.repeat(rows, given.sum(axis=1)), slots[given]

    def _neumann_sides(self, part: int, side: int, starts: np.ndarray) -> _Sides:
        cell, rows = self.space.cell, np.flatnonzero(self.geometries.neumann[:, side] == part)
        corners = self.cells[rows].map(cell.vertices[cell.entities[cell.dim - 1][side]])
        cells = Cells.from_corners(cell.side_cell, corners)
        trace = trace_constant(self._reach[rows], cells.measures, self.cells.measures[rows])
        slots = starts[rows, None] + np.arange(len(self.space.fluxes))
        return _Sides(part, side, rows, cells, slots, trace * cells.measures)

    def expand(self, cases: Sequence[Case]) -> Expansion:
        """Collective."""
        shape, boundary = (len(self.cells), len(cases)), self.boundary
        found = Expansion(
            weights=np.zeros((shape[0], self._width, shape[1])),
            loads=np.zeros(shape),
            dirichlet=np.zeros(shape),
            peak=np.zeros(shape),
            doubt=np.zeros((2, 2, *shape)),
            dirichlet_doubt=np.zeros(shape),
            inexact=np.zeros(len(cases)),
            fluxes=np.zeros((2, len(self.space.parts), len(cases))),
        )
        data = [{} if isinstance(case, int) else case.dirichlet for case in cases]
        with together(self.comm):
            nodal = [boundary.interpolate(given) for given in data]
            for at, case in enumerate(cases if len(self.cells) else ()):
                if isinstance(case, int):
                    found.weights[:, case, at] = 1
                    continue
                if not _is_zero(case.source):
                    self._add_source(found, at, case)
                for sides in self._sides:
                    self._add_neumann(found, at, case, sides)
                weights = self.space.dirichlet_weights(nodal[at], boundary.given)
                found.weights[(*self._dirichlet_slots, at)] = weights[boundary.given]
                found.inexact[at] += not boundary.is_exact(case.dirichlet)
        energy, doubt, found.peak[boundary.rows] = boundary.lift(data, nodal)
        largest = self._largest[boundary.rows, None]
        found.dirichlet[boundary.rows] = np.sqrt(largest * energy)
        found.dirichlet_doubt[boundary.rows] = largest * doubt
        return found

    def _add_source(self, found: Expansion, at: int, load: Load) -> None:
        assert load.source is not None
        basis, first = self.space.sources, self.space.adjoints
        source = project(load.source, self.cells, basis, self._grid)
        found.weights[:, first : first + len(basis), at] = source.weights
        # Payne and Weinberger: on a convex element the Poincare constant is diameter / pi.
        found.loads[:, at] += np.sqrt(self._reach * self.cells.measures * source.rest) / np.pi
        found.doubt[0, :, :, at] = source.doubt
        found.inexact[at] += not source.exact

    def _add_neumann(self, found: Expansion, at: int, load: Load, sides: _Sides) -> None:
        datum, rows = load.neumann.get(self.space.parts[sides.part]), sides.rows
        if datum is None or _is_zero(datum):
            return
        flux = project(
            datum, sides.cells, self.space.fluxes, lambda n: self._grid(rows[n]).side(sides.side)
        )
        found.weights[rows[:, None], sides.slots, at] = flux.weights
        found.loads[rows, at] += np.sqrt(sides.factors * flux.rest)
        found.doubt[1, :, rows, at] += flux.doubt.T
        found.inexact[at] += not flux.exact
        unsure, size = flux.doubt.sum(axis=1)
        radius = unsure + (1e-13 if flux.exact else TOLERANCE) * size
        found.fluxes[:, sides.part, at] += sides.cells.measures @ flux.weights[:, 0], radius

    def _grid(self, row: int) -> Grid:
        return fine_grid(self.geometries.grid[row])


def _is_zero(datum: Datum | BoxSource | None) -> bool:
    return not isinstance(datum, BoxSource) and (datum is None or datum.constant == 0)
