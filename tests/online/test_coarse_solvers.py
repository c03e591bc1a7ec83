"""The iterative coarse solvers, against the direct ones."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import evaluate, log_normal, voxel_medium
from scipy.sparse import csr_array

from petsc4py import PETSc

import msfem_dolfinx
from msfem_dolfinx.online import solver, two_level
from msfem_dolfinx.online.model import CoarseModel, each_load

FLOW = {"boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}, "source": 1}
FINE = {
    "fine": {"refine": 1, "degree": 1, "assembly": "tensor"},
    "basis": {"modes": 2},
    "estimator": {"sharpen": 0},
}
PLANE = voxel_medium(log_normal((24, 24))) | FINE | {"coarse": {"cells": 6}}
CASES = {
    "2D": PLANE | FLOW,
    "3D": voxel_medium(log_normal((9, 9, 9))) | FINE | FLOW | {"coarse": {"cells": 3}},
    "no free vertex": PLANE | {"source": 1, "coarse": {"cells": [3, 1]}},
    "unsymmetric": PLANE | FLOW | {"basis": {"kind": "oversampled", "test": "petrov-galerkin"}},
    "periodic": PLANE | {"upscale": {"conditions": "periodic"}},
    "flux": PLANE | {"upscale": {"conditions": "flux"}},
}


@pytest.fixture
def nothing_is_factorised(monkeypatch):
    monkeypatch.setattr(solver, "_LARGEST_DIRECT", dict.fromkeys((1, 2, 3), 0))


@pytest.mark.parametrize("name", CASES)
def test_large_problems_get_the_direct_solvers_answer(name, request):
    solve = msfem_dolfinx.upscale if "upscale" in CASES[name] else msfem_dolfinx.run
    direct = solve(CASES[name])
    request.getfixturevalue("nothing_is_factorised")
    iterative = solve(CASES[name])
    assert iterative.guarantee == "strict"
    assert iterative.summary["warnings"] == direct.summary["warnings"]
    assert iterative.error_bound == pytest.approx(direct.error_bound, rel=1e-6)
    assert iterative.energy_norm == pytest.approx(direct.energy_norm, rel=1e-6)


@pytest.mark.usefixtures("nothing_is_factorised")
def test_an_iterative_balance_mends_a_loose_dual_solve():
    loose = msfem_dolfinx.run(CASES["3D"] | {"solver": {"petsc": {"dual_ksp_max_it": 1}}})
    assert loose.guarantee == "strict"
    assert loose.error_bound > 1.001 * msfem_dolfinx.run(CASES["3D"]).error_bound


@pytest.mark.parametrize(
    "petsc",
    [
        {"pc_type": "gamg"},
        {"pc_gamg_threshold": 0.01},
        {"mg_coarse_pc_type": "lu"},
        {"mg_coarse_sub_pc_type": "cholesky"},
        {"mg_fine_ksp_max_it": 3},
        {"pc_lower_pc_type": "jacobi"},
        {"ksp_type": "bicg"},
        {"ksp_type": "richardson"},
    ],
)
def test_other_multigrid_options_take_effect(petsc):
    result = msfem_dolfinx.run(CASES["2D"] | {"solver": {"kind": "iterative", "petsc": petsc}})
    assert not result.summary["warnings"]
    assert result.error_bound == pytest.approx(msfem_dolfinx.run(CASES["2D"]).error_bound)


def test_iterations_do_not_grow_with_the_elements_as_they_do_on_one_level():
    def iterations(cells, petsc):
        medium = voxel_medium(np.tile(log_normal((4, 4)), (cells, cells)))
        records = evaluate(medium | FINE | FLOW | {"coarse": {"cells": cells}}).stage.records
        options = solver.SolverOptions(2, "iterative", petsc)
        with CoarseModel(MPI.COMM_WORLD, records, options) as model:
            model.solve(each_load(records))
            return model.primal.system.ksp.getIterationNumber()

    one_level = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
    assert iterations(32, one_level) > 2 * iterations(8, one_level)
    assert iterations(32, {}) < 1.5 * iterations(8, {})


def test_high_contrast_in_3d_converges():
    medium = voxel_medium(log_normal((12, 12, 12), deviation=4))
    config = medium | FINE | FLOW | {"coarse": {"cells": 3}, "basis": {"modes": 4}}
    solver_keys = {"kind": "iterative", "petsc": {"ksp_max_it": 400}}
    result = msfem_dolfinx.run(config | {"solver": solver_keys})
    assert not result.summary["warnings"]
    assert result.error_bound == pytest.approx(msfem_dolfinx.run(config).error_bound, rel=1e-6)


def test_incomplete_factors_stay_definite_whatever_the_scale_of_each_unknown():
    """Kershaw's matrix is positive definite, and its plain incomplete factors are not."""
    kershaw = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    scaling = np.outer(*2 * [[1e-3, 1, 1e3, 10]])
    given = csr_array(kershaw * scaling)
    arrays = given.indptr, given.indices, given.data
    matrix = PETSc.Mat().createAIJ(4, csr=arrays, comm=PETSc.COMM_SELF)
    factors, inverse = two_level._incomplete_factors(matrix, True), []
    for unit in np.eye(4):
        factors.apply(PETSc.Vec().createWithArray(unit), found := matrix.createVecRight())
        inverse.append(found.array.copy())
    spectrum = np.linalg.eigvals(inverse * scaling @ kershaw).real
    assert 0 < spectrum.max() < 100 * spectrum.min()
    assert (matrix.getValuesCSR()[2] == given.data).all()
