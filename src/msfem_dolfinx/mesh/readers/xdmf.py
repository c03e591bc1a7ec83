"""XDMF meshes as DOLFINx and meshio write them. Integer cell attributes are the tags.

DOLFINx's own reader needs the grids' names, and meshio's takes a single grid only.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from msfem_dolfinx.core.hdf5_file import open_hdf5
from msfem_dolfinx.mesh.readers.cells import CellType, Splitter
from msfem_dolfinx.mesh.readers.fields import Entries, require_field, with_field
from msfem_dolfinx.mesh.readers.source import (
    MeshError,
    MeshSource,
    PhysicalGroup,
    curved_cells,
    other_cells,
    tagged_groups,
)

type _Pieces = list[tuple[np.ndarray, np.ndarray]]
"""A grid's simplices of each type, with the positions of the cells that they come from."""

_TYPES = {
    "polyvertex": CellType("point", 1),
    "polyline": CellType("line", 2),
    "edge_3": CellType("line", 3, 2),
    "triangle": CellType("triangle", 3),
    "triangle_6": CellType("triangle", 6, 2),
    "quadrilateral": CellType("quadrilateral", 4),
    "quadrilateral_8": CellType("quadrilateral", 8, 2),
    "quadrilateral_9": CellType("quadrilateral", 9, 2),
    "tetrahedron": CellType("tetrahedron", 4),
    "tetrahedron_10": CellType("tetrahedron", 10, 2, (*range(8), 9, 8)),
}
_MIXED_CODES = {
    1: "polyvertex",
    2: "polyline",
    4: "triangle",
    5: "quadrilateral",
    6: "tetrahedron",
    7: "pyramid",
    8: "wedge",
    9: "hexahedron",
    34: "edge_3",
    35: "quadrilateral_9",
    36: "triangle_6",
    37: "quadrilateral_8",
    38: "tetrahedron_10",
}


def read_xdmf(path: Path, field: str | None) -> MeshSource:
    try:
        return _read(ElementTree.parse(path).getroot(), path.parent, field)
    except ElementTree.ParseError as error:
        raise MeshError(f"is not an XDMF file: {error}") from None
    except (ValueError, IndexError, OverflowError):
        raise MeshError("is damaged: its arrays do not fit their dimensions") from None


def _read(root: Element, folder: Path, field: str | None) -> MeshSource:
    geometries = [_array(geometry, folder) for geometry in root.iter("Geometry")]
    if not geometries or geometries[0].ndim != 2 or geometries[0].shape[1] > 3:
        raise MeshError("has no Geometry with a row of coordinates for each node")
    points = geometries[0].astype(np.float64)
    if not all(np.array_equal(geometries[0], other, equal_nan=True) for other in geometries[1:]):
        raise MeshError("holds several meshes with different nodes; keep one")
    split = Splitter(points)
    blocks: list[np.ndarray] = []
    groups: list[PhysicalGroup] = []
    listed: dict[Element, _Pieces] = {}
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is None:
            continue
        found, tags = _cells(topology, folder), _tags(grid, folder, field)
        pieces = listed[grid] = []
        if tags is not None and len(tags) != sum(len(cells) for _, _, cells in found):
            raise ValueError("not one tag for each cell")
        for kind, positions, cells in found:
            if cells.min() < 0 or cells.max() >= len(points):
                raise MeshError(f"has a cell with a node beyond its {len(points)} nodes")
            blocks.append(simplices := split(kind, cells))
            pieces.append((simplices, positions.repeat(len(simplices) // len(cells))))
            if tags is not None:
                groups += tagged_groups(simplices, tags[pieces[-1][1]])
    if not blocks:
        raise MeshError("holds no cells")
    most = max(cells.shape[1] for cells in blocks)
    cells = np.concatenate([block for block in blocks if block.shape[1] == most])
    source = MeshSource(points, cells, groups, split.notes, split.nodes)
    if field is None:
        return source
    return with_field(source, field, list(_entries(root, folder, field, listed)))


def _entries(
    root: Element, folder: Path, field: str, listed: Mapping[Element, _Pieces]
) -> Iterator[Entries]:
    """A grid without cells of its own, as DOLFINx writes for a function, has those of the first."""
    found = [(grid, at) for grid in root.iter("Grid") for at in _cell_attributes(grid)]
    require_field(field, {attribute.get("Name", "") for _, attribute in found}, "cell attribute")
    for grid, attribute in found:
        if attribute.get("Name", "") == field:
            pieces = listed.get(grid, next(iter(listed.values())))
            values, count = _array(attribute, folder), 1 + max(at.max() for _, at in pieces)
            if values.ndim > 1 and len(values) != count:
                raise ValueError("not one value for each cell")
            yield from ((simplices, values.reshape(count, -1)[at]) for simplices, at in pieces)


def _cell_attributes(grid: Element) -> list[Element]:
    return [found for found in grid.findall("Attribute") if found.get("Center") == "Cell"]


def _cells(topology: Element, folder: Path) -> list[tuple[CellType, np.ndarray, np.ndarray]]:
    """Each cell type, its cells' positions in the grid, and their (cells, nodes) nodes."""
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    kind = None if name == "mixed" else _cell_type(name)
    nodes = _array(topology, folder).astype(np.int64)
    if kind:
        if nodes.ndim == 2 and nodes.shape[1] != kind.nodes:
            raise ValueError("rows of another length")
        cells = nodes.reshape(-1, kind.nodes)
        return [(kind, np.arange(len(cells)), cells)] if len(cells) else []
    flat, at, position, rows = nodes.ravel().tolist(), 0, 0, defaultdict(list)
    while at < len(flat):
        kind = _cell_type(_MIXED_CODES.get(flat[at], "curved_"))
        at += 1 + (kind.nodes <= 2) + kind.nodes  # points and lines also state their node count
        rows[kind].append([position, *flat[at - kind.nodes : at]])
        position += 1
    if at > len(flat):
        raise ValueError("cut short")
    tables = {kind: np.array(table) for kind, table in rows.items()}
    return [(kind, table[:, 0], table[:, 1:]) for kind, table in tables.items()]


def _cell_type(name: str) -> CellType:
    if name in _TYPES:
        return _TYPES[name]
    raise curved_cells() if "_" in name else other_cells(name or "untyped")


def _tags(grid: Element, folder: Path, field: str | None) -> np.ndarray | None:
    attributes = {
        attribute.get("Name", ""): attribute
        for attribute in _cell_attributes(grid)
        if attribute.get("AttributeType", "Scalar") == "Scalar"
        and attribute.get("Name", "") not in ("gmsh:geometrical", field)
    }
    whole = {
        name: values.ravel()
        for name, attribute in attributes.items()
        if np.isfinite(values := _array(attribute, folder)).all()
        and (values == np.round(values)).all()
    }
    # A field of reals may well have whole values.
    declared = [n for n in whole if any("Int" in i.get("DataType", "") for i in attributes[n])]
    whole = {name: whole[name] for name in declared or whole}
    if len(whole) > 1:
        raise MeshError(f"has the cell attributes {', '.join(whole)}; keep only that of the tags")
    return next((values.astype(np.int64) for values in whole.values()), None)


def _array(parent: Element, folder: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or item.get("Format", "XML") not in ("XML", "HDF"):
        raise MeshError(f"has a {parent.tag} whose data are neither in HDF5 nor in the XML")
    text = (item.text or "").strip()
    shape = [int(count) for count in item.get("Dimensions", "-1").split()]
    if item.get("Format") != "HDF":
        return np.array(text.split(), dtype=np.float64).reshape(shape)
    name, _, dataset = text.rpartition(":")
    try:
        with open_hdf5(folder / name) as file:
            return np.asarray(file[dataset], dtype=np.float64).reshape(shape)
    except (OSError, KeyError, TypeError):
        cause = "has no such array" if h5py.is_hdf5(folder / name) else "is missing or damaged"
        raise MeshError(f"refers to {text}, but {folder / name} {cause}") from None
