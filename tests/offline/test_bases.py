"""The classical bases: their functions, and the rates at which their solutions converge."""

import numpy as np
import pytest
import reference
import variants
from mpi4py import MPI
from variants import BASES

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.config.examples import example_path
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.classical.bases import local_basis
from msfem_dolfinx.workflows.setup import create_problem


def shape_functions(config):
    """For each element: itself, the points of its fine nodes, and its functions there."""
    plan = create_problem(load_config(config), MPI.COMM_SELF).plan
    for element in map(plan.mesh.element, range(len(plan.mesh))):
        points = element.frame.map(element.grid.mesh.node_points(element.degree))
        yield element, points, local_basis(plan, plan.basis, element, ResultCache()).shapes()


def resistance(values, x):
    """The integral of 1/A from 0 to x, for voxels on the unit interval."""
    faces = np.linspace(0, 1, len(values) + 1)
    return np.interp(x, faces, np.append(0, np.cumsum(1 / values)) / len(values))


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("basis", BASES)
def test_partition_of_unity(dim, basis):
    for _, _, shapes in shape_functions(variants.config(dim, basis)):
        assert shapes.shape[1] == (BASES[basis].get("order", 1) + 1) ** dim
        np.testing.assert_allclose(shapes.sum(axis=1), 1, atol=1e-11)


@pytest.mark.parametrize("basis", BASES)
def test_a_uniform_medium_gives_the_lagrange_functions(basis):
    config = variants.config(2, basis, coefficient=np.full((12, 12), 3.0))
    for element, points, shapes in shape_functions(config):
        order = BASES[basis].get("order", 1)
        lagrange = element.cell.shape_values(order, element.frame.invert(points))
        np.testing.assert_allclose(shapes, lagrange, atol=1e-11)


@pytest.mark.parametrize(
    "basis",
    [
        "linear",
        "oscillatory",
        "oversampled",
        {"kind": "oversampled", "oversampling": 2},
        {"kind": "composed", "order": 1},
        {"kind": "composed", "order": 1, "oversampling": 0.1},
        {"kind": "taylor", "order": 1, "oversampling": 0.1},
    ],
    ids=str,
)
def test_in_1d_all_bases_of_order_one_are_the_closed_form(basis):
    for _, points, shapes in shape_functions(variants.config(1, basis)):
        rising = resistance(variants.field(1), points[:, 0])
        rising = (rising - rising.min()) / np.ptp(rising)
        np.testing.assert_allclose(shapes, np.column_stack([1 - rising, rising]), atol=1e-12)


def test_in_1d_composed_of_order_one_is_linear_where_the_coordinate_overshoots():
    def shapes(kind):
        overrides = ["fine={size: 0.1, degree: 4}", f"basis.kind={kind}"]
        found = shape_functions(load_config(example_path("oned"), overrides))
        return np.vstack([values for _, _, values in found])

    assert shapes("linear").min() < -1e-4
    np.testing.assert_allclose(shapes("composed"), shapes("linear"), atol=1e-12)


@pytest.mark.parametrize("kind", ["composed", "taylor"])
def test_higher_orders_follow_their_formulas_in_1d(kind):
    for element, points, shapes in shape_functions(variants.config(1, {"kind": kind, "order": 2})):
        x, w = element.frame.invert(points)[:, 0], resistance(variants.field(1), points[:, 0])
        w = (w - w.min()) / np.ptp(w)
        bubble = 4 * w * (1 - w) if kind == "composed" else 4 * x * (1 - x) + (w - x) * (4 - 8 * x)
        np.testing.assert_allclose(shapes[:, 2], bubble, atol=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_oscillatory_functions_of_a_separable_medium_are_products(dim):
    factors = np.exp(np.random.default_rng(0).normal(size=(dim, variants.VOXELS[dim])))
    medium = np.prod(np.meshgrid(*factors, indexing="ij"), axis=0)
    config = variants.config(
        dim, "oscillatory", coefficient=medium.T, boundary={"xmin": {"dirichlet": 0}}
    )
    away = [found for found in shape_functions(config) if found[0].frame.origin[0] > 0]
    assert away
    for _, points, shapes in away:
        rising = np.array([resistance(a, x) for a, x in zip(factors, points.T, strict=True)]).T
        rising = (rising - rising.min(axis=0)) / np.ptp(rising, axis=0)
        np.testing.assert_allclose(shapes[:, -1], rising.prod(axis=1), atol=1e-10)


def test_oversampled_functions_solve_the_problem_on_the_patch_cut_at_the_boundary():
    config = variants.config(2, {"kind": "oversampled", "oversampling": 1 / 6}, fine={"degree": 2})
    element, points, shapes = next(shape_functions(config | {"estimator": {"degree": 2}}))
    assert not element.frame.origin.any()
    patch = reference.solve(
        reference.uniform([6, 6], [[0, 0], [0.5, 0.5]]),
        reference.voxels(variants.field(2)),
        boundary={"all": {"dirichlet": lambda x: 9 * x[0] * x[1]}},
    )
    nodes = patch.space.tabulate_dof_coordinates()[:, :2]
    nearest = np.linalg.norm(points[:, None] - nodes, axis=2).argmin(axis=1)
    np.testing.assert_allclose(shapes[:, 3], patch.u[nearest], atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "basis"),
    [(2, name) for name in ("linear", "oscillatory", "composed", "taylor", "oversampled")]
    + [(3, "oscillatory"), (3, "composed")],
)
def test_only_oversampling_breaks_the_solution(dim, basis):
    data = {"xmin": {"dirichlet": "sin(3*y)"}, "ymax": {"neumann": 1}}
    result = msfem.run(variants.config(dim, basis, boundary=data))
    fields = list(result._outcome.fields())
    points = np.round(np.vstack([field.points for field in fields]), 9)
    _, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    values = np.concatenate([field.solution for field in fields])
    jump = np.abs(values - values[first][same]).max()
    assert jump > 1e-3 if basis == "oversampled" else jump < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_composed_converges_at_its_order_in_1d(order):
    """The flux is sin(3x), so J(u) is known. Many periods keep the error in eps below H^k."""
    values = np.tile([1.0, 3.0, 2.0], 32 * 4**order)
    x = np.linspace(0, 1, len(values) + 1)
    squares = np.diff(x / 2 - np.sin(6 * x) / 12)
    counts, errors = [2, 3, 4], []
    for count in counts:
        result = msfem.run(
            {
                "domain": {"box": [0, 1]},
                "coefficient": values,
                "source": "-3*cos(3*x)",
                "boundary": {"xmax": {"dirichlet": 0}},
                "coarse": {"cells": count},
                "basis": {"kind": "composed", "order": order},
            }
        )
        errors.append(np.sqrt(2 * result.potential_energy + squares @ (1 / values)))
    sizes = 1 / np.array(counts)
    assert slope(sizes, errors) == pytest.approx(order, abs=0.2)


def resonance_error(periods, kind):
    """The relative error on the middle of 3 x 3 elements, each so many periods wide.

    Across a laminate the flux is constant, so neither the coarse nor the fine grid adds an error.
    """
    layers = np.tile([1.0, 1.0, 6.0, 6.0], 3 * periods)
    count, resistivity = len(layers), (1 / layers).mean()
    config = variants.config(
        2,
        {"kind": kind, "oversampling": (2 * periods + 1) / count},
        coefficient=np.tile(layers, (count, 1)),
        source=0,
        boundary={"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": float(resistivity)}},
        estimator={"degree": 1, "modes": 0},
    )
    fields = msfem.run(config)._outcome.fields()
    middle = next(field for field in fields if np.allclose(field.points.mean(axis=0), 0.5))
    points, values = middle.points[middle.cells].mean(axis=1), middle.coefficient
    gap = reference.broken_gradient([middle], points) - np.outer(1 / values, [1, 0])
    return np.sqrt((values * (gap**2).sum(axis=1)).mean() / resistivity)


@pytest.mark.slow
def test_the_resonance_error_goes_as_the_root_of_eps_over_h_and_oversampling_reduces_it():
    periods = np.array([4, 8, 16])
    plain, oversampled = (
        np.array([resonance_error(count, kind) for count in periods])
        for kind in ("linear", "oversampled")
    )
    assert slope(1 / periods, plain) == pytest.approx(0.5, abs=0.1)
    assert slope(1 / periods, oversampled) > 0.9
    assert (oversampled < plain / 3).all()
