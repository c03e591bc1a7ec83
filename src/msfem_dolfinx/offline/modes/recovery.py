"""A patch's normal fluxes recovered from its potentials, which spares it the flux problem.

The mean of A grad u . n over the two cells of a facet is second-order accurate on a uniform grid,
where the fine spaces of degree 1 are only first-order accurate. Tractions learnt from it widen the
bound by less than a hundredth of itself.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.fem.tensors import unit_matrix

_MOST_JUMP = 10
"""At higher contrast the potentials conduct through the cells' corners, and the fluxes cannot."""
_MOST_STRETCH = 1.25
"""Across long cells, as in anisotropic media, the two problems' fluxes differ far into a patch."""


def can_recover(space: LocalSpace) -> bool:
    """Around a group; or at degree 1, on equal and nearly cubic cells of a mild scalar medium."""
    if space.mesh.name is not None:
        return True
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
    space: LocalSpace, potentials: np.ndarray, cells: np.ndarray, sides: np.ndarray, width: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """As `flux.normal_fluxes`, from (nodes, k) potentials.

    The cells beyond the sides may stand for `width` times wider ones, with a diagonal tensor.
    """
    topology, tables, cell = space.topology, space.shapes, space.topology.cell
    if not cell.is_box:
        return _on_simplices(space, potentials, cells, sides)
    mass = unit_matrix("complementary_energy", tables, space.mesh.cells)[0]
    basis = tables.solenoidal
    response = basis @ np.linalg.solve(basis.T @ mass @ basis, basis.T)
    axes = np.ptp(cell.vertices[np.array(cell.entities[cell.dim - 1])], axis=1).argmin(axis=1)
    values = np.broadcast_to(space.coefficient.direct[:, 0], (len(topology), cell.dim))

    own = cells * cell.side_count + sides
    other = topology.facet_slots[topology.facets[cells, sides]].sum(axis=1) - own
    shares = np.where(other[:, None] >= 0, np.array([width, -1]) / (1 + width), [1, 0])
    pairs, ends = np.divmod(np.column_stack([own, np.maximum(other, 0)]), cell.side_count)
    # What leaves each cell of the flux without divergence that is nearest to A grad u there.
    weights = (response @ tables.pairing)[ends] * (shares * values[pairs, axes[ends]])[:, :, None]
    starts = np.arange(len(cells) + 1) * 2 * weights.shape[2]
    entries = weights.ravel(), space.dofmap[pairs].ravel(), starts
    moments = csr_array(entries, (len(cells), len(potentials))) @ potentials
    return moments[:, None], response[sides, sides] * values[cells, axes[sides]]


def _on_simplices(
    space: LocalSpace, potentials: np.ndarray, cells: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the flux that is nearest to A grad u in each cell, at any degree."""
    topology, tables, count = space.topology, space.shapes, space.topology.cell.side_count
    own = cells * count + sides
    other = topology.facet_slots[topology.facets[cells, sides]].sum(axis=1) - own
    pairs, ends = np.divmod(np.column_stack([own, np.maximum(other, 0)]), count)
    used, places = np.unique(pairs, return_inverse=True)
    moments = ends[:, :, None] * tables.facet_dofs + np.arange(tables.facet_dofs)
    rows = np.linalg.inv(space.flux_mass_of(used))[places[:, :, None], moments]
    conductances = np.take_along_axis(rows[:, :, 0], moments[:, :, :1], axis=2)[:, :, 0]
    # The poorer conductor's gradient is the more accurate.
    shares = np.where(other[:, None] >= 0, 1 / conductances, [1, 0])
    shares *= [1, -1] / shares.sum(axis=1, keepdims=True)
    weights = shares[:, :, None, None] * rows @ tables.pairing
    return (weights @ potentials[space.dofmap[pairs]]).sum(axis=1), conductances[:, 0]
