"""XDMF and HDF5 files for ParaView.

Each rank streams its cells into its own HDF5 file, so a serial h5py is enough. Rank 0 writes
`solution.h5`, in which `/pieces/RANK` links to the other ranks' `solution-RANK.h5`. A piece has
the groups `fine` and `elements`, each with `points`, `cells`, `point_data/*` and `cell_data/*`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree as xml

import h5py
import numpy as np

from msfem_dolfinx.output.hdf5 import create_hdf5
from msfem_dolfinx.workflows.outcome import ElementField, Outcome

FORMAT_VERSION = 1
FILES = ("solution.xdmf", "elements.xdmf", "solution.h5", "solution-[0-9]*.h5")

type Shapes = dict[str, tuple[tuple[int, ...], str]]
"""The shape and NumPy kind of each dataset of a group."""

# XDMF's name for each cell, and its vertices in Basix numbers.
_TOPOLOGY = {
    "interval": ("Polyline", [0, 1]),
    "triangle": ("Triangle", [0, 1, 2]),
    "quadrilateral": ("Quadrilateral", [0, 1, 3, 2]),
    "tetrahedron": ("Tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("Hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
_BUFFERED_CELLS = 1 << 16


class GridWriter:
    """Appends cells and their data to one HDF5 group, in large blocks."""

    def __init__(self, group: h5py.Group, outcome: Outcome, check_disk: Callable[[], None]) -> None:
        self.shapes: Shapes = {}
        self._check_disk = check_disk
        self._group = group
        self._cell = outcome.cell
        self._columns = ["xyz".index(axis) for axis in outcome.axes]
        self._buffer: dict[str, list[np.ndarray]] = defaultdict(list)
        self._buffered_cells = 0
        self._point_count = 0

    def add(self, points: np.ndarray, cells: np.ndarray, data: Mapping[str, np.ndarray]) -> None:
        """Append (vertices, d) points, cells in Basix order, and scalar or (rows, d) data."""
        self._buffer["points"].append(self._in_space(points))
        self._buffer["cells"].append(self._oriented(points, cells) + self._point_count)
        for name, values in data.items():
            self._buffer[name].append(values if values.ndim == 1 else self._in_space(values))
        self._point_count += len(points)
        self._buffered_cells += len(cells)
        if self._buffered_cells >= _BUFFERED_CELLS:
            self.flush()

    def add_element(self, field: ElementField) -> None:
        data = {
            "point_data/solution": field.solution,
            "cell_data/flux": field.flux,
            "cell_data/coefficient": field.coefficient,
            "cell_data/error": np.sqrt(np.maximum(field.error, 0)),
            "cell_data/element": np.full(len(field.cells), field.index),
        }
        self.add(field.points, field.cells, data)

    def flush(self) -> None:
        for name, blocks in self._buffer.items():
            rows = np.concatenate(blocks)
            rows = rows.astype(np.float64 if rows.dtype.kind == "f" else np.int64, copy=False)
            row = rows.shape[1:]
            if name not in self._group:
                chunks = (min(len(rows), _BUFFERED_CELLS), *row)
                self._group.create_dataset(
                    name, (0, *row), rows.dtype, maxshape=(None, *row), chunks=chunks
                )
            dataset = self._group[name]
            dataset.resize(len(dataset) + len(rows), axis=0)
            dataset[-len(rows) :] = rows
            self.shapes[name] = (dataset.shape, rows.dtype.kind)
            self._check_disk()
        self._buffer.clear()
        self._buffered_cells = 0

    def _in_space(self, vectors: np.ndarray) -> np.ndarray:
        """(rows, 3) from (rows, d): ParaView knows only x, y and z."""
        padded = np.zeros((len(vectors), 3))
        padded[:, self._columns] = vectors
        return padded

    def _oriented(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        cells = cells[:, _TOPOLOGY[self._cell][1]].astype(np.int64)
        if self._cell == "tetrahedron":  # VTK integrates with signed volumes
            inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
            cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
        return cells


@contextmanager
def open_piece(folder: Path, outcome: Outcome) -> Iterator[dict[str, GridWriter]]:
    """This rank's writers: "elements", already filled, and "fine". Not collective."""
    rank = outcome.comm.rank
    with create_hdf5(folder / _file_name(rank)) as (file, check_disk):
        file.attrs["format_version"] = FORMAT_VERSION
        piece = file.create_group(f"pieces/{rank}")
        if rank == 0:
            for other in range(1, outcome.comm.size):
                file[f"pieces/{other}"] = h5py.ExternalLink(_file_name(other), f"pieces/{other}")
        grids = {
            name: GridWriter(piece.create_group(name), outcome, check_disk)
            for name in ("fine", "elements")
        }
        count, vertices, dim = outcome.maps.corners.shape
        if count:
            grids["elements"].add(
                outcome.maps.corners.reshape(-1, dim),
                np.arange(count * vertices).reshape(count, vertices),
                {f"cell_data/{name}": values for name, values in outcome.maps.values.items()},
            )
        yield grids
        for grid in grids.values():
            grid.flush()


def write_index(path: Path, cell: str, group: str, pieces: Sequence[Shapes]) -> None:
    """Write the XDMF file that joins one group of every rank's piece into one mesh."""
    root = xml.Element("Xdmf", Version="3.0")
    parent = xml.SubElement(root, "Domain")
    ranks = [rank for rank, shapes in enumerate(pieces) if shapes]
    if len(ranks) > 1:
        parent = xml.SubElement(
            parent, "Grid", Name=group, GridType="Collection", CollectionType="Spatial"
        )
    for rank in ranks:
        grid = xml.SubElement(parent, "Grid", Name=f"rank {rank}", GridType="Uniform")
        for name, (shape, kind) in pieces[rank].items():
            item = xml.SubElement(
                _describe(grid, cell, name, shape),
                "DataItem",
                Dimensions=" ".join(map(str, shape)),
                NumberType="Float" if kind == "f" else "Int",
                Precision="8",
                Format="HDF",
            )
            item.text = f"{_file_name(rank)}:/pieces/{rank}/{group}/{name}"
    xml.indent(root)
    xml.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _describe(grid: xml.Element, cell: str, dataset: str, shape: tuple[int, ...]) -> xml.Element:
    if dataset == "points":
        return xml.SubElement(grid, "Geometry", GeometryType="XYZ")
    if dataset == "cells":
        return xml.SubElement(
            grid,
            "Topology",
            TopologyType=_TOPOLOGY[cell][0],
            NumberOfElements=str(shape[0]),
            NodesPerElement=str(shape[1]),
        )
    location, name = dataset.split("/")
    return xml.SubElement(
        grid,
        "Attribute",
        Name=name,
        AttributeType="Scalar" if len(shape) == 1 else "Vector",
        Center="Node" if location == "point_data" else "Cell",
    )


def _file_name(rank: int) -> str:
    return f"solution-{rank}.h5" if rank else "solution.h5"
