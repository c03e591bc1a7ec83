"""`msfem upscale`: the effective tensor, enclosed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
from msfem_dolfinx.media.statistics import VOLUME_ROUNDING
from msfem_dolfinx.mesh.domain import Domain, create_domain
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.problem.voids import refuse_with_voids
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import Answer, create_summary
from msfem_dolfinx.voxels.solution import Lattices
from msfem_dolfinx.workflows import between
from msfem_dolfinx.workflows.capacity import require_room, voxel_estimate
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
    """Collective. The summary's other keys, and the fields, are those of the first load.

    With ranges of values, that is on the greatest medium.
    """
    job, conditions = Job(config, comm, progress, result_cache), config.upscale.conditions
    tolerance = config.upscale.tolerance or (config.adapt.tolerance if config.adapt else None)
    if config.adapt and not tolerance:
        raise config.error("adapt.width", "is for `msfem run`; give `upscale.tolerance`")
    start, periodic = starting_config(config, tolerance is not None), conditions == "periodic"
    _refuse_unsupported(start)
    domain = create_domain(start, comm, periodic, medium)
    medium = domain.medium
    method = choose_method(config, medium, "upscale")
    for line in (*medium.description, f"method: {method}"):
        progress.note(line)
    wanted, axes = _directions(config, medium.axes), medium.axes
    _refuse_voids(config, medium)

    def enclose(own: Domain) -> _Enclosure:
        return _enclose(job, start, own, method.name == "voxels", wanted, tolerance)

    least = None
    if medium.least is not None:
        if isinstance(medium, VoxelMedium) and method.name == "voxels":
            # The greatest medium needs more memory, and comes last.
            cases = 1 if conditions == "fixed" else len(wanted)
            require_room(config, voxel_estimate(medium, cases, comm.size), comm)
        progress.note("between: the least medium")
        least = replace(enclose(create_domain(start, comm, periodic, medium.least)), outcome=None)
        progress.note("between: the greatest medium")
    found = enclose(domain)
    answer = found.answer.warning_of(found.left_out)
    details, adaptivity = found.summary(axes, wanted), found.adaptivity
    if least is not None:
        assert medium.least is not None
        ends = medium.least.shares() | least.summary(axes, wanted), medium.shares() | details
        effective = between.effective(least.effective, found.effective)
        details = found.figures.summary(axes, wanted, effective, least.figures)
        details = {"effective": effective, **details, "between": between.summary(*ends)}
        answer = _first_answer([answer, least.answer]).warning_of(between.warnings(*ends))
        adaptivity = _joined([least.adaptivity, adaptivity], "medium", ["least", "greatest"])
    details |= job.cost() | (adaptivity if tolerance is not None else {})
    summary = create_summary(method, answer, medium, details, config.resolved())
    return found.outcome(summary) if found.outcome else outcome_without_flux(comm, domain, summary)


@dataclass(frozen=True)
class _Enclosure:
    """What all experiments on one medium found. `left_out` warns of axes and pieces."""

    effective: between.Entries
    figures: SampleFigures
    answer: Answer
    adaptivity: dict[str, Any]
    left_out: list[str]
    outcome: Callable[[dict[str, Any]], Outcome] | None

    def summary(self, axes: tuple[str, ...], wanted: list[int]) -> dict[str, Any]:
        return {"effective": self.effective} | self.figures.summary(axes, wanted, self.effective)


def _enclose(
    job: Job,
    start: Config,
    domain: Domain,
    on_voxels: bool,
    wanted: list[int],
    tolerance: float | None,
) -> _Enclosure:
    """Collective."""
    medium, axes, conditions = domain.medium, domain.medium.axes, job.config.upscale.conditions
    pairs = [(i, j) for i in wanted for j in wanted if i == j or conditions != "fixed"]
    effective = {axes[i] + axes[j]: {"lower": 0.0, "upper": 0.0} for i, j in pairs}
    if not medium.conducting_fraction:  # as the least medium may be
        figures = SampleFigures(*np.zeros((3, medium.dim)))
        return _Enclosure(effective, figures, Answer(), _joined([], "", []), [], None)
    porous = PorousSample(domain, job.comm, conditions) if medium.has_voids else None
    solved = wanted if porous is None else porous.open_axes(wanted)
    # A flux in one direction drives gradients in all, so the tensor needs every one.
    driven = solved + [a for a in range(len(axes)) if conditions == "flux" and a not in solved]
    groups = [([axis], [axis]) for axis in solved] if conditions == "fixed" else [(driven, solved)]
    groups = groups if solved else []

    runs, lattices = list[Upscaled](), Lattices()
    # Only the first load's fields are kept. Voxels solve it last, to have its memory till then.
    for group in groups[:: -1 if on_voxels else 1]:
        job.progress.note(f"along {', '.join(axes[axis] for axis in group[0])}:")
        carrying = domain if porous is None else porous.carrying(group[0], on_voxels)
        experiment = Experiment(carrying, conditions, *group)
        if on_voxels:
            runs = [replace(run, outcome=None) for run in runs]
            means = runs[0].means if runs else None
            runs.insert(0, experiment.by_voxels(job, tolerance, lattices, means))
        else:
            runs.append(experiment.by_multiscale(job, start, tolerance))

    for run in runs:
        effective |= _per_sample(run.effective, medium.sample_fraction)
    if porous is None:
        assert runs[0].means is not None
        figures = _classical_bounds(job.config, runs[0].means)
        _raise_to_reuss(effective, medium, figures.reuss)
    else:
        figures = porous.figures
    directions = [[axes[axis] for axis in group[1]] for group in groups]
    return _Enclosure(
        effective,
        figures,
        _first_answer([run.answer for run in runs] or [Answer()]),
        _joined([run.adaptivity for run in runs if tolerance], "directions", directions),
        porous.warnings if porous else [],
        runs[0].outcome if runs else None,
    )


def _per_sample(effective: between.Entries, share: float) -> between.Entries:
    """The flux passes through the sample's mean cross-section, which is this share of the box's."""
    slack = VOLUME_ROUNDING * (share < 1)
    return {
        name: {
            "lower": (entry["lower"] - slack * abs(entry["lower"])) / share,
            "upper": (entry["upper"] + slack * abs(entry["upper"])) / share,
        }
        for name, entry in effective.items()
    }


def _refuse_voids(config: Config, medium: Medium) -> None:
    if not (medium.least or medium).has_voids:
        return
    refuse_with_voids(config)
    if config.upscale.conditions == "flux":
        voids = "voids" if medium.has_voids else "the voids that a range from 0 allows"
        cause = f"`flux` would drive a flux into {voids}; use `fixed`, `periodic` or `linear`"
        raise config.error("upscale.conditions", cause)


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
        share = 1 - _MEAN_ROUNDING - voxel_rounding(medium.faces)
        for name, mean in zip(medium.axes, reuss, strict=True):
            if (entry := effective.get(2 * name)) is not None:
                entry["lower"] = max(entry["lower"], float(share * mean))


def _first_answer(answers: list[Answer]) -> Answer:
    """With the guarantee and the warnings of all."""
    guarantee = reduce(and_, (answer.guarantee for answer in answers))
    warnings = dict.fromkeys(text for answer in answers for text in answer.warnings)
    return replace(answers[0], guarantee=guarantee, warnings=list(warnings))


def _joined(parts: list[dict[str, Any]], key: str, names: Sequence[Any]) -> dict[str, Any]:
    """The adaptivity of several solves, whose entries in the history get their names."""
    if not parts:
        return {"converged": True, "indicators": {}, "history": []}
    history = [
        entry | {key: name}
        for part, name in zip(parts, names, strict=True)
        for entry in part["history"]
    ]
    first = next((part for part in parts if part["history"]), parts[0])
    short = next((part for part in parts if not part["converged"]), first)
    return short | {"history": history}
