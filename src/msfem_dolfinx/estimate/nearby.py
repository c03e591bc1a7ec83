"""What the fine fields tell of u_H in a part of the domain: its energy, range and extremes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.charts import split, straight_box, true_boxes, true_points
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.clip import clip
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Cells, overlaps
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.reduce.gram import ROUNDING
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import Solution
from msfem_dolfinx.problem.points import Nearby

_ZOOMS = 4
_TIED = 1e-9  # of the range, so that rounding does not choose between mirror images
_INWARD = 0.05
_LATTICE = {2: 8, 3: 4}

type Pieces = tuple[np.ndarray, Cells]
"""Fine cells, and a part or facet of each in its reference coordinates."""


@dataclass(frozen=True)
class Among:
    """The held cells at these positions, or all."""

    parents: np.ndarray | None

    def rows(self, cells: Cells) -> np.ndarray:
        if self.parents is None or cells.parents is None:
            return np.arange(len(cells))
        return np.flatnonzero(np.isin(cells.parents, self.parents))


type Within = np.ndarray | str | Among
"""A (2, d) box, a boundary part, or cells."""


@dataclass(frozen=True)
class Extreme:
    """Its value, and its place followed by one just inside the same fine cell."""

    value: float
    places: np.ndarray


@dataclass(frozen=True)
class FinePotential:
    """One case of a solution. All methods are collective, and solve some elements again."""

    stage: OfflineStage
    solution: Solution
    case: int

    def nearby(self, box: np.ndarray, error: float) -> Nearby:
        """On the fine cells that meet a (2, d) box. `error` is the case's bound."""
        comm, energy, low, high = self.stage.comm, 0.0, np.inf, -np.inf
        wider = straight_box(bends := self.stage.plan.medium.bends, box)
        with together(comm):
            for problem, values in self._solved(lambda element: element.meets(wider)):
                space, cell = problem.space, problem.element.cell
                at = np.flatnonzero(overlaps(true_boxes(bends, space.mesh.cells), box))
                slopes = space.differences(values[:, None])[at, :, 0]
                stiffness = space.stiffness[at, 1:, 1:]
                energy += np.einsum("ci,cij,cj->", slopes, stiffness, slopes)
                energy += ROUNDING * np.einsum("ci,cii,ci->", slopes, stiffness, slopes)
                points, weights = sampling.rule(cell, space.degree)
                sampled = values[space.dofmap[at]] @ cell.shape_values(space.degree, points).T
                means = sampled @ weights
                spread = np.sqrt((sampled - means[:, None]) ** 2 @ weights)
                spread *= sampling.crest(cell, space.degree)
                low, high = (
                    np.min(means - spread, initial=low),
                    np.max(means + spread, initial=high),
                )
        low, high = comm.allreduce(low, op=MPI.MIN), comm.allreduce(high, op=MPI.MAX)
        norm = float(np.sqrt(total(comm, energy)))
        return Nearby(norm + error, (low + high) / 2, (high - low) / 2, error)

    def extreme(self, side: int, within: Within) -> Extreme:
        """The greatest (1) or least (-1) value."""

        def is_wanted(element: Element) -> bool:
            if isinstance(within, np.ndarray):
                return element.meets(straight_box(self.stage.plan.medium.bends, within))
            if isinstance(within, str):
                return within in element.side_parts
            return bool(len(within.rows(element.cells)))

        comm, found = self.stage.comm, []
        with together(comm):
            for problem, values in self._solved(is_wanted):
                for pieces in _pieces(problem, within):
                    found += [_greatest(problem, side * values, pieces)] if len(pieces[0]) else []
        heights = [own.value for own in found]
        most = comm.allreduce(max(heights, default=-np.inf), op=MPI.MAX)
        least = comm.allreduce(min(heights, default=np.inf), op=MPI.MIN)
        tied = [
            own for own in found if own.value >= most - _TIED * max(most - least, abs(most) * 1e-3)
        ]
        first = comm.allreduce(tied[:1])[0]
        return Extreme(side * first.value, first.places)

    def _solved(
        self, is_wanted: Callable[[Element], bool]
    ) -> Iterator[tuple[CellProblem, np.ndarray]]:
        solution, case = self.solution, self.case
        for at, element in enumerate(self.stage.elements):
            if (
                is_wanted(element)
                and (problem := self.stage.problem(element)).medium.conducting.count
            ):
                values = problem.nodal_values(
                    solution.coefficients[at, :, case], solution.weights[at, :, case]
                )
                yield problem, values if solution.level is None else values + solution.level[case]


def _pieces(problem: CellProblem, within: Within) -> Iterator[Pieces]:
    mesh, cell = problem.space.mesh, problem.element.cell
    if isinstance(within, np.ndarray) and (bends := problem.medium.whole.bends) is not None:
        yield from _in_curved_box(mesh.cells, bends, within)
    elif isinstance(within, np.ndarray):
        yield clip(mesh.cells, within)
    elif isinstance(within, str):
        sides = [at for at, part in enumerate(problem.element.side_parts) if part == within]
        cells, local = mesh.topology.facet_cells(problem.facets(sides))
        corners = cell.vertices[np.array(cell.entities[cell.dim - 1])[local]]
        yield cells, Cells.from_corners(cell.side_cell, corners)
    else:
        yield within.rows(mesh.cells), Cells.from_corners(cell, cell.vertices[None])


def _in_curved_box(cells: Cells, bends: Bends, box: np.ndarray) -> Iterator[Pieces]:
    """Of a curved cell that the box cuts, they are points of a lattice, moved into the box."""
    cell, (straight, curved, _) = cells.cell, split(bends, cells)
    parents, parts = clip(cells[straight], box)
    yield straight[parents], parts
    lower, upper = true_boxes(bends, cells[curved])
    is_whole = ((lower >= box[0]) & (upper <= box[1])).all(axis=1)
    yield curved[is_whole], Cells.from_corners(cell, cell.vertices[None])
    cut = curved[~is_whole & overlaps((lower, upper), box)]
    wanted = bends.map(cells[cut].map(cell.nodes(_LATTICE[cell.dim]))).clip(*box)
    local = (bends.invert(wanted) - cells.origins[cut, None]) @ np.linalg.inv(
        cells[cut].jacobians
    ).mT
    rows, at = np.nonzero((local.min(axis=2) > -_TIED) & (local.sum(axis=2) < 1 + _TIED))
    yield cut[rows], Cells.from_corners(cell.sub_cell(0), local[rows, at, None])


def _greatest(problem: CellProblem, values: np.ndarray, pieces: Pieces) -> Extreme:
    """On a lattice in each piece, and then on ever smaller ones around the best point."""
    space, cell, (cells, parts) = problem.space, problem.element.cell, pieces
    lattice = parts.cell.nodes(2 * space.degree - 1) if parts.cell.dim else parts.cell.vertices
    nodal = values[space.dofmap[cells]]

    def best(points: np.ndarray, nodal: np.ndarray) -> tuple[float, int, int]:
        basis = cell.shape_values(space.degree, points.reshape(-1, cell.dim))
        slopes = (nodal - nodal[:, :1])[:, :, None]
        heights = nodal[:, :1] + (basis.reshape(*points.shape[:2], -1) @ slopes)[:, :, 0]
        row, column = np.argwhere(heights >= heights.max() - _TIED * np.ptp(heights))[0]
        return float(heights[row, column]), int(row), int(column)

    points = parts.map(lattice)
    value, row, column = best(points, nodal)
    whole = points = points[min(row, len(points) - 1)]
    for _ in range(_ZOOMS if space.degree > 1 else 0):
        points = (points + points[column]) / 2
        value, _, column = best(points[None], nodal[[row]])
    place = points[column]
    places = np.array([place, place + _INWARD * (whole.mean(axis=0) - place)])
    places = space.mesh.cells[cells[[row]]].map(places)[0]
    return Extreme(value, true_points(problem.medium.whole.bends, places))
