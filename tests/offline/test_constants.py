"""The Poincare and trace constants, against eigenvalues on one cell."""

from itertools import product

import numpy as np
import pytest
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
    assert mode_constants(cells, inverse, 2).max() == pytest.approx(
        poincare_constant(cells, inverse)[0]
    )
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
