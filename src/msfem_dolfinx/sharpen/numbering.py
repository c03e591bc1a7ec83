"""The unknowns of a space on a lattice.

Every unknown belongs to a vertex, and its function lives on some of the 2^d voxels around it.
Which unknowns a vertex has depends only on its pattern: which of those voxels conduct, which of
its edges are singular or contacts, and on which sides of the lattice it lies. So no voxel needs a
list of its own, and ranks that share a vertex number its unknowns alike.

A potential has one unknown per group of voxels that are joined by faces, since an edge or a corner
carries nothing. A stream function has none that touches a void, so that no flux enters it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.sharpen.blocks import Blocks
from msfem_dolfinx.sharpen.contacts import Contacts, joined_voxels
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.shapes import CorrectionShapes, Shape

_VOXELS = 0xFF
"""A pattern's key starts with a bit for each voxel around the vertex, set if that conducts."""
_EDGE_BITS, _SIDE_BITS = 8, 14
"""Where a pattern's key has its edges (two per axis) and its sides, after its voxels."""
_LANES = 8
_NO_EDGE = 6


class LatticeNumbering:
    """The plain unknowns come first, then blocks of singular ones, then the `sites`'. Collective.

    Args:
        held: (d, 2) the sides of the lattice on which the functions must vanish.

    Attributes:
        patterns, starts, counts, entries: As `kernels.h` describes them.
        block: Singular unknowns per block; those that a void or a side rules out stay zero.
        shared: Per axis, the unknowns on the block's two ends.
        copies: Those of them that the rank above counts as its own.
    """

    def __init__(
        self,
        lattice: Lattice,
        shapes: CorrectionShapes,
        held: np.ndarray,
        contacts: Contacts | None,
    ) -> None:
        self.blocks, self._shapes = lattice.blocks, shapes
        keys = _keys(lattice, shapes).reshape(-1)
        seen = np.zeros(1 << (_SIDE_BITS + 6), dtype=np.int32)
        seen[keys] = 1
        distinct = np.flatnonzero(seen)
        seen[distinct] = np.arange(len(distinct))
        self.patterns = seen[keys]
        self.block = 4 * len(shapes.choice.exponents)
        self._offsets, self._unknowns = _offsets(distinct, shapes, held, self.block)
        lists = [bool(s.block) * 2**shapes.dim + s.corner for s in shapes.regular]
        self.counts, self.entries = _lists(self._offsets, lists, 2 << shapes.dim, shapes.rows << 16)
        self.plain, singular = (np.bincount(self.patterns) @ self._unknowns).tolist()
        self.regular = self.plain + singular
        self.sites = Sites(keys, shapes, held, contacts, self.regular)
        del keys
        self.size = self.sites.end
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
        return np.append(_ranges(starts, counts), self.sites.on_end(blocks, axis, end))

    def plain_unknowns(self, family: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The vertices that have an unknown of a plain family, and that of their last group."""
        members = [s.block is None and s.family == family for s in self._shapes.regular]
        offsets = self._offsets[:, members].max(axis=1).astype(np.int16)[self.patterns]
        vertices = np.flatnonzero(offsets >= 0).astype(np.int32)
        return vertices, self.starts[vertices, 0] + offsets[vertices]

    def hat_unknowns(self, vertices: np.ndarray) -> np.ndarray:
        """All those of a potential's hats at these vertices."""
        offsets = self._offsets[:, self._shapes.hats][self.patterns[vertices]]
        return np.unique((self.starts[vertices, :1] + offsets)[offsets >= 0])

    def add_shared(self, values: np.ndarray) -> None:
        """Sum the ranks' contributions to the unknowns that they share. Collective."""
        for axis, ends in enumerate(self.shared):
            self.blocks.add_shared(values, axis, ends)

    def add_shared_blocks(self, entries: np.ndarray, of_sites: np.ndarray) -> None:
        """The same for the entries of the preconditioner, as `kernels.h` has them."""
        rows = entries[self.plain :].reshape(-1, max(self.block, 1))
        for axis, ends in enumerate(self.shared):
            plain = [own[own < self.plain] for own in ends]
            singular = [
                own[(own >= self.plain) & (own < self.regular)] - self.plain for own in ends
            ]
            contact = [self.sites.block_rows(own[own >= self.regular]) for own in ends]
            for array, places in ((entries, plain), (rows, singular), (of_sites, contact)):
                self.blocks.add_shared(array, axis, places)


class Sites:
    """The unknowns of the contact functions, from `first` on. A site is a vertex of `Contacts`.

    Attributes:
        members: Those of the structure `Space` that describe them.
        end: Of their unknowns.
    """

    def __init__(
        self,
        keys: np.ndarray,
        shapes: CorrectionShapes,
        held: np.ndarray,
        contacts: Contacts | None,
        first: int,
    ) -> None:
        self._vertices, edges = np.zeros(0, dtype=int), np.zeros((0, _NO_EDGE), dtype=np.int8)
        if contacts is not None:
            self._vertices, edges = contacts.vertices, contacts.edges
        flags = (edges >= 0) @ (1 << _EDGE_BITS + np.arange(_NO_EDGE))
        own = keys[self._vertices] & ~((1 << _SIDE_BITS) - (1 << _EDGE_BITS)) | flags
        distinct, self._patterns = np.unique(own, return_inverse=True)
        self._offsets, sizes = _contact_offsets(distinct, shapes, held)
        sizes, self._first = sizes[self._patterns], first
        self._starts = first + np.append(0, np.cumsum(sizes.sum(axis=1)))
        self.end, sizes = int(self._starts[-1]), sizes[sizes > 0]
        self._bounds = first + np.append(0, np.cumsum(sizes))
        self._firsts = np.append(0, np.cumsum(sizes**2))
        self._blocks = np.arange(len(sizes), dtype=np.int32).repeat(sizes)

        site_at = np.full(len(keys) * (self.end > first), -1, dtype=np.int32)
        used = np.flatnonzero(np.diff(self._starts))
        site_at[self._vertices[used]] = used
        shifts = np.pad(np.maximum(edges, 0) * np.int32(shapes.power_rows), ((0, 0), (0, 1)))
        slots = [_NO_EDGE if s.power is None else s.edge for s in shapes.contact]
        rows = shapes.rows[len(shapes.regular) :][: len(slots)] << 16 | np.array(slots, int) << 8
        corners = [s.corner for s in shapes.contact]
        counts, entries = _lists(self._offsets, corners, 1 << shapes.dim, rows)
        self.members = {
            "site_count": len(self._vertices),
            "site_vertices": len(site_at),
            "site_pattern_count": len(counts),
            "site_room": entries.shape[2],
            "block_count": len(sizes),
            "block_entries": int(self._firsts[-1]),
            "site_at": site_at,
            "sites": np.column_stack([shifts, self._patterns, self._starts[:-1]]).astype(np.int32),
            "site_counts": counts,
            "site_entries": entries,
            "blocks": self._blocks,
            "block_bounds": self._bounds,
            "block_firsts": self._firsts,
        }

    def on_end(self, blocks: Blocks, axis: int, end: int) -> np.ndarray:
        along = self._vertices // blocks.strides[axis] % blocks.padded[axis]
        chosen = along == (blocks.padded[axis] - 1 if end else 1)
        return _ranges(self._starts[:-1][chosen], np.diff(self._starts)[chosen])

    def block_rows(self, unknowns: np.ndarray) -> np.ndarray:
        """The entries in their rows of their blocks."""
        blocks = self._blocks[unknowns - self._first]
        sizes = self._bounds[blocks + 1] - self._bounds[blocks]
        return _ranges(self._firsts[blocks] + (unknowns - self._bounds[blocks]) * sizes, sizes)

    def unknowns(self, sites: np.ndarray, function: int | np.ndarray) -> np.ndarray:
        """Those of one of `CorrectionShapes.contact` at each site, or -1."""
        offsets = self._offsets[self._patterns[sites], function]
        return np.where(offsets >= 0, self._starts[sites] + offsets, -1)


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.repeat(starts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())


def _lists(
    offsets: np.ndarray, lists: Sequence[int], count: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(keys, count) lengths and (keys, count, room) entries, from the list of each function."""
    room = -(-np.bincount(lists, minlength=1).max() // _LANES) * _LANES
    counts = np.zeros((len(offsets), count), dtype=np.int32)
    entries = np.zeros((*counts.shape, room), dtype=np.int32)
    for own, row, offset in zip(lists, rows, offsets.T, strict=False):
        keys = np.flatnonzero(offset >= 0)
        entries[keys, own, counts[keys, own]] = row | offset[keys]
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
    if shapes.choice.exponents:
        marked = lattice.singular_edges(shapes.choice.threshold)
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
    """Each regular function's unknown among its vertex's, and how many of each kind that has.

    Returns (keys, functions) offsets, which are -1 where there is none, and (keys, 2) counts.
    """
    functions, groups = shapes.regular, _grouping(keys, shapes, held)
    offsets = np.full((len(keys), len(functions)), -1)
    plain, singular = np.zeros((2, len(keys), 1), dtype=int)

    # A plain family has an unknown for each group of voxels.
    for members in _families(functions, None):
        own = groups([functions[i] for i in members])
        offsets[:, members] = np.where(own >= 0, plain + own, -1)
        plain += own.max(axis=1, keepdims=True) + 1

    # A singular family has one slot in its block, whatever the groups.
    for axis, order in sorted({s.block for s in functions if s.block}):
        edges = 0b01 if order else 0b11  # only a hat also lives on the edge below its vertex
        is_singular = (keys[:, None] >> (_EDGE_BITS + 2 * axis) & edges) > 0
        is_used = np.zeros_like(is_singular)
        for slot, members in enumerate(_families(functions, (axis, order))):
            present = is_singular & (groups([functions[i] for i in members]) >= 0)
            offsets[:, members] = np.where(present, singular + slot, -1)
            is_used |= present.any(axis=1, keepdims=True)
        singular += block * is_used
    return offsets, np.hstack([plain, singular])


def _contact_offsets(
    keys: np.ndarray, shapes: CorrectionShapes, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the contact functions, and the (keys, blocks) sizes of their blocks."""
    functions, groups = shapes.contact, _grouping(keys, shapes, held)
    blocks = sorted({s.block for s in functions if s.block is not None})
    offsets, sizes = (
        np.full((len(keys), len(functions)), -1),
        np.zeros((len(keys), len(blocks)), int),
    )
    for at, block in enumerate(blocks):
        for members in _families(functions, block):
            own = groups([functions[i] for i in members])
            if (edge := functions[members[0]].edge) is not None:
                own[keys >> _EDGE_BITS + edge & 1 == 0] = -1
            offsets[:, members] = np.where(own >= 0, sizes.sum(axis=1, keepdims=True) + own, -1)
            sizes[:, at] += own.max(axis=1) + 1
    return offsets, sizes


def _families(functions: Sequence[Shape], block: tuple[int, ...] | None) -> list[list[int]]:
    """The numbers of each family's functions, in that block or else among the plain ones."""
    found: dict[tuple[int, ...], list[int]] = {}
    for at, shape in enumerate(functions):
        if shape.block == block:
            found.setdefault(shape.family, []).append(at)
    return [found[name] for name in sorted(found)]


def _grouping(
    keys: np.ndarray, shapes: CorrectionShapes, held: np.ndarray
) -> Callable[[list[Shape]], np.ndarray]:
    """Gives (keys, members) the group of each voxel of a family, or -1.

    A family that would touch a voxel where it must vanish is left out whole.
    """
    conducting = keys & _VOXELS
    if_plain = if_singular = _beyond(keys, held)
    if shapes.side == "flux":
        if_singular = ~conducting  # the voids, and all sides, as `in_layer` relies on
        if_plain = if_plain | ~(conducting | _beyond(keys, np.ones_like(held)))

    def groups(members: list[Shape]) -> np.ndarray:
        corners = [shape.corner for shape in members]
        support = sum(1 << corner for corner in corners)
        vanishing = if_plain if members[0].block is None else if_singular
        return _groups()[np.where(vanishing & support, 0, conducting & support)][:, corners]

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
    """(256, 8) for each set of voxels around a vertex, the number of each one's group, or -1."""
    joined = joined_voxels().astype(int)
    lowest = joined & -joined
    firsts = np.bitwise_or.reduce(lowest, axis=1, keepdims=True)
    return np.where(joined > 0, np.bitwise_count(firsts & lowest - 1).astype(np.int8), -1)
