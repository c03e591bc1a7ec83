"""GSLIB (Geo-EAS) and SGeMS files: a title, a count, that many names, and a row per cell."""

import math
import re
from dataclasses import replace

from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.medium import AXES, join
from msfem_dolfinx.media.readers.axes import Axis, place_axes
from msfem_dolfinx.media.readers.coordinates import coordinate_columns
from msfem_dolfinx.media.readers.delimited import parse_table
from msfem_dolfinx.media.readers.formats import gslib_header
from msfem_dolfinx.media.readers.numbers import parse_number
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.rows import row_per_voxel
from msfem_dolfinx.media.readers.volume import NoData, Volume

_SGEMS_NODATA = -9966699.0


def read_gslib(reading: Reading) -> Volume:
    spec, text = reading.spec, read_text(reading.path)
    if (header := gslib_header(text)) is None:
        raise reading.error("GSLIB starts with a title, the number of variables, and their names")
    title, counts, names, end = header
    table = parse_table(reading, text=text, start=end)
    names = tuple(re.sub(r"\W+unit\d+\W+scale\d+$", "", name) for name in names)  # Petrel's
    table = replace(table, header=names)
    if table.widths[0] != len(names):
        cause = f"has {table.widths[0]} numbers for {len(names)} variables"
        raise reading.error(cause, table.lines[0])
    own, axes = _grid(title, counts)
    shape = spec.shape or own
    if own and shape and [n for n in own if n > 1] != [n for n in shape if n > 1]:
        raise reading.error(f"its header has {join(own)} cells, but `shape` says {join(shape)}")
    coordinates = coordinate_columns(reading, table)
    if not coordinates:
        if shape is None:
            raise reading.error("its header does not give the grid; set `shape`")
        copies, rest = divmod(len(table.widths), math.prod(shape))
        if copies > 1 and not rest:
            raise reading.error(f"holds {copies} realisations of {join(shape)} cells; keep one")
    if spec.columns is None and len(names) - len(coordinates) > 1:
        raise reading.error(f"has the variables {', '.join(names)}; choose with `columns`")
    shape = own if own and spec.order is None else shape
    columns = spec.columns or (None if coordinates else (0,))
    reading.spec = spec.model_copy(update={"shape": shape, "columns": columns})
    volume = row_per_voxel(reading, table)
    if axes and volume.sizes is None:
        volume = place_axes(volume, axes)
    return replace(volume, kind="GSLIB", nodata=NoData((_SGEMS_NODATA,)))


def _words(line: str) -> list[str]:
    """Between semicolons or tabs, a spreadsheet's commas mark decimals."""
    return re.findall(r"[^\s,;]+", line.replace(",", ".") if re.search("[;\t]", line) else line)


def _grid(title: str, counts: str) -> tuple[tuple[int, ...] | None, dict[str, Axis]]:
    """The cells along x, y, z, and their sizes, where a program has added them to the header.

    GSLIB's simulations put counts, origin and sizes after the number of variables. SGeMS puts
    `(8x6x5)` into the title. Others make it the counts, with sizes and origin in either order.
    """
    for words, in_title in ((_words(counts)[1:], False), (_words(title), True)):
        numbers = [parse_number(word) or 0.0 for word in words]
        if len(words) < 3 or not all(word.isdecimal() and int(word) for word in words[:3]):
            continue
        shape, doubt = tuple(map(int, words[:3])), None
        origin, sizes = numbers[3:6], numbers[6:9]
        if in_title and len(origin) == 3 and min(origin) > 0:
            if len(sizes) == 3 and min(sizes) > 0 and sizes != origin:
                doubt = f"its title's {join(origin)} was taken for the cell size, not the origin"
            origin, sizes = sizes, origin
        placed = zip(AXES, sizes, [*origin, 0.0, 0.0, 0.0], strict=False) if len(sizes) == 3 else ()
        return shape, {key: Axis(key, size, origin=at, doubt=doubt) for key, size, at in placed}
    match = re.search(r"\(\s*(\d+)\s*x\s*(\d+)\s*x\s*(\d+)\s*\)", title)
    return (tuple(map(int, match.groups())) if match else None), {}
