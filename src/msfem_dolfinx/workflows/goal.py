"""A problem that is ready to solve: its cases, and what their solution says of its quantities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from msfem_dolfinx.config import Config
from msfem_dolfinx.estimate.adjoint import enclose
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.energy import norm_without_layers
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.estimate.nearby import Extreme, FinePotential
from msfem_dolfinx.formula.intervals import grain
from msfem_dolfinx.mesh import sizes
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.problem.intervals import Intervals
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.problem.points import Nearby
from msfem_dolfinx.problem.quantities import Enclosure, Entry, Quantity, regions_of
from msfem_dolfinx.problem.ranges import Range
from msfem_dolfinx.problem.voids import Dropped, unheld
from msfem_dolfinx.results.summary import MethodChoice
from msfem_dolfinx.workflows.remarks import data_slips, wide_interval

_TINY = float(np.finfo(np.float64).tiny)


@dataclass(frozen=True)
class Problem:
    """Made by `create_problem`.

    Attributes:
        domain: Graded, and without the dropped pieces.
        given_domain: Before either, as other data on the same medium need it.
        levels: The range of the Dirichlet data and ambient values, where a quantity needs it.
        limits: Those of u by the maximum principle, where an extreme needs them and it applies.
        imbalance: Bounds the uniform source that a pure Neumann problem has taken off.
        has_own_features: Whether the grid would differ with other data.
    """

    config: Config
    domain: Domain
    given_domain: Domain
    plan: Plan
    load: Load
    quantities: list[Quantity]
    dropped: Dropped
    method: MethodChoice
    levels: Range = (0.0, 0.0)
    limits: Range = (-inf, inf)
    imbalance: float = 0.0
    has_own_features: bool = False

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

    @cached_property
    def enclosed(self) -> list[Quantity]:
        """Those with an adjoint, or with a sum of adjoints."""
        return [quantity for quantity in self.quantities if quantity.factors]

    @cached_property
    def cases(self) -> np.ndarray:
        """(loads, cases) factors: the config's load, then the adjoints of the `enclosed`."""
        names = [quantity.name for quantity in self.quantities if quantity.adjoint]
        cases = np.eye(1 + len(names), 1 + len(self.enclosed))
        for case, factors in enumerate((quantity.factors for quantity in self.enclosed), 1):
            cases[1:, case] = [factors.get(name, 0.0) for name in names]
        return cases

    def estimate_goal(
        self, stage: OfflineStage, model: CoarseModel, solution: Solution, bound: Bound
    ) -> GoalEstimate:
        """Enclose the quantities, and measure what the config adapts on. Collective."""
        intervals = enclose_all(self.enclosed, model, solution, bound, 1)
        given = self.given_shares(FinePotential(stage, solution, 0), bound)
        goal, adapt = self.goal(bound, given, intervals), self.config.adapt
        if adapt is None or adapt.quantity is not None or not stage.plan.boundary.robin:
            return goal
        # A weak layer can have nearly all of the energy, however poorly the medium is solved.
        error, norm = float(bound.error[0]), norm_without_layers(stage, solution, 0)
        return replace(goal, measure=max(goal.measure, error / norm if norm else error and inf))

    def given_shares(self, field: FinePotential, bound: Bound) -> dict[str, Enclosure]:
        """What each quantity has beside its adjoint's functional. Collective."""
        stage, error = field.stage, float(bound.error[field.case])

        def share(quantity: Quantity) -> Enclosure:
            if (ball := quantity.ball) is not None:
                near = field.nearby(ball.box, error) if ball.needs_fields else Nearby(0, 0, 0, 0)
                return ball.rest(self.load, self.imbalance, near)
            if quantity.at is not None and not quantity.given:
                half = 1e-9 * stage.plan.mesh.cell_size + 4 * grain(*stage.plan.mesh.box)
                return field.extreme(
                    quantity.side or 1, quantity.at + np.outer([-1, 1], half)
                ).value, 0.0
            return quantity.given_share(stage.comm, stage.plan.medium, stage.elements, self.load)

        return {quantity.name: share(quantity) for quantity in self.quantities}

    def goal(
        self,
        bound: Bound,
        given: dict[str, Enclosure],
        intervals: dict[str, Intervals],
        case: int = 0,
    ) -> GoalEstimate:
        """From the quantities' `given_shares`, and the intervals of those that are `enclosed`."""
        measure, power, emphasis = float(bound.relative[case]), 1, np.eye(1 + len(intervals))[0]
        adapt, entries, warnings = self.config.adapt, {}, []
        for quantity in self.quantities:
            name, found = quantity.name, intervals.get(quantity.name)
            value, radius = quantity.enclosure(intervals, given, self.levels, case)
            entries[name] = self._limited(quantity, quantity.entry(value, radius))
            if found is None or quantity.warning:
                continue
            natural = float(found.norms[case]) * found.adjoint_norm
            warnings += wide_interval(name, value, radius, natural, self._remedy(name))
            if adapt is not None and adapt.quantity == name:
                measure = 2 * radius / (1 if adapt.width else max(abs(value), _TINY))
                ratio = found.primal_error[case] / max(found.adjoint_error[case], 1e-150)
                power, emphasis[1 + list(intervals).index(name)] = 2, ratio**2
        if adapt is not None and adapt.quantity is not None and power == 1:
            measure = 0.0  # an extreme that the data give
        findings = {"quantities": entries}
        return GoalEstimate(measure, emphasis, power, findings, intervals, given, warnings)

    def _limited(self, quantity: Quantity, entry: Entry) -> Entry:
        """With an extreme's other side, where the maximum principle gives it."""
        limit = self.limits[quantity.side > 0]
        if not quantity.side or abs(limit) == inf:
            return entry
        value = min(entry["value"], limit) if quantity.side > 0 else max(entry["value"], limit)
        return entry | {"value": value, "upper" if quantity.side > 0 else "lower": limit}

    def _remedy(self, name: str) -> str:
        remedy = f"`adapt: {{quantity: {name}, tolerance: 1%}}` narrows it"
        if self.config.adapt is not None and self.config.adapt.quantity == name:
            remedy = "a smaller tolerance, or higher limits under `adapt`, narrow it"
        if sizes.has_default_grid(self.config):
            return remedy
        return f"{remedy}, and so may the default basis and fine grid, which follow small features"

    def extremes(self, stage: OfflineStage, solution: Solution) -> dict[str, Extreme]:
        """Each `max` and `min` of u_H. Collective."""
        field, regions, found = FinePotential(stage, solution, 0), regions_of(self.domain), {}
        for quantity in (quantity for quantity in self.quantities if quantity.side):
            over = self.config.quantities[quantity.name].over
            within: np.ndarray | str | Callable[[Element], bool]
            if over == "all" or over in regions:
                within = _among(regions.get(str(over), range(len(stage.plan.mesh))))
            else:
                within = over if isinstance(over, str) else np.array(over)
            found[quantity.name] = field.extreme(quantity.side, within)
        return found


def _among(numbers: np.ndarray | range) -> Callable[[Element], bool]:
    chosen = numbers if isinstance(numbers, range) else set(numbers.tolist())
    return lambda element: element.index in chosen


def enclose_all(
    enclosed: Sequence[Quantity], model: CoarseModel, solution: Solution, bound: Bound, first: int
) -> dict[str, Intervals]:
    """Their adjoints are the cases from `first` on. Collective."""
    return {
        quantity.name: enclose(model, solution, bound, case, quantity.level)
        for case, quantity in enumerate(enclosed, first)
    }
