"""Whether the assumptions behind the bound were met."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.offline.sampling import TOLERANCE
from msfem_dolfinx.online.balance import BALANCED
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.parallel import total

LEVELS = ("none", "quadrature", "strict")
_MISMATCH_DOUBT = 1e-2
_DATA = ("the source", "the Neumann data", "the Dirichlet data")


@dataclass(frozen=True)
class Guarantee:
    """One of `LEVELS`, with a sentence for each reason why it is "none"."""

    level: str
    reasons: tuple[str, ...] = ()

    def __and__(self, other: Guarantee) -> Guarantee:
        reasons = tuple(dict.fromkeys(self.reasons + other.reasons))
        return Guarantee(min(self.level, other.level, key=LEVELS.index), reasons)


def unresolved(what: str) -> Guarantee:
    reason = (
        f"No guarantee: the quadrature of {what} does not settle. It jumps or varies too fast "
        "within fine cells. Refine the fine grid, put its jumps on grid lines, or use voxels."
    )
    return Guarantee("none", (reason,))


def guarantees(model: CoarseModel, solution: Solution, bound: Bound) -> list[Guarantee]:
    """One per case. Collective."""
    data, sizes = model.reduced.data, np.abs(solution.weights)
    doubt = np.einsum("eabl,elk->abk", np.minimum(data.doubt, 1e250), sizes)
    rows = [
        np.einsum("el,elk->k", data.inexact, sizes),
        ((np.sqrt(data.mismatch_doubt)[:, None, :] @ sizes) ** 2).sum(axis=(0, 1)),
        np.full(sizes.shape[2], data.unresolved.sum()),
    ]
    sums = total(model.comm, np.vstack([*rows, doubt.reshape(6, -1)]))
    found = []
    for case, (inexact, mismatch_doubt, coefficient, *doubts) in enumerate(sums.T):
        guarantee = Guarantee("quadrature" if inexact else "strict")
        if coefficient:
            guarantee &= unresolved("the coefficient")
        for what, (unsure, size) in zip(_DATA, np.reshape(doubts, (3, 2)), strict=True):
            if unsure > TOLERANCE * size:
                guarantee &= unresolved(what)
        if np.sqrt(mismatch_doubt) > _MISMATCH_DOUBT * bound.error[case]:
            guarantee &= unresolved(_DATA[2])
        if solution.imbalance[case] > BALANCED:
            reason = f"No guarantee: the tractions balance only to {solution.imbalance[case]:.1e}."
            guarantee &= Guarantee("none", (reason,))
        if model.reduced.composed is not None:
            reason = "No guarantee: `estimator.local: composed` solves for a flux that is not in equilibrium."
            guarantee &= Guarantee("none", (reason,))
        found.append(guarantee)
    return found
