"""Text tables: a matrix of values, a flat list, or one row per voxel."""

import math
from dataclasses import replace

import numpy as np

from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.axes import axis_at, place_axes
from msfem_dolfinx.media.readers.coordinates import coordinate_columns, is_lattice, split_unit
from msfem_dolfinx.media.readers.delimited import NumberRows, parse_table
from msfem_dolfinx.media.readers.headings import pass_over_heading
from msfem_dolfinx.media.readers.numbers import parse_number
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.rows import KIND, row_per_voxel
from msfem_dolfinx.media.readers.volume import COMPONENT, Volume, flat_layout

_SPE10_SHAPE, _SPE10_SPACING = (60, 220, 85), (20.0, 10.0, 2.0)


def read_table(reading: Reading) -> Volume:
    if reading.spec.shape is not None:
        flat_layout(reading.path, reading.spec.shape, reading.spec.order)
    table = parse_table(reading)
    volume = table_volume(reading, table)
    for number, line in table.above:
        if not (reading.spec.columns and table.header and all(n in line for n in table.header)):
            pass_over_heading(reading, number, line, is_placed=volume.sizes is not None)
    return volume


def read_spe10(reading: Reading) -> Volume:
    """The layout of `spe_perm.dat`, model 2 of the tenth SPE comparative solution project."""
    shape, layout = reading.spec.shape or _SPE10_SHAPE, "all kx, then all ky, then all kz"
    if len(shape) != 3:
        raise reading.error("the SPE10 layout is 3D; take one layer with `crop`")
    order, counts = flat_layout(reading, shape, reading.spec.order)
    if len(values := parse_table(reading).values) != 3 * math.prod(shape):
        raise reading.error(
            f"has {len(values):,} numbers, but the SPE10 layout on {join(shape)} cells needs "
            f"{3 * math.prod(shape):,}: {layout}"
        )
    reading.notes.append("z is the depth: layer 1 has the index 0")
    sizes = tuple(size * np.arange(n + 1) for size, n in zip(_SPE10_SPACING, shape, strict=True))
    volume = Volume(values.reshape(3, *counts), COMPONENT + order, f"SPE10 layout: {layout}", sizes)
    return replace(volume, units="lengths in ft, values in mD")


def table_volume(reading: Reading, table: NumberRows) -> Volume:
    if reading.spec.columns is not None or coordinate_columns(reading, table):
        return row_per_voxel(reading, table)
    if table.has_row_names:
        return _with_row_names(reading, table)
    if reading.spec.shape is None:
        return _matrix(reading, table)
    if math.prod(reading.spec.shape) == len(table.values):
        return _flat(reading, table, reading.spec.shape)
    inner = _without_numbering(reading, table, math.prod(reading.spec.shape))
    return _flat(reading, inner, reading.spec.shape) if inner else row_per_voxel(reading, table)


def _with_row_names(reading: Reading, table: NumberRows) -> Volume:
    """A table under its column names and beside its row names. If numbers, they are coordinates."""
    rows = table.rectangle(reading)
    reading.notes.append(f"line {table.skipped[-1]} and the first column hold names")
    inner = replace(
        table,
        values=rows[:, 1:].ravel(),
        widths=table.widths - 1,
        header=table.header[1:],
        faults={},
        skipped=(),
        has_row_names=False,
    )
    labels = np.array([parse_number(name.replace(",", ".")) for name in inner.header], dtype=float)
    is_numbered = all(name[-1:].isdigit() for name in inner.header)  # as R's V1, V2, V3 are
    volume = table_volume(reading, replace(inner, header=()) if is_numbered else inner)
    if volume.data.shape != rows[:, 1:].shape or volume.rank:
        return volume
    lines = dict(zip(volume.order, (rows[:, 0], labels), strict=True))
    if not np.isfinite([*rows[:, 0], *labels]).all() or all(map(_counts_up, lines.values())):
        return volume
    if reading.spec.shape is None:
        way = f"if its first row and column are coordinates, set `shape: {list(volume.shape)}`"
        raise reading.error(f"the first cell is empty or a name; {way}", table.skipped[-1])
    return place_axes(volume, {key: axis_at(reading, key, line) for key, line in lines.items()})


def _without_numbering(reading: Reading, table: NumberRows, count: int) -> NumberRows | None:
    """The `count` values under a row 0, 1, 2, ... or beside such a column, as pandas saves them."""
    if np.ptp(table.widths):
        return None
    rows = table.values.reshape(len(table.widths), -1)
    for what, line, inner in (("row", rows[0], rows[1:]), ("column", rows[:, 0], rows[:, 1:])):
        if inner.size == count and np.array_equal(line, np.arange(len(line))):
            reading.notes.append(f"the first {what}, 0, 1, 2, ..., only numbers the values")
            widths = np.full(len(inner), inner.shape[1])
            return replace(table, values=inner.ravel(), widths=widths)
    return None


def _counts_up(line: np.ndarray) -> bool:
    return line[0] in (0, 1) and bool((np.diff(line) == 1).all())


def _matrix(reading: Reading, table: NumberRows) -> Volume:
    """With no shape, the table is a picture of the medium."""
    rows = table.rectangle(reading)
    height, width = rows.shape
    table.refuse_pairs(reading)
    if 1 < width <= 9 and (height > 20 * width or (width <= 3 and len(table.header) == width)):
        raise reading.error(
            f"{height:,} rows of {width} numbers look like a list of voxels; give "
            f"`shape`, and `columns` if a row is one voxel (`shape: [{width}, {height}]` reads "
            "them as a matrix)"
        )
    names = {split_unit(heading)[0].lower() for heading in table.header}
    if {"x", "y"} <= names and len(table.header) > width:
        raise reading.error(f"has no values under {table.header[-1]!r}")
    if any(dim < width <= 9 and height > 4 and is_lattice(rows[:, :dim]) for dim in (2, 3)):
        raise reading.error(
            "the first columns look like coordinates; name them in a header such as "
            "`x,y,k`, or give `shape` and `columns`"
        )
    for line, place, what in ((rows[0], "row", "column"), (rows[:, 0], "column", "row")):
        if len(line) > 2 and 1 not in rows.shape and _counts_up(line):
            doubt = f"first {place}: {join(line[:3], ', ')}, ... may be {what} numbers"
            if line[0] == 0 or (what == "row" and len(table.header) == width):
                raise reading.error(f"{doubt}; remove it, or give `shape`, which settles it")
            reading.warn(f"{doubt}; `shape` settles it")
    values = rows.ravel() if 1 in rows.shape and len(reading.spec.order or "x") == 1 else rows
    order, _ = flat_layout(reading.path, values.shape[::-1], reading.spec.order)
    along = f"each line runs along {order[-1]}, the first at {order[0]}min"
    reading.notes.append(f"no `shape` given: {along if values.ndim > 1 else 'the medium is 1D'}")
    for number in table.skipped[-1:]:
        reading.warn(f"line {number} was taken for a heading; `shape` has the count checked")
    return Volume(values, order, KIND)


def _flat(reading: Reading, table: NumberRows, shape: tuple[int, ...]) -> Volume:
    order, sizes = flat_layout(reading.path, shape, reading.spec.order)
    height, width = len(table.widths), int(table.widths[0])
    if width != sizes[-1]:
        table.refuse_pairs(reading)
        if reading.spec.order is None and shape == (height, width) and 1 not in shape:
            raise reading.error(
                f"has {height} rows of {width} numbers, but the shape {join(shape)} "
                f"means {width} rows of {height}. Write `shape` in x, y order; or set `order: xy` "
                "if each line runs along y, or `order: yx` if the line breaks mean nothing"
            )
    return Volume(table.values.reshape(sizes), order, KIND)
