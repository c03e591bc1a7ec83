"""What a file says that could change the medium is applied, or else refused with the way out."""

import gzip

import h5py
import numpy as np
import pytest
import scipy.io
import test_media_metadata
import test_media_text
import tifffile
from media_writers import words
from PIL import Image
from test_media import medium
from test_media_metadata import LABELS, LAYERS, PHASES, RAMP, told, write_png
from test_media_voxels import whole

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.mesh.readers.gmsh import read_gmsh

read, hdf5, tiff = test_media_text.read, test_media_metadata.hdf5, test_media_metadata.tiff

CELLS = [(i, j, k, LAYERS[k, j, i]) for k in range(5) for j in range(6) for i in range(8)]
MHD = "ObjectType = Image\nNDims = 3\nElementType = MET_UCHAR\nDimSize = 8 6 5\nElementDataFile = "
NRRD = "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 8 6 5\n"
VTK = "# vtk DataFile Version 3.0\nk\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 9 7 6\n"
VTK += "ORIGIN 0 0 0\nSPACING 1 1 1\nCELL_DATA 240\nSCALARS k float 1\nLOOKUP_TABLE default\n"


def is_layers(read):
    return np.array_equal(whole(read), LAYERS.T)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (
            "x,y,k\n0,0,1\n1,0,2\n,1,3\n1,1,4\n",
            {"columns": "k"},
            "line 4, field 1: the cell is empty",
        ),
        ("7,20,30\n--,2,3\n4,5,6\n", {}, "line 2, field 1: '--' is not a number"),
        ("7 20\n-- --\n4 5\n", {}, "line 2, field 1: '--' is not a number"),
        ("7\n--\n4\n", {}, "line 2, field 1: '--' is not a number"),
        ("7;20\n#;2\n4;5\n", {}, "line 2, field 1: '#' is not a number"),
        ("x,y,facies,k\n0,0,silt,1\n1,0,sand,2\n", {}, "text 'facies', choose .* by `columns`"),
    ],
)
def test_a_faulty_cell_is_named(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


def test_dashes_still_start_a_comment(read):
    assert whole(read("--\n-- 2 rows\n7 20\n-----\n4 5\n")).T.tolist() == [[7, 20], [4, 5]]


@pytest.mark.parametrize("keys", [{}, {"shape": [8, 6, 5], "columns": [3]}, {"columns": "PERMX"}])
def test_petrels_indices_place_the_rows(read, keys):
    names = "".join(f"{name} unit1 scale1\n" for name in ("i_index", "j_index", "k_index", "PERMX"))
    rows = "".join(f"{i + 1} {j + 1} {5 - k} {value * (5 - k)} \n" for i, j, k, value in CELLS)
    values = whole(read(f"PETREL: Properties\n4\n{names}{rows}", "a.gslib", **keys))
    assert np.array_equal(values, LAYERS.T * np.arange(1, 6))


def test_dicom_may_start_like_tiff(read):
    with pytest.raises(InputError, match="DICOM is not read"):
        read(b"II*\0".ljust(128, b"\0") + b"DICM" + bytes(99), "a.dcm")


def test_dream3d_units_are_those_of_lengths(tmp_path):
    with h5py.File(tmp_path / "a.dream3d", "w") as file:
        file["Image/CellData/Phases"] = LABELS[..., None]
        file["Image"].attrs.update(Units=np.uint32([6]), _SPACING=np.float32([0.5] * 3))
    read = medium({"file": tmp_path / "a.dream3d", "phases": PHASES})
    assert "units: lengths in um" in read.description and read.box[1].tolist() == [4, 3, 2.5]


def test_lists_of_widths_and_coordinates_beside_an_array(tmp_path, hdf5):
    lines = {"dz": np.arange(1.0, 6), "y": 2.0 * np.arange(7), "x": 0.25 + 0.5 * np.arange(8)}
    np.savez(tmp_path / "a.npz", k=LAYERS, **lines)
    scipy.io.savemat(tmp_path / "a.mat", {"k": LAYERS, **lines})
    files = [medium({"file": tmp_path / name}) for name in ("a.npz", "a.mat")]
    for read in (hdf5(LAYERS, **lines), *files):
        assert read.faces[2].tolist() == [0, 1, 3, 6, 10, 15] and read.box[1, :2].tolist() == [
            4,
            12,
        ]


@pytest.mark.parametrize(
    ("name", "value", "keys"),
    [
        ("dz", [1, 2, 3], {"spacing": 1}),
        ("x", [0, 1, 2, 3, 4], {"spacing": 1}),
        ("resolution", "2.5 um", {"spacing": 1}),
        ("RescaleSlope", 2, {"transform": "value"}),
        ("scale", "log10", {"transform": "value"}),
    ],
)
def test_attributes_that_are_not_applied(hdf5, name, value, keys):
    with pytest.raises(InputError, match=rf"attribute {name}\. .*`ignore: \[{name}\]`"):
        hdf5(LAYERS, **{name: value})
    assert is_layers(hdf5(LAYERS, keys, **{name: value}))
    assert is_layers(hdf5(LAYERS, {"ignore": [name]}, **{name: value}))


def test_attributes_that_change_nothing(hdf5):
    assert is_layers(hdf5(LAYERS, slope=1, intercept=0, offset=0, pixel_type="float", x=7))
    assert is_layers(hdf5(LAYERS, dx=1, dy=1, dz=1, resolution=400))


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("keys", [{}, {"shape": [8, 6, 5]}])
def test_a_list_of_cells_as_in_mrst(tmp_path, columns, keys):
    perm = np.outer(LAYERS.ravel(), [1, 2, 3][:columns])
    grid = {} if keys else {"cartDims": [8.0, 6, 5]}
    scipy.io.savemat(tmp_path / "a.mat", {"perm": perm, **grid})
    read = medium({"file": tmp_path / "a.mat", "dataset": "perm", **keys})
    assert np.array_equal(whole(read), np.multiply.outer(LAYERS.T, [1, 2, 3][:columns]).squeeze())
    assert not read.warnings


def test_a_list_of_cells_needs_its_grid(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"perm": np.ones((240, 3))})
    with pytest.raises(InputError, match="looks like a list of cells"):
        medium({"file": tmp_path / "a.mat"})


@pytest.mark.parametrize("name", ["a.raw", "a.raw.gz"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_gzipped_data_of_a_metaimage(tmp_path, read, name, encoding):
    (tmp_path / "a.raw.gz").write_bytes(gzip.compress(LABELS.tobytes()))
    assert is_layers(
        read(f"{MHD}{name}\r\n# no command\r\n".encode(encoding), "a.mhd", phases=PHASES)
    )


def test_commands_after_a_metaimage_header(tmp_path, read):
    LABELS.tofile(tmp_path / "a.raw")
    header = f"{MHD}a.raw\n\ncropD 0 0 0  4 6 5\n"
    with pytest.raises(InputError, match=r"command cropD.*`ignore: \[cropD\]`"):
        read(header, "a.mhd")
    assert is_layers(read(header, "a.mhd", phases=PHASES, ignore=["cropd"]))


@pytest.fixture(params=["NETCDF4", "NETCDF3_CLASSIC"])
def netcdf(request, tmp_path):
    """Each variable is (dimensions, values, attributes), and k is the medium."""

    def read(keys=None, attributes=None, **variables):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.nc"
        with pytest.importorskip("netCDF4").Dataset(path, "w", format=request.param) as file:
            file.setncatts(attributes or {})
            for name, count in zip(variables["k"][0], LAYERS.shape, strict=True):
                file.createDimension(name, count)
            for name, (dimensions, values, own) in variables.items():
                file.createVariable(name, "f8", tuple(dimensions))[:] = values
                file[name].setncatts(own)
        return medium({"file": path, "dataset": "k", **(keys or {})})

    return read


def test_auxiliary_coordinates_give_the_sizes(netcdf):
    lines = {
        "xc": ("i", np.arange(8) / 2),
        "yc": ("j", range(6)),
        "zc": ("n", [1, 3, 5, 7.5, 10.5]),
    }
    lines = {name: (*line, {"units": "m"}) for name, line in lines.items()}
    read = netcdf(k=("nji", LAYERS, {"coordinates": "zc yc xc"}), n=("n", range(5), {}), **lines)
    assert read.faces[2].tolist() == [0, 2, 4, 6, 9, 12] and read.box[1, :2].tolist() == [4, 6]


def test_coordinates_that_vary_along_several_axes(netcdf):
    variables = {"k": ("nji", LAYERS, {"coordinates": "lon"}), "lon": ("ji", RAMP, {})}
    with pytest.raises(InputError, match=r"lon varies.*`spacing`.*`ignore: \[coordinates\]`"):
        netcdf(**variables)
    assert is_layers(netcdf({"spacing": 1}, **variables))


def test_a_global_scale_packs_no_variable(netcdf):
    assert is_layers(netcdf(attributes={"scale_factor": 0.9996}, k=("zyx", LAYERS, {})))


def test_layer_numbers_are_no_lengths(netcdf):
    lines = {key: (key, 100.0 * np.arange(n), {"units": "m"}) for key, n in (("x", 8), ("y", 6))}
    read = netcdf(k=(["layer", *"yx"], LAYERS, {}), layer=(["layer"], range(5), {}), **lines)
    assert is_layers(read) and "z has no voxel size" in read.warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("name", "header"), [("a.nrrd", NRRD + "encoding: ascii\n\n"), ("a.vtk", VTK)]
)
def test_text_volumes_as_editors_save_them(read, name, header, encoding, end):
    pytest.importorskip("vtkmodules")
    content = f"{header}{words(LAYERS.astype(int))}\n".replace("\n", end).encode(encoding)
    assert is_layers(read(content, name))


@pytest.mark.parametrize("key", ["centers", "centerings"])
def test_nrrd_centres(read, key):
    header = f"{NRRD}encoding: raw\naxis mins: 0 0 0\naxis maxs: 4 5 4\n{key}: cell node node\n\n"
    assert read(header.encode() + LABELS.tobytes(), "a.nrrd").box[1].tolist() == [4, 6, 5]


def test_a_quantised_nrrd(read):
    content = f"{NRRD}encoding: raw\nold min: 3\nold max: 9\n\n".encode() + LABELS.tobytes()
    with pytest.raises(InputError, match=r"quantised.*`transform`"):
        read(content, "a.nrrd")
    assert is_layers(read(content, "a.nrrd", phases=PHASES))


@pytest.mark.parametrize("planes", [[2, 0, 1], [2, 0]])
def test_ome_planes_lie_where_tiffdata_puts_them(tmp_path, planes):
    data = "".join(f'<TiffData IFD="{k}" FirstZ="{z}"/>' for k, z in enumerate(planes))
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="double" SizeX="8" SizeY="6" '
        f'SizeZ="3" SizeC="1" SizeT="1">{data}</Pixels></Image></OME>'
    )
    path, options = tmp_path / "a.ome.tif", {"metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(path, np.add.outer(planes, RAMP), description=xml, **options)
    if len(planes) == 3:
        assert whole(medium({"file": path}))[0, 0].tolist() == [1, 2, 3]
    else:
        with pytest.raises(InputError, match="has 2 of 3 pages"):
            medium({"file": path})


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"extratags": [(274, "H", 1, 4, True)]}, "Orientation"),
        ({"metadata": {"voxel_size": [1, 2]}}, "voxel_size"),
        ({"imagej": True, "metadata": {"cf": 4, "c0": 1, "c1": 2}}, "calibration"),
    ],
)
def test_what_a_tiff_says_and_is_not_applied(tiff, options, name):
    with pytest.raises(InputError, match=rf"`ignore: \[{name}\]`"):
        tiff(RAMP.astype("f4"), **options)
    assert np.array_equal(whole(tiff(RAMP.astype("f4"), {"ignore": [name]}, **options)), RAMP.T)


def test_pixels_that_are_not_square(tmp_path, tiff):
    keys = write_png(tmp_path / "a.png", [1, 2, 3], 8, 0, pHYs=b"\0\0\0\4\0\0\0\1\0")
    assert medium(keys).box[1].tolist() == [3, 8]
    assert tiff(RAMP, resolution=(300, 150)).box[1].tolist() == [8, 12]


@pytest.mark.parametrize(("mode", "values"), [("1", [0, 255]), ("RGB", [0, 255]), ("P", [0, 1])])
def test_bmp_images(tmp_path, mode, values):
    image = Image.fromarray(LABELS[0] - 1)
    image.putpalette([255, 0, 0, 0, 0, 255] if mode == "P" else [0, 0, 0, 255, 255, 255])
    image.convert(mode).save(tmp_path / "a.bmp")
    read = medium({"file": tmp_path / "a.bmp"})
    assert whole(read)[[0, -1], 0].tolist() == values
    assert mode != "P" or "palette: 0 #ff0000, 1 #0000ff" in told(read)


def test_a_bmp_preview_is_no_slice(tmp_path):
    for name in ("s1.png", "s2.png", "s_spr.bmp"):
        Image.fromarray(LABELS[0]).save(tmp_path / name)
    assert medium({"file": tmp_path}).shape == (8, 6, 2)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("rock_8x6x5_u8.raw", "u1"),
        ("8x6x5_uint16_2.5x2.5um.raw", "<u2"),
        ("k_f32be_8x6x5.bin", ">f4"),
    ],
)
def test_the_name_of_a_raw_file_gives_its_shape_and_type(read, name, dtype):
    content = LAYERS.astype(dtype).tobytes()
    assert is_layers(raw := read(content, name))
    assert "shape and dtype: from the file's name" in raw.description
    with pytest.raises(InputError, match="check `shape` and `dtype`"):
        read(content + bytes(8), name)


def test_unsigned_bytes_of_an_old_mrc_file(tmp_path):
    with pytest.importorskip("mrcfile").new(tmp_path / "a.mrc") as file:
        file.set_data((100 * LABELS).view("i1"))
        file.header.dmax = 200
    assert is_layers(medium({"file": tmp_path / "a.mrc", "phases": {100: 1, 200: 4}}))


def test_a_repeated_section_of_a_gmsh_file(tmp_path):
    nodes = "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
    cells = [f"$Elements\n1\n{k} 2 2 1 1 1 {k + 1} {k + 2}\n$EndElements\n" for k in (1, 2)]
    (tmp_path / "a.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{''.join(cells)}"
    )
    assert len(read_gmsh(tmp_path / "a.msh", None).cells) == 2
