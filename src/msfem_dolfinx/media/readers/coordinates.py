"""Tables whose rows say where their voxel lies."""

import math
import re

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import AXES, join
from msfem_dolfinx.media.readers.axes import Axis, axis_at, metres
from msfem_dolfinx.media.readers.delimited import NumberRows
from msfem_dolfinx.media.readers.reading import Reading

_INDICES = (("i", "j", "k"), ("ix", "iy", "iz"), ("i_index", "j_index", "k_index"))


def split_unit(heading: str) -> tuple[str, str | None]:
    """The name and the unit in `x [m]`, `x (m)`, `x/m` or `x_m`."""
    match = re.fullmatch(r"(.+?)\s*(?:[\[(]\s*(.*?)\s*[\])]|[_/ ](\w+))", heading.strip())
    if match and (match[2] or metres(match[3])):
        return match[1], match[2] or match[3]
    return heading.strip(), None


def coordinate_columns(
    reading: Reading, table: NumberRows, by_index: bool = False
) -> dict[str, int]:
    """For x, y and z, the column that the header names so, unless it is chosen as a value.

    Indices such as i, j, k serve if there are no coordinates, or `by_index`.
    """
    if len(table.header) != table.widths[0]:
        return {}
    chosen = {key.casefold() if isinstance(key, str) else key for key in reading.spec.columns or ()}
    names = {
        k: split_unit(heading)[0].casefold()
        for k, heading in enumerate(table.header)
        if not chosen & {k, heading.casefold()} and not _is_text(table, k)
    }
    exact = {name: k for k, name in names.items() if name in AXES}
    roles = {Axis(name).role or "": k for k, name in reversed(names.items())}
    found = {key: k for key, k in roles.items() if key in AXES}
    # Beside x and y, a column such as `layer` or `depth` is a coordinate only if `shape` is 3D.
    shape = reading.spec.shape or ()
    if len(exact) > 1 and len(shape) < 3 and (shape or "z" not in found):
        found = {}
    found |= exact
    for letters in _INDICES if len(found) < 2 or by_index else ():
        indices = {AXES[letters.index(name)]: k for k, name in names.items() if name in letters}
        found = indices if {"x", "y"} <= indices.keys() else found
    if not chosen and len(found) == len([name for name in names.values() if name]):
        found.pop("z", None)  # as in `x, y, z` or `i, j, k`, where the last is the value
    if len(found) == 1 and not chosen and len(table.header) > 2:
        return {}  # a matrix beside the names of its rows
    return dict(sorted(found.items())) if len(found) < len(table.header) else {}


def _is_text(table: NumberRows, column: int) -> bool:
    """A few faults, unlike text throughout, leave a column a coordinate."""
    return column in table.faults and bool(np.isnan(table.values[column :: table.widths[0]]).all())


def grid_of_rows(
    reading: Reading, table: NumberRows, columns: dict[str, int]
) -> tuple[np.ndarray, dict[str, Axis]] | None:
    """The row of each voxel, indexed z, y, x, and the axes.

    None if the columns form no grid, as in a dipping layer, but `shape` accounts for all rows.
    """
    for column in filter(table.faults.__contains__, columns.values()):
        raise InputError(table.faults[column])
    rows = table.rectangle(reading)
    lines, counts, number = {}, [], np.zeros(len(rows), dtype=np.int64)
    for key, column in reversed(columns.items()):
        centres, index = _levels(rows[:, column])
        lines[key] = centres, split_unit(table.header[column])[1]
        counts.append(len(centres))
        number = number * len(centres) + index
    if reading.spec.shape and math.prod(reading.spec.shape) == len(rows) != math.prod(counts):
        return None
    for column in columns.values():
        for line in table.lines[~np.isfinite(rows[:, column])][:1]:
            raise reading.error(f"{table.header[column]} is not finite", line)
    names = ", ".join(table.header[column] for column in columns.values())
    order = np.argsort(number, kind="stable")
    for k in np.flatnonzero(np.diff(number[order]) == 0)[:1]:
        first, second = table.lines[order[k : k + 2]]
        raise reading.error(f"lines {first} and {second} have the same {names}")
    if math.prod(counts) != len(rows):
        raise reading.error(
            f"its columns {names} span {join(counts[::-1])} cells, but it has "
            f"{len(rows):,} rows; every cell of a regular grid needs one, with 0 for a void"
        )
    return order.reshape(counts), {key: axis_at(reading.path, key, *lines[key]) for key in lines}


def is_lattice(points: np.ndarray) -> bool:
    """Whether (n, d) points are all those of a grid, with several along each axis."""
    counts = [len(np.unique(line)) for line in points.T]
    return min(counts) > 1 and math.prod(counts) == len(points) == len(np.unique(points, axis=0))


def _levels(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, but for rounding, and the index of each coordinate among them."""
    values, index = np.unique(coordinates, return_inverse=True)
    gaps = np.diff(values)
    is_new = np.append(True, ~(gaps <= 1e-7 * gaps.max(initial=0)))
    return values[is_new], (np.cumsum(is_new) - 1)[index]
