"""A weak Robin layer does not meet a tolerance. Run as a script, it checks that."""

import numpy as np
import pytest

import msfem_dolfinx as msfem

LAYERS = np.array([1.0, 1000, 1, 1000])
TOLERANCE = 0.02


def check(boundary, in_layers):
    """A unit source in layers across x, of width 1. `in_layers` is the Robin layer's energy."""
    config = {"coefficient": np.tile(LAYERS, (2, 1)), "source": 1, "boundary": boundary}
    config |= {"fine": {"degree": 1, "assembly": "tensor"}, "adapt": {"tolerance": TOLERANCE}}
    result = msfem.run(config)
    left = 4 - np.arange(4)  # the flux at each layer's start
    in_medium = 2 * ((left**3 - (left - 1) ** 3) / 3 / LAYERS).sum()
    first, last = result.summary["history"][0], result.summary["history"][-1]
    assert first["relative_error_bound"] < TOLERANCE < first["error_bound"] / in_medium**0.5
    assert result.converged and result.error_bound <= TOLERANCE * in_medium**0.5
    assert first["measure"] == pytest.approx(first["error_bound"] / in_medium**0.5, rel=0.02)
    assert last["energy_norm"] ** 2 == pytest.approx(in_medium + in_layers, rel=1e-6)


def weak(h):
    check({"xmin": {"robin": {"coefficient": h, "ambient": 20}}}, 2 * 4**2 / h)


@pytest.mark.parametrize("h", [1e-3, 1e-6])
def test_the_tolerance_is_a_share_of_the_norm_in_the_medium(h):
    weak(h)


def test_three_ranks(mpirun):
    done = mpirun(3, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr


def test_a_medium_at_its_ambient_value_needs_no_refining():
    robin = {"all": {"robin": {"coefficient": 1e-3, "ambient": 20}}}
    config = {"coefficient": np.ones((2, 2)), "boundary": robin, "adapt": {"tolerance": 0.01}}
    result = msfem.run(config | {"fine": {"assembly": "tensor"}})
    assert result.converged and len(result.summary["history"]) == 1


if __name__ == "__main__":
    weak(1e-3)
