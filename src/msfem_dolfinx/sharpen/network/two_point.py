"""Balanced fluxes through the voxels' faces, by a two-level method with two-point fluxes.

With one value of phi per voxel, the flux through a face is T (phi_above - phi_below + its force),
where T is the transmissibility of the two half voxels. Contacts are further links. Conjugate
gradients alternate a Jacobi sweep with the coarse problem of the pieces, and a tree takes up the
imbalance that they leave.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from petsc4py import PETSc

from msfem_dolfinx.core.kernels import call
from msfem_dolfinx.sharpen.contacts import Contacts
from msfem_dolfinx.sharpen.network.links import Links
from msfem_dolfinx.sharpen.network.pieces import PieceNetwork
from msfem_dolfinx.sharpen.sides import Faces, Sides

_TOLERANCE = 1e-7
"""Of the squared residual over the energy. The tree's paths amplify it ten to a hundred times."""
_ROUND = 1e-12
"""What one round of iterations may gain before the residual is computed afresh."""
_ROUNDS, _ITERATIONS = 4, 2000


@dataclass(frozen=True)
class Drive:
    """What drives the network. Beyond a Dirichlet side or a Robin layer phi is zero.

    Attributes:
        forces: For each axis, those of the faces by slot, or None.
        link_forces: What the links have beside the forces of their routes.
        inflows: Through faces that have no transmissibility, as s . n over the whole face.
        source: (n,) over each whole voxel.
    """

    forces: Sequence[np.ndarray | None]
    link_forces: np.ndarray | float = 0.0
    inflows: Sequence[tuple[Faces, np.ndarray]] = ()
    source: np.ndarray | float = 0.0


@dataclass
class Flow:
    """(n,) phi, (d, slots) fluxes through the faces, and the links' share."""

    phi: np.ndarray
    fluxes: np.ndarray
    links: np.ndarray
    energy: float = 0.0


class TwoPoint:
    """The network of a lattice with these sides. Collective, and to be closed.

    Args:
        poll: Called by all ranks before each iteration. It may raise, on all of them.
    """

    def __init__(
        self, sides: Sides, contacts: Contacts | None, poll: Callable[[], None] = lambda: None
    ) -> None:
        lattice = sides.lattice
        self.lattice, self._poll = lattice, poll
        transmissibility = np.zeros((lattice.dim, lattice.slots))
        for axis, faces in enumerate(transmissibility):
            call("in_series", lattice.struct, axis, _half_resistances(sides, axis), faces)
        self.links = Links(lattice, contacts) if contacts and contacts.powers else None
        # The tree has no links, and a poor voxel's faces conduct about p times as well.
        self._margin = min(10 * contacts.powers[0], 1) if contacts and contacts.powers else 1
        self.pieces = PieceNetwork(lattice, transmissibility, self.links)
        self._coarse = self.pieces.coarse_solver()

    def close(self) -> None:
        self._coarse.destroy()

    def solve(self, drive: Drive, tolerance: float | None = None) -> Flow:
        """The fluxes balance the source to rounding, whatever the tolerance."""
        flow = self._relax(drive, (tolerance or _TOLERANCE) * self._margin)
        self.pieces.balance(flow.fluxes, drive.source)
        return flow

    def potential(self, drive: Drive, tolerance: float) -> np.ndarray:
        return self._relax(drive, tolerance).phi

    def _relax(self, drive: Drive, tolerance: float) -> Flow:
        lattice, pieces = self.lattice, self.pieces
        flow = Flow(
            np.zeros(len(lattice.places)), np.empty_like(pieces.transmissibility), np.zeros(0)
        )
        self._set_fluxes(flow, drive)
        for _ in range(_ROUNDS):
            excess = pieces.outflow(flow.fluxes, drive.source)
            square, is_unfinished = self._iterate(flow, excess, tolerance)
            del excess
            self._set_fluxes(flow, drive)
            if not is_unfinished and square <= 2 * tolerance * flow.energy:
                break
        return flow

    def _set_fluxes(self, flow: Flow, drive: Drive) -> None:
        lattice, blocks, pieces = self.lattice, self.lattice.blocks, self.pieces
        phi, energy = lattice.spread(flow.phi), 0.0
        flow.fluxes.fill(0)
        for axis, (faces, forces) in enumerate(zip(flow.fluxes, drive.forces, strict=True)):
            given = forces is not None, np.zeros(0) if forces is None else forces
            energy += call("two_point_fluxes", pieces.grid, axis, phi, *given, faces)
            if blocks.on_boundary(axis, 1):
                top = (top := lattice.plane(axis, -1))[faces[top] != 0]
                energy += faces[top] / pieces.transmissibility[axis, top] @ faces[top]
        for own, inflow in drive.inflows:
            flow.fluxes[own.axis, own.slots(lattice)] = (2 * own.end - 1) * inflow
        if (links := self.links) is not None:
            drops = np.diff(phi[links.ends], axis=0)[0] + drive.link_forces
            for routes, forces in zip(links.routes, drive.forces, strict=True):
                drops += 0 if forces is None else routes @ forces
            flow.links = links.transmissibility * drops
            energy += (flow.links * drops)[links.own[1]].sum() / 2
            for faces, routes in zip(flow.fluxes, links.routes, strict=True):
                faces += flow.links @ routes
                lattice.fill_halo(faces)  # so that a shared face has one value, to the last bit
        flow.energy = lattice.comm.allreduce(float(energy))

    def _iterate(self, flow: Flow, r: np.ndarray, tolerance: float) -> tuple[float, bool]:
        """Improve phi, which has the residual r. Returns its square, and whether digits ran out.

        A step's gain comes off the energy of what the forces drive, and adds to that of the rest.
        """
        lattice, pieces, comm = self.lattice, self.pieces, self.lattice.comm
        inverse, unit, x, energy = pieces.diagonal(), lattice.extremes[1], flow.phi, flow.energy
        np.divide(1, inverse, inverse, where=inverse > 0)
        p, q = np.zeros(lattice.slots), np.zeros_like(x)
        sums, coarse = np.zeros((2, pieces.count))
        vectors = [
            PETSc.Vec().createWithArray(array, (pieces.count, pieces.size), comm=self._coarse.comm)
            for array in (sums, coarse)
        ]

        def precondition(alpha: float) -> float:
            sums[:] = 0
            given = len(x), pieces.of_voxel, inverse, alpha, q
            square = call("two_point_residual", *given, r, pieces.count, sums)
            vectors[0].scale(1 / unit)
            self._coarse.apply(*vectors)
            return comm.allreduce(square + unit * (sums @ coarse))

        def turn(alpha: float, beta: float) -> None:
            given = pieces.grid, pieces.of_voxel, inverse, r, pieces.count, coarse
            call("two_point_direction", *given, alpha, beta, x, p)
            lattice.fill_halo(p)

        first = square = precondition(0.0)
        turn(0.0, 0.0)
        for _ in range(_ITERATIONS):
            self._poll()
            if not square > max(tolerance * abs(energy), _ROUND * first):
                break
            curvature = call("two_point_product", pieces.grid, p, q)
            if not (summed := comm.allreduce(curvature)) > 0:
                break
            alpha, last = square / summed, square
            energy -= alpha * last
            square = precondition(alpha)
            turn(alpha, square / last)
        for vector in vectors:
            vector.destroy()
        return square, bool(first > 0 and square <= _ROUND * first)


def _half_resistances(sides: Sides, axis: int) -> np.ndarray:
    """By slot, of half a voxel along an axis, or of what lies beyond a side. Collective."""
    lattice = sides.lattice
    halves = lattice.spread(2 * lattice.conductance.along(axis))
    for end in np.flatnonzero(sides.held("potential")[axis]).tolist():
        if lattice.blocks.on_boundary(axis, end):
            halves[lattice.plane(axis, -end)] = np.inf
    for own, conductances in sides.layers:
        if own.axis == axis:
            beyond = lattice.places[own.voxels] + (2 * own.end - 1) * lattice.blocks.strides[axis]
            halves[lattice.slots_of(beyond)] = conductances
    with np.errstate(divide="ignore"):
        return np.divide(1, halves, out=halves)
