"""Callables that become formulas, and those that must stay opaque."""

import contextlib
import itertools
import math

import numpy as np
import pytest
from scipy import special

from msfem_dolfinx.config import make_field

POINTS = np.random.default_rng(5).uniform(-1.5, 1.5, (500, 2))
CENTRES = np.random.default_rng(6).random((300, 2))
CALLS = itertools.count()


def sliver(x):
    """Too thin for the check at sample points, so only the trace can get it right."""
    return abs(x[0] - 0.4137) < 1e-9


def masked(x):
    values = np.ones_like(x[0])
    values[x[0] < 0.5] = 10
    values[x[1] > 0] *= x[0, x[1] > 0] ** 2
    return values


def accumulated(x):
    total = np.zeros(x.shape[1])
    for a, b in CENTRES:
        total += np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2))
    return total


def shifted_in_place(x):
    first = x[0]
    x -= 0.25
    return first * x[1]


def aliased(x):
    total = alias = np.zeros(x.shape[1])
    total += sliver(x)
    return alias


def with_fallback(x):
    with contextlib.suppress(TypeError):
        return np.asarray(sliver(x))
    return 0 * x[0]


def into_a_plain_array(x):
    values = np.ones(x.shape[1])
    values[sliver(x)] = 2
    return values


TRACED = [
    lambda x: 2,
    lambda x: np.full(x.shape[1], 2.0),
    lambda x: 1 / (2 + 1.8 * np.cos(2 * np.pi * x[0] / 0.01)) + x[2],
    lambda x: (x[0] + 1) ** 7 - 1 + np.sin(x[1] ** 3),
    lambda x: np.sqrt(x[0]) + np.arctan2(x[1], x[0]) + special.erf(x[1]) + special.expit(x[0]),
    lambda x: np.expm1(x[0]) * np.log1p(x[1]),
    lambda x: (x[0] < 0) + (x[1] < 0),
    lambda x: 1 * (x[0] < 0) + (x[1] < 0),
    lambda x: ((x[0] < 0) ^ (x[1] < 0)) | ~(x[0] < 1) & np.isclose(x[1], 1, atol=0.2),
    lambda x: ((4 * x[0]).astype(int) + np.floor(4 * x[1]).astype(int)) % 2,
    lambda x: x[0] // 0.3 + np.fmod(x[1], 0.4) + np.heaviside(x[0], 0.5) + np.round(x[1]),
    lambda x: np.linalg.norm(x[:2] - np.array([[0.5], [0.2]]), axis=0),
    lambda x: np.linalg.norm(x.T - [0.5, 0.2, 1], np.inf, axis=1),
    lambda x: ((x - 0.5) ** 2).sum(axis=0) + (x > 0).sum(0) + x.mean(axis=0) + x.max(axis=0),
    lambda x: (np.array([[1, 2, 3], [4, 5, 6]]) @ x)[1] + x.T.dot([1.0, -2, 0]),
    lambda x: (np.hypot(x[0] - CENTRES[:, :1], x[1] - CENTRES[:, 1:]) < 0.02).any(axis=0),
    lambda x: np.select([x[0] < 0, x[0] < 1], [x[1], 2], 3) + np.clip(x[0], 0, None),
    lambda x: np.piecewise(x[0], [x[0] < 1, x[0] < 0], [np.sin, 2, lambda t: t**2]),
    lambda x: np.polyval([1, 2, 3], np.vstack([x[0], x[1]]).prod(axis=0))[None],
    masked,
    accumulated,
    shifted_in_place,
]
OPAQUE = [
    lambda x: sliver(x) * x[0].mean(),
    lambda x: sliver(x)[::-1],
    lambda x: sliver(x) * x[1, 0],
    lambda x: sliver(x) * np.arange(x.shape[1]),
    lambda x: sliver(x) * len(x[0]),
    lambda x: sliver(x) * next(CALLS),
    lambda x: sliver(x) * (len(x[0][x[0] > 0]) / x.shape[1]),
    lambda x: sliver(x) * np.float32(0.1),
    lambda x: sliver(x).astype(np.uint8) - 2,
    lambda x: 2 if sliver(x).any() else 1,
    lambda x: np.array([math.sin(t) for t in x[0]]),
    lambda x: np.array([1.0, 5.0])[(x[0] > 0).astype(int)],
    lambda x: special.j0(x[0]),
    lambda x: x[0] * (1 + 1e-9 * (x.shape[1] > 10)),
    aliased,
    with_fallback,
    into_a_plain_array,
]


def field(function, axes=("x", "y")):
    return make_field(function, axes, "source")


@pytest.mark.slow
@pytest.mark.parametrize("function", TRACED)
def test_a_numpy_callable_becomes_a_formula_with_its_values(function):
    traced = field(function)
    with np.errstate(invalid="ignore"):
        expected = np.ravel(function(np.vstack([POINTS.T, np.zeros(len(POINTS))]))) * 1.0
    assert traced.key is not None
    np.testing.assert_allclose(traced(POINTS), np.broadcast_to(expected, 500), 1e-12, 1e-13)


@pytest.mark.parametrize("function", OPAQUE)
def test_what_cannot_be_followed_stays_opaque(function):
    assert field(function).key is None


def test_a_traced_callable_is_the_formula_that_its_text_gives():
    layer = field(lambda x: np.where(abs(x[2] + 0.4137) < 5e-05, 1e-06, 1.0), ("x", "z"))
    assert layer.key == field("where(abs(z + 0.4137) < 5e-05, 1e-06, 1)", ("x", "z")).key
    assert field(lambda x: x[0] ** 2 * x[1]).degree == 3


def test_an_operation_on_two_points_is_refused_at_once():
    reached = []
    assert field(lambda x: reached.append(x[0, 0] + x[0, 1]) or 1).key is None
    assert not reached


def test_a_test_for_an_array_does_not_hide_a_feature():
    traced = field(lambda x: sliver(x) if isinstance(x, np.ndarray) else 0)
    assert traced([[0.4137, 0], [0.4138, 0]]).tolist() == [1, 0]


def test_tracing_leaves_no_nan_in_the_callers_buffer():
    buffer = np.ones(4)

    def function(x):
        return np.multiply(x[0], 2, out=buffer[: x.shape[1]])

    assert field(function).key is None
    assert buffer.tolist() == [1] * 4
