"""Bounds against true errors: at the paper's settings, and for every variant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import reference

from msfem_dolfinx.core.parallel import on_root
from msfem_dolfinx.results.outcome import Outcome
from paper.examples import WORLD, Interval, fine_solution, gather_fields, solve
from paper.table import Table, effectivity, relative

# The layer is one wavelength of each example, and a quarter of an element of the random field.
_LAYERS = {"oned": "eps", "periodic": "eps", "fibre": "eps0", "crack": "eps", "lognormal": 0.0625}
_BASES = {
    "linear": "kind: linear",
    "oscillatory": "kind: oscillatory",
    "oversampled": "kind: oversampled, oversampling: {layer}",
    "oversampled, Petrov-Galerkin": "kind: oversampled, oversampling: {layer}, "
    "test: petrov-galerkin",
    "composed 2": "kind: composed, order: 2",
    "composed 3, oversampled": "kind: composed, order: 3, oversampling: {layer}",
    "taylor 2, oversampled": "kind: taylor, order: 2, oversampling: {layer}",
    "enriched": "kind: enriched",
}
# A solution is measured exactly only on cells that hold the reference's.
_NESTED_GRID = {"fibre": ("fine.size=eps0/2", "estimator.refine=1")}
_ESTIMATORS = {
    "optimal": "estimator.flux=optimal",
    "eet": "estimator.flux=eet",
    "eet, degree-4 local solves": "estimator={flux: eet, local: composed}",
}
_PAPER = {"periodic": ("33%", "1.08"), "fibre": ("36%", "1.09"), "crack": ("47%", "1.18")}
_LIMITS = {"linear": 1.05, "oversampled": 1.3}


def settings_table(examples: Sequence[str]) -> Table:
    """The 2D examples as the paper sets them. Collective."""
    table = Table(
        "The paper's settings: estimate over the norm of u_H, and (effectivity)",
        *("example", "basis", "true error", "paper", *_ESTIMATORS, "limit for optimal", "met"),
    )
    for example in (name for name in examples if name in _PAPER):
        for basis, limit in _LIMITS.items():
            outcomes = [solve(example, _basis(example, basis), e) for e in _ESTIMATORS.values()]
            optimal = outcomes[0].summary
            # The conforming solution needs no fine solve, since J(u) is known.
            if basis == "linear":
                error = reference.example_error(example, optimal)
            else:
                error = _true_error(example, outcomes[0])
            estimates = [
                f"{o.summary['relative_error_bound']:.1%} "
                f"({effectivity(o.summary['error_bound'], error)})"
                for o in outcomes
            ]
            paper = "{} ({})".format(*_PAPER[example]) if basis == "linear" else ""
            met = _holds(optimal, error) and optimal["error_bound"] <= limit * error[0]
            cells = relative(error, optimal["energy_norm"]), paper, *estimates, f"{limit:g}"
            table.add(example, basis, *cells, table.goal(met))
    return table


def variants_table(examples: Sequence[str]) -> Table:
    """Every basis with both fluxes. Collective."""
    table = Table(
        "Every basis: true error over the norm of u_H, and effectivities",
        *("example", "basis", "true error", "optimal", "eet", "bounds hold"),
    )
    for example in examples:
        for basis in _BASES:
            settings = *_NESTED_GRID.get(example, ()), _basis(example, basis), "estimator.sharpen=0"
            outcomes = [solve(example, *settings, _ESTIMATORS[f]) for f in ("optimal", "eet")]
            error, summaries = _true_error(example, outcomes[0]), [o.summary for o in outcomes]
            ratios = [effectivity(summary["error_bound"], error) for summary in summaries]
            holds = table.goal(all(_holds(summary, error) for summary in summaries))
            if holds == "yes" and min(summary["error_bound"] for summary in summaries) < error[1]:
                holds = "within the reference's accuracy"
            table.add(example, basis, relative(error, summaries[0]["energy_norm"]), *ratios, holds)
        accuracy = on_root(WORLD, lambda name=example: _accuracy(name))
        table.add(example, "(the fine reference)", f"at most {accuracy:.2%}", "", "", "")
    return table


def _basis(example: str, name: str) -> str:
    return f"basis={{{_BASES[name].format(layer=_LAYERS[example])}}}"


def _true_error(example: str, outcome: Outcome) -> Interval:
    fields = gather_fields(outcome)
    return on_root(WORLD, lambda: fine_solution(example).true_error(fields, outcome.summary))


def _accuracy(example: str) -> float:
    exact = fine_solution(example)
    return exact.accuracy[1] / exact.fine.energy_norm


def _holds(summary: dict[str, Any], error: Interval) -> bool:
    """A bound may lie inside the interval: in 1D it is as accurate as the reference."""
    return summary["guarantee"] != "none" and summary["error_bound"] >= error[0]
