"""Simplex meshes graded toward features: they tile the same domain, and keep its labels."""

from dataclasses import replace

import numpy as np
import pytest
from simplex_reference import Sample, cube
from test_simplex_input import SQUARE, load, measures

from msfem_dolfinx import run
from msfem_dolfinx.mesh import bisection, simplex_config
from msfem_dolfinx.mesh.coarse import Resolution
from msfem_dolfinx.mesh.grading import GROWTH, Features
from msfem_dolfinx.mesh.simplices import SimplexMesh

POINT = np.array([0.31, 0.41, 0.57])


def create(tmp_path, dim, scale=1.0, shift=0.0):
    sample = cube([4 if dim < 3 else 2] * dim)
    sample = sample.marked(sample.cells, soft=lambda x: x[0] < 0.5, hard=lambda x: x[0] > 0.5)
    path = replace(sample, points=shift + scale * sample.points).write(tmp_path / "a.msh")
    return load(path, coefficient={"regions": {"soft": 1, "hard": 2}}, fine={"cells": 2})


def spot(point, size):
    return Features.of([point, point], size)


def sizes_at(mesh, point):
    """Of the fine cells in the elements that hold a point."""
    cells = mesh.incidence.mesh.cells
    local = np.linalg.solve(cells.jacobians, (point - cells.origins)[..., None])[..., 0]
    holds = (local.min(axis=1) > -1e-6) & (local.sum(axis=1) < 1 + 1e-6)
    return cells.diameters[holds] / mesh.count


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("point", [POINT, [0.5, 0.3, 0.2], [0, 0.3, 1], [1, 1, 1]])
def test_the_graded_mesh_conforms_and_keeps_its_labels(tmp_path, dim, point):
    mesh, point = create(tmp_path, dim), np.array(point[:dim], dtype=float)
    graded = mesh.graded(spot(point, 1e-3))
    found, coarse = graded.incidence, graded.incidence.mesh
    assert 1e-4 < sizes_at(graded, point).max() <= 1e-3 and len(graded) < len(mesh) + 400
    assert measures(graded) == pytest.approx(measures(mesh), rel=1e-12)
    # A hanging node would leave a side with neither a neighbour nor a part.
    assert ((found.neighbours < 0) == (found.side_parts >= 0)).all()
    assert (np.diff(coarse.topology.cells) > 0).all()
    assert coarse.points.tolist() == sorted(coarse.points.tolist())
    is_soft = coarse.cells.centres[:, 0] < 0.5
    assert (np.isin(coarse.parents, graded.held.groups["soft"]) == is_soft).all()
    assert (coarse.regions == is_soft).all()
    # The pieces of each element are in its place.
    filled = coarse.cells.measures.cumsum()
    before = mesh.incidence.mesh.cells.measures.cumsum()
    assert np.abs(filled - before[:, None]).min(axis=1).max() < 1e-12


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e3, 5e6)])
def test_bisected_triangles_grow_with_the_distance_and_keep_their_shape(tmp_path, scale, shift):
    mesh, point = create(tmp_path, 2, scale, shift), shift + scale * POINT[:2]
    coarse = mesh.graded(spot(point, 1e-6 * scale)).incidence.mesh
    nearest = np.linalg.norm(coarse.points[coarse.topology.cells] - point, axis=2).min(axis=1)
    assert (coarse.cells.diameters / 2 <= np.maximum(1e-6 * scale, GROWTH * nearest)).all()
    new, old = (
        (m.cells.measures / m.cells.diameters**2).min() for m in (coarse, mesh.incidence.mesh)
    )
    assert new > old / 2


def test_features_add_up(tmp_path):
    mesh, first, second = create(tmp_path, 2), spot(POINT[:2], 1e-2), spot(POINT[1:], 1e-3)
    assert mesh.graded(Features.of([[0, 0], [0.3, 1]], lined=True)) is mesh is mesh.ungraded
    assert mesh.graded(spot(POINT[:2], 1) + spot([9, 9], 1e-3)).fingerprint == mesh.fingerprint
    twice = mesh.graded(first).with_resolutions({}).graded(second)
    assert twice.fingerprint == mesh.graded(first + second).fingerprint != mesh.fingerprint
    assert twice.ungraded is mesh and len(twice.features) == 2
    finer = Resolution(1, 2)
    graded = mesh.with_resolutions({(i,): finer for i in range(len(mesh))}).graded(first)
    assert {graded.resolution((i,)) for i in range(len(graded))} == {finer}


@pytest.mark.parametrize("dim", [2, 3])
def test_a_long_feature_keeps_to_the_budget_and_leaves_room_for_points(tmp_path, dim):
    mesh, line = create(tmp_path, dim), np.full((2, dim), 0.8)
    line[:, -1] = 0, 1
    points = np.random.default_rng(0).uniform(0, 0.6, (3, dim))
    graded = mesh.graded(Features.of(line, 1e-4) + Features.of(np.stack([points] * 2, 1), 1e-5))
    assert len(graded) - len(mesh) == pytest.approx(bisection.BUDGET, abs=50)
    assert max(sizes_at(graded, point).max() for point in points) <= 1e-5
    assert sizes_at(graded, line.mean(axis=0)).max() < sizes_at(mesh, line.mean(axis=0)).max()


def test_the_lips_of_a_slit_stay_apart(tmp_path):
    points = np.vstack([SQUARE, [[0.5, 0.5], [1, 1]]])
    cells = np.array([[0, 1, 4], [1, 2, 4], [5, 3, 4], [3, 0, 4]])
    sample = Sample(points, cells, {"lower": np.array([[4, 2]]), "upper": np.array([[4, 5]])})
    mesh = load(sample.write(tmp_path / "a.msh"), fine={"cells": 2})
    graded = mesh.graded(spot([0.7, 0.7], 1e-3))
    assert measures(graded) == pytest.approx(measures(mesh))
    assert sizes_at(graded, np.array([0.7, 0.7])).max() <= 1e-3


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_size_of_zero_stops_short_of_rounding(tmp_path, dim):
    graded = create(tmp_path, dim, shift=1e7).graded(spot(1e7 + POINT[:dim], 0))
    assert 1e-6 < graded.incidence.mesh.cells.diameters.min() < 1e-4


def test_a_patch_holds_only_a_few_levels(tmp_path):
    graded = create(tmp_path, 3).graded(spot(POINT, 1e-6))
    for element in map(graded.element, range(0, len(graded), 9)):
        diameters = graded.patch(element, 0.3).mesh.cells.diameters
        assert diameters.max() < 100 * diameters.min()


@pytest.mark.slow
def test_a_tiny_mean_is_enclosed_sharply(tmp_path, monkeypatch):
    """u = sin(pi x) sin(pi y). The mesh is graded here, whatever the problem asks of it."""
    box, graded = np.add(POINT[:2], [[-5e-6], [5e-6]]), SimplexMesh.graded
    monkeypatch.setattr(
        simplex_config,
        "SimplexMesh",
        lambda *given: graded(SimplexMesh(*given), Features.of(box, 1e-5)),
    )
    config = {
        "domain": {"mesh": cube([4, 4]).write(tmp_path / "a.msh")},
        "coefficient": 1,
        "source": "2*pi**2*sin(pi*x)*sin(pi*y)",
        "fine": {"cells": 3},
        "quantities": {"sensor": {"mean": box.tolist()}},
    }
    found = run(config).quantities["sensor"]
    assert found["lower"] <= np.sin(np.pi * POINT[:2]).prod() <= found["upper"]
    assert found["upper"] - found["lower"] < 2e-3


def test_two_near_boxes_take_few_tetrahedra(tmp_path):
    box = np.add(POINT, [[-5e-4], [5e-4]])
    pair = Features.of(box, 3e-4) + Features.of(np.add(box, [0.013, -0.02, 0.007]), 1e-3)
    assert len(create(tmp_path, 3).graded(pair)) < 500
