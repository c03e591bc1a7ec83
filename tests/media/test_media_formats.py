"""Every format gives back what was written, and a damaged file gives a message that names it."""

import json
import re
import struct
import sys
import textwrap

import h5py
import numpy as np
import pytest
import tifffile
from media_writers import SIZED, SIZES, UNSIZED
from test_media import medium
from test_media_voxels import as_if_large, whole  # noqa: F401

from msfem_dolfinx.config import coefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.formats import FORMATS

WRITERS = SIZED | UNSIZED

pytestmark = pytest.mark.filterwarnings("ignore:.*(utcnow|Cannot close a netcdf_file)")


def random_field(seed):
    random = np.random.default_rng(seed)
    return random.integers(1, 120, random.permutation([5, 6, 7]), dtype=np.uint8)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(enumerate(WRITERS)), ids=list(WRITERS))
def test_every_format_gives_back_the_medium_its_axes_and_its_spacing(tmp_path, request, seed, name):
    field = random_field(seed)
    keys = WRITERS[name](tmp_path, field) | ({} if name in SIZED else {"spacing": SIZES})
    read = medium(keys)
    assert read.axes == ("x", "y", "z")
    assert np.array_equal(whole(read), field.T)
    for faces, size, count in zip(read.faces, SIZES, field.T.shape, strict=True):
        assert faces == pytest.approx(size * np.arange(count + 1), rel=1e-12)
    assert [text for text in read.warnings if "stored integers" not in text] == []

    request.getfixturevalue("as_if_large")
    cropped = medium(keys | {"crop": {"x": [1, 5], "y": [0, 4], "z": [2, 5]}})
    assert np.array_equal(cropped.block(np.s_[1:3, 1:, :2]), field.T[2:4, 1:4, 2:4])


def test_the_config_offers_every_format():
    assert tuple(FORMATS) == coefficient.FORMATS


@pytest.mark.parametrize("name", [name for name in WRITERS if not re.match("tiff-[<>]", name)])
def test_a_truncated_file_is_named(tmp_path, name, capfd):
    keys = WRITERS[name](tmp_path, random_field(0))
    path = keys["file"]
    if not path.is_file():
        path = next(tmp_path.glob("*/s9.*"))
    elif path.suffix in (".mhd", ".nhdr", ".hdr"):
        path = next(file for file in tmp_path.iterdir() if file != path)
    content = path.read_bytes()
    for share in (0, 0.35, 0.7):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match=re.escape(path.name)):
            medium(keys)
    assert "ERR" not in capfd.readouterr().err


def absurd_files(folder):
    """Keys of small files whose headers claim counts of 700, or 2,000,000, along each axis."""
    field = np.ones((5, 6, 7), np.uint8)
    edits = {
        "npy-plain": (rb"\(5, 6, 7\), } {18}", "({n:7},{n:7},{n:7}), }}  "),
        "metaimage-mha-False-u1": (rb"DimSize = 7 6 5", "DimSize = {n} {n} {n}"),
        "metaimage-mha-True-f8": (rb"DimSize = 7 6 5", "DimSize = {n} {n} {n}"),
        "nrrd_file-nrrd-gzip-False": (rb"sizes: 7 6 5", "sizes: {n} {n} {n}"),
        "nrrd_file-nrrd-ascii-False": (rb"sizes: 7 6 5", "sizes: {n} {n} {n}"),
        "vtk_xml-vti-False-Appended": (rb"0 7 0 6 0 5", "0 {n} 0 {n} 0 {n}"),
        "vtk_legacy-True-Binary-f8": (rb"DIMENSIONS 7 6 5", "DIMENSIONS {n} {n} {n}"),
        "amira-HxZip": (rb"Lattice 7 6 5", "Lattice {n} {n} {n}"),
        "amira-HxByteRLE": (rb"Lattice 7 6 5", "Lattice {n} {n} {n}"),
        "gslib-deesse": (rb"7 6 5", "{n} {n} {n}"),
        "eclipse": (rb"7 6 5", "{n} {n} {n}"),
    }
    for n in (700, 2_000_000):
        for name, (old, new) in edits.items():
            (place := folder / f"{name}{n}").mkdir()
            keys = WRITERS[name](place, field)
            content, count = re.subn(old, new.format(n=n).encode(), keys["file"].read_bytes())
            assert count
            keys["file"].write_bytes(content)
            yield keys
        for name in ("raw-a.gz-0", "mat-5-f8", "netcdf-NETCDF3_CLASSIC-xzy-False"):
            (place := folder / f"{name}{n}").mkdir()
            keys = WRITERS[name](place, field)
            old, new = struct.pack("<3i", 6, 7, 5), struct.pack("<3i", n, n, n)
            if "netcdf" in name:
                old, new = (b"x\0\0\0" + struct.pack(">i", count) for count in (7, 1000 * n))
            keys["file"].write_bytes(keys["file"].read_bytes().replace(old, new, 1))
            yield keys | ({"shape": [n] * 3} if "raw" in name else {})
        for codec in (None, "lzw"):
            tifffile.imwrite(path := folder / f"{codec}{n}.tif", field[0], compression=codec)
            with tifffile.TiffFile(path, mode="r+") as file:
                for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                    file.pages[0].tags[tag].overwrite(30 * n, dtype=4)
            yield {"file": path}
        with h5py.File(path := folder / f"{n}.h5", "w") as file:
            file.create_dataset("k", (5 * n,) * 3, "u1", chunks=(16, 16, 16))
        yield {"file": path}
        (path := folder / f"{n}.asc").write_text(f"ncols {n}\nnrows {n}\ncellsize 1\n1 2\n")
        yield {"file": path}


def test_absurd_headers_are_named_under_a_cap_on_memory(tmp_path, mpirun):
    script = """
        import json, resource, sys
        import pytest
        from test_media import InputError, medium
        import msfem_dolfinx.media.readers.vtk
        from msfem_dolfinx.core.parallel import peak_memory_bytes

        mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**29,) * 2)
        before = peak_memory_bytes()
        for keys in json.loads(sys.argv[1]):
            with pytest.raises(InputError) as error:
                medium(keys)
            assert keys["file"] in str(error.value), error.value
        print(peak_memory_bytes() - before)
    """
    cases = json.dumps(list(absurd_files(tmp_path)), default=str)
    run = mpirun(1, "-c", textwrap.dedent(script), cases, timeout=120)
    assert run.returncode == 0, run.stderr
    assert int(run.stdout) < 2**27


def test_ranks_share_unpacked_files_and_their_faults(tmp_path, mpirun):
    field, cases = random_field(0), []
    for name in ("npz-savez_compressed-F", "slices-png-False", "nrrd_file-nrrd-gzip-True"):
        (folder := tmp_path / name).mkdir()
        cases.append(WRITERS[name](folder, field))
    cases.append({"file": tmp_path / "cut.nrrd"})
    cases[-1]["file"].write_bytes(cases[-2]["file"].read_bytes()[:-40])
    script = """
        import json, sys
        from test_media import MPI, InputError, create_medium, load_config, pytest
        from msfem_dolfinx.media.readers import packed, shared

        shared.BROADCAST_BYTES, packed.PIECE_BYTES = 0, 50
        *good, cut = (load_config({"coefficient": keys}) for keys in json.loads(sys.argv[1]))
        for config in good:
            values = create_medium(config, MPI.COMM_WORLD).block((slice(None),) * 3)
            assert values.T.tolist() == json.loads(sys.argv[2])
        with pytest.raises(InputError, match="cut.nrrd.*cut short"):
            create_medium(cut, MPI.COMM_WORLD)
    """
    arguments = json.dumps(cases, default=str), json.dumps(field.tolist())
    run = mpirun(2, "-c", textwrap.dedent(script), *arguments, timeout=120)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.gif", b"GIF89a", "GIF.* is not read; open it in Fiji"),
        ("a.xlsx", b"PK\3\4", "a spreadsheet is not read; save the sheet as CSV"),
        ("a.png", b"\xff\xd8\xff\xe0", "JPEG.* is not read; open it in Fiji"),
        ("IM0001", bytes(128) + b"DICM", "DICOM is not read"),
        ("a.EGRID", b"\0\0\0\x10", "binary Eclipse.*GRDECL"),
        ("a.dat", b"\1\2\1\2", "binary file.*`format: raw`"),
        ("a.vtk", b"# vtk DataFile\n\nASCII\nDATASET POLYDATA\n", "POLYDATA.*Resample To Image"),
    ],
)
def test_formats_that_are_not_read_are_named_with_a_way_out(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        medium({"file": tmp_path / name})


@pytest.mark.parametrize(
    ("name", "extra", "library"),
    [("a.vti", "vtk", "vtkmodules"), ("a.nii", "scans", "nibabel"), ("a.mrc", "scans", "mrcfile")],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, extra, library):
    monkeypatch.delitem(sys.modules, f"msfem_dolfinx.media.readers.{extra}", raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=rf"{name}: .*pip install 'msfem-dolfinx\[{extra}\]'"):
        medium({"file": tmp_path / name})
