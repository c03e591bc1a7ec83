"""Binary volumes that do not describe themselves, plain or gzipped."""

from __future__ import annotations

import math
import re

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.flat import open_flat
from msfem_dolfinx.media.readers.packed import Packed, decompress, is_gzipped
from msfem_dolfinx.media.readers.volume import Sliceable, Volume, flat_layout


def read_raw(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path, skip = spec.file, spec.header_bytes or 0
    size = path.stat().st_size
    headers = [file for suffix in (".mhd", ".nhdr") if (file := path.with_suffix(suffix)).is_file()]
    if spec.shape is None or spec.dtype is None:
        raise InputError(
            f"{path}: a raw file ({size:,} bytes) needs both `shape` and `dtype`, such as "
            "`shape: [100, 100, 100], dtype: uint8`"
            + "".join(f"; or read its header {header.name}" for header in headers)
        )
    dtype = _dtype(path, spec.dtype)
    order, sizes = flat_layout(path, spec.shape, spec.order)
    needed = math.prod(sizes) * dtype.itemsize
    data: Sliceable
    if is_gzipped(path):
        data = Packed(path, sizes, dtype, lambda: decompress(path, "gzip"), skip)
    elif size - skip == needed:
        data = open_flat(path, sizes, dtype, skip)
    else:
        header = f", or set `header_bytes: {size - needed}` if a header comes first"
        raise InputError(
            f"{path}: has {size - skip:,} bytes{' after its header' * (skip > 0)}, but the shape "
            f"{join(spec.shape)} of {dtype} needs {needed:,}; check `shape` and `dtype`"
            + header
            * (size > needed)
        )
    kind = f"raw, {dtype.name}"
    if dtype.itemsize > 1:
        kind += ", big-endian" if dtype.str[0] == ">" else ", little-endian"
    notes = tuple(f"its header {header.name} is not read" for header in headers)
    return Volume(data, order, kind, labels=True, notes=notes)


def _dtype(path: object, name: str) -> np.dtype:
    """A NumPy type with its size spelled out: `float` means four bytes to some, eight to others."""
    code = name.lower()
    if re.fullmatch(r"[<>=|]?([ui][124]|i8|f[248])|[<>]u8|u?int(8|16|32|64)|float(16|32|64)", code):
        return np.dtype(code)
    raise InputError(
        f"{path}: `dtype: {name}` is not one of uint8, int8, uint16, int16, uint32, int32, uint64, "
        "int64, float32, float64, or a NumPy code with its byte order, such as '>u2'"
    )
