"""The joint Gram matrix by Green's formula, from values on the element's boundary.

It skips the fine fluxes and the sums over cells, which otherwise take most of the time. In
return it trusts the two factorisations, so its rounding allowance is larger: it grows with the
contrast and the number of cells. Where that would show, the plain way of `gram` is taken.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.fem.backends.native.cholesky import Factor, sparse_products
from msfem_dolfinx.fem.backends.native.hybrid import Hybrid
from msfem_dolfinx.fem.potential import PotentialProblem
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.fine import Cells, inverses
from msfem_dolfinx.offline.reduce.gram import ROUNDING, Products


def is_accurate(space: LocalSpace, budget: float) -> bool:
    """Whether the allowance can be expected to stay within `budget` of a field's energy.

    This only chooses the way. The allowance itself is computed, and enters the bound.
    """
    if space.robin is not None:  # the formulas here know no layer
        return False
    means = space.coefficient.means
    spread = means.mean() * (1 / means).mean()
    growth = space.node_count * space.degree * spread + _conditioning(space)
    return bool(ROUNDING * growth <= budget)


def _conditioning(space: LocalSpace) -> float:
    """How much anisotropy and stretched cells magnify the rounding errors of condensing a cell."""
    cells, coefficient = space.mesh.cells, space.coefficient
    low, high = coefficient.eigenvalue_range
    if len(cells.jacobians) == 1:
        ratio = float(np.linalg.cond(cells.jacobians[0]) ** 2 * (high / low).max())
    else:
        ratio = _largest_ratio(cells, low, high)
    along_axes = cells.cell.is_box and coefficient.direct.shape[2] <= cells.cell.dim
    return ratio if along_axes else ratio**2


def _largest_ratio(cells: Cells, low: np.ndarray, high: np.ndarray) -> float:
    # Frobenius's norms lie above the spectral ones, and spare most cells the SVD.
    norms = [np.einsum("cij,cij->c", m, m) for m in (cells.jacobians, inverses(cells.jacobians))]
    above = norms[0] * norms[1] * high / low

    def largest(rows: np.ndarray) -> float:
        return float((np.linalg.cond(cells[rows].jacobians) ** 2 * high[rows] / low[rows]).max())

    return largest(np.flatnonzero(above >= largest(above.argmax(keepdims=True)) * (1 - 1e-9)))


def potential_products(
    problem: PotentialProblem, columns: np.ndarray, work: np.ndarray
) -> Products:
    """Of (nodes, k) solutions of a problem, the last of which bear the (nodes, m) loads `work`."""
    assert isinstance(problem.factor, Factor), "only the native solver reports its rounding"
    return Products(problem.energy_products(columns, work), problem.factor.term_sizes(columns))


def joint_products(
    hybrid: Hybrid,
    potentials: np.ndarray,
    known: Products,
    tractions: np.ndarray,
    divergence: np.ndarray,
    driving: np.ndarray,
) -> Products:
    """Extend the `known` products of (nodes, k) potentials by those with l fluxes.

    Args:
        tractions: (boundary facets, facet moments, l) of the fluxes, zero on Dirichlet facets.
        divergence: As for `Hybrid`.
        driving: (nodes, m) the potentials on the Dirichlet facets of the last m fluxes.
    """
    space, topology = hybrid.space, hybrid.space.topology
    layout, count = flux_layout(topology, space.degree), tractions.shape[2]
    given = np.zeros((len(hybrid.dirichlet), *tractions.shape[1:]))
    given[:, :, count - driving.shape[1] :] = space.facet_moments(
        hybrid.dirichlet, driving, centred=True
    )
    multipliers = hybrid.potentials(tractions, divergence, given)

    normal = tractions.copy()
    on_dirichlet = hybrid.normal_fluxes(
        multipliers, divergence, *topology.facet_cells(hybrid.dirichlet)
    )
    normal[np.searchsorted(topology.boundary, hybrid.dirichlet)] = on_dirichlet
    normal = normal.reshape(-1, count)
    gram = sparse_products(normal, multipliers[layout.facet_dofs(topology.boundary).ravel()]).T
    mixed = sparse_products(normal, _boundary_moments(space) @ potentials)
    imbalance = topology.sum_pieces(tractions[:, 0], topology.boundary)
    sizes = hybrid.factor.term_sizes(multipliers)
    if divergence.any():
        loaded, tables = slice(count - divergence.shape[2], count), space.shapes
        energy = hybrid.divergence_energy(divergence)
        gram[:, loaded] -= multipliers.T @ hybrid.outflow(divergence)
        gram[loaded, loaded] += energy
        sizes[loaded] += np.diag(energy)
        nodal = space.sum_nodes(tables.values.T * tables.weights @ tables.tests @ divergence)
        mixed[loaded] -= nodal.T @ potentials
        imbalance[:, loaded] -= topology.sum_pieces(divergence[:, 0])
    closed = space.closed_pieces(hybrid.dirichlet)
    mixed -= imbalance[closed].T @ space.facet_moments(hybrid.outlets, potentials)[:, 0]
    sizes += _conditioning(space) * np.abs(np.diag(gram))
    joint = np.block([[known.gram, mixed.T], [mixed, (gram + gram.T) / 2]])
    return Products(joint, np.concatenate([known.sizes, sizes]))


def _boundary_moments(space: LocalSpace) -> csr_array:
    """(boundary facets x facet moments, nodes): `LocalSpace.facet_moments` as a matrix."""

    def build() -> csr_array:
        nodes = space.topology.facet_nodes(space.degree, space.topology.boundary)
        values, columns = np.broadcast_arrays(space.shapes.facet_pairing, nodes[:, None])
        starts = np.arange(0, values.size + 1, nodes.shape[1])
        shape = len(starts) - 1, space.node_count
        return csr_array((values.ravel(), columns.ravel(), starts), shape)

    return space.topology.remember(("boundary moments", space.degree), build)
