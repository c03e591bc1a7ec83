"""The upper bound on the energy error.

For a flux s in equilibrium and a conforming v that meets the Dirichlet data, the Prager-Synge
equality (the paper's "Basics on CRE") makes the constitutive relation error a bound:

    |||u - v|||^2 + |A grad u - s|^2 = |s - A grad v|^2,    fluxes in the A^-1 norm.

The error of a u_H that may be broken splits into a conforming part and one orthogonal to it,
as in the same section. With what s leaves unbalanced of the data, that gives

    |||u - u_H|||^2 <= (sqrt(sum_K (|s - A grad u_H|_K + data_K)^2) + |s_e|)^2
                       + sum_K |||u_H - v|||_K^2,

where s_e is the flux of the envelope in `remainder`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.offline.reduce.records import DataBounds, Family
from msfem_dolfinx.online.fields import coordinates, dot, transposed
from msfem_dolfinx.online.model import CoarseModel, Solution


@dataclass(frozen=True)
class Bound:
    """The bound of k cases.

    Attributes:
        constitutive, data, jumps, mismatch: (elements, k) norms on this rank's elements. `jumps`
            is the distance to the conforming field, and `mismatch` the energy of the lifting
            that gives it the Dirichlet data exactly.
        envelope: (k,) |s_e|.
        envelope_shares: (elements, k) the same, shared among the elements that cause it.
        error, energy_norm, potential_energy: (k,) over the whole domain.
        terms: (k,) the global norms of the parts, by name.
        remainder: What the bound includes beyond the discrete loads.
    """

    constitutive: np.ndarray
    data: np.ndarray
    jumps: np.ndarray
    mismatch: np.ndarray
    envelope: np.ndarray
    envelope_shares: np.ndarray
    error: np.ndarray
    energy_norm: np.ndarray
    potential_energy: np.ndarray
    terms: dict[str, np.ndarray]
    remainder: Remainder

    @property
    def local(self) -> np.ndarray:
        """(elements, k) shares of the bound, to be summed in squares."""
        residual = self.constitutive + self.data + self.envelope_shares
        return np.hypot(residual, self.jumps + self.mismatch)

    @cached_property
    def relative(self) -> np.ndarray:
        """(k,); zero where both are, and infinite where only the solution is."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.error == 0, 0.0, self.error / self.energy_norm)


def upper_bound(model: CoarseModel, solution: Solution, remainder: Remainder) -> Bound:
    """Collective."""
    reduced, weights, potential = model.reduced, solution.weights, solution.potential
    flux = solution.flux
    if reduced.composed is not None:
        flux = replace(flux, vector=_projected(reduced.composed, flux.vector))
    constitutive = np.sqrt(flux.distances(potential))
    jumps = np.zeros_like(constitutive)
    if solution.conforming is not potential:
        jumps = np.sqrt(potential.distances(solution.conforming))
    data = _oscillation(reduced.data, weights) + remainder.loads
    mismatch = np.sqrt(np.abs(dot(weights, reduced.data.mismatch @ weights))) + remainder.dirichlet
    margin = coordinates(reduced.margin, solution.relative, weights)
    parts = [
        (constitutive + data) ** 2,
        (jumps + mismatch) ** 2,
        constitutive**2,
        data**2,
        # Allowances and margins belong to the bound, not to the norm that it is relative to.
        potential.squares - potential.noise - dot(margin, margin),
        dot(weights, potential.work),
    ]
    *squares, energy, work = total(model.comm, np.sum(parts, axis=1))
    residual, nonconformity, *norms = np.sqrt(squares)
    energy, (envelope, shares) = np.maximum(energy, 0), _envelope(model, remainder.envelope)
    return Bound(
        constitutive,
        data,
        jumps,
        mismatch,
        envelope,
        shares,
        np.hypot(residual + envelope, nonconformity),
        np.sqrt(energy),
        energy / 2 - work,
        {"constitutive": norms[0], "nonconformity": nonconformity, "data": norms[1] + envelope},
        remainder,
    )


def _envelope(model: CoarseModel, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """|s_e|, and its shares by the work that each element's part of the envelope does."""
    norm, shares = np.zeros(weights.shape[2]), np.zeros((len(weights), weights.shape[2]))
    needed = weights.any(axis=(0, 1))
    model.comm.Allreduce(MPI.IN_PLACE, needed, op=MPI.LOR)
    if needed.any():
        solution = model.solve(weights[:, :, needed])
        work = np.abs(dot(solution.weights, solution.potential.work))
        energy, whole = total(model.comm, np.sum([solution.flux.squares, work], axis=1))
        norm[needed] = np.sqrt(energy)
        shares[:, needed] = np.sqrt(energy * (work / np.where(whole > 0, whole, 1)))
    return norm, shares


def _oscillation(data: DataBounds, weights: np.ndarray) -> np.ndarray:
    resolved = np.abs(np.einsum("eik,esik->esk", weights, data.oscillation @ weights[:, None]))
    return np.sqrt(resolved + (data.tails @ np.abs(weights)) ** 2).sum(axis=1)


def _projected(family: Family, flux: np.ndarray) -> np.ndarray:
    """The paper's Galerkin solution of each local Neumann problem is this projection of s."""
    vectors, sizes, _ = np.linalg.svd(family.modes, full_matrices=False)
    vectors = vectors * (sizes > 1e-6 * sizes[:, :1])[:, None, :]
    return vectors @ (transposed(vectors) @ flux)
