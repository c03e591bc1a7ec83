"""Effective tensors from either start, against closed forms and an independent enclosure."""

import os
import signal
from itertools import product

import numpy as np
import porous_reference
import pytest
import reference
import tifffile
import ufl
from problems import AXES, log_normal, voxel_medium

import dolfinx

import msfem_dolfinx
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.sharpen.network import pieces, two_point

CONDITIONS = ["fixed", "periodic", "linear", "flux"]
VOXELS = {"method": "voxels"}
MODES = {"coarse": {"cells": 2}, "fine": {"degree": 1, "assembly": "tensor"}}
CHECKERBOARD = np.where(np.indices((8, 8)).sum(axis=0) % 2, 100.0, 1.0)


def upscale(config, steps="auto", progress=None, **keys):
    config = config | {"upscale": keys, "estimator": {"sharpen": steps}}
    return msfem_dolfinx.upscale(config, progress=progress)


def width(interval):
    return interval["upper"] / interval["lower"] - 1


def sample(seed, shape, voids=0.0):
    """Uneven voxels in SI units, with a diagonal tensor for odd seeds."""
    random = np.random.default_rng(seed)
    values = 1e-15 * log_normal(shape, 1.2, seed) * (random.random(shape) >= voids)
    if seed % 2:
        values = values[..., None] * random.uniform(0.3, 1, (*shape, len(shape)))
    return values, [100 + np.cumsum(random.uniform(1, 3, n + 1)) for n in shape]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(9, 7), (5, 4, 3)])
@pytest.mark.parametrize(("seed", "conditions"), list(enumerate(CONDITIONS + CONDITIONS[:3])))
def test_both_starts_overlap_an_independent_enclosure(shape, seed, conditions):
    values, nodes = sample(seed, shape, voids=0.25 * (seed > 3))
    config = voxel_medium(values, nodes)
    low, high = porous_reference.effective(values, nodes, conditions, parts=5 - len(shape))
    plain, early, modes, late = (
        upscale(config | method, steps, conditions=conditions)
        for method, steps in [(MODES, 0), (VOXELS, 1), (MODES, 3), (VOXELS, "auto")]
    )
    assert "sharpening" not in plain.summary and late.summary["local_solves"] == 0
    for entry, before in plain.effective.items():
        at = tuple(map(AXES.index, entry))
        found = [result.effective[entry] for result in (early, modes, late)]
        assert max(low[at], *(f["lower"] for f in found)) <= min(
            high[at], *(f["upper"] for f in found)
        )
        assert before["lower"] <= found[1]["lower"] and found[1]["upper"] <= before["upper"]
        if at[0] == at[1] and before["lower"] > 0:
            assert width(found[1]) < 0.6 * width(before)
            assert width(found[2]) < 0.3 * width(before)
    assert {result.guarantee for result in (early, modes, late)} == {"strict"}
    for key in ("voigt", "reuss"):
        assert late.summary[key] == pytest.approx(plain.summary[key], rel=1e-12, abs=0)
    assert late.summary.keys() - {"sharpening"} == plain.summary.keys() - {"method_reason"}


@pytest.mark.parametrize(("conditions", "contrast"), [*product(CONDITIONS[:2], [30, 1e12])])
def test_a_large_laminate_has_its_exact_values(conditions, contrast):
    layers = 1e-18 * contrast ** np.random.default_rng(0).random(21)
    config = voxel_medium(np.tile(layers[:, None], (14, 1, 15)))
    effective = upscale(config, conditions=conditions).effective
    for entry, exact in [("xx", layers.mean()), ("yy", 1 / (1 / layers).mean())]:
        assert effective[entry]["lower"] <= exact <= effective[entry]["upper"]
        assert width(effective[entry]) < (1e-6 if contrast < 100 else 1e-3)


def test_the_bound_rests_on_no_solver(monkeypatch):
    values, nodes = sample(0, (9, 11))
    exact = upscale(voxel_medium(values, nodes) | VOXELS, directions=["y"]).effective["yy"]
    monkeypatch.setattr(two_point, "_ITERATIONS", 2)
    loose = upscale(voxel_medium(values, nodes) | VOXELS, 1, directions=["y"]).effective["yy"]
    assert 0 < loose["lower"] < exact["lower"] < exact["upper"] < loose["upper"]
    # Nor on the balancing, since what it leaves is taken off. Only the harmonic mean remains.
    monkeypatch.setattr(pieces.PieceNetwork, "balance", lambda *_: None)
    unbalanced = upscale(voxel_medium(values, nodes) | VOXELS, directions=["y"])
    assert unbalanced.effective["yy"]["lower"] <= unbalanced.summary["reuss"]["yy"]


def test_a_given_flux_pays_for_its_imbalance(monkeypatch):
    monkeypatch.setattr(two_point, "_ITERATIONS", 1)
    monkeypatch.setattr(pieces.PieceNetwork, "balance", lambda *_: None)
    config = voxel_medium(np.ones((9, 11))) | VOXELS
    interval = upscale(config, 1, conditions="flux").effective["xx"]
    assert interval["lower"] <= 1 <= interval["upper"]


@pytest.mark.parametrize("method", [VOXELS, MODES], ids=["pieces", "modes"])
def test_a_laminate_far_from_the_origin_has_its_value_for_even_layers(method):
    """The faces are rounded by 1e-6 of a voxel."""
    layers = np.array([1.0, 50, 3, 20, 1, 7])
    config = {"coefficient": {"array": np.tile(layers, (4, 1)), "order": "xy"}}
    config["domain"] = {"box": [[0, 6e6], [0.004, 6e6 + 0.006]]}
    effective = upscale(config | method).effective
    for entry, exact in [("xx", layers.mean()), ("yy", 1 / (1 / layers).mean())]:
        assert effective[entry]["lower"] <= exact <= effective[entry]["upper"]
        assert width(effective[entry]) < 1e-4


def test_voigts_bound_allows_for_rounding():
    """It stands in for the upper end under `flux` conditions on so thin a sample."""
    nodes = [1e-7 * np.arange(2) * 0.1, np.arange(10) * 0.1]
    config = voxel_medium(np.full((1, 9), 1e3), nodes) | {"fine": MODES["fine"]}
    interval = upscale(config, conditions="flux").effective["yy"]
    assert interval["lower"] <= 1e3 <= interval["upper"]


def test_a_checkerboard_reaches_two_percent():
    result = upscale(voxel_medium(CHECKERBOARD), directions=["x"], tolerance=0.02)
    interval = result.effective["xx"]
    assert result.converged and result.guarantee == "strict"
    assert interval["lower"] <= 10 <= interval["upper"] <= 1.02 * interval["lower"]


def test_a_tolerance_goes_on_to_richer_spaces_and_smaller_voxels():
    config = voxel_medium(CHECKERBOARD[:4, :4] ** 0.5) | VOXELS
    result = upscale(config, directions=["x"], tolerance=2e-4)
    interval, actions = result.effective["xx"], [step["action"] for step in result.history]
    assert result.converged and width(interval) <= 2e-4
    assert interval["lower"] <= 10**0.5 <= interval["upper"]
    assert "with the network" in actions[1] and "in the richer space" in " ".join(actions)
    assert "voxels cut into 2 along each axis" in actions
    assert result.history[-1]["measure"] == pytest.approx(width(interval))
    assert result.to_array().shape == (4, 4)


class Interrupting(Progress):
    finishes_early = True

    def note(self, text):
        if text.startswith("sharpening: width"):
            os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize("method", [VOXELS, MODES])
@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ({"max_seconds": 1e-6}, "max_seconds"),
        ({"max_iterations": 1}, "max_iterations"),
        ({"max_memory_bytes": 1000}, "max_memory_bytes"),
        ({}, "interrupted"),
    ],
)
def test_a_limit_or_an_interrupt_ends_in_a_certified_answer(method, limit, cause):
    config = voxel_medium(CHECKERBOARD) | method | {"adapt": {"tolerance": 1e-5} | limit}
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = upscale(config, progress=None if limit else Interrupting())
    finally:
        signal.signal(signal.SIGINT, handler)
    assert result.converged is False and cause in result.summary["limit"]
    assert result.guarantee == "strict" and len(result.history) == 2
    assert all(0 < bounds["lower"] <= 10 <= bounds["upper"] for bounds in result.effective.values())


@pytest.mark.parametrize(
    ("shape", "conditions"), [((40, 5), "fixed"), ((9, 4, 3), "linear"), ((6, 5), "flux")]
)
def test_the_fields_are_those_that_the_summary_bounds(shape, conditions):
    values, nodes = sample(2, shape)
    result = upscale(voxel_medium(values, nodes) | VOXELS, conditions=conditions)
    pair = porous_reference.experiments(values, nodes, conditions, 5 - len(shape))[0]
    points = pair.grid.points
    gradient = reference.broken_gradient(result, points.reshape(-1, len(shape)))
    low, high = pair.error(gradient.reshape(points.shape))
    assert result.error_lower_bound <= high and low <= result.error_bound
    assert result.error_bound < 1.25 * result.error_lower_bound
    norm = np.linalg.norm(pair.grid.weigh(gradient.reshape(points.shape)))
    assert result.energy_norm == pytest.approx(norm, rel=1e-9, abs=0)

    flux = result.flux_function()
    integrals = [ufl.div(flux) ** 2, ufl.inner(flux, flux)]
    imbalance, size = (dolfinx.fem.assemble_scalar(dolfinx.fem.form(f * ufl.dx)) for f in integrals)
    assert imbalance < 1e-20 * size
    errors = np.concatenate([field.error for field in result._outcome.fields()])
    before = result.summary["sharpening"]["error_bound_before"]
    assert errors.sum() == pytest.approx(before**2, rel=1e-6, abs=0)
    assert np.sum(result._outcome.maps.values["error"] ** 2) == pytest.approx(
        errors.sum(), rel=1e-9, abs=0
    )


@pytest.mark.slow
def test_voids_stay_empty_and_part_the_potential(tmp_path):
    values = np.array([[1.0, 1, 0], [1, 0, 1], [1, 0, 1], [1, 1, 1]])
    result = upscale(voxel_medium(values) | VOXELS, directions=["x"])
    assert np.isnan(result.to_array()).tolist() == (values == 0).tolist()
    corner, step = np.array([1 / 4, 2 / 3]), np.array([1e-9, 1e-9])
    below, above = result.evaluate([corner - step, corner + step])
    assert above - below > 0.5
    result.write(tmp_path / "out")
    assert (tmp_path / "out" / "solution.xdmf").exists()


@pytest.mark.parametrize(
    ("phases", "known", "most"),
    [([1, 0, 0], (0.30281, 0.30411), 0.01), ([1, 20, 0.05], (1.9010, 1.9177), 0.02)],
)
def test_the_electrode(shared_data, phases, known, most):
    labels = tifffile.imread(shared_data / "images" / "electrode_256.tiff")[(slice(100, 124),) * 3]
    values = np.select([labels == 0, labels == 85, labels > 85], phases)
    interval = upscale({"coefficient": {"array": values}}, directions=["z"]).effective["zz"]
    assert interval["lower"] <= known[1] and known[0] <= interval["upper"]
    assert width(interval) <= most
