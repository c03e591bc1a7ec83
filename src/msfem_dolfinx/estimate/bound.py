"""The upper bound on the energy error.

For an equilibrated s and any conforming v that meets the Dirichlet data,

    error^2 <= sum_K (|s - A grad u_H|_K + data_K)^2 + sum_K |||u_H - v|||_K^2.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.offline.reduce.records import DataBounds, Family
from msfem_dolfinx.online.fields import dot, transposed
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.parallel import total


@dataclass(frozen=True)
class Remainder:
    """What the load weights leave out of each case's data, as (elements, k) norms.

    Attributes:
        loads: Bounds the work of the rest of f and g on a potential of energy 1.
        dirichlet: Bounds the energy norm of a lifting of the rest of u_D.
        dirichlet_peak: Bounds the values of that lifting.
        doubt: (2, elements, k) `sampling.doubt_rows` of f and g together.
    """

    loads: np.ndarray
    dirichlet: np.ndarray
    dirichlet_peak: np.ndarray
    doubt: np.ndarray


@dataclass(frozen=True)
class Bound:
    """The bound of k cases.

    Attributes:
        constitutive, data, jumps, mismatch: (elements, k) norms on this rank's elements. `jumps`
            is the distance to the conforming field, and `mismatch` the energy of the lifting
            that gives it the Dirichlet data exactly.
        error, energy_norm, potential_energy: (k,) over the whole domain.
        terms: (k,) the global norms of the parts, by name.
    """

    constitutive: np.ndarray
    data: np.ndarray
    jumps: np.ndarray
    mismatch: np.ndarray
    error: np.ndarray
    energy_norm: np.ndarray
    potential_energy: np.ndarray
    terms: dict[str, np.ndarray]

    @property
    def local(self) -> np.ndarray:
        """(elements, k) shares of the bound, to be summed in squares."""
        return np.hypot(self.constitutive + self.data, self.jumps + self.mismatch)

    @property
    def relative(self) -> np.ndarray:
        """(k,); zero where both are, and infinite where only the solution is."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.error == 0, 0.0, self.error / self.energy_norm)


def upper_bound(
    model: CoarseModel, solution: Solution, remainder: Remainder | None = None
) -> Bound:
    """Collective, with one reduction."""
    reduced, weights, potential = model.reduced, solution.weights, solution.potential
    flux = solution.flux.vector
    if reduced.composed is not None:
        flux = _projected(reduced.composed, flux)
    misfit = flux - potential.vector
    constitutive = np.sqrt(dot(misfit, misfit))
    jumps = np.zeros_like(constitutive)
    if solution.conforming is not potential:
        jumps = np.sqrt((potential - solution.conforming).squares())
    data = _oscillation(reduced.data, weights)
    mismatch = np.sqrt(np.abs(dot(weights, reduced.data.mismatch @ weights)))
    if remainder is not None:
        data, mismatch = data + remainder.loads, mismatch + remainder.dirichlet
    parts = [
        (constitutive + data) ** 2,
        (jumps + mismatch) ** 2,
        constitutive**2,
        data**2,
        potential.squares(),
        dot(weights, potential.work),
    ]
    residual, nonconformity, *sums, energy, work = total(model.comm, np.sum(parts, axis=1))
    terms = {"constitutive": sums[0], "nonconformity": nonconformity, "data": sums[1]}
    return Bound(
        constitutive,
        data,
        jumps,
        mismatch,
        np.sqrt(residual + nonconformity),
        np.sqrt(energy),
        energy / 2 - work,
        {name: np.sqrt(square) for name, square in terms.items()},
    )


def _oscillation(data: DataBounds, weights: np.ndarray) -> np.ndarray:
    resolved = np.abs(np.einsum("eik,esik->esk", weights, data.oscillation @ weights[:, None]))
    return np.sqrt(resolved + (data.tails @ np.abs(weights)) ** 2).sum(axis=1)


def _projected(family: Family, flux: np.ndarray) -> np.ndarray:
    """The paper's Galerkin solution of each local Neumann problem is this projection of s."""
    vectors, sizes, _ = np.linalg.svd(family.modes, full_matrices=False)
    vectors = vectors * (sizes > 1e-6 * sizes[:, :1])[:, None, :]
    return vectors @ (transposed(vectors) @ flux)
