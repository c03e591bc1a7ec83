"""Intervals for means and boundary fluxes contain the true values."""

import numpy as np
import pytest
from problems import SEEDS, random_answers

import msfem_dolfinx
from msfem_dolfinx.core.errors import InputError

BOX = [[0.13, 0.21], [0.58, 0.77]]
# u = exp(x) sin(2y) with A = 1. No datum is a polynomial, and the box follows no grid line.
SMOOTH = {
    "coefficient": 1,
    "source": "3*exp(x)*sin(2*y)",
    "boundary": {
        "xmin": {"dirichlet": "sin(2*y)"},
        "xmax": {"dirichlet": "exp(1)*sin(2*y)"},
        "ymin": {"neumann": "-2*exp(x)"},
        "ymax": {"neumann": "2*exp(x)*cos(2)"},
    },
    "quantities": {"mean": {"mean": BOX}} | {p: {"flux": p} for p in ("xmin", "xmax", "ymin")},
    "coarse": {"cells": 2},
}
EXACT = {
    "mean": (np.exp(0.58) - np.exp(0.13)) * (np.cos(0.42) - np.cos(1.54)) / 2 / (0.45 * 0.56),
    "xmin": -(1 - np.cos(2)) / 2,
    "xmax": np.e * (1 - np.cos(2)) / 2,
    "ymin": -2 * (np.e - 1),
}


def width(interval):
    return (interval["upper"] - interval["lower"]) / abs(interval["value"])


@pytest.mark.parametrize(("dim", "seed"), SEEDS)
def test_random_problems(dim, seed):
    problem, answers = random_answers(seed, dim)
    exact = problem.exact
    given = [part for part, condition in problem.boundary.items() if "dirichlet" in condition]
    touching = len({part[0] for part in given}) > 1
    mean = exact.mean(problem.mean_box)
    wanted = {"mean": (mean, 1e-13 * abs(mean))}
    if not touching:
        wanted |= {part: (exact.flux(part), exact.flux_rounding(part)) for part in given}
    for summary, _ in answers:
        for name, (value, rounding) in wanted.items():
            interval = summary["quantities"][name]
            assert interval["lower"] - rounding <= value <= interval["upper"] + rounding, name
        assert all((summary["quantities"][part]["lower"] is None) == touching for part in given)


@pytest.mark.parametrize("kind", ["enriched", "linear", "oversampled"])
@pytest.mark.parametrize(("cells", "degree"), [(1, 1), (3, 1), (3, 2)])
def test_smooth_solution(kind, cells, degree):
    method = {"basis": {"kind": kind}, "fine": {"cells": cells, "degree": degree}}
    for name, interval in msfem_dolfinx.run(SMOOTH | method).quantities.items():
        assert interval["lower"] <= EXACT[name] <= interval["upper"], name


def test_width_falls_as_the_square_of_the_error():
    """With a coefficient that varies, so that the adjoint is not trivial."""
    config = {
        "coefficient": "1 + x*y",
        "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}},
        "source": 1,
        "quantities": {"inflow": {"flux": "xmin"}},
        "coarse": {"cells": 1},
    }
    coarse, fine = (
        msfem_dolfinx.run(config | {"fine": {"cells": n, "degree": 1, "assembly": "tensor"}})
        for n in (4, 16)
    )
    gain = width(coarse.quantities["inflow"]) / width(fine.quantities["inflow"])
    assert 14 < gain < 18


def test_adapting_on_a_mean():
    adapt = {"tolerance": 1e-3, "quantity": "mean", "max_iterations": 12}
    result = msfem_dolfinx.run(SMOOTH | {"fine": {"cells": 1, "degree": 1}, "adapt": adapt})
    interval = result.quantities["mean"]
    assert result.converged and len(result.history) > 1
    assert width(interval) <= 1e-3
    assert interval["lower"] <= EXACT["mean"] <= interval["upper"]


def test_flux_through_a_part_that_touches_another_dirichlet_part():
    config = {"coefficient": 1, "source": 1, "quantities": {"out": {"flux": "xmin"}}}
    config |= {"coarse": {"cells": 2}, "fine": {"cells": 8, "degree": 2}}
    result = msfem_dolfinx.run(config)
    assert result.quantities["out"] == {
        "value": pytest.approx(-0.25, rel=0.01),
        "lower": None,
        "upper": None,
    }
    assert "touches another Dirichlet part" in result.warnings[0]
    with pytest.raises(InputError, match="touches another Dirichlet part"):
        msfem_dolfinx.run(config | {"adapt": {"tolerance": 0.1, "quantity": "out"}})
