"""The lower bound on the energy error.

Any conforming w that vanishes on the Dirichlet boundary gives

    |||u - u_H|||  >=  |F(w) - B(u_H, w)| / |||w|||.

Whatever rounding and quadrature may have added to that residual is taken off, so the bound can
fall to zero but not rise above the error.
"""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.online.fields import (
    ReducedField,
    centred,
    combine,
    coordinates,
    dot,
    noise,
    transposed,
)
from msfem_dolfinx.online.model import CoarseModel, Solution

_VALUE_ROUNDING = 64 * np.finfo(np.float64).eps


def lower_bound(model: CoarseModel, solution: Solution, bound: Bound) -> np.ndarray:
    """(k,) bounds below the energy error. Collective.

    For a classical basis w leads from the reconstruction to the enriched solution. For the
    enriched basis it is made of the surplus modes and, where prepared, bubbles of higher degree.
    """
    reduced, weights = model.reduced, solution.weights
    family = reduced.enriched
    roundoff, uncertain = _value_rounding(model, solution)
    if reduced.basis is not None:
        step = model.richest.solve(weights)
        test = combine(family, step, weights) - solution.conforming
        residual, squares = _residual(solution, test), test.squares
        allowance = test.noise + solution.flux.noise
        # Loads may cancel, as a mean over the whole domain does with its drain.
        amounts = np.abs(weights)
        uncertain += _VALUE_ROUNDING * dot(amounts, np.abs(family.load_work) @ amounts)
    else:
        if reduced.bubbles is None:
            residual, squares, allowance = model.surplus.relax(solution.potential.vector, weights)
        else:
            step = model.richest.solve(weights) - solution.coefficients
            test = combine(family, step)
            residual, squares, allowance = _residual(solution, test), test.squares, test.noise
        # This w is no difference of large values, so it vanishes exactly where it must.
        uncertain = np.zeros_like(uncertain)

    energy = squares + allowance
    bubbles, excess = np.zeros_like(energy), reduced.data.excess[:, None]
    norm = np.sqrt(solution.potential.squares)
    if (form := reduced.bubbles) is not None:
        # The bubbles' own share is known, so w counts only as far as it is orthogonal to them.
        own, step = solution.relative, centred(family, step)
        of_solution, of_test = coordinates(form, own, weights), coordinates(form, step)
        bubbles = dot(of_solution, of_solution) - 2 * noise(form, own, weights)
        residual += dot(of_solution, of_test)
        energy += 2 * noise(form, step) - dot(of_test, of_test)
        # They have their own quadrature of A, under which w and its bubble no longer cancel.
        energy += form.excess[:, None] * squares
        uncertain += 2 * (excess + form.excess[:, None]) * norm * np.sqrt(squares)
        excess = np.maximum(excess, form.excess[:, None])
    slack = [solution.noise + roundoff**2, bound.remainder.loads**2, (excess * norm) ** 2]
    residual, uncertain, energy, bubbles, *slack = total(
        model.comm, np.sum([residual, uncertain, energy, bubbles, *slack], axis=1)
    )
    residual = np.maximum(np.abs(residual) - uncertain, 0)
    # A w no larger than rounding has a random direction, which would make the result vary.
    share = np.divide(residual**2, energy, out=np.zeros_like(energy), where=energy > slack[0])
    found = np.sqrt(np.maximum(bubbles + share, 0))
    return np.maximum(found - np.sqrt(slack).sum(axis=0) - bound.envelope, 0)


def _value_rounding(model: CoarseModel, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """(elements, k) the energy norm and the residual of a change in the last digits of u_H.

    They matter where u_H has an offset far above its variation, as pressures do.
    """
    family, coefficients = model.primal.vertices.family, solution.coefficients
    values = np.abs(family.constant[:, :, None] * coefficients[model.primal.vertices.at])
    values = values.max(axis=1, initial=0)
    norms = model.primal.vertex_norms
    work = family.constant[:, None, :] @ np.abs(transposed(family.work) @ solution.weights)
    digits = _VALUE_ROUNDING * values
    return digits * norms, digits * (work[:, 0] + norms * np.sqrt(solution.potential.squares))


def _residual(solution: Solution, test: ReducedField) -> np.ndarray:
    return dot(solution.weights, test.work) - solution.potential.dot(test)
