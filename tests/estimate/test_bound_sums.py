"""Errors that point the same way, so that their terms must add up in full, and not in squares.

The problems are those of `test_bound_terms`.
"""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from problems import evaluate
from test_bound_terms import NORM, NOTHING, ONE_CELL, RAMP, SOURCE, assert_attained, line, solve

from msfem_dolfinx.estimate.adjoint import enclose
from msfem_dolfinx.estimate.bound import upper_bound
from msfem_dolfinx.estimate.certificate import certify
from msfem_dolfinx.estimate.effective import entry_intervals
from msfem_dolfinx.estimate.remainder import Remainder
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.problem.intervals import overlap

FIRST = np.eye(3)[0]


def with_data(records, **changes):
    data = replace(records.reduced.data, **changes)
    return replace(records, reduced=replace(records.reduced, data=data))


@pytest.mark.parametrize(
    "as_a", [{"loads": [NORM, 0]}, {"envelope": [SOURCE, NOTHING]}], ids=["near", "far"]
)
def test_half_of_a_source_is_withheld(as_a):
    """For f = 2, of which u_H has nothing."""
    assert_attained(2 * NORM, solve(line(1), SOURCE, SOURCE, **as_a)[1])


def test_a_broken_solution_also_lacks_withheld_dirichlet_data():
    """u = 2 x and u_H = 0."""
    remainder = Remainder.nothing(2, 3, 1)
    remainder.dirichlet[:] = 0.5**0.5
    with CoarseModel(MPI.COMM_SELF, line(2, 2), SolverOptions(1)) as model:
        half = model.solve(np.tile(RAMP[:, None], (2, 1, 1)))
        nothing = half.potential - half.potential
        broken = replace(half, potential=nothing, flux=nothing)
        assert_attained(2, upper_bound(model, broken, remainder).error[0] + 1e-9)


def test_what_is_missed_of_a_source_and_of_neumann_data_add_up():
    """The config's own load is zero, and each of the two stands for f = 1."""
    records = with_data(line(1), tails=NORM * np.tile(FIRST, (1, 2, 1)))
    assert_attained(2 * NORM, solve(records, FIRST, RAMP)[1])


def test_what_was_missed_of_a_load_counts_whatever_its_sign():
    """f = 1 is what is left of the first load's negative."""
    records = with_data(line(1), load_error=NORM * FIRST[None])
    assert_attained(2 * NORM, solve(records, SOURCE - FIRST, RAMP)[1])


@pytest.fixture
def enveloped():
    """The bound and the mean's interval where all of f = 1 is withheld, and the adjoint exact."""
    weights, remainder = np.column_stack([NOTHING, SOURCE])[None], Remainder.nothing(1, 3, 2)
    remainder.envelope[0, :, 0] = SOURCE
    with CoarseModel(MPI.COMM_SELF, line(2), SolverOptions(1)) as model:
        found = certify(model, weights, remainder)
        return found.bound, enclose(model, found.solution, found.bound, 1)


def test_the_terms_that_sharpening_sums_again_make_up_the_bound(enveloped):
    assert_attained(NORM, sum(term[0] for term in enveloped[0].terms.values()))


def test_a_narrowed_interval_keeps_the_work_of_what_is_withheld(enveloped):
    narrowed = enveloped[1].narrowed(0, 0.0, 0.0)
    assert_attained(1 / 12, narrowed.centre[0] + narrowed.radius[0])


def test_of_two_intervals_that_have_parted_either_may_be_right():
    assert overlap((0, 2), (1, 3)) == (1, 2)
    assert overlap((0, 1), (2, 3)) == overlap((2, 3), (0, 1)) == (0, 3)


@pytest.mark.parametrize("sign", [-1, 1])
def test_an_entry_off_the_diagonal_attains_its_interval(sign):
    """A projection lies between 0 and the identity, in any units of the two axes."""
    scales = np.outer([1, 1e3], [1, 1e3])
    between = np.array([[0.5, sign / 2], [sign / 2, 0.5]]) * scales
    ends = entry_intervals(0 * scales, np.eye(2) * scales)
    assert_attained(sign * between[0, 1], sign * ends[sign > 0][0, 1])


def test_a_classical_test_function_may_have_more_energy_than_is_computed():
    """It is the exact solution, and a fifth of its energy is lost within the allowance."""
    config = ONE_CELL | {"domain": {"box": [0, 1]}, "basis": {"kind": "linear"}}
    records = evaluate(config | {"fine": {"cells": 1, "degree": 2}}).stage.records
    family = records.reduced.enriched
    family = replace(family, loads=0.8**0.5 * family.loads, load_noise=np.array([[0.2 / 12]]))
    records = replace(records, reduced=replace(records.reduced, enriched=family))
    with CoarseModel(MPI.COMM_SELF, records, SolverOptions(1)) as model:
        (lower,) = certify(model, np.ones((1, 1, 1)), Remainder.nothing(1, 1, 1)).lower
    assert_attained(lower, NORM)
