"""The job's memory limit, and runs that cannot fit into it."""

import numpy as np
import pytest
from mpi4py import MPI

import msfem_dolfinx as msfem
from msfem_dolfinx import memory
from msfem_dolfinx.adapt.limits import memory_shortfall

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
    assert memory.tightest_limit(MPI.COMM_SELF, 5) == (5, 10**6)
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
        lambda: {"node": 24 * 10**9, f"{comm.rank}": 10**13},
        memory.memory_limits,
    )
    try:
        assert memory.tightest_limit(comm, 7) == (7 * comm.size, 24 * 10**9)
        for solve in (msfem.run, msfem.upscale):
            with pytest.raises(msfem.InputError, match=r"1,000,000 elements need .* may use 24 GB"):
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
