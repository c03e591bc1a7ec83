"""Dirichlet data that jump, against series and symmetry."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from support.simplex_reference import cube

import msfem_dolfinx as msfem

HOT = {"coefficient": 1, "boundary": {"xmin": {"dirichlet": 1}, "all": {"dirichlet": 0}}}
CENTRE = {"centre": {"mean": [[0.4, 0.4], [0.6, 0.6]]}}
OF_ENERGY = ("energy_norm", "potential_energy", "error_bound", "relative_error_bound")
WAVES = np.pi * np.arange(1, 400_001)


def fading(x):
    """sinh(k (1 - x)) / sinh(k)."""
    return np.exp(-WAVES * x) * np.expm1(-2 * WAVES * (1 - x)) / np.expm1(-2 * WAVES)


def hot_wall(x, y):
    return (4 / WAVES * np.sin(WAVES * y) * fading(x))[::2].sum()


def step(at):
    """xmin is 1 below y = at and else 0, xmax is 0, and the others are insulated."""
    boundary = {"xmin": {"dirichlet": f"where(y < {at}, 1, 0)"}, "xmax": {"dirichlet": 0}}
    return {"coefficient": 1, "boundary": boundary}


def below_step(at, x, y):
    return at * (1 - x) + (2 * np.sin(WAVES * at) / WAVES * np.cos(WAVES * y)) @ fading(x)


def step_moment(at):
    """The integral of (y - 1/2) u."""
    along_y = (np.cos(WAVES) - 1) / WAVES**2
    return (2 * np.sin(WAVES * at) / WAVES * along_y) @ (np.tanh(WAVES / 2) / WAVES)


def assert_holds(result, exact, width=np.inf):
    assert result.guarantee == "quadrature"
    for name, value in exact.items():
        found = result.quantities[name]
        assert found["lower"] <= value <= found["upper"] <= found["lower"] + width, name


def test_a_hot_wall_has_intervals_and_no_energy():
    result = msfem.run(HOT | {"quantities": CENTRE})
    assert_holds(result, {"centre": 0.25}, 2.5e-4)
    for key in (*OF_ENERGY, "error_lower_bound"):
        assert getattr(result, key) is None
    assert result.summary["bound_terms"] is None
    (warning,) = result.warnings
    assert "energy is infinite" in warning and "smoothed within" in warning
    assert str(result).startswith("centre = ") and "solution   No energy bound" in str(result)


@pytest.mark.slow
def test_points_near_a_jump_and_on_it():
    inside = {"far": [0.3, 0.6], "near": [2e-4, 1e-4]}
    places = inside | {"wall": [0, 1e-7], "corner": [0, 0]}
    quantities = {name: {"point": at} for name, at in places.items()}
    quantities |= {"drop": {"sum": {"near": 1, "far": -2}}, "floor": {"mean": "ymin"}}
    quantities |= {"heat": {"flux": "xmin"}, "hottest": {"max": "all"}}
    result = msfem.run(HOT | {"quantities": quantities})
    exact = {name: hot_wall(*at) for name, at in inside.items()}
    exact |= {"drop": exact["near"] - 2 * exact["far"], "wall": 1, "floor": 0, "hottest": 1}
    assert_holds(result, exact, 3e-3)
    for name, reason in {"corner": "no single value", "heat": "no meaning"}.items():
        assert result.quantities[name]["lower"] is result.quantities[name]["upper"] is None
        assert any(f"'{name}'" in text and reason in text for text in result.warnings)


@pytest.mark.slow
def test_a_step_within_a_side():
    places = {"far": [0.5, 0.5], "near": [1e-3, 0.3005], "side": [0.1, 0]}
    quantities = {name: {"point": at} for name, at in places.items()}
    quantities |= {"in": {"flux": "xmin"}, "out": {"flux": "xmax"}}
    result = msfem.run(step(0.3) | {"quantities": quantities | {"moment": {"integral": "y - 0.5"}}})
    exact = {name: below_step(0.3, *at) for name, at in places.items()}
    assert_holds(result, exact | {"in": 0.3, "out": -0.3, "moment": step_moment(0.3)}, 3e-3)


@pytest.mark.slow
def test_intervals_hold_where_smoothing_is_most_of_the_error():
    """On a grid of the user's own. The weight's two signs cancel on the margin."""
    quantities = {"point": {"point": [0.2, 0.4]}, "moment": {"integral": "y - 0.5"}}
    quantities["twice"] = {"sum": {"point": -2}}
    grid = {"coarse": {"cells": 2}, "fine": {"cells": 4, "degree": 4}, "basis": {"modes": 12}}
    result = msfem.run(step(0.5) | grid | {"quantities": quantities})
    point = below_step(0.5, 0.2, 0.4)
    assert_holds(result, {"point": point, "twice": -2 * point, "moment": step_moment(0.5)})
    assert abs(result.quantities["point"]["value"] - point) > 0.01


@pytest.mark.slow
def test_a_flux_through_a_robin_part():
    """Averaged over y it is a rod, with the resistances 1 and 1 / h."""
    config = step(0.3)
    config["boundary"]["xmax"] = {"robin": {"coefficient": 3, "ambient": 0}}
    quantities = {"out": {"flux": "xmax"}, "skin": {"mean": "xmax"}, "at": {"point": [1, 0.5]}}
    result = msfem.run(config | {"quantities": quantities})
    waves = WAVES[:20]
    at = 2 * np.sin(0.3 * waves) * np.cos(waves / 2) / (waves * np.cosh(waves) + 3 * np.sinh(waves))
    assert_holds(result, {"out": -0.225, "skin": 0.075, "at": 0.075 + at.sum()}, 3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cut", [{"remove": [[1, 0], [2, 1]]}, {"slits": [[1, 0], [1, 1]]}])
def test_a_hot_wall_that_is_cut_into_a_box(cut):
    ((kind, corners),) = cut.items()
    domain = {"box": [[0, 0], [2, 1]], kind: {"wall": corners}}
    boundary = {"wall": {"dirichlet": 1}, "all": {"dirichlet": 0}}
    result = msfem.run(HOT | {"domain": domain, "boundary": boundary, "quantities": CENTRE})
    assert_holds(result, {"centre": 0.25}, 1e-3)


@pytest.mark.parametrize("kind", ["linear", "oversampled"])
def test_classical_bases(kind):
    quantities = {"point": {"point": [0.3, 0.6]}}
    result = msfem.run(HOT | {"basis": {"kind": kind}, "quantities": quantities})
    assert_holds(result, {"point": hot_wall(0.3, 0.6)}, 0.5)


def test_in_kelvin_and_far_from_the_origin():
    boundary = {"xmin": {"dirichlet": 373}, "all": {"dirichlet": 273}}
    box = [[1e5, -2e5], [1e5 + 0.1, -2e5 + 0.1]]
    config = {"domain": {"box": box}, "coefficient": 1e-9, "boundary": boundary}
    assert_holds(msfem.run(config | {"quantities": {"all": {"mean": box}}}), {"all": 298}, 0.05)


@pytest.mark.slow
def test_adaptivity_narrows_the_smoothing_too():
    adapt = {"quantity": "all", "width": 1e-5}
    result = msfem.run(step(0.3) | {"quantities": {"all": {"integral": 1}}, "adapt": adapt})
    assert_holds(result, {"all": 0.15}, 1e-5)
    assert all(entry[key] is None for entry in result.history for key in OF_ENERGY)


def test_adapting_on_the_energy_is_refused():
    with pytest.raises(msfem.InputError, match=r"energy is infinite.*`adapt\.quantity`"):
        msfem.run(HOT | {"adapt": {"tolerance": 0.01}})


def test_an_opaque_callable_is_solved_without_a_guarantee():
    def wall(x):
        return np.interp(np.array(x[1].tolist()), [0, 1], [1, 1])

    boundary = {"xmin": {"dirichlet": wall}, "all": {"dirichlet": 0}}
    result = msfem.run(HOT | {"boundary": boundary, "quantities": CENTRE})
    assert (result.guarantee, result.error_bound) == ("none", None)
    assert "opaque callable" in str(result.warnings)
    assert result.quantities["centre"]["value"] == pytest.approx(0.25, rel=0.02)


@pytest.mark.slow
def test_a_cube_with_one_hot_face():
    box = [[0, 0, 0], [1, 1, 1]]
    config = {"domain": {"box": box}, "coarse": {"cells": 2}, "quantities": {"all": {"mean": box}}}
    assert_holds(msfem.run(HOT | config), {"all": 1 / 6}, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "area"), [("y < 0.3", 0.3), ("hypot(y, z) < 0.8", 0.16 * np.pi)])
def test_a_hot_patch_on_a_face(shape, area):
    box = [[0, 0, 0], [1, 1, 1]]
    boundary = {"xmin": {"dirichlet": shape}, "xmax": {"dirichlet": 0}}
    config = {"domain": {"box": box}, "coarse": {"cells": 2}, "boundary": boundary}
    result = msfem.run(HOT | config | {"quantities": {"all": {"mean": box}}})
    assert_holds(result, {"all": area / 2}, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("counts", "width"), [([3, 3], 1e-3), ([2, 2, 2], 0.4)])
def test_a_turned_mesh(counts, width, tmp_path):
    dim = len(counts)
    sample = cube(counts).with_parts(hot=lambda x: x[0] == 0, cold=lambda x: x[0] > 0)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    mesh = replace(sample, points=sample.points @ turn).write(tmp_path / "turned.msh")
    boundary = {"hot": {"dirichlet": 1}, "cold": {"dirichlet": 0}}
    config = {"domain": {"mesh": mesh}, "coefficient": 1, "boundary": boundary}
    result = msfem.run(config | {"quantities": {"all": {"integral": 1}}})
    assert_holds(result, {"all": 1 / (2 * dim)}, width)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [[0, 1, 2], [1, 2, 3]])
def test_a_study_of_data_with_and_without_a_jump(levels, tmp_path):
    config = HOT | {"source": 0, "quantities": CENTRE}
    config["study"] = {"boundary.xmin.dirichlet": levels}
    assert not msfem.study(config, output=tmp_path).failed
    paths = sorted(tmp_path.glob("*/**/summary.json"))
    for level, path in zip(levels, paths, strict=True):
        summary = json.loads(path.read_text())
        found = summary["quantities"]["centre"]
        assert found["lower"] <= level / 4 <= found["upper"]
        assert (summary["error_bound"] is None) == bool(level)


@pytest.mark.slow
def test_the_command_on_three_ranks_gives_what_one_does(mpirun, tmp_path):
    config = {"quantities": CENTRE, "adapt": {"quantity": "centre", "tolerance": 1e-3}}
    config |= HOT | {"boundary": {"xmin": {"dirichlet": "y < 0.3"}, "all": {"dirichlet": 0}}}
    (tmp_path / "case.yaml").write_text(yaml.safe_dump(config))
    done = mpirun(3, "-m", "msfem_dolfinx", "run", "case.yaml", "-o", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["quantities"]["centre"] == pytest.approx(msfem.run(config).quantities["centre"])
    assert list((tmp_path / "out").glob("**/*.png"))


BUMP = {"xmin": {"dirichlet": 0}, "zmin": {"dirichlet": "max(0, 1 - abs(y - 0.3131)/5e-4)"}}
COARSE = {"coefficient": [1, 1, 1], "coarse": {"cells": 1}, "fine": {"cells": 1, "degree": 1}}


@pytest.mark.parametrize("data", [BUMP["zmin"]["dirichlet"], "exp(-1e8*(y - 0.3131)^2)"])
def test_a_narrow_jump_along_an_edge_is_found(data):
    lines = msfem.check(COARSE | {"boundary": BUMP | {"zmin": {"dirichlet": data}}})
    assert any("the energy is infinite" in line for line in lines)


def test_a_store_finds_it_too(tmp_path):
    held = {"xmin": {"dirichlet": 0}, "zmin": {"dirichlet": "x"}}
    msfem.write_store(COARSE | {"boundary": held}, tmp_path)
    with msfem.open_store(tmp_path) as store:
        assert store.query(boundary=BUMP, correct=False).error_bound is None
