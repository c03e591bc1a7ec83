"""Axes and attributes by the CF conventions, alike in classic NetCDF and in HDF5.

xarray would leave `valid_range` and the default fill value unmasked, so that they pass for values.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from msfem_dolfinx.media.medium import AXES
from msfem_dolfinx.media.readers.attributes import OF_VALUES, text
from msfem_dolfinx.media.readers.axes import Axis, axis_at, axis_between
from msfem_dolfinx.media.readers.reading import Reading

_NUMBERING = re.compile(r"(?i)lay(er)?s?|lev(el)?|rows?|col(umn)?s?|slices?|[ijk]")


class Variable(NamedTuple):
    """`values` are loaded only where they are used."""

    name: str
    dimensions: tuple[str, ...]
    values: Any
    attributes: Mapping[str, Any]

    def says(self, key: str) -> str:
        return text(self.attributes.get(key, ""))

    @property
    def axis(self) -> Axis:
        return Axis(self.says("axis") or self.name)


def inherited(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Of those of a file or group. Only a variable's own say what its values mean."""
    return {k: v for k, v in attributes.items() if k != "units" and not OF_VALUES.search(k)}


def cf_axes(reading: Reading, field: Variable, others: Mapping[str, Variable]) -> list[Axis]:
    """From the dimensions' own variables, or else from those that `coordinates` lists."""
    listed = [others[name] for name in field.says("coordinates").split() if name in others]
    listed = [variable for variable in listed if variable.axis.role in AXES]
    axes = []
    for name, count in zip(field.dimensions, field.values.shape, strict=True):
        line = others.get(name)
        if line is None or not line.says("units"):
            line = next((other for other in listed if other.dimensions == (name,)), line)
        is_line = line is not None and line.values.ndim == 1
        axes.append(_axis(reading, line, count, others) if line and is_line else Axis(name))
    sized = {axis.role for axis in axes if axis.size is not None}
    for other in listed:
        if other.values.ndim > 1 and other.axis.role not in sized:
            reading.pass_over("coordinates", f"{other.name} varies along several axes", "spacing")
    return axes


def _axis(reading: Reading, own: Variable, count: int, others: Mapping[str, Variable]) -> Axis:
    name, unit, line = own.axis.name, own.says("units") or None, np.array(own.values)
    if own.axis.role not in (*AXES, None) or line.dtype.kind not in "iuf":
        return Axis(name)
    if unit and " since " in unit:
        return Axis("time")
    if len(line) == count + 1:
        return axis_between(reading, name, line, unit)
    if len(line) != count:
        raise reading.error(f"has {count} values along {name}, but {len(line)} coordinates")
    if bounds := others.get(own.says("bounds")):
        ends = np.sort(bounds.values, axis=1)[:, :: -1 if line[-1] < line[0] else 1]
        if np.abs(ends[1:, 0] - ends[:-1, 1]).max(initial=0) > 1e-3 * np.ptp(ends, axis=1).min():
            raise reading.error(f"the cells along {name} do not touch, by their bounds")
        return axis_between(reading, name, np.append(ends[:, 0], ends[-1, 1]), unit)
    if unit in (None, "1") and _NUMBERING.fullmatch(name) and np.ptp(line) == count - 1:
        return Axis(name, falls=bool(line[-1] < line[0]))
    scale = own.says("scale_factor")
    return axis_at(reading, name, line * float(scale) if scale else line, unit)
