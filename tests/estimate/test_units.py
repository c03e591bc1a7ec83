"""A result does not depend on the units of length, of A or of u."""

from functools import partial

import numpy as np
import pytest
from problems import log_normal, voxel_medium

import msfem_dolfinx
from msfem_dolfinx.offline.modes.snapshots import _orthonormalising
from msfem_dolfinx.online import solver

CORNERS = [(1e-9, 1e-30, 1.0), (1e-9, 1e30, 1e-9), (1e6, 1e-30, 1e9), (1e6, 1e30, 1.0)]
BASES = [
    {"basis": {"modes": 1}},
    {"basis": {"kind": "linear"}, "estimator": {"flux": "eet"}},
    {"basis": {"kind": "oversampled"}, "estimator": {"modes": 1}},
]


def units(seed):
    """Of length, A and u: the corners of their range, then drawn from inside it."""
    drawn = 10 ** np.random.default_rng(seed).uniform([-9, -30, -9], [6, 30, 9])
    return CORNERS[seed % 6] if seed % 6 < 4 else tuple(drawn.tolist())


def medium(seed, length, conductivity):
    dim = (2, 2, 1, 2, 3)[seed % 5]
    shape = (3, 2, 2) if dim == 3 else (6,) * dim
    config = {"coarse": {"cells": 2}, "fine": {"degree": 1}}
    if seed % 5 == 1:
        waves = f"{conductivity!r}*(2 + sin(9*x/{length!r})*abs(y/{length!r} - 0.3))"
        config["fine"]["cells"] = 4
        return dim, config | {"coefficient": waves, "domain": {"box": [[0, 0], [length] * 2]}}
    nodes = [length * np.linspace(0, 1, count + 1) for count in shape]
    return dim, config | voxel_medium(conductivity * log_normal(shape, seed=seed), nodes)


def data(dim, length, conductivity, potential):
    x, y = (f"({axis}/{length!r})" for axis in "xy")
    y = y if dim > 1 else x
    return {
        "source": f"{conductivity * potential / length**2!r}*exp({x})",
        "boundary": {
            "xmin": {"dirichlet": f"{potential!r}*sin(2*{y})"},
            "xmax": {"neumann": f"{conductivity * potential / length!r}*cos(3*{y})"},
        },
        "quantities": {
            "mean": {"mean": [[0.1 * length] * dim, [0.7 * length] * dim]},
            "out": {"flux": "xmin"},
            "in": {"flux": "xmax"},
        },
    }


def figures(result, dim, length, conductivity, potential):
    """The label, and all figures without their units."""
    flux = conductivity * potential * length ** (dim - 2)
    norms = np.array([result.energy_norm, result.error_bound, result.error_lower_bound])
    ends = [
        interval[end] / (potential if name == "mean" else flux)
        for name, interval in result.quantities.items()
        for end in ("lower", "upper")
    ]
    return result.guarantee, [*norms / np.sqrt(flux * potential), *ends]


def assert_same(solve, seed, rel=1e-6):
    (label, found), (plain_label, plain) = solve(*units(seed)), solve(1.0, 1.0, 1.0)
    assert label == plain_label != "none"
    assert found == pytest.approx(plain, rel=rel, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [seed for seed in range(14) if seed != 9])
def test_runs_and_their_quantities(seed):
    def solve(*scales, steps=None):
        dim, config = medium(seed, *scales[:2])
        config |= data(dim, *scales) | BASES[seed // 5]
        result = msfem_dolfinx.run(config, overrides={"estimator.sharpen": steps or "auto"})
        return figures(result, dim, *scales)

    assert_same(partial(solve, steps=15), seed)
    if seed < 5:  # it is sharpened, and some forty conjugate gradients magnify their rounding
        assert_same(solve, seed, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 3])
@pytest.mark.parametrize(
    "basis", [{"modes": 1}, {"kind": "oversampled", "test": "petrov-galerkin"}]
)
def test_iterative_solvers(seed, basis, monkeypatch):
    monkeypatch.setattr(solver, "_LARGEST_DIRECT", dict.fromkeys((1, 2, 3), 0))

    def solve(*scales):
        dim, config = medium(0, *scales[:2])
        config |= {"basis": basis, "coarse": {"cells": 3}, "solver": {"petsc": {"ksp_rtol": 1e-12}}}
        return figures(msfem_dolfinx.run(config | data(dim, *scales)), dim, *scales)

    assert_same(solve, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_adaptive_runs(seed):
    def solve(*scales):
        dim, config = medium(seed, *scales[:2])
        adapt = {"tolerance": 1e-4, "quantity": "mean", "max_iterations": 3}
        result = msfem_dolfinx.run(config | data(dim, *scales) | BASES[0] | {"adapt": adapt})
        return figures(result, dim, *scales)

    assert_same(solve, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_upscaling(seed):
    def solve(length, conductivity, _):
        conditions = ("fixed", "periodic", "linear", "flux")[seed % 4]
        config = medium(seed, length, conductivity)[1] | BASES[0]
        result = msfem_dolfinx.upscale(config | {"upscale": {"conditions": conditions}})
        ends = [entry[end] for entry in result.effective.values() for end in ("lower", "upper")]
        return result.guarantee, list(np.divide(ends, conductivity))

    assert_same(solve, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5])
def test_stored_queries(seed, tmp_path):
    def solve(*scales):
        dim, config = medium(seed, *scales[:2])
        given, path = data(dim, *scales), tmp_path / str(scales)
        config |= BASES[0] | {"boundary": given["boundary"], "store": {"degree": 1}}
        config["estimator"] = {"sharpen": 0}  # whose steps are in single precision
        msfem_dolfinx.write_store(config, path)
        with msfem_dolfinx.open_store(path, config=config) as store:
            plain, corrected = (store.query(**given, correct=c) for c in (False, True))
        (label, first), (other, second) = (figures(r, dim, *scales) for r in (plain, corrected))
        assert label == other
        return label, first + second

    assert_same(solve, seed)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_snapshot_whose_energy_was_lost_to_rounding_is_dropped(unit):
    mixing = _orthonormalising(unit * np.array([[4, 1], [1, -1e-16]]))
    assert mixing * unit**0.5 == pytest.approx(np.diag([0.5, 0]))
