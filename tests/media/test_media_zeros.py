"""A formula that reaches zero: the message names the cause, and the remedy in it works."""

import re

import numpy as np
import pytest
from mpi4py import MPI
from support.simplex_reference import Sample, cube

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.mesh.domain import create_domain

DISC = "where(hypot(x - 0.5, y - 0.5) < 0.25, 0, 1)"
RAYLEIGH = 0.67163  # a square array of insulating discs that fill pi / 16
PERIODIC = {"upscale": {"conditions": "periodic"}}


def warnings_of(config):
    return create_domain(load_config(config), MPI.COMM_SELF).medium.warnings


def refusal(coefficient, **keys):
    with pytest.raises(InputError) as error:
        warnings_of({"coefficient": coefficient, **keys})
    return str(error.value)


def advised(formula, message):
    floor = re.search(r"`\{formula: \.\.\., floor: (\S+)\}`", message)[1]
    return {"formula": formula, "floor": float(floor)}


def assert_near(result, interval, exact, width):
    """The interval is for the floored medium, which may differ by as much again."""
    assert result.guarantee in ("quadrature", "strict")
    assert interval["upper"] - interval["lower"] < width * exact
    assert (interval["lower"] + interval["upper"]) / 2 == pytest.approx(exact, rel=width)


@pytest.mark.parametrize(
    ("coefficient", "cause"),
    [
        (DISC, "in a whole region"),
        ("where(hypot(x - 0.5, y - 0.5) < 1e-4, 0, 1)", "in a whole region"),
        ("max(0, x - 0.3)", "in a whole region"),
        ("x", "on the side x = 0,"),
        ("(1 - y)^2", "on the side y = 1,"),
        ([["z", 0, 0], [0, "z", 0], [0, 0, "2*z"]], "on the side z = 0,"),
        ("x + y", "at (x, y) = (0, 0), though not around it"),
        ("hypot(x - 0.5, y - 0.5)", "at (x, y) = (0.5, 0.5), though not around it"),
        (0, "at all sample points"),
    ],
)
def test_the_cause_is_named(coefficient, cause):
    assert f"coefficient: is zero {cause}" in refusal(coefficient)


def test_the_floor_raises_no_other_material():
    formula = "where(x < 0.5, 400*x, 0.0349)"
    assert 0.01 < advised(formula, refusal(formula))["floor"] <= 0.0349


@pytest.mark.slow
@pytest.mark.parametrize(("power", "radius", "k"), [(1, 1, 1), (1, 2e-6, 400), (2, 1e3, 1e-12)])
def test_the_remedy_for_an_axis(power, radius, k):
    """A cylinder or a sphere with u = 1 - (x / radius)^2."""
    box, formula = [[0, 0], [radius, radius]], f"{k}*x^{power}"
    config = {
        "domain": {"box": box},
        "source": f"{2 * (power + 1) / radius**2}*{formula}",
        "boundary": {"xmax": {"dirichlet": 0}},
        "quantities": {"m": {"mean": box}},
    }
    result = msfem.run(config | {"coefficient": advised(formula, refusal(formula, **config))})
    assert_near(result, result.quantities["m"], 2 / 3, 1e-6)


@pytest.mark.slow
def test_the_remedy_for_a_point():
    """u = 1 - x^2 - y^2."""
    config = {
        "source": "6*hypot(x, y)",
        "boundary": {side: {"dirichlet": "1 - x^2 - y^2"} for side in ("xmax", "ymax")},
        "quantities": {"m": {"mean": [[0, 0], [1, 1]]}},
    }
    result = msfem.run(config | {"coefficient": advised("hypot(x, y)", refusal("hypot(x, y)"))})
    assert_near(result, result.quantities["m"], 1 / 3, 1e-4)


@pytest.mark.slow
def test_the_remedies_for_holes():
    message = refusal(DISC)
    filled = msfem.upscale({"coefficient": advised(DISC, message), **PERIODIC})
    assert_near(filled, filled.effective["xx"], RAYLEIGH, 0.04)
    assert "voxels that are 0" in message
    centres = (np.arange(128) + 0.5) / 128 - 0.5
    voxels = 1.0 * (np.hypot(*np.meshgrid(centres, centres)) >= 0.25)
    porous = msfem.upscale({"coefficient": voxels, **PERIODIC})
    assert_near(porous, porous.effective["xx"], RAYLEIGH, 0.01)


@pytest.mark.slow
def test_the_remedy_for_an_axis_on_a_mesh(tmp_path):
    """A core of radius 1 in a shell of radius 2 that conducts four times as well."""
    unit = cube([2, 1])
    sample = Sample(unit.points * [2, 1], unit.cells).with_parts(right=lambda x: x[0] == 2)
    sample = sample.marked(sample.cells, a=lambda x: x[0] < 1, b=lambda x: x[0] > 1)
    config = {
        "domain": {"mesh": sample.write(tmp_path / "a.msh")},
        "coefficient": {"regions": {"a": "x", "b": "4*x"}},
        "source": "x",
        "boundary": {"right": {"dirichlet": 0}},
        "quantities": {"m": {"mean": "a"}},
    }
    estimate = msfem.run(config)
    assert estimate.guarantee == "none"
    (message,) = (line for line in estimate.warnings if "is zero" in line)
    assert message.startswith("In the region a: The coefficient is zero on the side x = 0,")
    config["coefficient"]["regions"]["a"] = advised("x", message)
    result = msfem.run(config)
    assert_near(result, result.quantities["m"], 17 / 48, 1e-4)
    assert not any("is zero" in line for line in result.warnings)


@pytest.mark.slow
def test_the_remedy_for_a_side_of_tetrahedra(tmp_path):
    sample = cube([1, 1, 1]).with_parts(right=lambda x: x[0] == 1)
    config = {
        "domain": {
            "mesh": sample.marked(sample.cells, a=lambda x: x[0] > 0).write(tmp_path / "a.msh")
        },
        "source": "4*x",
        "boundary": {"right": {"dirichlet": 0}},
        "quantities": {"m": {"mean": "a"}},
    }
    (message,) = warnings_of(config | {"coefficient": "x"})
    shift = re.search(r"Add (\S+) to the formula", message)[1]
    result = msfem.run(config | {"coefficient": f"x + {shift}"})
    assert_near(result, result.quantities["m"], 2 / 3, 0.005)


@pytest.mark.parametrize(
    ("coefficient", "side"),
    [
        ("x + 1e-17", "the side x = 0,"),
        ("(1 - y)^2", "the side y = 1,"),
        ("abs(x - y)", "the facet with the centre (x, y) = (0.5, 0.5),"),
        ("x + 1e-3", None),
        ("exp(-60*x)", None),
        ("where(x > 0, 1, 0)", None),
        ("hypot(x - 0.5, y - 0.5)", None),
    ],
)
def test_only_a_fall_to_zero_on_a_facet_is_warned_of(tmp_path, coefficient, side):
    mesh = cube([1, 1]).write(tmp_path / "a.msh")
    found = warnings_of({"domain": {"mesh": mesh}, "coefficient": coefficient})
    assert [f"is zero on {side}" in line for line in found] == [True] * bool(side)
