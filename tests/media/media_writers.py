"""One field in every format and variant, saved by the library that its users save it with.

A writer takes a folder and a (z, y, x) array of small integers, and returns the config's keys.
`SIZED` ones also store `SIZES`; the others are given them as `spacing`.
"""

import gzip
import itertools
import json
import zlib

import h5py
import imagecodecs
import nrrd
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

SIZES = (0.5, 0.25, 2.0)
SIZED, UNSIZED = {}, {}


def writer(table, **variants):
    """Registers the writer once for each combination of its further arguments."""

    def register(write):
        for values in itertools.product(*variants.values()):
            name = "-".join(map(str, [write.__name__, *values]))
            table[name] = lambda folder, field, values=values: write(folder, field, *values)
        return write

    return register


def lines(field):
    """The centres along x, y and z."""
    return [size * (np.arange(n) + 0.5) for size, n in zip(SIZES, field.shape[::-1], strict=True)]


def words(values):
    return " ".join(map(str, np.ravel(values)))


@writer(UNSIZED, variant=["plain", "fortran", "trailing", "leading", "gz"])
def npy(folder, field, variant):
    arrays = {
        "fortran": np.asfortranarray(field),
        "trailing": field[..., None],
        "leading": field[None],
    }
    np.save(path := folder / "a.npy", arrays.get(variant, field).astype(">i2"))
    return {"file": gzipped(path) if variant == "gz" else path}


def gzipped(path):
    packed = path.with_name(path.name + ".gz")
    packed.write_bytes(gzip.compress(path.read_bytes()))
    return packed


@writer(SIZED, save=["savez", "savez_compressed"], layout="CF")
def npz(folder, field, save, layout):
    sizes = dict(zip(("dx", "dy", "dz"), SIZES, strict=True))
    getattr(np, save)(folder / "a.npz", k=np.asarray(field, order=layout), **sizes)
    return {"file": folder / "a.npz"}


@writer(UNSIZED, name=["a.raw", "a.dat", "a.img", "a.gz"], header=[0, 37])
def raw(folder, field, name, header):
    content = b"#" * header + field.astype(">f4").tobytes()
    (folder / name).write_bytes(gzip.compress(content) if name == "a.gz" else content)
    keys = {"shape": field.shape[::-1], "dtype": ">f4", "header_bytes": header or None}
    return {"file": folder / name, **keys}


@writer(SIZED, variant=["labels", "permute_order", "axistags", "scales", "dream3d", "nx"])
def hdf5(folder, field, variant):
    with h5py.File(folder / "a.h5", "w") as file:
        if variant in ("dream3d", "nx"):
            file["Cube/CellData/Phases"] = field[..., None]
            if variant == "nx":
                file["Cube"].attrs["_spacing"] = np.float32(SIZES)
            else:
                file["Cube/_SIMPL_GEOMETRY/SPACING"] = np.float32(SIZES)
            return {"file": folder / "a.h5"}
        data = file.create_dataset("k", data=field.T, compression="gzip")
        if variant != "scales":
            data.attrs["element_size_um"] = SIZES[::-1]
        if variant == "permute_order":
            data.attrs[variant] = np.bytes_("xyz")
        if variant == "axistags":
            data.attrs[variant] = json.dumps({"axes": [{"key": key} for key in "xyz"]})
        for dimension, key, line in zip(data.dims, "xyz", lines(field), strict=True):
            if variant == "labels":
                dimension.label = key
            if variant == "scales":
                file[key] = line
                dimension.attach_scale(file[key])
    return {"file": folder / "a.h5"}


@writer(SIZED, version=["NETCDF4", "NETCDF3_CLASSIC"], order=["tzyx", "xzy"], bounds=[False, True])
def netcdf(folder, field, version, order, bounds):
    """Packed into integers, with y falling, and z in metres where the others are in km."""
    x, y, z = lines(field)
    with pytest.importorskip("netCDF4").Dataset(folder / "a.nc", "w", format=version) as file:
        file.createDimension("t", None)
        file.createDimension("two", 2)
        for key, line, unit in (("x", x, "km"), ("y", y[::-1], "km"), ("z", 1000 * z, "m")):
            file.createDimension(key, len(line))
            file.createVariable(key, "f4", key)[:] = line
            file[key].units = unit
            if bounds:
                ends = line[:, None] + np.array([-0.5, 0.5]) * (line[1] - line[0])
                file.createVariable(f"{key}_bnds", "f8", (key, "two"))[:] = ends
                file[key].bounds = f"{key}_bnds"
        data = file.createVariable("k", "i2", tuple(order), fill_value=-1)
        data.scale_factor, data.add_offset = 0.25, -3.0
        data[:] = np.einsum(f"tzyx->{order}", field[None, :, ::-1])
    return {"file": folder / "a.nc"}


@writer(UNSIZED, version=["5", "7", "7.3"], dtype=["f8", "u1"])
def mat(folder, field, version, dtype):
    path, stack = folder / "a.mat", field.transpose(1, 2, 0).astype(dtype)
    if version != "7.3":
        scipy.io.savemat(path, {"K": stack, "title": "sand"}, do_compression=version == "7")
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            file["K"] = stack.T
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    return {"file": path, "order": "yxz"}


@writer(
    UNSIZED,
    dtype=["u1", "<i2", ">u2", ">i4", "<u8", ">f2", ">f4", "<f8", ">f8"],
    codec=[None, "lzw", "zlib", "packbits", "zstd", "lzma"],
)
def tiff(folder, field, dtype, codec):
    predictor = codec in ("lzw", "zstd") and dtype != "<u8"
    options = {"compression": codec, "predictor": predictor, "rowsperstrip": 2}
    tifffile.imwrite(folder / "a.tif", field.astype(dtype), photometric="minisblack", **options)
    return {"file": folder / "a.tif"}


@writer(
    UNSIZED,
    variant=[
        "tiles",
        "big",
        "12 bits",
        "appended",
        "xyz",
        "trailing",
        "overviews",
        "rgb",
        "volume",
        "pillow",
    ],
)
def tiff_layout(folder, field, variant):
    path, grey = folder / "a.tif", {"photometric": "minisblack"}
    match variant:
        case "tiles" | "volume":
            tile = (2, 16, 16)[variant == "tiles" :]
            tifffile.imwrite(path, field, tile=tile, volumetric=variant == "volume", **grey)
        case "big":
            tifffile.imwrite(path, field, bigtiff=True, **grey)
        case "12 bits":
            tifffile.imwrite(path, field.astype("u2"), bitspersample=12, **grey)
        case "xyz":
            tifffile.imwrite(path, field.T, metadata={"axes": "XYZ"}, **grey)
        case "trailing":
            tifffile.imwrite(path, field[..., None], **grey)
        case "rgb":
            tifffile.imwrite(path, np.stack([field] * 3, 1), photometric="rgb", planarconfig=2)
        case "pillow":
            first, *rest = (Image.fromarray(page.astype("f4")) for page in field)
            first.save(path, compression="tiff_lzw", save_all=True, append_images=rest)
        case _:
            with tifffile.TiffWriter(path) as file:
                for page in field:
                    file.write(page, metadata={} if variant == "appended" else None)
                    if variant == "overviews":
                        file.write(page[::2, ::2], subfiletype=1, metadata=None)
    return {"file": path}


@writer(SIZED, variant=["imagej", "imagej units", "imagej large", "ome", "ome units"])
def tiff_sized(folder, field, variant):
    (dx, dy, dz), mixed = SIZES, variant.endswith("units")
    if variant.startswith("ome"):
        sizes = {"PhysicalSizeX": dx, "PhysicalSizeY": dy, "PhysicalSizeZ": dz}
        sizes |= {"PhysicalSizeZ": 1000 * dz, "PhysicalSizeZUnit": "nm"} if mixed else {}
        options = {"ome": True, "metadata": {"axes": "ZYX", **sizes}}
    else:
        sizes = {"spacing": dz / 1000, "zunit": "mm"} if mixed else {"spacing": dz}
        options = {"imagej": True, "metadata": {"axes": "ZYX", "unit": "micron", **sizes}}
        options |= {"resolution": (1 / dx, 1 / dy), "truncate": variant.endswith("large")}
    tifffile.imwrite(folder / "a.tif", field, photometric="minisblack", **options)
    return {"file": folder / "a.tif"}


@writer(
    UNSIZED,
    kind=["tif", "png", "16.png", "rgb16.png", "palette.png", "bmp", "palette.bmp", "npy", "raw"],
    pattern=[False, True],
)
def slices(folder, field, kind, pattern):
    """Numbered from 8 without zeros in front, so that 10 sorts before 9 as text."""
    (stack := folder / "scan [1]").mkdir()
    (stack / "scan.log").write_text("settings")
    (stack / "._s8.tif").write_text("left by macOS")
    for number, page in enumerate(field, start=8):
        path = stack / f"s{number}.{kind}"
        match kind:
            case "tif" | "png" | "bmp":
                Image.fromarray(page).save(path)
            case "16.png" | "rgb16.png":
                pixels = np.dstack([page] * 3) if "rgb" in kind else page
                path.write_bytes(imagecodecs.png_encode(pixels.astype("u2")))
            case "palette.png" | "palette.bmp":
                levels, indices = np.unique(page, return_inverse=True)
                image = Image.fromarray(indices.astype("u1"))
                image.putpalette(levels.repeat(3).tolist())
                image.save(path)
            case "npy":
                np.save(path, page)
            case "raw":
                page.tofile(path)
    keys = {"shape": field.shape[::-1], "dtype": "uint8"} if kind == "raw" else {}
    return {"file": stack / f"s*.{kind}" if pattern else stack, **keys}


def vtk_grid(field, on_points=True, rectilinear=False):
    model = pytest.importorskip("vtkmodules.vtkCommonDataModel")
    convert = pytest.importorskip("vtkmodules.util.numpy_support").numpy_to_vtk
    grid = model.vtkRectilinearGrid() if rectilinear else model.vtkImageData()
    counts = [n + (not on_points) for n in field.shape[::-1]]
    grid.SetDimensions(counts)
    for key, size, count in zip("XYZ", SIZES, counts, strict=True) if rectilinear else ():
        getattr(grid, f"Set{key}Coordinates")(convert(size * np.arange(count), deep=True))
    if not rectilinear:
        grid.SetSpacing(SIZES)
    array = convert(field.ravel(), deep=True)
    array.SetName("k")
    (grid.GetPointData() if on_points else grid.GetCellData()).SetScalars(array)
    return grid


def vtk_save(module, kind, grid, path, *settings):
    saver = getattr(pytest.importorskip(f"vtkmodules.{module}"), kind)()
    saver.SetFileName(str(path))
    saver.SetInputData(grid)
    for setting in settings:
        getattr(saver, setting[0])(*setting[1:])
    saver.Write()
    return {"file": path}


@writer(SIZED, suffix=["vti", "vtr"], on_points=[False, True], mode=["Ascii", "Binary", "Appended"])
def vtk_xml(folder, field, suffix, on_points, mode):
    kind = "vtkXMLImageDataWriter" if suffix == "vti" else "vtkXMLRectilinearGridWriter"
    grid = vtk_grid(field.astype("f4"), on_points, suffix == "vtr")
    return vtk_save("vtkIOXML", kind, grid, folder / f"a.{suffix}", [f"SetDataModeTo{mode}"])


@writer(SIZED, on_points=[False, True], mode=["ASCII", "Binary"], dtype=["u1", "f8"])
def vtk_legacy(folder, field, on_points, mode, dtype):
    grid, setting = vtk_grid(field.astype(dtype), on_points), [f"SetFileTypeTo{mode}"]
    return vtk_save("vtkIOLegacy", "vtkDataSetWriter", grid, folder / "a.vtk", setting)


@writer(SIZED, suffix=["mha", "mhd"], packed=[False, True], dtype=["u1", "i2", "f8"])
def metaimage(folder, field, suffix, packed, dtype):
    grid, path = vtk_grid(field.astype(dtype)), folder / f"a.{suffix}"
    return vtk_save("vtkIOImage", "vtkMetaImageWriter", grid, path, ["SetCompression", packed])


@writer(
    SIZED, suffix=["nrrd", "nhdr"], encoding=["raw", "gzip", "bzip2", "ascii"], turned=[False, True]
)
def nrrd_file(folder, field, suffix, encoding, turned):
    """If `turned`, the fastest axis runs along z and the slowest against x."""
    values, header = field.T.astype(">i2"), {"spacings": SIZES}
    if turned:
        values = values[::-1].T
        header = {"space": "LPS", "space directions": (np.diag(SIZES) * [-1, 1, 1])[::-1]}
    nrrd.write(str(folder / f"a.{suffix}"), values, header | {"encoding": encoding})
    return {"file": folder / f"a.{suffix}"}


@writer(SIZED, variant=["nii", "nii.gz", "hdr", "turned", "scaled", "two", "unplaced", "analyze"])
def nifti(folder, field, variant):
    nibabel = pytest.importorskip("nibabel")
    path = (
        folder / f"a.{ {'nii.gz': 'nii.gz', 'hdr': 'hdr', 'analyze': 'hdr'}.get(variant, 'nii') }"
    )
    values, affine = field.T.astype("i2"), np.diag([*SIZES, 1])
    if variant == "turned":
        values, affine = values[::-1].T, (affine * [-1, 1, 1, 1])[:, [2, 1, 0, 3]]
    kinds = {"two": "Nifti2Image", "hdr": "Nifti1Pair", "analyze": "AnalyzeImage"}
    values = 4 * values + 12 if variant == "scaled" else values
    image = getattr(nibabel, kinds.get(variant, "Nifti1Image"))(values, affine)
    if variant == "scaled":
        image.header.set_slope_inter(0.25, -3)
    if variant == "unplaced":
        image = nibabel.Nifti1Image(values, None)
        image.header.set_zooms(SIZES)
    image.to_filename(path)
    return {"file": path}


@writer(SIZED, dtype=["i1", ">i2", "u2", "f4"], variant=["plain", "turned", "gzip"])
def mrc(folder, field, dtype, variant):
    path, packing = folder / "a.mrc", None
    if variant == "gzip":
        path, packing = folder / "a.mrc.gz", "gzip"
    with pytest.importorskip("mrcfile").new(path, compression=packing) as file:
        file.set_data(np.ascontiguousarray(field.T if variant == "turned" else field, dtype))
        file.set_extended_header(np.zeros(20, "u1"))
        if variant == "turned":
            file.header.mapc, file.header.maps = 3, 1
            file.header.mz, file.header.my, file.header.mx = field.shape
        file.voxel_size = SIZES
    return {"file": path}


@writer(SIZED, coding=["BINARY", "BINARY-LITTLE-ENDIAN", "ASCII", "HxZip", "HxByteRLE"])
def amira(folder, field, coding):
    """Written by hand, as only Amira and Fiji write it."""
    kind, form, codec = "ushort", coding, ""
    if coding == "ASCII":
        content = words(field).encode()
    elif coding.startswith("BINARY"):
        content = field.astype("<u2" if "LITTLE" in coding else ">u2").tobytes()
    else:
        rows = field.reshape(-1, field.shape[2])  # a run of one, and then the rest as it is
        runs = b"".join(bytes([1, row[0], 127 + len(row), *row[1:]]) for row in rows)
        content = zlib.compress(field.tobytes()) if coding == "HxZip" else runs
        kind, form, codec = "byte", "BINARY", f"({coding},{len(content)})"
    header = (
        f"# AmiraMesh {form} 2.1\n\ndefine Lattice {words(field.shape[::-1])}\n\nParameters {{\n"
        f"    BoundingBox {words([line[[0, -1]] for line in lines(field)])},\n"
        f'    CoordType "uniform"\n}}\n\nLattice {{ {kind} Data }} @1{codec}\n\n# Data\n@1\n'
    )
    (folder / "a.am").write_bytes(header.encode() + content + b"\n")
    return {"file": folder / "a.am"}


@writer(SIZED, header=["x,y,z,k", "X [m];Y [m];Z [m];K [mD]", "# x y z k"], shuffled=[False, True])
def coordinates(folder, field, header, shuffled):
    points = np.meshgrid(*lines(field), indexing="ij")
    rows = np.column_stack([*(line.ravel() - 3 for line in points), field.T.ravel()])
    rows = np.random.default_rng(0).permutation(rows) if shuffled else rows
    separator = next(mark for mark in ",; " if mark in header)
    np.savetxt(folder / "a.csv", rows, "%.4f", separator, header=header, comments="")
    return {"file": folder / "a.csv"}


@writer(SIZED, program=["sgsim", "deesse"])
def gslib(folder, field, program):
    counts, sizes = words(field.shape[::-1]), words(SIZES)
    header = f"SGSIM Realizations\n2 {counts} 0.25 0.125 1 {sizes} 1"
    header = header if program == "sgsim" else f"{counts} {sizes} 0 0 0\n2"
    rows = "".join(f"0.2 {value}\n" for value in field.flat)
    (folder / "a.out").write_text(f"{header}\nporosity\nperm\n{rows}")
    return {"file": folder / "a.out", "columns": "perm"}


@writer(UNSIZED)
def sgems(folder, field):
    title = "grid ({}x{}x{})".format(*field.shape[::-1])
    np.savetxt(folder / "a.sgems", field.ravel(), "%g", header=f"{title}\n1\nk", comments="")
    return {"file": folder / "a.sgems"}


@writer(
    UNSIZED, record=["INTERNAL FACTOR {} IPRN 0", "INTERNAL {} (FREE) -1 #hk", "  11 {}(7F6.0) 0"]
)
def modflow(folder, field, record):
    layers = [f"{record.format(2.0**-k)}\n{words(page * 2.0**k)}\n" for k, page in enumerate(field)]
    (folder / "a.txt").write_text("".join(layers))
    return {"file": folder / "a.txt", "shape": field.shape[::-1]}


@writer(SIZED)
def eclipse(folder, field):
    sizes = "".join(f"D{key}\n{field.size}*{n} /\n" for key, n in zip("XYZ", SIZES, strict=True))
    grid = f"DIMENS   i, j, k\n{words(field.shape[::-1])} /\n{sizes}"
    copies = "COPY     kx to ky/kz\n PERMX PERMY /\n PERMX PERMZ /\n/\n"
    (folder / "a.grdecl").write_text(f"{grid}PERMX    2019 cores\n{words(field)} /\n{copies}")
    return {"file": folder / "a.grdecl"}
