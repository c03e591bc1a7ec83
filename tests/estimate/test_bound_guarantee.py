"""A result says when its bound cannot be trusted, and only then."""

import numpy as np
import pytest
from problems import log_normal, voxel_medium

import msfem_dolfinx
from msfem_dolfinx.estimate.guarantee import consistency

SMALL = {
    "coefficient": 1,
    "source": 1,
    "coarse": {"cells": 2},
    "fine": {"cells": 4, "degree": 2, "assembly": "tensor"},
    "estimator": {"lower": "cheap"},
}


def dirichlet(value):
    return {"source": 0, "boundary": {"all": {"dirichlet": value}}}


def neumann(value):
    return {"boundary": {"xmin": {"dirichlet": 0}, "xmax": {"neumann": value}}}


@pytest.mark.parametrize(
    "keys",
    [{}, voxel_medium(log_normal((4, 4))), {"source": "x^7*y"}, dirichlet("x^6"), neumann("y^9")],
    ids=["constants", "voxels", "source", "Dirichlet", "Neumann"],
)
def test_voxels_and_polynomial_data_are_strict(keys):
    result = msfem_dolfinx.run(SMALL | keys)
    assert (result.guarantee, result.warnings) == ("strict", [])


@pytest.mark.parametrize(
    "keys",
    [
        {"coefficient": "2 + sin(90*x)"},
        {"coefficient": "1e-15*exp(8*x*y)"},
        {"coefficient": "where(x < 0.375, 1, 1e4)"},
        {"coefficient": "1 + hypot(x - 0.3, y - 0.3)"},
        {"coefficient": lambda x: 1 + x[0]},
        {"source": "exp(-((x - 0.3)^2 + (y - 0.4)^2)/1e-4)"},
        {"source": "where(x > 0.25, 1, 0)"},
        neumann("where(y > 0.5, 1, 0)"),
        dirichlet("exp(x)*sin(y)"),
        dirichlet("1e7 + exp(x)*sin(y)"),
        dirichlet("abs(x - 0.25)"),
        dirichlet(lambda x: 1e5 + np.sin(x[0])),
        {"boundary": {"all": {"dirichlet": 0}, "ymax": {"dirichlet": "sin(pi*x)"}}},
    ],
)
def test_ordinary_formulas_raise_no_alarm(keys):
    result = msfem_dolfinx.run(SMALL | keys)
    assert (result.guarantee, result.warnings) == ("quadrature", [])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"coefficient": lambda x: 1 + 9 * (np.asarray(x)[0] > 0.3123)}, "the coefficient"),
        ({"coefficient": "1 + 1/abs(x - 0.3123)"}, "the coefficient"),
        ({"source": "1/((x - 0.31)^2 + (y - 0.42)^2)"}, "the source"),
        (neumann("where(y > 0.3123, (y - 0.3123)^-0.9, 0)"), "the Neumann data"),
        (dirichlet("log(abs(y - 0.3123))"), "the Dirichlet data"),
    ],
    ids=["callable", "wall", "well", "pole", "logarithm"],
)
def test_what_cannot_be_bounded_voids_the_guarantee(keys, words):
    result = msfem_dolfinx.run(SMALL | {"fine": SMALL["fine"] | {"cells": 2}} | keys)
    assert result.guarantee == "none"
    assert any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("data", ["where(y > 0.5, 1, 0)", "1e7 + where(y > 0.31, 1, 0)"])
def test_a_jump_within_a_dirichlet_part_leaves_no_energy_bound(data):
    result = msfem_dolfinx.run(SMALL | {"fine": SMALL["fine"] | {"cells": 2}} | dirichlet(data))
    assert result.error_bound is None and "the energy is infinite" in str(result.warnings)


@pytest.mark.parametrize("offset", [0, 1e7])
def test_a_jump_between_dirichlet_parts_leaves_no_energy_bound(offset):
    boundary = {"xmin": {"dirichlet": offset}, "ymin": {"dirichlet": offset + 0.5}}
    result = msfem_dolfinx.run(SMALL | {"boundary": boundary})
    assert result.error_bound is None
    assert f"from {offset:.0f} on xmin to {offset + 0.5} on ymin at (0, 0)" in str(result.warnings)


def test_bounds_that_cross_void_the_guarantee():
    assert [consistency(lower, 1.0).level for lower in (1.0, 1.1)] == ["strict", "none"]


@pytest.mark.parametrize("seed", range(12))
def test_a_jump_anywhere_in_a_cell_is_integrated(seed):
    """In 1D the bound equals the error, so any quadrature error that passes the check shows."""
    rng = np.random.default_rng(seed)
    at = float(0.25 + rng.choice([-1, 1]) * 10 ** rng.uniform(-7, -1))
    right = float(10 ** rng.uniform(-3, 3))
    config = SMALL | {
        "domain": {"box": [0, 1]},
        "coefficient": f"where(x < {at!r}, 1, {right!r})",
        "source": 0,
        "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}},
    }
    result = msfem_dolfinx.run(config)
    energy = 1 / (at + (1 - at) / right)
    encloses = result.energy_norm**2 - result.error_bound**2 <= energy * (1 + 1e-4)
    assert result.guarantee == "quadrature"
    assert encloses and energy <= result.energy_norm**2 * (1 + 1e-4)
