"""`msfem upscale`: the effective tensor, enclosed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.driver import Job, Solved
from msfem_dolfinx.adapt.start import starting_config
from msfem_dolfinx.config import Config, make_field
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.effective import energy_matrix, entry_intervals
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.mesh.domain import Domain, create_domain
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.defaults import create_plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.parallel import total
from msfem_dolfinx.problem.boundary import require_anchor
from msfem_dolfinx.problem.loads import Datum, Load
from msfem_dolfinx.problem.voids import refuse_with_voids
from msfem_dolfinx.progress import Progress
from msfem_dolfinx.workflows.capacity import require_memory
from msfem_dolfinx.workflows.fine_fields import create_outcome
from msfem_dolfinx.workflows.outcome import Outcome
from msfem_dolfinx.workflows.porous import (
    PorousSample,
    SampleFigures,
    outcome_without_flux,
    summary_without_flux,
)
from msfem_dolfinx.workflows.summary_keys import evaluation_summary, versions


@dataclass(frozen=True)
class _Experiment:
    """Loads that share an offline stage: a unit mean gradient or flux along each `driven` axis."""

    domain: Domain
    conditions: str
    driven: list[int]
    wanted: list[int]

    @property
    def loads(self) -> list[Load]:
        return [self._load(axis) for axis in self.driven]

    def _load(self, axis: int) -> Load:
        axes, box = self.domain.medium.axes, self.domain.mesh.box

        def datum(value: float | str) -> Datum:
            return make_field(value, axes, "upscale")

        ends = [axes[axis] + end for end in ("min", "max")]
        if self.conditions == "periodic":
            return Load(gradient=np.eye(len(axes))[axis])
        if self.conditions == "flux":
            return Load(neumann={ends[0]: datum(-1.0), ends[1]: datum(1.0)})
        if self.conditions == "fixed":
            return Load(
                dirichlet={ends[0]: datum(0.0), ends[1]: datum(float(np.ptp(box[:, axis])))}
            )
        return Load(
            dirichlet={name + end: datum(axes[axis]) for name in axes for end in ("min", "max")}
        )

    def estimate_goal(
        self, stage: OfflineStage, model: CoarseModel, solution: Solution, bound: Bound
    ) -> GoalEstimate:
        volume = np.ptp(self.domain.mesh.box, axis=0).prod()
        by_flux = self.conditions == "flux"
        below, above = (matrix / volume for matrix in energy_matrix(model, solution, by_flux))
        counted = np.isin(self.driven, self.wanted) | by_flux
        emphasis = counted / np.maximum(np.diag(above), 1e-300)
        if by_flux:
            definite = np.linalg.eigvalsh(below)[0] > 0
            below, above = (
                np.linalg.inv(above),
                np.linalg.inv(below) if definite else _means(stage)[0],
            )
        lower, upper = entry_intervals(below, above)
        np.fill_diagonal(lower, np.maximum(np.diag(lower), 0))
        names, shown = self.domain.medium.axes, [self.driven.index(axis) for axis in self.wanted]
        effective = {
            names[self.driven[i]] + names[self.driven[j]]: {
                "lower": float(lower[i, j]),
                "upper": float(upper[i, j]),
            }
            for i in shown
            for j in shown
        }
        widths = [
            (upper[i, i] - lower[i, i]) / max(lower[i, i], 1e-12 * upper[i, i], 1e-300)
            for i in shown
        ]
        return GoalEstimate(float(max(widths)), emphasis / emphasis.max(), 2, dict(effective))


def upscale(
    config: Config, comm: MPI.Intracomm, progress: Progress, result_cache: ResultCache | None = None
) -> Outcome:
    """Collective. The summary's other keys, and the fields, are those of the first load."""
    job, conditions = Job(config, comm, progress, result_cache), config.upscale.conditions
    tolerance = config.upscale.tolerance or (config.adapt.tolerance if config.adapt else None)
    start = starting_config(config, tolerance is not None)
    _refuse_unsupported(start)
    domain = create_domain(start, comm, periodic=conditions == "periodic")
    for line in domain.medium.description:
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

    runs: list[Solved] = []
    for group in groups if solved else ():
        carrying = domain if porous is None else porous.carrying(group[0])
        experiment = _Experiment(carrying, conditions, *group)
        loads = experiment.loads
        dirichlet = frozenset(loads[0].dirichlet)
        plan = create_plan(start, carrying, dirichlet)
        require_memory(config, plan, comm)
        if dirichlet:
            require_anchor(config, domain.mesh, dirichlet)
        runs.append(job.solve(plan, loads, experiment.estimate_goal, tolerance))

    if runs:
        guarantee = reduce(and_, (g for run in runs for g in run.evaluation.guarantees))
        summary = evaluation_summary(runs[0].evaluation, guarantee)
        summary |= _adaptivity(runs, [group[1] for group in groups], axes)
    else:
        summary = summary_without_flux(domain.medium, adaptive=tolerance is not None)
    pairs = [(i, j) for i in wanted for j in wanted if i == j or conditions != "fixed"]
    summary["effective"] = {axes[i] + axes[j]: {"lower": 0.0, "upper": 0.0} for i, j in pairs}
    for run in runs:
        summary["effective"] |= run.evaluation.goal.findings
    if porous is None:
        figures = _classical_bounds(config, runs[0].evaluation.stage)
    else:
        figures, summary["warnings"] = porous.figures, summary["warnings"] + porous.warnings
    summary |= figures.summary(axes, wanted, summary["effective"])
    summary |= job.cost() | {"config": config.resolved(), "versions": versions()}
    if not runs:
        return outcome_without_flux(comm, domain, summary)
    return create_outcome(runs[0].evaluation, summary)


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


def _means(stage: OfflineStage) -> np.ndarray:
    """(2, d, d) means of A and of A^-1 over the bounding box. Collective."""
    integrals = total(stage.comm, stage.records.reduced.data.integrals.sum(axis=0))
    return integrals / np.ptp(stage.plan.mesh.box, axis=0).prod()


def _classical_bounds(config: Config, stage: OfflineStage) -> SampleFigures:
    mean, inverse = _means(stage)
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


def _adaptivity(
    runs: list[Solved], directions: list[list[int]], axes: tuple[str, ...]
) -> dict[str, Any]:
    if not runs[0].adaptivity:
        return {}
    history = [
        entry | {"directions": [axes[axis] for axis in driven]}
        for run, driven in zip(runs, directions, strict=True)
        for entry in run.adaptivity["history"]
    ]
    short = next((run for run in runs if not run.adaptivity["converged"]), runs[0])
    return short.adaptivity | {"history": history}
