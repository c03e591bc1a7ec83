"""The key of a local problem, derived from all the inputs of the function that solves it.

Inputs are described as their element sees them, so translated copies of a problem get one key.
A dataclass is described field by field, so a new field enters the key by itself. An input of an
unknown type is an error.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cached_property, singledispatch
from hashlib import blake2b
from typing import Any

import numpy as np

from msfem_dolfinx.config import Field
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.coarse import Element, Entity, Face
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.offline.data.polynomials import DataMode
from msfem_dolfinx.problem.bent import Bent
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.loads import BoxSource, Datum, RegionSource

_PLAIN = frozenset({type(None), bool, int, float, str, bytes})
NAME_BYTES = 8


def digest(*parts: object) -> bytes:
    """A name for arrays, and for other values whose `repr` identifies them."""
    hasher = blake2b(digest_size=16)
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(repr(part.shape).encode())
            hasher.update(np.ascontiguousarray(part))
        else:
            hasher.update(repr(part).encode())
        hasher.update(b"|")
    return hasher.digest()


def variant(name: bytes, checksums: Sequence[bytes]) -> bytes:
    """Modes of one name may differ between ranks by rounding or sign. Continuity needs the very
    same on both sides of a face, so a result is only reused with the values that it came from."""
    return name[:NAME_BYTES] + digest(name, list(checksums))[NAME_BYTES:]


def derive_key(problem: str, element: Element, inputs: Sequence[object]) -> tuple[bytes, bytes]:
    """The name of a problem, equal on all ranks, and the key of this rank's `variant` of it."""
    view = _View(element)
    view.add(inputs)
    name = digest(problem, view.parts, *view.arrays)
    return name, variant(name, view.checksums) if view.checksums else name


class _View:
    """What an element sees of some inputs."""

    def __init__(self, element: Element) -> None:
        self.element = element
        self.parts: list[object] = []
        self.arrays: list[np.ndarray] = []
        self.checksums: list[bytes] = []

    def add(self, value: Any) -> None:
        if (kind := type(value)) in _PLAIN:
            self.parts.append(value)
        elif kind is list or kind is tuple:
            self.parts.append([len(value)])
            for item in value:
                if type(item) in _PLAIN:  # most are, and a call for each would show
                    self.parts.append(item)
                else:
                    self.add(item)
        elif kind is np.ndarray:
            self.parts.append(())
            self.arrays.append(value)
        else:
            self.add(_describe(value, self))

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.element.box[0], self.element.box[1]

    @cached_property
    def on_boundary(self) -> list[tuple[object, Entity]]:
        return [(at, entity) for at, entity in self.element.holders.items() if entity.parts]


@singledispatch
def _describe(value: Any, view: _View) -> object:
    if isinstance(getattr(value, "key", None), bytes):  # the result of another local problem
        view.checksums += [value.checksum] if hasattr(value, "checksum") else []
        return value.key
    if is_dataclass(value):
        return [type(value).__name__, *(getattr(value, field.name) for field in fields(value))]
    raise TypeError(f"a {type(value).__name__} cannot be an input of a cached local problem")


@_describe.register
def _(value: np.generic, view: _View) -> object:
    return value.item()


@_describe.register
def _(grid: Grid, view: _View) -> object:
    return repr(grid.key)


@_describe.register
def _(entity: Entity, view: _View) -> object:
    """Its fine space. Its size and surroundings are those of the `LocalMedium` beside it."""
    return entity.grid, entity.degree


@_describe.register
def _(face: Face, view: _View) -> object:
    entity = face.entity
    return face.side, entity, view.element.coincides(entity.dim, entity) or entity.key


@_describe.register
def _(kinds: BoundaryKinds, view: _View) -> object:
    free = [(at, kinds.dirichlet_part(entity) is None) for at, entity in view.on_boundary]
    parts, sides = view.element.side_parts, kinds.sides(view.element, "robin")
    return [*free, *((side, kinds.robin[str(parts[side])]) for side in sides)]


@_describe.register(Mapping)
def _(data: Mapping[str, Datum], view: _View) -> object:
    """Boundary data by part: those that the element touches, without their names."""
    touched = ((at, [data.get(part) for part in entity.parts]) for at, entity in view.on_boundary)
    return [(at, found) for at, found in touched if any(d and d.constant != 0 for d in found)]


@_describe.register
def _(datum: Field, view: _View) -> object:
    return (datum.key or id(datum), view.box[0]) if datum.constant is None else datum.constant


@_describe.register
def _(datum: Bent, view: _View) -> object:
    """By its formula, since a box may differ just beyond the straight cells."""
    return datum.field, datum.power, datum.bends


@_describe.register
def _(mode: DataMode, view: _View) -> object:
    return mode.key if mode.constant is None else mode.constant


@_describe.register
def _(source: VoxelSource, view: _View) -> object:
    return source(view.element.fine_mesh().cells.centres)


@_describe.register
def _(source: RegionSource, view: _View) -> object:
    return source.regions[view.element.cells.parents], list(source.data)


@_describe.register
def _(source: BoxSource, view: _View) -> object:
    inside = source.box.clip(*view.box) - view.box[0]
    # The value comes from a sum over ranks, whose last digits depend on their number.
    return (inside, f"{source.value:.12e}") if (inside[1] > inside[0]).all() else None
