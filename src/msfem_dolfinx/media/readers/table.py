"""Text tables: a matrix of values, a flat list, or one row per voxel."""

from __future__ import annotations

import math

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.delimited import Table, parse_table
from msfem_dolfinx.media.readers.volume import COMPONENT, Volume, flat_layout

_KIND = "text table"


def read_table(spec: FileCoefficient, box_dim: int | None) -> Volume:
    if spec.shape is not None:
        flat_layout(spec.file, spec.shape, spec.order)
    table = parse_table(spec.file, allow_text=spec.columns is not None)
    if spec.columns is None and spec.shape is None:
        return _matrix(spec, table)
    if spec.columns is None and spec.shape and math.prod(spec.shape) == len(table.values):
        return _flat(spec, table, spec.shape)
    return _row_per_voxel(spec, table)


def _matrix(spec: FileCoefficient, table: Table) -> Volume:
    """With no shape, the table is a picture of the medium."""
    rows = _rectangle(spec, table)
    height, width = rows.shape
    _refuse_maybe_decimal(spec, table)
    if 1 < width <= 9 and (height > 20 * width or (width <= 3 and len(table.header) == width)):
        raise InputError(
            f"{spec.file}: {height:,} rows of {width} numbers look like a list of voxels; give "
            f"`shape`, and `columns` if a row is one voxel (`shape: [{width}, {height}]` reads "
            "them as a matrix)"
        )
    if width > 2 and height > 1 and np.array_equal(rows[0], np.arange(width)):
        raise InputError(
            f"{spec.file}, line {table.lines[0]}: 0, 1, 2, ... may be column numbers; remove the "
            "line, or give `shape` if they are values"
        )
    values = rows.ravel() if 1 in rows.shape and len(spec.order or "x") == 1 else rows
    order, _ = flat_layout(spec.file, values.shape[::-1], spec.order)
    if values.ndim == 1:
        note = "no `shape` given: the values form a 1D medium"
    else:
        note = f"no `shape` given: each line is a row along {order[1]}, the first at {order[0]}min"
    warnings = [
        f"{spec.file}: line {line} was taken for a heading; give `shape` to have the count checked."
        for line in table.skipped[-1:]
    ]
    return Volume(values, order, _KIND, notes=(*table.notes, note), warnings=tuple(warnings))


def _flat(spec: FileCoefficient, table: Table, shape: tuple[int, ...]) -> Volume:
    order, sizes = flat_layout(spec.file, shape, spec.order)
    height, width = len(table.widths), int(table.widths[0])
    if width != sizes[-1]:
        _refuse_maybe_decimal(spec, table)
        if spec.order is None and shape == (height, width) and 1 not in shape:
            raise InputError(
                f"{spec.file}: has {height} rows of {width} numbers, but the shape {join(shape)} "
                f"means {width} rows of {height}. Write `shape` in x, y order; or set `order: xy` "
                "if each line runs along y, or `order: yx` if the line breaks mean nothing"
            )
    return Volume(table.values.reshape(sizes), order, _KIND, notes=table.notes)


def _row_per_voxel(spec: FileCoefficient, table: Table) -> Volume:
    height = len(table.widths)
    shape = spec.shape or (height,)
    order, sizes = flat_layout(spec.file, shape, spec.order)
    if height != math.prod(shape):
        if table.faults and height == math.prod(shape) + 1:
            raise InputError(table.faults[min(table.faults)])
        unit = "numbers" if spec.columns is None else "rows"
        odd = np.flatnonzero(table.widths[:-1] != np.median(table.widths))
        raise InputError(
            f"{spec.file}: has {len(table.values):,} numbers in {height:,} rows, but the shape "
            f"{join(shape)} needs {math.prod(shape):,} {unit}"
            + (f"; line {table.lines[odd[0]]} has {table.widths[odd[0]]}" if len(odd) else "")
            + "".join(f"; line {line} was taken for a heading" for line in table.skipped[-1:])
        )
    rows = _rectangle(spec, table)
    width, dim = rows.shape[1], len(shape)
    if 1 not in (spec.columns or ()):
        _refuse_maybe_decimal(spec, table)
    warnings: tuple[str, ...] = ()
    if spec.columns is None:
        if width != dim:
            raise InputError(
                f"{spec.file}: has {width} numbers per voxel; say which to use with `columns`, "
                f"counted from 0: one for a scalar, or {dim} for a diagonal tensor"
            )
        warnings = (f"{spec.file}: with no `columns`, the {dim} columns are a diagonal tensor.",)
    columns = [_column(spec, table, width, column) for column in spec.columns or range(width)]
    for column in set(columns) & set(table.faults):
        raise InputError(table.faults[column])
    tensors = {dim * dim: (dim, dim), dim: (dim,), 1: ()}
    if len(columns) not in tensors:
        raise InputError(
            f"{spec.file}: {len(columns)} `columns` do not fit a {dim}D medium: give one for a "
            f"scalar, {dim} for a diagonal tensor or {dim * dim} for a full one"
        )
    tensor = tensors[len(columns)]
    names = table.header if len(table.header) == width else None
    used = ", ".join(f"{k} ({names[k]})" if names else str(k) for k in columns)
    return Volume(
        rows[:, columns].reshape(sizes + tensor),
        order + COMPONENT * len(tensor),
        _KIND,
        notes=(*table.notes, f"columns: {used} of {width}, counted from 0"),
        warnings=warnings,
    )


def _column(spec: FileCoefficient, table: Table, width: int, column: int | str) -> int:
    if isinstance(column, int):
        if 0 <= column < width:
            return column
        raise InputError(
            f"{spec.file}: has no column {column}; `columns` count from 0 to {width - 1}"
        )
    names = [name.casefold() for name in table.header]
    if names and len(names) != width:
        raise InputError(
            f"{spec.file}, line {table.skipped[-1]}: the header has {len(names)} names, but the "
            f"rows have {width} values; give `columns` by number"
        )
    if names.count(column.casefold()) != 1:
        known = f"its header has {', '.join(table.header)}" if names else "it has no header"
        raise InputError(f"{spec.file}: cannot tell which column is {column!r}: {known}")
    return names.index(column.casefold())


def _rectangle(spec: FileCoefficient, table: Table) -> np.ndarray:
    width = int(np.bincount(table.widths).argmax())
    for row in np.flatnonzero(table.widths != width)[:1]:
        raise InputError(
            f"{spec.file}, line {table.lines[row]}: has {table.widths[row]} numbers where other "
            f"rows have {width}"
        )
    return table.values.reshape(-1, width)


def _refuse_maybe_decimal(spec: FileCoefficient, table: Table) -> None:
    if table.maybe_decimal:
        raise InputError(
            f"{spec.file}, line {table.lines[0]}: a row such as '1,5' could be two numbers or one "
            "with a decimal comma; use decimal points, or add a header that names both columns"
        )
