"""From the loads of k cases to the weights of a store's modes, and what those leave out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Field
from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.mesh.coarse import Element, element_cells
from msfem_dolfinx.mesh.fine import Cells, overlaps
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.offline.data.constants import poincare_constant, trace_constant
from msfem_dolfinx.offline.reduce.records import Record
from msfem_dolfinx.problem.boundary import Probe
from msfem_dolfinx.problem.integrals import INTEGRAL_ROUNDING, Integral
from msfem_dolfinx.problem.loads import Datum, Load, RegionSource, Source, SpotSource, source_terms
from msfem_dolfinx.problem.projection import UNBOUNDED
from msfem_dolfinx.stores.data_space import DataSpace
from msfem_dolfinx.stores.geometry import ElementGeometry, fine_grid
from msfem_dolfinx.stores.queries.dirichlet import DirichletBoundary
from msfem_dolfinx.stores.queries.projection import Projected, project, project_polynomials

type Case = Load | int
"""Data to expand, or the position of an adjoint that the store holds exactly."""


@dataclass(frozen=True)
class Expansion:
    """k cases on this rank's elements.

    Attributes:
        weights: (elements, loads, k).
        remainder: What they leave out of the cases' data.
        fluxes: (2, parts, k) this rank's integrals of the Neumann data, and their uncertainty.
    """

    weights: np.ndarray
    remainder: Remainder
    fluxes: np.ndarray

    def of_cases(self, cases: list[int]) -> Expansion:
        pick = methodcaller("take", cases, axis=-1)
        remainder = Remainder(*map(pick, vars(self.remainder).values()))
        return Expansion(pick(self.weights), remainder, pick(self.fluxes))

    def combined(self, factors: np.ndarray) -> Expansion:
        """The cases that (k, n) factors make of these. Their remainders may add up."""
        sizes = np.abs(factors)
        remainder = Remainder(*(array @ sizes for array in vars(self.remainder).values()))
        fluxes = np.array([self.fluxes[0] @ factors, self.fluxes[1] @ sizes])
        return Expansion(self.weights @ factors, remainder, fluxes)

    def padded(self, width: int) -> Expansion:
        """For records whose loads are padded to another width."""
        if (more := width - self.weights.shape[1]) == 0:
            return self
        weights, envelope = (
            np.ascontiguousarray(np.pad(w, ((0, 0), (0, max(more, 0)), (0, 0)))[:, :width])
            for w in (self.weights, self.remainder.envelope)
        )
        return replace(self, weights=weights, remainder=replace(self.remainder, envelope=envelope))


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
    """Works on all of a rank's elements at once, from their geometries and records alone.

    Only a source by region asks for the `elements`, which takes the medium.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        space: DataSpace,
        geometries: ElementGeometry,
        records: Record,
        elements: Callable[[], Sequence[Element]],
    ) -> None:
        self.comm, self.space, self.geometries = comm, space, geometries
        self.cells = Cells(space.cell, geometries.origin, geometries.axes)
        self._width = records.reduced.load_count
        self._least, self._largest = records.reduced.data.eigenvalues.T
        self._latest: tuple[dict[Any, Case], Expansion] | None = None
        self._source_factors = self._constants(np.arange(len(self.cells))) * self.cells.measures
        self._source_slots = space.adjoints + np.arange(len(space.sources))[None]
        starts = space.neumann_slots(geometries)
        self._sides = [
            self._neumann_sides(part, side, starts[:, side])
            for side, parts in enumerate(geometries.neumann.T)
            for part in np.unique(parts[parts >= 0])
        ]
        self.boundary = DirichletBoundary(comm, space, geometries, self._transfers())
        self._elements, self._ambient_slots = elements, space.ambient_slots(geometries)
        starts, rows, given = self._ambient_slots, self.boundary.rows, self.boundary.given
        slots = starts[rows, -1:] + np.cumsum(given, axis=1) - 1
        self._dirichlet_slots = np.repeat(rows, given.sum(axis=1)), slots[given]

    @property
    def spreads(self) -> np.ndarray:
        """(elements,) the `mean_spread` of each."""
        return poincare_constant(self.cells, np.eye(self.space.cell.dim)) / self.cells.measures

    @property
    def dirichlet_rows(self) -> np.ndarray:
        """The positions of the elements that have Dirichlet modes."""
        return self.boundary.rows

    @property
    def probes(self) -> list[Probe]:
        return self.boundary.probes

    def obstacle(self, load: Load) -> str | None:
        """Why it cannot be expanded, if it cannot."""
        return None

    def misses(self, expansion: Expansion) -> np.ndarray:
        """(elements, k) where the modes miss more than the remainder's `loads` show."""
        return np.zeros(expansion.remainder.loads.shape, dtype=bool)

    def _neumann_sides(self, part: int, side: int, starts: np.ndarray) -> _Sides:
        cell, rows = self.space.cell, np.flatnonzero(self.geometries.neumann[:, side] == part)
        corners = self.cells[rows].map(cell.vertices[cell.entities[cell.dim - 1][side]])
        cells = Cells.from_corners(cell.side_cell, corners)
        trace = self._constants(rows, cells.measures)
        slots = starts[rows, None] + np.arange(len(self.space.fluxes))
        return _Sides(part, side, rows, cells, slots, trace * cells.measures)

    def _transfers(self) -> np.ndarray:
        """Those of `AlikeElements`. Only in 3D does a lifting reach onto a Robin side."""
        found = np.zeros(self.geometries.neumann.shape)
        for sides in self._sides if self.space.cell.dim == 3 else ():
            h = self.space.transfers.get(self.space.parts[sides.part], 0.0)
            found[sides.rows, sides.side] = h * sides.cells.measures
        return found / np.where(self._largest > 0, self._largest, np.inf)[:, None]

    def _constants(self, rows: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
        """Poincare constants of elements, or their trace constants on sides of these measures."""
        cells, least = self.cells[rows], self._least[rows]
        inverse = np.eye(cells.cell.dim) / least[:, None, None]
        if sides is None:
            return poincare_constant(cells, inverse)
        return trace_constant(cells, inverse, sides)

    def expand(self, cases: Sequence[Case]) -> Expansion:
        """Collective. Cases with the very same boundary data share the work on those."""
        names = [
            case
            if isinstance(case, int)
            else (*map(id, (case.dirichlet, case.neumann, case.ambient)),)
            for case in cases
        ]
        distinct = dict(zip(names, cases, strict=True))
        # The cases are kept too, so that no other data can get their identities.
        if self._latest is None or list(self._latest[0]) != list(distinct):
            self._latest = distinct, self._without_sources(list(distinct.values()))
        found = self._latest[1].of_cases(list(map(list(distinct).index, names)))
        sources = {at: case.source for at, case in enumerate(cases) if isinstance(case, Load)}
        with together(self.comm):
            self._add_sources(found, sources if len(self.cells) else {})
        return found

    def _without_sources(self, cases: Sequence[Case]) -> Expansion:
        shape, boundary = (len(self.cells), self._width, len(cases)), self.boundary
        left = Remainder.nothing(*shape)
        found = Expansion(np.zeros(shape), left, np.zeros((2, len(self.space.parts), len(cases))))
        data = [{} if isinstance(case, int) else case.dirichlet for case in cases]
        with together(self.comm):
            nodal = [boundary.interpolate(given) for given in data]
            for at, case in enumerate(cases if len(self.cells) else ()):
                if isinstance(case, int):
                    found.weights[:, case, at] = 1
                    continue
                for sides in self._sides:
                    self._add_neumann(found, at, case, sides)
                if self.space.transfers:
                    self._add_ambient(found, at, case)
                weights = self.space.dirichlet_weights(nodal[at], boundary.given)
                found.weights[(*self._dirichlet_slots, at)] = weights[boundary.given]
                left.inexact[:, at] += not boundary.is_exact(case.dirichlet)
        rows = boundary.rows
        energy, rest, left.peak[rows], doubt = boundary.lift(data, nodal)
        norms = np.sqrt(self._largest[rows, None] * [energy, rest]).sum(axis=0)
        left.dirichlet[rows] = left.flux_work[rows] = norms
        left.unsettled[2, rows] += UNBOUNDED * doubt
        return found

    def _add_sources(self, found: Expansion, sources: Mapping[int, Source | None]) -> None:
        polynomials: dict[int, dict[int, Datum]] = {}
        for at, source in sources.items():
            if source is None or _is_zero(source):
                continue
            if isinstance(source, Field) and source.degree is not None:
                polynomials.setdefault(source.degree, {})[at] = source
            else:
                for term in source_terms(source):
                    self._add_source(found, at, term)
        rows, slots = np.arange(len(self.cells)), self._source_slots
        for degree, data in polynomials.items():
            for cases, some in project_polynomials(data, degree, self.cells, self.space.sources):
                _add(found, cases[:, None], 0, rows, slots, self._source_factors, some)

    def _add_source(self, found: Expansion, at: int, source: Source) -> None:
        basis, slots = self.space.sources, self._source_slots
        if isinstance(source, RegionSource):
            regions, data = (
                source.regions[element_cells(self.space.cell, self._elements()).parents],
                source.data,
            )
        elif isinstance(source, SpotSource):
            is_near = overlaps(self.cells.bounding_boxes(), source.spot.box)
            regions, data = np.where(is_near, 0, -1), [source.spot.datum]
        else:
            regions, data = np.zeros(len(self.cells)), [source]
        factor = float(source.factor) if isinstance(source, SpotSource) else 1.0
        for region, datum in enumerate(data):
            if len(rows := np.flatnonzero(regions == region)):
                projected = project(datum, self.cells[rows], basis, partial(self._grid, rows, None))
                _add(found, at, 0, rows, slots, self._source_factors[rows], projected.times(factor))

    def _add_neumann(self, found: Expansion, at: int, load: Load, sides: _Sides) -> None:
        datum, rows = load.neumann.get(self.space.parts[sides.part]), sides.rows
        if datum is None or _is_zero(datum):
            return
        flux = project(datum, sides.cells, self.space.fluxes, partial(self._grid, rows, sides.side))
        _add(found, at, 1, rows, sides.slots, sides.factors, flux)
        value, error = sides.cells.measures @ np.column_stack([flux.weights[:, 0], flux.errors[0]])
        radius = error + INTEGRAL_ROUNDING * flux.checks[1].sum()
        found.fluxes[:, sides.part, at] += value, radius

    def _add_ambient(self, found: Expansion, at: int, load: Load) -> None:
        """What the modes miss of it is paid for as in `offline.data.robin`."""
        space, left, starts = self.space, found.remainder, self._ambient_slots
        for sides in self._sides:
            part, rows = space.parts[sides.part], sides.rows
            if part not in space.transfers or _is_zero(datum := load.ambient.get(part)):
                continue
            assert datum is not None
            value = project(datum, sides.cells, space.fluxes, partial(self._grid, rows, sides.side))
            slots = starts[rows, sides.side, None] + np.arange(len(space.fluxes))
            found.weights[rows[:, None], slots, at] = value.weights
            factors = np.sqrt(space.transfers[part] * sides.cells.measures)
            left.loads[rows, at] += factors * (np.sqrt(value.rest) + value.errors.sum(axis=0))
            left.unsettled[2, rows, at] += value.checks[0]
            left.sizes[2, rows, at] += value.checks[1]
            left.inexact[rows, at] += not value.exact
        rows, later = np.nonzero(space.is_robin(self.geometries) & (starts[:, :-1] > starts[:, :1]))
        found.weights[rows, starts[rows, later], at] -= found.weights[rows, starts[rows, 0], at]

    def integrals(self, load: Load) -> tuple[Integral, Integral]:
        """Of its source and of its Neumann data, where there are no voids. Collective."""
        found, slot = self.expand([load]), self.space.adjoints
        left = found.remainder
        source = self.cells.measures @ np.hstack([found.weights[:, slot], left.envelope[:, slot]])
        values = np.array([source, found.fluxes.sum(axis=(1, 2))])
        checks = np.hstack([left.sizes[:2].sum(axis=1), left.unsettled[:2].sum(axis=1)])
        first, second = total(self.comm, np.hstack([values, checks])).tolist()
        return Integral(*first), Integral(*second)

    def _grid(self, rows: np.ndarray, side: int | None, at: int) -> Grid:
        """The fine grid of the element at one of the rows, or of its side."""
        grid = fine_grid(self.geometries.grid[rows[at]])
        return grid if side is None else grid.side(side)


def _add(
    found: Expansion,
    case: int | np.ndarray,
    kind: int,
    rows: np.ndarray,
    slots: np.ndarray,
    factors: np.ndarray,
    datum: Projected,
) -> None:
    """A source (kind 0) or Neumann datum (1), of one case or of (k, 1). See `_Sides`."""
    left = found.remainder
    found.weights[rows[:, None], slots, np.expand_dims(case, -1)] += datum.weights
    left.envelope[rows, slots[:, 0], case] += datum.errors[0]
    left.loads[rows, case] += np.sqrt(factors) * (np.sqrt(datum.rest) + datum.errors[1])
    left.unsettled[kind, rows, case] += datum.checks[0]
    left.sizes[kind, rows, case] += datum.checks[1]
    left.inexact[rows, case] += not datum.exact


def _is_zero(datum: Source | None) -> bool:
    return datum is None or getattr(datum, "constant", None) == 0
