"""The ways to put a problem to the solver. Each makes a case, or changes one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import ceil, prod

import numpy as np

from campaigns.callables import has_formula
from campaigns.case import Case, Config, Problem, Truth
from campaigns.draws import Draw

_BEYOND_ROUNDING = ("[Rr]educe the (coefficient's )?contrast", "anisotropy too high")


def run(problem: Problem) -> Case:
    data, truth = problem.load()
    return Case("run", problem.config | data, [truth])


def store(draw: Draw, problem: Problem) -> Case:
    """The store's own data, then other data as they are or with a correction."""
    (data, first), (other, second) = problem.load(), problem.load()
    degree = draw.pick(0, 1, 3, 3)
    config = problem.config | data | {"store": {"degree": degree}}
    queries = [{"name": "same"}, other | {"name": "other", "correct": draw.pick(True, False)}]
    truths = [first, second] if degree == 3 else [_blunt(first), _blunt(second)]
    return Case("offline", config, truths, queries)


def adaptive(draw: Draw, case: Case, strategy: str = "enrich", measured: bool = True) -> Case:
    """A few steps. A truth that has a grid of its own cannot be `measured` after them."""
    adapt = {"tolerance": draw.pick(0.1, 0.01, 1e-4), "max_iterations": draw.integer(2, 3)}
    if case.command == "run" and strategy == "enrich":
        adapt |= draw.pick({}, {"quantity": "mean"})
    config = case.config | {"adapt": adapt | {"strategy": strategy}}
    # An adaptive run may spend a part of its tolerance on rounding.
    truths = [_blunt(t if measured else replace(t, measure=None)) for t in case.truths]
    return replace(case, config=config, truths=truths)


def by_callables(draw: Draw, case: Case) -> Case:
    """With functions for the formulas of a run, or of a store's queries."""
    if case.command == "offline":  # its first query has the store's own formulas
        case = replace(case, queries=case.queries[1:], truths=case.truths[1:])
    varies = has_formula(case.queries or case.config)
    callables = draw.pick("numpy", "numpy", "opaque") if varies else None
    unsettled = ("quadrature of",) * (callables == "opaque")  # two rules need not agree on it
    truths = [replace(truth, excuses=truth.excuses + unsettled) for truth in case.truths]
    return replace(case, callables=callables, truths=truths)


def extreme(draw: Draw, build: Callable[[], Case]) -> Case:
    """With a contrast of 1e12 to 1e40, where the solver may give up, but must not be wrong."""

    def lenient(case: Case) -> Case:
        truths = [replace(_blunt(t), excuses=t.excuses + _BEYOND_ROUNDING) for t in case.truths]
        config = case.config | {"coefficient": case.config["coefficient"] | {"nodata": False}}
        return replace(case, config=config, truths=truths, twins=[*map(lenient, case.twins)])

    draw.is_extreme = True
    return lenient(build())


def by_default(case: Case) -> Case:
    """With the method left to the solver."""
    method = ("coarse", "fine", "basis", "estimator", "solver")
    config = {key: value for key, value in case.config.items() if key not in method}
    return replace(case, config=config, truths=[_blunt(truth) for truth in case.truths])


def on_many_voxels(draw: Draw, case: Case) -> Case:
    """By the voxel method, on the medium's voxels or on finer ones, and stopped at any step."""
    case = by_default(case)
    counts = list(map(len, case.config["coefficient"]["spacing"]))
    parts = ceil((draw.pick(1, 4096) / prod(counts)) ** (1 / len(counts)))
    is_full = case.config["coefficient"]["file"].ndim > len(counts) + 1  # which it does not take
    method = "auto" if is_full else "voxels"
    keys = {"method": method, "coefficient": _split(case, [parts] * len(counts))}
    return sharpened(draw, replace(case, config=case.config | keys | {"estimator": {}}))


def on_many_elements(draw: Draw, case: Case) -> Case:
    """The same plane medium on 400 elements or more."""
    counts = list(map(len, case.config["coefficient"]["spacing"]))
    per_voxel = [ceil(20 / count) for count in counts]
    keys = {
        "coefficient": _split(case, [2 * elements for elements in per_voxel]),
        "coarse": {"cells": np.multiply(counts, per_voxel).tolist()},
        "fine": {"refine": 1, "degree": 2, "assembly": "tensor"},
        "basis": {"modes": 2},
        "estimator": {"modes": 3, "lower": draw.pick("sharp", "cheap"), "sharpen": 0},
        "solver": {},
    }
    return replace(case, config=case.config | keys)


def _split(case: Case, parts: list[int]) -> Config:
    """Its coefficient, with each voxel in so many parts along each axis."""
    coefficient = case.config["coefficient"]
    values, spacing = coefficient["file"], []
    for axis, (count, sizes) in enumerate(zip(parts, coefficient["spacing"], strict=True)):
        values = values.repeat(count, axis)
        spacing.append(np.repeat(np.divide(sizes, count), count).tolist())
    return coefficient | {"file": values, "spacing": spacing}


def sharpened(draw: Draw, case: Case) -> Case:
    """Stopped after any number of steps."""
    estimator = case.config["estimator"] | {"sharpen": draw.pick(1, 2, 3, 5, 10, 40)}
    return replace(case, config=case.config | {"estimator": estimator})


def _blunt(truth: Truth) -> Truth:
    return replace(truth, widths={}, excess=None)
