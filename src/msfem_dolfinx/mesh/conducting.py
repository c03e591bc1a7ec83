"""The cells of a fine mesh that are not void.

Two cells touch only through a facet. A vertex of the full mesh thus becomes one vertex for each
group of conducting cells that are joined by facets around it, and an edge or a corner carries
nothing.
"""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.mesh.fine import FineMesh


class ConductingCells:
    """Their mesh, and the maps between its numbers and those of the `full` one.

    Attributes:
        count: How many there are. Without any, there is no `mesh`.
        numbers: (cells of the full mesh,) their numbers, and -1 for a void.
    """

    def __init__(self, full: FineMesh, conducts: np.ndarray | None = None) -> None:
        self.full, self._kept = full, np.arange(len(full.topology))
        self.numbers = self._kept
        self.is_full = conducts is None or bool(conducts.all())
        if conducts is None or self.is_full:
            self.mesh = full
        else:
            self._kept = np.flatnonzero(conducts)
            self.numbers = np.where(conducts, np.cumsum(conducts) - 1, -1)
            if len(self._kept):
                inner, first, second = full.topology.joints
                joints = inner[conducts[first] & conducts[second]]
                topology, vertices = full.topology.glued(joints, self._kept)
                self.mesh = FineMesh(
                    topology, full.points[vertices], full.regions, full.congruent, full.wrap
                )
        self.count = len(self._kept)

    def facets(self, boundary: np.ndarray) -> np.ndarray:
        """The numbers of boundary facets of the full mesh, and -1 on a void."""
        if self.is_full or not self.count:
            return boundary if self.is_full else np.full(len(boundary), -1)
        cells, sides = self.full.topology.facet_cells(boundary)
        cells = self.numbers[cells]
        return np.where(cells >= 0, self.mesh.topology.facets[cells, sides], -1)

    def full_nodes(self, degree: int) -> np.ndarray | slice:
        """For each node, the one of the full mesh at its place."""
        if self.is_full:
            return slice(None)
        nodes = np.empty(self.mesh.topology.node_count(degree), dtype=np.int64)
        nodes[self.mesh.topology.dofmap(degree)] = self.full.topology.dofmap(degree)[self._kept]
        return nodes
