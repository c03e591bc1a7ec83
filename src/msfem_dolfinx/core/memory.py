"""How much memory a job may use: that of its nodes, or less inside a container or batch job."""

from __future__ import annotations

import os
import re
import resource
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from mpi4py import MPI

from msfem_dolfinx.core.parallel import peak_memory_bytes

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
_ULIMITS = {
    "ulimit -v": (resource.RLIMIT_AS, "VmSize"),
    "ulimit -d": (resource.RLIMIT_DATA, "VmData"),
}
"""Limits on each process alone, and the line of its status that they apply to."""


class Tightest(NamedTuple):
    """The bytes needed and allowed under one limit, and what sets it."""

    needed: int
    allowed: int
    name: str


def tightest_limit(comm: MPI.Comm, needed: float) -> Tightest:
    """The limit that fits worst, if this rank needs so many bytes. Collective.

    Ranks on one node, or in one control group, share its limit.
    """
    node, needs = MPI.Get_processor_name(), Counter[tuple[str, str]]()
    limits: dict[tuple[str, str], int] = {}
    own = {(node, name): limit for name, limit in memory_limits().items()}
    own |= {(f"rank {comm.rank}", name): limit for name, limit in _process_limits().items()}
    for its_limits, its_need in comm.allgather((own, int(needed))):
        limits |= its_limits
        needs.update(dict.fromkeys(its_limits, its_need))
    worst = max(limits, key=lambda key: (needs[key] + 1) / max(limits[key], 1))
    return Tightest(needs[worst], limits[worst], worst[1])


def memory_limits() -> dict[str, int]:
    """Those that ranks share: of the node, of each control group that holds us, and of Slurm."""
    limits = {"the node's memory": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")}
    with suppress(OSError):  # a system without /proc
        for path in _limit_files():
            with suppress(OSError, ValueError):  # no limit is "max", or no file
                limits[str(path)] = int(path.read_text())
    return limits | _slurm_limits()


def _slurm_limits() -> dict[str, int]:
    """Slurm may enforce them by polling, with no control group. They are in MiB, and 0 is none."""

    def largest(variable: str) -> int:  # of a number, or of a list like 72(x2),36
        return max(map(int, re.findall(r"(?:^|,)(\d+)", os.environ.get(variable, ""))), default=0)

    # A launcher may hand one node's variables to all, so the count is that of the largest node.
    cpus = max(largest("SLURM_CPUS_ON_NODE"), largest("SLURM_JOB_CPUS_PER_NODE"))
    asked = {
        "Slurm's --mem": largest("SLURM_MEM_PER_NODE"),
        "Slurm's --mem-per-cpu": largest("SLURM_MEM_PER_CPU") * cpus,
    }
    return {name: size * 2**20 for name, size in asked.items() if size}


def _process_limits() -> dict[str, int]:
    """In resident bytes: address space that is mapped but not in use counts against them too."""
    limits = {}
    for name, (kind, line) in _ULIMITS.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                status = (_PROCESS / "status").read_text(errors="replace")
                limit -= 1024 * int(status.partition(f"{line}:")[2].split()[0]) - resident_bytes()
            limits[f"what {name} leaves a process"] = limit
    return limits


def resident_bytes() -> int:
    try:
        return int((_PROCESS / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return peak_memory_bytes()


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e11 else f"{size / 1e9:.3g} GB"


def _limit_files() -> Iterator[Path]:
    """Those of the process's own group and of its ancestors, in cgroup v1 and v2."""
    groups = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        if (kind := system.split()[0]) in groups:
            # A container has only its own part of the tree mounted.
            root, folder = mount.split()[3:5]
            for group in (groups[kind], *groups[kind].parents):
                if group.is_relative_to(root):
                    yield Path(folder, group.relative_to(root), _LIMIT_FILES[kind])
