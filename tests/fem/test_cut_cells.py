"""Projections on cells that jumps cut, against closed forms."""

from dataclasses import replace
from math import gamma, pi, prod

import numpy as np
import pytest
from mpi4py import MPI
from problems import COMB
from projections import assert_encloses

from msfem_dolfinx.config import load_config, make_field
from msfem_dolfinx.fem import proved, sampling
from msfem_dolfinx.fem.coefficient import sample_coefficient
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid
from msfem_dolfinx.problem.projection import project_formula


def covering(dim, simplex, count=1):
    """Cells that cover the unit box."""
    cells = (SimplexGrid(dim, count) if simplex else BoxGrid([count] * dim)).mesh.cells
    size = dim if simplex else 1
    return replace(cells, origins=size * cells.origins, jacobians=size * cells.jacobians)


def integral(text, cells, degree=1, weight=lambda points: 1):
    """Of the formula times a polynomial, with the bound on its error, and the projection."""
    found = project_formula(make_field(text, ("x", "y", "z")[: cells.cell.dim], ""), cells, degree)
    points, shares = sampling.rule(cells.cell, degree)
    weights = cells.measures[:, None] * shares * weight(cells.map(points))
    assert not found.doubt.any()
    return (weights * found.values[..., 0]).sum(), (abs(weights) * found.error[..., 0]).sum(), found


@pytest.mark.slow
@pytest.mark.parametrize("simplex", [False, True], ids=["boxes", "simplices"])
@pytest.mark.parametrize(
    ("dim", "text", "exact"),
    [
        (1, "x % 0.1 < 0.03 and x < 1", 0.3),
        (1, "ceil(3.3*x) + 3*round(1.7*x) + sign(x - 0.2)", 7.2 / 3.3 + 3 * 1.4 / 1.7 + 0.6),
        (1, "(x - 0.1)^2 == min((x - 0.5)^2, (x - 0.1)^2, 1 - x)", 0.3),
        (1, "(max(x, 0.3) <= x) + 2*(max(x, 0.6) != x)", 1.9),
        (1, "(-1)^floor(3.3*x) + 1", 1 + 0.7 / 3.3),
        (2, "hypot(x - 0.5, y - 0.5) < 0.25", pi / 16),
        (2, "hypot(x - 0.31, y - 0.42) < 1e-4", pi * 1e-8),
        (2, "abs(hypot(x - 0.3, y - 0.4) - 0.2) < 0.01", 0.008 * pi),
        (2, "abs(x - 0.4) + abs(y - 0.3) < 0.2", 0.08),
        (2, "hypot(x - 0.4, y - 0.4) < 0.3 and x + y > 0.8", 0.045 * pi),
        (2, "(x < 1)*(y < 0.8)*atan2(y - 0.4, x - 2.1)^3 + 1*(x < 1)*(y < 1)", 1),
        (2, "x < 1 and y < 0.3 + 0.01*exp(-((x - 0.4)/1e-3)^2)", 0.3 + 1e-5 * pi**0.5),
        (2, "(x < 1)*(y < 0.3)*(1 + exp(-(x - 0.4)^2/1e-4))", 0.3 + 0.003 * pi**0.5),
        (3, "x + 2*y + 3*z < 0.9 and x > 0.3", 0.6**3 / 36),
    ],
)
def test_integrals_across_jumps(dim, text, exact, simplex):
    value, error, _ = integral(text, covering(dim, simplex))
    assert abs(value - exact) <= error < 1e-5 * exact + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_moments_of_a_ball_in_any_units(seed):
    random, dim, simplex = np.random.default_rng(seed), (2, 2, 3)[seed // 2], seed % 2
    degree, length = 4 - dim, 10 ** random.uniform(-9, 6)
    cells = covering(dim, simplex, 6 if simplex else 2)
    cells = replace(cells, origins=length * cells.origins, jacobians=length * cells.jacobians)
    radius, powers = (
        length * random.uniform(0.6, 0.9),
        random.multinomial(2 * degree, [1 / dim] * dim),
    )
    text = f"hypot({', '.join('xyz'[:dim])}) < {radius!r}"
    value, error, _ = integral(text, cells, degree, lambda x: ((x / radius) ** powers).prod(axis=2))
    orthant = prod(gamma((p + 1) / 2) / 2 for p in powers) / gamma(1 + (powers.sum() + dim) / 2)
    assert abs(value - orthant * radius**dim) <= error < 1e-4 * value


@pytest.mark.parametrize("simplex", [False, True], ids=["box", "simplex"])
@pytest.mark.parametrize("curve", ["0.1 + 0.05*exp(2*x)", "0.1 + 0.3/(2 - x)", "0.3 + x/9"])
def test_what_a_coarse_rule_misses_of_a_curve_is_bounded(monkeypatch, curve, simplex):
    cells, text = covering(2, simplex), f"(y < {curve})*cos(3*x)"
    monkeypatch.setitem(proved._CUT_TARGET, 2, 1e-13)
    fine = integral(text, cells)[2]
    monkeypatch.setitem(proved._CUT_TARGET, 2, 1e6)
    coarse = integral(text, cells)[2]
    assert np.abs(coarse.values - fine.values).max() > 1e-11 > fine.error.max()
    assert_encloses(coarse, fine.values, cells.cell)
    assert coarse.tail >= fine.tail


@pytest.mark.parametrize("text", ["{0} + 1 == min({0}, {1}) + 1", "sign({0} - min({0}, {1})) == 0"])
def test_an_equality_may_hold_on_a_region(text):
    value, error, found = integral(text.format("(x - 0.1)^2", "(x - 0.5)^2"), covering(1, False))
    assert abs(value - 0.3) <= error and found.high == 1


def test_a_comparison_switches_where_its_operand_saturates():
    points = np.linspace(0, 1, 10**6 + 1)
    value, error, _ = integral("tanh(200*(x - 0.105)) < 1", covering(1, False))
    assert value == pytest.approx((np.tanh(200 * (points - 0.105)) < 1).mean(), abs=2e-6)
    assert error < 1e-9


def test_a_comparison_switches_where_its_operand_ends():
    """Beyond x = 0.6 the root has no value, and the comparison is false."""
    value, error, _ = integral("sqrt(0.6 - x) < 2", covering(1, False))
    assert abs(value - 0.6) <= error < 1e-9


def test_planes_that_cross_need_no_halving(monkeypatch):
    monkeypatch.delattr(proved, "halved")
    value, error, _ = integral("abs(x - 0.43) + 1.7*abs(y - 0.31) < 0.2", covering(2, True))
    assert abs(value - 0.08 / 1.7) <= error < 1e-8


def test_the_rounding_of_high_degrees_on_a_simplex_is_allowed_for():
    cells = SimplexGrid(2, 1).mesh.cells
    found = integral("(x - 0.9)*abs(x - 0.9)*sign(x - 0.9)", cells, 5)[2]
    exact = (cells.map(sampling.rule(cells.cell, 5)[0])[..., :1] - 0.9) ** 2
    assert abs(found.values - exact).max() <= found.error.min() and found.error.max() < 1e-4


@pytest.mark.parametrize("dim", [1, 2])
def test_a_layer_beside_a_face_is_integrated(dim):
    value, error, _ = integral("1e11*(x < 5e-11)", covering(dim, False))
    assert abs(value - 5) <= error < 0.02


def test_the_rounding_of_a_cut_is_allowed_for():
    """Doubles near the cut lie 1.5e-11 apart."""
    cells = covering(1, False)
    value, error, _ = integral(
        "x - 1e5 < 0.3 - 5e-12*cos(x - 1e5)", replace(cells, origins=cells.origins + 1e5)
    )
    assert 1e-13 < abs(value - 0.3 + 5e-12 * np.cos(0.3)) <= error < 1e-8


def test_the_tail_is_what_the_projection_leaves_out():
    found = integral("7 + 2*(x + y < 0.9)", covering(2, False))[2]
    held = sampling.rule(covering(2, False).cell, 1)[1] @ (found.values[0, :, 0] - 7) ** 2
    assert 0 <= found.tail[0, 0] - (4 * 0.405 - held) < 1e-7


@pytest.mark.parametrize("simplex", [False, True], ids=["box", "simplex"])
def test_an_undecided_piece_may_hold_anything_that_its_enclosure_allows(simplex):
    """Samples see no comb, so the error must reach as far as a solid one."""
    cells = covering(2, simplex)
    seen, solid = (integral(f"(x < 0.25)*{fill}", cells)[2] for fill in (COMB, "1"))
    assert_encloses(seen, solid.values, cells.cell, rounding=1e-8)
    assert solid.values.max() / 2 < seen.error.max() < 10 * solid.values.max()
    assert seen.mean_error[0, 0] == pytest.approx(1 - 0.875**2 if simplex else 0.25, rel=0.3)
    assert seen.tail[0, 0] >= solid.tail[0, 0]


def test_a_pole_beside_a_jump_does_not_settle():
    datum = make_field("where(x > 0.3, (x - 0.3)^-0.9, 0)", ("x",), "")
    assert np.isinf(project_formula(datum, covering(1, False), 1).doubt).all()


def test_two_full_tensors_stay_enclosed_at_a_corner():
    """Entry by entry, their range holds singular tensors."""
    inside, off = "where(hypot(x, y) < 0.7 and x < y, {}, {})".format, (30, -0.5)
    given = [[inside(100, 1), inside(*off)], [inside(*off), inside(10, 1)]]
    medium = create_domain(load_config({"coefficient": given}), MPI.COMM_SELF).medium
    found, share = sample_coefficient(medium, covering(2, False), 1), pi * 0.49 / 8
    tensors = np.array([[[100, 30], [30, 10]], [[1, -0.5], [-0.5, 1]]])
    means = [np.tensordot([share, 1 - share], t, 1) for t in (tensors, np.linalg.inv(tensors))]
    assert found.resolved and found.integrals() == pytest.approx(np.array(means), rel=1e-5)
    (low,), (high,) = found.eigenvalue_range
    assert 0.45 < low <= 0.5 and 1 <= high / np.linalg.eigvalsh(tensors).max() < 1.01
