"""Tables with one row per voxel."""

import math
from collections.abc import Collection

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.axes import Axis, place_axes
from msfem_dolfinx.media.readers.coordinates import coordinate_columns, grid_of_rows, is_lattice
from msfem_dolfinx.media.readers.delimited import NumberRows
from msfem_dolfinx.media.readers.headings import pass_over_heading
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import COMPONENT, Volume, flat_layout

type Axes = dict[str, Axis]
KIND = "text table"


def row_per_voxel(reading: Reading, table: NumberRows) -> Volume:
    """The rows lie where their coordinates say, if the header names any, and else in `order`."""
    for by_index in (False, True):
        coordinates = coordinate_columns(reading, table, by_index)
        if coordinates and (grid := grid_of_rows(reading, table, coordinates)):
            return _at_coordinates(reading, table, coordinates.values(), *grid)
    height = len(table.widths)
    shape = reading.spec.shape or (height,)
    order, sizes = flat_layout(reading.path, shape, reading.spec.order)
    if height != math.prod(shape):
        if table.faults and height == math.prod(shape) + 1:
            raise InputError(table.faults[min(table.faults)])
        unit = "numbers" if reading.spec.columns is None else "rows"
        odd = np.flatnonzero(table.widths[:-1] != np.median(table.widths))
        raise reading.error(
            f"has {len(table.values):,} numbers in {height:,} rows, but the shape "
            f"{join(shape)} needs {math.prod(shape):,} {unit}"
            + (f"; line {table.lines[odd[0]]} has {table.widths[odd[0]]}" if len(odd) else "")
            + "".join(f"; line {line} was taken for a heading" for line in table.skipped[-1:])
        )
    values, rows = _chosen_columns(reading, table, len(shape), ()), table.rectangle(reading)
    first = rows[:, : len(shape)]
    is_indexed = rows.shape[1] > len(shape) > 1 and reading.spec.order is None and is_lattice(first)
    if coordinates and reading.spec.order is None:
        names = ", ".join(table.header[k] for k in coordinates.values())
        reading.warn(f"its columns {names} form no grid, so the rows are in the order {order}")
    elif is_indexed and first[0, 0] == first[1, 0]:
        reading.warn(
            "the first columns look like coordinates, and the first is not the fastest. If it is "
            "x, name them in a header such as `x,y,k`, or set `order`"
        )
    data = values.reshape(sizes + values.shape[1:])
    return Volume(data, order + COMPONENT * (values.ndim - 1), KIND)


def _at_coordinates(
    reading: Reading, table: NumberRows, columns: Collection[int], row_at: np.ndarray, axes: Axes
) -> Volume:
    spec = reading.spec
    letters, counts = "".join(axes), row_at.shape
    if spec.shape and [n for n in spec.shape if n > 1] != [n for n in counts[::-1] if n > 1]:
        raise reading.error(f"has {join(counts[::-1])} cells, but `shape` says {join(spec.shape)}")
    if spec.shape and len(spec.shape) < len(letters):
        letters = "".join(key for key, n in zip(letters, counts, strict=True) if n > 1) or "x"
        row_at = row_at.reshape([n for n in counts if n > 1] or 1)
    values = _chosen_columns(reading, table, len(letters), columns)
    names = ", ".join(table.header[column] for column in columns)
    # The file's own order is kept, as for any other list of voxels.
    strides = [abs(np.diff(row_at, axis=k)).min(initial=row_at.size) for k in range(row_at.ndim)]
    slowest = np.argsort(np.negative(strides), kind="stable")
    letters, row_at = "".join(letters[k] for k in slowest), row_at.transpose(slowest)
    if spec.order and spec.order != letters:
        if len(spec.order) != len(letters) or sorted(spec.order) == sorted(letters):
            raise reading.error(f"its columns {names} give the order {letters}; leave out `order`")
        axes = dict(zip(spec.order, (axes[key] for key in letters), strict=True))
        letters = spec.order  # such as zx, for a vertical section
    reading.notes.append(f"coordinates: the columns {names} place the rows")
    letters += COMPONENT * (values.ndim - 1)
    return place_axes(Volume(values[row_at], letters, KIND), axes)


def _chosen_columns(
    reading: Reading, table: NumberRows, dim: int, coordinates: Collection[int]
) -> np.ndarray:
    """A scalar or tensor per row, from `columns`, or else from all that are no `coordinates`."""
    width = (rows := table.rectangle(reading)).shape[1]
    others = [k for k in range(table.has_row_names, width) if k not in coordinates]
    if 1 not in (reading.spec.columns or ()):
        table.refuse_pairs(reading)
    if reading.spec.columns is None and len(others) != 1:
        if len(others) != dim:
            raise reading.error(
                f"has {len(others)} numbers per voxel; say which to use with "
                f"`columns`, counted from 0: one for a scalar, or {dim} for a diagonal tensor"
            )
        reading.warn(f"with no `columns`, the {dim} columns are a diagonal tensor")
    columns = [_column(reading, table, width, column) for column in reading.spec.columns or others]
    for column in set(columns) & set(table.faults):
        raise InputError(table.faults[column])
    tensors = {dim * dim: (dim, dim), dim: (dim,), 1: ()}
    if len(columns) not in tensors:
        choice = f"1 for a scalar, {dim} for a diagonal tensor or {dim * dim} for a full one"
        raise reading.error(f"{len(columns)} `columns` do not fit a {dim}D medium; give {choice}")
    names = table.header if len(table.header) == width else None
    used = ", ".join(f"{k} ({names[k]})" if names else str(k) for k in columns)
    pass_over_heading(reading, table.lines[0] - 1, used, is_placed=True)
    reading.notes.append(f"columns: {used} of {width}, counted from 0")
    return rows[:, columns].reshape(len(rows), *tensors[len(columns)])


def _column(reading: Reading, table: NumberRows, width: int, column: int | str) -> int:
    if isinstance(column, int):
        if 0 <= column < width:
            return column
        raise reading.error(f"has no column {column}; `columns` count from 0 to {width - 1}")
    names = [name.casefold() for name in table.header]
    if names and len(names) != width:
        cause = f"the header has {len(names)} names, but the rows have {width} values"
        raise reading.error(f"{cause}; give `columns` by number", table.skipped[-1])
    if names.count(column.casefold()) != 1:
        known = f"its header has {', '.join(table.header)}" if names else "it has no header"
        raise reading.error(f"cannot tell which column is {column!r}: {known}")
    return names.index(column.casefold())
