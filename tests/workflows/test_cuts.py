"""Elements whose sides lie inside voxels, against closed forms. Run as a script, it checks them."""

import numpy as np
import pytest

import msfem_dolfinx as msfem
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.offline import stage

OBNOSOV = 3**-0.5
"""The conductivity of a square array of square holes that take a quarter of the area."""
QUARTER = np.array([[1.0, 1], [1, 0]])
CELL = np.block([[QUARTER, QUARTER[:, ::-1]], [QUARTER[::-1], QUARTER[::-1, ::-1]]])
NATIVE = {"fine": {"assembly": "tensor"}}
ENDS = {
    "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
    "quantities": {"inflow": {"flux": "xmin"}},
}


def holds(result, interval, value, width):
    assert result.guarantee == "strict"
    assert interval["lower"] <= value <= interval["upper"] < interval["lower"] + width


def upscaled(medium, config=None, **keys):
    keys = {"directions": ["x"], **keys}
    return msfem.upscale({"coefficient": medium, "upscale": keys} | NATIVE | (config or {}))


def more_elements_than_voxels():
    for coarse in ({}, {"cells": 3}):
        adapt = {"tolerance": 1e-3, "max_iterations": 2}
        result = upscaled(QUARTER, {"coarse": coarse, "adapt": adapt})
        assert result.converged and result.summary["elements"] > QUARTER.size
        holds(result, result.effective["xx"], OBNOSOV, 1e-3)


def blocks():
    result = upscaled(CELL, blocks=2)
    for block in result.summary["blocks"]:
        holds(result, block["effective"]["xx"], OBNOSOV, 1e-3)


def a_void_beyond_the_periodic_wrap():
    result = upscaled(QUARTER[::-1, ::-1], {"coarse": {"cells": 4}}, conditions="periodic")
    holds(result, result.effective["xx"], OBNOSOV, 1e-2)


def a_prism():
    config = {"coarse": {"cells": [4, 3, 1]}, "estimator": {"sharpen": 0}}
    result = upscaled(np.array([QUARTER] * 2), config)
    holds(result, result.effective["xx"], OBNOSOV, 2e-2)


def an_element_halved_beside_a_void():
    config = {"coefficient": np.tile(CELL[:2], 5), "coarse": {"cells": [1, 2]}}
    result = msfem.run(config | ENDS | NATIVE | {"adapt": {"tolerance": 0.04}})
    assert result.converged and result.summary["elements"] > 2
    holds(result, result.quantities["inflow"], OBNOSOV / 10, 1e-5)


def pores_that_meet_at_a_corner():
    result = msfem.run({"coefficient": np.eye(2), "coarse": {"cells": [6, 4]}} | ENDS | NATIVE)
    holds(result, result.quantities["inflow"], 0, 1e-12)


def elements_that_differ_in_a_very_thin_voxel():
    thin = 2.0**-43
    rod = {"array": np.where(np.arange(12) == 6, thin, 1), "spacing": [[thin, 1 - thin] * 6]}
    result = msfem.run({"coefficient": rod, "coarse": {"cells": 6}} | ENDS | NATIVE)
    holds(result, result.quantities["inflow"], 1 / 7, 0.02)


CASES = [
    more_elements_than_voxels,
    blocks,
    a_void_beyond_the_periodic_wrap,
    a_prism,
    an_element_halved_beside_a_void,
    pores_that_meet_at_a_corner,
    elements_that_differ_in_a_very_thin_voxel,
]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_one_rank(case):
    case()


def test_three_ranks(mpirun):
    done = mpirun(3, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr


def test_a_checkpoint_with_cracked_elements_is_solved_again(tmp_path, monkeypatch):
    class CtrlC(Progress):
        def start(self, name, *arguments, **keys):
            if name == "output":
                raise KeyboardInterrupt

    def cracked(medium, element, sides):
        masks = {side: np.arange(element.grid.side(side).cell_count) < 0 for side in sides}
        return {side: mask for side, mask in masks.items() if element.index == 0}

    np.save(tmp_path / "a.npy", CELL[:2])
    config = {"coefficient": {"file": tmp_path / "a.npy"}, "adapt": {"tolerance": 0.9}}
    config |= ENDS | NATIVE | {"output": {"pictures": False}}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stage, "open_facets", cracked)
        msfem.run(config, output=tmp_path / "out", progress=CtrlC())
    resumed = msfem.run(config, output=tmp_path / "out")
    assert 0 < resumed.summary["local_solves"] < msfem.run(config).summary["local_solves"]
    holds(resumed, resumed.quantities["inflow"], OBNOSOV / 2, 1e-2)


if __name__ == "__main__":
    for each in CASES:
        each()
