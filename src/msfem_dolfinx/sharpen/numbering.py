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
from copy import copy
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import anywhere
from msfem_dolfinx.sharpen.contacts import Contacts, joined_voxels
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.shapes import CorrectionShapes, Shape

_VOXELS = 0xFF
"""A pattern's key starts with a bit for each voxel around the vertex, set if that conducts."""
_EDGE_BITS, _SIDE_BITS = 8, 14
"""Where a pattern's key has its edges (two per axis) and its sides, after its voxels."""
_EDGES_ABOVE = 0b010101
_LANES = 16
_JOINED = 1 << 15
"""Voxels whose lists are remembered. On scans, nine in ten then find theirs."""
_NO_EDGE = 6


class LatticeNumbering:
    """The plain unknowns come first, then blocks of singular ones, then the `sites`'. Collective.

    Args:
        held: (d, 2) the sides of the lattice on which the functions must vanish.

    Attributes:
        patterns, starts, counts, entries, joined: As `kernels.h` describes them.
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
        self.lattice, self.blocks, self._shapes = lattice, lattice.blocks, shapes
        keys = _keys(lattice, shapes)
        # Few voxels lie around a vertex on a side, so there are under 2^15 patterns.
        seen = np.zeros(1 << (_SIDE_BITS + 6), dtype=np.int16)
        seen[keys] = 1
        distinct = np.flatnonzero(seen)
        seen[distinct] = np.arange(len(distinct))
        self.patterns = seen[keys]
        self.block = 4 * len(shapes.choice.exponents)
        self._offsets, self._unknowns = _offsets(distinct, shapes, held, self.block)
        lists = [bool(s.block) * 2**shapes.dim + s.corner for s in shapes.regular]
        sources = np.array([2 * s.corner + bool(s.block) for s in shapes.regular])
        rows = shapes.rows[: len(sources)] << 16 | sources << 12
        self.counts, self.entries = _lists(self._offsets, lists, 2 << shapes.dim, rows)
        room = _LANES + shapes.regular_width + self.entries.shape[2]
        self.joined = np.zeros((min(len(keys), _JOINED), room), dtype=np.int32)
        self.plain, singular = (np.bincount(self.patterns) @ self._unknowns).tolist()
        self.regular = self.plain + singular
        self.sites = Sites(
            lattice, _site_kinds(lattice, keys, shapes, held, contacts), self.regular
        )
        del keys
        self.size = self.sites.end
        if anywhere(lattice.comm, self.size >= 2**31):
            raise InputError("the medium is too large to sharpen on so few ranks; use more")
        self.starts = np.empty((len(self.patterns), 2), dtype=np.int32)
        for kind, first in enumerate((0, self.plain)):
            counts = self._unknowns[:, kind].astype(np.int32)[self.patterns]
            self.starts[:, kind] = np.cumsum(counts, dtype=np.int32) - counts + first
        self._share([[self._on_end(axis, end) for end in (0, 1)] for axis in range(lattice.dim)])

    def _share(self, shared: list[list[np.ndarray]]) -> None:
        self.shared = shared
        self.copies = np.unique(np.concatenate([upper for _, upper in shared]))

    def _on_end(self, axis: int, end: int) -> np.ndarray:
        if self.blocks.on_boundary(axis, end):
            return np.zeros(0, dtype=np.int64)
        slots = self.lattice.plane(axis, 1 - 2 * end).ravel()
        return np.append(self._regular_at(slots), self.sites.on_end(axis, end))

    def spans(self, slots: np.ndarray) -> np.ndarray:
        """(3, n, 2) where each kind of unknown starts and ends in (n, 2) ranges of slots."""
        last = len(self.starts) - 1
        inside = (slots <= last)[..., None]
        regular = np.where(inside, self.starts[np.minimum(slots, last)], [self.plain, self.regular])
        return np.array([regular[..., 0], regular[..., 1], self.sites.spans(slots)])

    def of_slots(self, slots: np.ndarray) -> np.ndarray:
        """The unknowns in (n, 2) ranges of slots."""
        own = ranges(slots[:, 0], slots[:, 1] - slots[:, 0])
        first, end = self.sites.spans(slots).T
        return np.append(self._regular_at(own), ranges(first, end - first))

    def _regular_at(self, slots: np.ndarray) -> np.ndarray:
        return ranges(self.starts[slots].ravel(), self._unknowns[self.patterns[slots]].ravel())

    def within(self, slots: np.ndarray) -> LatticeNumbering:
        """The unknowns of the vertices in (n, 2) ascending ranges of slots, in the same order."""
        part, spans = copy(self), self.spans(slots)
        sizes = np.diff(spans)[..., 0]
        shifts = sizes.cumsum().reshape(sizes.shape) - spans[..., 1]
        part.plain, part.regular, part.size = sizes.sum(axis=1).cumsum().tolist()
        part.starts = np.empty_like(self.starts)  # the pages of the other vertices stay unused
        for (first, end), shift in zip(slots.tolist(), shifts[:2].T.tolist(), strict=True):
            for kind in range(2):
                part.starts[first:end, kind] = self.starts[first:end, kind] + shift[kind]
        part.sites = Sites(self.lattice, self.sites.kinds.within(slots), part.regular)

        def renumbered(unknowns: np.ndarray) -> np.ndarray:
            span, is_inside = np.divmod(np.searchsorted(spans.ravel(), unknowns, "right"), 2)
            return unknowns[is_inside > 0] + shifts.ravel()[span[is_inside > 0]]

        part._share([[renumbered(own) for own in ends] for ends in self.shared])
        return part

    def plain_unknowns(
        self, family: tuple[int, ...], slots: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slots that have an unknown of a plain family, and that of their last group."""
        members = [s.block is None and s.family == family for s in self._shapes.regular]
        offsets = self._offsets[:, members].max(axis=1).astype(np.int16)[self.patterns[slots]]
        found = np.flatnonzero(offsets >= 0).astype(np.int32)
        return slots.start + found, self.starts[slots][found, 0] + offsets[found]

    def hats_of_sites(self) -> np.ndarray:
        """All the unknowns of a potential's hats there."""
        slots = self.sites.kinds.slots
        offsets = self._offsets[:, self._shapes.hats][self.patterns[slots]]
        return np.unique((self.starts[slots, :1] + offsets)[offsets >= 0])

    def add_shared(self, values: np.ndarray) -> None:
        """Sum the ranks' contributions to the unknowns that they share. Collective."""
        for axis, ends in enumerate(self.shared):
            self.blocks.add_shared(values, axis, ends)

    def add_shared_blocks(self, entries: np.ndarray, of_sites: np.ndarray) -> None:
        """The same for the entries of the preconditioner, as `kernels.h` has them."""
        for axis, ends in enumerate(self.shared):
            lower, upper = (self.block_entries(own, entries, of_sites) for own in ends)
            for (array, below), (_, above) in zip(lower, upper, strict=True):
                self.blocks.add_shared(array, axis, [below, above])

    def block_entries(
        self, unknowns: np.ndarray, entries: np.ndarray, of_sites: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each kind, the preconditioner's array and the rows of these unknowns in it."""
        is_plain, is_regular = unknowns < self.plain, unknowns < self.regular
        rows = entries[self.plain :].reshape(-1, max(self.block, 1))
        return [
            (entries, unknowns[is_plain]),
            (rows, unknowns[is_regular & ~is_plain] - self.plain),
            (of_sites, self.sites.block_rows(unknowns[~is_regular])),
        ]


@dataclass(frozen=True)
class SiteKinds:
    """The sites, which are the vertices of `Contacts`, and the functions of their patterns.

    Attributes:
        places, slots, patterns: (n,) of the sites.
        shifts: (n, 7) of the rows in the tables, for each edge's exponent and for none.
        offsets, sizes: By pattern, as `_contact_offsets` gives them.
        counts, entries: By pattern, as `kernels.h` describes them.
    """

    places: np.ndarray
    slots: np.ndarray
    patterns: np.ndarray
    shifts: np.ndarray
    offsets: np.ndarray
    sizes: np.ndarray
    counts: np.ndarray
    entries: np.ndarray

    def within(self, slots: np.ndarray) -> SiteKinds:
        at = np.searchsorted(slots.ravel(), self.slots, "right") % 2 > 0
        own = {name: getattr(self, name)[at] for name in ("places", "slots", "patterns", "shifts")}
        return replace(self, **own)


def _site_kinds(
    lattice: Lattice,
    keys: np.ndarray,
    shapes: CorrectionShapes,
    held: np.ndarray,
    contacts: Contacts | None,
) -> SiteKinds:
    places, edges = np.zeros(0, dtype=int), np.zeros((0, _NO_EDGE), dtype=np.int8)
    if contacts is not None:
        places, edges = contacts.vertices, contacts.edges
    slots, flags = lattice.slots_of(places), (edges >= 0) @ (1 << _EDGE_BITS + np.arange(_NO_EDGE))
    own = keys[slots] & ~((1 << _SIDE_BITS) - (1 << _EDGE_BITS)) | flags
    distinct, patterns = np.unique(own, return_inverse=True)
    offsets, sizes = _contact_offsets(distinct, shapes, held)
    shifts = np.pad(np.maximum(edges, 0) * np.int32(shapes.power_rows), ((0, 0), (0, 1)))
    shifted = np.array([_NO_EDGE if s.power is None else s.edge for s in shapes.contact], int)
    rows = shapes.rows[len(shapes.regular) :][: len(shifted)] << 16 | shifted << 8
    lists = _lists(offsets, [s.corner for s in shapes.contact], 1 << shapes.dim, rows)
    return SiteKinds(places, slots, patterns, shifts, offsets, sizes, *lists)


class Sites:
    """The unknowns of the contact functions, from `first` on.

    Attributes:
        members: Those of the structure `Space` that describe them.
        end: Of their unknowns.
    """

    def __init__(self, lattice: Lattice, kinds: SiteKinds, first: int) -> None:
        self.kinds, self._lattice, self._first = kinds, lattice, first
        sizes = kinds.sizes[kinds.patterns]
        self._starts = first + np.append(0, np.cumsum(sizes.sum(axis=1)))
        self.end, sizes = int(self._starts[-1]), sizes[sizes > 0]
        self._bounds = first + np.append(0, np.cumsum(sizes))
        self._firsts = np.append(0, np.cumsum(sizes**2))
        self._blocks = np.arange(len(sizes), dtype=np.int32).repeat(sizes)

        site_at = np.full(lattice.slots * (self.end > first), -1, dtype=np.int32)
        used = np.flatnonzero(np.diff(self._starts))
        site_at[kinds.slots[used]] = used
        sites = np.column_stack([kinds.shifts, kinds.patterns, self._starts[:-1]])
        self.members = {
            "site_count": len(sites),
            "site_vertices": len(site_at),
            "site_pattern_count": len(kinds.counts),
            "site_room": kinds.entries.shape[2],
            "block_count": len(sizes),
            "block_entries": int(self._firsts[-1]),
            "site_at": site_at,
            "sites": sites.astype(np.int32),
            "site_counts": kinds.counts,
            "site_entries": kinds.entries,
            "blocks": self._blocks,
            "block_bounds": self._bounds,
            "block_firsts": self._firsts,
        }

    def spans(self, slots: np.ndarray) -> np.ndarray:
        return self._starts[np.searchsorted(self.kinds.slots, slots)]

    def on_end(self, axis: int, end: int) -> np.ndarray:
        blocks = self._lattice.blocks
        along = self.kinds.places // blocks.strides[axis] % blocks.padded[axis]
        chosen = along == (blocks.padded[axis] - 1 if end else 1)
        return ranges(self._starts[:-1][chosen], np.diff(self._starts)[chosen])

    def block_rows(self, unknowns: np.ndarray) -> np.ndarray:
        """The entries in their rows of their blocks."""
        blocks = self._blocks[unknowns - self._first]
        sizes = self._bounds[blocks + 1] - self._bounds[blocks]
        return ranges(self._firsts[blocks] + (unknowns - self._bounds[blocks]) * sizes, sizes)

    def unknowns(self, sites: np.ndarray, function: int | np.ndarray) -> np.ndarray:
        """Those of one of `CorrectionShapes.contact` at each site, or -1."""
        offsets = self.kinds.offsets[self.kinds.patterns[sites], function]
        return np.where(offsets >= 0, self._starts[sites] + offsets, -1)


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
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
    """The pattern of the vertex in each slot."""
    keys = lattice.around.astype(np.int32)
    if shapes.choice.exponents:
        edges = lattice.singular_edges(shapes.choice.threshold)
        edges = edges if shapes.side == "potential" else edges & _EDGES_ABOVE
        keys |= edges.astype(np.int32) << _EDGE_BITS
    for axis, end in np.ndindex(lattice.dim, 2):
        if lattice.blocks.on_boundary(axis, end):
            keys[lattice.plane(axis, 1 - 2 * end)] |= 1 << (_SIDE_BITS + 2 * axis + end)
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
