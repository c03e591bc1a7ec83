"""Features far narrower than the fine cells, in every kind of formula, against closed forms."""

import json
from math import pi, sqrt

import numpy as np
import pytest
from mpi4py import MPI
from problems import COMB
from scipy.integrate import quad

import msfem_dolfinx as msfem

QUICK = {"coefficient": 1, "fine": {"assembly": "tensor"}, "output": {"pictures": False}}
UNGRADED = {"fine": {"assembly": "tensor", "cells": 2}}
ACROSS = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
WIDTH = 1e-4
AREA = sqrt(pi) * WIDTH


def bump(axis):
    return f"exp(-(({axis} - 0.4137)/{WIDTH})^2)"


def barrier_resistance():
    def more(s):
        slope = 1.4137 + WIDTH * s
        return 1 / (slope - 0.1 * np.exp(-(s**2))) - 1 / slope

    return np.log(2) + WIDTH * quad(more, -8, 8)[0]


FLUXES = {
    "barrier on a slope": (
        {"coefficient": f"1 + x - 0.1*{bump('x')}", "boundary": ACROSS},
        1 / barrier_resistance(),
    ),
    "layer at a face": (
        {"coefficient": "where(x < 1e-11, 1e-14, 1)", "boundary": ACROSS},
        1 / (1e3 + 1 - 1e-11),
    ),
    "source on a slope": (
        {"source": f"1 + x + 0.2*{bump('x')}", "boundary": {"xmin": {"dirichlet": 0}}},
        -1.5 - 0.2 * AREA,
    ),
    "inflow on a slope": (
        {"boundary": {"xmin": {"dirichlet": 0}, "xmax": {"neumann": f"y + 0.2*{bump('y')}"}}},
        -0.5 - 0.2 * AREA,
    ),
    "Dirichlet on an offset": (
        {"boundary": {"xmin": {"dirichlet": f"1e7 + 50*{bump('y')}"}, "xmax": {"dirichlet": 1e7}}},
        50 * AREA,
    ),
    "ambient on a slope": (
        {
            "boundary": {
                "xmin": {"dirichlet": 0},
                "xmax": {"robin": {"coefficient": 1, "ambient": f"y + 9*{bump('y')}"}},
            }
        },
        -(0.5 + 9 * AREA) / 2,
    ),
}
ON_A_SLOPE = {
    "boundary": {"xmin": {"dirichlet": f"y + 0.2*{bump('y')}"}, "all": {"dirichlet": "y"}}
}


def findings(comm):
    found = {}
    for name, (config, _) in FLUXES.items():
        even = UNGRADED if "Dirichlet" in name else {}
        config = QUICK | even | config | {"quantities": {"q": {"flux": "xmin"}}}
        result = msfem.run(config, comm=comm)
        found[name] = result.guarantee, result.quantities["q"], result.error_bound
    result = msfem.run(
        QUICK | UNGRADED | ON_A_SLOPE | {"adapt": {"tolerance": 0.01, "max_iterations": 2}},
        comm=comm,
    )
    found["Dirichlet on a slope"] = result.guarantee, result.converged, result.error_bound
    return found


@pytest.mark.parametrize("ranks", [1, 3])
def test_narrow_features_are_enclosed(ranks, mpirun):
    if ranks == 1:
        found = findings(MPI.COMM_SELF)
    else:
        done = mpirun(ranks, "-m", "mpi4py", __file__)
        assert done.returncode == 0, done.stderr
        found = json.loads(done.stdout)
    assert {label for label, *_ in found.values()} == {"quadrature"}
    for name, (_, exact) in FLUXES.items():
        flux = found[name][1]
        assert flux["lower"] <= exact <= flux["upper"], name
        # Polynomials cannot drop across the layer, so only its flux is sharp.
        assert exact - flux["lower"] < (0.1 if "layer" in name else 0.02) * abs(exact), name
    # A bump's harmonic extension has its height as the energy norm, whatever its width.
    assert 50 <= found["Dirichlet on an offset"][2] < 150
    assert not found["Dirichlet on a slope"][1] and 0.2 <= found["Dirichlet on a slope"][2] < 0.6


SMALL = QUICK | {"coarse": {"cells": 2}, "fine": {"cells": 2, "degree": 1, "assembly": "tensor"}}


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True], ids=["run", "query"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_ridge_in_dirichlet_data(dim, stored, tmp_path):
    boundary = {"xmin": {"dirichlet": bump("y")}, "xmax": {"dirichlet": 0}}
    config = SMALL | {"domain": {"box": [[0] * dim, [1] * dim]}, "coefficient": 4}
    config["quantities"] = {"q": {"mean": [[0] * dim, [0.25] + [1] * (dim - 1)]}}
    if stored:
        msfem.write_store(config | {"boundary": ACROSS}, tmp_path)
        with msfem.open_store(tmp_path) as store:
            result = store.query(source=0, boundary=boundary, correct=False)
    else:
        result = msfem.run(config | {"boundary": boundary})
    mean = result.quantities["q"]
    assert result.guarantee == "quadrature" and 2 <= result.error_bound < (7 if dim == 2 else 2000)
    assert mean["lower"] <= 0.875 * AREA <= mean["upper"]


def test_a_narrow_peak_of_a_robin_coefficient():
    """The body conducts so well that the flux is the integral of h."""
    robin = {"robin": {"coefficient": f"1 + 1e3*{bump('y')}", "ambient": 1}}
    config = SMALL | {"coefficient": 1e9, "boundary": {"xmin": {"dirichlet": 0}, "xmax": robin}}
    flux = msfem.run(config | {"quantities": {"q": {"flux": "xmin"}}}).quantities["q"]
    assert -1.1773 < flux["lower"] <= -(1 + 1e3 * AREA) * (1 - 1e-8) < flux["upper"]


def label(text, dim=2, cells=2, stored=None):
    config = SMALL | {
        "domain": {"box": [[0] * dim, [1] * dim]},
        "coarse": {"cells": [1, cells, 1][:dim]},
    }
    boundary = {"xmin": {"dirichlet": text}, "xmax": {"dirichlet": 0}}
    if stored is None:
        return of_energy(msfem.run(config | {"boundary": boundary}))
    msfem.write_store(config | {"boundary": ACROSS}, stored)
    with msfem.open_store(stored) as store:
        return of_energy(store.query(source=0, boundary=boundary, correct=False))


def of_energy(result):
    return "none" if result.error_bound is None else result.guarantee


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True], ids=["run", "query"])
@pytest.mark.parametrize(
    ("text", "dim", "cells"),
    [
        ("y + 1e-3*(abs(y - 0.4137) < 1e-9)", 2, 2),
        ("y + 1e-4*(y > 0.25)", 2, 2),
        ("y > 0", 2, 2),
        *((f"sign(y - {at})", 2, 2) for at in (0, 0.5, 1)),
        ("atan2(x, y - 0.3)", 2, 2),
        ("abs(y - 0.3)^-0.3", 2, 2),
        ("atan((x + 1)/(y - 0.3))", 2, 2),
        *((f"y {symbol} {at}", 2, 10) for symbol in ("<", "<=") for at in (0.3, 0.6, 0.7)),
        ("hypot(y - 0.4, z - 0.3) < 0.01", 3, 1),
        ("y^2 + (hypot(y - 0.41, z - 0.33) < 1e-7)", 3, 1),
        ("(y > 0.3)*exp(-((z - 0.4137)/1e-4)^2)", 3, 1),
    ],
)
def test_dirichlet_data_that_jump_have_no_bound(text, dim, cells, stored, tmp_path):
    assert label(text, dim, cells, tmp_path if stored else None) == "none"


def test_a_jump_that_is_not_smoothed_voids_the_guarantee(monkeypatch):
    monkeypatch.setattr("msfem_dolfinx.workflows.setup.smooth_jumps", lambda *_: None)
    assert label("y + 1e-4*(y > 0.25)") == "none"


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True], ids=["run", "query"])
@pytest.mark.parametrize(
    ("text", "dim"),
    [
        ("where(y < 0.3, y, 0.3*(1 - y)/0.7)", 2),
        ("(y < 0.5)*y + (y >= 0.5)*(1 - y)", 2),
        ("abs(3*y % 1 - 0.5)", 2),
        ("y^(2/3)", 2),
        ("sqrt(hypot(x, y - 0.5))*cos(atan2(x, y - 0.5)/2)", 2),
        ("y*atan((1 + y)/x)", 2),
        ("sign(y - 0.5)*sqrt(abs(y - 0.5))", 2),
        ("sin(y - 0.3)/(y - 0.3)", 2),
        ("sqrt(abs(y - 0.5))", 2),
        ("sqrt((hypot(x + 0.5, y - 0.5) - (x + 0.5))/2)", 2),
        ("where(hypot(y - 0.4, z - 0.3) < 0.2, 0.04 - (y - 0.4)^2 - (z - 0.3)^2, 0)", 3),
    ],
)
def test_kinks_and_cusps_are_no_jumps(text, dim, stored, tmp_path):
    assert label(text, dim, stored=tmp_path if stored else None) == "quadrature"


def test_a_pole_in_a_query_has_no_bound(tmp_path):
    msfem.write_store(SMALL, tmp_path)
    with msfem.open_store(tmp_path) as store:
        assert store.query(source="1/abs(x - 0.3)", correct=False).guarantee == "none"


@pytest.mark.parametrize("source", [COMB, "exp(-((x - 2.4)^2 + (y - 0.3)^2)/1e-12)"])
def test_a_source_that_may_hide_in_a_dropped_piece_is_refused(source):
    config = {"coefficient": np.array([[1.0, 0, 1]] * 2), "boundary": {"xmin": {"dirichlet": 0}}}
    with pytest.raises(msfem.InputError, match=r"source: is not zero at \(2\.5, "):
        msfem.run(config | {"source": source})


if __name__ == "__main__":
    results = findings(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
