"""The terms of an interval for what quadrature misses, on rods that are solved exactly."""

from dataclasses import replace

import numpy as np
import pytest

import msfem_dolfinx as msfem
from msfem_dolfinx.problem import projection
from msfem_dolfinx.problem.intervals import Intervals
from msfem_dolfinx.problem.quantities import Quantity

ONE = "1 + 0*sin(x)"  # which takes quadrature
ROD = {"domain": {"box": [0, 1]}, "coefficient": 1, "coarse": {"cells": 2}, "fine": {"cells": 1}}


@pytest.fixture
def withhold(monkeypatch):
    """A tenth of each formula, up to some x. The error of its means is a tenth everywhere."""

    def up_to(end):
        whole = projection.project_formula

        def partial(datum, cells, degree):
            found = whole(datum, cells, degree)
            if datum.degree is not None:
                return found
            kept = np.where(cells.centres < end, 0.9, 1)[:, :, None]
            return replace(found, values=kept * found.values, mean_error=found.mean_error + 0.1)

        monkeypatch.setattr(projection, "project_formula", partial)

    return up_to


@pytest.mark.parametrize(("source", "level", "exact"), [(0, 300, 300), (1, 0, 1 / 12)])
def test_a_withheld_weight(withhold, source, level, exact):
    withhold(1)
    config = ROD | {"source": source, "boundary": {"all": {"dirichlet": level}}}
    found = msfem.run(config | {"quantities": {"q": {"integral": ONE}}}).quantities["q"]
    assert found["value"] == pytest.approx(0.9 * exact)
    assert exact <= found["upper"] == pytest.approx(exact, rel=1e-5)


def test_a_withheld_source_does_not_cancel_on_a_signed_adjoint(withhold):
    withhold(0.5)
    one_element = {"coarse": {"cells": 1}, "fine": {"cells": 2}}
    wanted = {
        "moment": {"integral": "x - 0.5"},
        "left": {"mean": [0, 0.5]},
        "right": {"mean": [0.5, 1]},
        "tilt": {"sum": {"left": 1, "right": -1}},
    }
    found = msfem.run(ROD | one_element | {"source": ONE, "quantities": wanted}).quantities
    for name in ("moment", "tilt"):
        assert found[name]["lower"] <= 0 <= found[name]["upper"]
        assert abs(found[name]["value"]) > 0.05 * found[name]["upper"] > 0


def test_a_withheld_source_is_missing_from_a_sum_of_fluxes(withhold):
    withhold(1)
    wanted = {"a": {"flux": "all"}, "s": {"sum": {"a": -2}}}
    found = msfem.run(ROD | {"source": ONE, "quantities": wanted}).quantities["s"]
    assert found["value"] == pytest.approx(1.8) and 2 <= found["upper"] == pytest.approx(
        2, rel=1e-5
    )


def test_the_worst_weight_attains_the_radius_of_a_mean():
    """u is 301 where the weight 2 was found, and 299 where 0.5 of that was too much."""
    one = np.ones(1)
    found = Intervals(2 * 301 * one, 0 * one, one, one, 2, one, one, 0 * one, one, 0.5, 0)
    value, radius = Quantity("m", "mean").enclosure({"m": found}, {"m": (0, 0)}, (299, 301), 0)
    assert value == 301 and value + radius == pytest.approx((2 * 301 - 0.5 * 299) / 1.5)
