"""MetaImage, `.mhd` and `.mha`: lines of `key = value`, and raw or deflated voxels.

ITK does not tell where the voxels lie, which a rank needs to read its block alone.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from msfem_dolfinx.core.text import decode_text, read_text
from msfem_dolfinx.media.readers.axes import Axis, axes_along
from msfem_dolfinx.media.readers.flat import data_file, open_flat
from msfem_dolfinx.media.readers.packed import Packed, decompress, is_gzipped
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Sliceable, Volume, check_size, decoding

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_LOCAL = re.compile(rb"(?is).*?ElementDataFile\s*=\s*LOCAL[ \t\r]*\n")
_HEADER_BYTES = 1 << 20


def read_metaimage(reading: Reading) -> Volume:
    path = reading.path
    fields, end = _header(reading)

    def numbers(*keys: str) -> list[float]:
        text = next((fields[key.lower()] for key in keys if key.lower() in fields), "")
        with decoding(path, f"MetaImage field {keys[0]}"):
            return [float(word) for word in text.split()]

    with decoding(path, "MetaImage"):
        counts = [int(n) for n in numbers("DimSize")]
        dim, channels = len(counts), int((numbers("ElementNumberOfChannels") or [1])[0])
        if not counts or numbers("NDims") not in ([], [dim]):
            raise reading.error("DimSize does not give one count for each of NDims")
        shape = (*counts[::-1], channels)
        check_size(path, shape)
        spacing = numbers("ElementSpacing", "ElementSize")
        matrix = numbers("TransformMatrix", "Orientation", "Rotation") or np.eye(dim).ravel()
        if len(spacing) > dim or len(matrix) != dim * dim:
            raise reading.error(f"ElementSpacing or TransformMatrix does not fit {dim} axes")
        sizes = np.array(spacing + [1.0] * (dim - len(spacing)))
        steps = (np.reshape(matrix, (dim, dim)) * sizes[:, None])[:3, :3]
        axes = axes_along(path, steps, numbers("Offset", "Position", "Origin"))
        axes[len(spacing) :] = [replace(axis, size=None) for axis in axes[len(spacing) :]]
        axes = [*[Axis("time")] * (dim - 3), *reversed(axes), Axis("channel")]
        data = _voxels(path, fields, end, shape)
    volume = reading.volume(data, f"MetaImage, {data.dtype.name}", axes)
    slope, offset = (numbers(f"ElementToIntensityFunction{key}") for key in ("Slope", "Offset"))
    return replace(volume, scale=(slope or [1])[0], offset=(offset or [0])[0])


def _header(reading: Reading) -> tuple[dict[str, str], int]:
    """The fields by their keys in lower case, and the byte after them."""
    with reading.path.open("rb") as file:
        local = _LOCAL.match(file.read(_HEADER_BYTES))
    text = decode_text(local[0]) if local else read_text(reading.path, _HEADER_BYTES)
    fields, lines = {}, iter(text.splitlines())
    for key, _, value in (line.partition("=") for line in lines):
        fields[key.strip().lower()] = value.strip()
        if "elementdatafile" in fields:
            # There pnextract and porescale have commands that crop, threshold or resample.
            for command in re.findall(r"(?m)^\s*([A-Za-z]\w*)", "\n".join(lines)):
                reading.pass_over(command, f"has the command {command} after ElementDataFile")
            return fields, local.end() if local else 0
    raise reading.error("not a MetaImage header, or one cut short: it has no ElementDataFile")


def _voxels(path: Path, fields: dict[str, str], end: int, shape: tuple[int, ...]) -> Sliceable:
    def is_set(key: str, default: str = "") -> bool:
        return fields.get(key, default).lower().startswith(("t", "1"))

    name, kind = fields["elementdatafile"], fields.get("elementtype", "")
    code = _TYPES.get(kind.upper().removeprefix("MET_").removesuffix("_ARRAY"))
    if code is None:
        raise ValueError(f"ElementType = {kind} is not a type of number")
    if not is_set("binarydata", "true") or re.match(r"LIST\b|.*%\d*d", name):
        raise ValueError("its voxels are text or a list of files; save it as one .mha file")
    big = is_set("binarydatabyteordermsb") or is_set("elementbyteordermsb")
    dtype = np.dtype("<>"[big] + code)
    source, start = (path, end) if name.upper() == "LOCAL" else (data_file(path, name), 0)
    if (skip := int(fields.get("headersize", 0))) > 0:
        start = skip
    if is_set("compresseddata"):
        return Packed(source, shape, dtype, lambda: decompress(source, "zlib", start))
    if skip == -1 and not is_gzipped(source):  # the voxels end the file
        start = max(start, source.stat().st_size - math.prod(shape) * dtype.itemsize)
    return open_flat(source, shape, dtype, start, exact=True)
