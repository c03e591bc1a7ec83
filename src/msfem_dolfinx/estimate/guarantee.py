"""Whether the assumptions behind the bound were met."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.fem.sampling import TOLERANCE
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.balance import BALANCED
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.parallel import total
from msfem_dolfinx.problem.loads import has_degree

LEVELS = ("none", "quadrature", "strict")
_MISMATCH_DOUBT = 1e-2
_CROSSING = 1e-3  # in 1D the bounds meet, up to the error of quadrature
_DATA = ("the source", "the Neumann data", "the Dirichlet data")


@dataclass(frozen=True)
class Guarantee:
    """One of `LEVELS`, with a sentence for each reason why it is "none"."""

    level: str
    reasons: tuple[str, ...] = ()

    def __and__(self, other: Guarantee) -> Guarantee:
        reasons = tuple(dict.fromkeys(self.reasons + other.reasons))
        return Guarantee(min(self.level, other.level, key=LEVELS.index), reasons)


_UNLIFTED = Guarantee(
    "none",
    (
        "No guarantee: the Dirichlet data jump, bend sharply or oscillate within fine cells. "
        "Refine the fine grid, or put their kinks on grid lines. Where they jump, the solution's "
        "energy is infinite.",
    ),
)
_COMPOSED = Guarantee(
    "none",
    ("No guarantee: `estimator.local: composed` solves for a flux that is not in equilibrium.",),
)
_SEAM = Guarantee(
    "none",
    (
        "No guarantee: elements with unequal fine spaces meet on a Dirichlet boundary with curved "
        "data, so the solution is not continuous there.",
    ),
)


def unresolved(what: str) -> Guarantee:
    reason = (
        f"No guarantee: the quadrature of {what} does not settle, because of a jump or a fast "
        "change within fine cells. Refine the fine grid, or put jumps and kinks on grid lines."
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
            guarantee &= _UNLIFTED
        if solution.imbalance[case] > BALANCED:
            reason = f"No guarantee: the tractions balance only to {solution.imbalance[case]:.1e}."
            guarantee &= Guarantee("none", (reason,))
        if model.reduced.composed is not None:
            guarantee &= _COMPOSED
        found.append(guarantee)
    return found


def continuity(stage: OfflineStage) -> Guarantee:
    """Whether neighbours interpolate the Dirichlet data alike on their common edges. Collective."""
    torn = stage.plan.medium.dim == 3 and any(_has_seam(stage, e) for e in stage.elements)
    return _SEAM if stage.comm.allreduce(torn, op=MPI.LOR) else Guarantee("strict")


def _has_seam(stage: OfflineStage, element: Element) -> bool:
    plan, mesh = stage.plan, stage.plan.mesh
    for face in element.faces:
        parts = {plan.dirichlet_part(edge) for edge in element.sides[face.side].sides}
        data = [load.dirichlet.get(part) for load in stage.loads(element) for part in parts if part]
        if not all(has_degree(datum, 1) for datum in data):
            neighbour = mesh.element(face.neighbour)
            if mesh.resolution(neighbour.root) != mesh.resolution(element.root):
                return True
    return False


def consistency(lower: float, upper: float) -> Guarantee:
    """The two bounds rest on different assumptions, so each checks the other."""
    if lower <= (1 + _CROSSING) * upper:
        return Guarantee("strict")
    reason = (
        "No guarantee: the lower bound on the error exceeds the upper bound, so rounding or "
        "quadrature has spoilt one of them. Reduce the coefficient's contrast, as with `floor`."
    )
    return Guarantee("none", (reason,))
