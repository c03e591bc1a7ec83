"""The label of a problem with an opaque callable, of which nothing is known but its samples."""

from __future__ import annotations

from msfem_dolfinx.config import Field
from msfem_dolfinx.estimate.guarantee import Guarantee
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.problem.bent import Bent
from msfem_dolfinx.problem.loads import Load, RegionSource, source_terms

_REASON = (
    "Only sampled: the callable for {} could not be traced into a formula, so nothing is promised "
    "about what lies between its samples. Write it as a formula, or with NumPy's elementwise "
    "functions alone."
)


def sampled_operator(plan: Plan) -> Guarantee:
    is_opaque = plan.medium.fingerprint is None and not plan.medium.piecewise_constant
    return sampled_coefficients(is_opaque, plan.boundary.opaque_robin)


def sampled_coefficients(medium: bool, robin: bool) -> Guarantee:
    """From whether each of the two is opaque."""
    return _label({"the coefficient": medium, "a Robin coefficient": robin})


def sampled_data(load: Load) -> Guarantee:
    terms = (s.data if isinstance(s, RegionSource) else [s] for s in source_terms(load.source))
    data = {
        "the source": [datum for term in terms for datum in term],
        "the Dirichlet data": load.dirichlet.values(),
        "the Neumann data": load.neumann.values(),
        "the ambient values": load.ambient.values(),
    }
    return _label({what: any(map(_is_opaque, given)) for what, given in data.items()})


def _is_opaque(datum: object) -> bool:
    return isinstance(datum, Field | Bent) and datum.key is None


def _label(opaque: dict[str, bool]) -> Guarantee:
    reasons = tuple(_REASON.format(what) for what, is_opaque in opaque.items() if is_opaque)
    return Guarantee("sampled" if reasons else "strict", reasons)
