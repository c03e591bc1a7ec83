"""The job's memory limit, and runs that cannot fit into it."""

import re
import resource
import sys

import numpy as np
import pytest
from mpi4py import MPI

import msfem_dolfinx as msfem
from msfem_dolfinx.adapt.limits import memory_shortfall
from msfem_dolfinx.core import memory
from msfem_dolfinx.workflows import capacity

V1 = "36 32 0:33 {} {}/sys rw,relatime - cgroup cgroup rw,memory"
V2 = "42 32 0:39 {} {}/sys rw,relatime shared:4 - cgroup2 cgroup2 rw"
UNLIMITED = 2**63 - 4096
JOBS = {
    "v2, limit on the job": (
        "0::/slurm/job/step",
        (V2, "/"),
        {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 10**6, "other/memory.max": 1},
    ),
    "v2, own namespace": ("0::/", (V2, "/"), {"memory.max": 10**6}),
    "v1": (
        "5:cpu:/other\n4:memory:/slurm/job\n0::/",
        (V1, "/"),
        {
            "memory.limit_in_bytes": UNLIMITED,
            "slurm/job/memory.limit_in_bytes": 10**6,
            "other/memory.limit_in_bytes": 1,
        },
    ),
    "v1, container": ("4:memory:/docker/a", (V1, "/docker/a"), {"memory.limit_in_bytes": 10**6}),
}


@pytest.mark.parametrize("job", JOBS)
def test_the_limit_is_that_of_the_jobs_own_control_group(job, tmp_path, monkeypatch):
    groups, (mount, root), files = JOBS[job]
    files = {f"sys/{name}": text for name, text in files.items()}
    for name, text in (
        files | {"cgroup": groups, "mountinfo": mount.format(root, tmp_path)}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.tightest_limit(MPI.COMM_SELF, 5)[:2] == (5, 10**6)
    assert "over the 0.0008 GB available" in memory_shortfall(MPI.COMM_SELF, None, 0)


class NoWork(msfem.Progress):
    def start(self, stage, steps):
        pytest.fail("the work began")


HUGE = {
    "coefficient": 1,
    "domain": {"box": [[0, 0, 0], [1, 1, 1]]},
    "coarse": {"cells": 100},
    "fine": {"cells": 15, "degree": 1},
    "estimator": {"refine": 1},
    "quantities": {"out": {"flux": "xmin"}},
}


def check_refusals():
    comm = MPI.COMM_WORLD
    memory.memory_limits, real = (
        lambda: {"node": 12 * 10**9, f"{comm.rank}": 10**13},
        memory.memory_limits,
    )
    try:
        assert memory.tightest_limit(comm, 7) == (7 * comm.size, 12 * 10**9, "node")
        for solve in (msfem.run, msfem.upscale):
            with pytest.raises(msfem.InputError, match=r"1,000,000 elements need .* may use 12 GB"):
                solve(HUGE, progress=NoWork())
    finally:
        memory.memory_limits = real


def test_a_run_that_cannot_fit_is_refused_at_once(mpirun):
    check_refusals()
    process = mpirun(2, "-m", "mpi4py", "-c", "import test_memory as t; t.check_refusals()")
    assert process.returncode == 0, process.stderr


def test_check_counts_the_memory_of_all_elements():
    lines = msfem.check(HUGE | {"quantities": {}, "fine": {"cells": 6, "degree": 1}})
    cost = next(line for line in lines if line.startswith("cost"))
    size = float(cost.partition(" and ")[2].split()[0].replace(",", ""))
    # Each element has a dense matrix for its 8 vertices and the 12 modes of each of its 6 faces.
    assert size * 1e9 > 100**3 * np.dtype(float).itemsize * 80**2
    assert any("more nodes or memory" in line for line in lines)


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"MEM_PER_NODE": "300"}, 300),
        ({"MEM_PER_CPU": "10", "CPUS_ON_NODE": "4"}, 40),
        ({"MEM_PER_CPU": "10", "CPUS_ON_NODE": "1", "JOB_CPUS_PER_NODE": "4(x20),6"}, 60),
        ({"MEM_PER_NODE": "0"}, None),
        ({"MEM_PER_NODE": "all"}, None),
    ],
)
def test_slurms_request_is_a_limit(variables, mebibytes, monkeypatch):
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE", "JOB_CPUS_PER_NODE"):
        monkeypatch.setenv(f"SLURM_{name}", variables.get(name, ""))
    _, allowed, name = memory.tightest_limit(MPI.COMM_SELF, 5)
    assert (allowed / 2**20 if "Slurm" in name else None) == mebibytes


def check_ulimits():
    config = {"coefficient": "2 + sin(2000*x) * sin(2100*y)", "coarse": {"cells": 1000}}
    for kind, name in (resource.RLIMIT_DATA, "ulimit -d"), (resource.RLIMIT_AS, "ulimit -v"):
        before = resource.getrlimit(kind)
        resource.setrlimit(kind, (3 * 10**9, before[1]))
        found = memory.tightest_limit(MPI.COMM_WORLD, 7)
        assert found.needed == 7 and name in found.name  # each rank has it for itself
        room = found.allowed - memory.resident_bytes()
        np.empty(room - 10**8, np.uint8)
        with pytest.raises(MemoryError):
            np.empty(room + 10**8, np.uint8)
        with pytest.raises(msfem.InputError, match=f"1,000,000 elements need .*{name}"):
            msfem.run(config, progress=NoWork())
        resource.setrlimit(kind, before)


def test_a_ulimit_refuses_a_run_and_is_what_can_really_be_allocated(mpirun):
    process = mpirun(2, "-m", "mpi4py", "-c", "import test_memory as t; t.check_ulimits()")
    assert process.returncode == 0, process.stderr


class BeganError(Exception):
    pass


class UntilWork(msfem.Progress):
    def start(self, *_):
        raise BeganError


ELEMENTS = {"coefficient": "2 + sin(90*x*y)", "coarse": {"cells": 20}, "fine": {"cells": 2}}
VOXELS = {"coefficient": 1 + np.random.default_rng(0).random((70, 70))}


def allow(monkeypatch, size):
    monkeypatch.setattr(memory, "memory_limits", lambda: {"node": int(size)})
    monkeypatch.setattr(capacity, "resident_bytes", lambda: 0)
    monkeypatch.setattr(capacity, "_warned", set())


def warning_of_check(config, subject):
    return next((line for line in msfem.check(config) if f"{subject} need" in line), None)


@pytest.mark.parametrize("command", ["run", "upscale", "voxels", "offline"])
def test_between_the_estimates_a_job_warns_first_as_check_does(
    command, monkeypatch, caplog, tmp_path
):
    monkeypatch.setattr("msfem_dolfinx.workflows.forecast._TRIALS", 2)
    config, subject = (VOXELS, "voxels") if command == "voxels" else (ELEMENTS, "elements")
    monkeypatch.setattr("msfem_dolfinx.workflows.check._describe_upscaling", lambda *_: [])
    monkeypatch.setattr("msfem_dolfinx.workflows.forecast._upscale_seconds", lambda *_: 0)
    monkeypatch.setattr("msfem_dolfinx.workflows.forecast.counted_bytes", lambda *_: 0)
    monkeypatch.setattr("msfem_dolfinx.voxels.solution._read_lattice", UntilWork().start)
    allow(monkeypatch, 1)
    likely = 1e9 * float(re.search(r"about (\S+) GB", warning_of_check(config, subject))[1])

    def start(limit):
        allow(monkeypatch, limit)
        caplog.clear()
        with pytest.raises(BeganError):
            if command == "offline":
                msfem.write_store(config, tmp_path / "store", progress=UntilWork())
            (msfem.run if command == "run" else msfem.upscale)(config, progress=UntilWork())
        return caplog.messages

    assert start(1.1 * likely) == []
    assert start(0.9 * likely) == [f"msfem: {warning_of_check(config, subject)}"]
    with pytest.raises(msfem.InputError, match=f"{subject} need about"):
        start(0.01 * likely)


def test_identical_elements_are_not_refused_for_modes_that_they_share(monkeypatch, caplog):
    allow(monkeypatch, 0.3e9)  # this run was measured to add 0.25 GB
    config = {"coefficient": 1, "coarse": {"cells": 50}, "fine": {"cells": 16, "degree": 2}}
    with pytest.raises(BeganError):
        msfem.run(config | {"basis": {"modes": 30}}, progress=UntilWork())
    assert "2,500 elements need about 4" in caplog.text


def test_a_quiet_study_that_fits_against_the_odds_warns_once_and_finishes(mpirun, tmp_path):
    (tmp_path / "case.yaml").write_text(
        "{coefficient: 1, coarse: {cells: 3}, fine: {cells: 1}, study: {source: [1, 2]}}"
    )
    # Less than Python itself takes, and nothing enforces it.
    command = ["-m", "msfem_dolfinx", "study", "case.yaml", "-q", "--groups", 1]
    process = mpirun(2, *command, cwd=tmp_path, env={"SLURM_MEM_PER_NODE": "100"})
    assert process.returncode == 0, process.stderr
    assert re.fullmatch(r"msfem: warning: case.yaml.*9 elements .*--mem\).*\n", process.stderr)


def test_the_peak_is_not_that_of_the_launching_process(mpirun):
    own = "from msfem_dolfinx.core.parallel import peak_memory_bytes as p; b'x' * 10**8; print(p())"
    launch = "import os, sys; b'x' * (5 * 10**8); os.execv(sys.executable, sys.argv[1:])"
    process = mpirun(1, "-c", launch, sys.executable, "-c", own)
    assert 1e8 < int(process.stdout) < 4e8
