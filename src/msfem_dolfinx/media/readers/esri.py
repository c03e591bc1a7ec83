"""ESRI ASCII grids: a few `key value` lines, then the rows of a map from north to south."""

import re
from dataclasses import replace

from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.delimited import parse_table
from msfem_dolfinx.media.readers.numbers import excerpt, parse_number
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import NoData, Volume

_FIELD = re.compile(r"\s*(?!nan\b)([a-z_]+)[ \t,;]+(\S+?)(?:[,;]|[^\S\n])*\n", re.IGNORECASE)
_KEYS = "ncols nrows xllcorner yllcorner xllcenter yllcenter cellsize dx dy nodata_value"


def read_esri(reading: Reading) -> Volume:
    text = read_text(reading.path)
    fields: dict[str, float] = {}
    end = 0
    while match := _FIELD.match(text, end):
        key, value, end = match[1].lower(), parse_number(match[2].replace(",", ".")), match.end()
        if key not in _KEYS.split() or value is None or key in fields:
            cause = f"{excerpt(match[0].strip())} is no field of an ESRI grid"
            raise reading.error(cause, text.count("\n", 0, end))
        fields[key] = value
    counts = [fields.get(key, 0.0) for key in ("nrows", "ncols")]
    if not all(count >= 1 and count.is_integer() for count in counts):
        raise reading.error("an ESRI grid starts with whole, positive `ncols` and `nrows`")
    rows, columns = map(int, counts)
    table = parse_table(reading, text=text, start=text.count("\n", 0, end))
    if len(table.values) != rows * columns:
        raise reading.error(f"has {len(table.values):,} values, not {rows:,} rows of {columns:,}")
    axes = []
    for key in "yx":
        size = fields.get(f"d{key}", fields.get("cellsize"))
        if size is None or not 0 < size < float("inf"):
            raise reading.error("has no positive `cellsize`")
        origin = fields.get(f"{key}llcorner", fields.get(f"{key}llcenter", size / 2) - size / 2)
        axes.append(Axis(key, size, falls=key == "y", origin=origin))
    volume = reading.volume(table.values.reshape(rows, columns), "ESRI ASCII grid", axes)
    return replace(volume, nodata=NoData((fields.get("nodata_value", -9999.0),)))
