"""Where a formula is zero, and the floor that mends it. This words messages, never bounds.

The bound needs the A^-1 norm of a flux, which is infinite unless all of it vanishes with A.
"""

from __future__ import annotations

from collections.abc import Callable
from decimal import ROUND_DOWN, Context

import numpy as np

from msfem_dolfinx.media import tensors

type Evaluator = Callable[[np.ndarray], np.ndarray]
"""(n, d) points to unchecked values."""

_SAMPLES, _PROBES, _NEAR = 1 << 16, 256, 1e-6
# Quadrature on simplices cannot follow a thinner layer, and a weaker filling widens the intervals.
_RAISED_SHARE, _FILLING = 1e-3, 1e-4


def explain_zero(
    evaluate: Evaluator, box: np.ndarray, axes: tuple[str, ...], point: np.ndarray, position: str
) -> str:
    """The cause and its remedy, by what surrounds a point where A is zero."""
    steps = np.random.default_rng(0).uniform(-_NEAR, _NEAR, (_PROBES, len(point)))
    probes = np.clip(point + steps * np.ptp(box, axis=0), *box)
    is_zero = tensors.voids(evaluate(probes))
    on_side = (probes == box[0]) | (probes == box[1])
    if (low := _low_value(evaluate, box)) is None:
        return "is zero at all sample points; it must be positive, or have a `floor`"
    if is_zero[~on_side.any(axis=1)].any():
        return (
            f"is zero in a whole region around {position}, and a formula cannot have holes. Fill "
            f"them with a poor conductor by {_floored(_FILLING * low)}, and keep sources out of "
            "them; the guarantee is then for the filled medium. For true holes, give voxels that "
            "are 0 there, or a mesh that leaves them out"
        )
    for name, coordinate, on_this in zip(axes, point, on_side.T, strict=True):
        if on_this.any() and is_zero[on_this].all():
            return explain_side(evaluate, box, f"the side {name} = {coordinate:.7g}")
    return (
        f"is zero at {position}, though not around it. Raise it there by {_floored(low)}; the "
        "guarantee is then for the floored medium"
    )


def explain_side(evaluate: Evaluator, box: np.ndarray, side: str, tetrahedra: bool = False) -> str:
    """On `tetrahedra`, quadrature takes minutes over the kink that a floor makes beside a pole."""
    if (low := _low_value(evaluate, box)) is None:
        remedy = "Give it a `floor`"
    elif tetrahedra:
        remedy = f"Add {_rounded_down(low):g} to the formula"
    else:
        remedy = f"Raise it in a thin layer by {_floored(low)}"
    return (
        f"is zero on {side}, as on the axis of a cylinder, and the bound needs it positive. "
        f"{remedy}, which changes little if that side is insulated; the guarantee is then for the "
        "raised medium"
    )


def vanishing_facet(evaluate: Evaluator, corners: np.ndarray) -> np.ndarray | None:
    """The (d, d) corners of a facet of (n, d + 1, d) simplices toward which A falls to zero."""
    dim = corners.shape[2]
    weights = np.sqrt([2, 3, 5][:dim])  # off the centre, where a lone zero may well lie
    for apex in range(dim + 1):
        facets = np.delete(corners, apex, axis=1)
        feet = facets[:, 0] + weights @ (facets - facets[:, :1]) / weights.sum()
        on, near, far = (
            np.abs(tensors.diagonal(evaluate(feet + depth * (corners[:, apex] - feet)))).max(axis=1)
            for depth in (0, _NEAR, 1e3 * _NEAR)
        )
        # A mesh may miss the axis by rounding. A jump to zero on the facet changes no integral.
        if (vanishes := (on < _NEAR * near) & (near < 1e-2 * far)).any():
            return facets[vanishes.argmax()]
    return None


def _low_value(evaluate: Evaluator, box: np.ndarray) -> float | None:
    """What A exceeds on nearly all of the part of the box where it is positive."""
    values = evaluate(np.random.default_rng(0).uniform(box[0], box[1], (_SAMPLES, box.shape[1])))
    least = tensors.eigenvalues(values[tensors.valid(values)]).min(axis=1)
    return float(np.quantile(least, _RAISED_SHARE, method="lower")) if len(least) else None


def _floored(value: float) -> str:
    return f"`{{formula: ..., floor: {_rounded_down(value):g}}}`"


def _rounded_down(value: float) -> float:
    """To one digit, and never up, so that a floor raises no other material."""
    return float(Context(prec=1, rounding=ROUND_DOWN).create_decimal(f"{value:.9g}"))
