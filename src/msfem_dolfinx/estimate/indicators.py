"""The paper's error indicators: which parameter of a classical basis causes the error, and where.

The enriched solution of the same stage stands for the exact one. On each element it is projected
onto three local spaces: the present basis, that basis solved on the whole fine space, and that
again on a wider patch. What the second gains is the micro error, what the third gains is the
oversampling error, and what remains is the macro error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.bound import upper_bound
from msfem_dolfinx.estimate.evaluation import Evaluation, GoalEstimate
from msfem_dolfinx.offline.reduce.records import Quadratic
from msfem_dolfinx.online.fields import difference, dot, transposed
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.online.solver import SolverOptions

_DEPENDENT = 1e-6


@dataclass(frozen=True)
class Indicators:
    """(elements,) squared errors on this rank, with the cases weighed as the goal says.

    Attributes:
        micro: Of the basis grid against the fine space. That space's own error is in `enriched`.
        enriched: The enriched solution and its flux. Its measure is its bound, which no choice
            of basis can get below.
    """

    macro: np.ndarray
    over: np.ndarray
    micro: np.ndarray
    enriched: Evaluation


def indicators(evaluation: Evaluation, options: SolverOptions) -> Indicators:
    """Collective. The plan must have a `trial_layer`. No fine-scale work is done."""
    stage, solution = evaluation.stage, evaluation.solution
    reduced, emphasis = stage.records.reduced, evaluation.goal.emphasis
    assert reduced.basis is not None and reduced.trials is not None
    enriched = _enriched(evaluation, options)
    unlifted = difference(
        reduced.basis.loads @ solution.weights, enriched.solution.potential.vector
    )
    misses = [
        _miss(space, unlifted) @ emphasis for space in np.split(reduced.trials.modes[:], 3, 2)
    ]
    present, finer, wider = np.minimum.accumulate(misses)

    # Local projections do not see what continuity and pollution add, so all parts share that.
    error = solution.potential.distances(enriched.solution.potential) @ emphasis
    whole, seen = total(stage.comm, [error.sum(), present.sum()])
    factor = whole / seen if seen else 0.0
    return Indicators(
        factor * wider, factor * (finer - wider), factor * (present - finer), enriched
    )


def _miss(space: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """(elements, k) squared distances of (elements, rows, k) fields from the spans of columns."""
    lengths = np.linalg.norm(space, axis=1, keepdims=True)
    vectors, sizes, _ = np.linalg.svd(space / np.maximum(lengths, 1e-300), full_matrices=False)
    vectors = vectors * (sizes > _DEPENDENT)[:, None, :]
    rest = fields - vectors @ (transposed(vectors) @ fields)
    return dot(rest, rest)


def _enriched(evaluation: Evaluation, options: SolverOptions) -> Evaluation:
    stage, emphasis = evaluation.stage, evaluation.goal.emphasis
    reduced = replace(stage.records.reduced, basis=None, traces=None, test=None)
    reduced = replace(reduced, margin=Quadratic.zero(reduced.enriched))  # only its bound is read
    records = replace(stage.records, reduced=reduced, basis=None)
    with CoarseModel(stage.comm, records, options, not stage.plan.boundary.anchors) as model:
        solution = model.solve(evaluation.solution.weights)
        bound = upper_bound(model, solution, evaluation.bound.remainder)
    goal = GoalEstimate(float(np.sqrt(bound.error**2 @ emphasis)), emphasis, 1, {})
    return replace(evaluation, solution=solution, bound=bound, goal=goal)
