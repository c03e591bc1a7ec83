"""Tractions that are learnt without a flux problem, and the faster ways to the modes."""

import numpy as np
import pytest
from problems import evaluate, voxel_medium
from scipy.ndimage import gaussian_filter

from msfem_dolfinx.offline.modes import selection, snapshots
from msfem_dolfinx.offline.modes.recovery import recovered_fluxes
from msfem_dolfinx.offline.modes.window import Samples

METHOD = {
    "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
    "coarse": {"cells": 2},
    "fine": {"refine": 1, "degree": 1, "assembly": "tensor"},
    "estimator": {"lower": "cheap", "sharpen": 0},
}


def smooth(shape):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=shape), 3, mode="wrap")
    return np.exp(1.5 * noise / noise.std())


def uniform(values, stretch=1):
    nodes = [np.arange(n + 1.0) for n in values.shape]
    return voxel_medium(values, [stretch * nodes[0], *nodes[1:]]) | METHOD


@pytest.mark.parametrize("shape", [(60, 60), (16, 16, 16)], ids=str)
def test_recovered_tractions_give_the_bound_of_the_flux_problem(shape, monkeypatch):
    config = uniform(smooth(shape)) | {"source": 1e-3}
    recovered = evaluate(config)
    monkeypatch.setattr(snapshots, "can_recover", lambda _: False)
    solved = evaluate(config)
    assert [e.stage.solves["flux patch"] for e in (recovered, solved)] == [0, 2 ** len(shape)]
    assert recovered.bound.error[0] == pytest.approx(solved.bound.error[0], rel=0.01)


def test_recovery_is_exact_for_a_quadratic_potential():
    """One side's gradient alone would be off by h."""
    stage = evaluate(uniform(np.full((8, 8), 3.0))).stage
    space = stage.problem(stage.elements[0]).space
    facets = space.topology.joints[0]
    cells, sides = space.topology.facet_cells(facets)
    x, y = space.mesh.points.T
    found = recovered_fluxes(space, (x**2 - y**2)[:, None], cells, sides)[0].ravel()
    centres = space.mesh.facets(facets).centres
    normals = 2 * (centres - space.mesh.cells.centres[cells])
    assert found == pytest.approx((3 * centres * [2, -2] * normals).sum(axis=1))


@pytest.mark.parametrize(
    "config",
    [
        uniform(smooth((24, 24)), stretch=3),
        uniform(np.where(smooth((24, 24)) > 1, 100.0, 1.0)),
        uniform(smooth((24, 24))) | {"fine": METHOD["fine"] | {"degree": 2}},
    ],
    ids=["long cells", "high contrast", "degree 2"],
)
def test_other_media_get_their_flux_problems(config):
    assert evaluate(config).stage.solves["flux patch"] == 4


@pytest.mark.parametrize("decay", [0.8, 0.2])
def test_leading_vectors_however_fast_the_singular_values_fall(decay):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 20)))[0] for n in (90, 20))
    samples = Samples(left * decay ** np.arange(20) @ right.T, np.ones(90))
    found = selection._leading([samples], np.ones((90, 1)), np.zeros((90, 0)), 1e-8, 10)
    assert np.abs(found.T @ left[:, :10]) == pytest.approx(np.eye(10), abs=1e-8)
