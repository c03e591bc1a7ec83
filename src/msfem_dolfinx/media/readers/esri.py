"""ESRI ASCII grids: a few `key value` lines, then the rows of a map from north to south."""

from __future__ import annotations

import re
from dataclasses import replace

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.delimited import parse_table
from msfem_dolfinx.media.readers.numbers import excerpt, parse_number
from msfem_dolfinx.media.readers.volume import NoData, Volume

_FIELD = re.compile(r"\s*(?!nan\b)([a-z_]+)[ \t]+(\S+)[^\S\n]*\n", re.IGNORECASE)
_KEYS = "ncols nrows xllcorner yllcorner xllcenter yllcenter cellsize dx dy nodata_value"


def read_esri(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path, text = spec.file, read_text(spec.file)
    fields: dict[str, float] = {}
    end = 0
    while match := _FIELD.match(text, end):
        key, value, end = match[1].lower(), parse_number(match[2].replace(",", ".")), match.end()
        if key not in _KEYS.split() or value is None or key in fields:
            line = text.count("\n", 0, end)
            raise InputError(
                f"{path}, line {line}: {excerpt(match[0].strip())} is no field of an ESRI grid"
            )
        fields[key] = value
    counts = [fields.get(key, 0.0) for key in ("nrows", "ncols")]
    if not all(count >= 1 and count.is_integer() for count in counts):
        raise InputError(f"{path}: an ESRI grid starts with whole, positive `ncols` and `nrows`")
    rows, columns = map(int, counts)
    table = parse_table(path, text=text, start=text.count("\n", 0, end))
    if len(table.values) != rows * columns:
        raise InputError(
            f"{path}: has {len(table.values):,} values, but {rows:,} rows of {columns:,} need "
            f"{rows * columns:,}"
        )
    axes = []
    for key in "yx":
        size = fields.get(f"d{key}", fields.get("cellsize"))
        if size is None or not 0 < size < float("inf"):
            raise InputError(f"{path}: has no positive `cellsize`")
        origin = fields.get(f"{key}llcorner", fields.get(f"{key}llcenter", size / 2) - size / 2)
        axes.append(Axis(key, size, falls=key == "y", origin=origin))
    values = table.values.reshape(rows, columns)
    volume = array_volume(path, values, "ESRI ASCII grid", spec, 2, axes)
    return replace(volume, nodata=NoData((fields.get("nodata_value", -9999.0),)))
