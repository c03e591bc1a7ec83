"""Problems that no part holds: the solution has mean zero, and the data must balance."""

import numpy as np
import pytest
from problems import evaluate, voxel_medium
from simplex_reference import cube

import msfem_dolfinx as msfem
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.estimate.adjoint import enclose
from msfem_dolfinx.estimate.certificate import certify
from msfem_dolfinx.estimate.floating import Drain
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.offline.data.constants import mean_spread
from msfem_dolfinx.online.model import CoarseModel, each_load
from msfem_dolfinx.online.solver import SolverOptions

NATIVE = {"fine": {"assembly": "tensor", "degree": 2}, "coarse": {"cells": 2}}
BAR = NATIVE | {"domain": {"box": [0, 1]}, "coefficient": 1}
THROUGH = {"xmin": {"neumann": -1}, "xmax": {"neumann": 1}}


@pytest.mark.parametrize("assembly", ["tensor", "dolfinx"])
@pytest.mark.parametrize("elements", [1, 3])
def test_the_solution_has_mean_zero(elements, assembly):
    """u = 1/3 - x^2."""
    config = BAR | {"source": 2, "boundary": {"xmax": {"neumann": -2}}}
    config |= {"coarse": {"cells": elements}, "fine": {"assembly": assembly, "degree": 2}}
    result = msfem.run(config | {"quantities": {"end": {"mean": "xmax"}, "in": {"mean": [0, 0.5]}}})
    assert result.guarantee == "strict"
    assert result.evaluate([[0], [0.5]]) == pytest.approx([1 / 3, 1 / 12])
    for name, value in {"end": -2 / 3, "in": 1 / 4}.items():
        found = result.summary["quantities"][name]
        assert found["lower"] <= value <= found["upper"] < found["lower"] + 1e-6


def test_a_single_coarse_unknown_takes_up_no_rounding():
    """The coarse matrix is zero then, and its load is the rounding of the balance."""
    data = {"source": "0.7e30*x", "boundary": {"xmax": {"neumann": -0.35e30}}}
    result = msfem.run(
        BAR | data | {"coefficient": 1e30, "fine": {"assembly": "tensor", "degree": 3}}
    )
    assert result.evaluate([[0]]) == pytest.approx(0.7 / 24)


def test_a_mean_over_everything_cancels_and_keeps_the_guarantee():
    config = BAR | {
        "domain": {"box": [100, 101.3]},
        "boundary": THROUGH,
        "basis": {"kind": "linear"},
    }
    config |= {"coarse": {"cells": 4}, "fine": {"assembly": "tensor", "cells": 4, "degree": 1}}
    result = msfem.run(config | {"quantities": {"all": {"mean": [100, 101.3]}}})
    assert result.guarantee == "strict"
    assert result.summary["quantities"]["all"]["value"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("elements", "first_only", "error", "at_the_end"),
    [
        # The load sign(x - 1/2), and then 1 on the first 1/16 less its mean.
        (1, False, np.sqrt(1 / 12), 1 / 8),
        (16, False, np.sqrt(1 / 12), 1 / 8),
        (16, True, 15 / 16**2 / np.sqrt(3), -(1 - 1 / 16**2) / 96),
    ],
)
def test_the_envelope_bounds_any_load_below_it(elements, first_only, error, at_the_end):
    config = BAR | {"boundary": {}, "coarse": {"cells": elements}}
    stage = evaluate(config | {"quantities": {"end": {"mean": "xmax"}}}).stage
    weights = each_load(stage.records)[:, :, :2]
    remainder = Remainder.nothing(*weights.shape)
    remainder.envelope[: 1 if first_only else None, 2, 0] = 1
    drain = Drain(2, np.array(list(map(mean_spread, stage.elements))))
    with CoarseModel(stage.comm, stage.records, SolverOptions(1), floating=True) as model:
        found = certify(model, weights, remainder, drain=drain)
        interval = enclose(model, found.solution, found.bound, 1)
    assert error <= found.bound.error[0] <= 5 * error
    assert abs(at_the_end - interval.centre[0]) <= interval.radius[0]


def test_data_that_do_not_balance_are_refused_with_the_imbalance(tmp_path):
    message = r"boundary: .* integrals are 0\.25 and 0\. The imbalance is 0\.25, or 11\.1%"
    with pytest.raises(InputError, match=message):
        msfem.run(BAR | {"source": "x/2", "boundary": THROUGH})
    msfem.write_store(BAR | {"boundary": THROUGH}, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        with pytest.raises(InputError, match=message):
            store.query(source="x/2")
        nearly = store.query(source=1e-6)
        assert nearly.guarantee == "strict"
        assert nearly.evaluate([[1]]) == pytest.approx(0.5, abs=1e-12)


def test_a_porous_medium_keeps_its_largest_piece():
    values = np.array([[1.0, 0, 0, 0], [1, 0, 0, 5], [1, 0, 0, 5], [1, 0, 0, 0]])
    config = voxel_medium(values) | NATIVE | {"boundary": THROUGH}
    result = msfem.run(config)
    assert result.evaluate([[1, 0.1], [0.4, 0.9]]) == pytest.approx([0.5, np.nan], nan_ok=True)
    assert "no path from the largest piece reaches" in result.summary["warnings"][-1]
    with pytest.raises(InputError, match=r"source: is not zero at .* largest piece"):
        msfem.run(config | {"source": "x - 0.5"})
    stranded = msfem.run(config | {"source": "where(y < 0.5, cos(pi*x), 0)"})
    assert stranded.guarantee == "none"
    assert "need an element free of voids" in stranded.summary["warnings"][0]


def test_a_mesh_of_several_pieces_is_refused(tmp_path):
    mesh = cube([3, 1], keep=lambda x: np.abs(x[0] - 0.5) > 1 / 6).write(tmp_path / "two.msh")
    with pytest.raises(InputError, match=r"the piece of the domain around .* not unique"):
        msfem.run({"domain": {"mesh": mesh}, "coefficient": 1, "boundary": {}})


def test_a_query_for_the_mean_of_everything_keeps_its_guarantee(tmp_path):
    box = [[0, 0], [0.7, 0.3]]
    config = {
        "coefficient": 1,
        "domain": {"box": box},
        "boundary": {"xmin": {"neumann": 1}, "xmax": {"neumann": -1}},
        "coarse": {"cells": [3, 2]},
        "fine": {"cells": 2, "degree": 1, "assembly": "tensor"},
        "store": {"degree": 1},
    }
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store") as store:
        result = store.query(quantities={"whole": {"mean": box}})
    assert result.guarantee == "strict"
    assert -1e-12 < result.quantities["whole"]["lower"] <= 0 <= result.quantities["whole"]["upper"]
