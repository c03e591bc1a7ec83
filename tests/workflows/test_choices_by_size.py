"""What the defaults spend on the bounds, as the medium grows."""

import numpy as np
import pytest
from problems import log_normal, voxel_medium

import msfem_dolfinx as msfem
from msfem_dolfinx.workflows import sharpening

FLOW = {
    "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
    "fine": {"assembly": "tensor"},
}


def test_the_steps_of_sharpening_taper_off(monkeypatch):
    monkeypatch.setattr(sharpening, "_FEW_CELLS", 100)
    monkeypatch.setattr(sharpening, "_TAPER", {2: (4, 500)})
    config = FLOW | {"coarse": {"cells": [1, 2]}}
    runs = [msfem.run(voxel_medium(log_normal((n, 10))) | config) for n in (11, 25, 49, 50)]
    steps = [run.summary.get("sharpening", {}).get("steps") for run in runs]
    assert steps == [8, 6, 2, None]
    assert all(("probe" in run.summary["solves_by_kind"]) == (run is runs[-1]) for run in runs)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(24, 24), (6, 6, 6)])
@pytest.mark.parametrize("contrast", [10, 1e4, 1e8])
def test_sharpening_alone_finds_the_lower_bound_of_the_bubbles(shape, contrast):
    values = np.where(np.random.default_rng(0).random(shape) < 0.5, contrast, 1.0)
    config = voxel_medium(values) | FLOW
    default, both = (
        msfem.run(config | {"estimator": {"lower": lower}}).summary for lower in ("auto", "sharp")
    )
    assert "probe" in both["solves_by_kind"].keys() - default["solves_by_kind"].keys()
    assert default["error_lower_bound"] > 0.99 * both["error_lower_bound"] > 0


def test_a_store_keeps_its_bubbles_as_its_queries_are_not_sharpened(tmp_path):
    config = voxel_medium(log_normal((8, 8))) | FLOW | {"store": {"degree": 0}}
    assert "probe" in msfem.write_store(config, tmp_path / "store")["solves_by_kind"]


def test_a_source_that_varies_within_the_cells_keeps_the_bubbles():
    config = voxel_medium(log_normal((12, 12))) | {"source": "sin(40*x) * sin(31*y)"}
    config["fine"] = {"degree": 1, "refine": 1, "assembly": "tensor"}
    default, both = (msfem.run(config | {"estimator": {"lower": n}}) for n in ("auto", "sharp"))
    assert default.error_lower_bound == both.error_lower_bound > 0
