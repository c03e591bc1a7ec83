"""Tractions by the paper's element equilibration technique.

The prolongation condition fixes, for each element and vertex, the tractions' total work on the
vertex function. A small system per vertex shares that work out over the faces, and one per face
finds the traction that does it. Each is solved on the rank that owns the vertex or face.

A Neumann side's work is known, and is part of the load. A Dirichlet side takes its share in the
vertex systems, but its traction is then left to the element's own flux problem, which can only
lower the bound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from msfem_dolfinx.core.parallel import exchange, together
from msfem_dolfinx.mesh.coarse import Entity
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.offline.modes.numbering import send_to_owners
from msfem_dolfinx.offline.reduce.records import FaceMoments
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.fields import ReducedField, leading, transposed

CONTINUOUS_CUTOFF = 1e-12
BROKEN_CUTOFF = 1e-2
"""Relative sizes below which an eigenvalue of a face system counts as zero.

Oversampled traces are nearly dependent, and a combination of them that is n times smaller than
the others asks for a traction that is n times larger.
"""


@dataclass(frozen=True)
class Corner:
    """An element at a vertex, for k cases.

    Attributes:
        demand: (k,) the work that its tractions must do on the vertex function.
        sides: For each side through the vertex with an unknown traction: its identity, its
            area, and the (k,) work of the element's own flux there.
    """

    demand: np.ndarray
    sides: Sequence[tuple[object, float, np.ndarray]]


@dataclass(frozen=True)
class Side:
    """An element at a face with t traction modes, for k cases. All is directed out of it.

    Attributes:
        flux: (t, k) the normal flux of the element's solution.
        traces: (t, v) its v test functions, taken as tractions.
        pairing: (v, t) their integrals against the modes.
        works: (v, k) the work that the traction must do on each.
    """

    flux: np.ndarray
    traces: np.ndarray
    pairing: np.ndarray
    works: np.ndarray


class ElementEquilibration:
    """A `TractionRule`. Calling it is collective."""

    def __init__(self, stage: OfflineStage) -> None:
        self.stage = stage
        basis = stage.plan.basis
        continuous = basis is None or basis.conforming or basis.petrov_galerkin
        self._cutoff = CONTINUOUS_CUTOFF if continuous else BROKEN_CUTOFF

    def __call__(
        self, coefficients: np.ndarray, weights: np.ndarray, solution: ReducedField
    ) -> np.ndarray:
        """(elements, t, k) outward coefficients of the traction modes."""
        moments = self.stage.records.reduced.moments
        assert moments is not None
        own_works = (
            moments.side_modes @ coefficients[:, None] + moments.side_loads @ weights[:, None]
        )
        works = self._solve_vertices(own_works, weights, solution)
        fluxes = moments.flux_modes @ coefficients + moments.flux_loads @ weights
        return self._solve_faces(moments, fluxes, works)

    def _solve_vertices(
        self, own_works: np.ndarray, weights: np.ndarray, solution: ReducedField
    ) -> np.ndarray:
        """The tractions' (elements, sides, v, k) works, from those of the solution's own flux."""
        stage, reduced = self.stage, self.stage.records.reduced
        test = reduced.test or reduced.basis or reduced.enriched
        modes = leading(test.modes, solution.vector.shape[1])
        demands = transposed(modes) @ solution.vector - transposed(test.work) @ weights
        corners, places = [], []
        for at, element in enumerate(stage.elements):
            held = {
                side: element.reaching([side]) for side in stage.plan.boundary.held_sides(element)
            }
            areas = {side: _area(element.sides[side]) for side in held}
            own = zip(stage.test_vertices(element), demands[at, test.constant[at] > 0], strict=True)
            for column, (vertex, demand) in enumerate(own):
                sides = [side for side, entities in held.items() if vertex in entities]
                shares = [(element.sides[s].key, areas[s], own_works[at, s, column]) for s in sides]
                corners.append((vertex, Corner(demand, shares)))
                places.append((at, sides, column))
        works = np.zeros_like(own_works)
        for place, found in zip(places, self._at_owners(corners, share_out), strict=True):
            works[place] = found
        return works

    def _solve_faces(
        self, moments: FaceMoments, fluxes: np.ndarray, works: np.ndarray
    ) -> np.ndarray:
        stage, sides, places = self.stage, [], []
        for at, element in enumerate(stage.elements):
            count, start = len(stage.test_vertices(element)), 0
            for face in element.faces:
                rows = slice(start, start := start + stage.traction_count(face))
                traces, pairing = (
                    moments.traces[at, rows, :count],
                    moments.pairing[at, :count, rows],
                )
                side = Side(fluxes[at, rows], traces, pairing, works[at, face.side, :count])
                sides.append((face.entity, side))
                places.append((at, rows))
        tractions, solve = np.zeros_like(fluxes), partial(face_traction, cutoff=self._cutoff)
        for place, found in zip(places, self._at_owners(sides, solve), strict=True):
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


def _area(side: Entity) -> float:
    return float(Cells(side.cell, side.frame.origin[None], side.frame.axes[None]).measures[0])


def share_out(corners: list[Corner]) -> list[np.ndarray]:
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


def face_traction(sides: list[Side], cutoff: float) -> list[np.ndarray]:
    """The averaged flux, plus the traces of both elements' test functions that give the works.

    The system is always singular, since both elements' test functions sum to 1. For continuous
    ones it is the paper's 2 x 2 system, written twice. So it is solved by least squares, and the
    net flux, on which the elements' balance rests, is then restored exactly.
    """
    first, second = sides
    averaged = (first.flux - second.flux) / 2
    traces, pairing = (
        np.hstack([first.traces, second.traces]),
        np.vstack([first.pairing, second.pairing]),
    )
    lacking = np.vstack([first.works, -second.works]) - pairing @ averaged
    traction = averaged + traces @ np.linalg.lstsq(pairing @ traces, lacking, cutoff)[0]
    net, uniform = first.pairing.sum(axis=0), first.traces.sum(axis=1)
    traction += np.outer(uniform / (net @ uniform), first.works.sum(axis=0) - net @ traction)
    return [traction, -traction]
