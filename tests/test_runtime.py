import json
import os
import sys
import textwrap
from subprocess import check_output

import pytest

THREADS = """
    import json, sys
    from msfem_dolfinx.core import runtime

    if sys.argv[1] == "command":
        runtime.default_to_one_thread()
    import scipy.linalg, threadpoolctl

    if sys.argv[1] == "API":
        runtime.one_thread().__enter__()
    print(json.dumps(threadpoolctl.threadpool_info()))
"""


@pytest.mark.slow
@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="one thread is all there can be")
@pytest.mark.parametrize("front_end", ["command", "API"])
@pytest.mark.parametrize("variable", ["MKL", "OPENBLAS", "OMP"])
def test_a_library_has_one_thread_unless_a_variable_that_it_reads_is_set(front_end, variable):
    others = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    command = [sys.executable, "-c", textwrap.dedent(THREADS), front_end]
    pools = json.loads(check_output(command, env=others | {f"{variable}_NUM_THREADS": "2"}))
    assert pools
    for pool in pools:
        is_own = pool["internal_api"] == variable.lower()
        reads = variable == "OMP" or (is_own and pool.get("threading_layer") != "openmp")
        assert pool["num_threads"] == 1 + reads, pool


def test_runs_and_writes_after_the_user_has_loaded_petsc_solvers(mpirun, tmp_path):
    script = """
        import sys
        from mpi4py import MPI
        from dolfinx.fem.petsc import LinearProblem
        import msfem_dolfinx as msfem

        config = {"coefficient": 2, "domain": {"box": [0, 1]}, "output": {"pictures": False}}
        print(msfem.run(config, output=sys.argv[1]).energy_norm ** 2)
    """
    done = mpirun(1, "-c", textwrap.dedent(script), tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert abs(float(done.stdout) - 1 / 24) < 1e-10
    assert (tmp_path / "out" / "solution.h5").exists()
