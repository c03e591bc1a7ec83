"""Each term of the bounds and intervals, on a problem that needs all of it.

Most tests solve on [0, 1] with A = 1 and u given at both ends, withhold some of the data, and
describe them exactly in a `Remainder`. For f = 1, u has the energy and the mean 1 / 12.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from problems import COMB, evaluate

import msfem_dolfinx
from msfem_dolfinx.estimate.adjoint import enclose
from msfem_dolfinx.estimate.bound import upper_bound
from msfem_dolfinx.estimate.certificate import certify
from msfem_dolfinx.estimate.effective import energy_matrix
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.online.solver import SolverOptions

NORM = 12**-0.5
NOTHING, SOURCE, RAMP = np.zeros(3), np.eye(3)[1], np.eye(3)[2]
"""Load weights: f = 1, which is also the mean's adjoint, and u = x, that of the flux at x = 1."""

ONE_CELL = {"coefficient": 1, "coarse": {"cells": 1}, "fine": {"cells": 1, "degree": 1}}


@cache
def line(degree, elements=1):
    quantities = {"mean": {"mean": [[0], [1]]}, "flux": {"flux": "xmax"}}
    config = ONE_CELL | {"domain": {"box": [0, 1]}, "source": 0, "quantities": quantities}
    config["boundary"] = {"all": {"dirichlet": 0}}
    config["coarse"] = {"cells": elements}
    return evaluate(config | {"fine": {"cells": 1, "degree": degree}}).stage.records


def solve(records, load, adjoint, **withheld):
    """The lower and upper bound, and the interval. `withheld` has a value for each case."""
    weights, remainder = np.column_stack([load, adjoint])[None], Remainder.nothing(1, 3, 2)
    for name, values in withheld.items():
        getattr(remainder, name)[0] = np.transpose(values)
    with CoarseModel(MPI.COMM_SELF, records, SolverOptions(1)) as model:
        found = certify(model, weights, remainder)
        interval = enclose(model, found.solution, found.bound, 1)
    ends = interval.centre[0] + interval.radius[0] * np.array([-1, 1])
    return found.lower[0], found.bound.error[0], ends


def assert_attained(value, bound):
    assert value <= bound * (1 + 1e-12) and bound < value * (1 + 1e-5)


def test_all_bounds_meet_where_the_flux_is_exact_and_the_error_is_a_bubble():
    lower, upper, ends = solve(line(1), SOURCE, SOURCE)
    assert_attained(lower, NORM)
    assert_attained(NORM, upper)
    assert_attained(1 / 12, ends[1])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("as_a", [{"loads": [NORM, 0]}, {"envelope": [SOURCE, NOTHING]}], ids=list)
def test_a_withheld_source(degree, as_a):
    """It works on the adjoint's error at degree 1, and on the adjoint itself at degree 2."""
    _, upper, ends = solve(line(degree), NOTHING, SOURCE, **as_a)
    assert_attained(NORM, upper)
    assert_attained(1 / 12, ends[1])


@pytest.mark.parametrize("as_a", [{"loads": [NORM, 0]}, {"envelope": [SOURCE, NOTHING]}], ids=list)
def test_a_source_that_is_not_really_there_is_no_error(as_a):
    assert solve(line(1), SOURCE, SOURCE, **as_a)[0] == 0


@pytest.mark.parametrize("degree", [1, 2])
def test_a_withheld_adjoint(degree):
    assert_attained(1 / 12, solve(line(degree), SOURCE, NOTHING, loads=[0, NORM])[2][1])


@pytest.mark.parametrize("as_a", [{}, {"envelope": [SOURCE, NOTHING]}], ids=list)
def test_both_withheld(as_a):
    ends = solve(line(1), NOTHING, NOTHING, loads=[0 if as_a else NORM, NORM], **as_a)[2]
    assert_attained(1 / 12, ends[1])


def test_withheld_dirichlet_data():
    """u = x has the energy 1, and the flux 1."""
    _, upper, ends = solve(line(1), NOTHING, RAMP, dirichlet=[1, 0], flux_work=[1, 0])
    assert_attained(1, upper)
    assert_attained(1, ends[1])


def test_a_withheld_level_changes_the_mean_at_no_energy():
    assert_attained(1, solve(line(1), NOTHING, SOURCE, peak=[1, 0])[2][1])


def test_withheld_dirichlet_data_under_a_withheld_adjoint():
    """The integral of x (x - 1/2) is 1/12, and that weight has the dual norm 120^-1/2."""
    ends = solve(line(1), NOTHING, NOTHING, dirichlet=[1, 0], loads=[0, 120**-0.5])[2]
    assert 1 / 12 <= ends[1] < 2.2 / 12


def test_rounding_as_large_as_its_allowance():
    """The exact potential and its flux get a common error, which no residual can show."""
    reduced, size = line(2).reduced, 1e-3

    def spoilt(family):
        more = ((0, 0), (0, 1), (0, 0))
        loads = np.pad(family.loads, more)
        loads[:, -1] = size * SOURCE
        noise = family.load_noise + size**2 / 2 * SOURCE
        return replace(family, modes=np.pad(family.modes, more), loads=loads, load_noise=noise)

    reduced = replace(reduced, enriched=spoilt(reduced.enriched), flux=spoilt(reduced.flux))
    ends = solve(replace(line(2), reduced=reduced), SOURCE, SOURCE)[2]
    assert ends[0] <= 1 / 12 <= ends[1] < 1 / 12 + 2 * size**2
    with CoarseModel(MPI.COMM_SELF, replace(line(2), reduced=reduced), SolverOptions(1)) as model:
        below, above = energy_matrix(model, model.solve(SOURCE[None, :, None]), False)
    assert below <= 1 / 12 <= above


@pytest.mark.parametrize("cause", ["noise", "excess", "bubbles' excess", "bubbles' noise"])
def test_an_error_within_the_allowances_is_not_claimed(cause):
    """The bubbles see an error of 1% of the exact solution, which each allowance could explain."""
    reduced, square = line(2).reduced, (0.01 * NORM) ** 2 * SOURCE[None]
    bubbles = replace(reduced.bubbles, loads=np.sqrt(square)[None], modes=np.zeros((1, 1, 2)))
    reduced = replace(reduced, bubbles=bubbles)
    assert solve(replace(line(2), reduced=reduced), SOURCE, SOURCE)[0] > 0.0099 * NORM
    change = {
        "noise": {"flux": replace(reduced.flux, load_noise=square)},
        "excess": {"data": replace(reduced.data, excess=np.array([0.01]))},
        "bubbles' excess": {"bubbles": replace(bubbles, excess=np.array([0.01]))},
        "bubbles' noise": {"bubbles": replace(bubbles, load_noise=square)},
    }
    assert (
        solve(replace(line(2), reduced=replace(reduced, **change[cause])), SOURCE, SOURCE)[0] == 0
    )


@pytest.mark.parametrize("stored", [False, True], ids=["run", "query"])
@pytest.mark.parametrize(
    ("data", "norm"),
    [
        ({"source": "cos(pi*y)"}, 0.5**0.5 / np.pi),
        ({"source": "cos(2*pi*y)"}, 0.5**0.5 / (2 * np.pi)),
        ({"boundary": {"xmax": {"neumann": "cos(pi*y)"}}}, (2 * np.pi) ** -0.5),
    ],
    ids=["slowest source", "next source", "slowest Neumann"],
)
def test_the_slowest_waves_attain_the_data_term(data, norm, stored, tmp_path):
    """The bound on the load's work is its dual norm on an insulated cell, for the first mode."""
    config = ONE_CELL | {"source": 0, "store": {"degree": 0}} | data
    config["boundary"] = {"xmin": {"dirichlet": 0}} | data.get("boundary", {})
    if stored:
        msfem_dolfinx.write_store(config, tmp_path / "store")
        with msfem_dolfinx.open_store(tmp_path / "store") as store:
            result = store.query(correct=False)
    else:
        result = msfem_dolfinx.run(config)
    overestimate = 2 if "2*pi" in data.get("source", "") else 1
    assert result.summary["bound_terms"]["data"] == pytest.approx(overestimate * norm, rel=3e-3)


@pytest.mark.parametrize(
    ("data", "norm"),
    [
        ({"source": "cos(12*pi*x)"}, 0.5**0.5 / (12 * np.pi)),
        (
            {"boundary": {"xmin": {"dirichlet": 0}, "xmax": {"neumann": "cos(12*pi*y)"}}},
            (24 * np.pi) ** -0.5,
        ),
    ],
    ids=["source", "Neumann"],
)
def test_waves_that_no_polynomial_of_the_cell_holds(data, norm):
    config = ONE_CELL | {"source": 0, "boundary": {"xmin": {"dirichlet": 0}}} | data
    assert norm <= msfem_dolfinx.run(config).error_bound


def test_a_cell_pays_for_each_of_its_neumann_sides():
    """On a thin cell the two sides' waves add up, and act as one source."""
    sides = {side: {"neumann": "cos(pi*x)"} for side in ("ymin", "ymax")}
    config = ONE_CELL | {"source": 0, "boundary": {"xmin": {"dirichlet": 0}} | sides}
    one, both = (
        msfem_dolfinx.run(config | {"boundary": dict(list(config["boundary"].items())[:count])})
        for count in (2, 3)
    )
    assert both.summary["bound_terms"]["data"] == pytest.approx(
        2 * one.summary["bound_terms"]["data"]
    )


def test_a_mean_under_dirichlet_data_between_the_nodes():
    """One cell of degree 1 sees nothing of them. The solution is a Fourier series."""
    boundary = {"all": {"dirichlet": "y*(1 - y)*(1 - x)"}}
    quantities = {"mean": {"mean": [[0, 0], [1, 1]]}}
    result = msfem_dolfinx.run(
        ONE_CELL | {"source": 0, "boundary": boundary, "quantities": quantities}
    )
    waves = np.pi * np.arange(1, 999, 2)
    mean = np.sum(16 / waves**5 * np.tanh(waves / 2))
    error = np.sqrt(np.sum(32 / waves**5 / np.tanh(waves)))
    assert result.quantities["mean"]["lower"] <= mean <= result.quantities["mean"]["upper"]
    assert error <= result.error_bound < 1.2 * error


@pytest.mark.parametrize("step", [0.95, 1.05])
@pytest.mark.parametrize("jump", [0.5 - 1e-4, 0.5 + 1e-4])
def test_a_jump_of_the_coefficient_that_every_rule_steps_over(jump, step):
    """It lies between a face and the first points, where only interval arithmetic finds it."""
    config = {
        "domain": {"box": [0, 1]},
        "coefficient": f"(1 + x)*where(x < {jump}, 1, {step})",
        "coarse": {"cells": 2},
        "fine": {"cells": 2, "degree": 4},
    }
    exact = 1 / (np.log(1 + jump) + np.log(2 / (1 + jump)) / step)
    result = msfem_dolfinx.upscale(config)
    found = result.effective["xx"]
    assert result.guarantee == "quadrature"
    assert found["lower"] <= exact <= found["upper"] < found["lower"] * (1 + 1e-3)


@pytest.mark.parametrize("name", ["load_error", "unlifted", "work_error"])
def test_what_the_records_say_was_missed_counts_as_withheld(name):
    """The config's own load is zero, and stands for f = 1 or for u = x."""
    reduced, first = line(1).reduced, np.eye(3)[0]
    size = NORM if name == "load_error" else 1
    data = replace(reduced.data, **{name: size * first[None]})
    _, upper, ends = solve(replace(line(1), reduced=replace(reduced, data=data)), first, RAMP)
    assert_attained(size, ends[1] if name == "work_error" else upper)


def test_a_wave_across_the_grain_costs_less_than_one_along_it():
    """The source varies along the good direction alone, and so does the flux that balances it."""
    config = ONE_CELL | {"coefficient": [1, 100], "source": "y - 0.5"}
    data = msfem_dolfinx.run(config).summary["bound_terms"]["data"]
    assert 120**-0.5 / 10 <= data < 1.01 * 120**-0.5 / 10


def lower_bound_of(middle, degree, share, **changes):
    """For f = 1 on two elements, of the u_H with that value in the middle.

    The test function is then the hat, of energy 4, and the bubbles take that `share` of it.
    """
    records = line(degree, 2)
    hat = records.reduced.enriched
    bubbles = replace(records.reduced.bubbles, modes=share**0.5 * hat.modes, loads=0 * hat.loads)
    reduced = replace(records.reduced, bubbles=bubbles)
    reduced = replace(reduced, **{k: replace(getattr(reduced, k), **v) for k, v in changes.items()})
    with CoarseModel(MPI.COMM_SELF, replace(records, reduced=reduced), SolverOptions(1)) as model:
        model.primal.solve = lambda _: middle * (records.enriched.dofs >= 0)[:, :, None]
        weights = np.tile(SOURCE[:, None], (2, 1, 1))
        return certify(model, weights, Remainder.nothing(2, 3, 1)).lower[0]


def test_a_test_function_does_not_count_what_the_bubbles_have():
    """The error is the hat, whatever share of it they see."""
    assert_attained(lower_bound_of(1.125, 2, 0.0), 2)
    records = line(2, 2).reduced.enriched
    through_exact = {"loads": -(0.75**0.5) * records.modes @ [[[0], [1]], [[1], [0]]] * SOURCE / 8}
    assert_attained(lower_bound_of(1.125, 2, 0.75, bubbles=through_exact), 2)


@pytest.mark.parametrize(
    "allowance",
    [
        {"enriched": {"noise": np.array([[0, 0.8]] * 2)}},
        {"bubbles": {"noise": np.array([[0, 0.8]] * 2)}},
        {"bubbles": {"excess": np.array([0.4] * 2)}},
    ],
    ids=["noise", "bubbles' noise", "bubbles' excess"],
)
def test_a_test_function_may_have_more_energy_than_its_bubbles_leave(allowance):
    """They claim 90% of it, of which 40% is in doubt. Its residual is 1/2."""
    assert 0.25 < lower_bound_of(0.0, 1, 0.9, **allowance) <= 0.5 / (0.5 * 4) ** 0.5 * (1 + 1e-9)


def test_a_test_function_that_cancels_magnifies_the_error_of_quadrature():
    """The exact solution seems to have a residual on the hat, as an excess of 0.1% allows."""
    hat = line(2, 2).reduced.enriched
    spoilt = {"enriched": {"work": hat.work + 1e-3 * NORM}}
    spoilt["bubbles"] = {"loads": -(0.99**0.5) * hat.modes @ [[[0], [1]], [[1], [0]]] * SOURCE / 8}
    assert lower_bound_of(0.125, 2, 0.99, **spoilt) > 5e-3 * NORM
    assert lower_bound_of(0.125, 2, 0.99, **spoilt, data={"excess": np.full(2, 1e-3)}) == 0


def test_a_broken_solution_pays_for_its_jumps():
    """u_H = 0 is in equilibrium with the flux 0, but lacks the Dirichlet data of u = x."""
    records = line(2, 2)
    with CoarseModel(MPI.COMM_SELF, records, SolverOptions(1)) as model:
        exact = model.solve(np.tile(RAMP[:, None], (2, 1, 1)))
        nothing = exact.potential - exact.potential
        broken = replace(exact, potential=nothing, flux=nothing)
        assert_attained(1, upper_bound(model, broken, Remainder.nothing(2, 3, 1)).error[0] + 1e-9)


@pytest.mark.parametrize("offset", [0, 1e3], ids=["on fine cells", "on the element"])
def test_a_query_counts_what_quadrature_misses_beside_the_mean(offset, tmp_path):
    """Each of two combs may fill its slice, and add 1e-4 times the kernel there to a quadratic."""
    source = f"{offset} + x + 0.1*(abs(x - 0.5) > 0.499)*{COMB}"
    config = ONE_CELL | {"domain": {"box": [0, 1]}, "store": {"degree": 1}}
    msfem_dolfinx.write_store(config, tmp_path / "store")
    with msfem_dolfinx.open_store(tmp_path / "store") as store:
        remainder = store.query(source=source, correct=False).summary["remainder"]
    x, weights = np.polynomial.legendre.leggauss(3)
    kernels = sum(abs(1 + sign * 3 * x + 2.5 * (3 * x**2 - 1)) for sign in (-1, 1))
    missed = 1e-4 * np.sqrt(weights @ kernels**2 / 2)
    assert 1 <= remainder / ((2e-5**0.5 + missed) / np.pi) < 1.1


def test_the_last_digits_under_a_large_offset_are_not_claimed_as_error():
    config = ONE_CELL | {"domain": {"box": [0, 1]}, "source": 0, "coarse": {"cells": 2}}
    records = evaluate(config | {"boundary": {"all": {"dirichlet": 1e7}}}).stage.records
    with CoarseModel(MPI.COMM_SELF, records, SolverOptions(1)) as model:
        exact = model.primal.solve(np.ones((2, 1, 1)))
        model.primal.solve = lambda _: exact + 1e-8 * (records.enriched.dofs >= 0)[:, :, None]
        found = certify(model, np.ones((2, 1, 1)), Remainder.nothing(2, 1, 1))
    assert found.lower[0] == 0 < 2e-8 * 0.9 < found.bound.error[0]


@pytest.mark.parametrize("offset", [1.2345e7, 3.3e7, 7.77e7])
def test_a_small_error_under_a_large_offset_and_a_large_load(offset):
    """The load's work on the test function is a difference of its work on two large fields."""
    config = {
        "domain": {"box": [0, 1]},
        "coefficient": 1,
        "source": 1e-3,
        "boundary": {"xmin": {"dirichlet": offset}, "xmax": {"neumann": 0.7}},
        "basis": {"kind": "linear"},
        "coarse": {"cells": 3},
        "fine": {"cells": 2, "degree": 2},
    }
    result = msfem_dolfinx.run(config)
    assert result.error_lower_bound <= 1e-3 * NORM / 3 <= result.error_bound
