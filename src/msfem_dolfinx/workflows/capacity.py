"""Whether a run fits into memory, judged before any work is done."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from math import prod

from mpi4py import MPI

from msfem_dolfinx.adapt.limits import working_bytes
from msfem_dolfinx.config import Config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.memory import gigabytes, resident_bytes, tightest_limit
from msfem_dolfinx.media import VoxelMedium
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.voxels.solution import expected_bytes

# Measured: the objects that describe an element and its entities, by dimension.
_ELEMENT_BYTES = {1: 10e3, 2: 40e3, 3: 100e3}
# An element's Gram factor is held about three times: stacked, and in the two coarse problems.
_COPIES = 3
# The patch solutions whose traces an element keeps, for each mode of a face.
_SNAPSHOTS_PER_MODE = 6
# Measured: what Green's formula leaves of the memory for solving an element. In 3D the analyses of
# the patches' many shapes take up what it saves.
_GREEN_SHARE = {1: 1, 2: 1 / 3, 3: 1}

_LOG = logging.getLogger("msfem_dolfinx")
_warned: set[tuple[str, str]] = set()
"""Directions, blocks and the cases of a study would all say the same again."""


@dataclass(frozen=True)
class MemoryEstimate:
    """Bytes that a run adds to each rank, and the words for them.

    Attributes:
        likely: Up to half too high, and more so where elements repeat, so it only draws a warning.
        least: What no such run can do without.
        subject: What needs the memory.
        at_best: When less than `likely` will do.
        remedy: How to ask for less.
    """

    likely: float
    least: float
    subject: str
    at_best: str
    remedy: str


def estimate_memory(plan: Plan, ranks: int) -> MemoryEstimate:
    """Not collective."""
    element, graded = plan.mesh.samples()
    cell, nodes = element.cell, sorted(n * element.degree + 1 for n in element.grid.counts)
    face_nodes = prod(nodes[1:])
    per_face = sum(
        min(n, face_nodes) for n in (plan.enrichment.modes, plan.enrichment.face_tractions(element))
    )
    columns = len(cell.vertices) * cell.dim + cell.side_count * per_face
    kept = _ELEMENT_BYTES[cell.dim] + _COPIES * 8 * columns**2
    snapshots = 8 * cell.side_count * face_nodes * _SNAPSHOTS_PER_MODE * plan.enrichment.modes
    count = -(-len(plan.mesh) // ranks)
    working = max(working_bytes(e, plan.enrichment.modes) for e in (element, *graded))
    if _skips_fine_fluxes(plan):
        working *= _GREEN_SHARE[cell.dim]
    # Identical elements share their matrices and some of their objects, and voids need nothing.
    least = (count * _ELEMENT_BYTES[cell.dim] + working) / 5 * plan.medium.conducting_fraction
    return MemoryEstimate(
        count * (kept + snapshots) + working,
        least,
        f"{len(plan.mesh):,} elements",
        "if most are identical",
        "fewer coarse.cells or basis.modes, or a smaller sample",
    )


def _skips_fine_fluxes(plan: Plan) -> bool:
    """Whether elements of moderate contrast are reduced by Green's formula, and by nothing else."""
    by_green = plan.numerics.solver == "native" and plan.numerics.rounding_budget > 0
    return by_green and not (plan.boundary.robin or plan.estimator.bubbles)


def voxel_estimate(medium: VoxelMedium, cases: int, ranks: int) -> MemoryEstimate:
    """Of the voxel method. Not collective."""
    needed = expected_bytes(medium, cases) / ranks
    # Sharpening can be left out for want of memory, but the start cannot.
    subject = f"{prod(medium.shape):,} voxels"
    return MemoryEstimate(needed, needed / 2, subject, "without sharpening", "or a smaller sample")


def memory_warning(config: Config, estimate: MemoryEstimate, comm: MPI.Comm) -> str | None:
    """What to say if the likely memory exceeds the job's limit. Collective."""
    likely, limit, name = tightest_limit(comm, resident_bytes() + estimate.likely)
    if likely <= limit:
        return None
    least = tightest_limit(comm, estimate.least).needed
    return (
        f"{config.where('coefficient' if config.coarse.cells is None else 'coarse.cells')}: these "
        f"{estimate.subject} need about {gigabytes(likely)} of memory, and at least "
        f"{gigabytes(least)} {estimate.at_best}, where this job may use {gigabytes(limit)} "
        f"({name}). Use more nodes or memory, {estimate.remedy}"
    )


def require_room(config: Config, estimate: MemoryEstimate, comm: MPI.Comm) -> None:
    """Refuse a run that cannot fit, and warn of one that is unlikely to. Collective."""
    if (text := memory_warning(config, estimate, comm)) is None:
        return
    # Ranks share the pages of their libraries, so what is resident now is left out of the least.
    least, limit, _ = tightest_limit(comm, estimate.least)
    if least > limit:
        raise InputError(text)
    if comm.rank == 0 and (about := (config.origin, estimate.subject)) not in _warned:
        _warned.add(about)
        # Not for the summary or a Progress, which may be silent: the job may not live to the end.
        _LOG.warning("msfem: warning: %s", text)


def require_memory(config: Config, plan: Plan, comm: MPI.Comm) -> None:
    """`require_room` for the elements of a plan. Collective."""
    require_room(config, estimate_memory(plan, comm.size), comm)
