"""The bounds hold whatever tractions the dual problem gives, and whatever balancing leaves."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import evaluate, voxel_medium

import msfem_dolfinx
from msfem_dolfinx.online import balance
from msfem_dolfinx.online.dual import DualProblem
from msfem_dolfinx.online.leaks import carrying_norms
from msfem_dolfinx.online.primal import PrimalProblem
from msfem_dolfinx.sharpen.bounds import Sharpened
from msfem_dolfinx.sharpen.corrections import Correction
from msfem_dolfinx.sharpen.from_elements import element_pair

ROD = {
    "coefficient": 1,
    "domain": {"box": [0, 1]},
    "source": 1,
    "boundary": {"xmin": {"dirichlet": 0}},
    "coarse": {"cells": 5},
    "fine": {"cells": 1, "degree": 1, "assembly": "tensor"},
}
ERROR = 12**-0.5 / 5
"""The only admissible flux is the exact one, so this is also the constitutive error."""


def spoil(monkeypatch, change):
    solve = DualProblem.solve
    monkeypatch.setattr(DualProblem, "solve", lambda *given: change(solve(*given)))


@pytest.mark.parametrize("size", [0, 1])
def test_any_tractions_are_made_admissible(size, monkeypatch):
    spoil(monkeypatch, lambda exact: size * np.random.default_rng(0).normal(size=exact.shape))
    result = msfem_dolfinx.run(ROD)
    assert result.guarantee == "strict"
    assert ERROR <= result.error_bound < (1 + 1e-6) * ERROR


def test_sweeps_that_diverge_are_taken_back(monkeypatch):
    spoil(monkeypatch, lambda exact: exact + np.random.default_rng(0).normal(size=exact.shape))
    with monkeypatch.context() as patch:
        patch.setattr(balance, "_SWEEPS", 0)
        unswept = msfem_dolfinx.run(ROD).error_bound
    network = balance.Balancer._network
    overshooting = lambda *given: (network(*given)[0], 1e20 * network(*given)[1])  # noqa: E731
    monkeypatch.setattr(balance.Balancer, "_network", overshooting)
    assert msfem_dolfinx.run(ROD).error_bound == unswept


def test_an_imbalance_that_stays_voids_the_guarantee_though_it_sums_to_nothing(monkeypatch):
    """The flux through one face in the middle is off by 1e-9."""

    def change(exact):
        on_the_face = np.isclose(np.abs(exact) / np.abs(exact).max(), 2 / 4)
        assert on_the_face.sum() == 2
        return exact * (1 + 1e-9 * on_the_face)

    spoil(monkeypatch, change)
    monkeypatch.setattr(balance, "_SWEEPS", 0)
    result = msfem_dolfinx.run(ROD)
    assert result.guarantee == "none"
    assert any("balance only to" in warning for warning in result.warnings)


def test_a_supply_that_is_lost_in_a_sum_must_cross_the_poor_conductor():
    """The net source 1e-17 crosses three voxels of 1e-40."""
    config = voxel_medium(np.repeat([1e-40, 1], 3), [np.arange(7.0)])
    config |= {"source": {"array": np.array([0, 0, 0, 1, 1e-17, -1])}, "coarse": {"cells": 2}}
    config |= {"boundary": ROD["boundary"], "fine": {"degree": 1, "assembly": "tensor"}}
    result = msfem_dolfinx.run(config)
    assert result.energy_norm < 10 and result.error_bound >= 1e3 * 3**0.5 - result.energy_norm


def test_a_leak_leaves_through_the_ground_however_poor_the_way():
    ends, costs = np.array([[0, -1], [1, 0]]), np.array([1e6, 1.0])
    assert (carrying_norms(MPI.COMM_SELF, 2, ends, costs) ** 2 >= np.cumsum(costs)).all()


def leaking(monkeypatch, last):
    """For u = x on three elements. u_H rises on the last alone, and that flux enters it."""
    solve = PrimalProblem.solve
    monkeypatch.setattr(PrimalProblem, "solve", lambda *given: np.trunc(1.01 * solve(*given)))
    monkeypatch.setattr(balance, "_SWEEPS", 0)
    factors = np.array([[0, 0], [0, last], [last, last]])[:, :, None]
    spoil(monkeypatch, lambda exact: exact * factors.repeat(exact.shape[1] // 2, axis=1))
    config = voxel_medium(np.ones((3, 1))) | {"coarse": {"cells": [3, 1]}}
    return config | {"fine": {"degree": 1, "assembly": "tensor"}}


def test_what_stays_unbalanced_is_paid_for(monkeypatch):
    config = leaking(monkeypatch, 3) | {"quantities": {"out": {"flux": "xmax"}}}
    config["boundary"] = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    result = msfem_dolfinx.run(config)
    assert result.energy_norm == pytest.approx(3**0.5) and result.error_bound >= 2**0.5
    assert result.quantities["out"]["lower"] <= 1 <= result.quantities["out"]["upper"]
    assert sum(result.summary["bound_terms"].values()) >= 2**0.5
    found = evaluate(config)
    pair = element_pair(found.stage, found.solution, [0], "potential")
    assert Sharpened(pair, *[Correction.none(pair)] * 2).error_bounds()[1] >= 2**0.5


@pytest.mark.parametrize(("conditions", "last"), [("fixed", 3), ("flux", 0)])
def test_what_stays_unbalanced_widens_the_tensor(conditions, last, monkeypatch):
    wanted = {"conditions": conditions, "directions": ["x"]}
    config = leaking(monkeypatch, last) | {"upscale": wanted}
    found = msfem_dolfinx.upscale(config).effective["xx"]
    assert found["lower"] <= 1 <= found["upper"]
