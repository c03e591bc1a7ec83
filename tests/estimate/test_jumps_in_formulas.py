"""Runs, stores and upscaling where a formula jumps within fine cells."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from problems import COMB

import msfem_dolfinx as msfem
from msfem_dolfinx.cli import main
from msfem_dolfinx.config import example_path, load_config
from msfem_dolfinx.mesh.domain import create_domain

DISC, RAYLEIGH = "where(hypot(x - 0.5, y - 0.5) < 0.25, 100, 1)", 1.47692
NATIVE = {"fine": {"assembly": "tensor"}, "estimator": {"lower": "cheap"}}
ACROSS = {"source": 0, "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}}
COARSE = {"coarse": {"cells": 2}, "fine": {"cells": 3, "degree": 2, "assembly": "tensor"}}
LINE = COARSE | {"domain": {"box": [0, 1]}}


def test_a_disc_is_upscaled_to_the_tolerance_by_finer_cells():
    config = COARSE | {"coefficient": DISC, "estimator": NATIVE["estimator"]}
    result = msfem.upscale(config | {"upscale": {"tolerance": 0.03, "directions": ["x"]}})
    found, history = result.effective["xx"], result.summary["history"]
    assert result.converged and result.guarantee == "quadrature"
    assert found["lower"] <= RAYLEIGH <= found["upper"] <= 1.03 * found["lower"]
    assert history[1]["fine_cells"] > 4 * history[0]["fine_cells"] and len(history) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["enrich", "paper"])
def test_both_strategies_converge_on_a_disc(strategy):
    """Without a source, the squared error of a conforming u_H is its surplus of energy."""
    adapt = {"tolerance": 0.25, "strategy": strategy}
    config = COARSE | ACROSS | {"coefficient": DISC, "quantities": {"flow": {"flux": "xmin"}}}
    result = msfem.run(config | {"adapt": adapt})
    assert result.converged and result.guarantee == "quadrature"
    assert result.quantities["flow"]["lower"] <= RAYLEIGH <= result.quantities["flow"]["upper"]
    if strategy == "enrich":
        error = np.sqrt(result.energy_norm**2 - RAYLEIGH)
        assert error / 4 < result.error_lower_bound <= error <= result.error_bound < 1.1 * error


def test_a_round_source_and_a_strip_of_inflow_leave_through_the_outlet():
    config = COARSE | {
        "coefficient": DISC,
        "source": "where(hypot(x - 0.31, y - 0.42) < 1e-3, 1e6, 0)",
        "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"neumann": "1e6*(abs(y - 0.3) < 1e-6)"}},
        "quantities": {"out": {"flux": "xmin"}, "in": {"flux": "xmax"}},
    }
    result = msfem.run(config)
    assert result.guarantee == "quadrature"
    for name, exact in (("out", -np.pi - 2), ("in", 2)):
        found = result.quantities[name]
        assert found["lower"] <= exact <= found["upper"] < found["lower"] + 1e-2


@pytest.mark.parametrize("basis", ["enriched", "linear"])
def test_the_norm_leaves_out_the_margins_that_the_bounds_include(basis, tmp_path):
    """A is 1 but for 1e-9 of the length, and all that can be proved is that it is 1 to 1.5."""
    config = LINE | ACROSS | {"coefficient": f"1 + {COMB}/2", "basis": {"kind": basis}}
    config |= {"coarse": {"cells": 1}, "fine": {"cells": 1, "degree": 1, "assembly": "tensor"}}
    config |= {"estimator": {"refine": 1, "degree": 1}, "quantities": {"flow": {"flux": "xmin"}}}
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        for result in (msfem.run(config), store.query()):
            assert result.guarantee == "quadrature" and result.error_lower_bound == 0
            assert result.energy_norm == pytest.approx(1, rel=1e-6)
            assert (
                result.quantities["flow"]["lower"] <= 1 < 1.5 <= result.quantities["flow"]["upper"]
            )
    assert msfem.upscale(config).summary["voigt"]["xx"] >= 1.5


@pytest.mark.parametrize("at", [0.5, 0.4321])
def test_the_default_grid_follows_a_flat_jump(at):
    config = NATIVE | ACROSS | {"domain": {"box": [0, 1]}, "coefficient": f"where(x < {at}, 1, 9)"}
    result = msfem.run(config)
    assert result.summary["fine_cells"] < 20 and result.relative_error_bound < 1e-5


def test_the_default_grid_is_finer_where_a_jump_cuts_it():
    cells = [
        len(create_domain(load_config({"coefficient": a}), MPI.COMM_SELF).mesh.layout.lattice(0)[0])
        for a in ("where(x < 0.4321, 1, 9)", "where(x + y/9 < 0.4321, 1, 9)")
    ]
    assert cells[1] > 3 * cells[0]


@pytest.mark.slow
def test_without_a_guarantee_no_tolerance_is_reached(tmp_path, capsys):
    config = LINE | ACROSS | {"adapt": {"tolerance": 0.9}, "output": {"pictures": False}}
    result = msfem.run(config | {"coefficient": lambda x: 1 + (np.asarray(x)[0] > 0.4321)})
    assert (result.guarantee, result.converged) == ("none", False)
    assert "write it as a formula" in result.warnings[0]

    path = tmp_path / "ridge.yaml"
    path.write_text(json.dumps(config | {"coefficient": "1 + 1/abs(x - 0.4321)"}))
    for command in ("run", "upscale"):
        assert main([command, str(path), "-o", str(tmp_path / command), "--quiet"]) == 3
        assert "no guarantee" in capsys.readouterr().err


def test_the_bundled_composite_holds_the_value_of_a_hexagonal_array():
    """Rayleigh's series for that array, whose next term is of the order of the fraction^12."""
    fraction, ratio = 2 * np.pi * 3.5**2 / (3**0.5 * 81), (25 + 1) / (25 - 1)
    exact = 0.2 * (1 + 2 * fraction / (ratio - fraction - 0.075422 * fraction**6 / ratio))
    overrides = ["upscale={directions: [x]}", "fine={size: 6e-7, degree: 2, assembly: tensor}"]
    result = msfem.upscale(example_path("composite"), overrides=overrides)
    found = result.effective["xx"]
    assert result.guarantee == "quadrature"
    assert found["lower"] <= exact <= found["upper"] < 1.25 * found["lower"]
