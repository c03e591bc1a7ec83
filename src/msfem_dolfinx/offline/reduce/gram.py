"""The joint Gram matrix of an element's potentials and fluxes, and its factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from msfem_dolfinx.core.errors import SolverError
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.robin import RobinLayer
from msfem_dolfinx.fem.space import LocalSpace, cell_products

ROUNDING = 32 * np.finfo(np.float64).eps
"""The rounding error allowed for in a Gram entry, relative to the terms that were summed."""


@dataclass(frozen=True)
class Products:
    """A Gram matrix, and for each column the size of the terms in its squared norm."""

    gram: np.ndarray
    sizes: np.ndarray

    def __add__(self, other: Products) -> Products:
        return Products(self.gram + other.gram, self.sizes + other.sizes)

    def without(self, columns: list[int]) -> Products:
        """As if these columns were zero."""
        gram, sizes = self.gram.copy(), self.sizes.copy()
        gram[columns] = gram[:, columns] = sizes[columns] = 0
        return Products(gram, sizes)


def energy_products(
    space: LocalSpace, potentials: np.ndarray, ambient: np.ndarray | None = None
) -> Products:
    """Of (nodes, k) potentials, summed cell by cell, and of their drops across a Robin layer."""
    products = _summed(space.stiffness[:, 1:, 1:], space.differences(potentials))
    if (layer := space.robin) is None:
        return products
    return products + _summed(layer.conductance, layer.drops(space.degree, potentials, ambient))


def joint_products(
    space: LocalSpace,
    potentials: np.ndarray,
    fluxes: np.ndarray,
    ambient: np.ndarray | None = None,
    neumann: np.ndarray | None = None,
) -> Products:
    """The A^-1 products of A grad of (nodes, k) potentials and of (moments, l) fluxes.

    Args:
        ambient: With a Robin layer, the values behind it of the potentials.
        neumann: With it, `DataTerms.tractions` of the last fluxes: what does not cross the layer.
    """
    layout = flux_layout(space.topology, space.degree)
    moments = layout.by_cell(fluxes)
    mixed = cell_products(moments, space.shapes.pairing[:, 1:] @ space.differences(potentials))
    first, second = energy_products(space, potentials, ambient), _summed(space.flux_mass, moments)
    if (layer := space.robin) is not None:
        assert neumann is not None
        crossing = fluxes[layout.facet_dofs(layer.open_facets)]
        rows = np.searchsorted(space.topology.boundary, layer.open_facets)
        crossing[:, :, -neumann.shape[2] :] -= neumann[rows]
        drops = layer.drops(space.degree, potentials, ambient)
        mixed += cell_products(crossing, layer.against_fluxes(drops))
        second += _summed(layer.resistance, crossing)
    gram = np.block([[first.gram, mixed.T], [mixed, second.gram]])
    return Products(gram, np.concatenate([first.sizes, second.sizes]))


def _summed(matrices: np.ndarray, columns: np.ndarray) -> Products:
    sizes = np.einsum("cii,cik,cik->k", matrices, columns, columns)
    return Products(cell_products(columns, matrices @ columns), sizes)


def factorise(products: Products) -> tuple[np.ndarray, np.ndarray]:
    """R and the allowances d with R^T R = gram + diag(d). Zero columns cost no row."""
    gram, sizes = products.gram, products.sizes
    used = np.flatnonzero(sizes > 0)
    scales = np.sqrt(sizes[used])
    scaled = gram.take(used, axis=0).take(used, axis=1) / scales[:, None] / scales
    if not np.isfinite(scaled).all():
        raise SolverError("a local problem overflowed; rescale the coefficient or the data")
    factor, allowance = np.zeros((len(used), len(sizes))), ROUNDING
    while len(used):
        upper, failed = dpotrf(scaled + allowance * np.eye(len(used)), clean=True)
        if not failed:
            factor[:, used] = upper * scales
            break
        allowance *= 4
    return factor, allowance * sizes


def layer_excess(
    layer: RobinLayer, drops: np.ndarray, factor: np.ndarray, used: np.ndarray
) -> float:
    """A share x such that the quadrature of h adds at most x |||v||| |||w||| to a product B(v, w).

    Here w is arbitrary, and v a sum of the `used` potentials, which have these drops and columns of
    R. Where h vanishes its relative error is large, yet the margins may hold little of v's energy.
    """
    weighted = np.sqrt(layer.margins * layer.measures)[:, None, None] * drops[:, :, used]
    upper = np.linalg.qr(factor[:, used], mode="r")
    relative = solve_triangular(upper, weighted.reshape(-1, len(upper)).T, trans="T")
    return min(layer.excess, float(np.linalg.norm(relative, 2)))
