"""The terms and the allowances of an element's Gram matrix, by either way of computing it."""

import numpy as np
import pytest
from problems import COMB, evaluate, log_normal, voxel_medium

from msfem_dolfinx.offline.cell_fluxes import CellFluxes
from msfem_dolfinx.offline.reduce.gram import ROUNDING
from msfem_dolfinx.offline.reduce.reduction import _by_cells, _by_green

ROD = {"coefficient": 1, "domain": {"box": [0, 1]}, "source": 1, "coarse": {"cells": 3}}
ROD |= {"fine": {"cells": 2, "degree": 1}}
BUDGETS = pytest.mark.parametrize("budget", [0.0, np.inf], ids=["cells", "Green"])


@BUDGETS
@pytest.mark.parametrize("elements", [1, 3])
@pytest.mark.parametrize(
    "end", [{"dirichlet": 1}, {"neumann": 2}, {"robin": {"coefficient": 3, "ambient": 1}}], ids=list
)
def test_both_bounds_meet_the_error_of_a_rod(end, elements, budget):
    """u_H is exact at the nodes, so the error is a parabola on each of six cells."""
    config = ROD | {"boundary": {"xmin": {"dirichlet": 0}, "xmax": end}}
    config |= {"coarse": {"cells": elements}, "fine": {"cells": 6 // elements, "degree": 1}}
    found, error = evaluate(config, rounding_budget=budget), 12**-0.5 / 6
    assert error * (1 - 1e-4) < found.lower[0] <= error <= found.bound.error[0] < error * (1 + 1e-8)


@BUDGETS
def test_the_allowance_in_a_norm_is_known_and_taken_off(budget):
    """For u = x all of the bound is rounding, which a lower bound must allow for."""
    config = ROD | {"source": 0, "boundary": {"all": {"dirichlet": "x"}}}
    found = evaluate(config, rounding_budget=budget)
    assert found.solution.noise.sum() == pytest.approx(found.bound.error[0] ** 2, rel=0.2, abs=0)


def test_the_bubbles_say_how_far_quadrature_may_have_raised_their_coefficient():
    """A is 1 nearly everywhere, but may be 1.5 for all that can be proved."""
    config = ROD | {"coefficient": f"1 + 0.5*{COMB}", "coarse": {"cells": 1}}
    bubbles = evaluate(config | {"fine": {"cells": 1, "degree": 1}}).stage.records.reduced.bubbles
    assert 1 / 12 * (1 - bubbles.excess[0]) <= (1 + 1e-3) * np.sum(bubbles.loads[0, :, 0] ** 2)


@pytest.mark.parametrize(
    "values", [log_normal((12, 12), 3), np.tile([1, 1e-6], (2, 2, 1))], ids=["contrast", "grain"]
)
def test_the_norms_by_greens_formula_are_within_their_allowance(values):
    """Against sums over the cells. With a Dirichlet side, the two have the same fields."""
    nodes = [np.linspace(0, 1, len(values) + 1)] * 2
    config = voxel_medium(values, nodes) | {
        "coarse": {"cells": 2},
        "fine": {"degree": 2, "refine": 1},
    }
    stage = evaluate(config, rounding_budget=np.inf).stage
    for problem in map(stage.problem, stage.elements):
        fluxes = CellFluxes(problem)
        fast, plain = (way(fluxes, [problem.enriched])[0] for way in (_by_green, _by_cells))
        errors = np.abs(np.diag(fast.gram - plain.gram))
        assert (errors <= ROUNDING * (fast.sizes + plain.sizes)).all()
