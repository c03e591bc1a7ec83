"""Tractions by the paper's element equilibration technique.

The prolongation condition fixes, for each element and vertex, the tractions' total work on the
vertex function. A small system per vertex shares that work out over the faces, and one per face
finds the traction that does it. Each is solved on the rank that owns the vertex or face.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.mesh.coarse import Element, Entity
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.offline.numbering import send_to_owners
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.fields import Field, transposed
from msfem_dolfinx.parallel import exchange, together

_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class _Corner:
    """An element at a vertex, for k cases.

    Attributes:
        demand: (k,) the work that its tractions must do on the vertex function.
        sides: For each side through the vertex with an unknown traction: its identity, its
            area, and the (k,) work of the element's own flux there.
    """

    demand: np.ndarray
    sides: list[tuple[object, float, np.ndarray]]


@dataclass(frozen=True)
class _Side:
    """An element at a face with t modes and v test functions; all is directed out of it."""

    flux: np.ndarray
    traces: np.ndarray
    pairing: np.ndarray
    works: np.ndarray


class ElementEquilibration:
    """A `TractionRule`. Calling it is collective."""

    def __init__(self, stage: OfflineStage) -> None:
        self.stage = stage

    def __call__(
        self, coefficients: np.ndarray, weights: np.ndarray, solution: Field
    ) -> np.ndarray:
        stage, records = self.stage, self.stage.records
        reduced, moments = records.reduced, records.reduced.moments
        assert moments is not None
        test = reduced.test or reduced.basis or reduced.enriched
        demands = transposed(test.modes) @ solution.vector - transposed(test.work) @ weights
        own_works = (
            moments.side_modes @ coefficients[:, None] + moments.side_loads @ weights[:, None]
        )

        corners, through = [], []
        for at, element in enumerate(stage.elements):
            columns = np.flatnonzero(test.constant[at])
            for column, vertex in enumerate(stage.test_vertices(element)):
                sides = [
                    s for s in stage.plan.held_sides(element) if vertex in element.reaching([s])
                ]
                shares = [
                    (element.sides[s].key, _area(element, s), own_works[at, s, column])
                    for s in sides
                ]
                corners.append((vertex, _Corner(demands[at, columns[column]], shares)))
                through.append((at, column, sides))
        works = np.zeros_like(own_works)
        for (at, column, sides), found in zip(
            through, self._at_owners(corners, _share_out), strict=True
        ):
            works[at, sides, column] = found

        fluxes = moments.flux_modes @ coefficients + moments.flux_loads @ weights
        sides_of_faces, places = [], []
        for at, element in enumerate(stage.elements):
            count, start = len(stage.test_vertices(element)), 0
            for face in element.faces:
                rows = slice(start, start := start + stage.traction_count(face))
                pairing, done = moments.pairing[at, :count, rows], works[at, face.side, :count]
                side = _Side(fluxes[at, rows], moments.traces[at, rows, :count], pairing, done)
                sides_of_faces.append((face.entity, side))
                places.append((at, rows))
        tractions = np.zeros_like(fluxes)
        for place, found in zip(places, self._at_owners(sides_of_faces, _traction), strict=True):
            tractions[place] = found
        return tractions

    def _at_owners[T](
        self, items: Iterable[tuple[Entity, T]], solve: Callable[[list[T]], list[np.ndarray]]
    ) -> list[np.ndarray]:
        """Solve each entity's items together, and return each item's result to its sender."""
        comm = self.stage.comm
        tagged = [(entity, (comm.rank, at, item)) for at, (entity, item) in enumerate(items)]
        gathered = send_to_owners(comm, self.stage.partition, tagged)
        replies: dict[int, dict[int, np.ndarray]] = {}
        with together(comm):
            for group in gathered.values():
                for (rank, at, _), result in zip(
                    group, solve([item for _, _, item in group]), strict=True
                ):
                    replies.setdefault(rank, {})[at] = result
        results = {
            at: r for arrived in exchange(comm, replies).values() for at, r in arrived.items()
        }
        return [results[at] for at in range(len(tagged))]


def _area(element: Element, side: int) -> float:
    holder = element.sides[side]
    return float(Cells(holder.cell, holder.frame.origin[None], holder.frame.axes[None]).measures[0])


def _share_out(corners: list[_Corner]) -> list[np.ndarray]:
    """The works nearest those of the averaged flux, in the paper's cost, that meet all demands."""
    faces = list(dict.fromkeys(name for corner in corners for name, _, _ in corner.sides))
    incidence, areas = np.zeros((len(corners), len(faces))), np.zeros(len(faces))
    averaged = np.zeros((len(faces), len(corners[0].demand)))
    for row, corner in enumerate(corners):
        for name, area, work in corner.sides:
            column = faces.index(name)
            incidence[row, column] = -1 if incidence[:, column].any() else 1
            areas[column] = area
            averaged[column] += incidence[row, column] * work
    averaged /= np.abs(incidence).sum(axis=0)[:, None]
    lacking = np.array([corner.demand for corner in corners]) - incidence @ averaged
    works = averaged + areas[:, None] * (np.linalg.pinv(incidence * areas, 1e-12) @ lacking)
    own = ([faces.index(name) for name, _, _ in corner.sides] for corner in corners)
    return [signs[at, None] * works[at] for signs, at in zip(incidence, own, strict=True)]


def _traction(sides: list[_Side]) -> list[np.ndarray]:
    """The averaged flux, plus the traces of both elements' test functions that give the works.

    Continuous test functions make half the equations repeat the others, and oversampled ones may
    be dependent, so the solve reveals the rank. The net flux is then restored exactly.
    """
    first, second = sides
    averaged = (first.flux - second.flux) / 2
    traces, pairing = (
        np.hstack([first.traces, second.traces]),
        np.vstack([first.pairing, second.pairing]),
    )
    lacking = np.vstack([first.works, -second.works]) - pairing @ averaged
    traction = averaged + traces @ np.linalg.lstsq(pairing @ traces, lacking, _RANK_TOLERANCE)[0]
    net, uniform = first.pairing.sum(axis=0), first.traces.sum(axis=1)
    traction += np.outer(uniform / (net @ uniform), first.works.sum(axis=0) - net @ traction)
    return [traction, -traction]
