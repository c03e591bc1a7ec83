"""The lower bound (F(w) - B(u_H, w)) / |||w|||, for a conforming w without Dirichlet data."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.estimate.bound import Remainder
from msfem_dolfinx.online.fields import Field, centred, combine, coordinates, dot, noise, transposed
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.parallel import total

_VALUE_ROUNDING = 64 * np.finfo(np.float64).eps


def lower_bound(
    model: CoarseModel, solution: Solution, remainder: Remainder | None = None
) -> np.ndarray:
    """(k,) bounds below the energy error. Collective.

    For a classical basis w leads from the reconstruction to the enriched solution. For the
    enriched basis it is made of the surplus modes and, where prepared, bubbles of higher degree.
    """
    reduced, weights = model.reduced, solution.weights
    family = reduced.enriched
    blur, doubt = _value_rounding(model, solution)
    if reduced.basis is not None:
        step = model.richest.solve(weights)
        test = combine(family, step, weights) - solution.conforming
        allowance = noise(family, step, weights) + solution.noise
    else:
        if reduced.bubbles is None:
            family = model.surplus.family
            step = model.surplus.relax(solution.potential.vector, weights)
        else:
            step = model.richest.solve(weights) - solution.coefficients
        test = combine(family, step)
        # This w is no difference of large values, so it vanishes exactly where it must.
        allowance, doubt = noise(family, step), np.zeros_like(doubt)

    residual, energy = _residual(solution, test), test.squares()
    bubbles = np.zeros_like(energy)
    if reduced.bubbles is not None:
        # The bubbles' own share is known, so w counts only as far as it is orthogonal to them.
        of_solution = coordinates(reduced.bubbles, centred(family, solution.coefficients), weights)
        of_test = coordinates(reduced.bubbles, centred(family, step))
        bubbles = dot(of_solution, of_solution)
        residual, energy = residual + dot(of_solution, of_test), energy - dot(of_test, of_test)
    rest = np.zeros_like(energy) if remainder is None else remainder.loads**2
    parts = [residual, doubt, energy + allowance, bubbles, solution.noise + blur**2, rest]
    residual, doubt, energy, bubbles, rounding, rest = total(model.comm, np.sum(parts, axis=1))
    residual = np.maximum(np.abs(residual) - doubt, 0)
    # A w no larger than rounding has a random direction, which would make the result vary.
    share = np.divide(residual**2, energy, out=np.zeros_like(energy), where=energy > rounding)
    return np.maximum(np.sqrt(bubbles + share) - np.sqrt(rounding) - np.sqrt(rest), 0)


def _value_rounding(model: CoarseModel, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """(elements, k) the energy norm and the residual of a change in the last digits of u_H.

    They matter where u_H has an offset far above its variation, as pressures do.
    """
    family, coefficients = model.primal.vertices.family, solution.coefficients
    values = np.abs(family.constant[:, :, None] * coefficients[model.primal.vertices.at])
    values = values.max(axis=1, initial=0)
    norms = (family.constant * np.sqrt(dot(family.modes, family.modes))).sum(axis=1, keepdims=True)
    work = family.constant[:, None, :] @ np.abs(transposed(family.work) @ solution.weights)
    digits = _VALUE_ROUNDING * values
    return digits * norms, digits * (work[:, 0] + norms * np.sqrt(solution.potential.squares()))


def _residual(solution: Solution, test: Field) -> np.ndarray:
    return dot(solution.weights, test.work) - solution.potential.dot(test)
