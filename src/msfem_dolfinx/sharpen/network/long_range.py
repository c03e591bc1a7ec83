"""Directions that the steps would take long to find, from the network.

For a potential those are the levels of clusters of good voxels. For a flux they are the net fluxes
through throats and contacts, which no curl can move around a void or a periodic box.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from msfem_dolfinx.sharpen.network.two_point import Drive, TwoPoint
from msfem_dolfinx.sharpen.space import Preconditioner, Space

_POTENTIAL_TOLERANCE, _FLUX_TOLERANCE = 1e-3, 1e-6
"""Of the network's solve. The second is tighter since the tree takes up what is left."""


class Lifting:
    """From values at each voxel's corners to the nearest potential, vertex by vertex. Collective.

    That is a weighted mean, unless the vertex is a site, whose good voxels keep their own values.
    """

    def __init__(self, space: Space, precondition: Preconditioner) -> None:
        self._space, self._precondition = space, precondition
        shapes, lattice = space.shapes, space.lattice
        corners = np.arange(2**lattice.dim)
        hats = shapes.rows[shapes.hats]
        self._table = np.zeros((len(corners), len(space.tables), shapes.width))
        for at in (*shapes.hats, *range(len(shapes.regular), len(shapes.functions))):
            corner, row = shapes.functions[at].corner, shapes.rows[at]
            self._table[corner, :, row] = space.tables[:, row, hats[corner]] / space.unit
        self._of_sites = space.numbering.hats_of_sites()

    def __call__(self, values: Callable[[slice], np.ndarray]) -> np.ndarray:
        """`values` gives (voxels, 2^d) of them, or (voxels, 1) for all corners alike."""
        space, (load, found) = self._space, self._space.zeros(2)
        for chunk in space.chunks():
            own = values(chunk)[:, :, None] * space.metric.weights[chunk, None]
            table = self._table if own.shape[1] > 1 else self._table.sum(axis=0)
            space.add_load(
                load, chunk, own.reshape(len(own), -1), table.reshape(-1, table.shape[-1])
            )
        space.numbering.add_shared(load)
        load[self._of_sites] = 0
        self._precondition(0.0, load, found)
        return found

    def transposed(self, r: np.ndarray) -> np.ndarray:
        """(n,) the work of r on the lifting of each voxel's unit value."""
        space, scaled, table = self._space, self._space.zeros(), self._table.sum(axis=0).T
        self._precondition(0.0, r, scaled)
        scaled[self._of_sites] = 0
        work = np.zeros(len(space.lattice.places))
        for chunk in space.lattice.chunks():
            work[chunk] = np.vecdot(
                space.project(scaled, chunk, table), space.metric.weights[chunk]
            )
        return work


def direction(
    space: Space, network: TwoPoint, r: np.ndarray, precondition: Preconditioner
) -> np.ndarray:
    """About the solution of K x / unit = r within the network's reach. Collective."""
    lattice, links = space.lattice, network.links
    if space.side == "potential":
        lifting = Lifting(space, precondition)
        # With r's rounding left in, a network that nothing holds would diverge.
        source = network.pieces.solvable(lifting.transposed(r) * space.unit)
        drive = Drive([None] * lattice.dim, source=source)
        phi = network.potential(drive, _POTENTIAL_TOLERANCE)
        return lifting(lambda chunk: phi[chunk, None])
    forces, curls = _on_faces(space, r), links and links.curls(space)
    drive = Drive(list(forces * space.unit), 0.0 if curls is None else curls @ r * space.unit)
    flow = network.solve(drive, _FLUX_TOLERANCE)
    found = space.zeros() if curls is None else (flow.links @ curls).astype(space.dtype)
    _from_faces(space, flow.fluxes, found)
    return found


def rebalance(space: Space, network: TwoPoint, x: np.ndarray) -> float:
    """Balance the net fluxes of x in place. Returns their leak. Collective."""
    fluxes = _on_faces(space, x)
    network.pieces.balance(fluxes)
    _from_faces(space, fluxes, x)
    space.make_conforming(x)
    return network.pieces.leak(_on_faces(space, x))


def _on_faces(space: Space, x: np.ndarray) -> np.ndarray:
    """(d, slots) with the halo. Collective."""
    found = np.zeros((space.lattice.dim, space.lattice.slots))
    for own, (slots, unknowns) in zip(found, space.faces, strict=True):
        own[slots] = x[unknowns]
        space.lattice.fill_halo(own)
    return found


def _from_faces(space: Space, fluxes: np.ndarray, x: np.ndarray) -> None:
    """Collective."""
    for own, (slots, unknowns) in zip(fluxes, space.faces, strict=True):
        space.lattice.fill_halo(own)
        x[unknowns] = own[slots]
