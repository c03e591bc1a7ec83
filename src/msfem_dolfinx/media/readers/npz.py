"""One array of a NumPy `.npz` archive. Its small neighbours, such as `spacing`, describe it."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from zipfile import ZIP_STORED, ZipFile, ZipInfo

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.attributes import SMALL_VALUES, choose_array, described_volume
from msfem_dolfinx.media.readers.flat import open_flat
from msfem_dolfinx.media.readers.npy import Header, read_header
from msfem_dolfinx.media.readers.packed import Packed, read_pieces
from msfem_dolfinx.media.readers.volume import Sliceable, Volume, decoding

_LOCAL_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and of the extra field


def read_npz(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    with decoding(path, ".npz archive"), ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        headers: dict[str, Header] = {}
        for key, info in members.items():
            with suppress(InputError), archive.open(info) as member:
                headers[key] = read_header(path, member)
        name = choose_array(spec, {key: header.shape for key, header in headers.items()})
        attributes = {
            key: np.lib.format.read_array(archive.open(members[key]))
            for key, header in headers.items()
            if key != name
            and math.prod(header.shape) <= SMALL_VALUES
            and header.dtype.itemsize < 256
        }
    (shape, dtype, fortran, length), info = headers[name], members[name]
    place = f"{path}: array {name}"
    data: Sliceable = Packed(place, shape, dtype, lambda: _unzip(path, info), length)
    if (
        info.compress_type == ZIP_STORED
        and info.file_size == length + math.prod(shape) * dtype.itemsize
    ):
        data = open_flat(path, shape, dtype, _start(path, info) + length)
    kind = f".npz array {name}, {dtype}"
    return described_volume(spec, box_dim, place, data, kind, attributes, fortran=fortran)


def _unzip(path: Path, info: ZipInfo) -> Iterator[bytes]:
    with ZipFile(path) as archive, archive.open(info) as member:
        yield from read_pieces(member)


def _start(path: Path, info: ZipInfo) -> int:
    """Where a member's bytes begin."""
    with path.open("rb") as file:
        file.seek(info.header_offset)
        lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
        return file.tell() + sum(lengths)
