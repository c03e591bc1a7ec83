"""What `msfem check` foresees. The benchmarks judge its times."""

import numpy as np
import pytest
from mpi4py import MPI

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.workflows.forecast import forecast_run
from msfem_dolfinx.workflows.setup import create_problem


@pytest.mark.parametrize("is_open", [True, False])
def test_closed_pores_do_not_stop_the_check_of_an_upscaling(is_open):
    pores = np.zeros((70, 70))
    pores[10:15, 10:15], pores[30:40] = 1, is_open
    lines = msfem.check({"coefficient": {"array": pores}})
    assert any(line.startswith("only `msfem upscale`") for line in lines)
    assert sum(line.startswith("cost of `msfem upscale`: roughly") for line in lines) == 1
    with pytest.raises(msfem.InputError, match="no steady state" if is_open else "Dirichlet part"):
        msfem.check({"coefficient": {"array": pores}, "source": 1})


def test_identical_elements_are_foreseen_to_need_less_memory(monkeypatch):
    monkeypatch.setattr("msfem_dolfinx.workflows.forecast.resident_bytes", lambda: 0)
    monkeypatch.setattr("msfem_dolfinx.workflows.forecast._TRIALS", 10)

    def size(values):
        keys = {"coarse": {"cells": 40}, "fine": {"refine": 1, "degree": 1, "assembly": "tensor"}}
        config = load_config({"coefficient": {"array": values}, **keys}, ())
        return forecast_run(create_problem(config, MPI.COMM_SELF), 1).bytes

    values = 1 + np.random.default_rng(0).random((320, 320))
    assert size(np.tile(values[:8, :8], (40, 40))) < 0.7 * size(values)
