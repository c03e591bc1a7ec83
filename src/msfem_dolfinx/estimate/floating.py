"""Pure Neumann problems. No boundary takes up an imbalance, and w is known up to a constant.

A uniform source offsets whatever a case lacks of balance. That leaves the adjoint of a mean with
the load "mean there, less the mean everywhere", which picks the solution of mean zero.

The envelope e of `remainder` needs another outlet. The error that it bounds, less its own mean,
lies below e' = e + mean e, and does no work on constants. So let c be the mean of w on one
element K, and let the flux s_e carry e', of integral E', into K. Poincare's constant there gives

    |work on w|  <=  integral of e' |w - c|  <=  |s_e| |||w||| + E' sqrt(C_K / |K|) |||w|||_K.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.adjoint import SUM_ROUNDING
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.online.model import CoarseModel, Solution


@dataclass(frozen=True)
class Drain:
    """All methods are collective.

    Attributes:
        slot: The position of the source 1 among each element's loads.
        spreads: (elements,) the `mean_spread` of each of this rank's, which is C_K / |K| for A = 1.
    """

    slot: int
    spreads: np.ndarray

    def balanced(self, model: CoarseModel, weights: np.ndarray) -> np.ndarray:
        """(elements, loads, k) weights, less the uniform source of their imbalance."""
        weights, mean = weights.copy(), self._mean(model, _supply(model)[:, None] @ weights)
        rest = weights[:, self.slot] - mean
        # Of a uniform source only rounding is left, which would not balance.
        weights[:, self.slot] = rest * (np.abs(rest) > SUM_ROUNDING * np.abs(mean))
        return weights

    def drained(self, model: CoarseModel, remainder: Remainder) -> tuple[Remainder, np.ndarray]:
        """With an envelope that balances. Also (k,) which cases have one, and no K to take it."""
        envelope, loads = remainder.envelope.copy(), remainder.loads.copy()
        supply = _supply(model)
        envelope[:, self.slot] += self._mean(model, supply[:, None] @ envelope)
        whole = total(model.comm, np.einsum("el,elk->k", supply, envelope))
        least = model.reduced.data.eigenvalues[:, 0]
        costs = np.where(model.reduced.porous > 0, np.inf, self.spreads / least)
        # Rounded, so that the first of equal elements is taken on any number of ranks.
        ranking = np.round(np.log(costs), 6)
        best, rank = model.comm.allreduce(
            (ranking.min(initial=np.inf), model.comm.rank), MPI.MINLOC
        )
        if best == np.inf:
            return replace(remainder, envelope=0 * envelope), whole > 0
        if rank == model.comm.rank:
            at = ranking.argmin()
            envelope[at, self.slot] -= whole / supply[at, self.slot]
            loads[at] += whole * np.sqrt(costs[at])
        return replace(remainder, envelope=envelope, loads=loads), np.zeros(len(whole), dtype=bool)

    def levelled(self, model: CoarseModel, solution: Solution) -> Solution:
        """With the level that gives u_H the mean zero."""
        return replace(solution, level=-self._mean(model, solution.potential.work[:, [self.slot]]))

    def _mean(self, model: CoarseModel, integrals: np.ndarray) -> np.ndarray:
        """(k,) from (elements, 1, k)."""
        own = np.append(integrals.sum(axis=(0, 1)), _supply(model)[:, self.slot].sum())
        sums = total(model.comm, own)
        return sums[:-1] / sums[-1]


def _supply(model: CoarseModel) -> np.ndarray:
    """(elements, loads) the integrals of f and g."""
    return model.reduced.supply.sum(axis=1)
