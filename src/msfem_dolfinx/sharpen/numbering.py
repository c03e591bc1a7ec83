"""The unknowns of a space on a lattice.

Every unknown belongs to a vertex, and its function lives on some of the 2^d voxels around it.
Which unknowns a vertex has depends only on its pattern: which of those voxels conduct, which of
its edges are singular, and on which sides of the lattice it lies. So no voxel needs a list of its
own, and ranks that share a vertex number its unknowns alike.

A potential has one unknown per group of voxels that are joined by faces, since an edge or a corner
carries nothing. A stream function has none that touches a void, so that no flux enters it.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.shapes import CorrectionShapes

_VOXELS = 0xFF
"""A pattern's key starts with a bit for each voxel around the vertex, set if that conducts."""
_EDGE_BITS, _SIDE_BITS = 8, 14
"""Where a pattern's key has its edges (two per axis) and its sides, after its voxels."""
_LANES = 8


class LatticeNumbering:
    """The plain unknowns of all vertices come first, then blocks of singular ones. Collective.

    Args:
        held: (d, 2) the sides of the lattice on which the functions must vanish.

    Attributes:
        patterns, starts, counts, entries: As `core/kernels.h` describes them.
        block: Unknowns per block; those that a void or a side rules out stay zero.
        shared: Per axis, the unknowns on the block's two ends.
        copies: Those of them that the rank above counts as its own.
    """

    def __init__(self, lattice: Lattice, shapes: CorrectionShapes, held: np.ndarray) -> None:
        self.blocks = lattice.blocks
        keys = _keys(lattice, shapes).reshape(-1)
        seen = np.zeros(1 << (_SIDE_BITS + 6), dtype=np.int32)
        seen[keys] = 1
        distinct = np.flatnonzero(seen)
        seen[distinct] = np.arange(len(distinct))
        self.patterns = seen[keys]
        del keys
        self.block = 4 * len(shapes.enrichment.exponents)
        offsets, self._unknowns = _offsets(distinct, shapes, held, self.block)
        self.counts, self.entries = _lists(offsets, shapes)
        self.plain, singular = (np.bincount(self.patterns) @ self._unknowns).tolist()
        self.size = self.plain + singular
        if max(lattice.comm.allgather(max(self.size, len(self.patterns)))) >= 2**31:
            raise InputError("the medium is too large to sharpen on so few ranks; use more")
        self.starts = np.empty((len(self.patterns), 2), dtype=np.int32)
        for kind, first in enumerate((0, self.plain)):
            counts = self._unknowns[:, kind].astype(np.int32)[self.patterns]
            self.starts[:, kind] = np.cumsum(counts, dtype=np.int32) - counts + first
        self.shared = [[self._on_end(axis, end) for end in (0, 1)] for axis in range(lattice.dim)]
        self.copies = np.unique(np.concatenate([upper for _, upper in self.shared]))

    def _on_end(self, axis: int, end: int) -> np.ndarray:
        blocks = self.blocks
        if blocks.on_boundary(axis, end):
            return np.zeros(0, dtype=np.int64)
        plane = blocks.plane(axis, 1 - 2 * end)
        starts = self.starts.reshape(*blocks.padded, 2)[plane].ravel()
        counts = self._unknowns[self.patterns.reshape(blocks.padded)[plane]].ravel()
        return np.repeat(starts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())

    def add_shared(self, values: np.ndarray) -> None:
        """Sum the ranks' contributions to the unknowns that they share. Collective."""
        for axis, ends in enumerate(self.shared):
            self.blocks.add_shared(values, axis, ends)

    def add_shared_blocks(self, entries: np.ndarray) -> None:
        """The same for one entry per plain unknown, followed by a row per singular one."""
        rows = entries[self.plain :].reshape(-1, max(self.block, 1))
        for axis, ends in enumerate(self.shared):
            self.blocks.add_shared(entries, axis, [end[end < self.plain] for end in ends])
            self.blocks.add_shared(
                rows, axis, [end[end >= self.plain] - self.plain for end in ends]
            )


def _lists(offsets: np.ndarray, shapes: CorrectionShapes) -> tuple[np.ndarray, np.ndarray]:
    """(keys, lists) counts and (keys, lists, room) entries, with a list per kind and corner."""
    lists = np.array([bool(s.block) * 2**shapes.dim + s.corner for s in shapes.functions])
    room = -(-np.bincount(lists).max() // _LANES) * _LANES
    counts = np.zeros((len(offsets), 2 ** (shapes.dim + 1)), dtype=np.int32)
    entries = np.zeros((*counts.shape, room), dtype=np.int32)
    for own, row, offset in zip(lists, shapes.rows, offsets.T, strict=True):
        keys = np.flatnonzero(offset >= 0)
        entries[keys, own, counts[keys, own]] = row << 16 | offset[keys]
        counts[keys, own] += 1
    return counts, entries


def _keys(lattice: Lattice, shapes: CorrectionShapes) -> np.ndarray:
    """The pattern of each vertex of the padded block."""
    blocks, dim = lattice.blocks, lattice.dim
    vertices = (slice(1, None),) * dim

    def below(corner: int) -> tuple[slice, ...]:
        return tuple(slice(0, -1) if corner >> a & 1 else slice(1, None) for a in range(dim))

    voxels = np.zeros_like(lattice.conducting[vertices], dtype=np.uint8)
    edges = np.zeros_like(voxels)
    for corner in range(2**dim):
        voxels += lattice.conducting[below(corner)] * np.uint8(1 << corner)
    if shapes.enrichment.exponents:
        marked = lattice.singular_edges(shapes.enrichment.threshold)
        for axis, singular in enumerate(marked, start=3 - len(marked)):
            edges += singular[vertices] * np.uint8(1 << 2 * axis)
            if dim == 3 and shapes.side == "potential":
                edges += singular[below(1 << axis)] * np.uint8(2 << 2 * axis)
    keys = np.zeros(blocks.padded, dtype=np.int32)
    own = keys[vertices]
    own[...] = edges
    own <<= _EDGE_BITS
    own |= voxels
    for axis, end in np.ndindex(dim, 2):
        if blocks.on_boundary(axis, end):
            own[blocks.plane(axis, -end)] |= 1 << (_SIDE_BITS + 2 * axis + end)
    return keys


def _offsets(
    keys: np.ndarray, shapes: CorrectionShapes, held: np.ndarray, block: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each function's unknown among those of its vertex, and how many of each kind that has.

    Returns (keys, functions) offsets, which are -1 where there is none, and (keys, 2) counts.
    """
    groups = _function_groups(keys, shapes, held)
    offsets = np.full(groups.shape, -1)
    plain, singular = np.zeros((2, len(keys), 1), dtype=int)

    # A plain family has an unknown for each group of voxels.
    for members in _families(shapes, None):
        own = groups[:, members]
        offsets[:, members] = np.where(own >= 0, plain + own, -1)
        plain += own.max(axis=1, keepdims=True) + 1

    # A singular family has one slot in its block, whatever the groups.
    for axis, order in sorted({s.block for s in shapes.functions if s.block}):
        edges = 0b01 if order else 0b11  # only a hat also lives on the edge below its vertex
        is_singular = (keys[:, None] >> (_EDGE_BITS + 2 * axis) & edges) > 0
        is_used = np.zeros_like(is_singular)
        for slot, members in enumerate(_families(shapes, (axis, order))):
            present = is_singular & (groups[:, members] >= 0)
            offsets[:, members] = np.where(present, singular + slot, -1)
            is_used |= present.any(axis=1, keepdims=True)
        singular += block * is_used
    return offsets, np.hstack([plain, singular])


def _families(shapes: CorrectionShapes, block: tuple[int, int] | None) -> list[list[int]]:
    """The numbers of each family's functions, in that block or else among the plain ones."""
    names = sorted({s.family for s in shapes.functions if s.block == block})
    return [[i for i, s in enumerate(shapes.functions) if s.family == name] for name in names]


def _function_groups(keys: np.ndarray, shapes: CorrectionShapes, held: np.ndarray) -> np.ndarray:
    """(keys, functions) the group of each function's voxel among its family's, or -1.

    A family that would touch a voxel where it must vanish is left out whole.
    """
    conducting = keys & _VOXELS
    vanishing = _beyond(keys, held)
    if shapes.side == "flux":
        vanishing |= ~(conducting | _beyond(keys, np.ones_like(held)))  # the voids
    groups = np.empty((len(keys), len(shapes.functions)), dtype=np.int8)
    for block in {s.block for s in shapes.functions}:
        for members in _families(shapes, block):
            corners = [shapes.functions[i].corner for i in members]
            support = sum(1 << corner for corner in corners)
            voxels = np.where(vanishing & support, 0, conducting & support)
            groups[:, members] = _groups()[voxels][:, corners]
    return groups


def _beyond(keys: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The bits of each vertex's voxels that lie beyond the lattice's (d, 2) chosen sides."""
    voxels = np.zeros(len(keys), dtype=int)
    for axis, end in np.argwhere(sides):
        is_on_side = keys >> (_SIDE_BITS + 2 * axis + end) & 1
        outer = sum(1 << corner for corner in range(2 ** len(sides)) if corner >> axis & 1 != end)
        voxels |= is_on_side * outer
    return voxels


@cache
def _groups() -> np.ndarray:
    """(256, 8) for each set of voxels around a vertex, the group that each is joined to, or -1."""
    corners = np.arange(8)
    present = (np.arange(256)[:, None] >> corners & 1).astype(bool)
    least = np.where(present, corners, 8)
    for _ in corners:
        for axis in range(3):
            least = np.where(present, np.minimum(least, least[:, corners ^ 1 << axis]), 8)
    ranks = np.cumsum(least == corners, axis=1) - 1
    return np.where(present, np.take_along_axis(ranks, least % 8, axis=1), -1)
