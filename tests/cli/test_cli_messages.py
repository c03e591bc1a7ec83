"""What the command says about its input, its machine and an interrupt."""

import os
import signal

import numpy as np
import pytest
from test_cli import read_summary, write_config

import dolfinx
from petsc4py import PETSc

from msfem_dolfinx.cli import doctor
from msfem_dolfinx.cli.commands import main
from msfem_dolfinx.output.console import LogProgress


@pytest.fixture
def msfem(tmp_path, capsys, monkeypatch):
    """Runs a command on the small config with some changes, and gives its status and output."""
    monkeypatch.chdir(tmp_path)

    def call(command, *more, **changes):
        status = main([command, str(write_config(tmp_path, **changes)), *more])
        return status, *capsys.readouterr()

    return call


@pytest.mark.parametrize("command", ["check", "run"])
def test_the_source_and_the_conditions_are_shown(command, msfem):
    boundary = {"xmin": {"dirichlet": "1 + y"}, "xmax": {"neumann": -2}}
    _, out, _ = msfem(command, source=None, boundary=boundary)
    assert "source: 0\n" in out and "warning" not in out
    assert "neumann -2 on xmax; dirichlet 1 + y on xmin; any other part is insulated" in out


SLIPS = {
    "all boundary data are zero": {"source": None},
    "5 allows 500%. For 5%, write 0.05": {"adapt": {"tolerance": 5}},
    "use `msfem study`": {"study": {"source": [1, 2]}},
}


@pytest.mark.slow
@pytest.mark.parametrize("words", SLIPS)
def test_a_likely_slip_gets_a_warning(words, msfem, tmp_path):
    status, _, err = msfem("run", "--quiet", **SLIPS[words])
    assert status == 0 and words in err
    assert words in read_summary(tmp_path / "results" / "case")["warnings"][-1]
    assert (words in msfem("check", **SLIPS[words])[1]) == ("study" not in words)


def test_online_prints_the_quantities(msfem, tmp_path, capsys):
    assert msfem("offline", "-o", "store")[0] == 0
    (tmp_path / "loads.yaml").write_text("queries: [{source: 3, quantities: {out: {flux: xmin}}}]")
    assert main(["online", "store", "loads.yaml"]) == 0
    assert "out: -3 in [" in capsys.readouterr().out


@pytest.mark.usefixtures("msfem")
def test_the_name_of_an_example_points_to_the_command(capsys):
    assert main(["run", "crack"]) == 2
    assert "`msfem example crack > crack.yaml`" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "changes", "words"),
    [
        ("run", {}, "nothing to resume"),
        ("run", {"adapt": {"tolerance": 0.1}}, "same command to resume"),
        ("offline", {}, "same command to resume"),
        ("study", {"study": {"source": [1, 2]}}, "same command to resume"),
    ],
)
def test_an_interrupt_says_how_to_resume(command, changes, words, msfem, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(LogProgress, "advance", interrupt)
        status, _, err = msfem(command, **changes)
    assert status == 1 and err.startswith("msfem: interrupted.") and err.count(words) == 1
    assert msfem(command, **changes)[0] == 0


def interrupted_while_rank_0_waits():
    if doctor.MPI.COMM_WORLD.rank == 1:
        from msfem_dolfinx import Progress

        Progress.advance = lambda _: os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    main()


def test_an_interrupt_is_reported_though_the_first_rank_waits(mpirun, tmp_path):
    script = "import test_cli_messages as t; t.interrupted_while_rank_0_waits()"
    process = mpirun(2, "-c", script, "offline", write_config(tmp_path), "-o", tmp_path / "store")
    assert process.returncode == 1 and process.stderr.count("same command to resume") == 1


def test_options_that_acted_are_not_left_over(mpirun, tmp_path):
    options = ["-ksp_type", "cg", "-dual_ksp_rtol", "1e-8", "-options_left", "-ksp_no_such"]
    command = ["-m", "msfem_dolfinx", "run", write_config(tmp_path), "-o", tmp_path, *options]
    command += ["--set", "fine.assembly=tensor"]
    out = mpirun(1, *command).stdout
    left = [line.split()[2] for line in out.splitlines() if line.startswith("Option left")]
    assert left == ["name:-ksp_no_such"]
    assert read_summary(tmp_path)["warnings"] == ["PETSc did not use the option -ksp_no_such."]


def use_cache(monkeypatch, folder):
    options = dolfinx.jit.get_options
    monkeypatch.setattr(
        dolfinx.jit,
        "get_options",
        lambda given=None: options({"cache_dir": folder} | (given or {})),
    )


FAULTS = {
    "old": (lambda m, _: m.setattr(dolfinx, "__version__", "0.9.0"), 1, "0.9.0 is too old"),
    "complex": (lambda m, _: m.setattr(PETSc, "ScalarType", np.complex128), 1, "complex128"),
    "srun": (lambda m, _: m.setenv("SLURM_STEP_NUM_TASKS", "4"), 2, "srun --mpi=pmi2"),
    "cache": (lambda m, tmp: use_cache(m, tmp / "case.yaml"), 1, "XDG_CACHE_HOME"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_of_the_machine_is_one_line(fault, msfem, monkeypatch, tmp_path, capsys):
    arrange, expected, words = FAULTS[fault]
    arrange(monkeypatch, tmp_path)
    status, out, err = msfem("run")
    assert (status, out, err.count("\n")) == (expected, "", 1) and words in err
    assert main(["doctor"]) == 1
    assert words in "".join(capsys.readouterr())


def test_a_batch_script_may_run_one_rank_of_its_allocation(msfem, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert msfem("check")[::2] == (0, "")


def without_mumps():
    class Sys(PETSc.Sys):
        hasExternalPackage = staticmethod(lambda _: False)

    PETSc.Sys = Sys
    raise SystemExit(main())


def test_without_mumps_two_ranks_warn_and_solve(mpirun, tmp_path):
    script = "import test_cli_messages as t; t.without_mumps()"
    process = mpirun(
        2, "-c", script, "run", write_config(tmp_path), "-o", tmp_path, "--set=fine.assembly=tensor"
    )
    assert process.returncode == 0 and process.stderr.count("no MUMPS") == 1
    assert read_summary(tmp_path)["energy_norm"] ** 2 == pytest.approx(1 / 6, rel=1e-3)
