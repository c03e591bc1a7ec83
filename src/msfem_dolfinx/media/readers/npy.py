"""NumPy `.npy` files, plain or gzipped. Nothing is ever unpickled."""

from __future__ import annotations

import gzip
from typing import IO, NamedTuple

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.flat import open_flat
from msfem_dolfinx.media.readers.packed import Packed, decompress, is_gzipped
from msfem_dolfinx.media.readers.volume import Sliceable, Volume


class Header(NamedTuple):
    """`shape` is that of the bytes in C order: reversed, for an array in Fortran order."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    length: int


def read_npy(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    with gzip.open(path) if is_gzipped(path) else path.open("rb") as file:
        shape, dtype, fortran, length = read_header(path, file)
    data: Sliceable
    if is_gzipped(path):
        data = Packed(path, shape, dtype, lambda: decompress(path, "gzip"), length)
    else:
        data = open_flat(path, shape, dtype, length)
    return array_volume(path, data, f".npy, {dtype}", spec, box_dim, fortran=fortran)


def read_header(name: object, file: IO[bytes] | gzip.GzipFile) -> Header:
    npy = np.lib.format
    try:
        is_short = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
        if dtype.hasobject:
            raise ValueError("it holds Python objects")
    except Exception as error:  # The header is parsed as Python text, which fails in many ways.
        raise InputError(f"{name}: not a complete .npy file of numbers ({error})") from error
    return Header(shape[::-1] if fortran else shape, dtype, fortran, file.tell())
