"""The flux is in equilibrium, which is all that the upper bound assumes of it."""

import numpy as np
import pytest
import reference
from fine_fields import FineFields
from problems import evaluate, log_normal, voxel_medium

SIZES = {1: (9,), 2: (7, 6), 3: (4, 4, 3)}
BOUNDARY = {"xmin": {"dirichlet": 1}, "xmax": {"neumann": 0.5}}


def solved(dim, degree, deviation=2.0, **keys):
    values = log_normal(SIZES[dim], deviation, seed=dim)
    rng = np.random.default_rng(degree)
    nodes = [np.cumsum([0, *rng.uniform(0.5, 1.5, n)]) / n for n in values.shape]
    config = voxel_medium(values, nodes) | {
        "source": "1 + 3*x^3",
        "boundary": BOUNDARY,
        "coarse": {"cells": 3 if dim < 3 else 2},
        "fine": {"degree": degree},
        "basis": {"modes": 1},
    }
    return config | keys, reference.voxels(values, nodes), nodes


def source(x):
    return 1 + 3 * x[0] ** 3


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0.0, 1.0], ids=["by cells", "by Green"])
@pytest.mark.parametrize(
    ("dim", "degree"), [(1, 1), (1, 4), (2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2)]
)
def test_flux_is_equilibrated_and_gives_the_reported_term(dim, degree, budget):
    config, coefficient, nodes = solved(dim, degree)
    evaluation = evaluate(config, rounding_budget=budget)
    fields = FineFields(evaluation)

    potential_jump, flux_jump, across_elements = fields.jumps()
    assert across_elements > 0
    assert potential_jump < 1e-12
    assert flux_jump < 1e-11
    assert fields.imbalance(source) < 1e-12
    assert fields.on_boundary(0, 0, 0)[1] == pytest.approx(1, rel=1e-13)
    assert fields.on_boundary(0, 1, nodes[0][-1])[2] == pytest.approx(0.5, rel=1e-11)
    if dim > 1:
        assert np.abs(fields.on_boundary(1, 0, 0)[2]).max() < 1e-11

    reported, measured = (
        evaluation.bound.terms["constitutive"][0],
        fields.constitutive_error(coefficient),
    )
    assert measured <= reported <= measured + 1e-5 * evaluation.bound.energy_norm[0]


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_divergence_is_the_source_where_the_space_holds_it(dim):
    evaluation = evaluate(solved(dim, 2, source="2 + x - 3*y")[0])
    local = np.random.default_rng(0).uniform(size=(3, dim))
    for piece in FineFields(evaluation).pieces:
        cells, at, points = piece.points(local)
        wanted = 2 + points[:, 0] - 3 * points[:, 1]
        assert -piece.flux(cells, at)[1] == pytest.approx(wanted, abs=1e-9)
    assert evaluation.bound.terms["data"][0] < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "keys",
    [
        {"deviation": 5.0},
        {"basis": {"kind": "linear"}},
        {"solver": {"petsc": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 1}}},
    ],
    ids=["high contrast", "linear basis", "one iteration"],
)
def test_flux_stays_equilibrated(dim, keys):
    fields = FineFields(evaluate(solved(dim, 1, **keys)[0]))
    assert max(fields.jumps()[:2]) < 1e-11
    assert fields.imbalance(source) < 1e-11
