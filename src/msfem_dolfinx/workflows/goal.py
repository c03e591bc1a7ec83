"""A problem that is ready to solve: its cases, and what their solution says of its quantities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np
from scipy.linalg import block_diag

from msfem_dolfinx.config import Config
from msfem_dolfinx.estimate.adjoint import enclose
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.energy import norm_without_layers
from msfem_dolfinx.estimate.evaluation import GoalEstimate
from msfem_dolfinx.estimate.nearby import Among, Extreme, FinePotential, Within
from msfem_dolfinx.formula.intervals import grain
from msfem_dolfinx.mesh import sizes
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage
from msfem_dolfinx.online.model import CoarseModel, Solution
from msfem_dolfinx.problem.bent import bent_load
from msfem_dolfinx.problem.intervals import Intervals
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.problem.points import Nearby
from msfem_dolfinx.problem.quantities import Enclosure, Entry, Quantity, regions_of
from msfem_dolfinx.problem.ranges import Range
from msfem_dolfinx.problem.smoothing import Smoothing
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
        smoothing: Where the Dirichlet data jump. `load` then has the smoothed ones.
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
    smoothing: Smoothing | None = None

    @property
    def given_load(self) -> Load:
        """With the Dirichlet data as the config has them."""
        return replace(self.load, dirichlet=self.smoothing.given) if self.smoothing else self.load

    @property
    def dropped_warnings(self) -> list[str]:
        cause = f"{unheld(self.plan.boundary)} reaches them"
        loose = f"Dropped {self.dropped}: {cause}, so u has no value there."
        return [loose] * bool(self.dropped.pieces)

    @property
    def warnings(self) -> list[str]:
        of_quantities = [q.warning for q in self.quantities if q.warning]
        of_jumps = [self.smoothing.warning] if self.smoothing else []
        return self.dropped_warnings + of_jumps + of_quantities + data_slips(self.config)

    @cached_property
    def _with_majorants(self) -> list[Quantity]:
        majorants = self.smoothing.majorants if self.smoothing else {}
        return self.quantities + [majorants[q.name] for q in self.quantities if q.name in majorants]

    @property
    def _margins(self) -> list[Load]:
        """The load that bounds what smoothing changes, if any interval needs it."""
        margin = self.smoothing.margin if self.smoothing and self.enclosed else None
        return [margin] if margin else []

    @cached_property
    def loads(self) -> list[Load]:
        """The config's own, then the quantities' adjoints, and last any margin of a smoothing.

        They are as the straight cells see them.
        """
        adjoints = (q.adjoint for q in self._with_majorants if q.adjoint is not None)
        bends = self.domain.medium.bends
        return [bent_load(load, bends) for load in (self.load, *adjoints, *self._margins)]

    @cached_property
    def enclosed(self) -> list[Quantity]:
        """Those with an adjoint, or with a sum of adjoints."""
        return [quantity for quantity in self._with_majorants if quantity.factors]

    @cached_property
    def cases(self) -> np.ndarray:
        """(loads, cases) factors: the config's load, the adjoints of the `enclosed`, any margin."""
        names = [quantity.name for quantity in self._with_majorants if quantity.adjoint]
        cases = np.eye(1 + len(names), 1 + len(self.enclosed))
        for case, factors in enumerate((quantity.factors for quantity in self.enclosed), 1):
            cases[1:, case] = [factors.get(name, 0.0) for name in names]
        return block_diag(cases, np.eye(len(self._margins)))

    def estimate_goal(
        self, stage: OfflineStage, model: CoarseModel, solution: Solution, bound: Bound
    ) -> GoalEstimate:
        """Enclose the quantities, and measure what the config adapts on. Collective."""
        intervals = enclose_all(self.enclosed, model, solution, bound, 1)
        given = self.given_shares(FinePotential(stage, solution, 0), bound)
        if self._margins:
            field = FinePotential(stage, solution, len(bound.error) - 1)
            for name, change in self._changes(field, bound, intervals):
                given[name] = given[name][0], given[name][1] + change
        goal, adapt = self.goal(bound.relative[0], given, intervals), self.config.adapt
        if adapt is None or adapt.quantity is not None or not stage.plan.boundary.robin:
            return goal
        # A weak layer can have nearly all of the energy, however poorly the medium is solved.
        error, norm = float(bound.error[0]), norm_without_layers(stage, solution, 0)
        return replace(goal, measure=max(goal.measure, error / norm if norm else error and inf))

    def given_shares(self, field: FinePotential, bound: Bound) -> dict[str, Enclosure]:
        """What each quantity has beside its adjoint's functional. Collective."""
        stage = field.stage

        def share(quantity: Quantity) -> Enclosure:
            if quantity.ball is not None:
                return self._rest(quantity, self.load, field, bound)
            if quantity.at is not None and not quantity.given:
                half = 1e-9 * stage.plan.mesh.cell_size + 4 * grain(*stage.plan.mesh.box)
                return field.extreme(
                    quantity.side or 1, quantity.at + np.outer([-1, 1], half)
                ).value, 0.0
            load = self.given_load
            return quantity.given_share(stage.comm, stage.plan.medium, stage.elements, load)

        return {quantity.name: share(quantity) for quantity in self.quantities}

    def _rest(
        self, quantity: Quantity, load: Load, field: FinePotential, bound: Bound
    ) -> Enclosure:
        """What a point's value has beside the mean over its ball. Collective."""
        if (ball := quantity.ball) is None:
            return 0.0, 0.0
        error = float(bound.error[field.case])
        near = field.nearby(ball.box, error) if ball.needs_fields else Nearby(0, 0, 0, 0)
        return ball.rest(load, self.imbalance, near)

    def _changes(
        self, field: FinePotential, bound: Bound, intervals: dict[str, Intervals]
    ) -> Iterator[tuple[str, float]]:
        """Above what smoothing changes each functional by. `field` is the margin's. Collective."""
        assert self.smoothing is not None
        for quantity in (quantity for quantity in self.quantities if quantity.adjoint):
            above = self.smoothing.majorants.get(quantity.name, quantity)
            given = {above.name: self._rest(above, self._margins[0], field, bound)}
            value, radius = above.enclosure(
                intervals, given, (0, self.smoothing.height), field.case
            )
            yield quantity.name, abs(value) + radius

    def goal(
        self,
        relative_bound: float,
        given: dict[str, Enclosure],
        intervals: dict[str, Intervals],
        case: int = 0,
    ) -> GoalEstimate:
        """From the quantities' `given_shares`, and the intervals of those that are `enclosed`."""
        measure, power, margins = float(relative_bound), 1, len(self._margins)
        emphasis = np.concatenate([np.ones(1), np.zeros(len(intervals)), np.ones(margins)])
        adapt, entries, warnings = self.config.adapt, {}, []
        for quantity in self.quantities:
            name, found = quantity.name, intervals.get(quantity.name)
            value, radius = quantity.enclosure(intervals, given, self.levels, case)
            entries[name] = self._limited(quantity, quantity.entry(value, radius))
            if found is None or quantity.warning:
                continue
            if radius == inf and not np.isfinite(self.levels).all():
                cause = "the Dirichlet data or ambient values have no finite bound"
                warnings.append(f"'{name}' has no interval, since {cause}.")
            else:
                remedy = self._remedy(name)
                warnings += wide_interval(name, value, radius, found.scales[case], remedy)
            if adapt is not None and adapt.quantity == name:
                measure = 2 * radius / (1 if adapt.width else max(abs(value), _TINY))
                error = np.hypot(found.primal_error[case], margins * found.primal_error[-1])
                ratio = error / max(found.adjoint_error[case], 1e-150)
                power, emphasis[1 + list(intervals).index(name)] = 2, ratio**2
        if adapt is not None and adapt.quantity is not None and power == 1:
            measure = 0.0  # an extreme that the data give
        findings = {"quantities": entries}
        return GoalEstimate(measure, emphasis, power, findings, intervals, given, warnings)

    def smoothing_share(self, goal: GoalEstimate) -> float:
        """About how much of the adapted quantity's measure no finer grid would take away."""
        assert self.smoothing is not None
        assert self.config.adapt is not None
        quantity = next(q for q in self.quantities if q.name == self.config.adapt.quantity)
        radius, share = quantity.enclosure(goal.intervals, goal.given, self.levels, 0)[1], 0.0
        for name, factor in quantity.factors.items():
            above = self.smoothing.majorants.get(name)
            share += abs(factor * goal.intervals[above.name if above else name].centre[-1])
        return float(goal.measure * share / radius) if radius else 0.0

    def _limited(self, quantity: Quantity, entry: Entry) -> Entry:
        """With an extreme's other side, where the maximum principle gives it."""
        limit = self.limits[quantity.side > 0]
        if not quantity.side or abs(limit) == inf:
            return entry
        value = min(entry["value"], limit) if quantity.side > 0 else max(entry["value"], limit)
        return entry | {"value": value, "upper" if quantity.side > 0 else "lower": limit}

    def _remedy(self, name: str) -> str:
        remedy = f"`adapt: {{quantity: {name}, tolerance: 1%}}` would help"
        if self.config.adapt is not None and self.config.adapt.quantity == name:
            remedy = "a smaller tolerance, or higher limits under `adapt`, would help"
        if sizes.has_default_grid(self.config):
            return remedy
        return f"{remedy}, and so may the default basis and fine grid, which follow small features"

    def extremes(self, stage: OfflineStage, solution: Solution) -> dict[str, Extreme]:
        """Each `max` and `min` of u_H. Collective."""
        field, regions, found = FinePotential(stage, solution, 0), regions_of(self.domain), {}
        for quantity in (quantity for quantity in self.quantities if quantity.side):
            over = (wanted := self.config.quantities[quantity.name]).over
            within: Within = over if isinstance(over, str) else np.array(over)
            if over == "all" or (over in regions and wanted.among != "part"):
                within = Among(regions.get(str(over)))
            found[quantity.name] = field.extreme(quantity.side, within)
        return found


def enclose_all(
    enclosed: Sequence[Quantity], model: CoarseModel, solution: Solution, bound: Bound, first: int
) -> dict[str, Intervals]:
    """Their adjoints are the cases from `first` on. Collective."""
    return {
        quantity.name: enclose(model, solution, bound, case, quantity.level)
        for case, quantity in enumerate(enclosed, first)
    }
