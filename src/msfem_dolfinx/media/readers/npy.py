"""NumPy's `.npy` files, plain or gzipped, and `.npz` archives. Nothing is ever unpickled."""

import gzip
import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, NamedTuple
from zipfile import ZIP_STORED, ZipFile

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.attributes import choose_array, described_volume, is_attribute
from msfem_dolfinx.media.readers.flat import open_flat
from msfem_dolfinx.media.readers.packed import Packed, is_gzipped, read_pieces
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Sliceable, Volume, decoding

_LOCAL_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field


class _Header(NamedTuple):
    """`shape` is that of the bytes in C order: reversed, for an array in Fortran order."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    length: int


def read_npy(reading: Reading) -> Volume:
    path = reading.path
    with gzip.open(path) if is_gzipped(path) else path.open("rb") as file:
        shape, dtype, fortran, length = _header(reading, file)
    data = open_flat(path, shape, dtype, length)
    return array_volume(path, data, f".npy, {dtype}", reading.spec, reading.box_dim, (), fortran)


def read_npz(reading: Reading) -> Volume:
    """One array of the archive. Its small neighbours, such as `spacing`, describe it."""
    path, headers, attributes = reading.path, {}, {}
    with decoding(path, ".npz archive"), path.open("rb") as file, ZipFile(file) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        for key, info in members.items():
            with suppress(InputError), archive.open(info) as member:
                headers[key] = _header(reading, member)
        name = choose_array(reading, {key: header.shape for key, header in headers.items()})
        (shape, dtype, fortran, length), info = headers.pop(name), members[name]
        for key, header in headers.items():
            if is_attribute(key, header.shape) and header.dtype.itemsize < 256:
                attributes[key] = np.lib.format.read_array(archive.open(members[key]))
        file.seek(info.header_offset)
        start = sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))) + file.tell()

    def unzipped() -> Iterator[bytes]:
        with ZipFile(path) as archive, archive.open(info) as member:
            yield from read_pieces(member)

    reading.part = f"array {name}"
    data: Sliceable = Packed(reading, shape, dtype, unzipped, length)
    is_whole = info.file_size == length + math.prod(shape) * dtype.itemsize
    if info.compress_type == ZIP_STORED and is_whole:
        data = open_flat(path, shape, dtype, start + length)
    return described_volume(reading, data, f".npz array {name}, {dtype}", attributes, (), fortran)


def _header(reading: Reading, file: IO[bytes] | gzip.GzipFile) -> _Header:
    npy = np.lib.format
    try:
        is_short = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
        if dtype.hasobject:
            raise ValueError("it holds Python objects")
    except Exception as error:  # The header is parsed as Python text, which fails in many ways.
        raise reading.error(f"not a complete .npy file of numbers ({error})") from error
    return _Header(shape[::-1] if fortran else shape, dtype, fortran, file.tell())
