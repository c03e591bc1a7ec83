"""Complex balls of formulas, against their values at complex points."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.special
from formulas import random_formula

from msfem_dolfinx.config import make_field
from msfem_dolfinx.formula.operations import OPERATIONS, UNARY_FUNCTIONS
from msfem_dolfinx.formula.rewriting import on_box, with_same_zeros

AXES = ("x", "y")
REACH = np.array([0.01, 0.1, 0.4, 0.9, 2.5])
STEPS = ("lt", "le", "eq", "and", "or", "not", "sign", "floor", "ceil", "round")


def continued(name, real, at, of):
    """A step at complex operands `of`, on the branch that it takes at the real ones `at`."""
    (a, b), (u, v) = (of[0], of[-1]), (at[0], at[-1])
    if name in STEPS:
        return real + 0j
    special = {
        "abs": lambda: np.sign(u) * a,
        "min": lambda: np.where(u <= v, a, b),
        "max": lambda: np.where(u >= v, a, b),
        "where": lambda: np.where(u != 0, of[1], b),
        "mod": lambda: a - u // v * b,
        "erf": lambda: scipy.special.erf(a),
        "cbrt": lambda: real * (a / u) ** (1 / 3),
        "pow": lambda: np.where((u < 0) & (b == v), real * (a / u) ** b, a**b),
        "hypot": lambda: real * np.prod(np.sqrt(turned(a, b, u, v)), axis=0),
        "atan2": lambda: real + np.subtract(*np.log(turned(b, a, v, u))) / 2j,
    }
    return special[name]() if name in special else OPERATIONS[name](*of)


def turned(a, b, u, v):
    return np.array([(a + 1j * b) / (u + 1j * v), (a - 1j * b) / (u - 1j * v)])


def changes(formula, points, shifts):
    """|f(x + z) - f(x)|, and the size of the terms that rounding acts on."""
    (program,), sizes = formula.programs, []

    def compute(node, operands):
        at = [real for real, _ in operands]
        real = np.full(len(points), program.value(points, node, at))
        if not operands:
            return real, real + (0j if node.value is not None else shifts[:, AXES.index(node.key)])
        moved = continued(node.operation, real, at, [moved for _, moved in operands])
        if node.operation in ("erf", "tanh", "exp"):  # these come to be constant to the last digit
            moved = np.where(np.isin(real, (-1, 0, 1)), real, moved)
        sizes.append(np.fmin(np.abs(real), 1e300))
        return real, moved

    real, moved = program.run(compute)
    with np.errstate(all="ignore"):
        return np.abs(moved - real), np.max([np.ones(len(points)), *sizes], axis=0)


def tight(formula, cancelling):
    return replace(formula, cancelling=formula.roots * cancelling)


def sharpness(text, seed, cancelling=False):
    """The largest change over the radius, where that is finite and positive."""
    random, formula = np.random.default_rng(seed), make_field(text, AXES, "").formula
    lower = random.uniform(-2, 2, (60, 2))
    upper = lower + 10 ** random.uniform(-4, -0.3, (60, 1))
    reach = REACH[:, None, None] * random.choice([0, 1, 1, 0.3], (60, 2))
    reach = reach * (10 * (upper - lower) if cancelling else 1)
    (low, high, _), (radii,) = tight(formula, cancelling).balls(lower, upper, reach)
    shape = (24, *reach.shape)
    points = (lower + random.random(shape).round(1).clip(0.001, 0.999) * (upper - lower)).reshape(
        -1, 2
    )
    shifts = reach * np.exp(2j * np.pi * random.integers(0, 12, shape) / 12)
    found, sizes = (a.reshape(shape[:3]) for a in changes(formula, points, shifts.reshape(-1, 2)))
    values = formula.evaluate(points).reshape(shape[:3])
    rounding = 1e-9 * sizes
    assert not ((values < low - rounding) | (values > high + rounding)).any(), text
    assert not (found > radii * (1 + 1e-9) + rounding)[np.isfinite(values)].any(), text
    telling = np.isfinite(radii * found) & (radii > 1e-6)
    return (found[telling] / np.broadcast_to(radii, found.shape)[telling]).max(initial=0)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x)" for name in UNARY_FUNCTIONS if name not in STEPS),
        *(f"{name}(x, y)" for name in ("min", "max", "hypot", "atan2")),
        *(f"x {symbol} y" for symbol in "+-*/%^"),
        *(f"x^{power}" for power in (2, 7, -1, -2, 0.5, 2.5, -1.5)),
        "where(x < y, x^2, -y)",
        "tanh(4*x)",
        "1/(1 + exp(9*x))",
        "1/(2*cosh(9*x)^2 - y)",
        "sinh(9*x)^-3",
        "1/(exp(x) - y)",
        "3^x",
    ],
)
def test_each_operation_is_enclosed_and_no_wider_than_it_need_be(text):
    assert 0.8 < max(sharpness(text, seed) for seed in range(3)) < 1 + 1e-3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_random_formulas_are_enclosed():
    random = np.random.default_rng(5)
    found = [sharpness(f"x/9 + {random_formula(random, 3)}", seed) for seed in range(250)]
    assert np.median(found) > 0.9


@pytest.mark.parametrize(
    "text",
    [
        "abs(x - 0.3)",
        "x < 0.3",
        "floor(5*x)",
        "x % 0.3",
        "max(x, 0.3)",
        "atan2(x - 0.3, -1)",
        "where(x < 0.3, 1, 2)",
    ],
)
def test_a_switch_is_singular_only_along_the_axes_that_move_it(text):
    formula = make_field(f"y*({text})", AXES, "").formula
    radii = formula.balls(np.zeros((1, 2)), np.ones((1, 2)), 1e-3 * np.eye(2)[:, None]).radius
    assert np.isinf(radii).ravel().tolist() == [True, False]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "text",
    [
        "(1 + 999*cos(x*y)^2)*(1 + 999*sin(x*y)^2) - (999*sin(x*y)*cos(x*y))^2 + 9*sin(30*x)",
        "1e3*(sin(x)^2 + cos(x)^2 - 1) + cos(60*y)",
    ],
)
def test_terms_that_cancel_are_still_enclosed_when_tightened(text):
    assert max(sharpness(text, seed, cancelling=True) for seed in range(4)) > 0.1


def test_tightening_keeps_a_bump_between_its_samples():
    formula = make_field("sin(y)^2 + cos(y)^2 - 1 + exp(-((x - 0.5)/0.01)^2)", AXES, "").formula
    ball = tight(formula, True).balls(np.zeros((1, 2)), np.ones((1, 2)), np.zeros((1, 1, 2)))
    assert ball.range.high >= 1


def test_tightening_finds_a_constant_determinant():
    text = "(1 + 999*cos(x)^2)*(1 + 999*sin(x)^2) - (999*sin(x)*cos(x))^2"
    formula, box = make_field(text, AXES, "").formula, np.array([[[0.7, 0]], [[0.8, 0.1]]])
    loose, found = (tight(formula, c).balls(*box, np.full((1, 1, 2), 0.05)) for c in (False, True))
    assert loose.range.low < 0 and np.ravel(found.range[:2]) == pytest.approx(1000, rel=1e-3)
    assert found.radius < 100


@pytest.mark.parametrize(
    "text",
    [
        "hypot(x - 1, y) - 0.5",
        "0.2 - (1 - 3*sqrt(x^2 + (y - 1)^2/4))/2",
        "-(hypot(x, y)*2 - 1) + 0.3",
        "1 + hypot(x, y)",
    ],
)
def test_a_squared_distance_has_the_same_zeros(text):
    field, points = make_field(text, AXES, ""), np.random.default_rng(0).uniform(-1, 2, (999, 2))
    other = field.with_formula(with_same_zeros(field.formula.roots[0]))
    assert len(set(np.sign(field(points) * other(points)))) == 1
    assert (other.degree == 2) == (field(points).min() < 0)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sqrt(hypot(x - 0.5, y - 0.3) - (x - 0.5))", 0),
        ("sqrt(sqrt((x - 2)^2 + (y - 0.3)^2) + (x - 2))", 0),
        ("hypot(x - 0.5, y - 0.3)^(2/3)*sin(atan2(y - 0.3, x - 0.4)*2/3) + 4", 4),
    ],
)
def test_a_singular_solution_is_constant_on_its_crack(text, value):
    root, y = make_field(text, AXES, "").formula.roots[0], 0.1 + 0.2
    assert on_box(root, AXES, np.array([0.5, y]), np.array([1, y])).value == value


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_random_formulas_keep_their_values_on_a_flat_box():
    random = np.random.default_rng(6)
    points = np.column_stack([random.uniform(0.6, 1.4, 9), np.full(9, 0.5)])
    for _ in range(400):
        field = make_field(f"x/9 + {random_formula(random, 4)}", AXES, "")
        flat = on_box(field.formula.roots[0], AXES, np.array([0.6, 0.5]), np.array([1.4, 0.5]))
        given = field(points)
        kept = np.isfinite(given)
        assert field.with_formula(flat)(points)[kept] == pytest.approx(given[kept]), field
