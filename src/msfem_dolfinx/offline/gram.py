"""The joint Gram matrix of an element's potentials and fluxes, and its factor."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf

from msfem_dolfinx.offline.balance import flux_layout
from msfem_dolfinx.offline.space import LocalSpace, cell_products

ROUNDING = 32 * np.finfo(np.float64).eps
"""The rounding error allowed for in a Gram entry, relative to the terms that were summed."""


def joint_gram(
    space: LocalSpace, potentials: np.ndarray, fluxes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The A^-1 products of A grad of (nodes, k) potentials and of (moments, l) fluxes.

    Also returns, for each of the k + l columns, the size of the terms in its squared norm.
    """
    slopes = space.differences(potentials)
    moments = flux_layout(space.topology, space.degree).by_cell(fluxes)
    stiffness = space.stiffness[:, 1:, 1:]
    mixed = cell_products(moments, space.shapes.pairing[:, 1:] @ slopes)
    gram = np.block(
        [
            [cell_products(slopes, stiffness @ slopes), mixed.T],
            [mixed, cell_products(moments, space.flux_mass @ moments)],
        ]
    )
    sizes = [
        np.einsum("cii->ci", matrices).ravel() @ (columns**2).reshape(-1, columns.shape[2])
        for matrices, columns in ((stiffness, slopes), (space.flux_mass, moments))
    ]
    return gram, np.concatenate(sizes)


def factorise(gram: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and the allowances d with R^T R = gram + diag(d). Zero columns cost no row."""
    used = np.flatnonzero(sizes > 1e-280)
    scales = np.sqrt(sizes[used])
    scaled = gram[np.ix_(used, used)] / np.outer(scales, scales)
    if not np.isfinite(scaled).all():
        raise FloatingPointError("a local problem overflowed; rescale the coefficient or the data")
    factor, allowance = np.zeros((len(used), len(sizes))), ROUNDING
    while len(used):
        upper, failed = dpotrf(scaled + allowance * np.eye(len(used)), clean=True)
        if not failed:
            factor[:, used] = upper * scales
            break
        allowance *= 4
    return factor, allowance * sizes
