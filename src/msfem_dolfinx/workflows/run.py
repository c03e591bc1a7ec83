"""`msfem run`: solve, bound the error, and adapt if asked."""

from __future__ import annotations

from functools import reduce
from operator import and_

from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.offline.memo import Memo
from msfem_dolfinx.progress import Progress
from msfem_dolfinx.workflows.fields import create_outcome
from msfem_dolfinx.workflows.job import Job
from msfem_dolfinx.workflows.problem import create_problem
from msfem_dolfinx.workflows.result import Outcome
from msfem_dolfinx.workflows.summary import evaluation_summary, versions


def run(
    config: Config, comm: MPI.Intracomm, progress: Progress, memo: Memo | None = None
) -> Outcome:
    """Collective. A `memo` may bring local results from earlier work."""
    job = Job(config, comm, progress, memo)
    problem = create_problem(config, comm)
    for line in problem.domain.medium.description:
        progress.note(line)
    tolerance = None if config.adapt is None else config.adapt.tolerance
    solved = job.solve(problem.plan, problem.loads, problem.judge, tolerance)
    evaluation = solved.evaluation
    summary = evaluation_summary(evaluation, reduce(and_, evaluation.guarantees))
    summary["warnings"] += [q.warning for q in problem.quantities if q.warning is not None]
    summary |= evaluation.verdict.findings | solved.adaptivity | job.cost()
    return create_outcome(
        evaluation, summary | {"config": config.resolved(), "versions": versions()}
    )
