"""When an adaptive run must stop short of its tolerance."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.parallel import peak_memory_bytes


@dataclass(frozen=True)
class Limits:
    """`memory_bytes` is for all ranks together; without it, the nodes' own memory is the limit."""

    iterations: int
    seconds: float | None = None
    memory_bytes: int | None = None


def work(element: Element) -> float:
    """The relative cost of an element's local problems."""
    nodes = element.grid.cell_count * element.degree**element.dim
    return 2000 + nodes ** (1, 1.1, 1.4)[element.dim - 1] * element.degree**0.5


def working_bytes(element: Element, modes: int) -> float:
    """Roughly the memory that solving an element and its patch takes."""
    moments = shapes(element.cell, element.degree).flux_element.dim
    columns = 2 * element.cell.side_count * (modes + 2)
    return 8.0 * element.grid.cell_count * moments * (16 * moments + 6 * columns)


def memory_shortfall(comm: MPI.Intracomm, limit: int | None, growth: float) -> str | None:
    """Why the next step, needing `growth` more bytes on this rank, would not fit. Collective."""
    needed = comm.allreduce(max(peak_memory_bytes(), _resident_bytes() + growth))
    source = "available" if limit is None else "of adapt.max_memory_bytes"
    if limit is None:
        nodes = len(set(comm.allgather(MPI.Get_processor_name())))
        limit = int(0.8 * nodes * comm.allreduce(_node_bytes(), op=MPI.MIN))
    if needed <= limit:
        return None
    return (
        f"going on would take about {needed / 1e9:.3g} GB, over the {limit / 1e9:.3g} GB {source}"
    )


def _resident_bytes() -> int:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return peak_memory_bytes()


def _node_bytes() -> float:
    """The machine's memory, or that of the container or batch job."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
