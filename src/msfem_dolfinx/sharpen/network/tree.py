"""A spanning tree of the strongest links of a graph that is spread over the ranks.

A rank grows a forest from its *exits*, the links that lead outside or to other ranks. Each link
within that forest belongs to the whole tree, so each of its trees becomes one node. Pairs of ranks
then merge what is left, and go on likewise. A group of ranks thus holds no more than its surface.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.kernels import call

GROUND = -1
"""The node that takes up any flow."""
_TAG = 4730


@dataclass(frozen=True)
class Graph:
    """A rank's part of it.

    Attributes:
        best: (nodes,) the least weakness of any link at each.
        ends: (links, 2) nodes. The second end of a link to another rank is the ground.
        weakness: (links,) small integers.
        keys: (links,) equal on both ranks for a link between them, and otherwise negative.
    """

    best: np.ndarray
    ends: np.ndarray
    weakness: np.ndarray
    keys: np.ndarray


class SpanningTree:
    """All methods are collective.

    Args:
        group: How many ranks' graphs this one stands for.
    """

    def __init__(self, comm: MPI.Intracomm, graph: Graph, group: int = 1) -> None:
        self._comm, self._group, self._forest = comm, group, _Forest(graph)
        self._above: tuple[_Merger, SpanningTree] | None = None
        if group >= comm.size:
            return
        if comm.rank % (2 * group):
            comm.send(self._forest.contracted, comm.rank - group, _TAG)
            return
        merger = _Merger(self._gather(self._forest.contracted))
        self._above = merger, SpanningTree(comm, merger.graph, 2 * group)

    def _gather[T](self, own: T) -> list[T]:
        partner = self._comm.rank + self._group
        return (
            [own, self._comm.recv(source=partner, tag=_TAG)] if partner < self._comm.size else [own]
        )

    def flows(self, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each link must take from its first end to the second, to leave no node an excess.

        What nothing joins to the ground is in balance as a whole. A best conductor keeps its
        rounding, so that no poor one has to carry it; that is the second array, by node.
        """
        comm, forest = self._comm, self._forest
        totals = forest.totals(excess)
        if self._group >= comm.size:
            answer = np.zeros(len(forest.contracted.ends)), totals
        elif self._above is None:
            comm.send(totals, comm.rank - self._group, _TAG)
            answer = comm.recv(source=comm.rank - self._group, tag=_TAG)
        else:
            merger, tree = self._above
            answer, *others = merger.split(*tree.flows(np.concatenate(self._gather(totals))))
            for other in others:
                comm.send(other, comm.rank + self._group, _TAG)
        return forest.flows(excess, *answer)


class _Forest:
    """Its trees are the nodes of the `contracted` graph, but for those that join the ground."""

    def __init__(self, graph: Graph) -> None:
        self._ends, count = graph.ends.astype(np.int32), len(graph.best)
        ranked = np.argsort(graph.best, kind="stable").astype(np.int32)
        self._order, self._parents, self._stems, roots = found = np.zeros((4, count), np.int32)
        given = count, len(self._ends), self._ends, graph.weakness.astype(np.int32), ranked
        call("grow_forest", *given, *found)
        # Whether to use a link to another rank is decided above.
        self._has_stem = np.append(graph.keys < 0, False)[self._stems // 2]
        is_node = (self._parents == GROUND) & ~self._has_stem
        self._trees = np.where(is_node, np.cumsum(is_node) - 1, GROUND)[roots]
        trees, firsts = np.unique(self._trees[ranked], return_index=True)
        self._sinks = ranked[firsts[trees != GROUND]]

        ends = np.append(self._trees, GROUND)[self._ends]
        between = np.flatnonzero((ends[:, 0] != ends[:, 1]) & (graph.keys < 0))
        between = between[np.argsort(graph.weakness[between], kind="stable")]
        pairs = np.sort(ends[between]) @ [count + 1, 1]
        strongest = between[np.unique(pairs, return_index=True)[1]]
        self._kept = kept = np.append(np.sort(strongest), np.flatnonzero(graph.keys >= 0))
        self.contracted = Graph(
            graph.best[self._sinks], ends[kept], graph.weakness[kept], graph.keys[kept]
        )

    def totals(self, excess: np.ndarray) -> np.ndarray:
        return np.bincount(self._trees + 1, excess, len(self._sinks) + 1)[1:]

    def flows(
        self, excess: np.ndarray, between: np.ndarray, kept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of `SpanningTree.flows`, from the same of the contracted graph."""
        flows, remaining = np.zeros(len(self._ends)), np.zeros(len(excess))
        flows[self._kept], remaining[self._sinks] = between, kept
        sums = np.append(excess - remaining, 0)
        np.add.at(sums, self._ends[self._kept], np.outer(between, [-1, 1]))
        call("sum_subtrees", len(excess), self._order, self._parents, sums[:-1])
        links, is_first = np.divmod(self._stems[self._has_stem], 2)
        flows[links] = (2 * is_first - 1) * sums[:-1][self._has_stem]
        return flows, remaining


class _Merger:
    """Graphs side by side, in which the two halves of each link between them become one."""

    def __init__(self, graphs: list[Graph]) -> None:
        self._nodes = np.cumsum([0, *(len(own.best) for own in graphs)])
        self._links = np.cumsum([0, *(len(own.ends) for own in graphs)])
        shifted = zip(graphs, self._nodes, strict=False)
        ends = np.vstack([own.ends + first * (own.ends != GROUND) for own, first in shifted])
        keys = np.concatenate([own.keys for own in graphs])
        order = np.argsort(keys, kind="stable")
        twins = np.flatnonzero((np.diff(keys[order]) == 0) & (keys[order][1:] >= 0))
        self._first, self._second = first, second = order[twins], order[twins + 1]
        ends[first, 1] = ends[second, 0]
        ends[second], keys[first], keys[second] = GROUND, -1, -1
        best = np.concatenate([own.best for own in graphs])
        self.graph = Graph(best, ends, np.concatenate([own.weakness for own in graphs]), keys)

    def split(self, flows: np.ndarray, kept: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        flows[self._second] = -flows[self._first]
        parts = np.split(flows, self._links[1:-1]), np.split(kept, self._nodes[1:-1])
        return list(zip(*parts, strict=True))
