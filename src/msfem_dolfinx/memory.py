"""How much memory a job may use: that of its nodes, or less inside a container or batch job."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from mpi4py import MPI

from msfem_dolfinx.parallel import peak_memory_bytes

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def tightest_limit(comm: MPI.Comm, needed: float) -> tuple[float, int]:
    """The bytes needed and allowed where they fit worst, if this rank needs so many. Collective.

    Ranks on one node, or in one control group, share its limit.
    """
    node, needs = MPI.Get_processor_name(), Counter[tuple[str, str]]()
    limits: dict[tuple[str, str], int] = {}
    own = {(node, group): limit for group, limit in memory_limits().items()}
    for its_limits, its_need in comm.allgather((own, int(needed))):
        limits |= its_limits
        needs.update(dict.fromkeys(its_limits, its_need))
    worst = max(limits, key=lambda key: (needs[key] + 1) / max(limits[key], 1))
    return needs[worst], limits[worst]


def memory_limits() -> dict[str, int]:
    """The node's memory, and the limit of each control group that holds this process."""
    limits = {"node": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")}
    with suppress(OSError):  # a system without /proc
        for path in _limit_files():
            with suppress(OSError, ValueError):  # no limit is "max", or no file
                limits[str(path)] = int(path.read_text())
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
