"""After `msfem doctor`, a node with no compiler and another processor can run."""

import os
import sys

import numpy as np
import pytest
from test_cli import read_summary, write_config

from msfem_dolfinx.cli import doctor, main
from msfem_dolfinx.core import kernels

NO_COMPILER = {"CC": "/no/such/compiler"}
LINE = {
    "domain": {"box": [0, 1]},
    "coarse": {"cells": 2},
    "estimator": {"lower": "sharp", "refine": 1},
    "fine": {"cells": 4, "degree": 1},
}


def small_doctor():
    """All cells, degrees and processors take minutes."""
    doctor.CELLS, doctor.MAX_DEGREE = ("interval",), {1: 1}
    kernels._FLAGS += ("-O0",)
    kernels._PORTABLE = {}
    raise SystemExit(main(["doctor"]))


def on_another_processor():
    kernels._FLAGS += ("-O0",)
    kernels._processor_features = lambda: ["another"]
    np.set_printoptions(precision=3)  # as a script may; forms are named after printed arrays
    for assembly in ("dolfinx", "tensor"):
        if status := main([*sys.argv[1:], "-o", assembly, f"--set=fine.assembly={assembly}"]):
            raise SystemExit(status)


@pytest.fixture
def call(mpirun, tmp_path):
    def launch(ranks, function, *arguments, **variables):
        script = f"import test_doctor as t; t.{function}()"
        variables["XDG_CACHE_HOME"] = str(tmp_path / "cache")
        return mpirun(ranks, "-c", script, *arguments, env=variables, cwd=tmp_path)

    return launch


def test_the_cache_that_doctor_fills_is_all_that_a_node_needs(call, tmp_path):
    run = ["run", write_config(tmp_path, **LINE)]
    before = call(1, "on_another_processor", *run, **NO_COMPILER)
    assert before.returncode == 1
    warning, error = before.stderr.splitlines()
    assert "no C compiler" in warning and "run `msfem doctor`" in error

    examined = call(1, "small_doctor")
    assert examined.returncode == 0, examined.stderr
    assert all(
        f"ok      {part}" in examined.stdout for part in ("DOLFINx", "PETSc", "MPI", "cache")
    )

    after = call(2, "on_another_processor", *run, **NO_COMPILER)
    assert (after.returncode, after.stderr) == (0, "")
    for assembly in ("dolfinx", "tensor"):
        summary = read_summary(tmp_path / assembly)
        assert summary["energy_norm"] ** 2 + summary["error_bound"] ** 2 == pytest.approx(
            1 / 6, 0.01
        )


def test_a_portable_kernel_is_chosen_only_if_the_processor_can_run_it(tmp_path, monkeypatch):
    monkeypatch.setattr(kernels, "_load", lambda entry: entry)
    monkeypatch.setattr(kernels, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(kernels.platform, "machine", lambda: "x86_64")
    monkeypatch.setenv("CC", NO_COMPILER["CC"])
    paths = [kernels._entry(tuning) for tuning in kernels._PORTABLE["x86_64"]]
    for path in paths:
        path.mkdir()
    for features, path in zip(["fma avx2 avx512f", "fma avx2", "avx2"], paths, strict=True):
        monkeypatch.setattr(kernels, "_processor_features", features.split)
        assert kernels.library.__wrapped__() == path


def test_a_noexec_cache_is_one_message_before_the_run(tmp_path, monkeypatch, capsys):
    mounted = list(os.statvfs(tmp_path))
    mounted[8] |= os.ST_NOEXEC  # f_flag
    monkeypatch.setattr(os, "statvfs", lambda _: os.statvfs_result(mounted))
    assert main(["run", str(write_config(tmp_path, **LINE)), "-o", str(tmp_path / "out")]) == 1
    (message,) = "".join(capsys.readouterr()).splitlines()
    assert "noexec" in message and "XDG_CACHE_HOME" in message
