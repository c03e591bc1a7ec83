"""Intervals for linear quantities of the solution, by the adjoint method.

Let (v, s) be a conforming potential and an equilibrated flux of the problem, (y, t) those of the
adjoint, and r = s - A grad v, p = t - A grad y. By the Prager-Synge equality each exact flux lies
on the sphere that has its pair as a diameter (the hypercircle of the paper's "Basics on CRE"), so

    | J(u) - F'(v) - F(y) + B(v, y) - (r, p) / 2 |  <=  |r| |p| / 2.

Each part of the data that a pair misses adds its work on the other problem's error.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.online.fields import dot
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.problem.intervals import Intervals

SUM_ROUNDING = 64 * np.finfo(np.float64).eps

# A value counts as zero below this share of what its two norms allow, or this multiple of rounding.
_CANCELLED, _CLEAR = 1e-3, 100


def enclose(
    model: CoarseModel, solution: Solution, bound: Bound, adjoint: int, level: float | None = None
) -> Intervals:
    """Enclose J(u) = F'(u) - B(u, y) + F(y) for every case u. Collective.

    F' is the load of the case `adjoint`, and y any function with its Dirichlet data and ambient
    values, which must be constant on each part. J is then a mean of u for a source or Neumann
    datum, and minus the flux through the parts where y is 1. Either adjoint is positive by the
    maximum principle, so the envelope's work on it bounds that of any load below the envelope.

    One that may change sign needs a `level` above its |Dirichlet data| and |ambient values|. What
    |y| has beyond that is a test function, so the envelope's integral and norm bound the work.
    """
    level = 0.0 if model.floating else level
    at = [adjoint]
    v, y, weights = solution.conforming, solution.conforming[at], solution.weights
    r, remainder = solution.flux - v, bound.remainder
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
    supplies = model.reduced.supply
    supply = wide((supplies @ weights[:, :, at]).sum(axis=1), bound.data.shape)
    remainder_work = [
        remainder.loads * np.sqrt(y.squares),
        remainder.loads[:, at] * np.sqrt(v.squares),
        remainder.flux_work * np.sqrt(solution.flux[at].squares),
        remainder.peak * (np.abs(supplies) @ np.abs(weights[:, :, at])).sum(axis=1),
        np.abs(product(remainder.envelope, y.work)) * (level is None),
    ]
    # The vertex functions may cancel, as where an ambient value lies far from u.
    vertices = model.primal.vertices
    values = vertices.family.constant[:, :, None] * solution.coefficients[vertices.at]
    cancelled = product(np.abs(vertices.family.work) @ np.abs(values), np.abs(weights[:, :, at]))
    parts = [
        np.sum(terms, axis=0),
        np.abs(terms).sum(axis=0) + cancelled,
        np.sum(remainder_work, axis=0),
        remainder.sizes[:2].sum(axis=0),
        supply,
        terms[3],
        (supplies @ remainder.envelope).sum(axis=1),
        v.squares,
        r.squares,
        bound.data**2,
        bound.mismatch**2,
        solution.noise,
    ]
    sums = total(model.comm, np.sum(parts, axis=1))
    centre, size, missed, gross, weight, half, stray, *squares = sums
    norms, residual, data, mismatch, noise = np.sqrt(squares)
    data = data + solution.leak
    p, data_p = residual[adjoint], data[adjoint]
    if level is not None:
        missed += level * stray + bound.envelope * norms[adjoint]
    if model.floating:
        weight = np.ones(1)  # its source has been balanced, and u has no offset
    # Inflow and outflow may cancel in a load's work, but their rounding errors do not.
    size += gross * _peak(model, solution, adjoint)
    slack = (
        (data + bound.envelope) * (p + data_p)
        + data_p * residual
        + mismatch * (p + 2 * data_p)
        + missed
        + 2 * noise * noise[adjoint]
        + SUM_ROUNDING * size
    )
    error = residual + data + bound.envelope + mismatch
    adjoint_error, radius = np.full_like(centre, p + data_p), slack + residual * p / 2
    rounding = SUM_ROUNDING * size + norms * (noise + solution.leak)[adjoint]
    return Intervals(
        centre,
        radius,
        error,
        adjoint_error,
        float(weight[0]),
        centre - half,
        slack,
        norms + error,
        value_scales((norms + error) * (norms[adjoint] + p + data_p), rounding),
        abs(float(stray[adjoint])),
        float(bound.envelope[adjoint]),
    )


def value_scales(norms: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """`Intervals.scales`, from the products of a case's and its adjoint's norms."""
    return _CANCELLED * norms + _CLEAR * rounding


def _peak(model: CoarseModel, solution: Solution, case: int) -> float:
    """About an adjoint's largest value: that at the coarse vertices, or its mean over its box."""
    values = model.primal.family.constant * solution.coefficients[:, :, case]
    mean = model.comm.allreduce(dot(solution.weights, solution.conforming.work)[:, case].sum())
    return model.comm.allreduce(float(np.abs(values).max(initial=abs(mean))), op=MPI.MAX)
