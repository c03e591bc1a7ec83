"""The XDMF files, the sampled pictures and the DOLFINx function, on fields known in closed form."""

import errno
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from PIL import Image
from synthetic_outcome import DIMENSIONS, ERROR_DENSITY, HISTORY, make_outcome, solution

import dolfinx

from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import reference_cell
from msfem_dolfinx.output import vtu
from msfem_dolfinx.output.convergence import curves
from msfem_dolfinx.output.figures import draw_layers
from msfem_dolfinx.output.raster import Raster
from msfem_dolfinx.output.spool import Spool, spread_arrays
from msfem_dolfinx.result import Result


def read_xdmf(path):
    """Each grid's arrays, found only through what the XML declares."""
    grids = []
    for grid in ElementTree.parse(path).iterfind(".//Grid[@GridType='Uniform']"):
        arrays = {}
        for node in grid:
            item = node.find("DataItem")
            name, dataset = item.text.split(":")
            with h5py.File(path.parent / name) as file:
                values = file[dataset][:]
            assert item.get("Dimensions") == " ".join(map(str, values.shape))
            assert item.get("NumberType") == {"f": "Float", "i": "Int"}[values.dtype.kind]
            arrays[node.get("Name", node.tag)] = values
        grids.append(arrays)
    return grids


def sample(outcome):
    raster = Raster(outcome)
    for field in outcome.fields():
        raster.add_element(field)
    return raster.gather()


def pixel_centres(image):
    """(x pixels[, y pixels], d) coordinates."""
    shape = image.layers["solution"].shape
    counts = (*shape, 1)[: len(image.axes)]
    fractions = (np.moveaxis(np.indices(counts), 0, -1) + 0.5) / counts
    return (image.box[0] + fractions * (image.box[1] - image.box[0])).reshape(*shape, -1)


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_xdmf_holds_the_fields_across_several_blocks(cell, tmp_path):
    outcome, dim = make_outcome(cell), DIMENSIONS[cell]
    Result(outcome, "run").write(tmp_path)

    (grid,) = read_xdmf(tmp_path / "solution.xdmf")
    centres = grid["Geometry"][grid["Topology"]].mean(axis=1)
    assert len(centres) == sum(len(field.cells) * field.degree**dim for field in outcome.fields())
    np.testing.assert_allclose(grid["solution"], solution(grid["Geometry"][:, :dim]))
    np.testing.assert_allclose(grid["flux_cell_mean"], centres, atol=1e-12)
    np.testing.assert_array_equal(grid["element"], np.floor(1.5 * (centres[:, 0] - 1)))
    np.testing.assert_array_equal(grid["coefficient_cell_mean"], 1 + grid["element"])
    volume = np.prod(outcome.box[1] - outcome.box[0])
    assert np.sum(grid["error"] ** 2) == pytest.approx(ERROR_DENSITY**2 * volume)
    (elements,) = read_xdmf(tmp_path / "elements.xdmf")
    np.testing.assert_array_equal(elements["error"], outcome.maps.values["error"])


def test_a_file_system_without_locks_gets_the_fields(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr("fcntl.lockf", refuse)
    test_xdmf_holds_the_fields_across_several_blocks("quadrilateral", tmp_path)


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron", "hexahedron"])
def test_xdmf_cells_have_vtk_vertex_order(cell, tmp_path):
    Result(make_outcome(cell), "run").write(tmp_path)
    (grid,) = read_xdmf(tmp_path / "solution.xdmf")
    corners = grid["Geometry"][grid["Topology"]]
    if cell == "tetrahedron":
        assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()
    else:
        ring = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
        expected = (ring + [[x, y, 1] for x, y, _ in ring])[: corners.shape[1]]
        assert (np.sign(corners - corners[:, :1]) == expected).all()


def check_readers(folder, outcome):
    """meshio and DOLFINx, on all of the outcome's ranks, see one mesh that fills the box."""
    dim, volume = len(outcome.axes), np.prod(outcome.box[1] - outcome.box[0])
    read = meshio.read(folder / "solution.xdmf")
    np.testing.assert_allclose(read.point_data["solution"], solution(read.points[:, :dim]))
    centres = read.points[read.cells[0].data].mean(axis=1)
    np.testing.assert_allclose(read.cell_data["flux_cell_mean"][0], centres, atol=1e-12)
    # ParMETIS cannot share out fewer cells than there are ranks, so each reads all the elements.
    for name, comm in (("solution", outcome.comm), ("elements", MPI.COMM_SELF)):
        with dolfinx.io.XDMFFile(comm, folder / f"{name}.xdmf", "r") as file:
            mesh = file.read_mesh()
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :dim]
        corners = corners[: mesh.topology.index_map(dim).size_local]
        own = Cells.from_corners(reference_cell(outcome.cell), corners).measures
        assert comm.allreduce(own.sum()) == pytest.approx(volume)


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_meshio_and_dolfinx_read_the_files(cell, tmp_path):
    outcome = make_outcome(cell)
    Result(outcome, "run").write(tmp_path)
    check_readers(tmp_path, outcome)


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_the_vtu_file_has_every_node_of_every_degree(cell, tmp_path):
    outcome = make_outcome(cell, fine=2)
    Result(outcome, "run").write(tmp_path)
    read = meshio.read(tmp_path / "solution.vtu")
    values = read.point_data["solution"].ravel()
    np.testing.assert_allclose(values, solution(read.points[:, : DIMENSIONS[cell]]))
    assert len(values) == sum(field.cell_solution.size for field in outcome.fields())
    assert {block.type for block in read.cells} == {
        f"VTK_LAGRANGE_{cell.upper()}".replace("INTERVAL", "CURVE")
    }
    for block, means in zip(read.cells, read.cell_data["flux_cell_mean"], strict=True):
        nodes = read.points[block.data]
        np.testing.assert_allclose(nodes.mean(axis=1), means, atol=1e-14)
        if cell == "tetrahedron":
            assert (np.linalg.det(nodes[:, 1:4] - nodes[:, :1]) > 0).all()


@pytest.mark.parametrize("ranks", [2, 3, 7])
@pytest.mark.parametrize("fine", [1, 2, 3])
def test_the_ranks_parts_of_the_vtu_file_join_at_any_byte(fine, ranks, tmp_path):
    outcome = make_outcome("interval", elements=5, fine=fine)
    Result(outcome, "run").write(tmp_path / "one")
    with ExitStack() as stack:
        spools = [stack.enter_context(closing(Spool(tmp_path))) for _ in range(ranks)]
        for field in outcome.fields():
            vtu.add_field(spools[field.index * ranks // 5], field, outcome.axes)
        shapes = [spool.shapes for spool in spools]
        offsets = vtu.lay_out(tmp_path, spread_arrays(shapes, 0))
        for rank in reversed(range(ranks)):
            vtu.fill(tmp_path, spools[rank], spread_arrays(shapes, rank), offsets)
    assert (tmp_path / vtu.FILE).read_bytes() == (tmp_path / "one" / vtu.FILE).read_bytes()


def test_a_quadratic_brick_has_the_node_order_of_its_file_version(tmp_path):
    Result(make_outcome("hexahedron", elements=1, fine=1), "run").write(tmp_path)
    read = meshio.read(tmp_path / "solution.vtu")
    nodes = read.points[read.cells[0].data[0]]
    upright_edges = (nodes[[0, 1, 3, 2]] + nodes[[4, 5, 7, 6]]) / 2
    np.testing.assert_allclose(nodes[16:20], upright_edges)


def test_a_vertical_section_keeps_its_axes(tmp_path):
    Result(make_outcome("quadrilateral", axes=("x", "z")), "run").write(tmp_path)
    (grid,) = read_xdmf(tmp_path / "solution.xdmf")
    assert not grid["Geometry"][:, 1].any() and not grid["flux_cell_mean"][:, 1].any()
    np.testing.assert_allclose(grid["solution"], solution(grid["Geometry"][:, [0, 2]]))


@pytest.mark.slow
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_every_pixel_has_the_value_at_its_centre(cell):
    image = sample(make_outcome(cell, elements=4))
    x = pixel_centres(image)
    np.testing.assert_allclose(image.layers["solution"], solution(x), atol=1e-4)
    np.testing.assert_array_equal(image.layers["coefficient"], np.floor(2 * x[..., 0] + 1e-9) - 1)
    np.testing.assert_allclose(image.layers["error_density"], ERROR_DENSITY)
    np.testing.assert_allclose(image.layers["error"], (image.layers["coefficient"] + 1) / 2)


def test_pixels_outside_the_domain_stay_blank():
    outcome = make_outcome("triangle")
    image = sample(replace(outcome, box=np.array([[1.0, -1.0], [3.0, 1.0]])))
    for layer in image.layers.values():
        np.testing.assert_array_equal(np.isnan(layer), pixel_centres(image)[..., 1] > 0)


def test_a_picture_shows_the_field_upright():
    image = sample(make_outcome("quadrilateral"))
    figure = draw_layers(image, ["solution"])
    (shown,) = figure.axes[0].images
    assert shown.origin == "lower" and tuple(shown.get_extent()) == (1, 3, -1, 0)
    assert shown.get_array()[0, -1] == pytest.approx(solution(np.array([3.0, -1.0])), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_an_adaptive_run_gets_all_pictures_from_one_pass(cell, tmp_path):
    outcome = make_outcome(cell, history=HISTORY, config={"adapt": {"tolerance": 0.05}})
    once = [outcome.fields()]
    Result(replace(outcome, fields=once.pop), "run").write(tmp_path)
    names = {"overview", "solution", "flux", "coefficient", "error", "maps", "convergence"}
    assert {path.stem for path in tmp_path.glob("*.png")} == names
    for name in names:
        with Image.open(tmp_path / f"{name}.png") as picture:
            assert np.asarray(picture.convert("L")).std() > 5


def test_convergence_picture_plots_the_history():
    summary = {"history": HISTORY, "config": {"adapt": {"tolerance": 0.05}}}
    shown = curves(summary)["Relative accuracy, %"]
    assert shown["error bound"] == [100 * step["relative_error_bound"] for step in HISTORY]
    assert set(shown["tolerance"]) == {5}


def test_no_field_is_rebuilt_when_none_is_wanted(tmp_path):
    outcome = make_outcome("interval", config={"output": {"fields": False, "pictures": False}})
    Result(replace(outcome, fields=None), "run").write(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["summary.json"]


def check_function(cell, comm, elements):
    outcome = make_outcome(cell, comm, elements=elements)
    function = Result(outcome, "run").function()
    space = function.function_space
    nodes = space.tabulate_dof_coordinates()[:, : DIMENSIONS[cell]]
    np.testing.assert_allclose(function.x.array, solution(nodes), atol=1e-12)
    assert space.ufl_element().degree == 3
    own_cells = sum(len(field.cells) for field in outcome.fields())
    assert space.mesh.topology.index_map(DIMENSIONS[cell]).size_local == own_cells
    return function


@pytest.mark.parametrize("cell", DIMENSIONS)
def test_function_is_the_solution_whatever_the_degrees(cell):
    check_function(cell, MPI.COMM_SELF, elements=3)


def test_function_can_be_integrated():
    function = check_function("quadrilateral", MPI.COMM_SELF, elements=2)
    integral = dolfinx.fem.assemble_scalar(dolfinx.fem.form(function * ufl.dx))
    assert integral == pytest.approx(26 / 3 + 4 - 3)


def write_on_ranks(folder):
    outcome = make_outcome("triangle", MPI.COMM_WORLD, elements=2)
    Result(outcome, "run").write(folder)
    check_readers(Path(folder), outcome)
    check_function("triangle", MPI.COMM_WORLD, elements=2)
    image = sample(outcome)
    if outcome.comm.rank == 2:
        np.save(f"{folder}/pixels.npy", image.layers["solution"])


def test_three_ranks_with_two_elements_write_what_one_rank_writes(mpirun, tmp_path):
    script = f"import test_output_fields as t; t.write_on_ranks({str(tmp_path / 'many')!r})"
    (tmp_path / "script.py").write_text(script)
    process = mpirun(3, "-m", "mpi4py", tmp_path / "script.py")
    assert process.returncode == 0, process.stderr
    outcome = make_outcome("triangle", elements=2)
    Result(outcome, "run").write(tmp_path / "one")

    (whole,) = read_xdmf(tmp_path / "one" / "solution.xdmf")
    (joined,) = read_xdmf(tmp_path / "many" / "solution.xdmf")
    for name in ("Geometry", "Topology", "solution", "flux_cell_mean", "error"):
        np.testing.assert_array_equal(joined[name], whole[name])
    (elements,) = read_xdmf(tmp_path / "many" / "elements.xdmf")
    np.testing.assert_array_equal(elements["error"], outcome.maps.values["error"])
    many, one = ((tmp_path / name / "solution.vtu").read_bytes() for name in ("many", "one"))
    assert many == one
    pixels = np.load(tmp_path / "many" / "pixels.npy")
    np.testing.assert_array_equal(pixels, sample(outcome).layers["solution"])
