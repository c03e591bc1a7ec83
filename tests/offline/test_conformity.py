"""Continuity and balance across hanging nodes and unequal fine grids."""

import numpy as np
import porous_reference
import pytest
import reference
from fine_fields import FineFields
from problems import evaluate, log_normal, outcome, voxel_medium

from msfem_dolfinx.mesh.coarse import Resolution


def hanging(mesh):
    return mesh.refined([mesh.element(0).key])


def hanging_twice(mesh):
    """Halves the child at the centre of the domain again: neighbours differ by two levels."""
    mesh = hanging(mesh)
    children = [e for e in map(mesh.element, range(len(mesh))) if e.depth]
    return mesh.refined([max(children, key=lambda e: e.frame.origin.sum()).key])


def unequal(mesh):
    first, last = mesh.element(0).root, mesh.element(len(mesh) - 1).root
    return mesh.with_resolutions({first: Resolution(1, 1), last: Resolution(0, 2)})


def hanging_and_unequal(mesh):
    first, second = mesh.element(0).root, mesh.element(1).root
    return hanging(mesh.with_resolutions({first: Resolution(0, 2), second: Resolution(1, 1)}))


def problem(dim, dirichlet, **keys):
    values = log_normal((4,) * dim, seed=dim)
    boundary = {"xmin": {"dirichlet": dirichlet}, "xmax": {"neumann": 1}}
    method = {
        "coarse": {"cells": 2},
        "fine": {"degree": 1, "assembly": "tensor"},
        "basis": {"modes": 2},
    }
    return values, voxel_medium(values) | {"source": 2, "boundary": boundary} | method | keys


@pytest.fixture(scope="module", params=[2, 3])
def case(request):
    dim = request.param
    formula, function = {2: ("y^2", lambda x: x[1] ** 2), 3: ("y - z", lambda x: x[1] - x[2])}[dim]
    values, config = problem(dim, formula)
    boundary = {"xmin": {"dirichlet": function}, "xmax": {"neumann": 1}}
    nodes = reference.uniform([{2: 32, 3: 8}[dim]] * dim)
    coefficient = reference.voxels(values)
    return config, coefficient, reference.solve(nodes, coefficient, 2, boundary)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["enriched", "linear"])
@pytest.mark.parametrize("change", [hanging, hanging_twice, unequal, hanging_and_unequal])
def test_fields_conform_and_the_bound_holds(case, change, kind):
    config, coefficient, exact = case
    method = {"basis": {"kind": kind, "modes": 2}, "estimator": {"degree": 1, "lower": "cheap"}}
    evaluation = evaluate(config | method, change)
    fields = FineFields(evaluation)

    potential_jump, flux_jump, across_elements = fields.jumps()
    assert across_elements > 0
    assert flux_jump < 1e-11
    assert fields.imbalance(lambda x: np.full(x.shape[1], 2.0)) < 1e-12
    assert potential_jump < 1e-12
    assert evaluation.bound.terms["constitutive"][0] == pytest.approx(
        fields.constitutive_error(coefficient), rel=1e-8
    )
    error = exact.error(outcome(evaluation))
    assert evaluation.guarantees[0].level == "strict"
    assert error <= evaluation.bound.error[0] < 2.5 * error


def test_curved_dirichlet_data_conform_across_hanging_nodes_in_3d():
    evaluation = evaluate(problem(3, "y^2 + z^3")[1], hanging)
    assert FineFields(evaluation).jumps()[0] < 1e-12
    assert evaluation.guarantees[0].level == "strict"


def test_curved_dirichlet_data_on_unequal_grids_in_3d_void_the_guarantee():
    evaluation = evaluate(problem(3, "y^2 + z^3")[1], unequal)
    assert FineFields(evaluation).jumps()[0] > 1e-3
    assert evaluation.guarantees[0].level == "none"
    assert "not continuous" in evaluation.guarantees[0].reasons[0]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("change", [hanging, hanging_and_unequal])
def test_both_bounds_hold_with_voids_on_hanging_sides(dim, change):
    shape = (8, 8) if dim == 2 else (4, 4, 4)
    pores = porous_reference.held(np.random.default_rng(dim).random(shape) > 0.3, ["xmin"])
    values = log_normal(shape) * pores
    config = problem(dim, 0)[1] | voxel_medium(values) | {"boundary": {"xmin": {"dirichlet": 0}}}
    config["boundary"]["all"] = {"neumann": 0}
    evaluation = evaluate(config, change)
    grid = porous_reference.Grid(values, reference.uniform(shape), ["xmin"], parts=8 - 2 * dim)
    gradient = reference.broken_gradient(outcome(evaluation), grid.points.reshape(-1, dim))
    low, high = grid.solve(2).error(gradient.reshape(grid.points.shape))
    assert evaluation.guarantees[0].level == "strict"
    assert evaluation.lower[0] <= high and low <= evaluation.bound.error[0] < 3 * high
