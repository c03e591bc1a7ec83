"""Text tables: a matrix of values, a flat list, or one row per voxel."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.axes import axis_at, place_axes
from msfem_dolfinx.media.readers.coordinates import coordinate_columns, is_lattice, split_unit
from msfem_dolfinx.media.readers.delimited import NumberRows, parse_table
from msfem_dolfinx.media.readers.numbers import parse_number
from msfem_dolfinx.media.readers.rows import KIND, rectangle, refuse_maybe_decimal, row_per_voxel
from msfem_dolfinx.media.readers.volume import Volume, flat_layout


def read_table(spec: FileCoefficient, box_dim: int | None) -> Volume:
    if spec.shape is not None:
        flat_layout(spec.file, spec.shape, spec.order)
    return table_volume(spec, parse_table(spec.file, allow_text=spec.columns is not None))


def table_volume(spec: FileCoefficient, table: NumberRows) -> Volume:
    if spec.columns is not None or coordinate_columns(spec, table):
        volume = row_per_voxel(spec, table)
    elif table.has_row_names:
        volume = _with_row_names(spec, table)
    elif spec.shape is None:
        volume = _matrix(spec, table)
    elif math.prod(spec.shape) == len(table.values):
        volume = _flat(spec, table, spec.shape)
    elif inner := _without_numbering(table, math.prod(spec.shape)):
        volume = _flat(spec, inner, spec.shape)
    else:
        volume = row_per_voxel(spec, table)
    return replace(volume, warnings=(*volume.warnings, *table.warnings))


def _with_row_names(spec: FileCoefficient, table: NumberRows) -> Volume:
    """A table under its column names and beside its row names. If numbers, they are coordinates."""
    rows = rectangle(spec, table)
    note = f"line {table.skipped[-1]} names the columns, and the first column names the rows"
    inner = replace(
        table,
        values=rows[:, 1:].ravel(),
        widths=table.widths - 1,
        header=table.header[1:],
        faults={},
        skipped=(),
        has_row_names=False,
        notes=(*table.notes, note),
        warnings=(),
    )
    labels = np.array([parse_number(name.replace(",", ".")) for name in inner.header], dtype=float)
    is_numbered = all(name[-1:].isdigit() for name in inner.header)  # as R's V1, V2, V3 are
    volume = table_volume(spec, replace(inner, header=()) if is_numbered else inner)
    if volume.data.shape != rows[:, 1:].shape or volume.rank:
        return volume
    if np.isfinite(labels).all() and labels[0] not in (0, 1) and len(rows) == 1:
        raise InputError(f"{spec.file}, line {table.skipped[-1]}, field 1: the cell is empty")
    lines = dict(zip(volume.order, (rows[:, 0], labels), strict=True))
    if any(not np.isfinite(line).all() for line in lines.values()):
        return volume
    if all(_counts_up(line) for line in lines.values()):
        return volume
    warning = f"{spec.file}: the names of its rows and columns were taken for coordinates."
    volume = place_axes(volume, {key: axis_at(spec.file, key, line) for key, line in lines.items()})
    return replace(volume, warnings=(*volume.warnings, warning))


def _without_numbering(table: NumberRows, count: int) -> NumberRows | None:
    """The `count` values under a row 0, 1, 2, ... or beside such a column, as pandas saves them."""
    if np.ptp(table.widths):
        return None
    rows = table.values.reshape(len(table.widths), -1)
    for what, line, inner in (("row", rows[0], rows[1:]), ("column", rows[:, 0], rows[:, 1:])):
        if inner.size == count and np.array_equal(line, np.arange(len(line))):
            notes = (*table.notes, f"the first {what}, 0, 1, 2, ..., only numbers the values")
            widths = np.full(len(inner), inner.shape[1])
            return replace(table, values=inner.ravel(), widths=widths, notes=notes)
    return None


def _counts_up(line: np.ndarray) -> bool:
    return line[0] in (0, 1) and bool((np.diff(line) == 1).all())


def _matrix(spec: FileCoefficient, table: NumberRows) -> Volume:
    """With no shape, the table is a picture of the medium."""
    rows = rectangle(spec, table)
    height, width = rows.shape
    refuse_maybe_decimal(spec, table)
    if 1 < width <= 9 and (height > 20 * width or (width <= 3 and len(table.header) == width)):
        raise InputError(
            f"{spec.file}: {height:,} rows of {width} numbers look like a list of voxels; give "
            f"`shape`, and `columns` if a row is one voxel (`shape: [{width}, {height}]` reads "
            "them as a matrix)"
        )
    names = {split_unit(heading)[0].lower() for heading in table.header}
    if {"x", "y"} <= names and len(table.header) > width:
        raise InputError(f"{spec.file}: has no values under {table.header[-1]!r}")
    if any(dim < width <= 9 and height > 4 and is_lattice(rows[:, :dim]) for dim in (2, 3)):
        raise InputError(
            f"{spec.file}: the first columns look like coordinates; name them in a header such as "
            "`x,y,k`, or give `shape` and `columns`"
        )
    warnings = []
    for line, place, what, remedy in (
        (rows[0], f"line {table.lines[0]}", "column", "line"),
        (rows[:, 0], "first column", "row", "column"),
    ):
        if len(line) > 2 and 1 not in rows.shape and _counts_up(line):
            doubt = (
                f"{spec.file}, {place}: {join(line[:3], ', ')}, ... may be {what} numbers; remove "
                f"the {remedy}, or give `shape`, which settles it"
            )
            if line[0] == 0 or (what == "row" and len(table.header) == width):
                raise InputError(doubt)
            warnings.append(f"{doubt}.")
    values = rows.ravel() if 1 in rows.shape and len(spec.order or "x") == 1 else rows
    order, _ = flat_layout(spec.file, values.shape[::-1], spec.order)
    if values.ndim == 1:
        note = "no `shape` given: the values form a 1D medium"
    else:
        note = f"no `shape` given: each line is a row along {order[1]}, the first at {order[0]}min"
    warnings += [
        f"{spec.file}: line {line} was taken for a heading; give `shape` to have the count checked."
        for line in table.skipped[-1:]
    ]
    return Volume(values, order, KIND, notes=(*table.notes, note), warnings=tuple(warnings))


def _flat(spec: FileCoefficient, table: NumberRows, shape: tuple[int, ...]) -> Volume:
    order, sizes = flat_layout(spec.file, shape, spec.order)
    height, width = len(table.widths), int(table.widths[0])
    if width != sizes[-1]:
        refuse_maybe_decimal(spec, table)
        if spec.order is None and shape == (height, width) and 1 not in shape:
            raise InputError(
                f"{spec.file}: has {height} rows of {width} numbers, but the shape {join(shape)} "
                f"means {width} rows of {height}. Write `shape` in x, y order; or set `order: xy` "
                "if each line runs along y, or `order: yx` if the line breaks mean nothing"
            )
    return Volume(table.values.reshape(sizes), order, KIND, notes=table.notes)
