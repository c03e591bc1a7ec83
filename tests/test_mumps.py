"""MUMPS gets more workspace when it asks, and a want of memory is called that."""

import numpy as np
import pytest
from mpi4py import MPI

from petsc4py import PETSc

import msfem_dolfinx as msfem
from msfem_dolfinx.core import mumps
from msfem_dolfinx.core.errors import SolverError
from msfem_dolfinx.fem.backends import dolfinx as local
from msfem_dolfinx.mesh.grid import BoxGrid
from msfem_dolfinx.online import system
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.solver import SolverOptions

TOO_LITTLE = -90
SQUARE = {
    "source": 1,
    "domain": {"box": [[0, 0], [1, 1]]},
    "coarse": {"cells": 1},
    "basis": {"kind": "linear"},
}


def coarse_solution(comm, **petsc):
    """Of a system on a grid of 16^3 cubes, whose solution is 1."""
    topology = BoxGrid([16, 16, 16]).topology
    dofs = topology.cells[comm.rank :: comm.size].astype(np.int64)
    owned = len(range(comm.rank, topology.node_count(1), comm.size))
    matrices, ones = np.tile(np.eye(8) + 1, (len(dofs), 1, 1)), np.ones(dofs.shape)
    options = SolverOptions(3, "direct", petsc)
    coarse = system.CoarseSystem("primal", DofLayout(comm, dofs, owned), matrices, ones, options)
    solution = coarse.solve(9 * ones[:, :, None])
    coarse.destroy()
    return solution


def check_coarse(comm):
    with pytest.raises(SolverError, match=r"more memory than mat_mumps_icntl_23.*iterative"):
        coarse_solution(comm, mat_mumps_icntl_23=1)
    with pytest.raises(SolverError, match="more working memory than mat_mumps_icntl_14"):
        coarse_solution(comm, mat_mumps_icntl_14=TOO_LITTLE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(system, "_ROOM", TOO_LITTLE)
        assert coarse_solution(comm) == pytest.approx(1)


def test_a_coarse_solver_takes_more_room_unless_an_option_forbids():
    check_coarse(MPI.COMM_SELF)


def test_all_ranks_take_more_room_or_fail_together(mpirun):
    script = "import test_mumps as t; t.check_coarse(t.MPI.COMM_WORLD)"
    done = mpirun(2, "-m", "mpi4py", "-c", script)
    assert done.returncode == 0, done.stderr


def test_a_local_solver_takes_more_room_and_names_a_want_of_it(monkeypatch):
    def run(assembly):
        fine = {"cells": 70, "degree": 1, "assembly": assembly}
        return msfem.run(SQUARE | {"coefficient": "2 + x", "fine": fine}).error_bound

    monkeypatch.setattr(local, "_ROOM", TOO_LITTLE)
    with monkeypatch.context() as patch:
        patch.setattr(mumps, "_MORE_ROOM", ())
        with pytest.raises(SolverError, match=r"local problem failed.*memory.*coarse\.cells"):
            run("dolfinx")
    assert run("dolfinx") == pytest.approx(run("tensor"))


def test_petscs_own_want_of_memory_is_not_blamed_on_the_options(monkeypatch):
    def allocate(*_):
        raise PETSc.Error(55)  # PETSC_ERR_MEM

    monkeypatch.setattr("msfem_dolfinx.online.solver._set_near_null_space", allocate)
    with pytest.raises(SolverError, match="PETSc ran out of memory"):
        coarse_solution(MPI.COMM_SELF, ksp_type="preonly")
