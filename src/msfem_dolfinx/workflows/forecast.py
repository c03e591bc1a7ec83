"""What a run will cost, from a rehearsal on a small part of it. Nothing here is collective.

Times are a core's, shared evenly among the ranks, without the start of Python.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from time import process_time

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.schema import changed_sections
from msfem_dolfinx.core.memory import resident_bytes
from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.estimate.evaluation import stage_loads
from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.stage import run_offline_stage
from msfem_dolfinx.voxels.memory import counted_bytes, typical_parts
from msfem_dolfinx.workflows.blocks import solve_block
from msfem_dolfinx.workflows.capacity import estimate_memory
from msfem_dolfinx.workflows.goal import Problem
from msfem_dolfinx.workflows.sharpening import wants_sharpening, without_needless_bubbles
from msfem_dolfinx.workflows.upscale import upscale

_TRIALS, _TRIAL_SECONDS = 48, 1.5
"""Elements are tried until either is reached."""
_ONLINE, _SHARPENING = 0.1, 1.0
"""As shares of the offline stage. The first is measured, and the second a rough figure."""
_CROP_VOXELS = 30_000
"""Conducting ones."""
_FEWEST_STEPS_AT = 9e5
"""Up to so many voxels, sharpening's steps fall with about the cube root of their number."""
_VOXEL_SECONDS = 4e-6
"""Measured on an electrode's pores. For media of which no crop conducts."""


@dataclass(frozen=True)
class Forecast:
    """Wall time without fields and pictures, and the memory of all ranks together."""

    seconds: float
    bytes: float


@dataclass(frozen=True)
class _OneElement(Partition):
    """All on one rank, which does only this element. Its faces get no neighbour's proposals."""

    def owned(self, rank: int) -> range:
        return range(*self.offsets)

    def owner(self, element: int) -> int:
        return 0


class _Clock(Progress):
    """Keeps the processor time of each stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    def start(self, stage: str, steps: int) -> None:
        self._stage, self._began = stage, process_time()

    def finish(self) -> None:
        self.seconds[self._stage] = process_time() - self._began


def forecast_run(problem: Problem, ranks: int) -> Forecast:
    """From the offline stage of a few elements, among which identical ones are solved once.

    The voxel method's is from an experiment for each case. Call it on the last rank.
    """
    medium = problem.given_domain.medium  # a rank knows only the dropped voxels near its own
    if isinstance(medium, VoxelMedium) and problem.method.name == "voxels":
        cases, settings = (
            problem.cases.shape[1],
            {"conditions": "fixed", "directions": medium.axes[:1]},
        )
        one = _voxel_seconds(changed_sections(problem.config, upscale=settings), medium)
        return _on_voxels(cases * one, medium, cases, ranks)
    plan = without_needless_bubbles(problem.config, problem.plan, problem.loads[:1])
    count, resident = len(plan.mesh), resident_bytes()
    loads = stage_loads(plan, problem.loads)
    known: dict[bytes, object] = {}
    alone = plan.changed(chequered=False)  # an element has only its own patch to learn from

    def rehearse(index: int) -> tuple[float, bool]:
        began, cache, part = process_time(), ResultCache(), _OneElement((index, index + 1))
        cache.entries.update(known)
        run_offline_stage(MPI.COMM_SELF, alone, lambda _: loads, clock := _Clock(), cache, part)
        known.update(cache.entries)
        spared = 0 if plan.has_patch(plan.mesh.element(index)) else clock.seconds["patch problems"]
        return process_time() - began - spared, cache.solves.total() > 0

    own = (
        Partition.even(count, ranks).owned(ranks - 1) if plan.mesh.is_distributed else range(count)
    )
    chosen = np.random.default_rng(0).choice(own, min(len(own), _TRIALS), replace=False).tolist()
    rehearse(chosen[0])  # compiles, and analyses the grid
    known.clear()
    trials: list[tuple[float, bool]] = []
    while chosen and sum(seconds for seconds, _ in trials) < _TRIAL_SECONDS:
        trials.append(rehearse(chosen.pop(0)))
    seconds, is_new = map(np.array, zip(*trials, strict=True))
    # The later trials show what the rest will cost, once the common kinds of element are known.
    later, ranks = slice(len(trials) // 2, None), min(ranks, count)
    offline = float(seconds.sum() + (count - len(trials)) * seconds[later].mean())
    share = 1 + _ONLINE + _SHARPENING * wants_sharpening(problem.config, plan)
    memory = estimate_memory(plan, ranks)
    added = memory.least + float(is_new[later].mean()) * (memory.likely - memory.least)
    return Forecast(share * offline / ranks, ranks * (resident + added))


def upscale_cases(config: Config, medium: Medium) -> int:
    """How many loads `upscale` solves at once."""
    axes = config.upscale.directions or medium.axes
    return {"fixed": 1, "flux": medium.dim}.get(config.upscale.conditions, len(axes))


def forecast_upscale(config: Config, medium: VoxelMedium, ranks: int) -> Forecast:
    """By the voxel method, and with no tolerance."""
    return _on_voxels(_voxel_seconds(config, medium), medium, upscale_cases(config, medium), ranks)


def _on_voxels(seconds: float, medium: VoxelMedium, cases: int, ranks: int) -> Forecast:
    return Forecast(seconds / ranks, ranks * resident_bytes() + counted_bytes(medium, cases, ranks))


def _voxel_seconds(config: Config, medium: VoxelMedium) -> float:
    """A core's for an `upscale`, from the same on a typical crop."""
    whole = _conducting(medium)
    # This first rehearsal also compiles and tabulates.
    crops = typical_parts(medium, _CROP_VOXELS)
    crop = next((crop for crop in crops if _upscale_seconds(config, crop, 1)), None)
    if crop is None:
        return _VOXEL_SECONDS * whole * len(config.upscale.directions or medium.axes)
    start, part = _upscale_seconds(config, crop, 1), _conducting(crop)
    steps = max(_upscale_seconds(config, crop, config.estimator.sharpen) - start, 0)
    return (start + steps * (part / min(whole, _FEWEST_STEPS_AT)) ** (1 / 3)) * whole / part


def forecast_blocks(config: Config, medium: Medium, counts: list[int], whole: float) -> float:
    """A core's seconds for all blocks, with no tolerance, if the sample takes `whole` of them.

    Large blocks cost their share of the sample. Small ones cost far more, so some are solved.
    """
    count, own = prod(counts), _without_tolerance(config)
    if whole / count > _TRIAL_SECONDS:
        return whole
    chosen = np.random.default_rng(0).choice(count, min(count, _TRIALS), replace=False)
    trials: list[float] = []
    for index in np.transpose(np.unravel_index(chosen, counts)).tolist():
        began = process_time()
        solve_block(own, medium, counts, index, (), Progress())
        trials.append(process_time() - began)
        if sum(trials[1:]) > _TRIAL_SECONDS:
            break
    return count * float(np.mean(trials[1:] or trials))  # the first also compiles and tabulates


def _without_tolerance(config: Config) -> Config:
    return changed_sections(config.model_copy(update={"adapt": None}), upscale={"tolerance": None})


def _conducting(medium: VoxelMedium) -> float:
    return prod(medium.shape) * medium.conducting_fraction


def _upscale_seconds(config: Config, crop: VoxelMedium, steps: int | str) -> float:
    """Zero if no path crosses the crop."""
    own = changed_sections(
        _without_tolerance(config),
        domain={"box": tuple(map(tuple, crop.box.tolist()))},
        estimator={"sharpen": steps},
    )
    began = process_time()
    summary = upscale(own, MPI.COMM_SELF, Progress(), None, crop).summary
    return (process_time() - began) * ("sharpening" in summary)
