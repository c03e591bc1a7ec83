"""The coarse solver against SciPy's, and shared matrices against copies."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import evaluate, log_normal, voxel_medium
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

import msfem_dolfinx
from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.offline import stage
from msfem_dolfinx.offline.reduce.records import stack
from msfem_dolfinx.online import system as whole_system
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.online.system import CoarseSystem

COMM = MPI.COMM_WORLD
TILED = voxel_medium(np.tile(log_normal((3, 3)), (8, 8))) | {
    "fine": {"refine": 1, "degree": 1, "assembly": "tensor"},
    "basis": {"modes": 1},
    "coarse": {"cells": 8},
    "estimator": {"sharpen": 0},
}
FLOW = {"boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}, "source": 1}


def random_system(seed, elements):
    """Elements may lack unknowns or have one twice, and some unknowns have no element."""
    rng, size = np.random.default_rng(seed), 3 * elements + 9
    dofs = 3 * np.arange(elements)[:, None] + rng.integers(0, 12, (elements, 8))
    dofs[rng.random(dofs.shape) < 0.1] = -1
    roots = rng.normal(size=(elements, 9, 8)) * 10.0 ** rng.uniform(-15, -9, size)[dofs][:, None]
    matrices = roots.transpose(0, 2, 1) @ roots
    own = Partition.even(elements, COMM.size).owned(COMM.rank)
    layout = DofLayout(COMM, dofs[own], len(Partition.even(size, COMM.size).owned(COMM.rank)))
    ones = np.ones(layout.dofs.shape)
    system = CoarseSystem("primal", layout, matrices[own], ones, SolverOptions(2))
    return system, dofs, matrices, own


@pytest.mark.parametrize(("elements", "cases"), [(1, 2), (2, 1), (7, 1), (60, 1), (60, 5)])
def test_the_solution_is_the_assembled_systems(elements, cases):
    system, dofs, matrices, own = random_system(elements, elements)
    size, sizes = dofs.max() + 1, np.sqrt(np.einsum("eii->ei", matrices))[:, :, None]
    loads = sizes * np.random.default_rng(0).normal(size=(*dofs.shape, cases))
    rows, columns = np.broadcast_arrays(dofs[:, :, None] % (size + 1), dofs[:, None] % (size + 1))
    matrix = coo_array((matrices.ravel(), (rows.ravel(), columns.ravel()))).tocsr()
    summed, expected = np.zeros((2, size + 1, cases))
    np.add.at(summed, dofs, loads)
    used = np.unique(dofs[dofs >= 0])
    scales = matrix.diagonal()[used, None] ** -0.5
    scaled = (matrix[used][:, used] * scales * scales.T).tocsc()
    expected[used] = scales * spsolve(scaled, scales * summed[used]).reshape(-1, cases)
    found = system.solve(loads[own])
    system.destroy()
    assert sizes[own] * found == pytest.approx((sizes * expected[dofs])[own], abs=1e-9)


def test_a_run_holds_the_factors_of_one_problem_at_a_time(monkeypatch):
    made, alive, make = [], [], CoarseSystem.__init__

    def watched(self, name, *arguments):
        if name != "balance":
            alive.append(sum(bool(earlier.ksp) for earlier in made))
            made.append(self)
        make(self, name, *arguments)

    monkeypatch.setattr(CoarseSystem, "__init__", watched)
    evaluate(TILED | FLOW | {"estimator": {"sharpen": 0, "lower": "sharp"}})
    assert alive == [0, 0, 0]  # primal, dual, and with the surplus modes


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        FLOW,
        FLOW | {"solver": {"kind": "iterative"}},
        FLOW | {"basis": {"kind": "oversampled"}, "estimator": {"sharpen": 0, "flux": "eet"}},
        {"upscale": {"conditions": "periodic"}},
    ],
)
def test_sharing_changes_no_answer(settings, monkeypatch):
    solve = msfem_dolfinx.upscale if "upscale" in settings else msfem_dolfinx.run
    with monkeypatch.context() as patch:
        patch.setattr(stage, "stack_records", stack)
        plain = solve(TILED | settings).summary
    found = solve(TILED | settings).summary
    assert found["guarantee"] == "strict"
    for key in ("error_bound", "error_lower_bound", "energy_norm"):
        assert found[key] == pytest.approx(plain[key], rel=1e-6)


def test_identical_elements_hold_one_matrix():
    reduced = evaluate(TILED | FLOW).stage.records.reduced
    assert len(reduced.flux.modes) == len(reduced.closed) == len(reduced.flux.constant) == 64
    assert reduced.flux.constant.strides[0] == 0
    assert len(reduced.flux.modes.distinct) == len(reduced.enriched.modes.distinct) <= 25


def test_a_store_of_identical_elements_answers_as_a_run(tmp_path):
    msfem_dolfinx.write_store(TILED | FLOW | {"store": {"degree": 0}}, tmp_path / "store")
    with msfem_dolfinx.open_store(tmp_path / "store") as store:
        found = store.query().error_bound
    assert found == pytest.approx(msfem_dolfinx.run(TILED | FLOW).error_bound, rel=1e-6)


def test_three_ranks_find_the_same(mpirun):
    done = mpirun(3, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    whole_system._STASHED = 20  # so that the elements' matrices are assembled in parts
    for count in (2, 60):  # with 2, a rank has no element
        test_the_solution_is_the_assembled_systems(count, 3)
