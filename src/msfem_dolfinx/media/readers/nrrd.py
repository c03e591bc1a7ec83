"""NRRD, `.nrrd` and `.nhdr`. pynrrd parses the header; binary voxels are not loaded whole."""

import io
import math
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import nrrd
import numpy as np
from nrrd.reader import _determine_datatype

from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.medium import AXES
from msfem_dolfinx.media.readers.axes import Axis, axes_along
from msfem_dolfinx.media.readers.flat import data_file, open_flat
from msfem_dolfinx.media.readers.packed import Packed, decompress
from msfem_dolfinx.media.readers.reading import VALUE_KEYS, Reading
from msfem_dolfinx.media.readers.volume import Sliceable, Volume, check_size, decoding

_CODECS = {"gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"}
_SPATIAL_KINDS = ("domain", "space", "none", "???", "")


def read_nrrd(reading: Reading) -> Volume:
    path = reading.path
    with decoding(path, "NRRD file"), _open(path) as file:
        # Given bytes, pynrrd drops all but ASCII, which turns micrometres into metres.
        lines = (line.decode("utf-8-sig", "replace") for line in file)
        header = nrrd.read_header(lines, {"centers": "string list"})
        # A field may be spelt with or without its space.
        fields = {key.replace(" ", ""): value for key, value in header.items()}
        shape = tuple(int(count) for count in reversed(fields["sizes"]))
        check_size(path, shape)
        data = _voxels(path, fields, file.tell(), shape)
        axes = _axes(reading, fields)
    if any("\N{REPLACEMENT CHARACTER}" in (axis.unit or "") for axis in axes):
        raise reading.error("its `units` are not UTF-8 text; write micrometres as um")
    for key in filter(fields.__contains__, ("oldmin", "oldmax")):
        reading.pass_over(key, "its values were quantised from another range", *VALUE_KEYS)
    return reading.volume(data, f"NRRD, {data.dtype.name}", axes[::-1])


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_wide = file.read(2) in (b"\xff\xfe", b"\xfe\xff")  # UTF-16
    return io.BytesIO(read_text(path).encode()) if is_wide else path.open("rb")


def _voxels(path: Path, fields: dict[str, Any], end: int, shape: tuple[int, ...]) -> Sliceable:
    dtype, encoding = _determine_datatype(fields), fields["encoding"].lower()
    source, start = (data_file(path, name), 0) if (name := fields.get("datafile")) else (path, end)
    with source.open("rb") as file:
        file.seek(start)
        for _ in range(min(fields.get("lineskip", 0), source.stat().st_size)):
            file.readline()
        start, skip = file.tell(), fields.get("byteskip", 0)
    if encoding == "raw":
        spare = source.stat().st_size - start - math.prod(shape) * dtype.itemsize
        return open_flat(source, shape, dtype, start + (skip if skip >= 0 else max(spare, 0)), True)
    if skip >= 0 and (codec := _CODECS.get(encoding)):
        return Packed(source, shape, dtype, lambda: decompress(source, codec, start), skip)

    def by_pynrrd() -> list[np.ndarray]:
        with _open(path) as file:
            file.seek(end)
            return [nrrd.read_data(fields, file, str(path), index_order="C")]

    return Packed(source, shape, dtype, by_pynrrd)


def _axes(reading: Reading, fields: dict[str, Any]) -> list[Axis]:
    """Fastest first, as the header lists them."""
    counts = fields["sizes"]

    def per_axis(key: str, default: Any) -> list[Any]:
        values = list(fields.get(key, [default] * len(counts)))
        if len(values) != len(counts):
            raise reading.error(f"`{key}` has {len(values)} entries for {len(counts)} axes")
        return values

    kinds, steps = per_axis("kinds", ""), per_axis("spacedirections", 0.0)
    spatial = [
        k
        for k, (kind, step) in enumerate(zip(kinds, steps, strict=True))
        if kind.lower() in _SPATIAL_KINDS and step is not None and np.isfinite(step).all()
    ]
    axes = [Axis("" if kind == "" else "time" if kind == "time" else "channel") for kind in kinds]
    while len(spatial) > len(AXES):  # With no `kinds`: a spare axis, a tensor, or times.
        spare = [k for k in spatial if counts[k] == 1 and "spacedirections" not in fields]
        is_tensor = not spare and counts[spatial[0]] == len(AXES) and not kinds[spatial[0]]
        spatial.remove(k := spatial[0] if is_tensor else (spare or spatial)[-1])
        axes[k] = Axis("" if is_tensor else "time")
    if "spacedirections" in fields:
        vectors = np.array([steps[k] for k in spatial])[:, : len(AXES)]
        found = axes_along(reading, vectors, list(fields.get("spaceorigin", ())))
        units = dict(zip(AXES, fields.get("spaceunits", ()), strict=False))
        for k, axis in zip(spatial, found, strict=True):
            axes[k] = replace(axis, unit=units.get(axis.name))
        return axes
    spacings, names = per_axis("spacings", np.nan), per_axis("labels", "")
    extents = np.subtract(per_axis("axismaxs", np.nan), per_axis("axismins", np.nan))
    on_nodes = np.equal(per_axis("centerings" if "centerings" in fields else "centers", ""), "node")
    sizes = np.where(np.isnan(spacings), extents / np.maximum(counts - on_nodes, 1), spacings)
    unit = per_axis("units", "")
    for k, usual in zip(spatial, AXES, strict=False):
        name = names[k] if Axis(names[k]).role else usual
        axes[k] = Axis(name, abs(float(sizes[k])), unit[k] or None, bool(sizes[k] < 0))
    return axes
