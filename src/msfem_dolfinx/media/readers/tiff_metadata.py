"""Voxel sizes and the meaning of values, as ImageJ, OME and GeoTIFF write them into a TIFF."""

import re
from collections.abc import Sequence
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
from tifffile import RESUNIT, TiffFile, TiffPage

from msfem_dolfinx.media.readers.attributes import pass_over_attributes
from msfem_dolfinx.media.readers.axes import Axis, axes_along, metres
from msfem_dolfinx.media.readers.pictures import is_print_resolution, pixel_axes
from msfem_dolfinx.media.readers.reading import VALUE_KEYS, Reading
from msfem_dolfinx.media.readers.volume import NoData, Volume

_METRES: dict[int, float] = {
    RESUNIT.INCH: 0.0254,
    RESUNIT.CENTIMETER: 0.01,
    RESUNIT.MILLIMETER: 1e-3,
}
_GEO_UNITS = {9001: "m", 9002: "ft", 9003: "US survey ft"}
_GEOGRAPHIC = 2


def calibrated_axes(
    reading: Reading, file: TiffFile, page: TiffPage, names: Sequence[str], shape: tuple[int, ...]
) -> list[Axis]:
    """The axes of the pages, if several, of the rows and of the columns."""
    if "ModelPixelScaleTag" in page.tags or "ModelTransformationTag" in page.tags:
        axes = _geotiff(reading, file, page)
    elif page.is_ome:
        axes = _ome(page)
    elif file.is_imagej:
        axes = _imagej(file, page, (1, *shape)[-3:])
    else:
        axes = [Axis(), *(replace(axis, name="") for axis in pixel_axes(*page.resolution))]
    named = zip(axes[-len(names) :], names, strict=True)
    return [replace(axis, name=axis.name or name) for axis, name in named]


def pixel_metres(page: TiffPage) -> float | None:
    """The size of a pixel by the resolution tags alone."""
    unit, per_unit = _METRES.get(page.resolutionunit), page.resolution[0]
    return unit / per_unit if unit and per_unit > 1 else None


def with_values(reading: Reading, volume: Volume, file: TiffFile, page: TiffPage) -> Volume:
    """The volume with the file's nodata value, scale and offset."""
    described = (file.shaped_metadata or [{}])[0].items()
    pass_over_attributes(reading, {k: v for k, v in described if k not in ("shape", "axes")}, False)
    if page.tags.valueof("Orientation", 1) != 1:
        reading.pass_over("Orientation", "is tagged to be shown turned or mirrored")
    if (mark := page.tags.valueof("GDAL_NODATA")) is not None:
        volume = replace(volume, nodata=NoData((float(str(mark).replace(",", ".")),)))
    if text := page.tags.valueof("GDAL_METADATA"):
        items = {item.get("role"): item.text for item in ElementTree.fromstring(text)}
        scale, offset = float(items.get("scale") or 1), float(items.get("offset") or 0)
        volume = replace(volume, scale=scale, offset=offset)
    imagej = file.imagej_metadata or {}
    if imagej.get("cf") == 0:  # ImageJ's straight line, c0 + c1 * stored
        return replace(volume, scale=float(imagej["c1"]), offset=float(imagej["c0"]))
    if "cf" in imagej:
        reading.pass_over("calibration", "has a calibration curve of ImageJ", *VALUE_KEYS)
    return volume


def _ome(page: TiffPage) -> list[Axis]:
    pixels = ElementTree.fromstring(page.description).find(".//{*}Pixels")
    given = {} if pixels is None else pixels.attrib
    sizes = [(given.get(f"PhysicalSize{a}"), given.get(f"PhysicalSize{a}Unit")) for a in "ZYX"]
    return [Axis("", float(size or "nan"), unit or "\N{MICRO SIGN}m") for size, unit in sizes]


def _imagej(file: TiffFile, page: TiffPage, counts: tuple[int, ...]) -> list[Axis]:
    metadata = file.imagej_metadata or {}
    unit, depth = metadata.get("unit"), metadata.get("spacing")
    columns, rows = page.resolution
    if not (0 < rows < np.inf and 0 < columns < np.inf):
        return [Axis()] * 3
    # Without a unit, only sizes that differ between the axes say anything.
    if unit in (None, "pixel", "pixels") and rows == columns and depth in (None, 1 / rows):
        return [Axis()] * 3
    units = [_unescaped(metadata.get(key, unit)) for key in ("zunit", "yunit", "unit")]
    doubts: list[str | None] = [None] * 3
    if units[2] in ("inch", "cm") and is_print_resolution((metres(units[2]) or 0) / columns):
        doubts[1:] = [f"{columns:g} pixels per {unit} look like a print resolution"] * 2
    elif depth is None:  # ImageJ also leaves out a spacing of exactly 1.
        depth = 1.0
        doubts[0] = f"z has no voxel size, and was given 1 {units[0] or 'unit'}, as in ImageJ"
    sizes = (depth and abs(float(depth)), 1 / rows, 1 / columns)
    return [
        Axis("", size * np.arange(count + 1.0) if size else None, unit, doubt=doubt)
        for size, count, unit, doubt in zip(sizes, counts, units, doubts, strict=True)
    ]


def _unescaped(unit: object) -> str | None:
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda m: chr(int(m[1], 16)), str(unit or "")) or None


def _geotiff(reading: Reading, file: TiffFile, page: TiffPage) -> list[Axis]:
    """A map has north at the top, unless its transformation says otherwise."""
    if (scale := page.tags.valueof("ModelPixelScaleTag")) is not None:
        steps = np.diag([scale[0], -scale[1]])
        origin = page.tags.valueof("ModelTiepointTag", (0,) * 6)[3:5]
    else:
        matrix = np.reshape(page.tags.valueof("ModelTransformationTag"), (4, 4))
        steps, origin = matrix[:2, :2].T, matrix[:2, 3]
    keys = file.geotiff_metadata or {}
    unit = _GEO_UNITS.get(keys.get("ProjLinearUnitsGeoKey", 0))
    unit = "degrees" if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC else unit
    return [Axis(), *reversed(axes_along(reading, steps, origin, unit))]
