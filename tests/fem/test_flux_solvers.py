"""Each fast way of solving a local problem agrees with a plainer one."""

import numpy as np
import pytest
import scipy.sparse
from problems import evaluate, log_normal, random_problem, voxel_medium
from scipy.sparse.linalg import spsolve

from msfem_dolfinx.core import kernels
from msfem_dolfinx.fem.backends.native.cholesky import CellSystem
from msfem_dolfinx.fem.flux import MixedProblem, StreamProblem, create_flux_problem
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid
from msfem_dolfinx.offline.reduce import green

GRIDS = [BoxGrid([1, 1]), BoxGrid([70]), BoxGrid([23, 9]), BoxGrid([5, 6, 4]), SimplexGrid(2, 7)]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("grid", GRIDS, ids=lambda grid: str(grid.key))
def test_cholesky_kernel_against_scipy(grid, degree):
    rng, dofmap = np.random.default_rng(0), grid.topology.dofmap(degree)
    (cells, size), count = dofmap.shape, dofmap.max() + 1
    roots = rng.normal(size=(cells, size, size + 2)) * 10 ** rng.uniform(-1, 1, (cells, 1, 1))
    matrices = roots @ roots.transpose(0, 2, 1)
    places = np.repeat(dofmap, size, axis=1).ravel(), np.tile(dofmap, size).ravel()
    matrix = scipy.sparse.csr_array((matrices.ravel(), places))
    for share, width in [(0.0, 1), (0.2, 7), (0.6, 33)]:
        fixed = rng.uniform(size=count) < share
        fixed[0], fixed[1] = share > 0, False
        given = rng.normal(size=(count, width))
        factor = CellSystem(dofmap, fixed, grid.mesh.cells.centres).factorise(matrices)
        found = factor.solve(given.copy())

        wanted, free = given.copy(), ~fixed
        loads = given[free] - matrix[free][:, fixed] @ given[fixed]
        wanted[free] = spsolve(matrix[free][:, free].tocsc(), loads).reshape(loads.shape)
        assert np.abs(found - wanted).max() < 1e-10 * np.abs(wanted).max()
        if fixed.any():
            assert factor.reactions(found) == pytest.approx((matrix @ found)[fixed], abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("tuning", ["-march=native", ""])
def test_cholesky_kernel_on_sparse_columns_of_any_width(tuning, monkeypatch):
    """The untuned build has the shortest vectors. Zeros let the kernel skip fronts."""
    if not tuning:
        plain = kernels._load(kernels._built(kernels._entry(""), []))
        monkeypatch.setattr(kernels, "library", lambda: plain)
    rng, grid = np.random.default_rng(1), BoxGrid([7, 6, 5])
    dofmap, fixed = grid.topology.cells, grid.topology.node_mask(1, grid.topology.boundary)
    unit, scales = np.eye(8)[None] - 1 / 8, rng.uniform(1, 9, (len(dofmap), 1, 1))
    factor = CellSystem(dofmap, fixed, grid.mesh.cells.centres).factorise(unit, scales)
    matrices = unit * scales
    diagonal = np.bincount(dofmap.ravel(), np.einsum("cii->ci", matrices).ravel())
    for width in [*range(1, 42), 70]:
        given = np.zeros((len(fixed), width))
        given[rng.integers(len(fixed), size=width), range(width)] = 1
        found, pulls = factor.solve(given.copy()), np.zeros_like(given)
        np.add.at(pulls, dofmap, matrices @ found[dofmap])
        assert np.abs(np.where(fixed[:, None], found, pulls) - given).max() < 1e-13
        assert np.abs(factor.reaction_work(found) - found[fixed].T @ pulls[fixed]).max() < 1e-12
        assert factor.term_sizes(found) == pytest.approx(diagonal @ found**2)


def test_cholesky_kernel_refuses_an_indefinite_system():
    grid = BoxGrid([4, 4])
    system = CellSystem(grid.topology.cells, np.zeros(25, dtype=bool), grid.mesh.cells.centres)
    with pytest.raises(FloatingPointError, match="not positive definite"):
        system.factorise(np.tile(np.diag([1.0, 1, 1, -9]), (16, 1, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("free_sides", [[], [0], [0, 1], [0, 1, 2, 3]], ids=str)
def test_stream_function_against_the_hybrid_problem(degree, free_sides):
    rng = np.random.default_rng(degree)
    roots = rng.normal(size=(4, 3, 2, 4))
    nodes = [np.cumsum([0, *rng.uniform(0.5, 1.5, n)]) for n in (4, 3)]
    method = {"coarse": {"cells": 1}, "fine": {"degree": degree}, "estimator": {"lower": "cheap"}}
    stage = evaluate(voxel_medium(roots @ roots.swapaxes(2, 3), nodes) | method).stage
    problem = stage.problem(stage.elements[0])
    space, free = problem.space, problem.facets(free_sides)
    tractions = rng.normal(size=(len(space.topology.boundary), degree, 3))
    tractions[np.isin(space.topology.boundary, free)] = 0
    divergence = rng.normal(size=(12, degree**2, 3))
    divergence[0, 0] += tractions[:, 0].sum(axis=0) - divergence[:, 0].sum(axis=0)
    data = tractions, divergence, rng.normal(size=(space.node_count, 3))

    chosen = create_flux_problem(space, free)
    assert isinstance(chosen, StreamProblem)
    assert chosen.solve(*data) == pytest.approx(MixedProblem(space, free).solve(*data), abs=1e-8)


def figures(evaluation):
    bound = evaluation.bound
    return [bound.error[0], bound.energy_norm[0], bound.potential_energy[0]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        {"coefficient": "2 + sin(20*x)", "domain": {"box": [0, 1]}},
        {"coefficient": [["2 + sin(9*x*y)", "x/3"], ["x/3", "1 + y"]]},
        voxel_medium(log_normal((6, 4))),
        voxel_medium(log_normal((4, 2, 2, 3)), [np.arange(n + 1.0) ** 1.5 for n in (4, 2, 2)]),
    ],
    ids=["1D formula", "2D tensor formula", "2D voxels", "3D diagonal voxels"],
)
def test_dolfinx_assembly_against_reference_tensors(problem):
    method = {"source": "1 + x", "coarse": {"cells": 2}}
    plain, fast = (
        evaluate(problem | method | {"fine": {"cells": 3, "degree": 1, "assembly": assembly}})
        for assembly in ("dolfinx", "tensor")
    )
    assert [e.stage.plan.numerics.solver for e in (plain, fast)] == ["dolfinx", "native"]
    assert figures(fast) == pytest.approx(figures(plain), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "seed"), [(d, seed) for d in (1, 2, 3) for seed in range(4)])
def test_greens_formula_against_sums_over_cells(dim, seed, monkeypatch):
    config = random_problem(seed, dim, contrast=1e2).config
    by_cells = evaluate(config, rounding_budget=0.0)
    calls, original = [], green.joint_products
    monkeypatch.setattr(green, "joint_products", lambda *a: calls.append(1) or original(*a))
    by_green = evaluate(config, rounding_budget=1.0)
    assert calls
    for name in ("error", "energy_norm"):
        plain, fast = (getattr(e.bound, name)[0] ** 2 for e in (by_cells, by_green))
        allowance = by_cells.solution.noise[:, 0].sum() + by_green.solution.noise[:, 0].sum()
        assert fast == pytest.approx(plain, rel=1e-6, abs=2 * allowance)


@pytest.mark.parametrize(
    "tensor", [[1, 1e-8], [1, 1e-6, 1], [[0.6401, 0.48], [0.48, 0.3601]]], ids=str
)
def test_greens_allowance_covers_anisotropy(tensor):
    """The solution is exact, so all of the bound is rounding: the allowance plus the error."""
    config = {
        "coefficient": tensor,
        "source": 0,
        "boundary": {"all": {"dirichlet": "x + y"}},
        "coarse": {"cells": 1},
        "fine": {"cells": 3, "degree": 2},
    }
    evaluation = evaluate(config, rounding_budget=np.inf)
    assert evaluation.bound.error[0] ** 2 == pytest.approx(
        evaluation.solution.noise.sum(), rel=0.5, abs=0
    )
