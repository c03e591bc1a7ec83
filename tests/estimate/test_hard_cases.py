"""Units, contrast, flat cells and anisotropy, on problems whose error is known."""

import numpy as np
import pytest
import reference
from mpi4py import MPI
from problems import voxel_medium

import msfem_dolfinx
from msfem_dolfinx.config import load_config
from msfem_dolfinx.mesh.domain import create_domain

ACROSS = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}


def true_error(result, box, cells, gradient, coefficient):
    """By Gauss's rule on an even grid, for a gradient and a scalar A given at (d, n) points."""
    roots, shares = np.polynomial.legendre.leggauss(5)
    line = (np.arange(cells)[:, None] + (roots + 1) / 2).ravel() / cells
    x = np.reshape(np.meshgrid(*(line * side for side in box)), (len(box), -1))
    weights = np.prod(np.meshgrid(*(np.tile(shares, cells) / 2 / cells * s for s in box)), axis=0)
    gap = gradient(x) - reference.broken_gradient(result, x.T).T
    return np.sqrt(weights.ravel() * coefficient(x) @ (gap**2).sum(axis=0))


def cubic(dim, length, conductivity):
    """The harmonic u = x^3 - 3 x y^2 in other units, and a way to a result's error."""
    config = {
        "domain": {"box": [[0] * dim, [length] * dim]},
        "coefficient": conductivity,
        "boundary": {"all": {"dirichlet": f"(x^3 - 3*x*y^2)/{length**3!r}"}},
        "coarse": {"cells": 2},
        "fine": {"degree": 2, "cells": 8 // 2 ** (dim - 1)},
    }

    def gradient(x):
        return np.array([3 * (x[0] ** 2 - x[1] ** 2), -6 * x[0] * x[1], 0 * x[0]][:dim]) / length**3

    cells = 2 * config["fine"]["cells"]
    return config, lambda r: true_error(r, [length] * dim, cells, gradient, lambda _: conductivity)


@pytest.mark.slow
def test_an_adjoint_in_other_units_leaves_the_lower_bound_alone():
    config, error_of = cubic(3, 1e-6, 1e-17)
    result = msfem_dolfinx.run(
        config | {"quantities": {"level": {"mean": config["domain"]["box"]}}}
    )
    error = error_of(result)
    assert result.guarantee == "strict"
    assert 0.8 * error < result.error_lower_bound <= error <= result.error_bound < 1.6 * error


def test_a_stores_modes_in_other_units_leave_the_lower_bound_alone(tmp_path):
    config, error_of = cubic(2, 1e3, 5e-17)
    msfem_dolfinx.write_store(config, tmp_path / "store")
    with msfem_dolfinx.open_store(tmp_path / "store") as store:
        result = store.query()
        error = error_of(result)
    assert result.guarantee == "strict"
    assert 0.8 * error < result.error_lower_bound <= error <= result.error_bound < 1.6 * error


@pytest.mark.slow
def test_a_long_chain_of_extreme_contrast_balances():
    values = 1e12 ** np.random.default_rng(0).integers(0, 2, 3300)
    method = {"coarse": {"cells": 3300}, "estimator": {"lower": "cheap"}}
    method["fine"] = {"degree": 1, "assembly": "tensor"}
    config = voxel_medium(values) | method | {"boundary": ACROSS}
    result = msfem_dolfinx.run(config | {"quantities": {"out": {"flux": "xmax"}}})
    out = result.quantities["out"]
    assert result.guarantee == "strict"
    assert out["lower"] <= 1 / np.mean(1 / values) <= out["upper"]


def test_a_query_on_flat_cells_has_the_norm_of_its_solution_or_says_so(tmp_path):
    np.save(tmp_path / "medium.npy", np.exp(np.random.default_rng(0).normal(size=(4, 4))))
    config = {"coefficient": {"file": str(tmp_path / "medium.npy"), "spacing": [1, 1e-7]}}
    config |= {"boundary": ACROSS, "coarse": {"cells": 2}, "estimator": {"sharpen": 0}}
    msfem_dolfinx.write_store(config, tmp_path / "store")

    def answer():
        with msfem_dolfinx.open_store(tmp_path / "store") as store:
            return store.query()

    found, wanted = answer(), msfem_dolfinx.run(config)
    assert found.energy_norm == pytest.approx(wanted.energy_norm, rel=1e-6)
    assert not any("energy_norm" in warning for warning in found.summary["warnings"])
    (tmp_path / "medium.npy").unlink()
    without = answer()
    assert without.error_bound == found.error_bound
    assert any("energy_norm" in warning for warning in without.summary["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1e8, 1e9, 1e10, 1e12])
@pytest.mark.parametrize("seed", range(4))
def test_the_rounding_of_a_local_solve_does_not_count_as_error(contrast, seed):
    values = contrast ** np.random.default_rng(seed).integers(0, 2, 24)
    result = msfem_dolfinx.run(voxel_medium(values) | {"boundary": ACROSS})

    def coefficient(x):
        return values[(24 * x[0]).astype(int)]

    error = true_error(
        result, [1], 24, lambda x: 1 / coefficient(x) / np.mean(1 / values), coefficient
    )
    assert result.guarantee == "strict"
    assert result.error_lower_bound <= error <= result.error_bound


@pytest.mark.parametrize("contrast", [1e8, 1e12])
@pytest.mark.parametrize("stored", [False, True], ids=["run", "query"])
def test_what_quadrature_misses_of_a_source_must_cross_the_poor_conductor(
    contrast, stored, tmp_path
):
    values = np.array([1, contrast])
    config = voxel_medium(values) | {
        "source": "where(x > 0.695, 1, 0)",
        "fine": {"refine": 1},  # so that no line follows the jump
        "boundary": {"xmin": {"dirichlet": 0}},
        "quantities": {"left": {"mean": [[0], [0.5]]}},
    }

    def coefficient(x):
        return values[(2 * x[0]).astype(int)]

    def check(result):
        error = true_error(
            result, [1], 200, lambda x: (1 - np.maximum(x, 0.695)) / coefficient(x), coefficient
        )
        left = result.quantities["left"]
        assert result.guarantee == "quadrature"
        assert result.error_lower_bound <= error <= result.error_bound < 4e-6
        assert left["lower"] <= 0.305 / 4 <= left["upper"] < left["lower"] + 1e-3

    if not stored:
        return check(msfem_dolfinx.run(config))
    for correct, own in ((False, config | {"coarse": {"cells": 4}}), (True, config)):
        msfem_dolfinx.write_store(own, tmp_path / str(correct))
        with msfem_dolfinx.open_store(tmp_path / str(correct), config=own) as store:
            check(store.query(correct=correct))


def test_what_quadrature_misses_need_not_cross_a_poor_conductor_beside_its_way():
    config = {"source": "where(x < 0.305, 1, 0)", "boundary": {"xmin": {"dirichlet": 0}}}
    mild, extreme = (
        msfem_dolfinx.run(
            voxel_medium(np.array([1, 1, 1, low])) | config | {"coarse": {"cells": 1}}
        )
        for low in (1, 1e-12)
    )
    assert extreme.summary["bound_terms"]["data"] < 1.01 * mild.summary["bound_terms"]["data"]


def test_a_flux_that_is_zero_because_the_data_cancel():
    config = {
        "domain": {"box": [[0, 0], [8, 1]]},
        "coefficient": 1,
        "boundary": {"xmin": {"dirichlet": 0}, "ymin": {"neumann": 1}, "ymax": {"neumann": -1}},
        "quantities": {"q": {"flux": "xmin"}},
    }
    outflow = msfem_dolfinx.run(config).quantities["q"]
    assert -1e-11 < outflow["lower"] <= 0 <= outflow["upper"] < 1e-11


@pytest.mark.parametrize("coefficient", [[1e4, 1], [1, 1e4]], ids=str)
def test_a_well_in_an_anisotropic_medium_gets_a_useful_bound(coefficient):
    well = "exp(-((x - 0.4)^2 + (y - 0.5)^2)/0.005)"
    result = msfem_dolfinx.run({"coefficient": coefficient, "source": well})
    assert result.guarantee == "quadrature"
    assert result.relative_error_bound < 0.25


@pytest.mark.parametrize("thickness", [1e-4, 1e-6, 1e-8])
def test_the_energy_norm_on_flat_cells_is_the_norm(thickness):
    """u = x, whose energy is A_xx times the area."""
    config = {
        "domain": {"box": [[0, 0], [1, thickness]]},
        "coefficient": [[2, 1], [1, 3]],
        "boundary": {"all": {"dirichlet": "x"}},
        "coarse": {"cells": 2},
        "fine": {"cells": 3, "degree": 2},
    }
    result = msfem_dolfinx.run(config)
    assert result.energy_norm == pytest.approx(np.sqrt(2 * thickness), rel=1e-4)


def test_a_periodic_patch_wraps_around_a_thin_axis_only_once():
    layers = np.tile([1.0, 2, 3, 4], (4, 1))
    config = voxel_medium(layers, [np.linspace(0, 1e4, 5), np.linspace(0, 1, 5)])
    config |= {"upscale": {"conditions": "periodic"}, "basis": {"modes": 1}}
    mesh = create_domain(load_config(config), MPI.COMM_SELF, periodic=True).mesh
    assert np.ptp(mesh.patch(mesh.element(0), 100).mesh.box[:, 1]) <= 3
    across = msfem_dolfinx.upscale(config).effective["yy"]
    assert across["lower"] <= 1.92 <= across["upper"] < 1.93


def test_a_mean_under_a_large_offset_far_from_the_origin():
    """The box's share of the fine cells is known to fewer digits than u is."""
    nodes, ends = 100 + np.arange(25) / 24, [100.0843364303902, 100.71624532399903]
    config = voxel_medium(np.ones(24), [nodes]) | {
        "boundary": {"xmin": {"dirichlet": 1e4}},
        "source": 0,
        "quantities": {"level": {"mean": [[end] for end in ends]}},
        "coarse": {"cells": 1},
    }
    level = msfem_dolfinx.run(config).quantities["level"]
    assert level["lower"] <= 1e4 <= level["upper"] < 1e4 + 1e-8


@pytest.mark.parametrize("width", [1.9e-6, 3e-6, 7e-6])
def test_a_full_tensor_from_the_flux_across_a_thin_sample(width):
    """The rounding of the large inflow has to travel the sample's whole length."""
    tensor = np.array([[9.06, -4.63], [-4.63, 2.54]])
    config = voxel_medium(tensor[None, None], [np.array([0, width]), np.array([0, 1.4])])
    config |= {"upscale": {"conditions": "flux"}, "fine": {"degree": 2, "refine": 2}}
    result = msfem_dolfinx.upscale(config | {"coarse": {"cells": 1}})
    for name, entry in result.effective.items():
        exact = tensor["xy".index(name[0]), "xy".index(name[1])]
        assert entry["lower"] - 1e-14 <= exact <= entry["upper"] + 1e-14


@pytest.mark.parametrize("kind", ["linear", "oscillatory", "composed", "enriched"])
def test_a_small_net_flux_beside_a_large_one_that_enters_and_leaves(kind):
    strong = np.array([[0, 1, 1], [0, 0, 0], [1, 1, 0], [1, 0, 1]])
    nodes = [np.linspace(0, 0.7, 5), np.linspace(-0.3, -0.2, 4)]
    config = voxel_medium(1e12**strong, nodes) | {
        "source": 1,
        "boundary": {"ymax": {"dirichlet": "x - x^2"}},
        "quantities": {"net": {"flux": "ymax"}},
        "coarse": {"cells": 1},
        "fine": {"refine": 1, "degree": 2, "assembly": "tensor"},
        "basis": {"kind": kind},
        "estimator": {"sharpen": 0},
    }
    net = msfem_dolfinx.run(config).quantities["net"]
    assert net["lower"] <= -0.07 <= net["upper"] < net["lower"] + 1e-12
