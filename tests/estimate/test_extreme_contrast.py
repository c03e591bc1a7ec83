"""Laminates whose contrast leaves a flux far from balanced. Run as a script, it checks some."""

from contextlib import closing
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from lattices import held_along_x, lattice_of
from mpi4py import MPI
from problems import log_normal

import msfem_dolfinx as msfem
from msfem_dolfinx.online import balance
from msfem_dolfinx.online.leaks import carrying_norms
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.online.primal import PrimalProblem
from msfem_dolfinx.sharpen.network.two_point import TwoPoint

EPS = np.finfo(float).eps
NATIVE = {"fine": {"assembly": "tensor"}}
HEATED = {
    "boundary": {"xmin": {"neumann": 1}, "xmax": {"dirichlet": 0}},
    "quantities": {"first": {"mean": [[0, 0], [1, 8]]}},
}


def laminate(poor, count):
    """Across x, the middle half is poor."""
    return np.tile(np.repeat([1, poor, poor, 1], count // 4), (count, 1))


def check_upscale(poor, count, conditions):
    """With modes on 8 x 8 voxels, and straight on 64 x 64."""
    config = {"coefficient": laminate(poor, count), "upscale": {"conditions": conditions}}
    result = msfem.upscale(config | (NATIVE if count < 64 else {}))
    assert result.guarantee == "strict"
    harmonic, arithmetic = 2 / (1 + 1 / poor), (1 + poor) / 2
    across, along = result.effective["xx"], result.effective["yy"]
    assert 0.99 * harmonic < across["lower"] <= (arithmetic if conditions == "linear" else harmonic)
    assert harmonic <= across["upper"] and along["lower"] <= arithmetic
    assert (harmonic if conditions == "flux" else arithmetic) <= along["upper"]


CASES = [
    *((poor, 64, "flux") for poor in (1e-32, 1e-40, 1e-200)),
    *((1e-40, 64, conditions) for conditions in ("fixed", "periodic", "linear")),
    *((poor, 8, "periodic") for poor in (1e-24, 1e-40, 1e-200)),
    (1e-40, 8, "fixed"),
    (1e-14, 8, "flux"),
]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_effective_tensor_holds_the_means_of_the_layers(case):
    check_upscale(*case)


def test_three_ranks(mpirun):
    done = mpirun(3, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr


def test_a_periodic_potential_has_no_jump_in_its_last_digits(monkeypatch):
    solve, found = PrimalProblem.solve, []

    def recording(self, weights):
        found.append((self.links, solve(self, weights)))
        return found[-1][1]

    monkeypatch.setattr(PrimalProblem, "solve", recording)
    medium = {"array": log_normal((8, 8)), "spacing": 0.1}
    keys = {"conditions": "periodic", "directions": ["x"]}
    msfem.upscale({"coefficient": medium, "upscale": keys, "estimator": {"sharpen": 0}} | NATIVE)
    links, values = found[0]
    copies = ([*map(Fraction, values[links.dofs == dof, 0])] for dof in range(links.dofs.max() + 1))
    # Copies of an unknown are equal, or one period apart.
    steps = {max(own) - min(own) for own in copies}
    assert len(steps) == 2 and float(max(steps)) == pytest.approx(0.8)


@pytest.mark.parametrize("poor", [1e-22, 1e-26, 1e-30, 1e-100])
def test_the_last_digits_of_a_flux_that_circles_in_the_good_layers_are_paid_for(poor):
    """Such a flux costs next to no energy, so rounding makes it huge."""
    random = np.random.default_rng(0)
    for degree in (1, 2, 1, 2):
        layers = np.array([1, 1, 1, poor, 1, 1, 1, poor, 1]) * random.uniform(0.5, 2, 9)
        found = msfem.upscale(
            {
                "coefficient": np.tile(layers, (3, 1)),
                "coarse": {"cells": 2},
                "fine": {"degree": degree, "assembly": "tensor"},
                "estimator": {"sharpen": 0},
                "upscale": {"conditions": "flux"},
            }
        ).effective["xx"]
        assert found["lower"] <= 1 / np.mean(1 / layers) <= found["upper"]


def test_a_potential_whose_square_overflows_gets_an_interval():
    ends = {"xmin": {"neumann": 1}, "xmax": {"neumann": -1}}
    layers = np.tile(np.repeat([1e-200, 1, 1, 1e-200], 2), (8, 1))
    result = msfem.run(HEATED | NATIVE | {"coefficient": layers, "boundary": ends})
    first = result.quantities["first"]
    assert result.guarantee == "strict"
    assert 1.49e200 < first["lower"] <= 1.5e200 <= first["upper"] < 1.51e200


@pytest.fixture
def starved(monkeypatch):
    """Tractions that carry nothing, and pass for balanced."""
    monkeypatch.setattr(
        balance.Balancer, "restore", lambda _, given, weights: (0 * given, np.zeros(given.shape[2]))
    )


@pytest.mark.parametrize("steps", [0, 2])
def test_a_run_pays_for_what_its_tractions_lack(starved, monkeypatch, steps):
    monkeypatch.setattr(PrimalProblem, "solve", lambda self, w: 0 * self.links.anchors @ w)
    config = {"coefficient": laminate(1e-6, 8), "estimator": {"sharpen": steps, "lower": "cheap"}}
    result = msfem.run(config | HEATED | NATIVE)
    first, resistance = result.quantities["first"], 4 + 4e6
    assert result.error_bound >= (8 * resistance) ** 0.5 - result.summary["energy_norm"]
    assert first["lower"] <= resistance - 0.5 <= first["upper"]


@pytest.mark.parametrize("steps", [0, 2])
def test_a_given_flux_pays_for_what_its_tractions_lack(starved, steps):
    config = {"coefficient": laminate(1e-6, 8), "estimator": {"sharpen": steps}}
    across = msfem.upscale(config | NATIVE | {"upscale": {"conditions": "flux"}}).effective["xx"]
    assert across["lower"] <= 2 / (1 + 1e6) <= across["upper"]


@pytest.mark.parametrize("steps", [0, 2])
def test_a_given_potential_pays_for_a_flux_that_does_not_balance(monkeypatch, steps):
    """A grad v itself leaves no residual, however poor v is. Here v is x."""

    def nearest(model, coefficients, weights, potential):
        inverse = np.linalg.pinv(np.asarray(model.reduced.flux.modes))
        return inverse[:, :, : potential.vector.shape[1]] @ potential.vector

    def solve(model, weights, solve=CoarseModel.solve):
        model._traction_rule = partial(nearest, model)
        return solve(model, weights)

    monkeypatch.setattr(PrimalProblem, "solve", lambda self, w: self.links.anchors @ w)
    monkeypatch.setattr(CoarseModel, "solve", solve)
    monkeypatch.setattr(balance, "_SWEEPS", 0)
    config = {"coefficient": laminate(1e-6, 8), "estimator": {"sharpen": steps}}
    keys = {"conditions": "periodic", "directions": ["x"]}
    across = msfem.upscale(config | NATIVE | {"upscale": keys}).effective["xx"]
    assert across["lower"] <= 2 / (1 + 1e6) <= across["upper"]


def test_a_unit_flux_takes_the_cheapest_way_to_the_ground_or_to_the_best_conductor():
    ends = np.array([[0, -1], [1, 0], [1, 0], [1, -1], [3, 2], [4, 3], [1, 0]])
    costs = np.array([1, 7, 5, 1e40, 1e40, 2, 3])
    norms = carrying_norms(MPI.COMM_SELF, 6, ends, costs)
    assert norms**2 / 2 == pytest.approx([1, 4, 1e40, 0, 2, 0])


@pytest.mark.parametrize("count", [4, 8], ids=["one piece", "two pieces"])
def test_the_leak_of_a_row_of_voxels_is_the_energy_of_carrying_its_excess(count):
    """The row is held on the left, and only its last voxel has an outflow."""
    values = np.linspace(2, 1, count)
    with closing(
        TwoPoint(held_along_x(lattice_of(values[:, None]), (True, False)), None)
    ) as problem:
        fluxes = np.zeros_like(problem.pieces.transmissibility)
        fluxes[0, problem.lattice.slot_at[-1, 1]] = 1
        resistance = (1 / values).sum() - 0.5 / values[-1]
        assert problem.pieces.leak(fluxes) ** 2 == pytest.approx(resistance)
        # A balance that is exact as computed is still known only to the last digit.
        fluxes[0, problem.lattice.slot_at[1:, 1]] = 1
        assert EPS * resistance**0.5 < problem.pieces.leak(fluxes) < 1e-13


def test_tractions_that_balance_as_computed_still_leak_their_last_digits(monkeypatch):
    monkeypatch.setattr(
        balance.Balancer,
        "excess",
        lambda self, t, w, excess=balance.Balancer.excess: 0 * excess(self, t, w),
    )
    dipole = np.tile([1.0, -1, 0, 0, 0, 0, 0, 0], (8, 1))
    config = {"coefficient": laminate(1e-20, 8), "source": dipole, "estimator": {"sharpen": 0}}
    result = msfem.run(config | NATIVE | {"boundary": {"xmax": {"dirichlet": 0}}})
    # One last digit of the source's 8 units would have to cross the resistance of 4e20 / 8.
    assert result.error_bound > 8 * EPS * (4e20 / 8) ** 0.5


def test_a_field_whose_rounding_overflows_is_not_sharpened():
    ends = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    config = {"boundary": ends, "quantities": {"middle": {"mean": [[4, 0], [5, 8]]}}}
    result = msfem.run(config | {"coefficient": laminate(1e-200, 8)})
    middle = result.quantities["middle"]
    assert "sharpening" not in result.summary
    assert middle["lower"] <= 0.625 <= middle["upper"]


if __name__ == "__main__":
    for each in CASES[1::3]:
        check_upscale(*each)
