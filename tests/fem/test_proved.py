"""Proved projections of smooth formulas, against closed forms and far finer rules."""

from dataclasses import replace
from math import log, pi, sqrt

import numpy as np
import pytest
from mpi4py import MPI
from projections import assert_encloses
from scipy.special import sici

from msfem_dolfinx.config import load_config, make_field
from msfem_dolfinx.fem import proved, sampling
from msfem_dolfinx.fem.coefficient import sample_coefficient
from msfem_dolfinx.fem.tensor_balls import with_inverse
from msfem_dolfinx.media import create_medium
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid
from msfem_dolfinx.problem.projection import project_formula

pytestmark = pytest.mark.filterwarnings("error")

AXES = ("x", "y", "z")


def integral(text, cells):
    """With the bound on its error."""
    found = project_formula(make_field(text, AXES[: cells.cell.dim], ""), cells, 1)
    assert not found.doubt.any()
    means = found.values[:, :, 0] @ sampling.rule(cells.cell, 1)[1]
    return cells.measures @ means, cells.measures @ found.mean_error[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_spot_of_any_width_and_height_on_any_background_in_any_units(seed):
    random, dim = np.random.default_rng(seed), 1 + seed % 3
    length, width, height = 10 ** random.uniform([-9, -8, -3], [6, -2, 3])
    offset, centre = random.choice([0, 1, 1e3]) * width**dim, random.uniform(0.2, 0.3, dim)
    r2 = " + ".join(f"({a}/{length} - {c})^2" for a, c in zip(AXES, centre, strict=False))
    is_box = seed < 6 or dim == 1
    cells = (BoxGrid([3] * dim) if is_box else SimplexGrid(dim, 1)).mesh.cells
    size = length * (1 if is_box else dim)
    cells = replace(cells, origins=size * cells.origins, jacobians=size * cells.jacobians)
    value, error = integral(f"{offset} + {height}*exp(-({r2})/{width}^2)", cells)
    spot = height * (sqrt(pi) * width * length) ** dim
    # The coordinates are known to 1e-16, and so the spot's shape to that over its width.
    assert abs(value - offset * cells.measures.sum() - spot) <= error + 1e-15 / width * spot
    assert error < (1e-5 if dim < 3 else 1e-2) * spot


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("layer", "area"),
    [
        ("exp(-((x - 0.4137)/{0})^2)", sqrt(pi)),
        ("tanh((x - 0.4137)/{0} + 1) - tanh((x - 0.4137)/{0} - 1)", 4),
        ("1/cosh((x - 0.4137)/{0})^2", 2),
        ("exp(-(x - 0.4137)/{0}*(x - 0.4137)/{0})", sqrt(pi)),
        ("max(0, 1 - abs(x - 0.4137)/{0})", 1),
        ("(x > 0.4137)*(x < 0.4137 + {0})", 1),
    ],
)
def test_a_thin_layer_on_a_slope(layer, area, dim):
    for width in (1e-4, 1e-8):
        value, error = integral(f"x + {layer.format(width)}", BoxGrid([2] * dim).mesh.cells)
        assert abs(value - 0.5 - area * width) <= error + 3e-16
        assert error < 1e-7


@pytest.mark.parametrize(
    "grid", [BoxGrid([1]), BoxGrid([1, 2]), SimplexGrid(2, 1), BoxGrid([1] * 3), SimplexGrid(3, 1)]
)
@pytest.mark.parametrize("text", ["cos(9*{s})", "1/(1.1 - {s}/{d})", "exp(-(3*{s} - 1)^2/0.1)"])
@pytest.mark.parametrize("target", [1e-2, 1e2])
def test_what_coarse_rules_miss_is_bounded(monkeypatch, grid, text, target):
    cells, dim = grid.mesh.cells, grid.cell.dim
    field = make_field(text.format(s=f"({' + '.join(AXES[:dim])})", d=dim), AXES[:dim], "")
    exact = sampling.project(lambda x, _: field(x), cells, 1, [12] * dim, 4)
    monkeypatch.setitem(proved._TARGET, dim, target)
    monkeypatch.setitem(proved._RULES, dim, dict.fromkeys(proved._RULES[dim], 1))
    found = project_formula(field, cells, 1)
    assert_encloses(found, exact.values, cells.cell, rounding=1e-13)
    assert (found.tail >= exact.tail).all()
    assert (found.low <= exact.low).all() and (found.high >= exact.high).all()


def test_the_bound_on_a_rule_is_nearly_attained(monkeypatch):
    """Three points cannot tell this polynomial from zero."""
    monkeypatch.setitem(proved._TARGET, 1, 1e30)
    cells, field = BoxGrid([1]).mesh.cells, make_field("(2*x - 1)^4 + 0*sin(x)", ("x",), "")
    exact = sampling.project(lambda x, _: field(x), cells, 1, [9])
    found = project_formula(field, cells, 1)
    assert_encloses(found, exact.values, cells.cell)
    assert np.abs(found.values - exact.values).max() > found.drift.max() / 20
    assert found.tail >= exact.tail


def test_a_facet_that_is_upright_but_for_rounding():
    facet = Cells(BoxGrid([1]).cell, np.array([[0.9, 0.0]]), np.array([[[3e-16], [1]]]))
    assert project_formula(make_field("sin(x + y)", AXES[:2], ""), facet, 1).drift < 1e-13


def test_the_rounding_of_the_points_is_allowed_for():
    """Far from the origin a steep formula is sampled beside the rule's points."""
    cells = BoxGrid([1]).mesh.cells
    value, error = integral("sin(40*(x - 1e6))", replace(cells, origins=cells.origins + 1e6))
    assert 1e-12 < abs(value - (1 - np.cos(40)) / 40) <= error < 1e-7


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("sqrt(x)", 2 / 3),
        ("log(x)", -1),
        ("x*log(x)", -1 / 4),
        ("sin(x - 0.3)/(x - 0.3)", sici(0.3)[0] + sici(0.7)[0]),
        ("1/(x + 1e-9)", log(1 + 1e9)),
    ],
)
def test_mild_singularities(text, exact):
    value, error = integral(text, BoxGrid([2]).mesh.cells)
    assert abs(value - exact) <= error + 1e-15 < 1e-9


@pytest.mark.parametrize(
    ("text", "grid"),
    [
        ("1/x", BoxGrid([2])),
        ("1/(x - 0.3)^2", BoxGrid([2, 1])),
        ("1/x", SimplexGrid(2, 1)),
        ("1/((x - 0.3)^2 + (y - 0.4)^2)", BoxGrid([1, 1])),
        ("1/abs(x^2 + y^2 - 0.43)", BoxGrid([1, 1])),
    ],
)
def test_a_pole_is_not_bounded(text, grid):
    field = make_field(text, AXES[: grid.cell.dim], "")
    assert np.isinf(project_formula(field, grid.mesh.cells, 1).doubt).any()


def turning(large, small, dim=2):
    c, s = "cos(x + 2*y)", "sin(x + 2*y)"
    mixed = f"({large} - {small})*{c}*{s}"
    rows = [
        [f"{large}*{c}^2 + {small}*{s}^2", mixed, 0],
        [mixed, f"{large}*{s}^2 + {small}*{c}^2", 0],
    ]
    return [row[:dim] for row in [*rows, [0, 0, 1]][:dim]]


@pytest.mark.parametrize(
    ("given", "dim", "eigenvalues"),
    [
        (turning(1000, 1), 2, (1, 1000)),
        (turning(100, 1, 3), 3, (1, 100)),
        ({"formula": turning(1000, 1), "floor": 1e-3}, 2, (1, 1000)),
        ({"formula": turning(1000, 0), "floor": 0.5}, 2, (0.5, 1000)),
    ],
)
def test_a_strongly_anisotropic_tensor_that_turns(given, dim, eigenvalues):
    config = load_config({"coefficient": given, "domain": {"box": [[0] * dim, [1] * dim]}})
    medium, cells = create_medium(config, MPI.COMM_SELF), BoxGrid([16] * dim).mesh.cells[:8]
    found, (low, high) = sample_coefficient(medium, cells, 1), eigenvalues
    assert found.resolved and found.excess < 1e-3
    assert (found.eigenvalue_range[0] <= low).all() and found.eigenvalue_range[0].min() > low / 4
    assert (found.eigenvalue_range[1] >= high).all() and found.eigenvalue_range[1].max() < 2 * high
    for values, power in ((found.direct, 1), (found.inverse, -1)):
        exact = sampling.project(
            lambda x, _, p=power: np.linalg.matrix_power(medium.sample(x), p), cells, 1, [9] * dim
        )
        above = np.linalg.eigvalsh((values - exact.values).reshape(-1, dim, dim))
        assert above.min() > -1e-12 and above.max() < 1e-3 * low**power


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_balls_of_a_floored_tensor_hold_its_values():
    given = {"formula": [["1 + x", "y"], ["y", "0.2 + x*y"]], "floor": 0.3}
    medium, random = (
        create_medium(load_config({"coefficient": given}), MPI.COMM_SELF),
        np.random.default_rng(0),
    )
    lower, formulas = random.random((400, 2)) * 0.9, medium.formulas()
    ball = with_inverse(0.3, formulas.entries, lower, lower + 0.05, np.full((1, 400, 2), 0.01))
    points = lower + 0.05 * random.integers(0, 2, (9, 400, 2))
    values = formulas.entries.evaluate(points.reshape(-1, 2)).reshape(9, 400, 2, 2)
    is_above = np.linalg.eigvalsh(values)[..., 0] > 0.3
    assert np.isinf(ball.radius[:, 0, np.ptp(1 * is_above, axis=0) > 0]).all()
    assert 0.5 < np.isfinite(ball.radius).mean() < 0.95
    values = medium.sample(points.reshape(-1, 2))
    both = np.hstack([values, np.linalg.inv(values)]).reshape(9, 400, 8)
    assert (both + 1e-12 >= ball.range.low.T).all() and (both - 1e-12 <= ball.range.high.T).all()


def test_only_the_same_cells_of_a_period_share_their_projection():
    given = {"formula": "2 + sin(4*pi*x)*cos(8*pi*y)", "period": [0.5, 0.25]}
    periodic, plain = (
        create_medium(load_config({"coefficient": c}), MPI.COMM_SELF)
        for c in (given, given["formula"])
    )
    whole = BoxGrid([8, 8]).mesh.cells
    for shift, size, degree in ((0, 1, 1), (0.5, 1, 1), (0.1, 1, 1), (0, 0.5, 1), (0, 1, 2)):
        cells = replace(whole, origins=whole.origins + shift, jacobians=size * whole.jacobians[:1])
        first, second = (sample_coefficient(medium, cells, degree) for medium in (periodic, plain))
        assert first.direct == pytest.approx(second.direct, rel=1e-6)
