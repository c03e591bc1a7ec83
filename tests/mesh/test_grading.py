"""Box grids that are graded toward features."""

from itertools import pairwise

import numpy as np
import pytest
from mpi4py import MPI

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.mesh.grading import GROWTH, Features

NATIVE = {"fine": {"assembly": "tensor"}, "estimator": {"lower": "cheap"}}


def random_features(random, dim, count):
    centres, widths = random.random((count, dim)), 10 ** random.uniform(-6, -1, (count, dim))
    boxes = np.stack([centres - widths, centres + widths], axis=1)
    sizes = np.where(random.random((count, dim)) < 0.8, widths, np.inf)
    return Features.of(boxes, sizes, random.random((count, dim)) < 0.5)


@pytest.mark.parametrize("seed", range(5))
def test_more_features_and_levels_only_add_lines(seed):
    random = np.random.default_rng(seed)
    features, nodes = random_features(random, 1, 4), np.sort([0, 1, *random.random(6)])
    grids = [
        features[list(range(count))].positions(0, nodes, level)
        for count, level in ((0, 0), (1, 0), (1, 1), (3, 1), (4, 2))
    ]
    for coarse, fine in pairwise(grids):
        assert np.isin(coarse, fine).all() and len(fine) >= len(coarse)
    assert len(grids[-1]) > 4 * len(nodes)


def test_cells_grow_with_their_distance_and_the_lines_with_its_logarithm():
    feature, nodes = Features.of([[0.31], [0.31 + 1e-7]], 1e-7, True), np.linspace(0, 1, 11)
    x = feature.positions(0, nodes, 0) / 10
    gaps = feature.gaps(x[:-1, None], x[1:, None]).ravel()
    assert (np.diff(x) <= 1.001 * np.maximum(1e-7, GROWTH * gaps)).all()
    assert np.abs(x[:, None] - feature.boxes.ravel()).min(axis=0).max() < 1e-15
    assert len(x) < len(nodes) + 2 * np.log2(1e6)


def test_lines_that_all_but_coincide_leave_no_sliver():
    ends = [0.3, 0.1 + 0.2, 0.5 + 1e-12, 0.625 - 1e-13]
    features = Features.of([[[x], [x]] for x in ends], lined=True).aligned(np.array([0.25]))
    assert features.positions(0, np.linspace(0, 1, 5), 1).tolist() == pytest.approx(
        [0, 0.5, 1, 1.2, 1.5, 2, 2.5, 3, 3.5, 4]
    )


@pytest.mark.parametrize(("dim", "seed"), [(2, 0), (2, 1), (3, 2)])
def test_each_face_has_only_lines_of_its_elements(dim, seed):
    config = load_config({"coefficient": 1, "coarse": {"cells": [3] * dim}, "fine": {"cells": 4}})
    plain = create_domain(config, MPI.COMM_SELF).mesh
    mesh = plain.graded(random_features(np.random.default_rng(seed), dim, 2))
    mesh = mesh.refined([mesh.element(4).key])

    def lines(entity, axis):
        spanned = np.flatnonzero(entity.frame.axes[axis])
        own = entity.grid.nodes[spanned[0]] if len(spanned) else np.zeros(1)
        return entity.frame.origin[axis] + entity.frame.axes[axis].sum() * own

    elements = list(map(mesh.element, range(len(mesh))))
    for element in elements:
        for face, axis in ((face, axis) for face in element.faces for axis in range(dim)):
            distances = np.abs(lines(face.entity, axis)[:, None] - lines(element, axis))
            assert distances.min(axis=1).max() < 1e-14
    counts = [element.grid.cell_count for element in elements if not element.depth]
    assert min(counts) == 4**dim < max(counts)


def test_a_tiny_box_is_as_sharp_as_a_large_one():
    """u = x (1 - x) / 2 + y."""
    held = {"dirichlet": "x*(1 - x)/2 + y"}
    boxes = {f"side {w}": [[0.31 - w, 0.41 - w], [0.31 + w, 0.41 + w]] for w in (1e-1, 1e-6)}
    config = NATIVE | {"coefficient": 1, "source": 1, "boundary": {"all": held}}
    config |= {"quantities": {name: {"mean": box} for name, box in boxes.items()}}
    found = msfem.run(config | {"fine": {"assembly": "tensor", "degree": 2}}).quantities
    for w, interval in zip((1e-1, 1e-6), found.values(), strict=True):
        exact = 0.31 * 0.69 / 2 - w**2 / 6 + 0.41
        assert interval["lower"] <= exact <= interval["upper"] < interval["lower"] + 1e-5


def test_flat_layers_are_solved_to_rounding():
    config = {
        "domain": {"box": [[0, 0, 0], [2000, 1000, 20]]},
        "coefficient": "where(z < 7, 100, 1)",
        "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
        "quantities": {"q": {"flux": "xmin"}},
    }
    found = msfem.run(NATIVE | config).quantities["q"]
    assert found["lower"] <= 713 / 2 <= found["upper"] < found["lower"] + 1e-6


def test_a_periodic_laminate_is_followed_and_still_solved_once():
    medium = {"formula": "where(x % 0.05 < 0.0137, 10, 1)", "period": [0.05, 0.05]}
    config = NATIVE | {"coefficient": medium, "coarse": {"cells": 10}}
    summary = msfem.upscale(config | {"upscale": {"directions": ["x"]}}).summary
    found, exact = summary["effective"]["xx"], 1 / (0.274 / 10 + 0.726)
    assert found["lower"] <= exact <= found["upper"] < exact * (1 + 1e-6)
    assert summary["local_solves"] < 150


@pytest.mark.slow
def test_removed_voxels_take_few_elements_and_keep_the_answer():
    values = np.exp(np.random.default_rng(0).normal(size=(23, 17)))
    config = NATIVE | {
        "coefficient": {"array": values, "spacing": [1, 1], "order": "xy"},
        "domain": {"remove": {"inlet": [[0, 0], [1, 1]], "outlet": [[20.5, 15], [22, 16]]}},
        "boundary": {"inlet": {"dirichlet": 1}, "outlet": {"dirichlet": 0}},
        "quantities": {"rate": {"flux": "inlet"}},
    }
    few, many = msfem.run(config), msfem.run(config | {"coarse": {"cells": [46, 17]}})
    assert few.summary["elements"] < 50 < 700 < many.summary["elements"]
    first, second = few.quantities["rate"], many.quantities["rate"]
    assert first["lower"] < second["upper"] and second["lower"] < first["upper"]
    assert first["upper"] < 1.05 * first["lower"]


def test_a_small_removed_box_has_the_conductance_of_its_equivalent_circle():
    """A square of side s acts as a circle of radius 0.59017 s, and the unit square as 0.53935."""
    side = 1e-3
    config = NATIVE | {
        "coefficient": 1,
        "domain": {"remove": {"wire": [[0.5 - side / 2] * 2, [0.5 + side / 2] * 2]}},
        "boundary": {"wire": {"dirichlet": 1}, "all": {"dirichlet": 0}},
        "quantities": {"rate": {"flux": "wire"}},
    }
    found = msfem.run(config).quantities["rate"]
    exact = 2 * np.pi / np.log(0.5393526 / (0.5901703 * side))
    assert found["lower"] <= exact <= found["upper"] < 1.01 * exact


@pytest.mark.slow
def test_curved_dirichlet_data_keep_their_guarantee_in_3d():
    exact = "exp(x)*sin(y) + z"
    config = NATIVE | {
        "coefficient": 1,
        "coarse": {"cells": [2, 2, 2]},
        "boundary": {"all": {"dirichlet": exact}},
        "quantities": {"spot": {"mean": [[0.1, 0.1, 0.1], [0.13, 0.13, 0.13]]}},
    }
    result = msfem.run(config)
    mean = (np.exp(0.13) - np.exp(0.1)) * (np.cos(0.1) - np.cos(0.13)) / 0.03**2 + 0.115
    assert result.guarantee == "quadrature"
    assert result.quantities["spot"]["lower"] <= mean <= result.quantities["spot"]["upper"]
