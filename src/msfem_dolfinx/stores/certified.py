"""Cases solved on a store's modes, with bounds that include what the modes miss."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msfem_dolfinx.estimate.bound import Bound, Remainder, upper_bound
from msfem_dolfinx.estimate.guarantee import Guarantee, consistency, guarantees, unresolved
from msfem_dolfinx.estimate.lower import lower_bound
from msfem_dolfinx.estimate.adjoint import Intervals, enclose
from msfem_dolfinx.fem.sampling import TOLERANCE
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.stores.queries.expansion import Expansion
from msfem_dolfinx.parallel import total

_LIFTING_DOUBT = 1e-2
_UNLIFTED = Guarantee(
    "none",
    (
        "No guarantee: the Dirichlet data vary too fast within elements for their remainder to "
        "be measured. Give the query `correct: true`.",
    ),
)


@dataclass(frozen=True)
class Certified:
    """k cases. All but `expansion`, `solution` and the local part of `bound` is global.

    Attributes:
        lower: (k,) bounds below the errors.
        remainder, rest: (k,) the bound's share from what the modes miss, and the bound without it.
        intervals: For each case that is an adjoint, its quantity in every case.
        fluxes: (2, parts, k) the integrals of the Neumann data, and their uncertainty.
    """

    expansion: Expansion
    solution: Solution
    bound: Bound
    lower: np.ndarray
    guarantees: list[Guarantee]
    remainder: np.ndarray
    rest: np.ndarray
    intervals: dict[int, Intervals]
    fluxes: np.ndarray
    warnings: list[str]


def certify(model: CoarseModel, expansion: Expansion, adjoints: range) -> Certified:
    """Collective."""
    missed = Remainder(
        expansion.loads, expansion.dirichlet, expansion.peak, expansion.doubt.sum(axis=0)
    )
    solution = model.solve(expansion.weights)
    bound = upper_bound(model, solution, missed)
    rest = replace(
        bound, data=bound.data - missed.loads, mismatch=bound.mismatch - missed.dirichlet
    )
    squares = [missed.loads**2 + missed.dirichlet**2, rest.local**2, expansion.dirichlet_doubt]
    doubts = expansion.doubt.sum(axis=2).reshape(4, -1)
    fluxes = expansion.fluxes.reshape(-1, len(expansion.inexact))
    sums = total(
        model.comm, np.vstack([np.sum(squares, axis=1), expansion.inexact, doubts, fluxes])
    )
    remainder, others, unlifted = np.sqrt(sums[:3])

    found, lower = guarantees(model, solution, bound), lower_bound(model, solution, missed)
    for case, (inexact, *doubt) in enumerate(sums[3:8].T):
        found[case] &= Guarantee("quadrature" if inexact else "strict")
        found[case] &= consistency(lower[case], bound.error[case])
        for what, (unsure, size) in (("the source", doubt[:2]), ("the Neumann data", doubt[2:])):
            if unsure > TOLERANCE * size:
                found[case] &= unresolved(what)
        if unlifted[case] > _LIFTING_DOUBT * bound.error[case]:
            found[case] &= _UNLIFTED

    intervals = {at: enclose(model, solution, bound, at, missed) for at in adjoints}
    if adjoints:
        # The modes also miss part of an adjoint's load, which does work on the solution.
        norms = np.sqrt(solution.conforming.squares())
        unknown = total(model.comm, missed.loads[:, adjoints].T @ norms)
        for at, more in zip(adjoints, unknown, strict=True):
            intervals[at] = replace(intervals[at], radius=intervals[at].radius + more)
    return Certified(
        expansion,
        solution,
        bound,
        lower,
        found,
        remainder,
        others,
        intervals,
        sums[8:].reshape(expansion.fluxes.shape),
        model.warnings,
    )
