"""A link through each contact, from one of its good voxels to the other.

Its flux takes both ways around the edge, through the faces of the poor voxels. In a poor voxel
those fluxes are the curl of the hat, which the contact's functions cancel but for what crosses
right at the edge.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from msfem_dolfinx.sharpen.contacts import Contacts
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.space import Space

_SPREADING = 0.25
"""About the resistance from an edge to the whole of its voxel, times the voxel's conductance."""


class Links:
    """Those whose edge lies on a voxel of this rank's block.

    Attributes:
        ends: (2, n) slots. A positive flux runs from the first to the second.
        transmissibility: (n,).
        routes: For each axis, (n, slots) fluxes through the faces, for a unit one in each link.
    """

    def __init__(self, lattice: Lattice, contacts: Contacts) -> None:
        blocks, self._lattice = lattice.blocks, lattice
        ends, strengths, faces, shares, self._edges = [], [], [], [], []
        for axis in range(3) if lattice.dim == 3 else [2]:
            a, b, chosen = (axis + 1) % 3, (axis + 2) % 3, contacts.edges[:, 2 * axis] >= 0
            if lattice.dim == 3:  # the edge above the last plane is the next block's
                along = contacts.vertices // blocks.strides[axis] % blocks.padded[axis]
                chosen &= along < blocks.padded[axis] - 1
            sites = np.flatnonzero(chosen)
            # By whether a voxel lies below the edge along a, and along b.
            w = contacts.conductances[
                sites[:, None, None], [[0, 1 << b], [1 << a, 1 << a | 1 << b]]
            ]
            k = np.sqrt(w[..., a]) * np.sqrt(w[..., b])
            k_of = k / k.max(axis=(1, 2), keepdims=True)
            # The link starts below along a, and `low` says whether below along b too.
            low = (k_of[:, 0, 0] * k_of[:, 1, 1] > k_of[:, 0, 1] * k_of[:, 1, 0]).astype(int)
            each = np.arange(len(sites))
            good = (each, 1, low), (each, 0, 1 - low)
            poor = k[each, 0, low], k[each, 1, 1 - low]
            resistance = np.sqrt(1 / k[good[0]] + 1 / k[good[1]]) / np.sqrt(sum(poor))
            resistance += _SPREADING * sum(1 / w[at][:, c] for at in good for c in (a, b)) / 2
            vertex, step_a, step_b = contacts.vertices[sites], *blocks.strides[[a, b]]
            near, far = vertex - low * step_b, vertex - (1 - low) * step_b
            ends.append([near - step_a, far])
            strengths.append(1 / resistance)
            (first, second), sign = np.array(poor) / sum(poor), 2 * low - 1
            slots = lattice.slots_of(np.array([near, vertex, vertex - step_a, far]))
            faces.append(list(slots + np.array([[a], [b], [b], [a]]) * lattice.slots))
            shares.append([first, sign * first, sign * second, second])
            streams = np.array([-sign * first, sign * second])
            self._edges.append((axis, sites, [*streams, *np.where(low, streams[::-1], streams)]))
        self._places, self.transmissibility = np.hstack(ends), np.concatenate(strengths)
        self.ends = lattice.slots_of(self._places)
        routes = _by_link(faces, shares, lattice.dim * lattice.slots)
        self.routes = [
            routes[:, axis * lattice.slots : (axis + 1) * lattice.slots]
            for axis in range(lattice.dim)
        ]

    def curls(self, space: Space) -> csr_array:
        """(n, unknowns) what each link's unit flux has in a space of fluxes beside its `routes`."""
        numbers = {shape.family: at for at, shape in enumerate(space.shapes.contact)}
        unknowns = [
            [
                space.numbering.sites.unknowns(sites, numbers[axis, 0, along % 3, below])
                for along in (axis + 1, axis + 2)
                for below in (0, 1)
            ]
            for axis, sites, _ in self._edges
        ]
        return _by_link(unknowns, [streams for *_, streams in self._edges], space.size)

    @cached_property
    def own(self) -> tuple[np.ndarray, np.ndarray]:
        """(m, 2) each end that is this rank's voxel, with the other's slot; and (m,) links."""
        places, ends = self._lattice.places, self._places.ravel()
        at = np.flatnonzero(np.isin(ends, places))
        others = self.ends[::-1].ravel()[at]
        return np.column_stack([np.searchsorted(places, ends[at]), others]), at % max(
            len(ends) // 2, 1
        )


def _by_link(
    columns: list[list[np.ndarray]], values: list[list[np.ndarray]], size: int
) -> csr_array:
    """From four entries per link, axis by axis. A way through a void has none."""
    where, entries = np.hstack(columns), np.hstack(values)
    rows = np.nonzero(used := entries != 0)[1]
    return coo_array((entries[used], (rows, where[used])), (where.shape[1], size)).tocsr()
