"""Binary volumes with no header."""

from __future__ import annotations

import math
import re

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.flat import FlatFile
from msfem_dolfinx.media.readers.volume import Volume, flat_layout


def read_raw(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    size = path.stat().st_size
    if spec.shape is None or spec.dtype is None:
        raise InputError(
            f"{path}: a raw file ({size:,} bytes) needs both `shape` and `dtype`, such as "
            "`shape: [100, 100, 100], dtype: uint8`"
        )
    dtype = _dtype(path, spec.dtype)
    order, sizes = flat_layout(path, spec.shape, spec.order)
    needed = math.prod(sizes) * dtype.itemsize
    if size != needed:
        raise InputError(
            f"{path}: has {size:,} bytes, but the shape {join(spec.shape)} of {dtype} needs "
            f"{needed:,}; check `shape` and `dtype`"
        )
    kind = f"raw, {dtype.name}"
    if dtype.itemsize > 1:
        kind += ", big-endian" if dtype.str[0] == ">" else ", little-endian"
    return Volume(FlatFile(path.open("rb", buffering=0), sizes, dtype), order, kind, labels=True)


def _dtype(path: object, name: str) -> np.dtype:
    """A NumPy type with its size spelled out: `float` means four bytes to some, eight to others."""
    code = name.lower()
    if re.fullmatch(r"[<>=|]?([ui][124]|i8|f[248])|[<>]u8|u?int(8|16|32|64)|float(16|32|64)", code):
        return np.dtype(code)
    raise InputError(
        f"{path}: `dtype: {name}` is not one of uint8, int8, uint16, int16, uint32, int32, uint64, "
        "int64, float32, float64, or a NumPy code with its byte order, such as '>u2'"
    )
