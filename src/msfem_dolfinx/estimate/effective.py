"""Bounds on a matrix of energy products, and on the effective tensor that it gives."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.parallel import total


def energy_matrix(
    model: CoarseModel, solution: Solution, driven_by_flux: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(k, k) matrices below and above B(u_i, u_j), as quadratic forms. Collective.

    The cases have no source, and either affine Dirichlet data or a mean gradient, or else
    constant Neumann data alone. The fine spaces then hold their data exactly.
    """
    trial = (solution.flux if driven_by_flux else solution.conforming).vector
    residual = (solution.flux - solution.conforming).vector
    products = [np.einsum("eri,erj->ij", vectors, vectors) for vectors in (trial, residual)]
    upper, gap, noise = total(model.comm, [*products, np.diag(solution.noise.sum(axis=0))])
    # The products include the rounding allowance, so only the lower bound still needs it.
    return upper - gap - 2 * len(noise) * noise, upper


def entry_intervals(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Entry-wise bounds on any symmetric matrix that lies between two in the Loewner order."""
    spread = np.sqrt(np.abs(np.diag(upper - lower)))
    middle, radius = (upper + lower) / 2, np.outer(spread, spread) / 2
    below, above = middle - radius, middle + radius
    # The diagonal needs no detour, which would cost a small lower bound its digits.
    np.fill_diagonal(below, np.diag(lower))
    np.fill_diagonal(above, np.diag(upper))
    return below, above
