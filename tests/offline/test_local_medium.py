"""Fine cells get the values of the voxels in which they lie."""

import numpy as np
import pytest
from problems import voxel_medium

import msfem_dolfinx as msfem


@pytest.mark.parametrize("origin", [0.0, 4.1e6])
@pytest.mark.parametrize("refine", [1, 2])
def test_layers_in_series_far_from_the_origin(origin, refine):
    """There the voxel before an element counts as touched, so two cells may meet two voxels."""
    layers = np.array([1.0, 10, 100, 1000])
    nodes = [origin + np.arange(5.0)] * 2
    result = msfem.run(
        voxel_medium(np.outer(layers, np.ones(4)), nodes)
        | {
            "method": "multiscale",
            "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
            "source": 0,
            "coarse": {"cells": 4},
            "fine": {"refine": refine, "degree": 1},
            "estimator": {"sharpen": 0},
        }
    )
    assert result.energy_norm**2 == pytest.approx(4 / (1 / layers).sum(), rel=1e-6, abs=0)
