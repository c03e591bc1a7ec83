"""`msfem upscale`: the effective tensor, enclosed."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.adapt.start import starting_config
from msfem_dolfinx.config import Config
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.problem.voids import refuse_with_voids
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import Answer, create_summary
from msfem_dolfinx.workflows.experiment import Experiment, Upscaled, voxel_rounding
from msfem_dolfinx.workflows.method import choose_method
from msfem_dolfinx.workflows.porous import PorousSample, SampleFigures, outcome_without_flux

_MEAN_ROUNDING = 1e-6
"""Of a billion positive terms, summed in any order."""


def upscale(
    config: Config,
    comm: MPI.Intracomm,
    progress: Progress,
    result_cache: ResultCache | None = None,
    medium: Medium | None = None,
) -> Outcome:
    """Collective. The summary's other keys, and the fields, are those of the first load."""
    job, conditions = Job(config, comm, progress, result_cache), config.upscale.conditions
    tolerance = config.upscale.tolerance or (config.adapt.tolerance if config.adapt else None)
    if config.adapt and not tolerance:
        raise config.error("adapt.width", "is for `msfem run`; give `upscale.tolerance`")
    start = starting_config(config, tolerance is not None)
    _refuse_unsupported(start)
    domain = create_domain(start, comm, conditions == "periodic", medium)
    method = choose_method(config, domain.medium, "upscale")
    for line in (*domain.medium.description, f"method: {method}"):
        progress.note(line)
    wanted, axes = _directions(config, domain.medium.axes), domain.medium.axes
    porous = None
    if domain.medium.has_voids:
        refuse_with_voids(config)
        if conditions == "flux":
            cause = "`flux` would drive a flux into voids; use `fixed`, `periodic` or `linear`"
            raise config.error("upscale.conditions", cause)
        porous = PorousSample(domain, comm, conditions)
    solved = wanted if porous is None else porous.open_axes(wanted)
    # A flux in one direction drives gradients in all, so the tensor needs every one.
    driven = solved + [a for a in range(len(axes)) if conditions == "flux" and a not in solved]
    groups = [([axis], [axis]) for axis in solved] if conditions == "fixed" else [(driven, solved)]

    runs: list[Upscaled] = []
    on_voxels = method.name == "voxels"
    # Only the first load's fields are kept. Voxels solve it last, to have its memory till then.
    for group in groups[:: -1 if on_voxels else 1] if solved else ():
        carrying = domain if porous is None else porous.carrying(group[0])
        experiment = Experiment(carrying, conditions, *group)
        if on_voxels:
            runs = [replace(run, outcome=None) for run in runs]
            runs.insert(0, experiment.by_voxels(job, tolerance))
        else:
            runs.append(experiment.by_multiscale(job, start, tolerance))

    pairs = [(i, j) for i in wanted for j in wanted if i == j or conditions != "fixed"]
    effective = {axes[i] + axes[j]: {"lower": 0.0, "upper": 0.0} for i, j in pairs}
    for run in runs:
        effective |= run.effective
    answer = _first_answer(runs)
    if porous is None:
        figures = _classical_bounds(config, runs[0].means)
        _raise_to_reuss(effective, domain.medium, figures.reuss)
    else:
        figures, answer = porous.figures, answer.warning_of(porous.warnings)
    details = {"effective": effective} | figures.summary(axes, wanted, effective) | job.cost()
    if tolerance is not None:
        details |= _adaptivity(runs, [group[1] for group in groups], axes)
    summary = create_summary(method, answer, domain.medium, details, config.resolved())
    if runs and runs[0].outcome:
        return runs[0].outcome(summary)
    return outcome_without_flux(comm, domain, summary)


def _refuse_unsupported(config: Config) -> None:
    conditions = config.upscale.conditions
    if config.domain.mesh is not None:
        raise config.error(
            "domain.mesh", "upscaling needs a box; it is not offered on unstructured meshes"
        )
    if conditions == "flux" and (config.domain.remove or config.domain.slits):
        raise config.error(
            "upscale.conditions", "`flux` is not offered with domain.remove or domain.slits"
        )
    if conditions == "periodic" and config.basis.kind != "enriched":
        raise config.error("basis.kind", "periodic conditions need the enriched basis")
    if conditions == "periodic" and config.estimator.flux == "eet":
        raise config.error("estimator.flux", "periodic conditions need the optimal flux")


def _directions(config: Config, axes: tuple[str, ...]) -> list[int]:
    for name in config.upscale.directions or ():
        if name not in axes:
            raise config.error(
                "upscale.directions", f"the medium has no axis {name}; it has {', '.join(axes)}"
            )
    return [axes.index(name) for name in dict.fromkeys(config.upscale.directions or axes)]


def _classical_bounds(config: Config, means: np.ndarray) -> SampleFigures:
    mean, inverse = means
    # With the other sides insulated, only a flux along the axis itself is admissible.
    reuss = (
        1 / np.diag(inverse)
        if config.upscale.conditions == "fixed"
        else np.diag(np.linalg.inv(inverse))
    )
    if config.domain.remove or config.domain.slits:
        return SampleFigures(np.diag(mean), np.zeros_like(reuss))
    is_uniform = np.allclose(mean @ inverse, np.eye(len(mean)), rtol=0, atol=1e-12)
    return SampleFigures(
        np.diag(mean), reuss, np.ones_like(reuss), np.diag(mean) if is_uniform else None
    )


def _raise_to_reuss(
    effective: dict[str, dict[str, float]], medium: Medium, reuss: np.ndarray
) -> None:
    """At extreme contrast the harmonic mean of the voxels can be the better lower bound.

    The inverse of a full tensor may have lost too many digits.
    """
    if isinstance(medium, VoxelMedium) and medium.sample(medium.box[:1]).ndim < 3:
        share = 1 - _MEAN_ROUNDING - voxel_rounding(medium)
        for name, mean in zip(medium.axes, reuss, strict=True):
            if (entry := effective.get(2 * name)) is not None:
                entry["lower"] = max(entry["lower"], float(share * mean))


def _first_answer(runs: list[Upscaled]) -> Answer:
    """With the guarantee and the warnings of all. Where no piece carries a flux, there are none."""
    answers = [run.answer for run in runs] or [Answer()]
    guarantee = reduce(and_, (answer.guarantee for answer in answers))
    warnings = dict.fromkeys(text for answer in answers for text in answer.warnings)
    return replace(answers[0], guarantee=guarantee, warnings=list(warnings))


def _adaptivity(
    runs: list[Upscaled], directions: list[list[int]], axes: tuple[str, ...]
) -> dict[str, Any]:
    if not runs:
        return {"converged": True, "indicators": {}, "history": []}
    history = [
        entry | {"directions": [axes[axis] for axis in driven]}
        for run, driven in zip(runs, directions, strict=True)
        for entry in run.adaptivity["history"]
    ]
    short = next((run for run in runs if not run.adaptivity["converged"]), runs[0])
    return short.adaptivity | {"history": history}
