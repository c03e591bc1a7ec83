"""Formula media: values, refusals, periods, enclosures and scales."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.fem.coefficient import sample_coefficient
from msfem_dolfinx.media import create_medium
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import reference_cell

PERIODIC = "1 / ((2 + 1.8*cos(2*pi*(x - 0.5)/0.04)) * (2 + 1.8*cos(2*pi*(y - 0.5)/0.04)))"
SQUARE = np.array([[0.0, 0.0], [1.0, 1.0]])
POINTS = np.random.default_rng(0).random((50, 2))
X, Y = POINTS.T


def medium(coefficient, **keys):
    return create_medium(load_config({"coefficient": coefficient, **keys}), MPI.COMM_SELF)


def squares(corners, size):
    return Cells(reference_cell("quadrilateral"), corners, size * np.eye(2)[None])


def on_mesh(regions, names=("solid", "fluid")):
    mesh = SimpleNamespace(topology=None, geometry=None)
    config = load_config({"coefficient": {"regions": regions}, "domain": {"mesh": mesh}})
    return create_medium(config, MPI.COMM_SELF, SQUARE, names)


@pytest.mark.parametrize(
    ("coefficient", "expected"),
    [
        (3, np.full(50, 3.0)),
        ("1 + x*y", 1 + X * Y),
        (lambda x: 1 + x[1], 1 + Y),
        (["1 + x", 2], np.stack([1 + X, 2 + 0 * X], axis=1)),
        ([[2, "y"], ["y", "3 + x"]], np.moveaxis([[2 + 0 * X, Y], [Y, 3 + X]], 2, 0)),
        ({"formula": "x - 0.5", "floor": 0.1}, np.maximum(X - 0.5, 0.1)),
    ],
)
def test_values(coefficient, expected):
    np.testing.assert_allclose(medium(coefficient).sample(POINTS), expected, rtol=1e-14)
    assert medium(coefficient).sample(POINTS[:0]).shape == (0, *expected.shape[1:])


def test_the_floor_raises_eigenvalues_and_says_so():
    floored = medium({"formula": [[1, 2], [2, 1]], "floor": 0.5})
    np.testing.assert_allclose(floored.sample(POINTS[:1]), [[[1.75, 1.25], [1.25, 1.75]]])
    assert "floored medium" in floored.warnings[0]


@pytest.mark.parametrize(
    ("coefficient", "keys", "dim"),
    [
        (1, {}, 2),
        ("1 + x", {"coarse": {"cells": [5]}}, 1),
        ("1 + z", {}, 3),
        (1, {"source": "z"}, 3),
        ([1, 2, 3], {}, 3),
    ],
)
def test_the_default_box_follows_the_other_keys(coefficient, keys, dim):
    assert medium(coefficient, **keys).box.tolist() == [[0] * dim, [1] * dim]


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [
        (0, "is zero.*floor"),
        ("x", "is zero on the side x = 0"),
        ("(x - 0.37)^2 + (y - 0.5)^2 - 1e-9", r"negative.*\(0.37, 0.5\)"),
        ("sqrt(x - 0.5) + 1", "NaN"),
        ("1 / y", "infinite"),
        ([1, -1], r"negative \(\[1, -1\]\)"),
        ([[2, "x"], ["y", 2]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "not positive definite"),
        ({"formula": "sqrt(x - 0.5)", "floor": 1}, "NaN"),
        ({"formula": PERIODIC, "period": 0.05}, "does not have the period 0.05 along x"),
        ({"formula": f"{PERIODIC} + y/1000", "period": 0.04}, "period 0.04 along y"),
        ({"formula": "where(hypot(x - 0.7, y - 0.3) < 0.01, 2, 1)", "period": 0.1}, "period"),
        ({"formula": [1, "1 + (abs(y - 0.7) < 1e-9)"], "period": 0.1}, "proved.*along y"),
        ({"formula": lambda x: 1 + (abs(x[0] - 0.7) < 1e-9), "period": 0.1}, "proved.*along x"),
        ({"formula": lambda x: 1 + np.asarray(x)[0], "period": 0.1}, "not have the period"),
    ],
)
def test_bad_formulas_are_refused_at_once(coefficient, message):
    with pytest.raises(InputError, match=f"coefficient: .*{message}"):
        medium(coefficient)


def test_a_tensor_must_fit_the_box():
    with pytest.raises(InputError, match="3D tensor, but the domain is 2D"):
        medium([1, 2, 3], domain={"box": SQUARE.tolist()})


def test_a_formula_may_be_bad_where_the_domain_is_cut_out():
    cut = medium("1.6 - x - y", domain={"remove": {"notch": [[0.5, 0.5], [1, 1]]}})
    with pytest.raises(InputError, match=r"negative \(-0.2\) at \(x, y\) = \(0.9, 0.9\)"):
        cut.sample(np.array([[0.1, 0.1], [0.9, 0.9]]))


def test_true_periods_are_kept():
    assert medium({"formula": PERIODIC, "period": 0.04}).period == (0.04, 0.04)
    board = "where(sin(20*pi*x) * sin(10*pi*y) > 0, 1, 100)"
    assert medium({"formula": board, "period": [0.1, 0.2]}).scale() == 0.1
    assert medium({"formula": "2 + y + sin(20*pi*x)", "period": [0.1, 1]}).period == (0.1, 1)


@pytest.mark.parametrize(
    ("formula", "cells", "wavelength"),
    [
        (PERIODIC, [5, 5], 0.04),
        ("(sin(2*pi*x/0.04) + 9/8) * (cos(2*pi*y/0.04) + 9/8)", [5, 5], 0.04),
        ("2 + 1.8*cos(2*pi*tanh(20*(hypot(x - 0.5, y - 0.5) - 0.3))/0.2)", [5, 5], 0.01),
        ("5 + 50*sin(pi*x^2/0.025)^2", [5], 0.0125),
        ("2 + sin(2*pi*z/1e-5)", [2, 2, 2], 1e-5),
        ([[2, "sin(20*pi*y)"], ["sin(20*pi*y)", 2]], [5, 5], 0.1),
        ("1 + x", [5, 5], 1),
        (7, [5, 5], 1),
    ],
)
def test_scale(formula, cells, wavelength):
    assert medium(formula, coarse={"cells": cells}).scale() == pytest.approx(wavelength, rel=0.1)


@pytest.mark.parametrize(
    "coefficient",
    [
        PERIODIC,
        ["2 + sin(9*x)", "exp(3*y)"],
        [["2 + sin(9*x)", "cos(7*y)/2"], ["cos(7*y)/2", "exp(3*y)"]],
        {"formula": [[1, "2*x"], ["2*x", 1]], "floor": 0.2},
    ],
)
def test_eigenvalues_are_enclosed_and_tightly_on_small_boxes(coefficient):
    formula = medium(coefficient)
    random = np.random.default_rng(1)
    for size in (0.1, 1e-6):
        lower = 0.9 * POINTS
        low, high = sample_coefficient(formula, squares(lower, size), 1).eigenvalue_range
        for _ in range(20):
            values = formula.sample(lower + size * random.random(lower.shape))
            spectrum = np.linalg.eigvalsh(values) if values.ndim == 3 else values.reshape(50, -1)
            assert (low <= spectrum.min(axis=1) * (1 + 1e-14)).all()
            assert (high >= spectrum.max(axis=1) * (1 - 1e-14)).all()
    np.testing.assert_allclose([low, high], [spectrum.min(axis=1), spectrum.max(axis=1)], rtol=1e-2)


def test_fingerprints_follow_content():
    assert medium("1+x").fingerprint == medium("1 + x").fingerprint != medium("1+y").fingerprint
    assert medium({"formula": "1+x", "floor": 1.5}).fingerprint != medium("1+x").fingerprint
    opaque = medium(lambda x: 1 + np.asarray(x)[0])
    assert opaque.fingerprint is None
    assert opaque.formulas() is None


def test_regions_take_the_most_general_form():
    # The fluid's formula is negative in the solid, where it is not used.
    mixed = on_mesh({"fluid": "x - 0.5", "solid": [[2, 1], [1, 2]]})
    points, regions = np.array([[0.75, 0.5], [0.25, 0.5]]), np.array([1, 0])
    values = mixed.sample(points, regions)
    assert values.tolist() == [[[0.25, 0], [0, 0.25]], [[2, 1], [1, 2]]]
    cells = replace(squares(points, 1e-9), regions=regions)
    enclosures = [sample_coefficient(mixed, cells[[at]], 1).eigenvalue_range for at in (0, 1)]
    np.testing.assert_allclose(np.squeeze(enclosures), [[0.25, 0.25], [1, 3]])
    assert not mixed.piecewise_constant
    assert on_mesh({"fluid": 1, "solid": 2}).piecewise_constant


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"solid": 1, "fluids": 2}, "regions.fluids: .*only solid, fluid"),
        ({"solid": 1}, "no coefficient for the region fluid"),
        ({"solid": 1, "fluid": -2}, "regions.fluid: is negative"),
    ],
)
def test_bad_regions(regions, message):
    with pytest.raises(InputError, match=message):
        on_mesh(regions)
