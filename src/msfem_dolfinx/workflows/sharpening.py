"""Sharpening an evaluation: whether it pays, and what it does to the bounds and the goal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import ceil, inf

import numpy as np

from msfem_dolfinx.config import Config
from msfem_dolfinx.core.parallel import anywhere, total
from msfem_dolfinx.core.wording import percent
from msfem_dolfinx.estimate.bound import Bound
from msfem_dolfinx.estimate.evaluation import Evaluation
from msfem_dolfinx.estimate.guarantee import consistency
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.fields import LatticeCorrections
from msfem_dolfinx.sharpen.formulas import improve_flux
from msfem_dolfinx.sharpen.from_elements import element_pair, obstacle
from msfem_dolfinx.sharpen.pair import Pair
from msfem_dolfinx.sharpen.shapes import Side
from msfem_dolfinx.sharpen.stage import Effort, account, sharpen
from msfem_dolfinx.workflows.fine_fields import BetterFlux, CellErrors
from msfem_dolfinx.workflows.goal import Problem

_FEW_CELLS = 300_000
"""Up to so many, `run` takes steps until they gain little. That is a matter of seconds."""
_TAPER = {2: (20, 1_500_000), 3: (12, 600_000)}
"""Beyond, it starts from about the steps taken there, and they fall to none at so many cells. The
first steps gain the most, but hold the whole lattice in memory and solve every element again."""
_EXCESS = 0.15
"""`run` tries richer spaces while the upper bound exceeds the lower one by more than this."""
_DISAGREEMENT = 1e-6
_LARGEST_SQUARE = 1e280
_WEAK_FLUX = 2
"""A flux is the weaker if it leaves the upper bound this many times the lower one."""
_SMOOTH_CELLS = 40_000
"""Up to so many cells of a formula take a few seconds."""


def wants_sharpening(config: Config, plan: Plan, any_size: bool = False) -> bool:
    if _obstacle(config, plan) is not None:
        return False
    if (steps := config.estimator.sharpen) != "auto":
        return steps > 0
    return any_size or _affordable_steps(plan) != 0


def _affordable_steps(plan: Plan) -> int | None:
    """Of each side in `run`. None is as many as gain anything."""
    cells = len(plan.mesh) * plan.mesh.samples()[0].grid.cell_count
    if cells <= _FEW_CELLS:
        return None
    most, limit = _TAPER[plan.medium.dim]
    return max(ceil(most * (limit - cells) / (limit - _FEW_CELLS)), 0)


def without_needless_bubbles(config: Config, plan: Plan, loads: Sequence[Load]) -> Plan:
    """Sharpening raises the lower bound as far as the bubbles do, in a fraction of their time.

    Not so if the data vary within a cell, which only the bubbles see. An adaptive run keeps them
    too, for a last step whose grids it cannot sharpen.
    """
    is_default = config.estimator.lower == config.estimator.sharpen == "auto"
    data = (datum for load in loads for datum in (load.source, *load.neumann.values()))
    is_flat = all(
        d is None or isinstance(d, VoxelSource) or getattr(d, "degree", 1) == 0 for d in data
    )
    if is_default and is_flat and not config.has_tolerance and wants_sharpening(config, plan):
        return plan.changed(bubbles=False)
    return plan


def unused_steps(config: Config, plan: Plan) -> list[str]:
    """A warning, not an error, since a study may sweep what rules them out."""
    if config.estimator.sharpen in ("auto", 0) or (reason := _obstacle(config, plan)) is None:
        return []
    return [f"`estimator.sharpen` was not used: {reason}."]


def _obstacle(config: Config, plan: Plan) -> str | None:
    if config.adapt is not None and config.adapt.strategy == "paper":
        return "the `paper` strategy keeps the paper's estimator"
    return "it needs voxels" if plan.medium.faces is None else obstacle(plan)


def sharpen_run(
    problem: Problem, evaluation: Evaluation, effort: Effort, cases: list[int] | None = None
) -> Evaluation:
    """Narrow the bounds on one case's error, and its quantities. Collective.

    Args:
        cases: That case and the quantities' adjoints, if the evaluation has others too.
    """
    cases = cases or list(range(problem.cases.shape[1]))
    case, goal, adapt = cases[0], evaluation.goal, problem.config.adapt
    if effort.steps is None:
        effort = replace(effort, steps=_affordable_steps(problem.plan))

    def conclude(narrowed: Evaluation, pair: Sharpened) -> Evaluation:
        intervals = {
            name: found.narrowed(case, *pair.error_product(0, adjoint))
            for adjoint, (name, found) in enumerate(goal.intervals.items(), start=1)
        }
        relative, before = narrowed.bound.relative[case], evaluation.bound.error[case]
        if adapt is not None and adapt.quantity is None and before > 0:
            # The tolerance's measure leaves the Robin layers out of its norm.
            relative = goal.measure * narrowed.bound.error[case] / before
        return replace(narrowed, goal=problem.goal(relative, goal.given, intervals, case))

    def excess(narrowed: Evaluation) -> float:
        """The data's terms stay, so only the constitutive one is worth more steps."""
        lower = narrowed.lower[case] + narrowed.bound.terms["data"][case]
        upper = narrowed.bound.terms["constitutive"][case]
        return float(upper / lower - 1) if lower > 0 else inf

    is_supplied = [load.is_supplied for load in problem.loads]
    is_free = is_supplied @ np.abs(problem.cases[:, : len(cases)]) == 0
    if adapt is not None and adapt.quantity is not None:
        return sharpened(evaluation, cases, effort, conclude, is_free)
    # No flux takes the bound below the error of u_H, so an adaptive run spends its time on that.
    # In 3D the graded cells keep much of the gap, and richer spaces would take minutes for little.
    is_futile = bool(adapt or (problem.plan.probes and problem.plan.medium.dim == 3))
    tolerance = None if is_futile else effort.tolerance or _EXCESS
    effort = replace(effort, tolerance=tolerance, show=percent, is_enough=tolerance != _EXCESS)
    return sharpened(evaluation, cases, effort, conclude, is_free, ("the bounds differ by", excess))


def with_better_flux(
    problem: Problem, evaluation: Evaluation, effort: Effort, case: int = 0
) -> Evaluation:
    """A solution on a formula, with its flux improved alone if that is the weaker. Collective."""
    stage, bound, lower = evaluation.stage, evaluation.bound, evaluation.lower[case]
    constitutive = bound.terms["constitutive"][case]
    is_weak = constitutive > max(_WEAK_FLUX * lower, bound.error[case] / 2) and lower > 0
    if not is_weak or problem.smoothing or not _suits_formula(problem.config, evaluation, case):
        return evaluation
    pair = element_pair(evaluation.stage, evaluation.solution, [case], "flux")
    if pair is None or anywhere(stage.comm, bool(pair.parts)):
        return evaluation
    square, steps, shares = improve_flux(pair, stage.plan.medium, constitutive**2, lower**2, effort)
    bound = _narrowed(bound, case, square**0.5)
    if shares is None or bound.error[case] == evaluation.bound.error[case]:
        return evaluation
    errors, by_element = CellErrors(pair.lattice.faces, square * shares), bound.constitutive.copy()
    corners = (element.frame.map(stage.plan.mesh.cell.vertices) for element in stage.elements)
    by_element[:, case] = [errors.within(own[0], own[-1]) ** 0.5 for own in corners]
    guarantees = list(evaluation.guarantees)
    guarantees[case] &= consistency(lower, bound.error[case])
    own = account(steps, evaluation.bound.error[case], bound.relative[case])
    changes = {
        "bound": replace(bound, constitutive=by_element),
        "guarantees": guarantees,
        "sharpening": evaluation.sharpening | {case: own},
    }
    return BetterFlux(**vars(evaluation) | changes, cell_errors=errors)


def _suits_formula(config: Config, evaluation: Evaluation, case: int) -> bool:
    """Collective."""
    stage, plan = evaluation.stage, evaluation.stage.plan
    cells = stage.comm.allreduce(sum(element.grid.cell_count for element in stage.elements))
    return (
        config.estimator.sharpen != 0
        and (config.adapt is None or config.adapt.strategy == "enrich")
        and plan.medium.faces is None
        and plan.medium.dim == 2
        and not plan.boundary.robin
        and obstacle(plan) is None
        and evaluation.guarantees[case].level != "none"
        and cells <= _SMOOTH_CELLS
    )


def sharpened(
    evaluation: Evaluation,
    cases: list[int],
    effort: Effort,
    conclude: Callable[[Evaluation, Sharpened], Evaluation],
    is_free: np.ndarray | bool,
    measure: tuple[str, Callable[[Evaluation], float]] = ("width", lambda e: e.goal.measure),
    given: Side = "potential",
) -> Evaluation:
    """With the first case's error bounds narrowed, and the goal by `conclude`. Collective.

    Args:
        is_free, given: As in `Pair`.
    """
    pair = element_pair(evaluation.stage, evaluation.solution, cases, given)
    first = cases[0]
    norms = np.sqrt(total(evaluation.stage.comm, (evaluation.bound.constitutive**2).sum(axis=0)))
    if pair is None or not _reproduces(pair, norms[cases]):
        return evaluation
    pair = replace(pair, is_free=is_free)

    def narrowed(state: Sharpened) -> Evaluation:
        below, above = (bounds[0] for bounds in state.error_bounds())
        bound, lower = _narrowed(evaluation.bound, first, above), evaluation.lower.copy()
        lower[first] = max(lower[first], below - bound.terms["data"][first])
        guarantees = list(evaluation.guarantees)
        guarantees[first] &= consistency(lower[first], bound.error[first])
        return conclude(replace(evaluation, bound=bound, lower=lower, guarantees=guarantees), state)

    found = sharpen(pair, lambda state: measure[1](narrowed(state)), effort, measure[0])
    state, before = found.last.pair, evaluation.bound
    after, corrections = narrowed(state), dict(evaluation.corrections)
    error, relative = _with_data(before, first, state.remaining[0]), after.bound.relative[first]
    # Where the data's terms dominate, the bound may not show that the corrections do any good.
    if error <= after.bound.error[first] and (norm := state.norms[0]) > 0:
        corrections[first], relative = LatticeCorrections(state), error / norm
    own = account(found.steps, before.error[first], relative)
    return replace(
        after,
        sharpening=evaluation.sharpening | {first: own},
        corrections=corrections,
        warnings=[*evaluation.warnings, *found.warnings],
    )


def _with_data(bound: Bound, case: int, constitutive: float) -> float:
    terms = bound.terms
    return float(np.hypot(constitutive + terms["data"][case], terms["nonconformity"][case]))


def _reproduces(pair: Pair, norms: np.ndarray) -> bool:
    """Whether the fields that were solved again have all of the online stage's residual.

    At extreme contrast they may instead have overflowed.
    """
    found = np.diag(pair.gram)[: pair.cases] + 4 * pair.noise[: pair.cases]
    in_range = (np.append(pair.gram, pair.roundoff) < _LARGEST_SQUARE).all()
    return bool(in_range and (found >= (1 - _DISAGREEMENT) * norms**2).all())


def _narrowed(bound: Bound, case: int, constitutive: float) -> Bound:
    """With a smaller constitutive term, if that helps. The elements' shares stay as they were."""
    terms, errors = {name: term.copy() for name, term in bound.terms.items()}, bound.error.copy()
    if (error := _with_data(bound, case, constitutive)) < errors[case]:
        errors[case], terms["constitutive"][case] = error, constitutive
    return replace(bound, error=errors, terms=terms)
