"""The named arrays of a container (HDF5, NetCDF, .npz, .mat), and what their attributes say."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msfem_dolfinx.core.text import decode_text
from msfem_dolfinx.media.medium import AXES, join
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.axes import Axis, axis_at, axis_between, place_axes
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.reading import VALUE_KEYS, Reading
from msfem_dolfinx.media.readers.volume import NoData, Sliceable, Volume, decoding

OF_VALUES = re.compile(r"(?i)scale|offset|slope|intercept|factor|multipl")
_OF_SIZES = re.compile(r"(?i)resolution|spacing|voxel|pixel|thick|^(del[rc]|d[xyz])$")
_ORDERS = ("permute_order", "axes", "axis_order", "axisorder", "dimension_order", "dims", "order")
_SIZES = ("spacing", "voxel_size", "voxelsize", "pixel_size", "cell_size", "cellsize")
_MARKS = ("_fillvalue", "missing_value", "fill_value", "nodata", "nodata_value", "no_data")
_DREAM3D_UNITS = {"5": "nm", "6": "um", "7": "mm", "8": "cm", "10": "m"}
_BOOKKEEPING = re.compile(r"(?i)_.*|matlab_.*|class|name|dimension_l.*|reference_list|coordinates")


def is_attribute(name: str, shape: tuple[int, ...]) -> bool:
    """Whether an array may describe its neighbour, as `spacing`, `x` or a list `dz` does."""
    is_line = sum(n > 1 for n in shape) == 1 and re.fullmatch(r"(?i)d?[xyz]|del[rc]", name)
    return 0 < math.prod(shape) <= (1 << 20 if is_line else 4)


def choose_array(reading: Reading, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """`dataset`, or the only array, or the only one that has several axes and some size."""
    wanted, held = reading.spec.dataset, f"it holds {', '.join(list(shapes)[:20]) or 'no array'}"
    if wanted is not None:
        if wanted.lstrip("/") not in shapes:
            raise reading.error(f"has no dataset {wanted!r}; {held}")
        return wanted.lstrip("/")
    fields = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) > 1]
    fields = [name for name in fields if not name.endswith(("_bnds", "_bounds"))]
    for names in (list(shapes), fields):
        if len(names) == 1:
            return names[0]
    raise reading.error(f"needs `dataset` to say what to read; {held}")


def text(value: Any) -> str:
    """An attribute as text, with commas between the entries of a list."""
    items = np.ravel(value).tolist()
    return ",".join(decode_text(v) if isinstance(v, bytes) else str(v) for v in items)


def described_volume(
    reading: Reading,
    data: Sliceable,
    kind: str,
    attributes: Mapping[str, Any],
    axes: Sequence[Axis] = (),
    fortran: bool = False,
) -> Volume:
    """An array with its attributes: those of the CF conventions, and the usual names of others."""
    left = {key.casefold(): value for key, value in attributes.items() if not reading.ignores(key)}
    grid = reading.spec.shape or tuple(map(int, _numbers(left.pop("cartdims", ()))))
    if fortran and len(grid) > 1 and data.shape[-1] == math.prod(grid) > max(grid):
        # MRST lists the cells with x fastest, and has a column for each component.
        stored, shape = data, (*(n for n in data.shape[:-1] if n > 1), *grid[::-1])
        data = Packed(reading, shape, data.dtype, lambda: [stored[np.s_[:,] * len(stored.shape)]])
        order = reading.spec.order or "xyz"[: len(grid)]
        reading.spec = reading.spec.model_copy(update={"order": order})
    with decoding(reading, "set of attributes"):
        axes = _named(left, list(axes) or [Axis()] * len(data.shape))
        low, high = _numbers(left.pop("valid_range", ())) or (-math.inf, math.inf)
    bare = [Axis(axis.name) for axis in axes]
    volume = array_volume(reading, data, kind, reading.spec, reading.box_dim, bare, fortran)
    by_letter = zip(volume.order[:: -1 if fortran else 1], axes, strict=True)
    placed = {key: axis for key, axis in by_letter if key in AXES}
    placed |= _sized(reading, left, placed, dict(zip(volume.axes, volume.shape, strict=True)))
    volume = place_axes(volume, placed)

    def number(key: str, default: float) -> float:
        if len(values := _numbers(left.pop(key, default))) != 1:
            raise reading.error(f"the attribute {key} is not one number")
        return values[0]

    if text(left.pop("_unsigned", "")).lower() == "true" and data.dtype.kind == "i":
        raise reading.error("is marked _Unsigned; save it as NetCDF-4, with an unsigned type")
    marks = tuple(mark for key in _MARKS if key in left for mark in _numbers(left.pop(key)))
    valid = (number("valid_min", low), number("valid_max", high))
    nodata = NoData(marks, valid) if marks or np.isfinite(valid).any() else None
    units = [volume.units or "", f"values in {text(left.pop('units'))}" if "units" in left else ""]
    volume = replace(volume, scale=number("scale_factor", 1), offset=number("add_offset", 0))
    unused = {key: value for key, value in attributes.items() if key.casefold() in left}
    pass_over_attributes(reading, unused, all(axis.size is not None for axis in placed.values()))
    return replace(volume, nodata=nodata, units=", ".join(filter(None, units)) or None)


def pass_over_attributes(reading: Reading, attributes: Mapping[str, Any], is_sized: bool) -> None:
    """List those that were not understood, and refuse any that looks like a size or a scale."""
    if keys := [key for key in attributes if not _BOOKKEEPING.fullmatch(key)]:
        reading.notes.append(f"attributes passed over: {', '.join(keys[:20])}")
    for key in keys:
        values, found = set(_numbers(attributes[key])), f"has the attribute {key}"
        if not values and not re.match(r"(?i)b?\W*(\d|log|ln)", str(attributes[key])):
            continue
        if _OF_SIZES.search(key) or (key.casefold() in AXES and len(values) > 1):
            if not is_sized and values != {1}:
                reading.pass_over(key, found, "spacing")
        elif OF_VALUES.search(key) and values != {0 if re.search("(?i)offset|inter", key) else 1}:
            reading.pass_over(key, found, *VALUE_KEYS)


def _numbers(value: Any) -> list[float]:
    """A float32 gives the short decimal that it stands for. Anything but numbers gives none."""
    try:
        return [float(item if isinstance(item, bytes) else str(item)) for item in np.ravel(value)]
    except (TypeError, ValueError):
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


def _sized(
    reading: Reading, left: dict[str, Any], axes: dict[str, Axis], counts: dict[str, int]
) -> dict[str, Axis]:
    """Of the axes that have no size, those to which the attributes give one."""
    unit = text(left.get("length_unit", left.get("spacing_unit", left.get("unit", "")))) or None
    sizes: dict[str, Any] = {}
    doubt, unsized = None, [key for key, axis in axes.items() if axis.size is None]
    for key in unsized:
        widths = _numbers(left.get(f"d{key}", ()))
        if len(set(widths)) == 1 or (len(widths) == counts[key] and min(widths) > 0):
            sizes[key] = np.cumsum([0, *widths]) if len(set(widths)) > 1 else widths[0]
            del left[f"d{key}"]
    for key in list(left) if unsized and not sizes else ():
        stem, _, suffix = key.rpartition("_")
        values = _numbers(left[key])
        if key == "_spacing" and len(values) == 3:  # DREAM.3D, whose Units are a code for these
            sizes = dict(zip(AXES, values, strict=True))
            if text(left.get("units", "")).isdecimal():
                unit = _DREAM3D_UNITS.get(text(left.pop("units")))
        elif key == "element_size_um" and len(values) in (len(axes), 3):  # Fiji and ilastik
            sizes, unit = dict(zip(AXES, values[::-1], strict=False)), "um"
        elif (key in _SIZES or stem in _SIZES) and len(values) in (1, len(axes)):
            order = sorted(axes) if suffix == "xyz" else list(axes)
            sizes = dict(zip(order, values * len(axes), strict=False))
            unit = suffix if stem in _SIZES and suffix not in ("xyz", "zyx") else unit
            if len(set(values)) > 1 and order != sorted(axes):
                doubt = f"its {key} {join(values)} was taken to be along {', '.join(order)}"
        if sizes:
            del left[key]
            break
    found = {}
    for key in unsized:
        if key in sizes:
            found[key] = replace(axes[key], size=sizes[key], unit=unit, doubt=doubt)
        elif (count := len(_numbers(left.get(key, ())))) in (counts[key], counts[key] + 1):
            along = axis_at if count == counts[key] else axis_between
            found[key] = along(reading, key, np.ravel(left.pop(key)), unit)
    return found
