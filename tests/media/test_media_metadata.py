"""What a file says about itself is honoured or reported. Most files hold two layers across x."""

import json
import struct
import zlib

import h5py
import imagecodecs
import nrrd
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from test_media import medium
from test_media_voxels import whole

from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.studies.identity import Identities

LAYERS = np.broadcast_to(np.repeat([1.0, 4.0], 4), (5, 6, 8))
LABELS = (1 + (LAYERS > 1)).astype(np.uint8)
PHASES = {1: 1, 2: 4}
RAMP = np.arange(1.0, 49).reshape(6, 8)


def told(read):
    return "\n".join(read.description + read.warnings)


@pytest.fixture
def tiff(tmp_path):
    def read(values, keys=None, **options):
        tifffile.imwrite(tmp_path / "a.tif", values, **options)
        return medium({"file": tmp_path / "a.tif", **(keys or {})})

    return read


@pytest.fixture
def hdf5(tmp_path):
    def read(values, keys=None, **attributes):
        (tmp_path / "a.h5").unlink(missing_ok=True)  # An earlier medium may hold it open.
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("k", data=values).attrs.update(attributes)
        return medium({"file": tmp_path / "a.h5", **(keys or {})})

    return read


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "values", [LABELS[:4] * np.uint8([[[1]], [[1]], [[1]], [[4]]]), LABELS.T[2:5], LABELS[..., 2:5]]
)
def test_slices_that_tifffile_saved_as_colours(tiff, values):
    options = {"photometric": "rgb", "planarconfig": 1 if values.shape[2] == 3 else 2}
    with pytest.raises(InputError, match=r"channels, which may be the slices.*`order: zyx`"):
        tiff(values, **options)
    assert np.array_equal(whole(tiff(values, {"order": "zyx"}, **options)), values.T)


@pytest.mark.parametrize("codec", ["tiff_ccitt", "group3", "group4", "packbits", "tiff_lzw", None])
def test_one_bit_stacks(tmp_path, codec):
    first, *rest = map(Image.fromarray, LAYERS > 1)
    first.save(tmp_path / "a.tif", compression=codec, save_all=True, append_images=rest)
    read = medium({"file": tmp_path / "a.tif", "phases": {0: 1, 1: 4}})
    assert np.array_equal(whole(read), LAYERS.T)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"imagej": True, "metadata": {"axes": "CYX", "mode": "composite"}}, "has 2 channels"),
        ({"imagej": True, "metadata": {"axes": "CYX"}}, "has 2 channels"),
        ({"imagej": True, "metadata": {"axes": "TYX"}}, "has 2 times"),
        ({"ome": True, "metadata": {"axes": "CYX"}}, "has 2 channels"),
        ({"metadata": {"axes": "TYX"}}, "has 2 times"),
    ],
)
def test_channels_and_times_are_no_depth(tiff, options, message):
    values = np.stack([RAMP, 2 * RAMP]).astype("f4")
    with pytest.raises(InputError, match=f"a.tif: {message}.*`order: zyx`"):
        tiff(values, **options)
    assert np.array_equal(whole(tiff(values, {"order": "zyx"}, **options)), values.T)


def test_many_unnamed_imagej_pages_are_slices(tiff):
    read = tiff(LABELS, {"phases": PHASES}, imagej=True)
    assert np.array_equal(whole(read), LAYERS.T)
    assert "5 channels were read as slices" in read.warnings[0]


@pytest.mark.filterwarnings("ignore:.*utcnow")
def test_nrrd_axes_without_kinds(tmp_path):
    path, diagonal = tmp_path / "a.nrrd", np.multiply.outer([1.0, 2, 3], LAYERS.T)
    for saved, expected in (
        (LAYERS.T[..., None], LAYERS.T),
        (diagonal, np.moveaxis(diagonal, 0, 3)),
    ):
        nrrd.write(str(path), saved)
        assert np.array_equal(whole(medium({"file": path})), expected)
    nrrd.write(str(path), np.stack([LAYERS.T] * 2, axis=3))
    with pytest.raises(InputError, match="has 2 times"):
        medium({"file": path})


@pytest.mark.parametrize("micro", ["\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}", "u"])
@pytest.mark.parametrize(
    "sizes",
    [
        "spacings: 500 500 0.5\nunits",
        "space dimension: 3\nspace directions: (500,0,0) (0,500,0) (0,0,0.5)\nspace units",
    ],
)
def test_nrrd_units_keep_their_micro_sign(tmp_path, sizes, micro):
    path = tmp_path / "a.nrrd"
    start = b"NRRD0004\n# at 20 \xb0C\ntype: uchar\ndimension: 3\nsizes: 8 6 5\nencoding: raw\n"
    units = f'{sizes}: "{micro}m" "{micro}m" "mm"\n\n'.encode()
    path.write_bytes(start + units + LABELS.tobytes())
    read = medium({"file": path, "phases": PHASES})
    assert read.box[1].tolist() == [4000, 3000, 2500]
    assert np.array_equal(whole(read), LAYERS.T)
    path.write_bytes(start + units.replace(f'"{micro}'.encode(), b'"\xb5') + LABELS.tobytes())
    with pytest.raises(InputError, match=r"a\.nrrd: its `units` are not UTF-8"):
        medium({"file": path})


def test_a_constant_second_band_is_no_alpha(tiff):
    bands = np.dstack([RAMP, np.ones_like(RAMP)])
    with pytest.raises(InputError, match="one of its 2 channels"):
        tiff(bands, photometric="minisblack", planarconfig=1, metadata=None)


def test_channels_and_times_in_other_formats(tmp_path, hdf5):
    with pytest.raises(InputError, match="has 5 times"):
        hdf5(LAYERS, axes="tyx")
    with pytest.raises(InputError, match="has 3 channels"):
        hdf5(LAYERS[..., :3], axes="yxc")
    assert np.array_equal(whole(hdf5(LAYERS[None, ..., None], axes="tzyxc")), LAYERS.T)
    header = "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 3 2 2\nencoding: raw\n"
    (tmp_path / "a.nrrd").write_text(f"{header}kinds: RGB-color domain domain\n\n{'a' * 12}")
    header = "NDims = 2\nDimSize = 2 2\nElementType = MET_UCHAR\nElementNumberOfChannels = 3\n"
    (tmp_path / "a.mha").write_text(f"{header}ElementDataFile = LOCAL\n{'a' * 12}")
    for name in ("a.nrrd", "a.mha"):
        with pytest.raises(InputError, match=f"{name}: has 3 channels"):
            medium({"file": tmp_path / name})


@pytest.mark.parametrize(
    ("dtype", "mark"), [("f4", "9999"), ("f4", "nan"), ("f4", "-3.40282e+38"), ("u1", "255")]
)
@pytest.mark.parametrize("keys", [{}, {"phases": {"1-4": 7}}, {"phases": {"1-9999": 7}}])
def test_nodata_pixels_are_void(tiff, dtype, mark, keys):
    values = LAYERS[0].astype(dtype)
    values[:, 2] = np.finfo("f4").min if "e" in mark else float(mark)
    tags = [(42113, "s", 0, mark, True)]
    read = tiff(values, keys, extratags=tags)
    expected = np.where(np.arange(8) == 2, 0, 7 if keys else LAYERS[0, 0])
    assert (expected == whole(read).T).all()
    assert read.conducting_fraction == 7 / 8
    assert any("6 of 48 voxels hold the nodata value" in text for text in read.warnings)
    assert whole(tiff(values, keys | {"floor": 0.5}, extratags=tags))[2, 0] == 0.5


def test_a_geotiff_and_an_esri_grid_give_one_map(tmp_path, tiff):
    scaling = (
        '<GDALMetadata><Item role="scale">0.5</Item><Item role="offset">1</Item></GDALMetadata>'
    )
    tags = [(33550, "d", 3, (30, 20, 0), True), (42112, "s", 0, scaling, True)]
    image = tiff((2 * RAMP - 2).astype("u1"), extratags=[*tags, (42113, "s", 0, "0", True)])
    header = "NCOLS 8\nNROWS 6\nxllcorner 5e5\nyllcorner 0\ndx 30\ndy 20\nNODATA_value 1"
    np.savetxt(tmp_path / "a.asc", RAMP, "%g", header=header, comments="")
    for read in (image, medium({"file": tmp_path / "a.asc"})):
        assert np.array_equal(whole(read).T, np.where(RAMP == 1, 0, RAMP)[::-1])
        assert read.box[1].tolist() == [240, 120]


def test_the_key_nodata_adds_a_mark_or_sets_the_files_aside(hdf5):
    values = np.where(RAMP == 3, np.nan, RAMP)
    with pytest.raises(InputError, match=r"NaN.*`nodata`"):
        hdf5(values, _FillValue=5.0)
    assert (whole(hdf5(values, {"nodata": "nan"}, _FillValue=5.0)) == 0).sum() == 2
    assert not hdf5(RAMP, {"nodata": False}, _FillValue=5.0).has_voids
    assert (whole(hdf5(RAMP, valid_range=[3, 40])) == 0).sum() == 10


def test_a_resolved_nodata_loads_again():
    def resolved(**keys):
        return load_config({"coefficient": {"file": "a.raw", **keys}}).coefficient.resolved()

    for mark in (False, 0, -999, float("nan")):
        keys = json.loads(json.dumps(resolved(nodata=mark), allow_nan=False))
        assert repr(resolved(**keys)["nodata"]) == repr(keys["nodata"])


@pytest.mark.parametrize("mark", [1e33, 1e30, 9.96921e36])
def test_undeclared_marks_of_undefined_cells_are_refused(hdf5, mark):
    values = np.where(RAMP == 3, mark, RAMP).astype("f4")
    with pytest.raises(
        InputError, match=rf"in 1 of its cells.*`nodata: {mark:g}`".replace("+", ".")
    ):
        hdf5(values)
    assert hdf5(values, {"nodata": mark}).conducting_fraction == 47 / 48
    for real in (1e25 * RAMP, np.where(RAMP > 9, mark, 1e-14 * mark), 3.7 ** (1.5 * RAMP)):
        assert np.array_equal(whole(hdf5(real)), real.T)


def test_a_print_resolution_is_no_voxel_size(tmp_path, tiff):
    options = {"imagej": True, "resolution": (72, 72), "metadata": {"axes": "ZYX", "unit": "inch"}}
    read = tiff(LABELS, {"phases": PHASES}, **options)
    assert read.box[1] == pytest.approx(np.array([8, 6, 5]) / 72)
    (warning,) = read.warnings
    assert "print resolution; z has no voxel size" in warning and "Set `spacing`" in warning
    assert not tiff(LABELS, {"phases": PHASES, "spacing": 2}, **options).warnings
    for dots, is_warned in ((300, False), (25_400, True)):
        Image.fromarray(LABELS[0]).save(tmp_path / "a.png", dpi=(dots, dots))
        png = medium({"file": tmp_path / "a.png", "phases": PHASES})
        for read in (png, tiff(LABELS, {"phases": PHASES}, resolution=(dots, dots))):
            assert read.box[1, 0] == 8 and "taken for a print size" in told(read)
            assert bool(read.warnings) == is_warned


@pytest.mark.filterwarnings("ignore:.*utcnow")
def test_a_size_for_two_axes_of_three_is_warned_of(tmp_path, tiff, hdf5):
    ome = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    imagej = {"imagej": True, "resolution": (2, 2), "metadata": {"axes": "ZYX", "unit": "um"}}
    nrrd.write(str(tmp_path / "a.nrrd"), LAYERS.T, {"spacings": [0.5, 0.5, np.nan]})
    (tmp_path / "stack").mkdir()
    for k in range(3):
        options = imagej | {"metadata": {"unit": "um"}}
        tifffile.imwrite(tmp_path / "stack" / f"{k}.tif", LABELS[k], **options)
    for read in (
        tiff(LAYERS, ome=True, metadata=ome),
        tiff(LABELS, **imagej),
        hdf5(LAYERS, dx=0.5, dy=0.5),
        medium({"file": tmp_path / "a.nrrd"}),
        medium({"file": tmp_path / "stack"}),
    ):
        assert read.box[1, :2].tolist() == [4, 3]
        assert any("z has no voxel size" in text for text in read.warnings)
    assert not hdf5(LAYERS, {"crop": {"z": [0, 1]}}, dx=0.5, dy=0.5).warnings


def test_a_size_in_the_file_does_not_change_a_medium_on_a_box(tmp_path, hdf5):
    box = {"box": [[0, 0], [1.1, 0.7]]}
    hdf5(RAMP, spacing=0.3)
    read = medium({"file": tmp_path / "a.h5"}, domain=box)
    assert read.fingerprint == medium(RAMP, domain=box).fingerprint
    assert "stretched" in read.warnings[0]


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_sixteen_bit_png(tmp_path, channels):
    planes = [1000 * LAYERS[0]] * (channels - 1 + channels % 2) + [np.full((6, 8), 65535)]
    pixels = np.dstack(planes[:channels]).astype("u2")
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    assert np.array_equal(whole(medium({"file": tmp_path / "a.png"})), 1000 * LAYERS[0].T)


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_png_palettes_of_every_depth(tmp_path, bits):
    image = Image.fromarray(LABELS[0] - 1)
    for palette, values in (([9, 9, 9, 70, 70, 70], [9, 70]), ([255, 0, 0, 0, 0, 255], [0, 1])):
        image.putpalette(palette)
        image.save(tmp_path / "a.png", bits=bits)
        assert whole(medium({"file": tmp_path / "a.png"}))[[0, -1], 0].tolist() == values


def write_png(path, row, bits, colour_type, **chunks):
    """Two equal rows of samples, since no library writes every depth."""
    packed = np.packbits([int(bit) for value in row for bit in f"{value:0{bits}b}"]).tobytes()
    width = len(row) // {2: 3, 4: 2}.get(colour_type, 1)
    header = struct.pack(">IIBB3x", width, 2, bits, colour_type)
    chunks = {"IHDR": header, **chunks, "IDAT": zlib.compress((b"\0" + packed) * 2), "IEND": b""}
    content = b"\x89PNG\r\n\x1a\n"
    for kind, body in chunks.items():
        named = kind.encode() + body
        content += len(body).to_bytes(4) + named + zlib.crc32(named).to_bytes(4)
    path.write_bytes(content)
    return {"file": path}


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16])
def test_what_a_png_says_about_display_changes_no_label(tmp_path, bits, capfd, caplog):
    row, step = [0, 1, 2**bits - 1], max(255 // (2**bits - 1), 1)
    display = {"gAMA": (45455).to_bytes(4), "sBIT": b"\1", "sRGB": b"\7", "tRNS": b"\0\1"}
    read = medium(write_png(tmp_path / "a.png", row, bits, 0, **display))
    assert whole(read)[:, 0].tolist() == [step * value for value in row]
    assert "transparent colour" in told(read)
    assert not capfd.readouterr().err and not caplog.records


def test_png_labels_that_share_a_colour_stay_apart(tmp_path):
    keys = write_png(tmp_path / "a.png", [2, 0, 1], 2, 3, PLTE=b"\xff\0\0" * 3, tRNS=b"\0")
    assert whole(medium(keys))[:, 0].tolist() == [2, 0, 1]


@pytest.mark.parametrize(("colour_type", "chunks"), [(0, {}), (3, {"PLTE": b"\1\2\3" * 4})])
def test_a_damaged_png_is_refused(tmp_path, colour_type, chunks):
    keys = write_png(tmp_path / "a.png", [3, 0, 1, 2], 8, colour_type, **chunks)
    content = keys["file"].read_bytes()
    for at in range(8, len(content) - 12):
        for damaged in (content[:at], content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]):
            keys["file"].write_bytes(damaged)
            with pytest.raises(InputError, match=r"a\.png"):
                whole(medium(keys))


def test_attributes_of_hdf5_datasets(hdf5):
    packed = hdf5((100 * LAYERS).astype("i2"), scale_factor=np.float32(0.01), add_offset=0.0)
    assert np.array_equal(whole(packed), LAYERS.T)
    assert "0.01 * stored + 0" in told(packed)
    keys = {"order": "zyx", "ignore": ["slope"]}
    overridden = hdf5(LAYERS, keys, permute_order="xyz", author="lab", slope=2)
    assert np.array_equal(whole(overridden), LAYERS.T)
    for fact in ("overrides the file's own order", "passed over: author", "ignored: slope"):
        assert fact in told(overridden)
    assert hdf5(RAMP, axes=["z", "x"]).axes == ("x", "z")
    assert "taken to be along z, y, x" in hdf5(LAYERS, spacing=[1, 2, 3]).warnings[0]


def test_a_trailing_axis_of_one(hdf5):
    assert np.array_equal(whole(medium(LAYERS[..., None])), LAYERS.T)
    for read in (medium(RAMP[..., None]), hdf5(RAMP[..., None], {"shape": [8, 6]})):
        assert read.axes == ("x", "y") and np.array_equal(whole(read), RAMP.T)
    assert medium({"array": RAMP[..., None], "order": "zyx"}).axes == ("y", "z")


def test_matlab_arrays_say_how_they_were_read(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"K": LAYERS, "mask": RAMP > 9, "rock": {"a": 1}})
    with pytest.raises(InputError, match=r"needs `dataset`.*K, mask"):
        medium({"file": path})
    with pytest.raises(InputError, match="rock is a struct"):
        medium({"file": path, "dataset": "rock"})
    read = medium({"file": path, "dataset": "K"})
    assert np.array_equal(whole(read), LAYERS.T) and "read as A(z, y, x)" in read.warnings[0]
    assert np.array_equal(whole(medium({"file": path, "dataset": "mask"})), (RAMP > 9).T)


def test_raw_files_with_a_header_or_swapped_bytes(tmp_path):
    keys = {"file": tmp_path / "a.raw", "shape": [8, 6, 5], "dtype": "<f4"}
    keys["file"].write_bytes(bytes(512) + LAYERS.astype(">f4").tobytes())
    with pytest.raises(InputError, match="`header_bytes: 512`"):
        medium(keys)
    assert "swapped bytes" in medium(keys | {"header_bytes": 512}).warnings[0]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("s1 s2 s4", "slice 3 is missing between s2.png and s4.png"),
        ("s1 s2 s3 preview", "preview.png is not named like"),
        ("z1_c1 z1_c2 z2_c1 z2_c2", "a number recurs"),
        ("s1 s01 s2", "a number recurs"),
        ("s1 s2 s3!", r"s3.png: has the size 8 x 5, but s1.png has 8 x 6"),
        ("", "matches no file"),
    ],
)
def test_faulty_stacks_of_slices(tmp_path, names, message):
    for name in names.split():
        Image.fromarray(LABELS[0, "!" in name :]).save(tmp_path / f"{name.strip('!')}.png")
    for file in (tmp_path, tmp_path / "*.png"):
        with pytest.raises(InputError, match=message):
            medium({"file": file, "crop": {"z": [0, 1]}})


def test_pages_of_unequal_size_are_refused_unless_flagged_as_overviews(tmp_path):
    def read(flag):
        with tifffile.TiffWriter(tmp_path / "a.tif") as file:
            file.write(RAMP, metadata=None)
            file.write(RAMP[::2, ::2], subfiletype=flag, metadata=None)
        return medium({"file": tmp_path / "a.tif"})

    assert np.array_equal(whole(read(1)), RAMP.T)
    with pytest.raises(InputError, match="page 1 has 4 x 3 pixels"):
        read(0)


def test_a_short_strip_is_not_padded_with_voids(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, LABELS[0], compression="lzw")
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(7)
    with pytest.raises(InputError, match=r"a\.tif, page 0: not a readable TIFF page"):
        medium({"file": path})


def test_ome_slices_that_each_describe_the_whole_stack(tmp_path):
    xml = tifffile.OmeXml()
    xml.addimage(
        "u1", LABELS.shape, (5, 1, 1, 6, 8, 1), axes="ZYX", PhysicalSizeX=2, PhysicalSizeY=3
    )
    for k, page in enumerate(LABELS):
        tifffile.imwrite(
            tmp_path / f"z{k}.ome.tif", page, description=xml.tostring(), metadata=None
        )
    read = medium({"file": tmp_path, "phases": PHASES})
    assert np.array_equal(whole(read), LAYERS.T) and read.box[1, :2].tolist() == [16, 18]


def test_text_stays_text_where_its_length_happens_to_fit_the_dtype(tmp_path):
    (tmp_path / "a.dat").write_text("1 2\n3 4\n")
    read = medium({"file": tmp_path / "a.dat", "shape": [2, 2], "dtype": "uint16"})
    assert whole(read).T.tolist() == [[1, 2], [3, 4]]


def test_a_study_notices_a_changed_slice(tmp_path):
    def name(value):
        for k in range(2):
            np.save(tmp_path / f"{k}.npy", RAMP + k * value)
        return Identities().of_result(load_config({"coefficient": {"file": tmp_path}}))

    assert name(1) == name(1) != name(2)
