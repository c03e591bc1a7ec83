"""Tighter balls for a formula whose terms cancel, like the determinant of a turning tensor.

Its loose ball still proves that it is near its Chebyshev interpolant, whose coefficients then give
its real range. Hadamard's three-circle theorem carries that off the real axis.
"""

from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from msfem_dolfinx.formula.balls import REACHES, NodeBall, ellipse, growth, step_ball
from msfem_dolfinx.formula.intervals import Interval
from msfem_dolfinx.formula.program import Array, Program
from msfem_dolfinx.formula.tree import AXES

_POINTS = 8
_NODES = chebpts1(_POINTS)
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_NODES, _POINTS - 1))
_LEBESGUE = 1 + 2 / np.pi * np.log(_POINTS)
_WIDE = REACHES[REACHES >= 1 / 2, None]


def tightened(
    program: Program, ball: NodeBall, lower: Array, upper: Array, reach: Array
) -> NodeBall:
    """`ball` is the program's own. Only where it is wide beside its values is it looked into."""
    rows = np.flatnonzero(np.full(len(lower), ball.range.width > ball.range.nearest / 4))
    if not len(rows):
        return ball
    low, high = (np.full(len(lower), end) for end in ball.range[:2])
    radius = np.full(reach.shape[:2], ball.radius)
    lower, upper, dim = lower[rows], upper[rows], sum(axis in AXES for axis in program.axes)
    extent, rho = upper - lower, ellipse(_WIDE)
    wide = program.run(partial(step_ball, program.axes, lower, upper, _WIDE[..., None] * extent))

    nearest = 2 * (wide.radius + wide.range.width) * rho ** (1 - _POINTS) / (rho - 1)
    missed = (1 + _LEBESGUE) * (_LEBESGUE ** np.arange(dim)).sum() * nearest.min(axis=0)
    middle, spread = _interpolated(program, lower, extent, dim)
    spread += missed
    low[rows], high[rows] = (
        np.fmax(low[rows], middle - spread),
        np.fmin(high[rows], middle + spread),
    )

    near = np.log(growth((reach[:, rows, :dim] / extent[:, :dim]).max(axis=2)))
    for far, parameter in zip(wide.radius + spread, np.log(rho), strict=True):
        between = spread * (1 + (far / spread) ** (near / parameter))
        radius[:, rows] = np.fmin(radius[:, rows], np.where(near < parameter, between, np.inf))
    return NodeBall(Interval(low, high, ball.range.may_be_nan), radius)


def _interpolated(program: Program, lower: Array, extent: Array, dim: int) -> tuple[Array, Array]:
    """(n,) the interpolant's constant term, and a bound on its other terms."""
    count, width = lower.shape
    lattice = np.stack(np.meshgrid(*[(1 + _NODES) / 2] * dim), axis=-1).reshape(-1, dim)
    points = lower[:, None] + np.pad(lattice, ((0, 0), (0, width - dim))) * extent[:, None]
    terms = program.evaluate(points.reshape(-1, width)).reshape(count, *[_POINTS] * dim)
    for _ in range(dim):
        terms = np.tensordot(terms, _TO_COEFFICIENTS, (1, 1))
    terms = terms.reshape(count, -1)
    return terms[:, 0], np.abs(terms[:, 1:]).sum(axis=1) + np.spacing(np.abs(terms[:, 0]))
