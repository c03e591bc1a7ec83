"""Cases solved on a store's modes, with bounds that include what the modes miss."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.adjoint import enclose
from msfem_dolfinx.estimate.certificate import Certificate, certify
from msfem_dolfinx.estimate.floating import Drain
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.problem.intervals import Intervals
from msfem_dolfinx.stores.queries.expansion import Expansion


@dataclass(frozen=True)
class Certified(Certificate):
    """k cases on a store. All but `expansion` is as global as in a `Certificate`.

    Attributes:
        remainder, rest: (k,) the bound's share from what the modes miss, and the bound without it.
        intervals: For each case that is an adjoint, its quantity in every case.
        fluxes: (2, parts, k) the integrals of the Neumann data, and their uncertainty.
    """

    expansion: Expansion
    remainder: np.ndarray
    rest: np.ndarray
    intervals: dict[int, Intervals]
    fluxes: np.ndarray
    warnings: list[str]


def certify_queries(
    model: CoarseModel,
    expansion: Expansion,
    adjoints: Mapping[int, float | None],
    drain: Drain | None,
) -> Certified:
    """Collective. `adjoints` are cases, each with the `level` that `enclose` needs."""
    missed = expansion.remainder
    found = certify(model, expansion.weights, missed, drain)
    bound = found.bound
    rest = replace(
        bound,
        data=bound.data - missed.loads,
        mismatch=bound.mismatch - missed.dirichlet,
        envelope_shares=0 * bound.envelope_shares,
    )
    loads = missed.loads + bound.envelope_shares
    squares = np.sum([loads**2 + missed.dirichlet**2, rest.local**2], axis=1)
    sums = total(model.comm, np.vstack([squares, *expansion.fluxes]))
    return Certified(
        **vars(found),
        expansion=expansion,
        remainder=np.sqrt(sums[0]),
        rest=np.sqrt(sums[1]),
        intervals={at: enclose(model, found.solution, bound, at, adjoints[at]) for at in adjoints},
        fluxes=sums[2:].reshape(expansion.fluxes.shape),
        warnings=model.warnings,
    )
