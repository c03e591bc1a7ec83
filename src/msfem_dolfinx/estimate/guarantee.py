"""Whether the assumptions behind the bound were met."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.core.parallel import anywhere, total
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.fem.sampling import TOLERANCE
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.balance import BALANCED
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.problem.loads import has_degree

LEVELS = ("none", "sampled", "quadrature", "strict")
_CROSSING = 1e-9  # in 1D the bounds meet
_DATA = ("the source", "the Neumann data", "the Dirichlet data or the ambient values")


@dataclass(frozen=True)
class Guarantee:
    """One of `LEVELS`, with a sentence for each reason why it is "none"."""

    level: str
    reasons: tuple[str, ...] = ()

    def __and__(self, other: Guarantee) -> Guarantee:
        reasons = tuple(dict.fromkeys(self.reasons + other.reasons))
        return Guarantee(min(self.level, other.level, key=LEVELS.index), reasons)


_COMPOSED = Guarantee(
    "none",
    ("No guarantee: `estimator.local: composed` solves for a flux that is not in equilibrium.",),
)
_UNBALANCED = (
    "No guarantee: the tractions balance only to {:.1e}. Where Robin parts alone hold u, refine "
    "the fine grid until h is positive on a whole facet. Otherwise reduce the contrast."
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
        f"No guarantee: the quadrature of {what} does not settle. Where it changes fast within "
        "fine cells, refine the fine grid. Where a callable jumps, write it as a formula, whose "
        "jumps can be located. Where it is unbounded, cap it with `min` or `max`."
    )
    if what == "the coefficient":
        reason += " Where it reaches zero, give it a `floor`."
    if what == _DATA[2]:
        reason += " Where the Dirichlet data jump, the solution's energy is infinite."
    return Guarantee("none", (reason,))


def guarantees(
    model: CoarseModel, solution: Solution, bound: Bound, lower: np.ndarray
) -> list[Guarantee]:
    """One per case. Collective."""
    left = bound.remainder
    coefficient = np.broadcast_to(model.reduced.data.unresolved[:, None], left.inexact.shape)
    rows = [left.inexact, coefficient, *left.unsettled, *left.sizes]
    sums = total(model.comm, np.sum(rows, axis=1))
    found = []
    for case, (inexact, coefficient, *checks) in enumerate(sums.T):
        guarantee = Guarantee("quadrature" if inexact else "strict")
        if coefficient:
            guarantee &= unresolved("the coefficient")
        for what, unsettled, size in zip(_DATA, checks[:3], checks[3:], strict=True):
            if not unsettled <= TOLERANCE * size:
                guarantee &= unresolved(what)
        if solution.imbalance[case] > BALANCED:
            guarantee &= Guarantee("none", (_UNBALANCED.format(solution.imbalance[case]),))
        if model.reduced.composed is not None:
            guarantee &= _COMPOSED
        found.append(guarantee & consistency(lower[case], bound.error[case]))
    return found


def continuity(stage: OfflineStage) -> Guarantee:
    """Whether neighbours interpolate the Dirichlet data alike on their common edges. Collective."""
    torn = stage.plan.medium.dim == 3 and any(_has_seam(stage, e) for e in stage.elements)
    return _SEAM if anywhere(stage.comm, torn) else Guarantee("strict")


def _has_seam(stage: OfflineStage, element: Element) -> bool:
    plan, mesh = stage.plan, stage.plan.mesh
    for face in element.faces:
        parts = set(map(plan.boundary.dirichlet_part, element.edges_of(face.side)))
        data = [load.dirichlet.get(part) for load in stage.loads(element) for part in parts if part]
        if not all(has_degree(datum, 1) for datum in data):
            if mesh.resolution(mesh.root(face.neighbour)) != mesh.resolution(element.root):
                return True
            is_whole = element.cell.is_box and element.coincides(2, face.entity)
            if is_whole and face.entity.grid != element.grid.side(face.side):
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
