"""Derivatives of formulas, and the level sets of their switches."""

import numpy as np
import pytest

from msfem_dolfinx.config import make_field
from msfem_dolfinx.formula.derivatives import derivative
from msfem_dolfinx.formula.operations import UNARY_FUNCTIONS
from msfem_dolfinx.formula.program import Program

AXES = ("x", "y")
SMOOTH_HERE = [
    *(f"{name}({1.2 if name == 'acosh' else -0.1} + x*y)" for name in UNARY_FUNCTIONS),
    *(f"{name}(2*x, x*y + 0.5)" for name in ("min", "max", "hypot", "atan2")),
    *(f"(3*x*y + 1) {symbol} (x + y/2)" for symbol in ("-", "/", "^", "%", "<")),
    "abs(-x*y)",
    "where(x < y, -x^3, x*y)",
]


@pytest.mark.parametrize("text", SMOOTH_HERE)
def test_derivatives_agree_with_differences(text):
    field, points = make_field(text, AXES, ""), np.random.default_rng(0).uniform(0.4, 0.9, (20, 2))
    for axis, step in zip(AXES, 1e-6 * np.eye(2), strict=True):
        slopes = Program(derivative(field.expression.definition, axis), AXES).evaluate(points)
        differences = (field(points + step) - field(points - step)) / 2e-6
        assert slopes == pytest.approx(differences, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "level_sets"),
    [
        ("where(x < 0.5, 1, 2) + floor(2*y)", 0),
        ("where(hypot(x % 0.4 - 0.2, y) < 0.1, 1, 2)", 0),
        ("where(y < 1, 1, x < 0.3)", 0),
        ("min(x, 1 + abs(x - 0.3))", 0),
        ("where(x + y < 0.7, 1, 0) + 2*(x + y >= 0.7)", 1),
        ("x % 0.3 < 0.1", 2),
    ],
)
def test_only_the_switches_that_matter_inside_a_box_count(text, level_sets):
    found = make_field(text, AXES, "").formula.branches(*np.array([[[0.25, 0.25]], [[0.5, 0.5]]]))
    assert (len(found.level_sets), found.cut[0]) == (level_sets, level_sets > 0)
    assert not found.tangled[0]
