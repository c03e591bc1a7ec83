"""Connected groups of the cells of a distributed mesh, the same on any number of ranks.

A parallel graph partitioner gives other parts on other ranks. So the cells are first cut by planes
into blocks of a few groups, and one rank has METIS cut each block's graph.
"""

from __future__ import annotations

from base64 import b64decode, b64encode
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from zlib import compress, decompress

import numpy as np
from mpi4py import MPI

import dolfinx

from msfem_dolfinx.core.parallel import Partition, exchange
from msfem_dolfinx.core.runtime import return_freed_memory
from msfem_dolfinx.mesh.groups.cell_sets import CellSet, sent
from msfem_dolfinx.mesh.topology import Topology, best_of_each, components, number_rows

_BLOCK_GROUPS = 8
_BINS, _ZOOMS = 1024, 3

type Labeller = Callable[[CellSet, Topology, np.ndarray], np.ndarray]
"""From cells, their topology and (cells, sides) which are inner, to their `parts`. Collective."""


@dataclass(frozen=True)
class Grouping:
    """All that a store needs to form the same groups again, whatever METIS it then finds.

    Attributes:
        count, most: The groups that are wanted in all, and in a block.
        cuts: For each block, the parts of its cells, packed.
    """

    count: int
    most: int
    cuts: Sequence[str] = ()

    @classmethod
    def into(cls, count: int) -> Grouping:
        """Without ParMETIS, planes alone cut the mesh. Scotch's parts differ from call to call."""
        return cls(count, min(_BLOCK_GROUPS, max(count // 2, 1)) if dolfinx.has_parmetis else 1)


def form_groups(
    comm: MPI.Intracomm, cells: CellSet, grouping: Grouping, label: Labeller
) -> tuple[CellSet, Grouping]:
    """The cells, on other ranks, with their `groups`, `beyond` and `parts`. Collective.

    No group lies on both sides of an inner part. That, and separate bodies, can make more groups.
    """
    count, most = grouping.count, grouping.most
    firsts, starts = np.zeros(len(cells), np.int32), list[int]()
    _cut_by_planes(comm, cells.centres, np.arange(len(cells)), range(count), most, firsts, starts)
    ranks = np.searchsorted(Partition.even(count, comm.size).offsets, firsts, side="right") - 1
    chosen = {rank: ranks == rank for rank in np.flatnonzero(np.bincount(ranks)).tolist()}
    cells = sent(comm, replace(cells, groups=firsts), chosen)
    return_freed_memory()

    topology = cells.mesh().topology
    across = _Across(comm, cells, topology)
    is_inner = across(np.zeros(len(cells), np.int32)) >= 0
    cells = replace(cells, parts=label(cells, topology, is_inner))
    wanted, cuts = cells.groups.copy(), []
    for at, (first, stop) in enumerate(pairwise([*starts, count])):
        if first not in Partition.even(count, comm.size).owned(comm.rank):
            continue
        block = slice(*np.searchsorted(cells.groups, [first, stop]))
        parts = np.frombuffer(
            decompress(b64decode(grouping.cuts[at])) if grouping.cuts else b"", np.uint8
        )
        if len(parts) != len(wanted[block]):  # none are stored, or another mesh's
            parts = _cut_graph(topology.neighbours[block] - block.start, stop - first)
        wanted[block] += parts
        cuts.append(b64encode(compress(parts.astype(np.uint8).tobytes(), 1)).decode())

    fragments = _fragments(topology, wanted, cells.parts >= 0)
    _, leaders, sizes = np.unique(fragments, return_index=True, return_counts=True)
    fragments += comm.exscan(len(sizes)) or 0
    beyond = across(fragments)
    rows, sides = np.nonzero(is_inner & (beyond != fragments[:, None]))
    contacts = np.column_stack(
        [fragments[rows], beyond[rows, sides], cells.parts[rows, sides] >= 0]
    )
    _, first_rows, areas = np.unique(number_rows(contacts), return_index=True, return_counts=True)
    own = wanted[leaders], sizes, contacts[first_rows], areas
    groups = _merged(*map(np.concatenate, zip(*comm.allgather(own), strict=True)))
    cells = replace(cells, groups=groups[fragments], beyond=np.append(groups, np.int32(-1))[beyond])
    return cells, replace(grouping, cuts=comm.allreduce(cuts))


def _cut_by_planes(
    comm: MPI.Intracomm,
    centres: np.ndarray,
    rows: np.ndarray,
    groups: range,
    most: int,
    firsts: np.ndarray,
    starts: list[int],
) -> None:
    """Give these cells the first group of their block, and list those in `starts`."""
    if len(groups) <= most:
        firsts[rows] = groups.start
        starts.append(groups.start)
        return
    along = [x[rows] for x in centres.T]
    ends = np.array([(x.min(initial=np.inf), -x.max(initial=-np.inf)) for x in along])
    comm.Allreduce(MPI.IN_PLACE, ends, MPI.MIN)
    axis, half = ends.sum(axis=1).argmin(), len(groups) // 2
    x = near = along[axis]
    low, high, below = ends[axis, 0], -ends[axis, 1], comm.allreduce(len(x)) * half / len(groups)
    for _ in range(_ZOOMS if low < high else 0):
        bins = np.minimum((near - low) / (high - low) * _BINS, _BINS - 1).astype(np.int64)
        counts = np.cumsum(comm.allreduce(np.bincount(np.maximum(bins, 0), minlength=_BINS)))
        at, step = int(np.searchsorted(counts[:-1], below)), (high - low) / _BINS
        near, below = near[bins == at], below - (counts[at - 1] if at else 0)
        low, high = low + at * step, low + (at + 1) * step
        if not low < high:
            break
    for chosen, own in ((x < high, groups[:half]), (x >= high, groups[half:])):
        _cut_by_planes(comm, centres, rows[chosen], own, most, firsts, starts)


def _cut_graph(neighbours: np.ndarray, count: int) -> np.ndarray:
    """(cells,) parts. Of their (cells, sides) neighbours, those beyond the block are ignored."""
    is_edge = (neighbours >= 0) & (neighbours < len(neighbours))
    if count == 1 or not dolfinx.has_parmetis or len(neighbours) <= count or not is_edge.any():
        return np.arange(len(neighbours), dtype=np.int32) % count
    offsets = np.cumsum([0, *np.bincount(np.nonzero(is_edge)[0], minlength=len(neighbours))])
    graph = dolfinx.cpp.graph.AdjacencyList_int64(neighbours[is_edge], offsets.astype(np.int32))
    return dolfinx.graph.partitioner_parmetis()(MPI.COMM_SELF, count, graph, False).array.copy()


class _Across:
    """Gives each side the value of the cell beyond it, on whatever rank, or -1. Collective."""

    def __init__(self, comm: MPI.Intracomm, cells: CellSet, topology: Topology) -> None:
        self._comm, self._neighbours = comm, topology.neighbours
        self._open = np.nonzero(self._neighbours < 0)
        names = cells.names[topology.facet_nodes(1, topology.facets[self._open])]
        # Both cells of a facet report to the rank that its first vertex names.
        ranks = names[:, 0] % comm.size
        self._rows = {rank: np.flatnonzero(ranks == rank) for rank in np.unique(ranks).tolist()}
        inbox = exchange(comm, {rank: names[rows] for rank, rows in self._rows.items()})
        facets = number_rows(np.concatenate([names[:0], *inbox.values()]))
        sums = np.bincount(facets, np.arange(len(facets))).astype(np.int64)[facets]
        self._partners = np.where(np.bincount(facets)[facets] == 2, sums - np.arange(len(sums)), -1)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        own, none = values[self._open[0]], np.full(1, -1, values.dtype)
        inbox = exchange(self._comm, {rank: own[rows] for rank, rows in self._rows.items()})
        replies = np.concatenate([*inbox.values(), none])[self._partners]
        split = np.split(replies, np.cumsum([len(sent) for sent in inbox.values()], dtype=int))
        for rank, theirs in exchange(self._comm, dict(zip(inbox, split, strict=False))).items():
            own[self._rows[rank]] = theirs
        found = values[self._neighbours]
        found[self._open] = own
        return found


def _fragments(topology: Topology, wanted: np.ndarray, is_part: np.ndarray) -> np.ndarray:
    """(cells,) the connected pieces of the wanted groups, which no part runs through."""
    inner, first, second = topology.joints
    is_wall = is_part.ravel()[topology.facet_slots[inner, 0]]
    joins = (wanted[first] == wanted[second]) & ~is_wall
    found = components(first[joins], second[joins], len(topology))
    if (around := is_wall & (found[first] == found[second])).any():  # where a part ends
        joins &= ~np.isin(first, first[around]) & ~np.isin(second, first[around])
        found = components(first[joins], second[joins], len(topology))
    return found


def _merged(
    wanted: np.ndarray, sizes: np.ndarray, contacts: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """Each fragment's group. All but the largest of a wanted group join their best neighbour.

    Args:
        contacts: (n, 3) two fragments, and whether the `areas` of facets are those of a part.
    """
    shared, walls = defaultdict[int, Counter[int]](Counter), defaultdict[int, set[int]](set)
    for (first, second, is_wall), area in zip(contacts.tolist(), areas.tolist(), strict=True):
        shared[first][second] += area
        walls[first] |= {second} if is_wall else set()
    hosts, largest = np.arange(len(sizes)), set(best_of_each(wanted, sizes).tolist())
    for own in np.argsort(sizes, kind="stable").tolist():
        allowed = sorted(shared[own].keys() - walls[own])
        if own in largest or not allowed:
            continue
        host = hosts[own] = max(allowed, key=shared[own].__getitem__)
        for other in shared[own]:
            area = shared[other].pop(own)
            if other != host:
                shared[host][other] += area
                shared[other][host] += area
        for other in walls[own]:
            walls[host].add(other)
            walls[other].add(host)
    while (hosts != hosts[hosts]).any():
        hosts = hosts[hosts]
    order = wanted[hosts].astype(np.int64) * len(hosts) + hosts
    return np.unique(order, return_inverse=True)[1].astype(np.int32)
