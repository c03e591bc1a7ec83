"""The `msfem` command and the Python API, end to end."""

import json
import os
import pty
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
import yaml
from conftest import ENVIRONMENT
from mpi4py import MPI

import msfem_dolfinx
from msfem_dolfinx import api
from msfem_dolfinx.cli.commands import main, split_petsc_options

# u = x (2 - x) / 4, with energy 1/6, is in the fine space.
SMALL = {
    "coefficient": 2,
    "source": 1,
    "boundary": {"xmin": {"dirichlet": 0}},
    "coarse": {"cells": [2, 2]},
    "fine": {"cells": 4, "degree": 2},
    "output": {"pictures": False},
}
ENERGY_NORM = np.sqrt(1 / 6)


def write_config(folder, **changes):
    path = folder / "case.yaml"
    path.write_text(yaml.safe_dump(SMALL | changes))
    return path


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


@pytest.fixture
def msfem(mpirun):
    return lambda ranks, *args, **options: mpirun(ranks, "-m", "msfem_dolfinx", *args, **options)


@pytest.mark.parametrize(
    ("line", "own", "petsc"),
    [
        ("run a -o b -q --set c_d=1", "run a -o b -q --set c_d=1", ""),
        ("run a -ksp_type cg -ksp_view -o b", "run a -o b", "-ksp_type cg -ksp_view"),
        ("run -pc_gamg_threshold -1 a --quiet", "run a --quiet", "-pc_gamg_threshold -1"),
        ("run a -options_left -- -info -o", "run a", "-options_left -info -o"),
    ],
)
def test_petsc_options_are_told_from_ours(line, own, petsc):
    assert split_petsc_options(line.split()) == (own.split(), petsc.split())


def test_version_and_usage_come_from_one_rank(msfem):
    assert msfem(2, "--version").stdout == f"msfem {msfem_dolfinx.__version__}\n"
    process = msfem(2, "run")
    assert process.returncode == 2 and process.stderr.count("error:") == 1


def test_example_lists_prints_and_refuses(capsys):
    assert main(["example"]) == 0
    name, description = capsys.readouterr().out.splitlines()[0].split(maxsplit=1)
    assert main(["example", name, "--path"]) == 0
    path = Path(capsys.readouterr().out.strip())
    assert main(["example", name]) == 0
    assert capsys.readouterr().out == path.read_text()
    assert path.read_text().startswith(f"# {description}")
    assert main(["example", "no-such"]) == 2
    assert name in capsys.readouterr().err


def test_run_on_two_ranks_writes_everything_and_reports_once(msfem, tmp_path):
    config = write_config(tmp_path)
    options = ["--set", "output.pictures=true", "--set", "source=3"]
    process = msfem(2, "run", config, *options, cwd=tmp_path)
    assert (process.returncode, process.stderr) == (0, "")
    assert process.stdout.count("Error at most") == 1 and "%|" not in process.stdout
    folder = tmp_path / "results" / "case"
    summary = read_summary(folder)
    assert summary["ranks"] == 2
    assert summary["energy_norm"] == pytest.approx(3 * ENERGY_NORM, rel=1e-3)
    assert sorted(os.listdir(folder)) == sorted([*summary["files"], "summary.json"])
    assert {"solution.xdmf", "solution.h5", "solution.png", "error.png"} < set(summary["files"])


def test_another_config_needs_overwrite(tmp_path, capsys):
    command = ["run", str(write_config(tmp_path)), "-o", str(tmp_path / "out"), "--quiet"]
    assert main(command) == 0
    assert main(command) == 0
    assert capsys.readouterr() == ("", "")
    assert main([*command, "--set", "source=2"]) == 2
    assert "differs in source" in capsys.readouterr().err
    assert read_summary(tmp_path / "out")["energy_norm"] == pytest.approx(ENERGY_NORM, rel=1e-3)
    assert main([*command, "--set", "source=2", "--overwrite"]) == 0
    assert read_summary(tmp_path / "out")["energy_norm"] == pytest.approx(2 * ENERGY_NORM, rel=1e-3)


def test_upscale_encloses_a_laminates_means(tmp_path, capsys):
    np.save(tmp_path / "k.npy", np.tile([1.0, 4.0], (4, 2)))
    config = tmp_path / "case.yaml"
    config.write_text("coefficient: {file: k.npy}\noutput: {pictures: false}\n")
    assert main(["upscale", str(config), "-o", str(tmp_path)]) == 0
    printed = re.findall(r"effective (..) +\[(\S+), (\S+)\]", capsys.readouterr().out)
    assert [entry for entry, *_ in printed] == ["xx", "yy"]
    for (entry, *ends), mean in zip(printed, [1.6, 2.5], strict=True):
        assert [float(end) for end in ends] == pytest.approx([mean, mean], rel=1e-5)
        assert read_summary(tmp_path)["effective"][entry]["lower"] == pytest.approx(mean)
    assert main(["run", str(config), "-o", str(tmp_path)]) == 2


def test_check_reports_and_writes_nothing(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = write_config(tmp_path)
    assert main(["check", str(config)]) == 0
    assert "4 elements" in capsys.readouterr().out
    assert os.listdir(tmp_path) == ["case.yaml"]


def test_a_missed_tolerance_exits_3_with_the_result_written(tmp_path, capsys, monkeypatch):
    def missing_the_tolerance(*arguments, solve=api.run_workflow):
        outcome = solve(*arguments)
        outcome.summary.update(converged=False, limit="Out of time.", history=[])
        return outcome

    monkeypatch.setattr(api, "run_workflow", missing_the_tolerance)
    assert main(["run", str(write_config(tmp_path)), "-o", str(tmp_path), "--quiet"]) == 3
    assert "not reached. Out of time." in capsys.readouterr().err
    assert read_summary(tmp_path)["converged"] is False


def voxels(value):
    field = np.ones((4, 6))
    field[3, 4] = value  # in the last element, which the first rank does not own
    return field


FILE = {"file": "k.npy"}
BAD_INPUT = {
    "zero": ({"coefficient": FILE}, np.zeros((4, 6)), ["k.npy", "void"]),
    "negative": ({"coefficient": FILE}, voxels(-1), ["k.npy", "negative"]),
    "nan": ({"coefficient": FILE}, voxels(np.nan), ["k.npy", "nan"]),
    "negative formula": ({"coefficient": "1.8 - x - y"}, None, ["coefficient", "x"]),
    "indefinite": ({"coefficient": [[1, 2], [2, 1]]}, None, ["coefficient", "positive definite"]),
    "missing file": ({"coefficient": FILE}, None, ["k.npy"]),
    "wrong shape": ({"coefficient": FILE | {"shape": [5, 5]}}, voxels(1), ["k.npy", "shape"]),
    "no dirichlet": ({"boundary": {"all": {"neumann": 0}}}, None, ["boundary", "dirichlet"]),
}


def write_bad_input(folder, case):
    changes, field, words = BAD_INPUT[case]
    if field is not None:
        np.save(folder / "k.npy", field)
    return write_config(folder, fine={"degree": 2}, **changes), words


def assert_one_message(stderr, words):
    assert stderr.startswith("msfem: error: ") and stderr.count("msfem: error") == 1
    assert "Traceback" not in stderr
    assert [word for word in words if word not in stderr.lower()] == [], stderr


@pytest.mark.parametrize("command", ["run", "check"])
@pytest.mark.parametrize("case", BAD_INPUT)
def test_bad_input_exits_2_on_one_rank(case, command, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config, words = write_bad_input(tmp_path, case)
    assert main([command, str(config)]) == 2
    assert_one_message(capsys.readouterr().err, words)
    assert not (tmp_path / "results" / "case").exists()


def test_bad_input_exits_2_on_two_ranks(mpirun, tmp_path):
    """All cases share one launch, which also shows that none leaves a message in flight."""
    configs = []
    for case in BAD_INPUT:
        (tmp_path / str(len(configs))).mkdir()
        configs.append(write_bad_input(tmp_path / str(len(configs)), case)[0])
    script = """
import sys
from msfem_dolfinx.cli import main
(status,) = {main(["run", config]) for config in sys.argv[1:]}
sys.exit(status)
"""
    process = mpirun(2, "-c", script, *configs, cwd=tmp_path)
    assert process.returncode == 2, process.stderr
    messages = re.split(r"(?=msfem: error: )", process.stderr)[1:]
    for message, (*_, words) in zip(messages, BAD_INPUT.values(), strict=True):
        assert_one_message(message, words)


@pytest.mark.parametrize(("exception", "status"), [("ZeroDivisionError", 1), ("InputError", 2)])
def test_an_exception_on_one_rank_ends_them_all(exception, status, mpirun, tmp_path):
    script = f"""
import sys
from msfem_dolfinx.cli import commands as cli
from msfem_dolfinx.cli import mpi_job as job
from msfem_dolfinx import InputError, Progress

def fail(*_):
    raise {exception}("only here")

job._MEETING_SECONDS = 0.2
if job.world_rank() == 1:
    Progress.start = fail
sys.exit(cli.main())
"""
    process = mpirun(2, "-c", script, "run", write_config(tmp_path), "-o", tmp_path / "out")
    assert process.returncode == status
    assert "only here" in process.stderr
    assert not (tmp_path / "out" / "summary.json").exists()


def test_a_launcher_of_another_mpi_is_noticed(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    assert main(["check", str(write_config(tmp_path))]) == 2
    assert "4 ranks were started, but MPI sees one" in capsys.readouterr().err


def test_petsc_options_reach_the_coarse_solver(msfem, tmp_path):
    options = ["-ksp_type", "gmres", "-o", tmp_path, "--", "-ksp_view"]
    environment = {"PETSC_OPTIONS": "-ksp_gmres_restart 17"}
    process = msfem(1, "run", write_config(tmp_path), *options, env=environment)
    assert process.returncode == 0, process.stderr
    assert "type: gmres" in process.stdout and "restart=17" in process.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the launcher's terminal is found in /proc")
@pytest.mark.mpi
def test_a_terminal_gets_a_bar_through_mpirun(tmp_path):
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [launcher, "-n", "2", sys.executable, "-m", "msfem_dolfinx", "run"]
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*command, write_config(tmp_path), "-o", tmp_path],
        env=ENVIRONMENT | {"TERM": "xterm"},
        stdin=subprocess.DEVNULL,
        stdout=terminal,
    ) as process:
        os.close(terminal)
        shown = b""
        with open(screen, "rb", buffering=0) as stream, suppress(OSError):  # a terminal's EOF
            while block := stream.read(4096):
                shown += block
    assert process.returncode == 0
    assert b"%|" in shown and b"done in" not in shown


@pytest.mark.slow
def test_api_returns_the_solution_and_writes_it(tmp_path):
    result = msfem_dolfinx.run(SMALL, comm=MPI.COMM_SELF, overrides=["source=2"])
    assert result.energy_norm == pytest.approx(2 * ENERGY_NORM, rel=1e-3)
    assert result.relative_error_bound == pytest.approx(result.error_bound / result.energy_norm)
    function = result.function()
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(function.x.array, x * (2 - x) / 2, atol=1e-3)
    result.write(tmp_path)
    assert read_summary(tmp_path)["error_bound"] == result.error_bound
    msfem_dolfinx.run(SMALL, overrides=["source=2"], output=tmp_path)  # the same config
    with pytest.raises(msfem_dolfinx.InputError, match="different config"):
        msfem_dolfinx.run(SMALL, output=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "coefficient", [lambda k: np.full((2, 2), k), lambda k: lambda x: k + 0 * x[0]]
)
def test_api_does_not_take_two_python_objects_for_the_same_config(coefficient, tmp_path):
    msfem_dolfinx.run(SMALL | {"coefficient": coefficient(1.0)}, output=tmp_path)
    with pytest.raises(msfem_dolfinx.InputError, match="different config"):
        msfem_dolfinx.run(SMALL | {"coefficient": coefficient(2.0)}, output=tmp_path)


def test_api_checks_the_folder_before_the_work(tmp_path):
    class NoWork(msfem_dolfinx.Progress):
        def start(self, stage, steps):
            pytest.fail("the work began")

    (tmp_path / "file").touch()
    with pytest.raises(msfem_dolfinx.InputError, match="cannot write"):
        msfem_dolfinx.run(SMALL, output=tmp_path / "file" / "out", progress=NoWork())


def test_api_works_on_one_thread_and_restores_the_limit(monkeypatch):
    def threads():
        pools = threadpoolctl.threadpool_info()
        return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")

    class Watch(msfem_dolfinx.Progress):
        def start(self, stage, steps):
            seen.add(threads())

    seen = set()
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(variable)
    with threadpoolctl.threadpool_limits(2):
        msfem_dolfinx.run(SMALL, progress=Watch())
        assert (seen, threads()) == ({1}, 2)
