"""The piece of the domain that parts inside it close off, whose balance gives the flux there."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element
from msfem_dolfinx.mesh.topology import components

_LEVEL = 1e-6  # of the area: a net normal below it is none, and components within it are equal


def element_sides(
    comm: MPI.Intracomm,
    mesh: CoarseMesh,
    elements: Sequence[Element],
    parts: Collection[str],
    where: str,
) -> np.ndarray:
    """(elements,) 1 upstream of the parts, -1 downstream, and 0 in other bodies. Collective.

    Their flux counts out of a closed surface, and else upward along the axis that they face most.
    """
    with together(comm):
        links = [
            (element.index, face.neighbour, element.side_parts[face.side] in parts)
            for element in elements
            for face in element.faces
        ]
        rows = [row for e in elements for row in _side_integrals(e, parts, mesh.box.mean(axis=0))]
    first, second, crosses = np.array(comm.allreduce(links), dtype=np.int64).T
    # Each element has a node for either side that it may be on. Crossing the parts changes sides.
    ends = (
        np.append(2 * first, 2 * first + 1),
        np.append(2 * second + crosses, 2 * second + 1 - crosses),
    )
    own, opposite = components(*ends, 2 * len(mesh)).reshape(-1, 2).T
    sides = np.array(comm.allreduce(rows))
    at = sides[:, 0].astype(np.int64)
    if (own[at] == opposite[at]).any():
        raise InputError(
            f"{where}: {', '.join(parts)} lies inside the domain and closes off no part of it, so "
            "no balance bounds the flux through it. Extend it to the boundary, or close it"
        )
    found = np.zeros(len(mesh), dtype=np.int8)
    for label in np.unique(np.minimum(own, opposite)[at]):
        area, volume, *net = sides[own[at] == label, 1:].sum(axis=0)
        normal = np.abs(net)
        axis = (normal >= normal.max() - _LEVEL * area).argmax()
        sign = 1 if (net[axis] if normal.max() > _LEVEL * area else volume) > 0 else -1
        found[own == label], found[opposite == label] = sign, -sign
    return found


def _side_integrals(
    element: Element, parts: Collection[str], centre: np.ndarray
) -> Iterator[list[float]]:
    """For each side on the parts: the element, and the integrals of 1, (x - centre) . n and n."""
    for side in (side for side, part in enumerate(element.side_parts) if part in parts):
        mesh, numbers = element.fine_mesh(), element.grid.side_facets(side)
        facets = mesh.facets(numbers)
        outward = facets.centres - mesh.cells[mesh.topology.facet_cells(numbers)[0]].centres
        along = np.linalg.qr(facets.jacobians)[0]
        outward -= (along @ along.mT @ outward[:, :, None])[:, :, 0]
        outward *= (facets.measures / np.linalg.norm(outward, axis=1))[:, None]
        moment = np.vdot(facets.centres - centre, outward)
        yield [element.index, facets.measures.sum(), moment, *outward.sum(axis=0)]
