"""Polynomials on a simplex in Bernstein's basis, whose coefficients enclose their values."""

from __future__ import annotations

from functools import cache
from itertools import product
from math import factorial, prod

import numpy as np


@cache
def exponents(dim: int, degree: int) -> np.ndarray:
    """(functions, dim + 1) the powers of the barycentric coordinates in each."""
    rest = (powers for powers in product(range(degree + 1), repeat=dim) if sum(powers) <= degree)
    return np.array([(degree - sum(powers), *powers) for powers in rest])


def lattice(dim: int, degree: int) -> np.ndarray:
    """(functions, dim + 1) barycentric coordinates of evenly spaced nodes."""
    return exponents(dim, degree) / degree


def basis(degree: int, weights: np.ndarray) -> np.ndarray:
    """(..., functions) at (..., dim + 1) barycentric coordinates."""
    powers, found = exponents(weights.shape[-1] - 1, degree), _binomials(weights.shape[-1], degree)
    table = np.ones((*weights.shape, degree + 1))
    for power in range(degree):
        table[..., power + 1] = table[..., power] * weights
    for vertex, own in enumerate(powers.T):
        found = found * table[..., vertex, own]
    return found


@cache
def from_lattice(dim: int, degree: int) -> np.ndarray:
    """(functions, nodes) from the values on the `lattice` to the coefficients."""
    return np.linalg.inv(basis(degree, lattice(dim, degree)))


@cache
def derivatives(dim: int, degree: int) -> np.ndarray:
    """(dim, functions of one degree less, functions) along the reference cell's axes."""
    raised = exponents(dim, degree - 1) + np.eye(dim + 1, dtype=int)[:, None]
    matches = 1.0 * (raised[:, :, None] == exponents(dim, degree)).all(axis=3)
    return degree * (matches[1:] - matches[0])


@cache
def to_monomials(dim: int, degree: int) -> np.ndarray:
    """(monomials, functions). Their powers of the reference coordinates are `exponents[:, 1:]`."""
    nodes = lattice(dim, degree)
    monomials = (nodes[:, None, 1:] ** exponents(dim, degree)[:, 1:]).prod(axis=2)
    return np.linalg.solve(monomials, basis(degree, nodes)).round()


@cache
def _binomials(count: int, degree: int) -> np.ndarray:
    rows = exponents(count - 1, degree).tolist()
    return np.array([factorial(degree) / prod(map(factorial, row)) for row in rows])
