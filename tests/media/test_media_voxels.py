"""Voxel media in every format, against the arrays that the files were written from."""

import gzip
import json
import textwrap

import h5py
import numpy as np
import pytest
import tifffile
from mpi4py import MPI
from PIL import Image
from test_media import medium

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media import statistics, voxels
from msfem_dolfinx.media.readers import flat, planes, shared

RANDOM = np.random.default_rng(0).uniform(1, 2, (6, 5, 7))


def whole(voxel_medium):
    return voxel_medium.block((slice(None),) * voxel_medium.dim)


def centres(voxel_medium):
    lines = [(faces[1:] + faces[:-1]) / 2 for faces in voxel_medium.faces]
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def write(kind, folder, field):
    """Saves a field indexed (x, y[, z]) with x fastest, and returns the coefficient's keys."""
    stored, shape = np.ascontiguousarray(field.T), list(field.shape)
    path = folder / f"medium.{kind.partition('-')[0]}"
    keys = {"file": path}
    match kind:
        case "array":
            return stored
        case "npy":
            np.save(path, stored)
        case "npy-fortran":
            np.save(path, np.asfortranarray(stored.astype(">f4")))
        case "npy-xyz":
            np.save(path, np.ascontiguousarray(field))
            keys["order"] = "xyz"[: field.ndim]
        case "raw":
            stored.astype(">u2").tofile(path)
            keys |= {"shape": shape, "dtype": ">u2"}
        case "h5":
            with h5py.File(path, "w") as file:
                file.create_dataset("rock/k", data=stored, compression="gzip")
        case "tif":
            tifffile.imwrite(path, stored, photometric="minisblack", byteorder=">")
        case "tif-deflate":
            tifffile.imwrite(path, stored, photometric="minisblack", compression="zlib")
        case "tif-lzw":
            first, *rest = map(Image.fromarray, stored.reshape(-1, *stored.shape[-2:]))
            first.save(path, compression="tiff_lzw", save_all=True, append_images=rest)
        case "png":
            Image.fromarray(stored).save(path)
        case "png-rgb":
            Image.fromarray(stored).convert("RGBA").save(path)
        case "txt.gz":
            path.write_bytes(gzip.compress(" ".join(map(str, stored.flat)).encode()))
            keys["shape"] = shape
        case "csv":
            path.write_text("n,k\n" + "".join(f"{n},{k}\n" for n, k in enumerate(stored.flat)))
            keys |= {"shape": shape, "columns": [1]}
        case "dat":
            np.savetxt(path, np.tile(stored.ravel(), 3))
            keys |= {"shape": [*shape, 1][:3], "format": "spe10"}
        case "grdecl":
            counts, values = (" ".join(map(str, n)) for n in ([*shape, 1][:3], stored.flat))
            path.write_text(f"DIMENS\n{counts} /\nPERMX\n{values} /\n")
    return keys


FORMATS = "array npy npy-fortran npy-xyz raw h5 tif tif-deflate tif-lzw txt.gz csv dat grdecl"
CASES = [(kind, dim, axis) for kind in FORMATS.split() for dim in (2, 3) for axis in range(dim)]
CASES += [(kind, 2, axis) for kind in ("png", "png-rgb") for axis in range(2)]


@pytest.fixture
def as_if_large(monkeypatch):
    """Sends small media down the paths of large ones."""
    monkeypatch.setattr(voxels, "HELD_VOXELS", 0)
    monkeypatch.setattr(voxels, "_READ_VOXELS", 20)
    monkeypatch.setattr(statistics, "BLOCK_VOXELS", 16)
    monkeypatch.setattr(shared, "BROADCAST_BYTES", 0)
    monkeypatch.setattr(flat, "_GAP_BYTES", 0)
    monkeypatch.setattr(flat, "_BAND_ROWS", 2)
    monkeypatch.setattr(flat, "_CACHED_ROW_BYTES", 6)  # the laminates' rows have 5 or 7 bytes
    monkeypatch.setattr(planes, "BAND_BYTES", 16)
    monkeypatch.setattr(planes, "CACHE_BYTES", 64)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(("kind", "dim", "axis"), CASES)
def test_asymmetric_laminates(tmp_path, request, kind, dim, axis, large):
    if large:
        request.getfixturevalue("as_if_large")
    shape = (7, 5, 6)[:dim]
    layers = np.array([3, 200, 17, 90, 1, 41, 8], dtype=np.uint8)
    field = layers[np.indices(shape)[axis]]
    laminate = medium(write(kind, tmp_path, field), domain={"box": [[0] * dim, [1] * dim]})
    points = np.random.default_rng(0).random((60, dim))
    values = laminate.sample(points).reshape(60, -1)
    assert (layers[(points[:, axis] * shape[axis]).astype(int)] == values.T).all()
    part = (slice(2, 5), slice(1, 4), slice(3, 5))[:dim]
    assert (laminate.block(part).T == field[part].T).all()
    assert laminate.sample(points[:0]).shape[0] == 0


def test_crop_drops_a_thin_axis_and_its_components(tmp_path, as_if_large):
    factors = np.random.default_rng(1).normal(size=(6, 5, 7, 3, 3))
    tensors = factors @ factors.swapaxes(3, 4) + np.eye(3)
    np.save(tmp_path / "k.npy", tensors)
    crop = {"x": [1, 4], "y": [2, 3]}
    section = medium({"file": tmp_path / "k.npy", "crop": crop, "spacing": [2, 3, 5]})
    assert (section.axes, section.box.tolist()) == (("x", "z"), [[0, 0], [6, 30]])
    expected = tensors[:, 2, 1:4, ::2, ::2].swapaxes(0, 1)
    np.testing.assert_allclose(whole(section), expected, rtol=1e-15)
    np.testing.assert_allclose(section.sample(centres(section)), expected.reshape(-1, 2, 2))


def test_an_ambiguous_array_is_settled_by_keys_or_flagged():
    values = RANDOM[..., :2]
    assert medium(values).dim == 3
    assert "order: yx" in medium(values).warnings[0]
    boxed = medium(values, domain={"box": [[0, 0], [1, 1]]})
    for flat_medium in (medium({"array": values, "order": "yx"}), boxed):
        assert np.array_equal(whole(flat_medium), values.swapaxes(0, 1))


def test_uneven_spacing_and_points_on_faces():
    line = medium({"array": np.array([5.0, 6.0, 7.0]), "spacing": [[1, 2, 4]]})
    assert line.sample(np.array([[0], [1], [2.9], [3.1], [7]])).tolist() == [5, 6, 6, 7, 7]


def test_phases_floor_and_description():
    labels = np.array([[0, 10, 20], [255, 15, 0]], dtype=np.uint8)
    rock = medium({"array": labels, "phases": {0: 0, "10-20": [2, 3], "255": 9}, "floor": 0.5})
    assert whole(rock)[..., 1].T.tolist() == [[0.5, 3, 3], [9, 3, 0.5]]
    assert rock.warnings == [
        "The floor 0.5 raised 2 of 6 voxels. The bound is for the floored medium."
    ]
    text = "\n".join(rock.description)
    for fact in ("3 x 2 voxels", "order: yx", "1 x 1, assumed", "units", "0.5 to 9", "in 50%"):
        assert fact in text


@pytest.mark.parametrize(
    ("value", "cause"), [(-1, "negative"), (np.nan, "NaN."), (np.inf, "infinite")]
)
def test_bad_voxels_are_counted_and_placed(value, cause, as_if_large):
    values = RANDOM.copy()
    values[1, 2, 3] = values[5, 0, 0] = value
    with pytest.raises(InputError, match=rf"{cause} in 2 of 210 voxels.*= \(3, 2, 1\)") as error:
        medium(values)
    assert "`floor`" not in str(error.value)


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        ("npy", {"shape": [6, 5, 7]}, "holds 7 x 5 x 6 voxels.*says 6 x 5 x 7"),
        ("npy", {"order": "yx"}, "does not fit `order: yx`"),
        ("npy", {"order": "zxx"}, "coefficient.order"),
        ("npy", {"crop": {"z": [5, 7]}}, "crop.z: .*past the 6 voxels"),
        ("npy", {"spacing": [1, 2]}, "spacing: has 2 entries"),
        ("npy", {"phases": {1: 5}}, "no value for the label 2, in 1 of 210"),
        ("npy", {"columns": [0]}, "`columns` does not apply"),
        ("npy", {"format": "eclips"}, "did you mean 'eclipse'"),
        ("npy", {"format": "png"}, "not a readable PNG"),
        ("npy", {"format": "tiff"}, "not a readable TIFF"),
        ("npy", {"format": "hdf5"}, "not a readable HDF5"),
        ("npy", {"file": "absent.npy"}, "absent.npy: no such file"),
        ("raw", {"dtype": "uint8"}, "has 420 bytes.*needs 210"),
        ("raw", {"dtype": "float"}, "dtype: float"),
        ("raw", {"dtype": None}, "needs both `shape` and `dtype`"),
        ("raw", {"shape": [10**5] * 3}, "limit"),
        ("h5", {"dataset": "k"}, "no dataset 'k'; it holds rock/k"),
    ],
)
def test_keys_that_do_not_fit_the_file(tmp_path, kind, keys, message):
    field = np.ones((7, 5, 6), dtype=np.uint8)
    field[1, 1, 1] = 2
    with pytest.raises(InputError, match=message):
        medium(write(kind, tmp_path, field) | keys)


@pytest.mark.parametrize("kind", ["npy", "raw", "h5", "tif", "tif-deflate", "tif-lzw", "png"])
@pytest.mark.parametrize("share", [0, 0.3, 0.6])
@pytest.mark.filterwarnings("ignore:.*(EXIF|Truncated)")
def test_files_cut_short_are_refused(tmp_path, kind, share):
    field = np.random.default_rng(0).integers(1, 255, (30, 20, 10), dtype=np.uint8)
    keys = write(kind, tmp_path, field[..., 0] if kind == "png" else field)
    content = keys["file"].read_bytes()
    keys["file"].write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="medium"):
        medium(keys)


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "k.npy", np.array([{}, {}]))
    with pytest.raises(InputError, match=r"not a complete \.npy file of numbers"):
        medium({"file": tmp_path / "k.npy"})


def test_a_spacing_may_not_contradict_the_box():
    keys = {"array": RANDOM[0], "spacing": 2}
    assert medium(keys, domain={"box": [[1, 1], [15, 11]]}).faces[1].tolist() == [1, 3, 5, 7, 9, 11]
    with pytest.raises(InputError, match=r"span 14 x 10, but domain\.box spans 1 x 1"):
        medium(keys, domain={"box": [[0, 0], [1, 1]]})


def test_png_colours_and_palettes(tmp_path):
    image = Image.fromarray(np.array([[0, 1, 1], [1, 1, 0]], dtype=np.uint8))
    image.putpalette([255, 0, 0, 0, 0, 255])
    image.save(tmp_path / "palette.png")
    read = medium({"file": tmp_path / "palette.png", "phases": {0: 4, 1: 5}})
    assert whole(read).T.tolist() == [[4, 5, 5], [5, 5, 4]]
    assert any("top row of the picture is at ymin" in line for line in read.description)
    image.convert("RGB").save(tmp_path / "colour.png")
    with pytest.raises(InputError, match=r"has colours, first \(255, 0, 0\)"):
        medium({"file": tmp_path / "colour.png"})


def test_tiff_calibration_and_extra_axes(tmp_path):
    path, metadata = tmp_path / "k.tif", {"spacing": 3.0, "unit": "um", "axes": "ZYX"}
    tifffile.imwrite(path, RANDOM.astype("f4"), imagej=True, resolution=(2, 4), metadata=metadata)
    assert medium({"file": path}).box[1].tolist() == [3.5, 1.25, 18]
    tifffile.imwrite(path, np.ones((2, 5, 6, 7), "u1"), photometric="minisblack")
    with pytest.raises(InputError, match="one channel at one time"):
        medium({"file": path})


def test_fingerprints_follow_content_not_format(tmp_path):
    field = RANDOM.T.copy()
    first = medium(write("npy", tmp_path, field)).fingerprint
    assert first == medium(write("h5", tmp_path, field)).fingerprint
    assert first != medium(write("npy", tmp_path, field) | {"spacing": 2}).fingerprint
    field[6, 4, 5] += 1e-12
    assert first != medium(write("npy", tmp_path, field)).fingerprint


def test_scale_is_a_correlation_length():
    noise = np.random.default_rng(0).uniform(1, 9, (40, 40))
    assert medium({"array": noise, "spacing": 0.5}).scale() == 0.5
    assert 4 <= medium(np.kron(noise, np.ones((8, 8)))).scale() <= 8
    assert medium(np.ones((4, 9))).scale() == 9


def test_shared_copies_leave_nothing_behind(tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    monkeypatch.setattr(shared, "BROADCAST_BYTES", 0)
    volume = shared.Volume(np.arange(4.0), "x", "test")
    for _ in range(1100):  # More communicators and files than a process may hold.
        copy = shared.decode_once(MPI.COMM_SELF, lambda: volume)
    assert copy.read((slice(1, 3),)).tolist() == [1, 2]
    assert not list(scratch.iterdir())


def test_ranks_agree_on_media_and_on_errors(tmp_path, mpirun):
    field = np.random.default_rng(0).integers(1, 255, (7, 5, 6), dtype=np.uint8)
    field[5, 3, 4] = 0
    files = [write(kind, tmp_path, field) for kind in ("npy", "csv", "tif-deflate", "grdecl")]
    cases = [keys | {"phases": {"1-255": 1}} for keys in files]
    cases += [keys | {"floor": 0.5} for keys in files] + [files[1] | {"shape": [3, 3]}, *files]
    script = """
        import json, sys
        import numpy as np
        from mpi4py import MPI
        from msfem_dolfinx.config import load_config
        from msfem_dolfinx.core.errors import InputError
        from msfem_dolfinx.media import create_medium, statistics
        from msfem_dolfinx.media.readers import packed, shared

        statistics.BLOCK_VOXELS, shared.BROADCAST_BYTES, packed.PIECE_BYTES = 16, 0, 500
        world = MPI.COMM_WORLD

        def outcome(keys, comm):
            try:
                medium = create_medium(load_config({"coefficient": keys}), comm)
            except InputError as error:
                return str(error)
            values, share = medium.block((slice(None),) * 3).tolist(), medium.conducting_fraction
            return [values, medium.fingerprint, medium.description, medium.scale(), share]

        cases = json.loads(sys.argv[1])
        shared_out = [outcome(keys, world) for keys in cases]
        assert shared_out == [outcome(keys, MPI.COMM_SELF) for keys in cases]
        assert "differs between ranks" in outcome(np.full((2, 2), 1 + world.rank), world)
        if world.rank == 2:
            print(json.dumps(shared_out))
    """
    run = mpirun(3, "-c", textwrap.dedent(script), json.dumps(cases, default=str), timeout=120)
    assert run.returncode == 0, run.stderr
    outcomes = json.loads(run.stdout)
    assert all("(5, 3, 4)" in message for message in outcomes[:4])
    assert all(outcome[0] == np.maximum(field, 0.5).tolist() for outcome in outcomes[4:8])
    assert "needs 9 rows" in outcomes[8]
    assert all(outcome[0] == field.tolist() for outcome in outcomes[9:])


def test_a_large_volume_never_becomes_resident(tmp_path, mpirun):
    path, size = tmp_path / "large.raw", 8 * 320**3
    with path.open("wb") as file:
        file.truncate(size)
    script = """
        import sys
        import numpy as np
        from mpi4py import MPI
        from msfem_dolfinx.config import load_config
        from msfem_dolfinx.media import create_medium
        from msfem_dolfinx.core.parallel import peak_memory_bytes

        before = peak_memory_bytes()
        keys = {"file": sys.argv[1], "shape": [320] * 3, "dtype": "float64", "floor": 2}
        medium = create_medium(load_config({"coefficient": keys}), MPI.COMM_WORLD)
        assert (medium.sample(320 * np.random.default_rng(0).random((1000, 3))) == 2).all()
        print(peak_memory_bytes() - before)
    """
    run = mpirun(1, "-c", textwrap.dedent(script), path)
    assert run.returncode == 0, run.stderr
    assert int(run.stdout) < size / 3
