"""The local solver for large problems: cell matrices from reference tensors, and C kernels."""

from __future__ import annotations

from typing import Literal

import numpy as np

from msfem_dolfinx.fem.backends.native.cholesky import CellSystem, Factor
from msfem_dolfinx.fem.backends.native.hybrid import Hybrid
from msfem_dolfinx.fem.space import LocalSpace


def scalar_system(
    form: Literal["energy", "stream"], space: LocalSpace, fixed: np.ndarray
) -> Factor:
    system = space.topology.remember(
        ("elimination", space.degree, np.packbits(fixed).tobytes()),
        lambda: CellSystem(space.dofmap, fixed, space.mesh.lower_corners()),
    )
    if form == "stream":
        coupling, scales = space.curl_coupling
        return system.factorise(space.shapes.curl.T @ coupling, scales)
    if space.robin is None:
        return system.factorise(*space.scaled_stiffness)
    matrices, topology, facets = space.stiffness.copy(), space.topology, space.robin.facets
    cells, nodes = topology.facet_cells(facets)[0], topology.facet_nodes(space.degree, facets)
    local = (nodes[:, :, None] == space.dofmap[cells, None]).argmax(axis=2)
    places = cells[:, None, None], local[:, :, None], local[:, None]
    np.add.at(matrices, places, space.robin.stiffness(space.degree))
    return system.factorise(matrices)


mixed_system = Hybrid
