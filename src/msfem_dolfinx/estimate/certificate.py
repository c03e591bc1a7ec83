"""Solve some cases and certify them: the one way to both bounds and the guarantee."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msfem_dolfinx.estimate.bound import Bound, upper_bound
from msfem_dolfinx.estimate.floating import Drain
from msfem_dolfinx.estimate.guarantee import Guarantee, guarantees
from msfem_dolfinx.estimate.lower import lower_bound
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.online.model import CoarseModel, Solution

_STRANDED = Guarantee(
    "none",
    (
        "No guarantee: in a pure Neumann problem, data that need quadrature need an element free "
        "of voids. Use smaller elements, or give the data as polynomials or per voxel.",
    ),
)


@dataclass(frozen=True)
class Certificate:
    """k cases, with (k,) `lower` bounds on their errors."""

    solution: Solution
    bound: Bound
    lower: np.ndarray
    guarantees: list[Guarantee]


def certify(
    model: CoarseModel,
    weights: np.ndarray,
    remainder: Remainder,
    drain: Drain | None = None,
) -> Certificate:
    """The cases whose data are the loads with (elements, loads, k) weights, plus a remainder.

    Collective. A pure Neumann problem needs a `drain`.
    """
    stranded = np.zeros(weights.shape[2], dtype=bool)
    if drain is None:
        solution = model.solve(weights)
    else:
        weights = drain.balanced(model, weights)
        remainder, stranded = drain.drained(model, remainder)
        solution = drain.levelled(model, model.solve(weights))
    bound = upper_bound(model, solution, remainder.with_quadrature(model.reduced.data, weights))
    bound = _with_leak(bound, solution.leak)
    lower = lower_bound(model, solution, bound)
    found = guarantees(model, solution, bound, lower)
    for case in np.flatnonzero(stranded):
        found[case] &= _STRANDED
    return Certificate(solution, bound, lower, found)


def _with_leak(bound: Bound, leak: np.ndarray) -> Bound:
    """The bound of the flux that balances exactly."""
    terms = bound.terms | {"constitutive": bound.terms["constitutive"] + leak}
    return replace(bound, error=bound.error + leak, terms=terms)
