"""The local problems of the indicators: what a better basis would offer an element."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.classical.bases import LocalBasis, composed_basis
from msfem_dolfinx.offline.plan import Plan


def trial_functions(plan: Plan, element: Element, cache: ResultCache) -> LocalBasis:
    """The element's basis, the same solved on its whole fine space, and that on a wider patch.

    Each of the three sets sums to 1, so it comes without its first function.
    """
    assert plan.basis is not None and plan.estimator.trial_layer is not None
    present = plan.basis.choice(element)
    finer = replace(present, stride=1, degree=element.degree)
    wider = replace(finer, oversampling=finer.oversampling + plan.estimator.trial_layer)
    found = [
        composed_basis(plan, element, choice, plan.basis.order, cache)
        for choice in (present, finer, wider)
    ]
    return LocalBasis(
        digest(*(basis.key for basis in found)),
        lambda: np.hstack([basis.shapes()[:, 1:] for basis in found]),
    )
