"""`msfem run` by the voxel method.

The intervals are those of `estimate/adjoint.py`. No data are missed here, so the product of the two
errors is all that is not known.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import inf

import numpy as np

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.adapt.voxels import VoxelRefinement
from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.estimate.adjoint import SUM_ROUNDING, value_scales
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.media import VoxelMedium
from msfem_dolfinx.problem.intervals import Intervals
from msfem_dolfinx.problem.quantities import Enclosure
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import create_summary
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.voxels.fields import lattice_outcome
from msfem_dolfinx.voxels.solution import VoxelQuestion, relative_bound
from msfem_dolfinx.voxels.start import PiecesStart
from msfem_dolfinx.workflows.experiment import voxel_rounding
from msfem_dolfinx.workflows.goal import Problem


def run_on_voxels(job: Job, problem: Problem) -> Outcome:
    """Collective."""
    medium, adapt, comm = problem.domain.medium, problem.config.adapt, job.comm
    assert isinstance(medium, VoxelMedium)
    elements = []
    if any(quantity.given for quantity in problem.quantities):
        mesh = problem.domain.mesh
        elements = list(map(mesh.element, Partition.even(len(mesh), comm.size).owned(comm.rank)))
    given = {
        q.name: q.given_share(comm, medium, elements, problem.load) for q in problem.quantities
    }
    goal = partial(_goal, problem, given)
    question = VoxelQuestion(
        medium, problem.plan.boundary, problem.loads, problem.cases, "potential", goal
    )
    shown = "width" if adapt and adapt.quantity else "error at most"
    solved = VoxelRefinement(job, question, adapt.target if adapt else None, shown).run()
    found = solved.solution
    answer = found.answer().warning_of([*problem.warnings, *found.goal.warnings])
    details = found.goal.findings | solved.adaptivity | job.cost()
    summary = create_summary(problem.method, answer, medium, details, job.config.resolved())
    return lattice_outcome(found, medium, summary)


def _goal(
    problem: Problem, given: dict[str, Enclosure], start: PiecesStart
) -> Callable[[Sharpened], GoalEstimate]:
    """Collective."""
    (load, *adjoints), stretch = start.loads, voxel_rounding(problem.domain.medium.faces)
    works = [start.work(0, own) + start.work(case, load) for case, own in enumerate(adjoints, 1)]
    weights = [own.supply(start.sides) for own in adjoints]
    adapt, inside = problem.config.adapt, inf
    if adapt is not None and adapt.quantity is None and start.sides.layers:
        # A weak layer can have nearly all of the energy, however poorly the medium is solved.
        inside = start.norm_without_layers()

    def enclose(state: Sharpened, case: int) -> Intervals:
        driving, (work, size) = state.driving(corrected=False), works[case - 1]
        energy, noise = state.products(driving, driving)[0, case], np.sqrt(state.noise(driving))
        product, radius = state.error_product(0, case)
        errors, norms = state.remaining, state.norms + state.remaining
        # Faces that are taken as evenly spaced move any energy by their `stretch`.
        slack = noise[0] * noise[case] + SUM_ROUNDING * size + stretch * norms[0] * norms[case]
        return Intervals(
            centre=np.array([work - energy + product]),
            radius=np.array([radius + slack]),
            primal_error=errors[:1],
            adjoint_error=errors[[case]],
            weight=weights[case - 1],
            known=np.array([work - energy]),
            slack=np.array([slack]),
            norms=norms[:1],
            scales=value_scales(norms[:1] * norms[case], slack),
            stray=0.0,
            carried=0.0,
        )

    def goal(state: Sharpened) -> GoalEstimate:
        intervals = {q.name: enclose(state, case) for case, q in enumerate(problem.enclosed, 1)}
        return problem.goal(relative_bound(state, inside), given, intervals)

    return goal
