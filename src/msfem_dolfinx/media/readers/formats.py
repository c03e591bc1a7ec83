"""The formats, and how to tell which one a file has: by `format`, its extension or its start."""

import gzip
import math
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import decode_text
from msfem_dolfinx.media.readers.packed import is_gzipped


@dataclass(frozen=True)
class Format:
    """The reader is `read_NAME` in `module`, or else in NAME, and is imported when first needed.

    Attributes:
        signature: A pattern for the first bytes of such a file.
        once: Whether the reader decodes all values, so that one rank runs it for all.
        gzip: Whether the file may be gzipped.
        key: The config key that only some formats take.
        parts: Whether the voxels may lie in further files. Of an HDF5 file, its links tell.
        extra: The extra that installs the reader's library.
        labels: Whether its integers are more often labels than values.
    """

    extensions: tuple[str, ...]
    signature: bytes | None = None
    once: bool = False
    gzip: bool = False
    key: str | None = None
    parts: bool = False
    extra: str | None = None
    module: str | None = None
    labels: bool = False


_Image = partial(Format, labels=True)
_Scan = partial(_Image, gzip=True, extra="scans", module="scans")
_Vtk = partial(_Image, once=True, extra="vtk")
_Text = partial(Format, once=True, gzip=True)
FORMATS = {
    "npy": Format((".npy",), rb"\x93NUMPY", gzip=True),
    "npz": Format((".npz",), module="npy", key="dataset"),
    "raw": _Image((".raw", ".bin", ".vol"), gzip=True, key="header_bytes"),
    "hdf5": Format((".h5", ".hdf5", ".hdf", ".he5", ".dream3d"), rb"\x89HDF", key="dataset"),
    "netcdf": Format((".nc", ".nc4", ".cdf"), rb"CDF[\x01\x02\x05]", key="dataset"),
    "mat": Format((".mat",), rb"MATLAB \d", key="dataset"),
    "tiff": _Image((".tif", ".tiff", ".btf", ".tf8"), rb"II[*+]\0|MM\0[*+]"),
    "png": _Image((".png",), rb"\x89PNG"),
    "bmp": _Image((".bmp",), module="png"),
    "metaimage": _Image((".mhd", ".mha"), rb"(ObjectType|NDims) *=", parts=True),
    "nrrd": _Image((".nrrd", ".nhdr"), rb"NRRD000", parts=True),
    "vtk": _Vtk((".vti", ".vtk", ".vtr", ".pvti"), rb"# vtk DataFile", key="dataset", parts=True),
    "nifti": _Scan((".nii", ".hdr"), rb"(?s).{344}n\+1\0", parts=True),
    "mrc": _Scan((".mrc", ".ccp4"), rb"(?s).{208}MAP [D\x11]"),
    "amira": _Image((".am",), rb"# (AmiraMesh|Avizo) (3D |BINARY|ASCII)"),
    "table": _Text((".csv", ".tsv", ".txt", ".dat", ".ref"), key="columns"),
    "gslib": _Text((".gslib", ".sgems", ".gsl", ".geoeas"), key="columns"),
    "esri": _Text((".asc",)),
    "modflow": _Text((".npf",), parts=True),
    "eclipse": _Text((".data", ".grdecl", ".inc"), parts=True),
    "spe10": _Text((), module="table"),
}

_FIJI = "open it in Fiji and save it as TIFF"
_GDAL = "convert it with `gdal_translate -of GTiff`"
# Formats that are not read: name, extensions, signature, and a way to convert them.
_FOREIGN = (
    ("JPEG, which blurs labels,", ".jpg .jpeg .jp2", rb"\xff\xd8\xff", _FIJI),
    ("GIF or Netpbm", ".gif .pgm .pbm .ppm .webp", rb"GIF8[79]a", _FIJI),
    ("DICOM", ".dcm .dicom .ima", rb"(?s).{128}DICM", _FIJI),
    ("a microscope's own format", ".czi .lif .nd2 .lsm .dm3 .dm4 .txm .vgi", None, _FIJI),
    ("a spreadsheet", ".xlsx .xls .ods", None, "save the sheet as CSV"),
    ("a Surfer or GRASS grid", ".grd .flt .bil .adf", rb"DS(AA|BB|RB)|north:", _GDAL),
    ("HDF4", ".h4 .hdf4", rb"\x0e\x03\x13\x01", "convert it with `h4toh5`"),
    ("binary Eclipse or ROFF", ".egrid .grid .init .roff", None, "export it as GRDECL"),
    ("Zarr", ".zarr", None, "save it with numpy.save('medium.npy', zarr.open(FILE)[:])"),
    ("a pickle", ".pkl .pickle .pt .joblib", None, "save the array with numpy.save"),
    ("Parquet", ".parquet", rb"PAR1", "save the table as CSV"),
    ("a VTK mesh", ".vtu .vtp .vts", None, "convert it with ParaView's Resample To Image"),
    ("a mesh", ".msh .xdmf .stl", None, "give Gmsh and XDMF meshes as `domain.mesh`"),
    ("an archive", ".zip .tar .tgz .7z .bz2 .xz .zst .rar", rb"PK\x03\x04|BZh\d1AY", "unpack it"),
)
MODFLOW_RECORD = re.compile(
    r"(?im)^[ \t]*(?:(?:INTERNAL|CONSTANT|EXTERNAL)(?:[ \t,]+(?:FACTOR|IPRN|[-+]?\.?\d).*|[ \t]*$)"
    r"|OPEN/CLOSE[ \t,].*|-?\d+[ \t,]+[-+.\dED]+[ \t,]*\((?:FREE|\d*(?:P,?\d*)?[EFGI]).*)"
)
_START_BYTES = 1 << 16


def format_of(spec: FileCoefficient) -> str:
    """The name of a file's format, checked against the config's other keys."""
    path = spec.file
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    name = spec.format or _recognised(spec)
    if name == "table":
        name = _text_format(_start(path)) or name
    form = FORMATS[name]
    if is_gzipped(path) and not form.gzip:
        raise InputError(f"{path}: the format {name} is not read gzipped; unpack it first")
    for key in ("columns", "dataset", "header_bytes"):
        if key != form.key and getattr(spec, key) is not None:
            raise InputError(f"{path}: `{key}` does not apply to the format {name}")
    return name


def by_extension(path: Path) -> str | None:
    return next((name for name, form in FORMATS.items() if _suffix(path) in form.extensions), None)


def refuse_foreign(path: Path, start: bytes = b"") -> None:
    """Name a format that is known but not read."""
    for name, extensions, signature, remedy in _FOREIGN:
        if _suffix(path) in extensions.split() or (signature and re.match(signature, start)):
            raise InputError(f"{path}: {name} is not read; {remedy}")


def gslib_header(text: str) -> tuple[str, str, tuple[str, ...], int] | None:
    """The title, the line with the count, the names, and the lines that all these take up."""
    lines = list(enumerate(text[:_START_BYTES].splitlines(), start=1))
    lines = [(number, line.strip(" \t,;")) for number, line in lines]
    filled = [(number, line) for number, line in lines if line]
    for title, rest in ((filled[:1], filled[1:]), (lines[:1], filled)):  # the title may be blank
        count = rest and rest[0][0] > 1 and re.match(r"([1-9]\d{0,3})([\s,;]|$)", rest[0][1])
        if not count:
            continue
        names = rest[1 : 1 + int(count[1])]
        is_named = all(re.match(r"(?i)(?!(nan|inf)\b)[^\W\d]|[\"'_]", name) for _, name in names)
        if len(names) == int(count[1]) and is_named:
            return title[0][1], rest[0][1], tuple(name for _, name in names), names[-1][0]
    return None


def _recognised(spec: FileCoefficient) -> str:
    path, start = spec.file, _start(spec.file)
    named = by_extension(path)
    if spec.dtype and (named == "raw" or spec.header_bytes):
        return "raw"
    is_dicom = start[128:132] == b"DICM" and named != "tiff"  # Its free preamble may mimic TIFF.
    for name, form in FORMATS.items():
        if form.signature and re.match(form.signature, start) and not is_dicom:
            return named if named in ("netcdf", "mat") and name == "hdf5" else name
    is_binary = re.search(r"[\0-\x08\x0e-\x19]", decode_text(start)) is not None
    fits = path.stat().st_size == math.prod(spec.shape or [0]) * np.dtype(spec.dtype).itemsize
    is_bare = is_binary or (fits and not re.fullmatch(rb"[-+\d\s.,;eE]+", start))
    if named in (None, "table", "eclipse") and spec.dtype and is_bare:
        return "raw"
    if named in (None, "table", "esri", "gslib") and (text := _text_format(start)):
        return text
    if named not in ("npz", "raw"):
        refuse_foreign(path, start)
    if is_binary and named in (None, "table", "eclipse"):
        raise InputError(
            f"{path}: this is a binary file, not text, and of no known format. If it holds bare "
            "voxels, set `format: raw` with `shape` and `dtype`; if it is UTF-16 without a "
            "byte-order mark, save it as UTF-8"
        )
    if named is None:
        choice = ", ".join(FORMATS)
        raise InputError(f"{path}: the extension tells no format; set `format` to one of {choice}")
    return named


def _text_format(start: bytes) -> str | None:
    text = decode_text(start).replace("\N{NO-BREAK SPACE}", " ")
    if re.match(r"(?i)\s*n(cols|rows)[ \t,;]+\d+[\s,;]+n(cols|rows)\b", text):
        return "esri"
    if MODFLOW_RECORD.search(text.replace("\r", "\n")):
        return "modflow"
    return "gslib" if gslib_header(text) else None


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        if file.peek(3)[:3] != b"\x1f\x8b\x08":
            return file.read(_START_BYTES)
        with suppress(OSError, EOFError, zlib.error):  # the reader will say what is wrong
            return gzip.GzipFile(fileobj=file).read(_START_BYTES)
    return b""
