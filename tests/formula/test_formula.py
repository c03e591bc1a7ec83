"""Formulas: what they compute, what they refuse, and their enclosures."""

import math
import pickle

import numpy as np
import pytest
import ufl
from basix.ufl import element
from formulas import random_formula

from msfem_dolfinx.config import load_config, make_field
from msfem_dolfinx.config.expression import make_expression
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.formula.intervals import enclose
from msfem_dolfinx.formula.operations import UNARY_FUNCTIONS

pytestmark = pytest.mark.filterwarnings("error")

PLANE = ("x", "y")
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (40, 2))


def field(text, axes=PLANE, **parameters):
    return make_field(make_expression(text, parameters), axes, "here")


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("2*x^2 + 1", lambda x, y: 2 * x * x + 1),
        ("-x^2 - y - 1", lambda x, y: -(x * x) - y - 1),
        ("2^3^2 * x/y/2", lambda x, y: 256 * x / y),
        ("(x - 0.5)**7 + y**-2 + x**y", lambda x, y: (x - 0.5) ** 7 + y**-2 + x**y),
        ("1.0D+03*x + 1e-3 + .5", lambda x, y: 1000 * x + 0.501),
        ("2\u00d7\u03c0\u00a0\u2212 x", lambda x, y: 2 * math.pi - x),
        ("x  # along\n + y  # across", lambda x, y: x + y),
        ("ln(x) + arctan2(y, x) + e", lambda x, y: math.log(x) + math.atan2(y, x) + math.e),
        ("min(x, y, 0.3) - hypot(x, y, 1)", lambda x, y: min(x, y, 0.3) - math.hypot(x, y, 1)),
        ("(x - 1) % 0.3 + x // 0.25", lambda x, y: (x - 1) % 0.3 + math.floor(4 * x)),
        ("where(0.2 < x <= 0.6, 1, y)", lambda x, y: 1 if 0.2 < x <= 0.6 else y),
        ("(x > 0.5) - (y >= 0.5)", lambda x, y: int(x > 0.5) - int(y >= 0.5)),
        ("(x < 0.5) & ~(y < 0.5) | (y < 0.1)", lambda x, y: (x < 0.5 <= y) or y < 0.1),
        ("3 if x > y and not y > 0.4 else 4", lambda x, y: 3 if x > y and y <= 0.4 else 4),
        ("where(floor(2*x), 1, 2) + (x != y)", lambda x, y: 2 if x > 0.5 else 3),
        ("where(1 > 2, 1/0, x)", lambda x, y: x),
    ],
)
def test_values(text, reference):
    assert field(text)(POINTS) == pytest.approx([float(reference(*p)) for p in POINTS], rel=1e-13)


@pytest.mark.parametrize("name", UNARY_FUNCTIONS)
def test_functions_agree_with_the_standard_library(name):
    special = {"abs": abs, "round": round, "sign": lambda v: math.copysign(1, v)}
    reference, shift = special.get(name) or getattr(math, name), 1 if name == "acosh" else 0
    expected = [reference(x + shift) for x, _ in POINTS]
    assert field(f"{name}(x + {shift})")(POINTS) == pytest.approx(expected, rel=1e-13)


def test_parameters_may_have_the_names_that_people_use():
    parameters = {"lambda": 2, "\u00b5": 3, "floor": 5, "e": 7, "d1": 11}
    assert field("lambda * \u00b5 * floor(floor) * e * d1", **parameters).constant == 2310


def test_many_points_and_no_points():
    points = np.random.default_rng(1).random((40_000, 2))
    assert np.array_equal(field("x*y")(points), points.prod(axis=1))
    assert field("3")(points).shape == (40_000,)
    assert field("sin(x)")(np.empty((0, 2))).shape == (0,)
    assert not np.shares_memory(field("x")(points), points)


def test_values_that_are_not_finite_come_back_without_a_warning():
    values = field("sqrt(x)/y")([[-1, 1], [1, 0], [4, 1]])
    np.testing.assert_array_equal(values, [np.nan, np.inf, 2])


def test_a_common_subexpression_is_computed_once(monkeypatch):
    from msfem_dolfinx.formula.operations import OPERATIONS

    calls = []
    monkeypatch.setitem(OPERATIONS, "sin", lambda v: calls.append(np.ndim(v)) or np.sin(v))
    formula = field("sin(2*pi*x) + y/sin(2*pi*x) + sin(1)")
    calls.clear()
    formula(POINTS)
    assert calls == [1]


@pytest.mark.parametrize(
    ("text", "degree"),
    {
        "sin(1)": 0,
        "x/2 - y": 1,
        "x*x*y": 3,
        "(x + y^2)^3": 6,
        "x^2.5": None,
        "1/x": None,
        "x^-1": None,
        "2^x": None,
        "abs(x)": None,
        "x > 1": None,
        "(x^30)^30": None,
    }.items(),
)
def test_degree(text, degree):
    assert field(text).degree == degree


def test_key_follows_the_meaning_not_the_spelling():
    key = field("sin(x/eps)", eps=0.5).key
    assert key == field("sin( x / (1/2) )").key
    assert key != field("sin(x/eps)", eps=0.25).key
    assert key != field("sin(x/0.5)", axes=("x", "z")).key
    assert field(lambda x: np.asarray(x)[0]).key is None


def test_axes_keep_their_names():
    assert field("x + 10*z", ("x", "z"))([[1, 2]]) == [21]
    assert field(lambda x: x[0] + 100 * x[1] + 10 * x[2], ("x", "z"))([[1, 2]]) == [21]
    with pytest.raises(
        InputError, match="here: the formula uses y, but the domain's axes are x, z"
    ):
        field("x + y", ("x", "z"))


def test_callables():
    assert field(lambda x: 2)(POINTS).tolist() == [2.0] * len(POINTS)
    assert field(lambda x: np.asarray(x)[0]).formula is None
    for wrong in (lambda x: x, lambda x: 1j * x[0], lambda x: None):
        with pytest.raises(InputError, match=r"here: .* real numbers of shape \(40,\)"):
            field(wrong)(POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("print('a')", "unknown function 'print'"),
        ("x.real", "attributes"),
        ("np.sin(x)", "not np.sin"),
        ("x[0]", "indices"),
        ("[x for x in y]", "may hold only"),
        ("(a := 1)", "may hold only"),
        ("'a'", "may hold only"),
        ("2j", "may hold only"),
        ("x in y", "may hold only"),
        ("sin(x=1)", "may hold only"),
        ("sinn(x)", "did you mean 'sin'"),
        ("X", "did you mean 'x'"),
        ("sin(x, y)", "takes 1 argument, not 2"),
        ("2x", "products with *"),
        ("10\u00b2", "invalid character"),
        ("0,5", "decimal point"),
        ("1,05", "decimal point"),
        ("hypot(x", "parentheses do not match"),
        ("x < 1 & y < 1", "in parentheses"),
        (" ", "empty"),
        ("9**9**9**9", "infinite"),
        ("sqrt(-1)", "NaN"),
        ("9" * 400, "too large"),
        ("x**1e6", "limit of 1000"),
        ("x+" * 30_000 + "x", "limit of 50,000"),
        ("sin(" * 150 + "x" + ")" * 150, "limit of 100"),
        ("(" * 5000 + "x" + ")" * 5000, "nested"),
        ("-" * 40_000 + "x", "nested"),
    ],
    ids=lambda value: value[:16],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match="here: ") as caught:
        make_field(text, PLANE, "here")
    assert cause in str(caught.value)
    assert len(str(caught.value)) < 250


def test_a_long_series_is_accepted_and_can_be_sent_to_other_ranks():
    series = make_expression(" - ".join(f"sin({k}*x)/{k}" for k in range(1, 1001)))
    k = np.arange(2, 1001)
    expected = [math.sin(x) - (np.sin(k * x) / k).sum() for x, _ in POINTS]
    assert field(pickle.loads(pickle.dumps(series)))(POINTS) == pytest.approx(expected)


def test_enclosures_hold_the_values_of_random_formulas():
    rng = np.random.default_rng(2)
    lower = np.vstack([rng.uniform(-4, 4, (30, 2)), rng.integers(-2, 2, (10, 2))])
    upper = lower + np.vstack([10 ** rng.uniform(-3, 1, (30, 2)), np.ones((10, 2))])
    points = lower + rng.random((30, 40, 2)) * (upper - lower)
    bounded = 0
    for _ in range(1500):
        text = f"x*0 + {random_formula(rng, 4)}"
        formula = field(text)
        low, high = enclose(*formula.formula.programs, lower, upper)
        values = formula(points.reshape(-1, 2)).reshape(30, 40)
        values[~np.isfinite(values)] = np.nan
        slack = 1e-12 * np.abs(values)
        assert not np.isnan([low, high]).any(), text
        assert not ((values + slack < low) | (values - slack > high)).any(), text
        bounded += np.isfinite([low, high]).mean()
    assert bounded > 1000


@pytest.mark.parametrize(
    ("text", "span", "expected"),
    [
        ("sin(x)", (1, 2), (math.sin(1), 1)),
        ("cos(x)", (3, 4), (-1, math.cos(4))),
        ("x*x", (-1, 2), (0, 4)),
        ("1/x", (0, 2), (0.5, math.inf)),
        ("1/x", (-1, 2), (-math.inf, math.inf)),
        ("sqrt(x)", (-1, 4), (0, 2)),
        ("x % 1", (2.25, 2.5), (0.25, 0.5)),
        ("where(x < 1, 5, x)", (2, 3), (2, 3)),
        ("where(sqrt(x) >= 0, 1, 2)", (-1, 1), (1, 2)),
        ("where(x % 0 < 1, 1, 2)", (0, 1), (1, 2)),
        ("(-2)^floor(x)", (1.5, 2.5), (-4, 4)),
        ("(-2)^floor(x)", (1.2, 1.5), (-2, -2)),
        ("7", (0, 1), (7, 7)),
    ],
)
def test_simple_enclosures_are_tight(text, span, expected):
    low, high = enclose(*field(text, ("x",)).formula.programs, *np.reshape(span, (2, 1, 1)) * 1.0)
    assert (*low, *high) == pytest.approx(expected)


class TestUfl:
    mesh = ufl.Mesh(element("Lagrange", "triangle", 1, shape=(2,)))
    x = ufl.SpatialCoordinate(mesh)

    def test_scalars_agree_with_ufls_own_evaluation(self):
        x = self.x
        inside = ufl.And(ufl.lt(x[0], 0.6), ufl.Not(ufl.ge(x[1], 0.5)))
        for expression in [
            2 + ufl.sin(ufl.pi * x[0]) / ufl.exp(x[1]) - abs(x[0] - 0.5) ** 1.5,
            ufl.sqrt(ufl.dot(x, x)) + ufl.ln(x[0]) * ufl.atan2(x[1], x[0]),
            ufl.conditional(inside, 10, ufl.max_value(x[0], x[1])),
            ufl.det(ufl.Identity(2) + ufl.outer(x, x)),
        ]:
            assert field(expression)(POINTS) == pytest.approx(
                [expression(tuple(p)) for p in POINTS]
            )

    def test_a_manufactured_source_is_differentiated(self):
        source = field(-ufl.div((1 + self.x[0]) * ufl.grad(self.x[0] ** 2 * self.x[1])))
        assert source(POINTS) == pytest.approx([-2 * y - 4 * x * y for x, y in POINTS])
        assert source.degree == 2

    def test_tensors(self):
        tensor = 2 * ufl.Identity(2) + ufl.outer(self.x, ufl.as_vector([1, 10]))
        entries = load_config({"coefficient": tensor}).coefficient.entries
        assert [[field(e)([[3, 5]])[0] for e in row] for row in entries] == [[5, 30], [5, 52]]
        diagonal = load_config({"coefficient": 2 * self.x}).coefficient.entries
        assert [field(entry)([[3, 5]])[0] for entry in diagonal] == [6, 10]

    def test_what_is_no_formula_of_position_is_refused(self):
        with pytest.raises(InputError, match="source: the UFL expression holds a CellVolume"):
            load_config({"coefficient": 1, "source": ufl.CellVolume(self.mesh)})
        with pytest.raises(InputError, match="source: expected a scalar"):
            load_config({"coefficient": 1, "source": self.x})
