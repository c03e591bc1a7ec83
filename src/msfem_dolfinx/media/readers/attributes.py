"""The named arrays of a container (HDF5, NetCDF, .npz, .mat), and what their attributes say."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import decode_text
from msfem_dolfinx.media.medium import AXES, join
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.axes import Axis, axis_at, axis_between
from msfem_dolfinx.media.readers.volume import NoData, Sliceable, Volume, decoding

# A variable with no more values than this may be an attribute of its neighbour, as `spacing` is.
SMALL_VALUES = 4

_ORDERS = ("permute_order", "axes", "axis_order", "axisorder", "dimension_order", "dims", "order")
_SIZES = ("spacing", "voxel_size", "voxelsize", "pixel_size", "cell_size", "cellsize")
_MARKS = ("_fillvalue", "missing_value", "fill_value", "nodata", "nodata_value", "no_data")
_TELLING = re.compile(r"(?i)scale|offset|slope|factor|multipl|resolution|spacing|voxel|pixel")
_BOOKKEEPING = re.compile(r"_.*|matlab_.*|class|name|dimension_l.*|reference_list|coordinates")


def choose_array(spec: FileCoefficient, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """`dataset`, or the only array, or the only one that has several axes and some size."""
    if spec.dataset is None:
        fields = [
            name
            for name, shape in shapes.items()
            if sum(n > 1 for n in shape) > 1 and not re.search(r"_(bnds|bounds)$", name)
        ]
        for names in (list(shapes), fields):
            if len(names) == 1:
                return names[0]
    elif (name := spec.dataset.lstrip("/")) in shapes:
        return name
    cause = (
        f"has no dataset {spec.dataset!r}"
        if spec.dataset
        else "needs `dataset` to say what to read"
    )
    raise InputError(f"{spec.file}: {cause}; it holds {', '.join(list(shapes)[:20]) or 'no array'}")


def text(value: Any) -> str:
    """An attribute as text, with commas between the entries of a list."""
    items = np.ravel(value).tolist()
    return ",".join(decode_text(v) if isinstance(v, bytes) else str(v) for v in items)


def coordinate_axis(
    file: object, name: str, line: np.ndarray, attributes: Mapping[str, Any], bounds: Any
) -> Axis:
    """The axis of a NetCDF coordinate variable, with (n, 2) `bounds` or None."""
    name = text(attributes.get("axis", name))
    if Axis(name).role not in (*AXES, None) or line.dtype.kind not in "iuf":
        return Axis(name)
    unit = text(attributes.get("units", "")) or None
    if unit and " since " in unit:
        return Axis("time")
    if bounds is None:
        if "scale_factor" in attributes:
            line = line * float(text(attributes["scale_factor"]))
        return axis_at(file, name, line, unit)
    ends = np.sort(bounds, axis=1)[:, :: -1 if line[-1] < line[0] else 1]
    if not np.allclose(ends[1:, 0], ends[:-1, 1], rtol=0, atol=1e-3 * np.ptp(ends, axis=1).min()):
        raise InputError(f"{file}: the cells along {name} do not touch, by their bounds")
    return axis_between(file, name, np.append(ends[:, 0], ends[-1, 1]), unit)


def described_volume(
    spec: FileCoefficient,
    box_dim: int | None,
    name: str,
    data: Sliceable,
    kind: str,
    attributes: Mapping[str, Any],
    axes: Sequence[Axis] = (),
    fortran: bool = False,
) -> Volume:
    """An array with its attributes: those of the CF conventions, and the usual names of others."""
    left = {key.casefold(): value for key, value in attributes.items()}
    with decoding(name, "set of attributes"):
        axes = _named(left, list(axes) or [Axis()] * len(data.shape))
        low, high = _numbers(left.pop("valid_range", ())) or (-math.inf, math.inf)
    volume = array_volume(name, data, kind, spec, box_dim, axes, fortran)
    letters = volume.order[:: -1 if fortran else 1]
    if volume.sizes is None and (sized := _sized(left, axes, letters)):
        volume = array_volume(name, data, kind, spec, box_dim, sized, fortran)

    def number(key: str, default: float) -> float:
        values = _numbers(left.pop(key, default))
        if len(values) != 1:
            raise InputError(f"{name}: the attribute {key} is not one number")
        return values[0]

    if text(left.pop("_unsigned", "")).lower() == "true" and data.dtype.kind == "i":
        raise InputError(f"{name}: is marked _Unsigned; save it as NetCDF-4, with an unsigned type")
    marks = tuple(mark for key in _MARKS if key in left for mark in _numbers(left.pop(key)))
    valid = (number("valid_min", low), number("valid_max", high))
    scale, offset = number("scale_factor", 1), number("add_offset", 0)
    units = [volume.units, "units" in left and f"values in {text(left.pop('units'))}"]
    unused = [key for key in attributes if key.casefold() in left]
    unused = [key for key in unused if not _BOOKKEEPING.fullmatch(key.casefold())]
    telling = [key for key in unused if _TELLING.search(key)]
    warning = f"{name}: the attribute {', '.join(telling)} is not applied."
    return replace(
        volume,
        scale=scale,
        offset=offset,
        nodata=NoData(marks, valid) if marks or np.isfinite(valid).any() else None,
        units=", ".join(unit for unit in units if unit) or None,
        notes=(
            *volume.notes,
            *[f"attributes passed over: {', '.join(unused[:20])}"] * bool(unused),
        ),
        warnings=(*volume.warnings, *[warning] * bool(telling)),
    )


def _numbers(value: Any) -> list[float]:
    """A float32 gives the short decimal that it stands for. Anything but numbers gives none."""
    try:
        return [float(item if isinstance(item, bytes) else str(item)) for item in np.ravel(value)]
    except ValueError:
        return []


def _named(left: dict[str, Any], axes: list[Axis]) -> list[Axis]:
    if any(axis.role for axis in axes):
        return axes
    for key in ("axistags", "_array_dimensions", *_ORDERS):
        given = text(left.get(key, ""))
        if key == "axistags" and given:  # VIGRA and ilastik
            names = [axis["key"] for axis in json.loads(given)["axes"]]
        else:
            names = re.findall(r"\w+", given)
            names = list(names[0]) if len(names) == 1 else names
        if len(names) <= len(axes) and any(Axis(name).role in AXES for name in names):
            del left[key]
            names += [""] * (len(axes) - len(names))
            return [replace(axis, name=name) for axis, name in zip(axes, names, strict=True)]
    return axes


def _sized(left: dict[str, Any], axes: list[Axis], letters: str) -> list[Axis] | None:
    """The axes with the voxel sizes that the attributes give, if any."""
    spatial = [letter for letter in letters if letter in AXES]
    unit = text(left.get("length_unit", left.get("spacing_unit", left.get("unit", "")))) or None
    sizes = {key: _numbers(left.pop(f"d{key}"))[:1] for key in spatial if f"d{key}" in left}
    found, doubt = {key: size[0] for key, size in sizes.items() if size}, None
    for key in [] if found else list(left):
        stem, _, suffix = key.rpartition("_")
        values = _numbers(left[key])
        if key == "_spacing" and len(values) == 3:  # DREAM.3D
            found = dict(zip(AXES, values, strict=True))
        elif key == "element_size_um" and len(values) in (len(spatial), 3):  # Fiji and ilastik
            found, unit = dict(zip(AXES, values[::-1], strict=False)), "um"
        elif (key in _SIZES or stem in _SIZES) and len(values) in (1, len(spatial)):
            order = sorted(spatial) if suffix == "xyz" else spatial
            found = dict(zip(order, values * len(spatial), strict=False))
            unit = suffix if stem in _SIZES and suffix not in ("xyz", "zyx") else unit
            if len(set(values)) > 1 and order != sorted(spatial):
                doubt = f"its {key} {join(values)} was taken to be along {', '.join(order)}"
        if found:
            del left[key]
            break
    if not found:
        return None
    return [
        replace(axis, size=found.get(letter), unit=unit, doubt=doubt)
        for axis, letter in zip(axes, letters, strict=True)
    ]
