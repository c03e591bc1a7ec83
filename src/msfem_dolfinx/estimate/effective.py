"""Bounds on a matrix of energy products, and on the effective tensor that it gives."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.adjoint import SUM_ROUNDING
from msfem_dolfinx.online.model import CoarseModel, Solution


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
    lower = upper - gap - 2 * len(noise) * noise - _leaked(gap, solution.leak)
    if not driven_by_flux:
        return lower, upper
    slack = _leaked(upper, solution.leak) + _last_digits(model, solution, upper)
    return lower - slack, upper + slack


def _leaked(products: np.ndarray, leak: np.ndarray) -> np.ndarray:
    """A diagonal matrix above the change in the fields' products if each moves by its `leak`."""
    norms = np.sqrt(np.diag(products))
    return _above(np.outer(norms + leak / 2, leak), norms + leak)


def _last_digits(model: CoarseModel, solution: Solution, products: np.ndarray) -> np.ndarray:
    """The same for the rounding of the fluxes' balance within the elements.

    A flux balances to the last digits of its inflow, and the rest works on the potentials' range.
    Across a thin sample the inflow is large, and so is that range along it.
    """
    sizes = model.reduced.data.sizes[:, 1:2] @ np.abs(solution.weights)
    inflows = total(model.comm, sizes.sum(axis=(0, 1)))
    # A product is one case's inflow times the drop of the other's potential along that axis.
    ranges = (np.abs(products) / np.where(inflows > 0, inflows, np.inf)).sum(axis=1)
    return _above(SUM_ROUNDING * np.outer(inflows, ranges), np.sqrt(np.diag(products)))


def _above(errors: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """A diagonal matrix above any whose entries are at most `errors` plus their transpose."""
    return np.diag(
        scales * ((errors + errors.T) / np.where(scales > 0, scales, np.inf)).sum(axis=1)
    )


def definite_inverse(matrix: np.ndarray) -> np.ndarray | None:
    """None unless it is positive definite. With a unit diagonal, no axis swamps another."""
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        return None
    scales = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    scaled = matrix / scales
    return np.linalg.inv(scaled) / scales if np.linalg.eigvalsh(scaled)[0] > 0 else None


def entry_intervals(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Entry-wise bounds on any symmetric matrix that lies between two in the Loewner order."""
    spread = np.sqrt(np.abs(np.diag(upper - lower)))
    middle, radius = (upper + lower) / 2, np.outer(spread, spread) / 2
    below, above = middle - radius, middle + radius
    # The diagonal needs no detour, which would cost a small lower bound its digits.
    np.fill_diagonal(below, np.diag(lower))
    np.fill_diagonal(above, np.diag(upper))
    return below, above
