"""Checks of a formula's values and period, so that a bad one fails before any solve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from msfem_dolfinx.formula.period import has_period
from msfem_dolfinx.formula.tree import Node
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.formula import FormulaMedium
from msfem_dolfinx.media.medium import join

_RANDOM_POINTS = 1 << 15
# Lines at every hundredth (fortieth in 3D), where formulas tend to have their zeros.
_LATTICE = {1: 10_001, 2: 201, 3: 41}
_PERIOD_POINTS = 1 << 17
_PERIOD_TOLERANCE = 1e-7


def sample_points(box: np.ndarray, holes: Sequence[np.ndarray] = ()) -> np.ndarray:
    """(n, d) seeded points and a lattice with the box's boundary, outside the (2, d) holes."""
    dim = box.shape[1]
    lines = [np.linspace(low, high, _LATTICE[dim]) for low, high in box.T]
    lattice = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dim)
    scattered = np.random.default_rng(0).uniform(box[0], box[1], (_RANDOM_POINTS, dim))
    points = np.concatenate([scattered, lattice])
    return points[_outside(points, holes)]


def check_values(medium: FormulaMedium, points: np.ndarray, all_inside: bool) -> None:
    """Refuse bad values, and add the value range and the floor's effect to the description.

    Unless `all_inside`, the points only cover the bounding box of the formula's region. It may
    then be bad at some of them, and is refused here only if it is bad at all.
    """
    values, raised = medium.evaluate(points)
    valid = tensors.valid(values)
    if not valid.all() and (all_inside or not valid.any()):
        medium.sample(points[~valid])
    eigenvalues = tensors.eigenvalues(values[valid])
    if len(eigenvalues):
        name = "eigenvalues" if medium.rank == 2 else "values"
        where = f" at {valid.sum():,} sample points" if not medium.piecewise_constant else ""
        medium.description.append(
            f"{name}: {eigenvalues.min():.6g} to {eigenvalues.max():.6g}{where}"
        )
    if medium.floor is not None:
        medium.warnings.append(
            f"The floor {medium.floor:g} raised the coefficient at {raised:,} of {len(points):,} "
            "sample points. The bound is for the floored medium."
        )


def declare_period(medium: FormulaMedium, period: tuple[float, ...], prove: bool) -> None:
    """Set the medium's period, or refuse it. That of an opaque callable is only sampled."""
    _compare_samples(medium, period)
    if prove and (axis := unproved_axis(medium, period)) is not None:
        name = medium.axes[axis]
        raise medium.error(
            f"cannot be proved to have the period {period[axis]:.9g} along {name}. Leave `period` "
            f"out, or let {name} enter only through sin, cos, tan, mod or floor of linear terms, "
            "and give the period to the last digit, as in 1/3"
        )
    medium.period = period
    how = "proved" if prove and medium.fingerprint else "checked on samples"
    medium.description.append(f"period: {join(period)}, {how}")


def unproved_axis(medium: FormulaMedium, period: tuple[float, ...]) -> int | None:
    """The first axis along which a formula may lack the period. It must repeat within the box."""
    given = (field.expression.definition for field in medium.fields)
    roots = [root for root in given if isinstance(root, Node)]
    for axis, (name, length) in enumerate(zip(medium.axes, period, strict=True)):
        repeats = length < (1 - 1e-12) * np.ptp(medium.box[:, axis])
        if repeats and not all(has_period(root, name, length) for root in roots):
            return axis
    return None


def _compare_samples(medium: FormulaMedium, period: tuple[float, ...]) -> None:
    """Refuse a period with two points that disprove it, if seeded points find them."""
    # No lattice here: its points sit on jumps, where rounding decides the side.
    lower, upper = medium.box
    points = np.random.default_rng(1).uniform(lower, upper, (_PERIOD_POINTS, medium.dim))
    for axis, length in enumerate(period):
        # Going back to the first period, not just by one, shows a slow drift too.
        shifts = np.floor((points[:, axis] - lower[axis]) / length)
        there = points[shifts > 0]
        here = there - np.outer(length * shifts[shifts > 0], np.eye(medium.dim)[axis])
        first, second = medium.evaluate(here)[0], medium.evaluate(there)[0]
        with np.errstate(all="ignore"):
            size = np.abs(first)
            if medium.rank == 2:
                root = np.sqrt(tensors.diagonal(size))
                size = root[:, :, None] * root[:, None, :]
            differs = np.abs(first - second) > _PERIOD_TOLERANCE * size
        differs = differs.any(axis=tuple(range(1, differs.ndim)))
        if differs.any():
            k = differs.argmax()
            raise medium.error(
                f"does not have the period {length:.9g} along {medium.axes[axis]}: it is "
                f"{tensors.show(first[k])} at {medium.position(here[k])}, but "
                f"{tensors.show(second[k])} at {medium.position(there[k])}, a difference of "
                f"{np.abs(first[k] - second[k]).max():.2g}"
            )


def _outside(points: np.ndarray, holes: Sequence[np.ndarray]) -> np.ndarray:
    outside = np.ones(len(points), dtype=bool)
    for lower, upper in holes:
        outside &= ((points < lower) | (points > upper)).any(axis=1)
    return outside
