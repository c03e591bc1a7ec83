"""Solve some cases and certify them: the one way to both bounds and the guarantee."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.estimate.bound import Bound, upper_bound
from msfem_dolfinx.estimate.guarantee import UNLIFTED, Guarantee, guarantees
from msfem_dolfinx.estimate.lower import lower_bound
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.online.model import CoarseModel, Solution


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
    unlifted_data: Guarantee = UNLIFTED,
) -> Certificate:
    """The cases whose data are the loads with (elements, loads, k) weights, plus a remainder.

    Collective. `unlifted_data` is as for `guarantees`.
    """
    solution = model.solve(weights)
    bound = upper_bound(model, solution, remainder.with_quadrature(model.reduced.data, weights))
    lower = lower_bound(model, solution, bound)
    found = guarantees(model, solution, bound, lower, unlifted_data)
    return Certificate(solution, bound, lower, found)
