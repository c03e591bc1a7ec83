"""Binary volumes that do not describe themselves, plain or gzipped."""

import math
import re

import numpy as np

from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.flat import open_flat
from msfem_dolfinx.media.readers.packed import is_gzipped
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Volume, flat_layout

_NAMED_SHAPE = re.compile(r"(?<![\dx])(?<!\d\.)\d+(?:x\d+){1,2}(?![\dx]|\.\d| ?[uµnm]m)")
_NAMED_TYPE = re.compile(r"(?<![a-z])(u|uint|i|int|f|float)(8|16|32|64)_?(be|le)?(?![a-z\d])")


def read_raw(reading: Reading) -> Volume:
    spec, path, skip = reading.spec, reading.path, reading.spec.header_bytes or 0
    size = path.stat().st_size
    headers = [file for suffix in (".mhd", ".nhdr") if (file := path.with_suffix(suffix)).is_file()]
    named = _in_name("" if headers else path.name.lower())  # A header would say more.
    shape, code = spec.shape or named[0], spec.dtype or named[1]
    if shape is None or code is None:
        raise reading.error(
            f"a raw file ({size:,} bytes) needs both `shape` and `dtype`, such as "
            "`shape: [100, 100, 100], dtype: uint8`"
            + "".join(f"; or read its header {header.name}" for header in headers)
        )
    dtype = _dtype(reading, code)
    order, sizes = flat_layout(path, shape, spec.order)
    needed = math.prod(sizes) * dtype.itemsize
    reading.notes += [f"its header {header.name} is not read" for header in headers]
    if unset := [key for key in ("shape", "dtype") if getattr(spec, key) is None]:
        reading.notes.append(f"{' and '.join(unset)}: from the file's name")
    if not is_gzipped(path) and size - skip != needed:
        header = f", or set `header_bytes: {size - needed}` if a header comes first"
        raise reading.error(
            f"has {size - skip:,} bytes{' after its header' * (skip > 0)}, but the shape "
            f"{join(shape)} of {dtype} needs {needed:,}; check `shape` and `dtype`"
            f"{header if size > needed else ''}"
        )
    kind = f"raw, {dtype.name}"
    if dtype.itemsize > 1:
        kind += ", big-endian" if dtype.str[0] == ">" else ", little-endian"
    return Volume(open_flat(path, sizes, dtype, skip), order, kind)


def _in_name(name: str) -> tuple[tuple[int, ...] | None, str | None]:
    """The shape and type in a name such as `rock_8x6x5_u8.raw`, where each stands once."""
    shapes = [tuple(map(int, found.split("x"))) for found in _NAMED_SHAPE.findall(name)]
    codes = [
        f"{'>' if end == 'be' else '<'}{kind[0]}{int(bits) // 8}"
        for kind, bits, end in _NAMED_TYPE.findall(name)
    ]
    return shapes[0] if len(shapes) == 1 else None, codes[0] if len(codes) == 1 else None


def _dtype(reading: Reading, name: str) -> np.dtype:
    """A NumPy type with its size spelled out: `float` means four bytes to some, eight to others."""
    code = name.lower()
    if re.fullmatch(r"[<>=|]?([ui][124]|i8|f[248])|[<>]u8|u?int(8|16|32|64)|float(16|32|64)", code):
        return np.dtype(code)
    raise reading.error(f"`dtype: {name}` needs its size, as in uint8, int16, float32 or '>u2'")
