"""Intervals for linear quantities of the solution, by the adjoint method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.estimate.bound import Bound, Remainder
from msfem_dolfinx.fem.sampling import TOLERANCE
from msfem_dolfinx.online.fields import dot
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.parallel import total

_SUM_ROUNDING = 64 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Intervals:
    """(k,) centres and half widths, with the residual norms of the cases and of the adjoint."""

    centre: np.ndarray
    radius: np.ndarray
    primal_error: np.ndarray
    adjoint_error: np.ndarray


def enclose(
    model: CoarseModel,
    solution: Solution,
    bound: Bound,
    adjoint: int,
    remainder: Remainder | None = None,
) -> Intervals:
    """Enclose J(u) = F'(u) - B(u, y) + F(y) for every case u. Collective.

    F' is the load of the case `adjoint`, and y any function with its Dirichlet data, which must
    be constant on each part. J is then the mean of u for a box source, and minus the flux
    through the parts where y is 1.
    """
    at = [adjoint]
    v, y, weights = solution.conforming, solution.conforming[at], solution.weights
    r = solution.flux - v
    wide = np.broadcast_to

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return dot(left, wide(right, left.shape))

    terms = [
        product(v.work, weights[:, :, at]),
        -product(v.vector, y.vector),
        product(weights, y.work),
        product(r.vector, r.vector[:, :, at]) / 2,
        -product(weights, solution.flux.work[:, :, at]),
    ]
    unknown = np.zeros_like(bound.data)
    doubt = np.minimum(model.reduced.data.doubt[:, :2].sum(axis=1), 1e250) @ np.abs(weights)
    doubt = doubt.transpose(1, 0, 2)
    if remainder is not None:
        doubt = doubt + remainder.doubt
        reach = np.abs(model.reduced.supply[:, None, :] @ weights[:, :, at])[:, 0]
        unknown = (
            remainder.loads * np.sqrt(y.squares())
            + remainder.dirichlet * (np.sqrt(solution.flux[at].squares()) + bound.data[:, at])
            + remainder.dirichlet_peak * reach
        )
    parts = [
        np.sum(terms, axis=0),
        np.abs(terms).sum(axis=0),
        unknown,
        *doubt,
        wide(dot(y.work, weights[:, :, at]), unknown.shape),
        r.squares(),
        bound.data**2,
        bound.mismatch**2,
        solution.noise,
    ]
    centre, size, unknown, unsure, sampled, mean, *squares = total(
        model.comm, np.sum(parts, axis=1)
    )
    residual, data, mismatch, noise = np.sqrt(squares)
    p, data_p = residual[adjoint], data[adjoint]
    # Beyond the tolerance there is no guarantee, and the estimate should stay finite.
    unsure = np.minimum(unsure, TOLERANCE * sampled)
    radius = (
        residual * p / 2
        + data * (p + data_p)
        + data_p * residual
        + mismatch * (p + 2 * data_p)
        + unknown
        + unsure * np.maximum(_vertex_peak(model, solution, adjoint), mean)
        + 2 * noise * noise[adjoint]
        + _SUM_ROUNDING * size
    )
    return Intervals(centre, radius, residual + data + mismatch, np.full_like(centre, p + data_p))


def _vertex_peak(model: CoarseModel, solution: Solution, case: int) -> float:
    """With the adjoint's mean over its box, this gives the weight of an error in f or g."""
    values = model.primal.family.constant * solution.coefficients[:, :, case]
    return model.comm.allreduce(float(np.abs(values).max(initial=0)), op=MPI.MAX)
