"""XDMF files, each with one mesh of straight cells and one HDF5 file, whatever the rank count.

The HDF5 file has `points`, `cells`, `point_data/*` and `cell_data/*`.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree as xml

import h5py
import numpy as np

from msfem_dolfinx.fem.charts import true_points
from msfem_dolfinx.output.hdf5 import create_hdf5
from msfem_dolfinx.output.split_cells import split_cells
from msfem_dolfinx.output.spool import Spool, SpreadArray, write_span
from msfem_dolfinx.results.outcome import ElementField, Outcome

FORMAT_VERSION = 2
STEMS = {"fine": "solution", "elements": "elements"}
"""The name of the two files of each mesh."""

# XDMF's name for each cell, and its vertices in Basix numbers.
_TOPOLOGY = {
    "interval": ("Polyline", [0, 1]),
    "triangle": ("Triangle", [0, 1, 2]),
    "quadrilateral": ("Quadrilateral", [0, 1, 3, 2]),
    "tetrahedron": ("Tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("Hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
_CELL_MEANS = ("flux", "coefficient")


def add_field(spool: Spool, field: ElementField, axes: tuple[str, ...]) -> None:
    """Append an element's cells to the mesh "fine", split so that every node is a vertex."""
    (points, solution), (cells, flux) = field.nodes, split_cells(field)
    scalars = cell_scalars(field, len(cells) // len(field.cells))
    data = {"point_data/solution": solution, "cell_data/flux": in_space(flux, axes)}
    data |= {f"cell_data/{name}": values for name, values in scalars.items()}
    _add(spool, "fine", field.cell, in_space(points, axes), cells, data)


def cell_scalars(field: ElementField, parts: int) -> dict[str, np.ndarray]:
    """For each of a cell's equal parts. They share its error, which adds up in squares."""
    scalars = {
        "coefficient": field.coefficient,
        "error": np.sqrt(np.maximum(field.error, 0) / parts),
        "element": np.full(len(field.cells), field.index),
    }
    return {name: values.repeat(parts) for name, values in scalars.items()}


def add_maps(spool: Spool, outcome: Outcome) -> None:
    """Append this rank's elements to the mesh "elements", a group as all of its cells."""
    corners, owners = outcome.maps.cells
    count, vertices, dim = corners.shape
    if count:
        points = in_space(true_points(outcome.bends, corners.reshape(-1, dim)), outcome.axes)
        data = {f"cell_data/{name}": own[owners] for name, own in outcome.maps.values.items()}
        cells = np.arange(count * vertices).reshape(count, vertices)
        _add(spool, "elements", outcome.cell, points, cells, data)


def in_space(vectors: np.ndarray, axes: tuple[str, ...]) -> np.ndarray:
    """(rows, 3) from (rows, d): ParaView knows only x, y and z."""
    if axes == ("x", "y", "z"):
        return vectors
    padded = np.zeros((len(vectors), 3))
    padded[:, ["xyz".index(axis) for axis in axes]] = vectors
    return padded


def _add(
    spool: Spool,
    mesh: str,
    cell: str,
    points: np.ndarray,
    cells: np.ndarray,
    data: Mapping[str, np.ndarray],
) -> None:
    cells = cells.take(_TOPOLOGY[cell][1], axis=1).astype(np.int64, copy=False)
    if cell == "tetrahedron":  # VTK integrates with signed volumes
        inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
        cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    arrays = {"cells": cells + spool.rows(f"{mesh}/points"), "points": points, **data}
    spool.append({f"{mesh}/{name}": rows for name, rows in arrays.items()})


def lay_out(
    folder: Path, mesh: str, cell: str, arrays: Mapping[str, SpreadArray]
) -> dict[str, int]:
    """Write a mesh's two files but for the numbers. Returns where each array starts, in bytes."""
    own = {name: array for name, array in arrays.items() if name.startswith(f"{mesh}/")}
    data = folder / f"{STEMS[mesh]}.h5"
    with create_hdf5(data) as (file, _):
        file.attrs["format_version"] = FORMAT_VERSION
        offsets = {name: _reserve(file, _dataset(name), array) for name, array in own.items()}

    root = xml.Element("Xdmf", Version="3.0")
    grid = xml.SubElement(xml.SubElement(root, "Domain"), "Grid", Name="mesh", GridType="Uniform")
    for name, array in own.items():
        xml.SubElement(
            xml.SubElement(grid, *_describe(cell, _dataset(name), array.shape)),
            "DataItem",
            Dimensions=" ".join(map(str, array.shape)),
            NumberType="Float" if array.dtype.kind == "f" else "Int",
            Precision=str(array.dtype.itemsize),
            Format="HDF",
        ).text = f"{data.name}:/{_dataset(name)}"
    xml.indent(root)
    xml.ElementTree(root).write(data.with_suffix(".xdmf"), encoding="utf-8", xml_declaration=True)
    return offsets


def fill(
    folder: Path,
    mesh: str,
    spool: Spool,
    arrays: Mapping[str, SpreadArray],
    offsets: Mapping[str, int],
) -> None:
    """Write this rank's rows."""
    for name, offset in offsets.items():
        shift = arrays[f"{mesh}/points"].first if name == f"{mesh}/cells" else 0
        first, size = arrays[name].first, arrays[name].row_bytes
        span = offset + first * size, spool.rows(name) * size
        write_span(folder / f"{STEMS[mesh]}.h5", *span, spool.read(name, shift))


def label(name: str) -> str:
    """What a viewer calls a field."""
    return f"{name}_cell_mean" if name in _CELL_MEANS else name


def _dataset(name: str) -> str:
    return name.partition("/")[2]


def _reserve(file: h5py.File, name: str, array: SpreadArray) -> int:
    """A contiguous dataset, which any process can fill without HDF5."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return file.create_dataset(name, array.shape, array.dtype, dcpl=properties).id.get_offset()


def _describe(cell: str, dataset: str, shape: tuple[int, ...]) -> tuple[str, dict[str, str]]:
    if dataset == "points":
        return "Geometry", {"GeometryType": "XYZ"}
    if dataset == "cells":
        counts = {"NumberOfElements": str(shape[0]), "NodesPerElement": str(shape[1])}
        return "Topology", {"TopologyType": _TOPOLOGY[cell][0], **counts}
    location, name = dataset.split("/")
    return "Attribute", {
        "Name": label(name),
        "AttributeType": "Scalar" if len(shape) == 1 else "Vector",
        "Center": "Node" if location == "point_data" else "Cell",
    }
