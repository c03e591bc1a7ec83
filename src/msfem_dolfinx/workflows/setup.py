"""A config, checked against its medium and mesh and ready to solve."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from math import inf

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.start import starting_config
from msfem_dolfinx.config import Config
from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.estimate.adjoint import enclose
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.energy import norm_without_layers
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.domain import Domain, create_domain
from msfem_dolfinx.offline.defaults import create_plan
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.problem.boundary import (
    create_load,
    dirichlet_jump,
    jump_cause,
    require_anchor,
    robin_coefficients,
)
from msfem_dolfinx.problem.floating import require_balance
from msfem_dolfinx.problem.intervals import Intervals
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.problem.quantities import Quantity, create_quantities
from msfem_dolfinx.problem.robin import create_transfers, refuse_with_robin
from msfem_dolfinx.problem.sources import create_source
from msfem_dolfinx.problem.voids import (
    Dropped,
    held_domain,
    refuse_unheld_loads,
    refuse_with_voids,
    unheld,
)
from msfem_dolfinx.results.summary import MethodChoice
from msfem_dolfinx.workflows.capacity import require_memory
from msfem_dolfinx.workflows.method import choose_method
from msfem_dolfinx.workflows.remarks import data_slips


@dataclass(frozen=True)
class Problem:
    config: Config
    domain: Domain
    plan: Plan
    load: Load
    quantities: list[Quantity]
    dropped: Dropped
    method: MethodChoice

    @property
    def dropped_warnings(self) -> list[str]:
        cause = f"{unheld(self.plan.boundary)} reaches them"
        loose = f"Dropped {self.dropped}: {cause}, so u has no value there."
        return [loose] * bool(self.dropped.pieces)

    @property
    def warnings(self) -> list[str]:
        of_quantities = [q.warning for q in self.quantities if q.warning]
        return self.dropped_warnings + of_quantities + data_slips(self.config)

    @property
    def loads(self) -> list[Load]:
        """The config's own, then the quantities' adjoints."""
        return [self.load, *(q.adjoint for q in self.quantities if q.adjoint is not None)]

    def estimate_goal(
        self, stage: OfflineStage, model: CoarseModel, solution: Solution, bound: Bound
    ) -> GoalEstimate:
        """Enclose the quantities, and measure what the config adapts on. Collective."""
        enclosed = [quantity.name for quantity in self.quantities if quantity.adjoint]
        intervals = {
            name: enclose(model, solution, bound, at) for at, name in enumerate(enclosed, 1)
        }
        goal, adapt = self.goal(bound, self.given_shares(stage), intervals), self.config.adapt
        if adapt is None or adapt.quantity is not None or not stage.plan.boundary.robin:
            return goal
        # A weak layer can have nearly all of the energy, however poorly the medium is solved.
        error, norm = float(bound.error[0]), norm_without_layers(stage, solution, 0)
        return replace(goal, measure=max(goal.measure, error / norm if norm else error and inf))

    def given_shares(self, stage: OfflineStage) -> dict[str, tuple[float, float]]:
        """What the data alone add to each quantity. Collective."""
        on = stage.comm, stage.plan.medium, stage.elements, self.load
        return {quantity.name: quantity.given_share(*on) for quantity in self.quantities}

    def goal(
        self,
        bound: Bound,
        given: dict[str, tuple[float, float]],
        intervals: dict[str, Intervals],
        case: int = 0,
    ) -> GoalEstimate:
        """From the quantities' `given_shares`, and the intervals of those with an adjoint."""
        measure, power, emphasis = float(bound.relative[case]), 1, np.eye(len(self.loads))[0]
        entries = {
            q.name: q.entry(intervals.get(q.name), case, given[q.name]) for q in self.quantities
        }
        if self.config.adapt is not None and (name := self.config.adapt.quantity) is not None:
            found, wanted = intervals[name], next(q for q in self.quantities if q.name == name)
            value, radius = wanted.enclosure(found, case, given[name])
            measure = 2 * radius / max(abs(value), np.finfo(np.float64).tiny)
            ratio = found.primal_error[case] / max(found.adjoint_error[case], 1e-150)
            power, emphasis[1 + list(intervals).index(name)] = 2, ratio**2
        return GoalEstimate(measure, emphasis, power, {"quantities": entries}, intervals, given)


def create_problem(
    config: Config,
    comm: MPI.Intracomm,
    domain: Domain | None = None,
    must_fit: bool = True,
    command: str = "run",
) -> Problem:
    """Collective. A `domain` must be that of a config with the same medium and meshes."""
    given, config = config, starting_config(config, config.adapt is not None)
    domain = domain or create_domain(config, comm)
    method = choose_method(given, domain.medium, command)
    mesh, axes, where = domain.mesh, domain.medium.axes, f"{config.origin}: "
    source = create_source(config.source, comm, axes, lambda: domain, f"{where}source")
    load = create_load(source, config.boundary, mesh.parts, axes, where)
    if domain.medium.has_voids:
        refuse_with_voids(given)
    plan = create_plan(config, domain, frozenset(load.dirichlet))
    if must_fit:
        require_memory(config, plan, comm)

    @cache
    def elements() -> list[Element]:
        return [mesh.element(i) for i in Partition.even(len(mesh), comm.size).owned(comm.rank)]

    coefficients = robin_coefficients(config.boundary, mesh.parts, axes, where)
    robin = create_transfers(comm, elements, coefficients)
    if robin:
        refuse_with_robin(given)
    plan = plan.changed(
        robin=robin,
        mean_zero=not (load.dirichlet or robin),
        opaque_robin=any(h.key is None for h in coefficients.values()),
    )
    require_anchor(config, mesh, boundary := plan.boundary)
    held, dropped = held_domain(config, comm, domain, boundary)
    refuse_unheld_loads(comm, held.medium, load, boundary)
    plan = plan.changed(medium=held.medium)
    if boundary.mean_zero:
        require_balance(comm, held.medium, elements(), load, config.where("boundary"))
    if (jump := dirichlet_jump(comm, elements, load)) is not None:
        raise config.error("boundary", jump_cause(jump))
    quantities = create_quantities(config, comm, held, boundary, elements)
    for quantity in quantities:
        adapts = config.adapt is not None and config.adapt.quantity == quantity.name
        if adapts and (quantity.adjoint is None or quantity.warning):
            known = "flux through a Neumann" if quantity.is_flux else "mean over a Dirichlet"
            raise config.error("adapt.quantity", quantity.warning or f"the {known} part is given")
    return Problem(config, held, plan, load, quantities, dropped, method)
