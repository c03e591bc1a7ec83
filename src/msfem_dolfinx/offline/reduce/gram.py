"""The joint Gram matrix of an element's potentials and fluxes, and its factor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf

from msfem_dolfinx.errors import SolverError
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.space import LocalSpace, cell_products

ROUNDING = 32 * np.finfo(np.float64).eps
"""The rounding error allowed for in a Gram entry, relative to the terms that were summed."""


@dataclass(frozen=True)
class Products:
    """A Gram matrix, and for each column the size of the terms in its squared norm."""

    gram: np.ndarray
    sizes: np.ndarray

    def without(self, columns: Sequence[int]) -> Products:
        """As if these columns were zero."""
        kept = ~np.isin(np.arange(len(self.sizes)), columns)
        return Products(self.gram * np.outer(kept, kept), self.sizes * kept)


def energy_products(space: LocalSpace, potentials: np.ndarray) -> Products:
    """Of (nodes, k) potentials, summed cell by cell."""
    return _summed(space.stiffness[:, 1:, 1:], space.differences(potentials))


def joint_products(space: LocalSpace, potentials: np.ndarray, fluxes: np.ndarray) -> Products:
    """The A^-1 products of A grad of (nodes, k) potentials and of (moments, l) fluxes."""
    slopes = space.differences(potentials)
    moments = flux_layout(space.topology, space.degree).by_cell(fluxes)
    mixed = cell_products(moments, space.shapes.pairing[:, 1:] @ slopes)
    first, second = _summed(space.stiffness[:, 1:, 1:], slopes), _summed(space.flux_mass, moments)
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
    scaled = gram[np.ix_(used, used)] / scales[:, None] / scales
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
