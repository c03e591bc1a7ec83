"""Every variant of the paper, with both fluxes, against plain fine solutions."""

import json
from functools import cache
from itertools import product

import numpy as np
import pytest
import reference
import variants
from mpi4py import MPI
from variants import BASES

import msfem_dolfinx as msfem
from msfem_dolfinx.config.examples import example_path

FLUXES = ("optimal", "eet")
GEOMETRIES = {
    "line": (1, {}),
    "slit": (2, variants.SLIT),
    "notch": (2, {"remove": {"notch": [[2 / 3, 2 / 3], [1, 1]]}}),
    "cube": (3, {}),
}


@cache
def fine_solution(geometry):
    dim, cuts = GEOMETRIES[geometry]
    nodes = reference.uniform([variants.VOXELS[dim] * (2 if dim == 3 else 4)] * dim)
    medium = reference.voxels(variants.field(dim))
    return reference.solve(nodes, medium, 1, variants.boundary(dim), **cuts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("geometry", "basis"),
    [
        *product(["line", "slit"], BASES),
        *product(["notch"], ["oscillatory", "oversampled"]),
        *product(["cube"], ["linear", "petrov-galerkin", "composed-oversampled", "taylor"]),
    ],
)
def test_the_bound_holds_and_the_optimal_flux_is_the_better(geometry, basis):
    (dim, cuts), exact = GEOMETRIES[geometry], fine_solution(geometry)
    optimal, eet = (msfem.run(variants.config(dim, basis, flux, cuts)) for flux in FLUXES)
    error = exact.error(optimal)
    assert optimal.guarantee == eet.guarantee == "strict"
    assert eet.potential_energy == pytest.approx(optimal.potential_energy, rel=1e-9)
    assert error <= optimal.error_bound <= 1.4 * error
    assert optimal.error_bound * (1 - 1e-6) <= eet.error_bound <= 2.5 * error


@pytest.mark.parametrize("basis", BASES)
def test_in_1d_the_bound_is_the_true_error(basis):
    overrides = [f"basis={json.dumps(BASES[basis])}"]
    result = msfem.run(example_path("oned"), overrides=overrides)
    least, most = reference.example_error("oned", result.summary)
    assert least <= result.error_bound <= (1 + 1e-3) * most


def test_in_1d_eet_is_as_sharp_on_the_papers_finest_grid():
    result = msfem.run(example_path("oned"), overrides=["estimator.flux=eet"])
    least, most = reference.example_error("oned", result.summary)
    assert least <= result.error_bound <= (1 + 1e-3) * most


@pytest.mark.slow
def test_the_crack_examples_bound_holds():
    overrides = ["coarse.cells=2", "fine.size=eps", "estimator={flux: eet, refine: 3}"]
    result = msfem.run(example_path("crack"), overrides=overrides)
    assert result.guarantee == "quadrature"
    assert result.error_bound >= reference.example_error("crack", result.summary)[1]


def test_an_order_that_the_fine_space_cannot_hold_is_refused():
    config = variants.config(3, {"kind": "composed", "order": 4}, coarse={"cells": 4})
    with pytest.raises(msfem.InputError, match=r"basis\.order.*5 fine nodes"):
        msfem.run(config)


def test_every_variant_is_the_same_on_one_and_three_ranks(mpirun):
    # Without this, waiting ranks of MPICH spin, and starve the others of a small machine.
    finished = mpirun(3, variants.__file__, env={"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"})
    assert finished.returncode == 0, finished.stderr
    parallel, serial = json.loads(finished.stdout), variants.results(MPI.COMM_SELF)
    assert parallel.keys() == serial.keys()
    for name, numbers in serial.items():
        np.testing.assert_allclose(parallel[name], numbers, rtol=1e-8, err_msg=name)
