import textwrap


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
