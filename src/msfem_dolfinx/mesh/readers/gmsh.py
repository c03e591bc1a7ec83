"""Gmsh's MSH format, versions 2.2 and 4.1, ASCII and binary.

meshio would merge names that recur across dimensions, and keep one group of each entity only.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from msfem_dolfinx.core.text import decode_text, read_text
from msfem_dolfinx.mesh.readers.cells import CellType, Splitter
from msfem_dolfinx.mesh.readers.fields import Entries, require_field, with_field
from msfem_dolfinx.mesh.readers.source import (
    MeshError,
    MeshSource,
    PhysicalGroup,
    curved_cells,
    other_cells,
)

type Block = tuple[CellType, np.ndarray, list[int]]
"""A type, rows of an element's tag and its nodes' tags, and the groups that all of them are in."""

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \r]*\n")
_NAME = re.compile(r'^\s*(\d)\s+(-?\d+)\s+"(.*)"', re.MULTILINE)
# The first of the strings, and the rest of the section after them.
_DATA = re.compile(rb'\s*\d+\s*"([^\n]*)"\s*(?:"[^\n]*"\s*)*(.*)', re.DOTALL)
_TYPES = {
    number: CellType(shape, nodes, order)
    for shape, types in {  # Gmsh's number, the nodes and the order
        "point": [(15, 1, 1)],
        "line": [(1, 2, 1), (8, 3, 2), (26, 4, 3), (27, 5, 4)],
        "triangle": [(2, 3, 1), (9, 6, 2), (20, 9, 3), (21, 10, 3), (22, 12, 4), (23, 15, 4)],
        "quadrilateral": [(3, 4, 1), (16, 8, 2), (10, 9, 2), (36, 16, 3), (37, 25, 4)],
        "tetrahedron": [(4, 4, 1), (11, 10, 2), (29, 20, 3), (30, 35, 4)],
    }.items()
    for number, nodes, order in types
}
_OTHER_CELLS = {"hexahedral": (5, 12, 17, 92), "prism": (6, 13, 18), "pyramid": (7, 14, 19)}


def read_gmsh(path: Path, field: str | None) -> MeshSource:
    file = _File(_content(path))
    if file.version == "4.1":
        if file.section("PartitionedEntities") is not None:
            raise MeshError("is partitioned; save it whole, and it is distributed for you")
        entities = [file.parse("Entities", _entities, body) for body in file.sections("Entities")]
        physical = {key: groups for part in entities for key, groups in part.items()}
        listed = file.parse_all("Nodes", _nodes_41)
        parts = file.parse_all("Elements", lambda numbers: list(_elements_41(numbers, physical)))
    else:
        if file.section("ParametricNodes") is None:
            listed = file.parse_all("Nodes", _nodes_22)
        else:
            listed = file.parse_all("ParametricNodes", _parametric_nodes_22)
        parts = file.parse_all("Elements", _elements_22)
    tags, points = map(np.concatenate, zip(*listed, strict=True))
    blocks = [block for part in parts for block in part if len(block[1])]
    if not blocks or not len(tags):
        raise MeshError("holds no cells; generate the mesh before saving it")

    order = np.argsort(tags)
    ascending = tags[order]
    if len(twice := ascending[1:][np.diff(ascending) == 0]):
        raise MeshError(f"defines node {twice[0]} twice")

    def rows(nodes: np.ndarray) -> np.ndarray:
        at = np.searchsorted(ascending, nodes).clip(max=len(tags) - 1)
        if len(missing := nodes[ascending[at] != nodes]):
            raise MeshError(f"has an element with node {missing[0]}, which $Nodes does not define")
        return order[at]

    split, members = Splitter(points), defaultdict(list)
    simplices = [(split(kind, rows(table[:, 1:])), groups) for kind, table, groups in blocks]
    for nodes, groups in simplices:
        for tag in groups:
            members[nodes.shape[1] - 1, tag].append(nodes)
    names = file.names()
    most = max(nodes.shape[1] for nodes, _ in simplices)
    source = MeshSource(
        points,
        np.concatenate([nodes for nodes, _ in simplices if nodes.shape[1] == most]),
        [
            PhysicalGroup(key[1], names.get(key), np.concatenate(parts))
            for key, parts in members.items()
        ],
        split.notes,
        split.nodes,
    )
    if field is None:
        return source
    elements = [
        (nodes, table[:, 0].repeat(len(nodes) // len(table)))
        for (nodes, _), (_, table, _) in zip(simplices, blocks, strict=True)
    ]
    return with_field(source, field, list(_entries(file, field, elements)))


def _entries(
    file: _File, field: str, elements: list[tuple[np.ndarray, np.ndarray]]
) -> Iterator[Entries]:
    """`elements` are simplices with the tags of the elements that they come from."""
    found = [match for body in file.sections("ElementData") if (match := _DATA.match(body))]
    require_field(field, {decode_text(match[1]) for match in found}, "$ElementData")
    for body in (match[2] for match in found if decode_text(match[1]) == field):
        tags, values = file.parse("ElementData", _element_data, body)
        order = np.argsort(tags)
        for nodes, own in elements if len(tags) else ():
            at = order[np.searchsorted(tags, own, sorter=order).clip(max=len(tags) - 1)]
            yield nodes[tags[at] == own], values[at[tags[at] == own]]


def _content(path: Path) -> bytes:
    """Gmsh's own output, which may be binary, or else an ASCII mesh that an editor has saved."""
    content = path.read_bytes()
    return content if _HEADER.search(content) else read_text(path).encode()


class _Numbers:
    """Takes the numbers of a section in turn. Raises ValueError where they run out."""

    def __init__(self, body: bytes, byte_order: str | None, size_bytes: int) -> None:
        self.binary = byte_order is not None
        self._body, self._order, self._size, self._at = body, byte_order, f"u{size_bytes}", 0
        self._words = np.array([] if self.binary else body.split(), dtype=np.float64)

    def take(self, count: int, kind: str | list[tuple]) -> np.ndarray:
        if count < 0:
            raise ValueError("negative count")
        if self.binary:
            dtype = np.dtype(kind).newbyteorder("<" if self._order == "<" else ">")
            values = np.frombuffer(self._body, dtype, count, self._at)
            self._at += values.nbytes
            return values
        self._at += count
        return self._words[self._at - count : self._at].reshape(count)

    def ints(self, count: int, kind: str = "i4") -> np.ndarray:
        values = self.take(count, kind)
        with np.errstate(invalid="ignore"):
            whole = values.astype(np.int64)
        if not np.array_equal(whole, values):
            raise ValueError("not whole numbers")
        return whole

    def sizes(self, count: int) -> np.ndarray:
        return self.ints(count, self._size)

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def line(self) -> float:
        """Version 2.2's counts and the heads of fields are in ASCII, in binary files too."""
        if not self.binary:
            return float(self.take(1, "f8")[0])
        start, self._at = self._at, self._body.index(b"\n", self._at) + 1
        return float(self._body[start : self._at])

    def count_line(self) -> int:
        if not (count := self.line()).is_integer():
            raise ValueError("not a whole number")
        return int(count)

    def tagged_rows(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """(count,) tags, each of which is followed by its row of (count, width) reals."""
        if self.binary:
            records = self.take(count, [("tag", "i4"), ("row", "f8", (width,))])
            return records["tag"].astype(np.int64), records["row"].astype(np.float64)
        table = self.take(count * (1 + width), "f8").reshape(count, 1 + width)
        return np.nan_to_num(table[:, 0]).astype(np.int64), table[:, 1:]

    def remaining(self) -> int:
        """In numbers, or in bytes without the closing line break."""
        if self.binary:
            return len(self._body[self._at :].strip())
        return len(self._words) - self._at


class _File:
    def __init__(self, content: bytes) -> None:
        header = _HEADER.search(content)
        if header is None:
            raise MeshError("is not a Gmsh mesh: it has no $MeshFormat section")
        self._content, self._size_bytes = content, int(header[3])
        self.version = decode_text(header[1])
        if self.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
            raise MeshError(f"has MSH version {self.version}; save it as version 4.1 or 2.2")
        self._byte_order = None
        if header[2] == b"1":
            self._byte_order = "<" if content.startswith(b"\1", header.end()) else ">"

    def section(self, name: str) -> bytes | None:
        return next(self.sections(name), None)

    def sections(self, name: str) -> Iterator[bytes]:
        for start in re.finditer(rb"\n\$%b[ \r]*\n" % name.encode(), self._content):
            end = self._content.find(b"$End" + name.encode(), start.end())
            if end < 0:
                raise MeshError(f"is cut short: ${name} has no end")
            yield self._content[start.end() : end]

    def parse[T](self, name: str, read: Callable[[_Numbers], T], body: bytes | None = None) -> T:
        body = self.section(name) if body is None else body
        if body is None:
            raise MeshError(f"has no ${name} section; generate the mesh before saving it")
        try:
            numbers = _Numbers(body, self._byte_order, self._size_bytes)
            found = read(numbers)
            if not numbers.remaining():
                return found
        except (ValueError, IndexError, OverflowError):
            pass
        raise MeshError(f"is damaged: the numbers in ${name} do not fit its counts")

    def parse_all[T](self, name: str, read: Callable[[_Numbers], T]) -> list[T]:
        """A section may be repeated."""
        found = [self.parse(name, read, body) for body in self.sections(name)]
        return found or [self.parse(name, read)]

    def names(self) -> dict[tuple[int, int], str]:
        text = decode_text(b"\n".join(self.sections("PhysicalNames")))
        return {(int(dim), abs(int(tag))): name for dim, tag, name in _NAME.findall(text)}


def _cell_type(kind: int) -> CellType:
    for name, kinds in _OTHER_CELLS.items():
        if kind in kinds:
            raise other_cells(name)
    if not 0 < kind <= 140:
        raise ValueError("not an element type")
    if kind not in _TYPES:
        raise curved_cells()
    return _TYPES[kind]


def _entities(numbers: _Numbers) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each geometric entity. A sign only gives an orientation."""
    physical = {}
    for dim, count in enumerate(numbers.sizes(4).tolist()):
        for _ in range(count):
            tag = int(numbers.ints(1)[0])
            numbers.take(6 if dim else 3, "f8")
            physical[dim, tag] = np.abs(numbers.ints(numbers.size())).tolist()
            if dim:
                numbers.ints(numbers.size())
    return physical


def _nodes_41(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    tags, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    for _ in range(numbers.sizes(4)[0]):
        dim, _, parametric = numbers.ints(3).tolist()
        count, width = numbers.size(), 3 + dim * parametric
        tags.append(numbers.sizes(count))
        points.append(numbers.take(count * width, "f8").reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_41(numbers: _Numbers, physical: dict[tuple[int, int], list[int]]) -> Iterator[Block]:
    for _ in range(numbers.sizes(4)[0]):
        dim, entity, kind = numbers.ints(3).tolist()
        count, width = numbers.size(), 1 + _cell_type(kind).nodes
        table = numbers.sizes(count * width).reshape(count, width)
        yield _cell_type(kind), table, physical.get((dim, entity), [])


def _nodes_22(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    return numbers.tagged_rows(numbers.count_line(), 3)


def _element_data(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(numbers.count_line()):  # the time
        numbers.line()
    _, components, count, *_ = (numbers.count_line() for _ in range(numbers.count_line()))
    return numbers.tagged_rows(count, components)


def _parametric_nodes_22(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    """A node is followed by its entity's dimension and tag, and its place on a curve or surface."""
    tags, points = [], []
    for _ in range(numbers.count_line()):
        tags.append(numbers.ints(1)[0])
        points.append(numbers.take(3, "f8"))
        dim = numbers.ints(2)[0]
        numbers.take(dim if dim < 3 else 0, "f8")
    return np.array(tags, dtype=np.int64), np.array(points, dtype=np.float64)


def _elements_22(numbers: _Numbers) -> list[Block]:
    """An element is listed once for each of its groups. The first tag is the group, or 0."""
    left, rows = numbers.count_line(), defaultdict(list)
    while left > 0:
        first, second, tags = numbers.ints(3).tolist()
        kind, count, skipped = (first, second, 1) if numbers.binary else (second, 1, 0)
        nodes = _cell_type(kind).nodes
        table = numbers.ints(count * (skipped + tags + nodes)).reshape(count, -1)
        for row in table.tolist():
            element = row[0] if numbers.binary else first
            rows[kind, abs(row[skipped]) if tags else 0].append([element, *row[-nodes:]])
        left -= count
    return [
        (_TYPES[kind], np.array(cells), [tag] if tag else []) for (kind, tag), cells in rows.items()
    ]
