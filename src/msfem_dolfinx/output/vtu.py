"""`solution.vtu`: every nodal value, in VTK's Lagrange cells, each of its own degree.

The arrays stand inline, in base64. meshio cannot be trusted with appended ones: it decodes from an
array's start to the end of the file, and not every Python stops at the array's padding.
"""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np

import dolfinx

from msfem_dolfinx.mesh.reference import reference_cell
from msfem_dolfinx.output.spool import Spool, SpreadArray, write_span
from msfem_dolfinx.output.xdmf import cell_scalars, in_space, label
from msfem_dolfinx.results.outcome import ElementField

FILE = "solution.vtu"

_TYPES = {"interval": 68, "triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}
_SECTIONS = {
    "lagrange/points": "Points",
    "lagrange/connectivity": "Cells",
    "lagrange/offsets": "Cells",
    "lagrange/types": "Cells",
    "lagrange/solution": "PointData",
    "lagrange/flux": "CellData",
    "lagrange/coefficient": "CellData",
    "lagrange/error": "CellData",
    "lagrange/element": "CellData",
}
_HEADER_BYTES = 8
"""Each array follows its length, in one stream of base64."""
_GAP = "@"
_NUMBERED_BY = {
    "lagrange/connectivity": "lagrange/points",
    "lagrange/offsets": "lagrange/connectivity",
}


def add_field(spool: Spool, field: ElementField, axes: tuple[str, ...]) -> None:
    """Append an element's nodes and cells."""
    (points, solution), (count, nodes) = field.nodes, field.dofmap.shape
    order = _vtk_order(field.cell, field.degree)
    if field.cell == "tetrahedron":  # VTK integrates with signed volumes
        inverted = np.linalg.det(field.geometry.jacobians) < 0
        order = np.where(inverted[:, None], _mirrored(field.degree)[order], order)
    connectivity = field.dofmap[np.arange(count)[:, None], order].astype(np.int64).ravel()
    arrays = {
        "points": in_space(points, axes),
        "connectivity": connectivity + spool.rows("lagrange/points"),
        "offsets": nodes * np.arange(1, count + 1) + spool.rows("lagrange/connectivity"),
        "types": np.full(count, _TYPES[field.cell], dtype=np.uint8),
        "solution": solution,
        "flux": in_space(field.flux, axes),
        **cell_scalars(field, 1),
    }
    spool.append({f"lagrange/{name}": rows for name, rows in arrays.items()})


def lay_out(folder: Path, arrays: Mapping[str, SpreadArray]) -> dict[str, int]:
    """Write the file but for the numbers. Returns where each array starts, in bytes."""
    root = xml.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        header_type="UInt64",
        byte_order="LittleEndian",
    )
    piece = xml.SubElement(
        xml.SubElement(root, "UnstructuredGrid"),
        "Piece",
        NumberOfPoints=str(arrays["lagrange/points"].shape[0]),
        NumberOfCells=str(arrays["lagrange/types"].shape[0]),
    )
    sections = {tag: xml.SubElement(piece, tag) for tag in dict.fromkeys(_SECTIONS.values())}
    sections["PointData"].set("Scalars", "solution")
    for name, tag in _SECTIONS.items():
        array = arrays[name]
        item = xml.SubElement(
            sections[tag],
            "DataArray",
            type=array.dtype.name.capitalize().replace("Uint", "UInt"),
            Name=label(name.rpartition("/")[2]),
            format="binary",
        )
        item.text = _GAP
        if array.shape[1:]:
            item.set("NumberOfComponents", str(array.shape[1]))
    xml.indent(root)
    *texts, ending = xml.tostring(root).split(_GAP.encode())
    offsets = {}
    with open(folder / FILE, "wb") as file:
        for name, text in zip(_SECTIONS, texts, strict=True):
            file.write(text)
            offsets[name] = file.tell()
            file.seek(offsets[name] + 4 * -(-(_HEADER_BYTES + arrays[name].nbytes) // 3))
        file.write(ending + b"\n")
    return offsets


def fill(
    folder: Path, spool: Spool, arrays: Mapping[str, SpreadArray], offsets: Mapping[str, int]
) -> None:
    """Write this rank's rows.

    Three bytes make four letters, and a rank writes the groups that end in its rows. The two bytes
    that it may need of a lower rank are a number's highest, which no `shift` reaches.
    """
    for name, offset in offsets.items():
        if not (rows := spool.rows(name)):
            continue
        array = arrays[name]
        shift = arrays[_NUMBERED_BY[name]].first if name in _NUMBERED_BY else 0
        begin, end = (_HEADER_BYTES + array.row_bytes * (array.first + n) for n in (0, rows))
        known = array.nbytes.to_bytes(_HEADER_BYTES, "little") + array.before
        first = begin // 3 if array.first else 0
        is_last = array.first + rows == array.shape[0]
        groups = (end + 2 * is_last) // 3 - first
        lead = known[len(known) - (begin - 3 * first) :]
        letters = _encoded(lead, spool.read(name, shift), is_last)
        write_span(folder / FILE, offset + 4 * first, 4 * groups, letters)


def _encoded(rest: bytes, blocks: Iterable[bytes], is_last: bool) -> Iterator[bytes]:
    """Base64 of `rest` and the blocks. Only the last rank writes an incomplete group."""
    for block in blocks:
        data = rest + block
        whole = len(data) // 3 * 3
        yield b64encode(memoryview(data)[:whole])
        rest = data[whole:]
    if is_last:
        yield b64encode(rest)


@cache
def _vtk_order(cell: str, degree: int) -> np.ndarray:
    """Basix's number for each node of VTK's cell."""
    nodes = len(reference_cell(cell).nodes(degree))
    order = np.argsort(dolfinx.cpp.io.perm_vtk(dolfinx.mesh.CellType[cell], nodes))
    if cell == "hexahedron":
        # Version 1.0 of the format, the last that meshio reads, swaps the last two edges.
        last = 8 + 10 * (degree - 1) + np.arange(2 * (degree - 1))
        order[last] = order[np.roll(last, degree - 1)]
    return order


@cache
def _mirrored(degree: int) -> np.ndarray:
    """The nodes of a tetrahedron whose first two axes are swapped."""
    nodes = reference_cell("tetrahedron").nodes(degree)
    return np.abs(nodes[:, None, [1, 0, 2]] - nodes).sum(axis=2).argmin(axis=1)
