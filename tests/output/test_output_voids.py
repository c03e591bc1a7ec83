"""Fields with voids: straight channels, whose solution is known, among pieces that are dropped."""

import meshio
import numpy as np
import pytest
from mpi4py import MPI
from test_output_fields import sample

import msfem_dolfinx as msfem

SPACING, LENGTH = 2e-6, 16 * 2e-6


def channels(dim):
    """The medium, and the same with NaN in voids and pockets. In 3D two channels share an edge."""
    values = np.zeros((16,) * dim if dim == 3 else (256, 16))
    if dim == 2:
        values[1:3], values[7] = 2, 5
        values[5, 3:6] = 1
    else:
        values[1, 1], values[2, 2], values[7:9, 3:5] = 2, 5, 1
        values[5, 5, 3:6] = 1
    return values, np.where(values.all(axis=-1, keepdims=True), values, np.nan)


def solve(dim, method, comm):
    """The result, u(x) and its slope."""
    values = channels(dim)[0]
    config = {"coefficient": {"array": values, "spacing": SPACING}, "output": {"pictures": False}}
    if method == "upscale":  # straight on the voxels
        result = msfem.upscale(config | {"upscale": {"directions": ["x"]}}, comm=comm)
        assert result.summary["local_solves"] == 0
        return result, lambda x: x, 1.0
    config |= {
        "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 3 * LENGTH}},
        "coarse": {"cells": [2, 4] if dim == 2 else 2},
        "fine": {"degree": 2 if dim == 2 else 1, "refine": 1, "assembly": method},
        "estimator": {"sharpen": 0},
    }
    return msfem.run(config, comm=comm), lambda x: 3 * x, 3.0


def check_channels(dim, method, folder, comm=MPI.COMM_SELF):
    (result, u, slope), kept = solve(dim, method, comm), channels(dim)[1]
    close = {"rtol": 0, "atol": 1e-5 * LENGTH}

    def coefficient(points):
        return kept[tuple((points[:, :dim] // SPACING).astype(int).T[::-1])]

    def solution(points):
        return u(points[:, 0]) + 0 * coefficient(points)

    centres = SPACING * (np.indices(kept.shape).reshape(dim, -1)[::-1].T + 0.5)
    np.testing.assert_allclose(result.to_array(), solution(centres).reshape(kept.shape), **close)
    points = centres + SPACING * np.random.default_rng(0).uniform(-0.49, 0.49, centres.shape)
    np.testing.assert_allclose(result.evaluate(points), solution(points), **close)
    on_a_wall = SPACING * np.array([4.5, 1, 1])[:dim]
    assert result.evaluate(on_a_wall) == pytest.approx(u(on_a_wall[0]), rel=1e-4)

    flux = result.flux_function()
    space = flux.function_space
    nodes = space.tabulate_dof_coordinates()[space.dofmap.list]
    expected = slope * coefficient(nodes.mean(axis=1))[:, None, None] * np.eye(dim)[0]
    assert comm.allreduce(len(nodes)) == np.isfinite(kept).sum()
    found = flux.x.array.reshape(-1, dim)[space.dofmap.list]
    assert np.abs(found - expected).max(initial=0) < 1e-3

    result.write(folder)
    read = meshio.read(f"{folder}/solution.xdmf")
    middles = read.points[read.cells[0].data].mean(axis=1)
    assert len(middles) == np.isfinite(kept).sum() * result._outcome.degree**dim
    np.testing.assert_allclose(read.cell_data["coefficient_cell_mean"][0], coefficient(middles))
    np.testing.assert_allclose(read.point_data["solution"], u(read.points[:, 0]), **close)

    layers = sample(result._outcome).layers
    shape = layers["solution"].shape
    at = ((np.indices(shape).T + 0.5001) / shape * kept.shape[::-1][:2]).astype(int).T
    plane = kept if dim == 2 else kept[8]
    for layer in layers.values():
        np.testing.assert_array_equal(np.isnan(layer), np.isnan(plane[at[1], at[0]]))


@pytest.mark.parametrize(
    ("dim", "method"), [(2, "dolfinx"), (2, "upscale"), (3, "tensor"), (3, "upscale")]
)
def test_voids_and_dropped_pieces_are_empty(dim, method, tmp_path):
    check_channels(dim, method, tmp_path)


def on_ranks(folder):
    for method in ("tensor", "upscale"):
        check_channels(2, method, f"{folder}/{method}", MPI.COMM_WORLD)


def test_ranks_that_hold_only_voids_take_part(mpirun, tmp_path):
    script = f"import test_output_voids as t; t.on_ranks({str(tmp_path)!r})"
    process = mpirun(2, "-m", "mpi4py", "-c", script)
    assert process.returncode == 0, process.stderr


def test_a_sample_that_does_not_percolate_can_be_written_and_shown(tmp_path):
    values = np.ones((6, 6))
    values[:, 3] = 0
    config = {
        "coefficient": values,
        "upscale": {"directions": ["x"]},
        "output": {"pictures": False},
    }
    result = msfem.upscale(config, comm=MPI.COMM_SELF, output=tmp_path)
    assert result.effective["xx"] == {"lower": 0, "upper": 0}
    assert np.isnan(result.to_array()[:, 3]).all() and np.isnan(result.evaluate([3.5, 1]))
    assert all(axes.images[0].get_array().mask.all() for axes in result.plot().axes)
    assert not result.flux_function().x.array.size
    assert result.summary["timings"]["output"] and not list(tmp_path.glob("solution.*"))
