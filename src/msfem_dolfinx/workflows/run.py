"""`msfem run`: solve, bound the error, and adapt if asked."""

from __future__ import annotations

from functools import partial, reduce
from operator import and_

from mpi4py import MPI

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.config import Config
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import create_summary, evaluation_answer
from msfem_dolfinx.workflows.fine_fields import create_outcome
from msfem_dolfinx.workflows.setup import create_problem
from msfem_dolfinx.workflows.sharpening import (
    sharpen_run,
    unused_steps,
    wants_sharpening,
    with_better_flux,
    without_needless_bubbles,
)


def run(
    config: Config, comm: MPI.Intracomm, progress: Progress, result_cache: ResultCache | None = None
) -> Outcome:
    """Collective. A `result_cache` may bring local results from earlier work."""
    job = Job(config, comm, progress, result_cache)
    problem = create_problem(config, comm)
    for line in (*problem.domain.medium.description, f"method: {problem.method}"):
        progress.note(line)
    tolerance = None if config.adapt is None else config.adapt.tolerance
    sharpen = (
        partial(sharpen_run, problem) if wants_sharpening(problem.config, problem.plan) else None
    )
    plan = without_needless_bubbles(problem.config, problem.plan, problem.loads[:1])
    solved = job.solve(plan, problem.loads, problem.estimate_goal, tolerance, sharpen=sharpen)
    evaluation = solved.solution
    if solved.adaptivity.get("converged"):
        with job.timed("online"):
            evaluation = with_better_flux(problem, evaluation, job.effort(None))
    answer = evaluation_answer(evaluation, reduce(and_, evaluation.guarantees))
    answer = answer.warning_of(problem.warnings + unused_steps(problem.config, problem.plan))
    details = evaluation.goal.findings | solved.adaptivity | job.cost()
    summary = create_summary(
        problem.method, answer, problem.plan.medium, details, config.resolved()
    )
    return create_outcome(evaluation, summary)
