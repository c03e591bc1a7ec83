"""The true error lies between the lower and the upper bound."""

import numpy as np
import pytest
import reference
from problems import (
    SEEDS,
    evaluate,
    log_normal,
    outcome,
    random_answers,
    random_problem,
    voxel_medium,
)

import msfem_dolfinx

SMALL = {"coarse": {"cells": 3}, "fine": {"cells": 3, "degree": 2}}
ACROSS = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "seed"), SEEDS)
def test_random_problems(dim, seed):
    """The reference's space holds u_H, so its own solution obeys the bounds too."""
    problem, answers = random_answers(seed, dim)
    exact = problem.exact
    # The rounding allowances: of the Gram matrix, and all that Green's formula is granted in a run.
    for (summary, error), allowance in zip(answers, (1e-6, 1e-3), strict=True):
        assert summary["guarantee"] == "strict"
        assert error <= summary["error_bound"] + exact.rounding
        assert summary["error_lower_bound"] <= error + exact.accuracy + exact.rounding
        if dim == 1 and problem.method["fine"]["degree"] == 2:  # the flux is then exact
            most = np.hypot(error, exact.accuracy) + exact.rounding + allowance * exact.energy_norm
            assert summary["error_bound"] <= 1.01 * most


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "seed"), [pair for pair in SEEDS if pair[1] < 10 - 3 * pair[0]])
def test_random_problems_get_no_needlessly_large_bound(dim, seed):
    """With every mode, the bound is the least that the fine spaces allow: a plain mixed solve's."""
    problem = random_problem(seed, dim)
    fine = {"fine": {"refine": 1, "degree": 2}, "basis": {"modes": 200}}
    result = msfem_dolfinx.run(
        problem.config | fine | {"estimator": {"lower": "cheap", "sharpen": 0}}
    )
    coefficient = reference.voxels(problem.values, problem.nodes)
    plain = reference.solve(problem.nodes, coefficient, problem.source, problem.boundary)
    rounding = plain.rounding + 1e-4 * plain.energy_norm
    assert abs(result.error_bound - plain.accuracy) <= 0.01 * plain.accuracy + rounding


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_manufactured_solution_with_a_tensor_formula(degree):
    """u = exp(x) sin(2y), A = [[1 + x^2, y/2], [y/2, 2]]: no datum lies in the fine spaces."""
    u, v = "exp(x)*sin(2*y)", "2*exp(x)*cos(2*y)"
    config = {
        "coefficient": [["1 + x^2", "y/2"], ["y/2", 2]],
        "source": f"-((1 + x^2 + 2*x + 1/2 - 8)*{u} + y*{v})",
        "boundary": {"all": {"dirichlet": u}, "xmax": {"neumann": f"2*{u} + y/2*{v}"}},
        "coarse": {"cells": 2},
        "fine": {"cells": 3, "degree": degree, "assembly": "tensor"},
        "basis": {"modes": 12},
    }
    result = msfem_dolfinx.run(config)

    roots, shares = np.polynomial.legendre.leggauss(8)
    line, weights = (np.arange(6)[:, None] + (roots + 1) / 2).ravel() / 6, np.tile(shares / 12, 6)
    x, y = (grid.ravel() for grid in np.meshgrid(line, line))
    gradient = np.exp(x) * [np.sin(2 * y), 2 * np.cos(2 * y)]
    ex, ey = gradient - reference.broken_gradient(result, np.column_stack([x, y])).T
    density = (1 + x**2) * ex**2 + y * ex * ey + 2 * ey**2
    error = np.sqrt(np.outer(weights, weights).ravel() @ density)
    assert result.guarantee == "quadrature"
    assert 0.6 * error < result.error_lower_bound <= error <= result.error_bound < 4 * error


@pytest.mark.parametrize(
    ("data", "term", "norm"),
    [
        ({"source": "cos(12*pi*x)"}, "data", 1 / (12 * np.pi * 2**0.5)),
        ({"xmax": {"neumann": "cos(12*pi*y)"}}, "data", (24 * np.pi) ** -0.5),
        ({"xmin": {"dirichlet": "1 - cos(12*pi*y)"}}, "nonconformity", (6 * np.pi) ** 0.5),
    ],
    ids=["source", "Neumann", "Dirichlet"],
)
def test_data_that_the_fine_grid_cannot_see(data, term, norm):
    """Each datum has one period per fine cell, so u_H is zero and the error is the norm of u."""
    sides = {key: value for key, value in data.items() if key != "source"}
    config = {
        "coefficient": 1,
        "source": data.get("source", 0),
        "boundary": {"xmin": {"dirichlet": 0}} | sides,
        "coarse": {"cells": 2},
        "fine": {"cells": 3, "degree": 1},
    }
    result = msfem_dolfinx.run(config)
    assert result.energy_norm < 1e-6
    assert result.error_lower_bound <= norm <= result.summary["bound_terms"][term] < 8 * norm


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1e3, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("basis", [{"modes": 12}, {"kind": "linear"}], ids=["enriched", "linear"])
def test_separable_media_of_extreme_contrast(contrast, basis):
    rng = np.random.default_rng(0)
    along, across = contrast ** rng.integers(0, 2, 12), 10 ** rng.uniform(0, 1, 12)
    config = voxel_medium(np.outer(along, across)) | {"boundary": ACROSS, "coarse": {"cells": 3}}
    result = msfem_dolfinx.run(config | {"basis": basis})

    x, y = (np.indices((24, 24)).reshape(2, -1) // 2 + 0.5) / 12
    offsets = (np.indices((24, 24)).reshape(2, -1) % 2 - 0.5) / 12 / 3**0.5
    a, b = along[(x * 12).astype(int)], across[(y * 12).astype(int)]
    gap = reference.broken_gradient(result, np.column_stack([x, y]) + offsets.T)
    gap[:, 0] -= 1 / a / np.mean(1 / along)
    error = np.sqrt(np.mean(a * b * (gap**2).sum(axis=1)))
    assert result.guarantee == "strict"
    assert result.error_lower_bound <= 1.01 * error
    assert error <= result.error_bound


@pytest.mark.slow
@pytest.mark.parametrize(
    "cut",
    [{"remove": {"cut": [[0.5, 0.5], [1, 1]]}}, {"slits": {"cut": [[0.5, 0.5], [1, 0.5]]}}],
    ids=["notch", "slit"],
)
@pytest.mark.parametrize("on_cut", [{"dirichlet": 0}, {"neumann": 1}], ids=str)
def test_domains_with_a_cut(cut, on_cut):
    values, boundary = log_normal((4, 4), 1.0), {"xmin": {"dirichlet": 1}, "cut": on_cut}
    config = voxel_medium(values) | {"source": 1, "boundary": boundary, "coarse": {"cells": 4}}
    config["domain"] |= cut
    result = msfem_dolfinx.run(config | {"fine": {"refine": 2, "degree": 2}})
    exact = reference.solve(
        reference.uniform([32, 32]), reference.voxels(values), 1, boundary, **cut
    )
    error = exact.error(result)
    assert result.error_lower_bound <= np.hypot(error, exact.accuracy)
    assert error <= result.error_bound < 2.5 * error


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["enriched", "linear", "oversampled"])
def test_exact_solution_under_a_large_offset(basis):
    boundary = {"xmin": {"dirichlet": 1.2345e7}, "xmax": {"neumann": 0.7}}
    config = {"coefficient": 1.3, "boundary": boundary, "basis": {"kind": basis}}
    result = msfem_dolfinx.run(config | SMALL | {"source": 0})
    assert result.energy_norm == pytest.approx(0.7 / 1.3**0.5, rel=1e-7)
    assert result.error_lower_bound == 0
    assert result.relative_error_bound < 1e-5
    assert result.guarantee == "strict"


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("budget", [0.0, np.inf], ids=["by cells", "by Green"])
def test_a_small_error_under_strong_anisotropy(dim, budget):
    """u = x + 1e-4 x^2 for A with eigenvalues 1 and 1e-8 off the axes."""
    direction = np.array([0.8, 0.6, 0.3][:dim])
    tensor = np.outer(direction, direction) + 1e-8 * np.eye(dim)
    config = {
        "coefficient": tensor.tolist(),
        "source": -2e-4 * tensor[0, 0],
        "boundary": {"all": {"dirichlet": "x + 1e-4*x^2"}},
        "coarse": {"cells": 2},
        "fine": {"cells": 2, "degree": 1},
    }
    result = outcome(evaluate(config, rounding_budget=budget))
    points = (np.indices([8] * dim).reshape(dim, -1).T // 2 + 0.5) / 4
    points += (np.indices([8] * dim).reshape(dim, -1).T % 2 - 0.5) / 4 / 3**0.5
    gap = reference.broken_gradient(result, points)
    gap[:, 0] -= 1 + 2e-4 * points[:, 0]
    error = np.sqrt(np.einsum("pa,ab,pb->", gap, tensor, gap) / len(gap))
    assert result.summary["error_lower_bound"] <= error <= result.summary["error_bound"]


@pytest.mark.parametrize("value", [0, 300.1, lambda x: 0 * x[0] + 300.1], ids=["0", "300", "call"])
def test_a_constant_solution_is_exact_and_needs_no_adaptivity(value):
    config = voxel_medium(log_normal((6, 6))) | {"boundary": {"all": {"dirichlet": value}}}
    adapt = {"tolerance": 0.01, "max_iterations": 2}
    result = msfem_dolfinx.run(config | SMALL | {"source": 0, "adapt": adapt})
    assert (result.energy_norm, result.error_bound, result.relative_error_bound) == (0, 0, 0)
    assert result.converged and result.guarantee != "none"


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("length", "conductivity", "drop", "offset"), [(1e3, 1e-15, 1e4, 3e7), (1e-6, 4e2, 1e-2, 300)]
)
def test_units_do_not_matter(dim, length, conductivity, drop, offset):
    values = log_normal((12, 12) if dim == 2 else (6, 6, 6))

    def solve(length, conductivity, drop, offset):
        nodes = [length * x for x in reference.uniform(values.shape)]
        config = voxel_medium(conductivity * values, nodes) | {
            "source": conductivity * drop / length**2,
            "boundary": {"xmin": {"dirichlet": offset}, "xmax": {"dirichlet": offset + drop}},
            "coarse": {"cells": 2},
            "fine": {"degree": 1},
            "basis": {"modes": 2},
        }
        result = msfem_dolfinx.run(config)
        unit = drop * np.sqrt(conductivity * length ** (dim - 2))
        return np.array([result.energy_norm, result.error_bound, result.error_lower_bound]) / unit

    assert solve(length, conductivity, drop, offset) == pytest.approx(solve(1, 1, 1, 0), rel=1e-6)


@pytest.fixture(scope="module")
def rough():
    values = log_normal((8, 8))
    method = {"coarse": {"cells": 4}, "fine": {"degree": 2}, "basis": {"modes": 1}}
    config = voxel_medium(values) | {"source": 1, "boundary": ACROSS} | method
    return config, reference.solve(reference.uniform([32, 32]), reference.voxels(values), 1, ACROSS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "petsc",
    [
        {"ksp_rtol": 1e-1},
        {"pc_type": "jacobi", "ksp_max_it": 3},
        {"pc_type": "none", "ksp_rtol": 0.5},
    ],
    ids=str,
)
def test_loose_solvers_keep_the_bounds(rough, petsc):
    config, exact = rough
    result = msfem_dolfinx.run(config | {"solver": {"kind": "iterative", "petsc": petsc}})
    error = exact.error(result)
    assert result.error_bound > 1.001 * msfem_dolfinx.run(config).error_bound
    assert result.guarantee == "strict"
    assert result.error_lower_bound <= np.hypot(error, exact.accuracy)
    assert error <= result.error_bound


def test_iterative_solver_agrees_with_the_direct_one(rough):
    direct, iterative = (
        msfem_dolfinx.run(rough[0] | {"solver": {"kind": kind}}) for kind in ("direct", "iterative")
    )
    assert iterative.error_bound == pytest.approx(direct.error_bound, rel=1e-8)
    assert iterative.energy_norm == pytest.approx(direct.energy_norm, rel=1e-8)


@pytest.mark.slow
def test_enough_modes_give_the_fine_solution_in_3d():
    values = log_normal((6, 6, 6))
    method = {"coarse": {"cells": 2}, "fine": {"degree": 2}, "estimator": {"lower": "cheap"}}
    config = voxel_medium(values) | {"source": 1, "boundary": ACROSS} | method
    fine = reference.solve(reference.uniform(values.shape), reference.voxels(values), 1, ACROSS)
    assert fine.error(msfem_dolfinx.run(config)) < 0.02 * fine.energy_norm
    assert fine.error(msfem_dolfinx.run(config | {"basis": {"modes": 25}})) < 1e-10


def test_thin_voxels_of_different_widths_are_not_taken_for_each_other():
    widths = np.array([1, 1e-9, 1] * 5)
    widths[7] *= 1.004
    nodes, values = np.cumsum([0, *widths]), np.array([1, 1e-9, 1] * 5)
    config = voxel_medium(values, [nodes]) | {"boundary": ACROSS, "coarse": {"cells": 5}}
    result = msfem_dolfinx.run(config | {"source": 0})
    assert result.energy_norm**-2 == pytest.approx((widths / values).sum(), rel=1e-6)
