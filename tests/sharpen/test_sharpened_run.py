"""Error bounds and quantities of `run` after sharpening. Run as a script, it prints figures."""

import json
from unittest.mock import patch

import numpy as np
import porous_reference
import pytest
import reference
from mpi4py import MPI
from problems import log_normal, voxel_medium
from scipy.ndimage import gaussian_filter

import msfem_dolfinx
from msfem_dolfinx.config import load_config
from msfem_dolfinx.sharpen.network import two_point

SIDES = ["xmin", "xmax", "ymin", "ymax"]
NATIVE = {"assembly": "tensor"}


def run(config, steps="auto", **keys):
    return msfem_dolfinx.run(config | {"estimator": {"sharpen": steps}}, **keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "kind", "fine"),
    [
        ((6, 6), "scalar", {"degree": 1}),
        ((6, 4), "full", {"degree": 2}),
        ((6, 6), "voids", {"degree": 1, "refine": 2}),
        ((4, 4, 2), "full", {"degree": 1}),
        ((4, 4, 4), "voids", {"degree": 1}),
    ],
)
def test_both_bounds_and_the_quantities_close_in_on_the_truth(shape, kind, fine):
    random, dim = np.random.default_rng(3), len(shape)
    values = 1e-13 * log_normal(shape, 0.8)
    if kind == "full":
        roots = random.normal(size=(*shape, dim, 3 * dim))
        values = values[..., None, None] * (roots @ roots.mT)
    elif kind == "voids":
        values *= porous_reference.held(random.random(shape) > 0.2, ["xmin"])
    nodes = [np.cumsum(random.uniform(5, 10, n + 1)) for n in shape]
    box = [[x[0] for x in nodes], [x[2] for x in nodes]]
    given = {"xmin": 1e7, "xmax": 1e7 + 1e3}
    config = voxel_medium(values, nodes) | {
        "source": 1e-12,
        "boundary": {part: {"dirichlet": value} for part, value in given.items()},
        "quantities": {"mean": {"mean": box}, "inflow": {"flux": "xmin"}},
        "coarse": {"cells": 2},
        "fine": fine | NATIVE,
    }
    grid = porous_reference.Grid(values, nodes, list(given), parts=8 if dim == 2 else 2)
    exact = grid.solve(1e-12, given)
    truth = {"mean": exact.mean(box), "inflow": exact.flux_through("xmin")}
    plain, early, late = (run(config, steps) for steps in (0, 2, "auto"))
    gradient = reference.broken_gradient(plain, grid.points.reshape(-1, dim))
    low, high = exact.error(gradient.reshape(grid.points.shape))
    for before, after in [(plain, early), (early, late)]:
        assert after.guarantee == "strict" and after.energy_norm == plain.energy_norm
        assert before.error_lower_bound <= after.error_lower_bound <= high
        assert low <= after.error_bound < before.error_bound
        for name, (least, most) in truth.items():
            wide, narrow = before.quantities[name], after.quantities[name]
            assert narrow["lower"] <= most and least <= narrow["upper"]
            assert narrow["upper"] - narrow["lower"] < wide["upper"] - wide["lower"]
    steps, before, relative = early.summary["sharpening"].values()
    assert (steps, before) == (12, plain.error_bound) and relative < early.relative_error_bound
    assert late.error_bound <= 1.2 * late.error_lower_bound


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "blur"), [((24, 24), 0), ((24, 24), 2), ((8, 8, 8), 0)])
@pytest.mark.parametrize("phases", [False, True])
def test_the_bounds_nearly_meet_with_default_settings(shape, blur, phases):
    field = gaussian_filter(np.random.default_rng(0).normal(size=shape), blur)
    values = np.where(field > 0, 100.0, 1.0) if phases else np.exp(field / field.std())
    result = msfem_dolfinx.run(voxel_medium(values) | {"source": 1, "fine": NATIVE})
    assert result.error_lower_bound <= result.error_bound <= 1.2 * result.error_lower_bound


@pytest.mark.parametrize("hidden", [True, False])
def test_the_data_terms_stay_in_both_bounds(hidden):
    """The flux balances the voxels' means, which miss one source and overrate the other."""
    source = "(2*x - 1)**3 - x + 0.51" if hidden else "x**14"
    config = voxel_medium(np.ones((2, 2))) | {"source": source}
    result = run(config | {"coarse": {"cells": 1}, "fine": {"degree": 1} | NATIVE}, 30)
    exact = porous_reference.Grid(np.ones((2, 2)), reference.uniform([2, 2]), SIDES, parts=16)
    gradient = reference.broken_gradient(result, exact.points.reshape(-1, 2))
    pair = exact.solve(lambda x: (2 * x[0] - 1) ** 3 - x[0] + 0.51 if hidden else x[0] ** 14)
    low, high = pair.error(gradient.reshape(exact.points.shape))
    constitutive = result.summary["bound_terms"]["constitutive"]
    assert constitutive < low if hidden else constitutive > 1.2 * high
    assert result.error_lower_bound <= high and low <= result.error_bound


def test_an_exact_solution_far_from_the_origin_has_no_lower_bound():
    config = {"coefficient": {"array": np.ones((8, 8))}, "fine": {"degree": 1} | NATIVE}
    config["domain"] = {"box": [[6e6] * 2, [6e6 + 0.008] * 2]}
    result = run(config | {"boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}})
    assert result.guarantee == "strict" and result.error_lower_bound == 0


@pytest.mark.slow
def test_a_weak_flux_on_a_formula_is_improved_alone():
    def coefficient(x):
        return 1 / np.prod(2 + 1.8 * np.cos(6 * np.pi * x), axis=0)

    config = {
        "coefficient": "1 / ((2 + 1.8*cos(6*pi*x)) * (2 + 1.8*cos(6*pi*y)))",
        "source": 1,
        "boundary": {"xmin": {"dirichlet": 0}, "ymax": {"dirichlet": 0}},
        "coarse": {"cells": 3},
        "fine": {"cells": 4, "degree": 3} | NATIVE,
        "adapt": {"tolerance": 0.2},
    }
    plain, better = run(config, 0), run(config)
    exact = reference.solve(reference.uniform([36, 36]), coefficient, 1, config["boundary"], 4)
    assert better.guarantee == "quadrature" and better.energy_norm == plain.energy_norm
    assert better.error_lower_bound <= exact.error(better) <= better.error_bound
    assert plain.error_bound > 4 * plain.error_lower_bound
    assert better.error_bound < 3 * better.error_lower_bound


def test_the_key_is_checked():
    base = voxel_medium(log_normal((4, 4))) | {"source": 1}
    assert load_config(base | {"estimator": {"sharpen": 0}}).resolved()["estimator"]["sharpen"] == 0
    for wrong in (-1, 2.5, "yes", True):
        with pytest.raises(msfem_dolfinx.InputError, match=r"estimator\.sharpen.*auto or a number"):
            run(base, wrong)
    classical = run(base | {"basis": {"kind": "linear"}, "fine": NATIVE}, 5)
    assert "sharpening" not in classical.summary
    assert any("`estimator.sharpen` was not used" in text for text in classical.warnings)


@patch.object(two_point, "_TOLERANCE", 1e-16)
def figures(comm):
    """The network is solved to the end, since the way of its imbalance depends on the ranks."""
    found, random = {}, np.random.default_rng(1)
    for name, shape, conditions in [
        ("pores", (24, 9, 5), "fixed"),
        ("two blocks", (9, 6, 3), "periodic"),
        ("a plane", (20, 100), "linear"),
        ("no voids", (70, 9), "flux"),
    ]:
        values = log_normal(shape) * (random.random(shape) > 0.3 * (conditions != "flux"))
        config = voxel_medium(values) | {"method": "voxels", "estimator": {"sharpen": 8}}
        config["upscale"] = {"conditions": conditions, "directions": ["x", "y"]}
        result = msfem_dolfinx.upscale(config, comm=comm)
        found |= {f"{name}: {end}": result.effective["xx"][end] for end in ("lower", "upper")}
        found |= {f"{name}: {key}": result.summary[key] for key in ("elements", "coarse_dofs")}
        found[f"{name}: u"] = np.nanstd(result.to_array())
    config = voxel_medium(log_normal((7, 6, 4)) * (random.random((7, 6, 4)) > 0.1))
    config |= {"source": 1, "coarse": {"cells": 2}, "fine": {"degree": 1} | NATIVE}
    result = run(config, comm=comm)
    return found | {"upper": result.error_bound, "lower": result.error_lower_bound}


def test_three_ranks_agree_with_one(mpirun):
    done = mpirun(3, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr
    on_each_rank = json.loads(done.stdout)
    assert on_each_rank == on_each_rank[:1] * 3
    assert on_each_rank[0] == pytest.approx(figures(MPI.COMM_SELF), rel=1e-6)


if __name__ == "__main__":
    gathered = MPI.COMM_WORLD.gather(figures(MPI.COMM_WORLD))
    if gathered is not None:
        print(json.dumps(gathered))
