"""Coarse systems that rounding spoils give a result, or one message with a remedy."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import voxel_medium

import msfem_dolfinx
from msfem_dolfinx.core.errors import SolverError
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.online.system import CoarseSystem


def solve(matrix, load, **options):
    layout = DofLayout(MPI.COMM_SELF, np.arange(len(load))[None], len(load))
    matrices, constant = np.array([matrix], dtype=float), np.ones((1, len(load)))
    system = CoarseSystem("dual", layout, matrices, constant, SolverOptions(2, **options))
    try:
        return system.solve(np.array(load, dtype=float)[None, :, None]).ravel(), system.warning
    finally:
        system.destroy()


def test_a_matrix_that_is_singular_to_rounding_still_gives_a_solution():
    solution, _ = solve([[1, -1], [-1, 1]], [1, -1])
    assert solution[0] - solution[1] == pytest.approx(1)


def test_a_factorisation_that_fails_names_the_cause_and_a_remedy():
    layout = DofLayout(MPI.COMM_SELF, np.zeros((2, 1), dtype=np.int64), 1)
    cancelling = np.array([[[1.0]], [[-1.0]]])
    with pytest.raises(SolverError, match=r"dual solver failed: its matrix is singular.*`floor`"):
        CoarseSystem("dual", layout, cancelling, np.ones((2, 1)), SolverOptions(2))


def test_a_solution_that_is_not_finite_names_the_cause_and_a_remedy():
    with pytest.raises(SolverError, match=r"dual solver failed: it broke down.*solver\.kind"):
        solve([[1e-200, 0], [0, 1]], [1e200, 1])


def test_a_krylov_method_that_stops_early_says_why():
    petsc = {"pc_type": "none", "ksp_max_it": 1}
    _, warning = solve([[1, 0], [0, 5]], [1, 1], kind="iterative", petsc=petsc)
    assert "DIVERGED_MAX_IT" in warning and "ksp_max_it" in warning


def test_a_flux_that_passes_no_face_is_balanced():
    """Each element's inflow and outflow cancel, and leave only rounding to be balanced."""
    config = voxel_medium(np.ones((4, 16)), [np.arange(5.0), np.arange(17.0)])
    result = msfem_dolfinx.upscale(config | {"upscale": {"conditions": "flux"}})
    assert result.guarantee == "strict"
    for name, entry in result.effective.items():
        assert entry["lower"] <= (name[0] == name[1]) <= entry["upper"] < entry["lower"] + 1e-10


def test_flat_elements_with_one_traction_each():
    values = np.array([[[1e7, 1e6], [1e7, 1e6], [1e6, 1e7], [1, 10]]])
    config = voxel_medium(values, [np.array([70, 70.7]), np.linspace(0, 1e-4, 5)]) | {
        "upscale": {"conditions": "flux"},
        "fine": {"degree": 1, "refine": 1},
        "coarse": {"cells": [1, 2]},
        "basis": {"modes": 0},
        "estimator": {"modes": 0},
    }
    result = msfem_dolfinx.upscale(config)
    across = result.effective["yy"]
    assert result.guarantee == "strict"
    assert across["lower"] <= 1 / np.mean(1 / values[0, :, 1]) <= across["upper"]
