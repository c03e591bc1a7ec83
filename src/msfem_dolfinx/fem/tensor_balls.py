"""Balls of a coefficient A and of its inverse, from the formulas of A's entries."""

from __future__ import annotations

from functools import lru_cache
from itertools import product

import numpy as np

from msfem_dolfinx.formula.balls import Ball
from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.formula.intervals import Interval
from msfem_dolfinx.formula.rewriting import reciprocal
from msfem_dolfinx.formula.tree import Node, apply, chain, number

type _Matrix = list[list[Node]]


def with_inverse(
    floor: float | None, entries: Piecewise, lower: np.ndarray, upper: np.ndarray, reach: np.ndarray
) -> Ball:
    """As `Piecewise.balls`. `floor` raises the eigenvalues of a full tensor."""
    found = _formulas(entries, floor).balls(lower, upper, reach)
    if floor is None:
        return found
    return _floored(found, entries.evaluate((lower + upper) / 2), floor)


@lru_cache(maxsize=32)
def _formulas(entries: Piecewise, floor: float | None) -> Piecewise:
    """Of A, A^-1 and, with a floor, det(A - floor)."""
    roots, dim = entries.roots, len(entries.coordinates)
    if len(roots) <= dim and floor is None:
        return Piecewise((*roots, *map(reciprocal, roots)), entries.axes)
    matrix = [list(roots[row * dim :][:dim]) for row in range(dim)]
    whole = determinant(matrix)
    cofactors = [_cofactor(matrix, *sorted(at)) for at in product(range(dim), repeat=2)]
    roots += tuple(_times(cofactor, reciprocal(whole)) for cofactor in cofactors)
    cancelling = [whole, *cofactors[:: dim + 1]] if dim == 3 else [whole]
    if floor is not None:
        for axis in range(dim):
            matrix[axis][axis] = apply("sub", matrix[axis][axis], number(floor))
        cancelling.append(determinant(matrix))
        roots += (cancelling[-1],)
    return Piecewise(roots, entries.axes, tuple(c for c in cancelling if c.value is None))


def _times(a: Node, b: Node) -> Node:
    return number(0) if 0 in (a.value, b.value) else apply("mul", a, b)


def _cofactor(matrix: _Matrix, row: int, column: int) -> Node:
    minor = [line[:column] + line[column + 1 :] for line in matrix[:row] + matrix[row + 1 :]]
    return apply("neg", determinant(minor)) if (row + column) % 2 else determinant(minor)


def determinant(matrix: _Matrix) -> Node:
    if len(matrix) < 2:
        return matrix[0][0] if matrix else number(1)
    terms = [_times(entry, _cofactor(matrix, 0, at)) for at, entry in enumerate(matrix[0])]
    return chain("add", [term for term in terms if term.value != 0] or [number(0)])


def _floored(ball: Ball, centres: np.ndarray, floor: float) -> Ball:
    """From the balls of `_formulas` and the (n, d * d) values of A in the boxes' centres.

    Raising eigenvalues takes no two tensors further apart, in Frobenius's norm. Where none crosses
    the floor, it is analytic too: so is the projector P on those above, by Riesz's integral.
    """
    (low, high, _), radii, size = ball.range, ball.radius, centres.shape[1]
    is_clear, dim = (low[-1] > 0) | (high[-1] < 0), round(size**0.5)
    spread = np.linalg.norm(np.maximum(high[:size] - centres.T, centres.T - low[:size]), axis=0)
    finite = np.isfinite(spread)
    values, vectors = np.linalg.eigh(np.where(finite[:, None], centres, 0).reshape(-1, dim, dim))
    is_above, raised = values > floor, np.maximum(values, floor)[:, None]
    is_clear, spread = is_clear & finite, np.where(finite, spread, np.inf)
    is_flat = ~is_above.any(axis=1) & (is_clear | (values[:, -1] + spread <= floor))
    spread[is_flat] = 0

    middle = np.stack([vectors * power @ vectors.mT for power in (raised, 1 / raised)])
    half = np.array([spread, np.minimum(spread / floor**2, 1 / floor)])[:, :, None, None]
    ends = ((middle + sign * half).transpose(0, 2, 3, 1).reshape(2 * size, -1) for sign in (-1, 1))

    least = np.maximum(np.where(is_above, values, np.inf).min(axis=1) - spread, floor)
    most = np.minimum(np.where(is_above, -np.inf, values).max(axis=1) + spread, floor)
    moved = np.linalg.norm(radii[:size], axis=0)
    turned = np.where(is_clear, moved / np.maximum(least - most - 2 * moved, 0), np.inf)
    direct = moved * (1 + turned) + (np.ptp(values, axis=1) + 2 * spread) * turned
    # The inverse is (1 - P) / floor + P (A P + least (1 - P))^-1.
    inverse = turned / floor + (turned + direct / least) / np.maximum(least - direct, 0)
    own = np.where(is_flat | (moved == 0), 0, np.fmin([direct, inverse], np.inf)).repeat(size, 0)

    idle = is_clear & is_above.all(axis=1)
    low, high = (np.where(idle, old[:-1], new) for old, new in zip((low, high), ends, strict=True))
    return Ball(Interval(low, high), np.where(idle, radii[:-1], own))
