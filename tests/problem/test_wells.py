"""Wells, sums, weighted integrals, extremes and absolute tolerances, against closed forms."""

import json
import sys

import numpy as np
import pytest

import msfem_dolfinx as msfem

NATIVE = {"fine": {"assembly": "tensor"}, "estimator": {"lower": "cheap"}}
ENDS = ("lower", "upper")
SQUARE = 0.5393526  # the conformal radius of the unit square at its centre


def holds(found, exact, width):
    return found["lower"] <= exact <= found["upper"] <= found["lower"] + width


def drawdown(radius=0.1, level=50):
    """In a square kilometre. The mean over the well lies 1/4 of a unit beyond its rim."""
    config = NATIVE | {
        "domain": {"box": [[0, 0], [1000, 1000]]},
        "coefficient": 1e-3,
        "boundary": {"all": {"dirichlet": level}},
        "wells": {"pump": {"at": [500, 500], "radius": radius, "rate": -0.01}},
        "quantities": {
            "bore": {"mean": "pump"},
            "axis": {"point": [500, 500]},
            "dip": {"sum": {"bore": 1, "axis": -1}},
            "inflow": {"flux": "all"},
            "all": {"sum": {"dip": 2, "inflow": 100}},
        },
    }
    unit = 0.01 / (2 * np.pi * 1e-3)
    bore = level - unit * (np.log(1000 * SQUARE / radius) + 1 / 4)
    return config, {
        "bore": bore,
        "axis": bore - unit / 4,
        "dip": unit / 4,
        "inflow": 0.01,
        "all": unit / 2 + 1,
    }


@pytest.mark.slow
@pytest.mark.parametrize("level", [50, 1e7])
def test_a_narrow_well(level):
    config, exact = drawdown(level=level)
    result = msfem.run(config)
    assert result.guarantee == "quadrature" and not result.warnings
    for name, value in exact.items():
        assert holds(result.quantities[name], value, 0.02), name


@pytest.mark.slow
def test_ranks_do_not_change_wells_points_or_extremes(mpirun):
    finished = mpirun(3, __file__)
    assert finished.returncode == 0, finished.stderr
    parallel, serial = json.loads(finished.stdout), several()
    assert parallel["low"].pop("at") == pytest.approx(serial["low"].pop("at"))
    for name, found in serial.items():
        assert parallel[name].keys() == found.keys()
        for key, value in found.items():
            assert parallel[name][key] == (value and pytest.approx(value, rel=1e-6)), name


def several():
    config = drawdown(radius=20)[0]
    config["quantities"]["low"] = {"min": [[0, 0], [400, 1000]]}
    return msfem.run(config).quantities


def test_in_1d_a_well_is_an_interval():
    config = {"domain": {"box": [0, 1]}, "coefficient": 2, "quantities": {"w": {"mean": "w"}}}
    config["wells"] = {"w": {"at": 0.3, "radius": 0.01, "rate": 4}}
    assert holds(msfem.run(config).quantities["w"], 2 * (0.3 * 0.7 - 0.01 / 3), 1e-8)


@pytest.mark.slow
def test_a_vertical_well_through_a_slab_is_a_disc():
    config = NATIVE | {
        "domain": {"box": [[0, 0, 0], [1, 1, 0.1]]},
        "coefficient": 1,
        "boundary": {"all": {"dirichlet": 0}, "zmin": {"neumann": 0}, "zmax": {"neumann": 0}},
        "wells": {"w": {"at": [0.5, 0.5], "z": [0, 0.1], "radius": 0.02, "rate": 0.1}},
        "quantities": {"w": {"mean": "w"}},
    }
    exact = (np.log(SQUARE / 0.02) + 1 / 4) / (2 * np.pi)
    assert holds(msfem.run(config).quantities["w"], exact, 0.03 * exact)


def test_wells_turn_the_default_source_off_and_add_to_a_given_one():
    config = {"domain": {"box": [0, 1]}, "coefficient": 1, "quantities": {"q": {"flux": "all"}}}
    config["wells"] = {"w": {"at": 0.3, "radius": 0.01, "rate": 4}}
    assert holds(msfem.run(config).quantities["q"], -4, 1e-8)
    assert holds(msfem.run(config | {"source": "2*x"}).quantities["q"], -5, 1e-8)


@pytest.mark.parametrize(
    ("changed", "well", "cause"),
    [
        ({}, {"at": [0.05, 0.5]}, "wells.w: crosses the boundary, with 19.6%"),
        ({}, {"at": [3, 0.5]}, "wells.w: lies outside"),
        ({}, {"at": [0.5, 0.5, 0.5]}, r"wells.w.at: needs the coordinates \[x, y\]"),
        ({}, {"z": [0, 1]}, "wells.w.z: is for a vertical cylinder"),
        ({}, {"radius": 1e-12}, "wells.w.radius: 1e-12 is less than"),
        ({}, {"radius": 0}, "wells.w.radius: must be positive"),
        ({"domain": {"slits": {"s": [[0.55, 0], [0.55, 0.6]]}}}, {}, "wells.w: crosses the slit s"),
        (
            {"coefficient": {"array": np.array([[1.0, 1], [1, 0]]), "spacing": [0.5, 0.5]}},
            {},
            "25% .*void",
        ),
    ],
)
def test_a_bad_well_is_refused(changed, well, cause):
    wells = {"w": {"at": [0.5, 0.5], "radius": 0.1, "rate": 1} | well}
    with pytest.raises(msfem.InputError, match=cause):
        msfem.run({"coefficient": 1, "wells": wells} | changed)


@pytest.mark.parametrize(
    ("quantities", "cause"),
    [
        ({"a": {"sum": {"a": 1}}}, "quantities.a.sum: refers to itself: a -> a"),
        ({"a": {"sum": {"b": 1}}, "b": {"sum": {"a": 1}}}, "refers to itself: . -> . -> ."),
        ({"a": {"sum": {"bore": 1}}, "core": {"flux": "all"}}, "a.sum: 'bore' is not among.*core"),
        ({"a": {"sum": {}}}, "a.sum: expected quantities"),
        ({"a": {"max": "chip"}}, "a.max: no boundary part or region is named 'chip'"),
        ({"a": {"min": [[2, 2], [3, 3]]}}, "a.min: the box has no volume"),
    ],
)
def test_a_bad_quantity_is_refused(quantities, cause):
    with pytest.raises(msfem.InputError, match=cause):
        msfem.run({"coefficient": 1, "quantities": quantities})


WAVE = NATIVE | {
    "coefficient": 1,
    "source": "2*pi^2*sin(pi*x)*sin(pi*y)",
    "boundary": {"all": {"dirichlet": 300}},
}


def test_weighted_integrals():
    weights = {
        "x*y": 75 + np.pi**-2,
        "sin(2*pi*x)*(x < 0.5)": 300 / np.pi + 4 / (3 * np.pi**2),
        "x - 0.5": 0,
    }
    quantities = {f"q{n}": {"integral": weight} for n, weight in enumerate(weights)}
    result = msfem.run(WAVE | {"quantities": quantities})
    assert not result.warnings
    for found, exact in zip(result.quantities.values(), weights.values(), strict=True):
        assert holds(found, exact, 1e-4)


def test_extremes_have_their_place_and_one_side():
    wanted = {
        "top": {"max": "all"},
        "inner": {"max": [[0.6, 0.1], [0.9, 0.7]]},
        "bottom": {"min": "all"},
        "range": {"sum": {"top": 1, "bottom": -1}},
    }
    found = msfem.run(WAVE | {"quantities": wanted}).quantities
    for name, place in (("top", (0.5, 0.5)), ("inner", (0.6, 0.5))):
        exact = 300 + np.sin(np.pi * place[0])
        assert exact - 1e-3 < found[name]["lower"] <= exact and found[name]["upper"] is None
        assert found[name]["at"] == pytest.approx(place, abs=5e-3)
    assert holds(found["bottom"], 300, 1e-9)  # by the maximum principle
    assert 0.999 < found["range"]["lower"] <= 1 and found["range"]["upper"] is None


def test_an_extreme_on_a_side():
    """u = y cos(x - 0.37) has a source and an inflow of either sign, so no principle applies."""
    config = NATIVE | {
        "coefficient": 1,
        "source": "y*cos(x - 0.37)",
        "quantities": {"t": {"max": "ymax"}},
    }
    config["boundary"] = {
        "all": {"dirichlet": "y*cos(x - 0.37)"},
        "ymax": {"neumann": "cos(x - 0.37)"},
    }
    found = msfem.run(config).quantities["t"]
    assert 0.9999 < found["lower"] <= 1 and found["at"] == pytest.approx([0.37, 1], abs=5e-3)


@pytest.mark.parametrize("data", ["y", "y^0.4"])
def test_the_maximum_principle_reaches_the_ends_of_a_part(data):
    config = {"coefficient": 1, "boundary": {"xmin": {"dirichlet": data}}, "fine": {"cells": 1}}
    found = msfem.run(config | {"quantities": {"low": {"min": "all"}, "high": {"max": "all"}}})
    assert holds(found.quantities["low"], 0, 1e-9) and holds(found.quantities["high"], 1, 1e-9)


def test_many_wells_cost_about_as_many_cells_each():
    def cells(count):
        places = np.random.default_rng(0).uniform(0.02, 0.98, (count, 2)).tolist()
        wells = {n: {"at": at, "radius": 1e-4, "rate": 1} for n, at in enumerate(places)}
        lines = msfem.check({"coefficient": 1, "wells": wells})
        return int(next(line for line in lines if line.startswith("fine grid")).split()[3]) / count

    assert cells(60) < 2.5 * cells(2)


def test_an_inflow_takes_the_maximum_principle_away():
    config = {"domain": {"box": [0, 1]}, "coefficient": 1, "quantities": {"t": {"max": "all"}}}
    config["boundary"] = {"xmin": {"dirichlet": 0}, "xmax": {"neumann": 1}}
    found = msfem.run(config).quantities["t"]
    assert found["upper"] is None and 0.999 < found["lower"] <= 1 and found["at"] == [1]


@pytest.mark.slow
def test_a_width_does_not_depend_on_the_zero_of_temperature():
    config = WAVE | {"fine": {"assembly": "tensor", "cells": 1, "degree": 1}}
    config |= {"quantities": {"t": {"mean": [[0, 0], [0.5, 0.5]]}}}
    config["adapt"] = {"quantity": "t", "width": 1e-4}
    steps = []
    for level in (0, 300):
        result = msfem.run(config | {"boundary": {"all": {"dirichlet": level}}})
        assert result.converged and holds(result.quantities["t"], level + 4 / np.pi**2, 1e-4)
        steps.append([step["measure"] for step in result.summary["history"]])
    assert len(steps[0]) > 1 and steps[0] == pytest.approx(steps[1], rel=1e-3)


@pytest.mark.parametrize(
    ("adapt", "cause"),
    [
        ({"width": 1}, "adapt.width: .*give `quantity` too"),
        ({"width": 1, "tolerance": 1, "quantity": "t"}, "adapt.width: takes the place"),
        ({"quantity": "t"}, "adapt.tolerance: this key is required, or `width`"),
    ],
)
def test_a_bad_width_is_refused(adapt, cause):
    with pytest.raises(msfem.InputError, match=cause):
        msfem.run({"coefficient": 1, "quantities": {"t": {"point": [0.5, 0.5]}}, "adapt": adapt})


def test_a_wide_interval_is_told_what_would_narrow_it():
    config = {"coefficient": 1, "quantities": {"t": {"mean": [[0.3, 0.3], [0.30001, 0.30001]]}}}
    (warning,) = msfem.run(config | {"fine": {"assembly": "tensor", "cells": 1}}).warnings
    assert "interval of 't'" in warning and "quantity: t" in warning and "default" in warning
    assert not msfem.run(NATIVE | config).warnings


def test_cases_of_a_study_with_other_wells_do_not_share_a_grid(tmp_path):
    config = {"domain": {"box": [0, 1]}, "coefficient": 1, "parameters": {"place": 0.3}}
    config |= {
        "source": "(abs(x - place) < 1e-4)/2e-4",
        "quantities": {"q": {"flux": "xmin"}, "p": {"point": 0.5}},
    }
    config |= {"study": {"parameters.place": [0.3, 0.7]}, "output": {"pictures": False}}
    rows = msfem.study(config, output=tmp_path).rows
    for place, row in zip((0.3, 0.7), rows, strict=True):
        for name, exact in (("q", place - 1), ("p", 0.15)):
            assert holds({end: row[f"quantities.{name}.{end}"] for end in ENDS}, exact, 1e-6)


if __name__ == "__main__":
    from mpi4py import MPI

    quantities = several()
    if MPI.COMM_WORLD.rank == 0:
        json.dump(quantities, sys.stdout)


def test_unbounded_ambient_values_leave_a_well_no_interval_and_say_so():
    ambient = "log((x - 0.3)**2 + (y - 0.4)**2)"
    config = {
        "domain": {"box": [[0, 0, 0], [1, 1, 1]]},
        "coefficient": 1,
        "boundary": {"zmax": {"robin": {"coefficient": 1, "ambient": ambient}}},
        "wells": {"bore": {"at": [0.3, 0.4], "z": [0, 1], "radius": 0.15, "rate": 1}},
        "quantities": {"bore": {"mean": "bore"}},
        "coarse": {"cells": 1},
        "fine": {"cells": 2, "degree": 1, "assembly": "tensor"},
        "estimator": {"sharpen": 0},
    }
    summary = msfem.run(config).summary
    assert summary["quantities"]["bore"]["upper"] is None
    assert any("'bore' has no interval, since the Dirichlet data" in w for w in summary["warnings"])
