"""When an adaptive run must stop short of its tolerance."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

from msfem_dolfinx.core.memory import gigabytes, resident_bytes, tightest_limit
from msfem_dolfinx.core.parallel import peak_memory_bytes
from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.mesh.coarse import Element

_USABLE_SHARE = 0.8  # the rest is for the error of the estimate, and for the output


@dataclass(frozen=True)
class Limits:
    """`memory_bytes` is for all ranks together; without it, the job's own memory is the limit."""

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
    own = max(peak_memory_bytes(), resident_bytes() + growth)
    if limit is None:
        needed, whole, _ = tightest_limit(comm, own)
        allowed, source = _USABLE_SHARE * whole, "available"
    else:
        needed, allowed, source = comm.allreduce(own), limit, "of adapt.max_memory_bytes"
    if needed <= allowed:
        return None
    return f"going on would take about {gigabytes(needed)}, over the {gigabytes(allowed)} {source}"
