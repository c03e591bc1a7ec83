"""The Poincare and trace constants, against eigenvalues on one cell."""

from itertools import product

import numpy as np
import pytest
from numpy.polynomial import Legendre
from scipy.linalg import eigh

from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import quadrature, reference_cell
from msfem_dolfinx.offline.data.constants import (
    inverse_trace_constant,
    mode_constants,
    poincare_constant,
    trace_constant,
)

EQUILATERAL = [[1, 0.5], [0, 0.75**0.5]]
REGULAR = [[1, 0.5, 0.5], [0, 0.75**0.5, 12**-0.5], [0, 0, (2 / 3) ** 0.5]]


def least_constants(name, jacobian, tensor):
    """The largest Rayleigh quotients over polynomials: in the cell, and on each of its sides."""
    cell, jacobian = reference_cell(name), np.array(jacobian, dtype=float)
    powers = np.array([p for p in product(range(7), repeat=cell.dim) if 0 < sum(p) < 7])
    volume = abs(np.linalg.det(jacobian)) * cell.volume

    def monomials(points, powers=powers):
        return np.prod((points[:, None] - 0.3) ** np.maximum(powers, 0), axis=2)

    points, weights = quadrature(cell, 12)
    steps = np.eye(cell.dim, dtype=int)
    slopes = np.stack([powers @ step * monomials(points, powers - step) for step in steps], axis=2)
    slopes = slopes @ np.linalg.inv(jacobian)
    energy = volume * np.einsum("q,qia,ab,qjb->ij", weights, slopes, tensor, slopes, optimize=True)

    def quotient(points, weights, measure):
        values = monomials(points) - weights @ monomials(points)
        return eigh(measure * values.T * weights @ values, energy, eigvals_only=True)[-1]

    cells = Cells(cell, np.zeros((1, cell.dim)), jacobian[None])
    inverse = np.linalg.inv(tensor)[None]
    ratios = [quotient(points, weights, volume) / poincare_constant(cells, inverse)[0]]
    on_side, shares = quadrature(cell.side_cell, 12)
    for side, vertices in enumerate(cell.entities[cell.dim - 1] if cell.dim > 1 else ()):
        area = Cells.from_corners(cell.side_cell, cells.map(cell.vertices[vertices])).measures
        attained = quotient(cell.embed((cell.dim - 1, side), on_side), shares, area[0])
        ratios.append(attained / trace_constant(cells, inverse, area)[0])
    return np.sqrt(ratios)


@pytest.mark.parametrize(
    ("name", "jacobian", "near"),
    [
        ("interval", [[3]], 0.999),
        ("quadrilateral", 2 * np.eye(2), 0.999),
        ("hexahedron", np.eye(3) / 2, 0.999),
        ("triangle", EQUILATERAL, 0.6),
        ("tetrahedron", REGULAR, 0.55),
    ],
)
def test_regular_cells_attain_them_or_come_near(name, jacobian, near):
    ratios = least_constants(name, jacobian, 5 * np.eye(len(jacobian)))
    assert near < ratios.min() and ratios.max() <= 1 + 1e-9


def test_a_cell_that_follows_the_anisotropy_is_as_good_as_a_square():
    ratios = least_constants("quadrilateral", np.diag([100, 1]), np.diag([1e4, 1]))
    assert ratios == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", ["quadrilateral", "hexahedron", "triangle", "tetrahedron"])
def test_they_hold_on_any_cell_with_any_tensor(name):
    rng, dim = np.random.default_rng(0), reference_cell(name).dim
    for _ in range(5):
        jacobian, root = np.eye(dim) + 0.4 * rng.normal(size=(2, dim, dim))
        assert least_constants(name, jacobian, root @ root.T).max() <= 1


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("name", ["quadrilateral", "triangle", "tetrahedron"])
def test_the_inverse_trace_constant(name, degree):
    cell = reference_cell(name)
    points, weights = quadrature(cell.side_cell, 2 * degree)
    values = cell.orthonormal(degree, cell.embed((cell.dim - 1, 0), points))
    attained = np.linalg.eigvalsh(values.T * weights @ values)[-1] / cell.volume
    cells = Cells(cell, np.zeros((1, cell.dim)), np.eye(cell.dim)[None])
    ratio = attained / inverse_trace_constant(cells, degree, np.ones(1))[0]
    assert (0.999 if cell.is_box else 0.4) < ratio <= 1 + 1e-12


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("sizes", [[3], [2, 0.1], [1, 2, 0.5]])
def test_a_box_nearly_attains_the_constants_of_its_modes_and_their_tail(sizes, degree):
    """Over polynomials of two degrees more than the modes have, the rest of which are the tail."""
    dim, highest = len(sizes), 2 * degree + 2
    cell = reference_cell(("interval", "quadrilateral", "hexahedron")[dim - 1])
    cells = Cells(cell, np.zeros((1, dim)), np.diag(np.array(sizes, dtype=float))[None])
    modes, tail = (c[0] for c in mode_constants(cells, np.eye(dim)[None] / 5, degree))
    (points, weights), orders = quadrature(cell, 2 * highest), np.indices([highest + 1] * dim)
    orders = orders.reshape(dim, -1)[:, 1:]

    def legendre(derived=None):
        lines = [
            [
                Legendre.basis(n, domain=[0, 1]).deriv(int(axis == derived))(x) * (2 * n + 1) ** 0.5
                for n in range(highest + 1)
            ]
            for axis, x in enumerate(points.T)
        ]
        return np.prod([np.array(line)[n] for line, n in zip(lines, orders, strict=True)], axis=0)

    energy = sum(5 / h**2 * legendre(a) * weights @ legendre(a).T for a, h in enumerate(sizes))
    moments = legendre() * weights @ cell.orthonormal(2 * degree, points)
    is_tail = (orders > 2 * degree).any(axis=0)
    form = moments / modes @ moments.T + np.diag(is_tail / tail)
    assert 0.8 < eigh(form, energy, eigvals_only=True)[-1] <= 1 + 1e-9
