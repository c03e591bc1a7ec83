"""Sharpening where its spaces are largest, and its rounds least alike."""

import numpy as np
import porous_reference
import pytest

import msfem_dolfinx as msfem

THIN = [0.1, 1, 1]


def test_net_fluxes_stay_balanced_among_the_layers_of_two_weak_axes():
    """At degree 3 a vertex then has more than 127 unknowns, and those of the faces come last."""
    values = np.exp(np.random.default_rng(0).normal(size=(3, 3, 3)))
    nodes = [h * np.arange(4) for h in THIN]
    low, high = map(np.diag, porous_reference.effective(values, nodes, "periodic", parts=1))
    config = {
        "coefficient": {"array": values, "spacing": THIN, "order": "xyz"},
        "upscale": {"conditions": "periodic"},
        "adapt": {"tolerance": 1e-4, "max_iterations": 5},
    }
    result = msfem.upscale(config | {"method": "voxels"})
    assert result.guarantee == "strict"
    for at, name in enumerate(("xx", "yy", "zz")):
        found = result.summary["effective"][name]
        assert low[at] < found["lower"] < found["upper"] < high[at]


def test_no_round_widens_an_interval():
    """The network's first direction gains about what the best multiple of the flux had gained."""
    values = np.exp(np.random.default_rng(0).normal(size=(4, 4, 4)))
    config = {
        "coefficient": {"array": values, "spacing": THIN},
        "source": 0,
        "boundary": {"ymin": {"dirichlet": 0}, "ymax": {"dirichlet": 1}},
        "quantities": {"rate": {"flux": "ymax"}},
        "method": "voxels",
    }
    adapt = {"quantity": "rate", "tolerance": 1e-5, "max_iterations": 2}
    first, second = (msfem.run(config | k).quantities["rate"] for k in ({}, {"adapt": adapt}))
    assert first["lower"] < second["lower"] < second["upper"] <= first["upper"] * (1 + 1e-9)


def test_a_weak_robin_layer_does_not_meet_the_tolerance_for_the_medium():
    """The layer's energy is 4e4. Its inflow of 1 gives the board's about 4^2 / 3."""
    config = {
        "coefficient": 9.0 ** (np.indices((4, 4)).sum(axis=0) % 2),
        "source": 0,
        "boundary": {
            "xmin": {"dirichlet": 0},
            "xmax": {"robin": {"coefficient": 1e-4, "ambient": 1e4}},
        },
        "adapt": {"tolerance": 0.02},
    }
    result = msfem.run(config | {"method": "voxels"})
    error = result.summary["sharpening"]["relative_error_bound"] * result.energy_norm
    assert result.converged and error < 0.02 * 1.1 * (16 / 3) ** 0.5


def test_a_corrected_query_shows_the_sharpened_solution_that_it_bounds(tmp_path):
    """Each slice of an even board carries the geometric mean of its phases."""
    config = {
        "coefficient": 100.0 ** (np.indices((4, 4)).sum(axis=0) % 2),
        "source": 0,
        "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}},
        "coarse": {"cells": 2},
        "fine": {"degree": 1, "refine": 1, "assembly": "tensor"},
    }
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store", config=config) as store:
        result = store.query(correct=True)
        assert result.summary["sharpening"]["relative_error_bound"] < 0.15
        assert result.flux_array()[..., 0].sum(axis=0) == pytest.approx(10, rel=0.02)
