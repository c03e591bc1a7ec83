"""Tables with one row per voxel."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.axes import Axis, place_axes
from msfem_dolfinx.media.readers.coordinates import coordinate_columns, grid_of_rows, is_lattice
from msfem_dolfinx.media.readers.delimited import NumberRows
from msfem_dolfinx.media.readers.volume import COMPONENT, Volume, flat_layout

KIND = "text table"


def row_per_voxel(spec: FileCoefficient, table: NumberRows) -> Volume:
    """The rows lie where their coordinates say, if the header names any, and else in `order`."""
    for by_index in (False, True):
        coordinates = coordinate_columns(spec, table, by_index)
        if coordinates and (grid := grid_of_rows(spec, table, rectangle(spec, table), coordinates)):
            return _at_coordinates(spec, table, coordinates, *grid)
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
    rows = rectangle(spec, table)
    others = range(table.has_row_names, rows.shape[1])
    values, notes, warnings = _chosen_columns(spec, table, rows, len(shape), others)
    first = rows[:, : len(shape)]
    is_indexed = rows.shape[1] > len(shape) > 1 and spec.order is None and is_lattice(first)
    if coordinates and spec.order is None:
        warnings += (
            f"{spec.file}: its columns {', '.join(table.header[k] for k in coordinates.values())} "
            f"form no grid of {join(shape)} cells, so the rows were taken in the order {order}.",
        )
    elif is_indexed and first[0, 0] == first[1, 0]:
        warnings += (
            f"{spec.file}: the first columns look like coordinates, and the first is not the "
            "fastest. If it is x, name them in a header such as `x,y,k`, or set `order`.",
        )
    letters = order + COMPONENT * (values.ndim - 1)
    data = values.reshape(sizes + values.shape[1:])
    return Volume(data, letters, KIND, notes=notes, warnings=warnings)


def _at_coordinates(
    spec: FileCoefficient,
    table: NumberRows,
    coordinates: dict[str, int],
    row_at: np.ndarray,
    axes: dict[str, Axis],
) -> Volume:
    rows = rectangle(spec, table)
    others = [k for k in range(table.has_row_names, rows.shape[1]) if k not in coordinates.values()]
    letters, counts = "".join(axes), row_at.shape
    if spec.shape and [n for n in spec.shape if n > 1] != [n for n in counts[::-1] if n > 1]:
        raise InputError(
            f"{spec.file}: its coordinates span {join(counts[::-1])} cells, but `shape` says "
            f"{join(spec.shape)}"
        )
    if spec.shape and len(spec.shape) < len(letters):
        letters = "".join(key for key, n in zip(letters, counts, strict=True) if n > 1) or "x"
        row_at = row_at.reshape([n for n in counts if n > 1] or 1)
    values, notes, warnings = _chosen_columns(spec, table, rows, len(letters), others)
    names = ", ".join(table.header[column] for column in coordinates.values())
    # The file's own order is kept, as for any other list of voxels.
    strides = [abs(np.diff(row_at, axis=k)).min(initial=len(rows)) for k in range(row_at.ndim)]
    slowest = np.argsort(np.negative(strides), kind="stable")
    letters, row_at = "".join(letters[k] for k in slowest), row_at.transpose(slowest)
    if spec.order and spec.order != letters:
        if len(spec.order) != len(letters) or sorted(spec.order) == sorted(letters):
            raise InputError(
                f"{spec.file}: its columns {names} give the order {letters}; leave out `order`"
            )
        axes = dict(zip(spec.order, (axes[key] for key in letters), strict=True))
        letters = spec.order  # such as zx, for a vertical section
    notes += (f"coordinates: the columns {names} place the rows",)
    letters += COMPONENT * (values.ndim - 1)
    return place_axes(Volume(values[row_at], letters, KIND, notes=notes, warnings=warnings), axes)


def _chosen_columns(
    spec: FileCoefficient, table: NumberRows, rows: np.ndarray, dim: int, others: Sequence[int]
) -> tuple[np.ndarray, tuple[str, ...], tuple[str, ...]]:
    """A scalar or tensor per row, from `columns` or else from all `others`; notes and warnings."""
    width = rows.shape[1]
    if 1 not in (spec.columns or ()):
        refuse_maybe_decimal(spec, table)
    warnings: tuple[str, ...] = ()
    if spec.columns is None and len(others) != 1:
        if len(others) != dim:
            raise InputError(
                f"{spec.file}: has {len(others)} numbers per voxel; say which to use with "
                f"`columns`, counted from 0: one for a scalar, or {dim} for a diagonal tensor"
            )
        warnings = (f"{spec.file}: with no `columns`, the {dim} columns are a diagonal tensor.",)
    columns = [_column(spec, table, width, column) for column in spec.columns or others]
    for column in set(columns) & set(table.faults):
        raise InputError(table.faults[column])
    tensors = {dim * dim: (dim, dim), dim: (dim,), 1: ()}
    if len(columns) not in tensors:
        raise InputError(
            f"{spec.file}: {len(columns)} `columns` do not fit a {dim}D medium: give one for a "
            f"scalar, {dim} for a diagonal tensor or {dim * dim} for a full one"
        )
    names = table.header if len(table.header) == width else None
    used = ", ".join(f"{k} ({names[k]})" if names else str(k) for k in columns)
    notes = (*table.notes, f"columns: {used} of {width}, counted from 0")
    return rows[:, columns].reshape(len(rows), *tensors[len(columns)]), notes, warnings


def _column(spec: FileCoefficient, table: NumberRows, width: int, column: int | str) -> int:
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


def rectangle(spec: FileCoefficient, table: NumberRows) -> np.ndarray:
    width = int(np.bincount(table.widths).argmax())
    for row in np.flatnonzero(table.widths != width)[:1]:
        raise InputError(
            f"{spec.file}, line {table.lines[row]}: has {table.widths[row]} numbers where other "
            f"rows have {width}"
        )
    return table.values.reshape(-1, width)


def refuse_maybe_decimal(spec: FileCoefficient, table: NumberRows) -> None:
    if table.maybe_decimal:
        raise InputError(
            f"{spec.file}, line {table.lines[0]}: a row such as '1,5' could be two numbers or one "
            "with a decimal comma; use decimal points, or add a header that names both columns"
        )
