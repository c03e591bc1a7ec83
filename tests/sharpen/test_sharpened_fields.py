"""The sharpened pair as the result: at points, in arrays, in stacks and in pictures."""

from itertools import permutations

import numpy as np
import pytest
import tifffile
from mpi4py import MPI

import msfem_dolfinx as msfem
from msfem_dolfinx.output.raster import Raster
from msfem_dolfinx.output.report import percent

ENDS = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
METHODS = [{"method": "voxels"}, {"fine": {"degree": 1, "assembly": "tensor"}}]
BOARD = 9.0 ** (np.indices((4, 4)).sum(axis=0) % 2)


def driven(values, method, comm=MPI.COMM_SELF, **keys):
    config = {"coefficient": values, "source": 0, "boundary": ENDS} | method | keys
    return msfem.run(config | {"quantities": {"rate": {"flux": "xmax"}}}, comm=comm)


def sharpened_bound(result):
    return result.summary["sharpening"]["relative_error_bound"]


@pytest.mark.parametrize("method", METHODS)
def test_the_potential_at_points_has_the_sharpened_error(method):
    """Its bilinear interpolant on a graded grid exceeds the board's energy, 3, by its own error."""
    result, near = driven(BOARD, method), np.append(0, np.geomspace(1e-6, 0.5, 44))
    line = np.unique(np.add.outer(np.arange(4), np.append(near, 1 - near)))
    u, h = result.evaluate(np.stack(np.meshgrid(line, line), axis=2)), np.diff(line)
    k, energy = BOARD[np.ix_(*[(line[:-1] + h / 2).astype(int)] * 2)], 0
    for own in (u, u.T):
        a, b = np.diff(own)[:-1], np.diff(own)[1:]
        energy += (k * (a * a + a * b + b * b) / 3 * h[:, None] / h).sum()
    error = np.sqrt(1 - 3 / energy)
    assert error < 0.08 and result.error_lower_bound > 0.2 * result.energy_norm
    assert sharpened_bound(result) < 0.08 and error < sharpened_bound(result) + 0.02
    means = (u[1:, 1:] + u[1:, :-1] + u[:-1, 1:] + u[:-1, :-1]) / 4 * np.outer(h, h)
    means = means.reshape(4, len(h) // 4, 4, -1).sum(axis=(1, 3))
    assert result.to_array() == pytest.approx(means, abs=3e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(12, 14), (5, 6, 7)])
def test_each_slice_carries_the_certified_flux(method, shape):
    values = 1.0 * (np.random.default_rng(0).random(shape) > 0.25)
    result = driven(values, method)
    sums = result.flux_array()[..., 0].reshape(-1, shape[-1]).sum(axis=0)
    assert sums == pytest.approx(np.full(shape[-1], result.quantities["rate"]["value"]), rel=0.02)
    assert np.ptp(sums) < 1e-10 * sums[0]
    assert sharpened_bound(result) < result.relative_error_bound / 1.5
    assert "of the sharpened solution" in str(result) and "on the mesh" in str(result)


@pytest.mark.parametrize(("method", "graded"), [(0, False), (1, False), (1, True)])
def test_the_error_map_is_that_of_the_sharpened_bound(method, graded):
    spot = {"spot": {"mean": [[1.3, 1.3], [1.31, 1.32]] if graded else [[1, 1], [2, 2]]}}
    config = {"coefficient": BOARD**2, "source": 0, "boundary": ENDS, "quantities": spot}
    result = msfem.run(config | METHODS[method])
    raster = Raster(result._outcome)
    for field in raster.fields():
        raster.add_element(field)
    layers = raster.gather().layers
    # The exact norm is 3, the root of the geometric mean, and the error adds to it in squares.
    error, bound = 4 * np.sqrt(np.mean(layers["error_density"] ** 2)), sharpened_bound(result)
    assert 0.9999 * 3 * bound <= error <= 1.0001 * 3 * bound / np.sqrt(1 - bound**2)
    centres = (np.arange(600)[[77, 130, 400]] + 0.5) / 150
    expected = result.evaluate(np.column_stack([centres, centres]))
    assert layers["solution"].diagonal()[[77, 130, 400]] == pytest.approx(expected, abs=5e-3)
    means = np.linalg.norm(result.flux_array(), axis=2).T
    assert layers["flux"][75::150, 75::150] == pytest.approx(means)
    titles = [axes.get_title() for axes in result.plot().axes]
    assert titles[3] == f"Error density\n({percent(bound)} in all)"


def test_the_sharpened_faces_balance_after_steps_in_single_precision(monkeypatch):
    """And on halved voxels."""
    monkeypatch.setattr("msfem_dolfinx.sharpen.space._SINGLE_VOXELS", 0)
    asked = {"adapt": {"tolerance": 1e-4, "max_iterations": 10}}
    result = driven(BOARD**3, METHODS[0], **asked)
    assert result.summary["fine_cells"] > BOARD.size
    along_x, along_y = result.face_fluxes()
    assert np.abs(np.diff(along_x, axis=1) + np.diff(along_y, axis=0)).max() < 1e-12
    assert along_x.sum(axis=0) == pytest.approx(27, rel=0.01)


def test_where_nothing_holds_it_the_sharpened_potential_has_the_mean_zero():
    boundary = {"xmin": {"neumann": -1}, "xmax": {"neumann": 1}}
    for method in METHODS:
        found = driven(
            np.pad(BOARD, ((0, 1), (0, 2)), constant_values=2), method, boundary=boundary
        )
        assert abs(found.to_array().mean()) < 1e-12 and np.ptp(found.to_array()) > 1


def stacked(folder, kind, comm=MPI.COMM_SELF, order="zyx"):
    """Of a cropped scan whose labels show in the solution: it is NaN in the voids."""
    labels = (np.random.default_rng(0).random((7, 19, 10)) > 0.5).astype(np.uint8)
    labels[::2] = labels[:, ::2] = 1  # so that no piece is dropped
    if comm.rank == 0:
        tifffile.imwrite(folder / "scan.tif", labels, photometric="minisblack")
    comm.Barrier()
    crop = dict(zip(order, [[1, 6], [2, 19], [0, 9]], strict=True))
    spacing = [[5e-6, 2e-6, 3e-6][order.index(axis)] for axis in "xyz"]
    medium = {"file": folder / "scan.tif", "order": order, "crop": crop, "spacing": spacing}
    output = {"arrays": kind, "fields": False, "pictures": False}
    result = driven(medium | {"phases": {0: 0, 1: 1}}, METHODS[0], comm, output=output)
    result.write(folder / "out", overwrite=True)
    read, suffix = (np.load, "npy") if kind == "npy" else (tifffile.imread, "tif")
    solution, *fluxes = (
        read(folder / "out" / f"{name}.{suffix}")
        for name in ("solution", "flux_x", "flux_y", "flux_z")
    )
    assert (
        solution.dtype == np.float32
        and (np.isnan(solution) == ~labels[1:6, 2:, :9].astype(bool)).all()
    )
    assert np.array_equal(solution, result.to_array().astype("f"), equal_nan=True)
    assert np.array_equal(np.stack(fluxes, axis=3), result.flux_array().astype("f"))
    return result


@pytest.mark.parametrize("order", ["".join(own) for own in permutations("xyz")])
def test_a_stack_lies_on_the_scan_and_has_its_spacing(order, tmp_path):
    stacked(tmp_path, "tiff", order=order)
    with tifffile.TiffFile(tmp_path / "out" / "solution.tif") as file:
        assert file.imagej_metadata["spacing"] == pytest.approx(5e-6)
        assert file.pages[0].resolution == pytest.approx((1 / 3e-6, 1 / 2e-6))


def test_other_arrays_replace_the_stacks(tmp_path):
    stacked(tmp_path, "tiff")
    stacked(tmp_path, "npy")
    assert not list((tmp_path / "out").glob("*.tif"))


@pytest.mark.parametrize(("size", "unit"), [(0.5, "um"), (1e-12, "1e-12 um")])
def test_a_stack_keeps_the_unit_and_the_direction_of_its_file(size, unit, tmp_path):
    """The file's rows run down along y."""
    values = np.exp(np.random.default_rng(0).normal(size=(4, 6)))
    values[0, 1] = 0
    header = ["NRRD0004", "type: double", "dimension: 2", "sizes: 6 4", "endian: little"]
    header += [
        "encoding: raw",
        "space dimension: 2",
        'space units: "um" "um"',
    ]
    header += [f"space directions: ({size},0) (0,-{size})", "", ""]
    (tmp_path / "a.nrrd").write_bytes("\n".join(header).encode() + values.tobytes())
    output = {"arrays": "tiff", "fields": False, "pictures": False}
    msfem.upscale(
        {"coefficient": {"file": tmp_path / "a.nrrd"}, "output": output}, output=tmp_path / "out"
    )
    with tifffile.TiffFile(tmp_path / "out" / "solution.tif") as file:
        assert (np.isnan(file.asarray()) == (values == 0)).all()
        assert file.imagej_metadata["unit"] == unit


def test_a_unit_is_written_as_imagej_escapes_it(tmp_path):
    given = {"imagej": True, "resolution": (2, 2), "metadata": {"unit": "\\u00B5m"}}
    tifffile.imwrite(tmp_path / "a.tif", np.ones((3, 4), "f"), **given)
    config = {"coefficient": {"file": tmp_path / "a.tif"}, "method": "voxels"}
    msfem.run(config | {"output": {"arrays": "tiff", "pictures": False}}, output=tmp_path / "out")
    with tifffile.TiffFile(tmp_path / "out" / "flux_y.tif") as file:
        assert file.imagej_metadata["unit"] == "\\u00B5m" and file.pages[0].resolution == (2, 2)


def test_arrays_need_voxels():
    with pytest.raises(msfem.InputError, match=r"output\.arrays: has one value per voxel"):
        msfem.run({"coefficient": "1 + x", "output": {"arrays": "npy"}})


def on_ranks(folder):
    comm = MPI.COMM_WORLD
    stacked(folder, "tiff", comm)
    values, points = np.tile(BOARD, (10, 17)), np.random.default_rng(comm.rank).random((20, 2)) * 40
    for method in METHODS:
        together, alone = (driven(values, method, own) for own in (comm, MPI.COMM_SELF))
        assert together.evaluate(points) == pytest.approx(alone.evaluate(points), abs=1e-4)
        assert together.flux_array() == pytest.approx(alone.flux_array(), abs=1e-4)
    together.plot()


def test_ranks_give_the_same_fields(mpirun, tmp_path):
    code = (
        f"import pathlib, test_sharpened_fields as t; t.on_ranks(pathlib.Path({str(tmp_path)!r}))"
    )
    done = mpirun(3, "-m", "mpi4py", "-c", code)
    assert done.returncode == 0, done.stderr
