"""Whether a run fits into memory, judged from one element before any work is done."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

from mpi4py import MPI

from msfem_dolfinx.adapt.limits import working_bytes
from msfem_dolfinx.config import Config
from msfem_dolfinx.memory import gigabytes, resident_bytes, tightest_limit
from msfem_dolfinx.offline.plan import Plan

# Measured: the objects that describe an element and its entities, by dimension.
_ELEMENT_BYTES = {1: 10e3, 2: 40e3, 3: 100e3}
# An element's Gram factor is held about three times: stacked, and in the two coarse problems.
_COPIES = 3
# The patch solutions whose traces an element keeps, for each mode of a face.
_SNAPSHOTS_PER_MODE = 6


@dataclass(frozen=True)
class MemoryEstimate:
    """Bytes that a run adds to each rank: the `likely` figure, and the `least` it could be."""

    likely: float
    least: float


def estimate_memory(plan: Plan, ranks: int) -> MemoryEstimate:
    """Not collective."""
    element = plan.mesh.element(len(plan.mesh) // 2)
    cell, nodes = element.cell, sorted(n * element.degree + 1 for n in element.grid.counts)
    face_nodes = prod(nodes[1:])
    per_face = sum(
        min(n, face_nodes) for n in (plan.enrichment.modes, plan.enrichment.face_tractions(element))
    )
    columns = len(cell.vertices) * cell.dim + cell.side_count * per_face
    kept = _ELEMENT_BYTES[cell.dim] + _COPIES * 8 * columns**2
    snapshots = 8 * cell.side_count * face_nodes * _SNAPSHOTS_PER_MODE * plan.enrichment.modes
    count, working = -(-len(plan.mesh) // ranks), working_bytes(element, plan.enrichment.modes)
    # Identical elements share their snapshots and need fewer modes, and voids need nothing.
    least = (count * kept + working) / 4 * plan.medium.conducting_fraction
    return MemoryEstimate(count * (kept + snapshots) + working, least)


def require_memory(config: Config, plan: Plan, comm: MPI.Comm) -> None:
    """Refuse a run that cannot fit. Collective."""
    estimate, resident = estimate_memory(plan, comm.size), resident_bytes()
    # Ranks share the pages of their libraries, so what is resident now is left out of the least.
    least, limit = tightest_limit(comm, estimate.least)
    if least > limit:
        likely = tightest_limit(comm, resident + estimate.likely)[0]
        raise config.error(
            "coefficient" if config.coarse.cells is None else "coarse.cells",
            f"these {len(plan.mesh):,} elements need about {gigabytes(likely)} of memory, and at "
            f"least {gigabytes(least)}, where this job may use {gigabytes(limit)}. Use more nodes "
            "or memory, fewer basis.modes, or a smaller sample",
        )
