"""The iterative coarse solvers, against the direct ones."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import evaluate, log_normal, voxel_medium

import msfem_dolfinx
from msfem_dolfinx.online import solver, two_level
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.model import CoarseModel, each_load

FLOW = {"boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}, "source": 1}
FINE = {
    "fine": {"refine": 1, "degree": 1, "assembly": "tensor"},
    "basis": {"modes": 2},
    "estimator": {"sharpen": 0},
}
PLANE = voxel_medium(log_normal((24, 24))) | FINE | {"coarse": {"cells": 6}}
PORES = voxel_medium(log_normal((24, 24)) * (np.random.default_rng(0).random((24, 24)) < 0.8))
NO_LEVEL = {"boundary": {"xmin": {"neumann": 1}, "xmax": {"neumann": -1}}, "source": 0}
CASES = {
    "voids": PLANE | PORES | FLOW | {"source": 0, "basis": {"modes": 3}},
    "2D": PLANE | FLOW,
    "3D": voxel_medium(log_normal((9, 9, 9))) | FINE | FLOW | {"coarse": {"cells": 3}},
    "no free vertex": PLANE | {"source": 1, "coarse": {"cells": [3, 1]}},
    "unsymmetric": PLANE | FLOW | {"basis": {"kind": "oversampled", "test": "petrov-galerkin"}},
    "periodic": PLANE | {"upscale": {"conditions": "periodic"}},
    "periodic voids": PLANE | PORES | {"upscale": {"conditions": "periodic"}},
    "flux": PLANE | {"upscale": {"conditions": "flux"}},
}


@pytest.fixture
def nothing_is_factorised(monkeypatch):
    monkeypatch.setattr(solver, "_LARGEST_DIRECT", dict.fromkeys((1, 2, 3), 0))


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
    solver_keys = {"kind": "iterative", "petsc": {"ksp_max_it": 400, "primal_ksp_max_it": 50}}
    result = msfem_dolfinx.run(config | {"solver": solver_keys})
    assert not result.summary["warnings"]
    assert result.error_bound == pytest.approx(msfem_dolfinx.run(config).error_bound, rel=1e-6)


def test_a_star_is_a_vertex_with_the_edges_that_meet_in_it():
    """Three squares in a row below three more. Unknowns 0 and 1 are the inner vertices."""
    dofs = [[0, 2, 3, 4], [0, 1, 4, 5, 6], [1, 6, 7], [0, 2, 3, 8], [0, 1, 5, 8, 9], [1, 7, 9]]
    layout = DofLayout(MPI.COMM_SELF, np.array([[*row, -1, -1][:5] for row in dofs]), 11)
    stars = two_level._stars(layout, two_level._entities(layout))
    assert [star.tolist() for star in stars] == [[0, 2, 3, 4, 5, 8], [1, 5, 6, 7, 9]]


def test_a_stars_inverse_is_definite_when_rounding_leaves_its_modes_dependent():
    scaling = np.outer(*2 * [[1e-3, 1, 1e3]])
    block = np.array([[1, 1 + 1e-9, 0], [1 + 1e-9, 1, 0], [0, 0, 1]])
    inverse = two_level._inverse(block * scaling, True) * scaling
    assert np.linalg.eigvalsh(inverse)[:2] == pytest.approx([0.5, 1], rel=1e-6)


def test_several_ranks_get_the_direct_solvers_answer(mpirun):
    done = mpirun(2, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    for config in (CASES["voids"], PLANE | NO_LEVEL):
        direct, iterative = (
            msfem_dolfinx.run(config | {"solver": {"kind": kind}})
            for kind in ("direct", "iterative")
        )
        assert iterative.warnings == direct.warnings
        assert iterative.error_bound == pytest.approx(direct.error_bound, rel=1e-6)
