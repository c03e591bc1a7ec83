"""Periods are proved from the tree, and a proof is never found for a false one."""

import numpy as np
import pytest

from msfem_dolfinx.config import make_field
from msfem_dolfinx.formula.parser import parse
from msfem_dolfinx.formula.period import has_period

# Each has the shortest period 0.1 along x.
PERIODIC = [
    "1 / ((2 + 1.8*cos(2*pi*(x - 0.5)/0.1)) * (2 + cos(y)))",
    "exp(sin(20*pi*(x + 3*y) + 1)) + cos(140*pi*x)",
    "sin(20*pi*x + sin(20*pi*x))",
    "sin(10*pi*x)^2",
    "abs(cos(10*pi*x))",
    "sin(10*pi*x) * cos(30*pi*x)",
    "tan(10*pi*x)",
    "cos(tanh(sin(10*pi*x)))",
    "hypot(sin(10*pi*x) - sin(30*pi*x), y)",
    "(sin(10*pi*x) + 1 - 1)^2",
    "where(sin(10*pi*x) * cos(10*pi*x) > 0, 1, 100)",
    "where(hypot(x % 0.1 - 0.05, y % 0.1 - 0.05) < 0.025, 100, 1)",
    "x/0.1 - floor(x/0.1) < 0.3",
    "abs(x - 0.1*round(x/0.1))",
    "ceil(10*x) - 10*x",
    "(floor(20*x) + y // 0.05) % 2",
    "(-1)^floor(20*x + y)",
    "x < 0.1*floor(10*x) + 0.03",
    "max(10*x, floor(10*x) + 0.5) - 10*x",
    "where(y < 0.5, x, x + 0.03) % 0.1",
]
NOT_PERIODIC = [
    "(2 + sin(2*pi*x/0.1)) * where(abs(x - 0.7219) < 1e-06, 1e-09, 1)",
    "sin(20*pi*x) + exp(-((x - 0.7)/1e-9)^2)",
    "sin(20*pi*x) + 1e-20*x",
    "sin(20.00000000001*pi*x)",
    "sin(20*pi*x*y)",
    "sin(20*pi*x^2)",
    "(sin(10*pi*x) + 1)^2",
    "(sin(10*pi*x) + y)^2",
    "sin(10*pi*x)^3",
    "abs(floor(sin(10*pi*x)))",
    "abs(max(sin(10*pi*x), 0))",
    "sin(10*pi*x) % 1",
    "(round(floor(10*x) + 0.5) - floor(10*x))",
    "where(y < 0.5, x, 0) % 0.2",
]


def proved(text, length):
    return has_period(parse(text, {}), "x", length)


def repeats(text, length):
    field, points = make_field(text, ("x", "y"), ""), np.random.default_rng(0).random((200, 2))
    here, there = field(points), field(points + np.array([length, 0]))
    return np.allclose(here, there, rtol=1e-6, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize("text", PERIODIC)
def test_the_period_and_its_multiples_are_proved_and_no_other(text):
    assert repeats(text, 0.1) and not repeats(text, 0.05)
    lengths = (0.1, 0.3, 0.7, 0.05, 0.15, 0.1 + 1e-12)
    assert [proved(text, length) for length in lengths] == [True] * 3 + [False] * 3


@pytest.mark.parametrize("text", NOT_PERIODIC)
def test_a_false_period_is_not_proved(text):
    assert not proved(text, 0.1)


def random_formula(rng, depth):
    if not depth:
        return rng.choice(["x", "y", "0.5", "2", "sin(pi*x)", "cos(pi*x)", "floor(x)", "(pi*x)"])
    a, b, c = (random_formula(rng, rng.integers(depth)) for _ in range(3))
    unary = rng.choice(["sin", "cos", "abs", "atan", "cosh", "floor", "ceil", "exp", "-"])
    operator = rng.choice(["+", "-", "*", "/"])
    forms = [f"{unary}({a})", f"({a} {operator} {b})", f"({a})^{rng.integers(2, 4)}"]
    return rng.choice([*forms, *forms, f"max({a}, {b})", f"where(y < {a}, {b}, {c})"])


def test_whatever_is_proved_of_random_formulas_is_true():
    rng = np.random.default_rng(0)
    texts = {str(random_formula(rng, 3)) for _ in range(1500)}
    found = [text for text in texts if "x" in parse(text, {}).axes and proved(text, 1)]
    assert len(found) > 50
    assert [text for text in found if not repeats(text, 1)] == []
