"""The products of the corrections with fields on parts of a voxel."""

from functools import reduce
from itertools import pairwise, product

import numpy as np
import pytest
from numpy.polynomial import Polynomial

import msfem_dolfinx as msfem
from msfem_dolfinx.sharpen.lines import graded_line, orthonormal
from msfem_dolfinx.sharpen.shapes import SpaceChoice, shapes


@pytest.mark.parametrize("ends", [(0, 1e-5), (0.013, 0.41), (0.77, 1), (0, 1)])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_singular_slope_integrates_to_the_difference_of_its_values(ends, mirrored):
    line = graded_line(24)
    nodal = line.nodes**0.05

    def value(t):
        at = 2 * min(np.searchsorted(line.nodes[::2], t, side="right") - 1, len(nodal) // 2 - 1)
        return 1.0 if t == 1 else Polynomial.fit(line.nodes[at : at + 3], nodal[at : at + 3], 2)(t)

    span = np.array([1 - np.flip(ends) if mirrored else ends], dtype=float)
    slopes = line.at_points(nodal[:: 1 - 2 * mirrored], True)
    found = line.legendre_on(2, span)[0, 0] @ slopes * np.ptp(span) ** 0.5
    assert abs(found) == pytest.approx(value(ends[1]) - value(ends[0]), rel=1e-9)


@pytest.mark.parametrize("side", ["potential", "flux"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_parts_of_one_polynomial_sum_to_its_moments(side, dim):
    tables, random = (
        shapes(side, SpaceChoice((0.45,), layers=3), (1.0,) * dim),
        np.random.default_rng(0),
    )
    whole, (x, weights) = random.normal(size=(dim, 3**dim)), np.polynomial.legendre.leggauss(3)
    cuts = ([0, 0.3, 0.31, 1], [0, 0.999, 1], [0, 0.2, 1])[:dim]
    spans = np.array(list(product(*map(pairwise, cuts)))).transpose(2, 0, 1)

    def restriction(start, end):
        t = (1 + x) / 2
        outer = orthonormal(2, start + (end - start) * t).T * weights / 2
        return outer @ orthonormal(2, t) * (end - start) ** 0.5

    fields = [whole @ reduce(np.kron, map(restriction, *box)) for box in spans.swapaxes(0, 1)]
    (work,) = tables.work_on_boxes(2, [(spans, np.array([fields]))])
    assert work.sum(axis=0)[0] == pytest.approx(tables.moments(2) @ whole.ravel(), abs=1e-12)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_graded_grid_is_sharpened_as_well_as_a_plain_one(dim):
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
    first, second = (result.quantities["rate"] for result in (plain, graded))
    assert second["lower"] <= 4 <= second["upper"]
    assert second["upper"] - second["lower"] < 4 * (first["upper"] - first["lower"])
    assert graded.summary["sharpening"]["error_bound_before"] > 1.2 * graded.error_bound
