"""`msfem run`: solve, bound the error, and adapt if asked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from math import ceil, log2
from operator import and_

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.adapt.loop import Solved
from msfem_dolfinx.config import Config
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.estimate.guarantee import Guarantee
from msfem_dolfinx.estimate.nearby import Extreme
from msfem_dolfinx.mesh.grading import MOST_HALVINGS
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import create_summary, evaluation_answer, without_energy
from msfem_dolfinx.workflows.fine_fields import create_outcome
from msfem_dolfinx.workflows.goal import Problem
from msfem_dolfinx.workflows.setup import create_problem
from msfem_dolfinx.workflows.sharpening import (
    sharpen_run,
    unused_steps,
    wants_sharpening,
    with_better_flux,
    without_needless_bubbles,
)
from msfem_dolfinx.workflows.voxel_run import run_on_voxels

_SMOOTHING_SHARE = 1 / 3  # of the tolerance


def run(
    config: Config, comm: MPI.Intracomm, progress: Progress, result_cache: ResultCache | None = None
) -> Outcome:
    """Collective. A `result_cache` may bring local results from earlier work."""
    job = Job(config, comm, progress, result_cache)
    problem = create_problem(config, comm)
    for line in (*problem.domain.medium.description, f"method: {problem.method}"):
        progress.note(line)
    return run_job(job, problem)


def run_job(job: Job, problem: Problem) -> Outcome:
    """Collective."""
    if problem.method.name == "voxels":
        return run_on_voxels(job, problem)
    problem, solved = _solve_with_places(job, problem)
    evaluation = solved.solution
    if solved.adaptivity.get("converged", True):
        with job.timed("online"):
            evaluation = with_better_flux(problem, evaluation, job.effort(None))
    guarantee, too_wide = reduce(and_, evaluation.guarantees), evaluation.goal.warnings
    if problem.smoothing is not None and problem.smoothing.margin is None:
        guarantee, too_wide = Guarantee("none"), []  # its warning says why
    answer = evaluation_answer(evaluation, guarantee)
    answer = answer.warning_of(
        [*problem.warnings, *too_wide, *unused_steps(problem.config, problem.plan)]
    )
    details = evaluation.goal.findings | solved.adaptivity | job.cost()
    summary = create_summary(
        problem.method, answer, problem.plan.medium, details, job.config.resolved()
    )
    return create_outcome(evaluation, without_energy(summary) if problem.smoothing else summary)


def first_extremes(job: Job, problem: Problem) -> dict[str, Extreme]:
    """Each `max` and `min`, from a solve without quantities. Collective."""
    bare = replace(problem, quantities=[])
    evaluation = job.solve(
        bare.plan.changed(bubbles=False), bare.loads, bare.estimate_goal, None
    ).solution
    return problem.extremes(evaluation.stage, evaluation.solution)


def _solve_with_places(job: Job, problem: Problem) -> tuple[Problem, Solved[Evaluation]]:
    """A first solve finds each `max` and `min`. Adaptivity may move it, and is then done again."""
    if not any(quantity.side for quantity in problem.quantities):
        problem = _narrowed(job, problem, None)
        return problem, _solve(job, problem)
    found = first_extremes(job, problem)
    for is_last in (job.config.adapt is None, True):
        places = {name: extreme.places for name, extreme in found.items()}
        problem = create_problem(job.config, job.comm, problem.given_domain, places=places)
        problem = _narrowed(job, problem, places)
        evaluation = (solved := _solve(job, problem)).solution
        if is_last or not solved.adaptivity["converged"]:
            break
        found, goal = problem.extremes(evaluation.stage, evaluation.solution), evaluation.goal
        enclosures = (
            (q, *q.enclosure(goal.intervals, goal.given, problem.levels, 0))
            for q in problem.quantities
            if q.side
        )
        if all(q.side * (found[q.name].value - value) <= radius for q, value, radius in enclosures):
            break
    return problem, solved


def _narrowed(job: Job, problem: Problem, places: Mapping[str, np.ndarray] | None) -> Problem:
    """With its jumps smoothed over so short a distance that the tolerance can be met."""
    adapt, plan = job.config.adapt, problem.plan.changed(bubbles=False)
    if adapt is None or problem.smoothing is None or problem.smoothing.margin is None:
        return problem
    first = job.solve(plan, problem.loads, problem.estimate_goal, None, cases=problem.cases)
    excess = problem.smoothing_share(first.solution.goal) / (_SMOOTHING_SHARE * adapt.target)
    if not excess > 1:
        return problem
    narrowing = ceil(min(log2(excess), MOST_HALVINGS))  # it falls at least as the distance does
    return create_problem(
        job.config, job.comm, problem.given_domain, places=places, narrowing=narrowing
    )


def _solve(job: Job, problem: Problem) -> Solved[Evaluation]:
    config, plan = problem.config, problem.plan
    sharpen = partial(sharpen_run, problem, cases=list(range(1 + len(problem.enclosed))))
    return job.solve(
        without_needless_bubbles(config, plan, problem.loads[:1]),
        problem.loads,
        problem.estimate_goal,
        None if config.adapt is None else config.adapt.target,
        sharpen=sharpen if wants_sharpening(config, plan) else None,
        cases=problem.cases,
    )
