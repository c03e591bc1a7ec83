"""Sharpening where the fine grid is graded within voxels."""

import numpy as np
import pytest

import msfem_dolfinx as msfem


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_graded_grid_is_sharpened_too(dim):
    """An even checkerboard conducts like the geometric mean."""
    values = np.where(np.indices((4, 4)).sum(axis=0) % 2, 1.0, 16.0)
    config = {
        "coefficient": {
            "array": values if dim == 2 else np.stack([values] * 2),
            "spacing": [0.5] * dim,
        },
        "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
        "fine": {"assembly": "tensor"},
        "estimator": {"sharpen": 40},
        "quantities": {"rate": {"flux": "xmin"}},
    }
    plain = msfem.run(config)
    config["quantities"]["spot"] = {"mean": [[0.53, 0.9, 0.1][:dim], [0.55, 0.92, 0.3][:dim]]}
    graded = msfem.run(config)
    assert graded.summary["fine_cells"] > 4 * plain.summary["fine_cells"]
    rate = graded.quantities["rate"]
    assert rate["lower"] <= 4 <= rate["upper"] < 1.025 * rate["lower"]
    assert graded.summary["sharpening"]["error_bound_before"] > 1.2 * graded.error_bound
