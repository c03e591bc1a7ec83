"""A patch's normal fluxes recovered from its potentials, which spares it the flux problem.

The mean of A grad u . n over the two cells of a facet is second-order accurate on a uniform grid,
where the fine spaces of degree 1 are only first-order accurate. Tractions learnt from it widen the
bound by less than a hundredth of itself.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.fem.space import LocalSpace

_MOST_JUMP = 10
"""At higher contrast the potentials conduct through the cells' corners, and the fluxes cannot."""
_MOST_STRETCH = 1.25
"""Across long cells, as in anisotropic media, the two problems' fluxes differ far into a patch."""


def can_recover(space: LocalSpace) -> bool:
    """Whether it has degree 1, on equal and nearly cubic cells, with a mild scalar coefficient."""
    if space.degree > 1 or not (space.has_like_cells and space.topology.cell.is_box):
        return False
    mesh, values = space.mesh, space.coefficient.direct
    _, first, second = space.topology.joints
    jumps = values.ravel()[first] / values.ravel()[second]
    # Both limits are round numbers, as the data often are, so rounding must not decide.
    slack = 1 + 1e-9
    is_mild = max(jumps.max(initial=1), 1 / jumps.min(initial=1)) <= _MOST_JUMP * slack
    return bool(is_mild and np.linalg.cond(mesh.jacobians[0]) <= _MOST_STRETCH * slack)


def recovered_fluxes(
    space: LocalSpace, potentials: np.ndarray, cells: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `flux.normal_fluxes`, from (nodes, k) potentials."""
    topology, tables = space.topology, space.shapes
    mass, values = space.scaled_flux_mass
    basis = tables.solenoidal
    response = basis @ np.linalg.solve(basis.T @ mass[0] @ basis, basis.T)

    def outflows(slots: np.ndarray) -> np.ndarray:
        """Of the flux without divergence that is nearest to A grad u in each cell."""
        cells, sides = np.divmod(slots, topology.cell.side_count)
        weights = (response @ tables.pairing)[sides] * values[cells, 0]
        rows = np.arange(0, weights.size + 1, weights.shape[1])
        entries = weights.ravel(), space.dofmap[cells].ravel(), rows
        return csr_array(entries, (len(cells), len(potentials))) @ potentials

    own = cells * topology.cell.side_count + sides
    other = topology.facet_slots[topology.facets[cells, sides]].sum(axis=1) - own
    moments, inner = outflows(own), other >= 0
    moments[inner] = (moments[inner] - outflows(other[inner])) / 2
    return moments[:, None], response[sides, sides] * values[cells, 0, 0]
