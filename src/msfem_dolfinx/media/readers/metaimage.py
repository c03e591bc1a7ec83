"""MetaImage, `.mhd` and `.mha`: lines of `key = value`, and raw or deflated voxels.

ITK would read the volume whole, on every rank.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import decode_text
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.axes import Axis, axes_along
from msfem_dolfinx.media.readers.flat import data_file, open_flat
from msfem_dolfinx.media.readers.packed import Packed, decompress
from msfem_dolfinx.media.readers.volume import Sliceable, Volume, check_size, decoding

_TYPES = {
    "CHAR": "i1",
    "SHORT": "i2",
    "INT": "i4",
    "LONG": "i4",
    "LONG_LONG": "i8",
    "UCHAR": "u1",
    "USHORT": "u2",
    "UINT": "u4",
    "ULONG": "u4",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
_HEADER_BYTES = 1 << 20


def read_metaimage(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    fields, end = _header(path)

    def numbers(*keys: str) -> list[float]:
        text = next((fields[key.lower()] for key in keys if key.lower() in fields), "")
        try:
            return [float(word) for word in text.split()]
        except ValueError:
            raise InputError(f"{path}: {keys[0]} = {text} is not a list of numbers") from None

    with decoding(path, "MetaImage"):
        counts = [int(n) for n in numbers("DimSize")]
        dim, channels = len(counts), int((numbers("ElementNumberOfChannels") or [1])[0])
        if not counts or numbers("NDims") not in ([], [dim]):
            raise InputError(f"{path}: DimSize does not give one count for each of NDims")
        shape = (*counts[::-1], channels)
        check_size(path, shape)
        spacing = numbers("ElementSpacing", "ElementSize")
        matrix = numbers("TransformMatrix", "Orientation", "Rotation") or np.eye(dim).ravel()
        if len(spacing) > dim or len(matrix) != dim * dim:
            raise InputError(f"{path}: ElementSpacing or TransformMatrix does not fit {dim} axes")
        sizes = np.array(spacing + [1.0] * (dim - len(spacing)))
        steps = (np.reshape(matrix, (dim, dim)) * sizes[:, None])[:3, :3]
        axes, warnings = axes_along(path, steps, numbers("Offset", "Position", "Origin"))
        axes = [
            axis if k < len(spacing) else replace(axis, size=None) for k, axis in enumerate(axes)
        ]
        axes = [*[Axis("time")] * (dim - 3), *reversed(axes), Axis("channel")]
        data = _voxels(path, fields, end, shape)
    volume = array_volume(path, data, f"MetaImage, {data.dtype.name}", spec, box_dim, axes)
    return replace(
        volume,
        scale=(numbers("ElementToIntensityFunctionSlope") or [1])[0],
        offset=(numbers("ElementToIntensityFunctionOffset") or [0])[0],
        labels=True,
        warnings=(*volume.warnings, *warnings),
    )


def _header(path: Path) -> tuple[dict[str, str], int]:
    """The fields by their keys in lower case, and the byte after them."""
    fields = {}
    with path.open("rb") as file:
        while file.tell() < _HEADER_BYTES and (line := file.readline(_HEADER_BYTES)):
            key, _, value = decode_text(line).partition("=")
            fields[key.strip().lower()] = value.strip()
            if "elementdatafile" in fields:
                return fields, file.tell()
    raise InputError(f"{path}: not a MetaImage header, or one cut short: it has no ElementDataFile")


def _voxels(path: Path, fields: dict[str, str], end: int, shape: tuple[int, ...]) -> Sliceable:
    def is_set(key: str, default: str = "") -> bool:
        return fields.get(key, default).lower().startswith(("t", "1"))

    name, kind = fields["elementdatafile"], fields.get("elementtype", "")
    code = _TYPES.get(kind.upper().removeprefix("MET_").removesuffix("_ARRAY"))
    if code is None:
        raise InputError(f"{path}: ElementType = {kind} is not a type of number")
    if not is_set("binarydata", "true") or re.match(r"LIST\b|.*%\d*d", name):
        raise InputError(
            f"{path}: voxels as text or in a list of files are not read; save it as one .mha "
            "file, or give the folder of slices as `file`"
        )
    big = is_set("binarydatabyteordermsb") or is_set("elementbyteordermsb")
    dtype = np.dtype("<>"[big] + code)
    source, start = (path, end) if name.upper() == "LOCAL" else (data_file(path, name), 0)
    if (skip := int(fields.get("headersize", 0))) > 0:
        start = skip
    if is_set("compresseddata"):
        return Packed(source, shape, dtype, lambda: decompress(source, "zlib", start))
    if skip == -1:  # the voxels end the file
        start = max(start, source.stat().st_size - math.prod(shape) * dtype.itemsize)
    return open_flat(source, shape, dtype, start, exact=True)
