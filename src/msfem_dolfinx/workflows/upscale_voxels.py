"""Upscaling straight on the voxels: pieces in place of modes, and sharpening for the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil, inf, log, prod
from time import perf_counter
from typing import Any

import numpy as np

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.adapt.interruption import AbandonedError
from msfem_dolfinx.config import Config
from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.media import Medium
from msfem_dolfinx.media.voxels import VoxelMedium
from msfem_dolfinx.sharpen.blocks import Blocks
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.stage import Effort, Round, Sharpening, sharpen
from msfem_dolfinx.voxels.fields import ELEMENT_VOXELS, element_counts
from msfem_dolfinx.voxels.start import PiecesStart
from msfem_dolfinx.workflows.capacity import require_room, voxel_estimate

_LEAST_VOXELS = 4096
"""Fewer are quickly solved with modes, and at a higher degree."""
_BYTES = {"voxel": 60, "conducting": 330, "case": 90}
"""Measured at the peak of sharpening in the first space; the last is per voxel and further case."""
_LEAST_GAIN = 0.85
"""Halving the voxels is given up once it leaves more than this share of the width."""

type Conclude = Callable[[np.ndarray, np.ndarray, np.ndarray], GoalEstimate]
"""From bounds below and above the energy matrix, and the means of A and of A^-1."""


def suits_voxels(config: Config, medium: Medium) -> bool:
    """Whether the medium is large and the config leaves the method open.

    Two-point fluxes do not converge to the right one for a full tensor.
    """
    if not isinstance(medium, VoxelMedium) or medium.dim == 1:
        return False
    estimator = config.estimator.model_copy(update={"sharpen": "auto", "lower": "auto"})
    sections = config.coarse, config.fine, config.basis, config.solver, estimator
    return (
        prod(medium.shape) >= _LEAST_VOXELS
        and medium.sample(medium.box[:1]).ndim < 3
        and all(section == type(section)() for section in sections)
        and config.estimator.sharpen != 0
        and not (config.domain.remove or config.domain.slits)
        and (config.adapt is None or config.adapt.strategy == "enrich")
    )


def expected_bytes(medium: VoxelMedium, cases: int) -> float:
    """On all ranks together."""
    conducting = medium.conducting_fraction * _BYTES["conducting"]
    return prod(medium.shape) * (_BYTES["voxel"] + conducting + (cases - 1) * _BYTES["case"])


@dataclass(frozen=True)
class VoxelSolution:
    """An experiment's pair, what sharpening made of it, and the summary's keys on adaptivity."""

    start: PiecesStart
    sharpening: Sharpening
    goal: GoalEstimate
    means: np.ndarray
    adaptivity: dict[str, Any]

    def summary(self, done: Round | None = None) -> dict[str, Any]:
        """The keys of the first load, whose u_H is the potential before sharpening."""
        state, shape = (done or self.sharpening.last).pair, self.start.lattice.blocks.shape
        given, residual = state.field(1), state.field(0)
        driving = given - residual if self.start.by_flux else given
        energy = float(state.products(driving, driving)[0, 0])
        work = float(state.products(given, driving)[0, 0]) if self.start.by_flux else 0.0
        lower, upper = (float(bounds[0]) for bounds in state.error_bounds())
        return {
            "energy_norm": energy**0.5,
            "potential_energy": energy / 2 - work,
            "error_bound": upper,
            "relative_error_bound": upper / energy**0.5 if energy > 0 else upper and inf,
            "guarantee": "strict",
            "error_lower_bound": lower,
            "bound_terms": {"constitutive": upper, "nonconformity": 0.0, "data": 0.0},
            "sharpening": {
                "steps": self.sharpening.steps,
                "error_bound_before": float(state.squares(residual)[0] ** 0.5),
            },
            "local_solver": "native",
            "elements": int(element_counts(shape).prod()),
            "coarse_dofs": self.start.coarse_dofs,
            "fine_cells": self.start.lattice.count,
        }


def solve_voxels(
    job: Job, medium: VoxelMedium, driven: list[int], conclude: Conclude, tolerance: float | None
) -> VoxelSolution:
    """Collective. Where sharpening falls short of the tolerance, the voxels are halved."""
    effort, most = job.effort(tolerance), job.limits().iterations
    needed = expected_bytes(medium, len(driven)) / job.comm.size
    require_room(job.config, voxel_estimate(medium, needed), job.comm)
    history: list[dict[str, Any]] = []
    best, split, reason = None, 1, None

    def poll() -> None:
        if best is not None and effort.stop(job.comm, inf):
            raise AbandonedError

    while reason is None:
        began = perf_counter()
        try:
            with job.timed("online"):
                lattice = _read_lattice(job, medium, split)
                start = PiecesStart(lattice, job.config.upscale.conditions, driven, poll)
        except AbandonedError:
            reason = "interrupted"
            break
        with job.timed("sharpening"):
            found = _sharpened(start, conclude, replace(effort, rounds=most - len(history) + 1))
        if tolerance is None:
            return found
        seconds = job.comm.allreduce(perf_counter() - began, max)
        history += _entries(found, split, seconds, len(history))
        kept = 0.5 if best is None else found.goal.measure / best.goal.measure
        best = found if best is None or kept < 1 else best
        if best.goal.measure <= tolerance:
            break
        growth = 2**medium.dim
        if (reason := found.sharpening.limit) is None and kept > _LEAST_GAIN:
            reason = "no step is left that would lower the bound"
        elif reason is None:
            # One halving is always tried, to learn whether more of them could get there.
            halvings = 1 if split == 1 else ceil(log(tolerance / best.goal.measure) / log(kept))
            reason = effort.shortfall(2 * needed * split**medium.dim * growth ** min(halvings, 20))
            reason = reason or effort.stop(job.comm, effort.deadline - growth * seconds)
            reason = reason or ("adapt.max_iterations is reached" if len(history) >= most else None)
        split *= 2
    assert best is not None and tolerance is not None
    adaptivity = {"converged": reason is None, "indicators": _indicators(best.sharpening.last)}
    if reason is not None:
        adaptivity["limit"] = (
            f"Stopped at {100 * best.goal.measure:.3g}% for a tolerance of {100 * tolerance:.3g}%: "
            f"{reason}. The bound is limited by the edges and corners of the voxels."
        )
    return replace(best, adaptivity=adaptivity | {"history": history})


def _read_lattice(job: Job, medium: VoxelMedium, split: int) -> Lattice:
    """With every voxel cut into `split` along each axis."""
    periodic, shape = job.config.upscale.conditions == "periodic", np.array(medium.shape) * split
    blocks = Blocks(job.comm, shape.tolist(), periodic, ELEMENT_VOXELS[medium.dim])
    with together(job.comm):
        whole = [slice(own.start // split, max(-(-own.stop // split), 1)) for own in blocks.ranges]
        values = medium.block(tuple(whole))
        if split > 1 or not all(own.stop for own in blocks.ranges):
            pairs = zip(blocks.ranges, whole, strict=True)
            values = values[
                np.ix_(*(np.arange(a.start, a.stop) // split - b.start for a, b in pairs))
            ]
    faces = [
        np.interp(np.arange(n + 1) / split, np.arange(len(along)), along)
        for n, along in zip(shape, medium.faces, strict=True)
    ]
    return Lattice(blocks, faces, values)


def _means(lattice: Lattice) -> np.ndarray:
    """(2, d, d) means of a diagonal A and of A^-1 over the box, voids left out. Collective."""
    sums = np.zeros((2, lattice.dim))
    for chunk in lattice.chunks():
        sizes, conductances = lattice.voxel_sizes(chunk), lattice.conductance.diagonal(chunk)
        areas = sizes.prod(axis=1, keepdims=True) / sizes
        sums += (conductances * sizes**2).sum(axis=0), (areas**2 / conductances).sum(axis=0)
    means = total(lattice.comm, sums) / prod(np.ptp(along) for along in lattice.faces)
    return means[:, :, None] * np.eye(lattice.dim)


def _sharpened(start: PiecesStart, conclude: Conclude, effort: Effort) -> VoxelSolution:
    means = _means(start.lattice)
    found = sharpen(
        start.pair(),
        lambda state: conclude(*state.energy_matrix(start.by_flux), means).measure,
        effort,
        "width",
    )
    goal = conclude(*found.last.pair.energy_matrix(start.by_flux), means)
    return VoxelSolution(start, found, goal, means, {})


def _entries(found: VoxelSolution, split: int, seconds: float, first: int) -> list[dict[str, Any]]:
    """One for the start with its first two corrections, and one for each further correction."""
    rounds = found.sharpening.rounds[min(2, len(found.sharpening.rounds) - 1) :]
    action = "start" if split == 1 else f"voxels cut into {split} along each axis"
    seconds -= sum(done.seconds for done in rounds[1:])
    entries = []
    for iteration, done in enumerate(
        [replace(rounds[0], action=action, seconds=seconds), *rounds[1:]]
    ):
        keys = found.summary(done)
        del keys["sharpening"], keys["local_solver"]
        entries.append(
            {"iteration": first + iteration, "action": done.action, "undone": False}
            | {"measure": done.measure, **keys, "indicators": _indicators(done)}
            | {"conforming_potential_energy": keys["potential_energy"]}
            | {"local_solves": 0, "solves_by_kind": {}, "seconds": done.seconds}
        )
    return entries


def _indicators(done: Round) -> dict[str, float]:
    return {"fine": float(np.sqrt(done.pair.squares(done.pair.residual).mean()))}
