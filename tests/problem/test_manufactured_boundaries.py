"""Manufactured Robin and pure Neumann problems lie between both bounds."""

import sys
from pathlib import Path

import pytest
from mpi4py import MPI

sys.path.append(str(Path(__file__).resolve().parents[2] / "scripts"))

from campaigns import checks, commands, convection
from campaigns.draws import Draw


@pytest.mark.slow
@pytest.mark.parametrize("biot", [None, 1e-8, 1.0, 1e8])
@pytest.mark.parametrize(("dim", "seed"), [(1, 1), (2, 2), (3, 5)])
def test_the_error_and_the_quantities_are_enclosed(dim, seed, biot, tmp_path):
    """Without a Biot number, all parts are Neumann parts."""
    ends, smooth = "robin" if biot else "neumann", dim < 3 or not biot
    case = commands.run(convection.manufactured(Draw("robin", seed), dim, ends, smooth, biot=biot))
    case.config["fine"] |= {"degree": 1, "assembly": "tensor"}
    case.config["estimator"]["lower"] = "sharp"
    case.write(tmp_path)
    [(summary, solution)] = checks.solve(case, tmp_path, MPI.COMM_SELF)
    assert summary["guarantee"] != "none"
    assert list(checks.faults(summary, solution, case.truths[0])) == []
    assert summary["error_lower_bound"] > 0
