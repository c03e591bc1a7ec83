"""True errors: the cases of one problem, compared with a much sharper solution of it.

docs/studies.md derives both identities. u is the exact solution, v a case's, and w the reference's.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import inf, sqrt
from typing import Any

import numpy as np

from msfem_dolfinx.config import Config, FormulaCoefficient
from msfem_dolfinx.config.keys import set_key
from msfem_dolfinx.config.messages import Origin
from msfem_dolfinx.config.study import METHOD_SECTIONS
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.estimate.adjoint import SUM_ROUNDING
from msfem_dolfinx.estimate.guarantee import Guarantee
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.studies.cases import Case, reference_changes
from msfem_dolfinx.studies.overlay import Overlay
from msfem_dolfinx.workflows.experiment import voxel_rounding
from msfem_dolfinx.workflows.fine_fields import MultiscaleOutcome

type Interval = tuple[float, float]

_SHARE = 1 / 4
"""Of the least error, for the reference's bound. An interval is then about 3% wide."""
_WIDTH = 0.05
"""A narrower interval is not worth more work."""
_FINEST = 1e-5
"""Not far below it, rounding and quadrature decide the bound."""
_LEAST_SECONDS, _COST = 120.0, 20
"""The reference may take so long, or so many times what its cases took."""


def reference_config(case: Case, solved: Sequence[Outcome]) -> Config:
    """For a case's problem, adapted far below the errors of those that were `solved` for it."""
    config, summaries = case.config(), [outcome.summary for outcome in solved]
    dropped = (*METHOD_SECTIONS, "quantities", "output")
    raw = {key: value for key, value in config.raw.items() if key not in dropped}
    is_formula = isinstance(config.coefficient, FormulaCoefficient)
    if solved and is_formula and config.domain.box is None and config.domain.mesh is None:
        raw = set_key(raw, "domain.box", solved[0].box.tolist())  # a dropped key may imply it
    tolerance = max(min(map(_tolerance, summaries), default=_SHARE), _FINEST)
    seconds = max(_COST * sum(own["timings"]["total"] for own in summaries), _LEAST_SECONDS)
    raw |= {
        "method": "multiscale",
        "fine": {"assembly": "tensor"},
        "adapt": {"tolerance": float(f"{tolerance:.2g}"), "max_seconds": round(seconds)},
        "output": {"fields": False, "pictures": False},
    }
    lines, origin = dict(config._origin.lines), case.base._origin
    for key, value in (reference_changes(case.base) or {}).items():
        raw, lines[key] = set_key(raw, key, value), origin.line(f"study.reference.{key}")
    return Config.from_raw(raw, Origin(origin.name, lines))


def _tolerance(case: Mapping[str, Any]) -> float:
    lower, upper = case["error_lower_bound"], case["error_bound"]
    if not (case["energy_norm"] > 0 and upper > 0):
        return _SHARE
    error, jumps = max(lower, upper / 10), case["bound_terms"]["nonconformity"]
    share = _SHARE
    if jumps > 0 and not _is_narrow((lower, upper)):  # the reference's error then counts in full
        share = min(share, _WIDTH / 2 * error / jumps)
    return min(share * error / case["energy_norm"], _SHARE)


def own_errors(case: Mapping[str, Any]) -> dict[str, Any]:
    """What a case's summary says by itself, where it has no reference."""
    return _figures(case, (case["error_lower_bound"], case["error_bound"]), case["guarantee"])


def true_errors(reference: MultiscaleOutcome, cases: Sequence[Outcome]) -> list[dict[str, Any]]:
    """The columns that each case gains. Collective."""
    overlay, least = Overlay(reference), _least_energy(reference)
    return [_compare(case, reference, least, overlay) for case in cases]


def _compare(
    case: Outcome, reference: MultiscaleOutcome, least: Interval | None, overlay: Overlay
) -> dict[str, Any]:
    summary, level = case.summary, case.summary["guarantee"]
    # That estimate is no bound, but its solution is as sound as any.
    is_composed = summary["config"]["estimator"]["local"] == "composed"
    found = (0.0, inf) if is_composed else (summary["error_lower_bound"], summary["error_bound"])
    if is_composed and isinstance(case, MultiscaleOutcome):
        level = "quadrature" if len(case.evaluation.guarantees[case.case].reasons) == 1 else level
    energy = least and _potential_energy(case)
    if least and energy:
        found = _both(found, _roots(2 * (energy[0] - least[1]), 2 * (energy[1] - least[0])))
    has_layers = bool(reference.evaluation.stage.plan.boundary.robin)
    l2_error, residual = overlay.distances(case, not (has_layers or _is_narrow(found)))
    if residual is not None:
        found = _both(found, _by_hypercircle(residual, summary, reference))
    level = (Guarantee(level) & Guarantee(reference.summary["guarantee"])).level
    if found[0] > found[1]:  # some assumption has failed
        found, level = (found[1], found[0]), "none"
    is_beyond = not (energy or residual or _is_narrow(found))
    return _figures(summary, found, level) | {"l2_error": l2_error, "own_bounds": is_beyond}


def _figures(case: Mapping[str, Any], error: Interval, guarantee: str) -> dict[str, Any]:
    return {
        "true_error": {"lower": error[0], "upper": error[1], "guarantee": guarantee},
        "effectivity": case["error_bound"] / error[0] if error[0] > 0 else None,
    }


def _least_energy(reference: Outcome) -> Interval | None:
    """J(u) = J(w) - |||u - w|||^2 / 2."""
    if (energy := _potential_energy(reference)) is None:
        return None
    lower, upper = (reference.summary[key] for key in ("error_lower_bound", "error_bound"))
    return energy[0] - upper**2 / 2, energy[1] - lower**2 / 2


def _potential_energy(outcome: Outcome) -> Interval | None:
    """Around J(v), if v is continuous and has the Dirichlet data, and J can be bounded."""
    summary = outcome.summary
    if summary["bound_terms"]["nonconformity"] > SUM_ROUNDING * summary["energy_norm"]:
        return None
    if isinstance(outcome, MultiscaleOutcome):
        return _with_allowances(outcome)
    assert outcome.voxels is not None  # whose method integrates everything exactly
    stretch = voxel_rounding(outcome.voxels.faces)
    energy = summary["potential_energy"]
    radius = (SUM_ROUNDING + stretch) * (summary["energy_norm"] ** 2 + abs(energy))
    return energy - radius, energy + radius


def _with_allowances(outcome: MultiscaleOutcome) -> Interval | None:
    """Collective."""
    evaluation, case = outcome.evaluation, outcome.case
    stage, bound, potential = evaluation.stage, evaluation.bound, evaluation.solution.potential
    squares, work = potential.squares[:, case], evaluation.solution.weights * potential.work
    sums = [
        squares,
        stage.records.reduced.data.excess * squares + 2 * potential.noise[:, case],
        work[:, :, case].sum(axis=1),
        np.abs(work[:, :, case]).sum(axis=1),
        bound.remainder.loads[:, case] ** 2,
    ]
    energy, excess, work, size, missed = total(stage.comm, np.sum(sums, axis=1))
    missed = sqrt(missed) + bound.envelope[case]
    load = stage.loads(stage.plan.mesh.samples()[0])[case]
    if missed > 0 and _constants([*load.dirichlet.values(), *load.ambient.values()]) - {0}:
        return None  # the work of what quadrature missed is bounded only where v vanishes outside
    transfers = (layer.coefficient for layer in stage.plan.boundary.robin.values())
    if None in _constants([*load.ambient.values(), *transfers]):
        return None  # the layers' energy is then that of projected data
    radius = missed * sqrt(energy) + SUM_ROUNDING * (energy + size)
    return (energy - excess) / 2 - work - radius, energy / 2 - work + radius


def _constants(data: Sequence[object]) -> set[float | None]:
    """None stands for any that varies."""
    return {getattr(datum, "constant", None) for datum in data}


def _by_hypercircle(
    residual: Interval, case: Mapping[str, Any], reference: MultiscaleOutcome
) -> Interval:
    """From bounds on |s - A grad v|, where s is the flux in the reference's fields."""
    summary = reference.summary
    unbalanced = summary["bound_terms"]["data"] + reference.evaluation.solution.leak[0]
    of_fields = summary.get("sharpening", {}).get("error_bound_before", summary["error_bound"])
    flux_error = of_fields + summary["bound_terms"]["nonconformity"]
    cross = 2 * flux_error * case["bound_terms"]["nonconformity"]
    lower, upper = max(residual[0] - unbalanced, 0), residual[1] + unbalanced
    return _roots(lower**2 - flux_error**2 - cross, upper**2 + cross)


def _roots(lower: float, upper: float) -> Interval:
    return sqrt(max(lower, 0)), sqrt(max(upper, 0))


def _both(first: Interval, second: Interval) -> Interval:
    return max(first[0], second[0]), min(first[1], second[1])


def _is_narrow(interval: Interval) -> bool:
    return interval[1] <= (1 + _WIDTH) * interval[0]
