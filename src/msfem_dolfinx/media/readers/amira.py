"""Amira and Avizo uniform lattices. The library ahds has no wheel, and loads the volume whole."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from msfem_dolfinx.core.text import decode_text
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.flat import open_flat
from msfem_dolfinx.media.readers.packed import Packed, decompress
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Sliceable, Volume, decoding

_TYPES = {"byte": "u1", "short": "i2", "ushort": "u2", "int": "i4", "float": "f4", "double": "f8"}
_FIELD = re.compile(r"(?m)^\s*Lattice\s*\{\s*(\w+)(\[\d+\])?\s+\w+\s*\}[\s=]*@(\d+)(?:\((\w+),)?")


def read_amira(reading: Reading) -> Volume:
    path = reading.path
    with decoding(path, "Amira lattice"), path.open("rb") as file:
        start, *after = re.split(rb"(\n@1[ \r]*\n)", file.read(1 << 20), maxsplit=1)
        header = decode_text(start)
        lattice = re.search(r"define\s+Lattice((?:[ \t]+\d+){3})", header)
        fields = _FIELD.findall(header)
        if not (after and lattice and len(fields) == 1) or fields[0][1:3] != ("", "1"):
            raise ValueError("it does not hold just one scalar field; export that as TIFF")
        if re.search(r'CoordType\s+"(?!uniform)', header) or fields[0][0] not in _TYPES:
            raise ValueError("its grid is uneven, or its type is rare; export it as TIFF")
        (kind, _, _, codec), form = fields[0], header.partition("\n")[0]
        dtype = np.dtype(("<" if "LITTLE" in form else ">") + _TYPES[kind])
        shape, offset = tuple(map(int, lattice[1].split()))[::-1], len(start) + len(after[0])
        streams = {
            "HxZip": lambda: decompress(path, "zlib", offset),
            "HxByteRLE": lambda: _runs(path, offset, int(np.prod(shape))),
            "": lambda: [np.array(path.read_bytes()[offset:].split(), dtype)],
        }
        data: Sliceable = Packed(path, shape, dtype, streams[codec])
        if not codec and "ASCII" not in form:
            data = open_flat(path, shape, dtype, offset, exact=True)
        box = re.search(r"(?m)^[^#\n]*BoundingBox((?:[ \t]+[-+.\deE]+){6})", header)
        ends = np.array(box[1].split() if box else [0] * 6, float).reshape(3, 2)[::-1]
    unit = next(iter(re.findall(r'\bCoordinates\s+"(\w+)"', header)), None)
    axes = [  # The box joins the centres of the outer voxels.
        Axis(key, float(f"{(high - low) / max(count - 1, 1):.12g}"), unit)
        for key, (low, high), count in zip("zyx", ends, shape, strict=True)
    ]
    return reading.volume(data, f"Amira, {kind}", axes)


def _runs(path: Path, offset: int, count: int) -> Iterator[bytes]:
    """A byte below 128 repeats the next one. From 128 up, it counts the bytes that follow."""
    with path.open("rb") as file:
        file.seek(offset)
        while count > 0 and (control := file.read(1)):
            is_literal, length = divmod(control[0], 128)
            yield file.read(length) if is_literal else file.read(1) * length
            count -= length
