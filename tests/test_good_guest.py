"""Inside a caller's script: its messages, its communicators and its PETSc options are its own."""

import gc
from contextlib import contextmanager

import numpy as np
import pytest
from mpi4py import MPI

from petsc4py import PETSc

import msfem_dolfinx as msfem
from msfem_dolfinx.core.parallel import private

CONFIG = {
    "coefficient": np.exp(np.random.default_rng(0).normal(size=(12, 12))),
    "coarse": {"cells": 3},
    "fine": {"degree": 1, "refine": 1, "assembly": "tensor"},
    "estimator": {"sharpen": 0},
    "output": {"pictures": False},
}
POOR = {"ksp_type": "cg", "ksp_max_it": 1, "pc_type": "none"}


def with_a_pending_receive(folder):
    comm = MPI.COMM_WORLD
    pending = comm.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)
    result = msfem.run(CONFIG, output=f"{folder}/run")
    result.function()
    msfem.upscale(CONFIG)
    msfem.write_store(CONFIG, f"{folder}/store")
    with msfem.open_store(f"{folder}/store") as store:
        assert store.query(source=1).energy_norm == pytest.approx(result.energy_norm, rel=1e-3)
    study = msfem.study(CONFIG | {"study": {"source": [1, 2]}}, output=f"{folder}/study")
    assert not study.failed
    assert not pending.test()[0]
    comm.Barrier()
    comm.send("the caller's", dest=1 - comm.rank)
    assert pending.wait() == "the caller's"


def test_a_callers_pending_receive_gets_only_the_callers_message(mpirun, tmp_path):
    script = f"import test_good_guest as t; t.with_a_pending_receive({str(tmp_path)!r})"
    process = mpirun(2, "-m", "mpi4py", "-c", script, timeout=200)
    assert process.returncode == 0, process.stderr


def test_thousands_of_calls_do_not_use_up_the_communicators():
    """MPICH has 2,048."""
    kept = [private(MPI.COMM_SELF) for _ in range(3000)]
    assert len({comm.py2f() for comm in kept}) == 1 and kept[0] != MPI.COMM_SELF
    for _ in range(3000):
        comm = MPI.COMM_SELF.Dup()
        private(comm)
        comm.Free()


def test_a_result_outlives_the_callers_communicator_and_then_frees_its_own():
    freed, comm = [], MPI.COMM_SELF.Dup()
    key = MPI.Comm.Create_keyval(delete_fn=lambda *_: freed.append(True))
    result = msfem.run(CONFIG, comm=comm)
    private(comm).Set_attr(key, None)
    before = result.to_array()
    comm.Free()
    gc.collect()
    assert not freed
    np.testing.assert_array_equal(result.to_array(), before)
    del result
    gc.collect()
    assert freed


@contextmanager
def in_the_database(options, prefix=""):
    database = PETSc.Options(prefix or None)
    for key, value in options.items():
        database[key] = value
    try:
        yield database
    finally:
        for key in options:
            database.delValue(key)


@pytest.mark.parametrize("prefix", ["", "dual_"])
def test_a_callers_petsc_options_change_nothing_and_stay(prefix):
    alone = msfem.run(CONFIG)
    with in_the_database(POOR, prefix) as database:
        before = database.getAll()
        result = msfem.run(CONFIG)
        assert database.getAll() == before
    assert (result.error_bound, result.warnings) == (alone.error_bound, [])


@pytest.mark.parametrize("prefix", ["msfem_", "msfem_primal_", "msfem_dual_"])
def test_options_with_our_prefixes_act(prefix):
    alone = msfem.run(CONFIG)
    with in_the_database(POOR, prefix):
        result = msfem.run(CONFIG)
        assert all(PETSc.Options().used(prefix + key) for key in POOR)
    assert result.error_bound > 1.01 * alone.error_bound
    assert not [text for text in result.warnings if "did not use" in text]


def test_only_an_option_that_no_solver_took_is_called_unused():
    petsc = {"primal_ksp_type": "gmres", "ksp_gmres_restart": 7, "ksp_no_such": 1}
    result = msfem.run(CONFIG | {"solver": {"petsc": petsc}})
    assert result.warnings == ["PETSc did not use the option -ksp_no_such."]
