"""A config, checked against its medium and mesh and ready to solve."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.start import starting_config
from msfem_dolfinx.config import Config
from msfem_dolfinx.estimate.adjoint import Intervals, enclose
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.domain import Domain, create_domain
from msfem_dolfinx.offline.defaults import create_plan
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.parallel import Partition
from msfem_dolfinx.problem.boundary import create_load, dirichlet_jump, jump_cause, require_anchor
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.problem.quantities import Quantity, create_quantities, given_flux
from msfem_dolfinx.problem.voids import Dropped, held_domain, refuse_unheld_loads, refuse_with_voids
from msfem_dolfinx.workflows.capacity import require_memory


@dataclass(frozen=True)
class Problem:
    config: Config
    domain: Domain
    plan: Plan
    load: Load
    quantities: list[Quantity]
    dropped: Dropped

    @property
    def dropped_warnings(self) -> list[str]:
        loose = f"Dropped {self.dropped}: no Dirichlet part reaches them, so u has no value there."
        return [loose] * bool(self.dropped.pieces)

    @property
    def warnings(self) -> list[str]:
        return self.dropped_warnings + [q.warning for q in self.quantities if q.warning]

    @property
    def loads(self) -> list[Load]:
        """The config's own, then the quantities' adjoints."""
        return [self.load, *(q.adjoint for q in self.quantities if q.adjoint is not None)]

    def estimate_goal(
        self, stage: OfflineStage, model: CoarseModel, solution: Solution, bound: Bound
    ) -> GoalEstimate:
        """Enclose the quantities, and measure what the config adapts on. Collective."""
        entries: dict[str, Any] = {}
        intervals: dict[str, Intervals] = {}
        for quantity in self.quantities:
            if quantity.adjoint is None:
                part = str(quantity.part)
                entries[quantity.name] = given_flux(
                    stage.comm, stage.plan.medium, stage.elements, part, self.load.neumann.get(part)
                )
            else:
                intervals[quantity.name] = enclose(model, solution, bound, len(intervals) + 1)
        return self.goal(bound, entries, intervals)

    def goal(
        self, bound: Bound, given: dict[str, Any], intervals: dict[str, Intervals], case: int = 0
    ) -> GoalEstimate:
        """From the entries of the quantities that are `given`, and the intervals of the others."""
        measure, power, emphasis = float(bound.relative[case]), 1, np.eye(len(self.loads))[0]
        entries = {
            q.name: q.entry(intervals[q.name], case) if q.adjoint else given[q.name]
            for q in self.quantities
        }
        if self.config.adapt is not None and (name := self.config.adapt.quantity) is not None:
            found, tiny = intervals[name], np.finfo(np.float64).tiny
            measure = 2 * float(found.radius[case]) / max(abs(float(found.centre[case])), tiny)
            ratio = found.primal_error[case] / max(found.adjoint_error[case], 1e-150)
            power, emphasis[1 + list(intervals).index(name)] = 2, ratio**2
        return GoalEstimate(measure, emphasis, power, {"quantities": entries}, intervals)


def create_problem(
    config: Config, comm: MPI.Intracomm, domain: Domain | None = None, must_fit: bool = True
) -> Problem:
    """Collective. A `domain` must be that of a config with the same medium and meshes."""
    given, config = config, starting_config(config, config.adapt is not None)
    domain = domain or create_domain(config, comm)
    mesh = domain.mesh
    load = create_load(
        config.source, config.boundary, mesh.parts, domain.medium.axes, f"{config.origin}: "
    )
    dirichlet = frozenset(load.dirichlet)
    if domain.medium.has_voids:
        refuse_with_voids(given)
    plan = create_plan(config, domain, dirichlet)
    if must_fit:
        require_memory(config, plan, comm)
    require_anchor(config, mesh, dirichlet)
    domain, dropped = held_domain(config, comm, domain, dirichlet)
    refuse_unheld_loads(comm, domain.medium, load)
    plan = plan.changed(medium=domain.medium)

    @cache
    def elements() -> list[Element]:
        return [mesh.element(i) for i in Partition.even(len(mesh), comm.size).owned(comm.rank)]

    if (jump := dirichlet_jump(comm, elements, load)) is not None:
        raise config.error("boundary", jump_cause(jump))
    quantities = create_quantities(config, comm, domain, dirichlet, elements)
    for quantity in quantities:
        adapts = config.adapt is not None and config.adapt.quantity == quantity.name
        if adapts and (quantity.adjoint is None or quantity.warning):
            raise config.error(
                "adapt.quantity", quantity.warning or "the flux through a Neumann part is given"
            )
    return Problem(config, domain, plan, load, quantities, dropped)
