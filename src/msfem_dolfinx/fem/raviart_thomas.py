"""Raviart-Thomas fields on a topology, and how to give them a prescribed divergence."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from msfem_dolfinx.fem.shapes import Shapes, shapes
from msfem_dolfinx.mesh.topology import Topology


class FluxLayout:
    """The numbering of flux moments: facet by facet, then cell by cell.

    A facet's moments are stored once, oriented out of its first cell, so every vector is a
    field in H(div).

    Attributes:
        dofmap, signs: (cells, moments per cell).
    """

    def __init__(self, topology: Topology, tables: Shapes) -> None:
        self.topology, self.tables = topology, tables
        count, cells = tables.facet_dofs, len(topology)
        on_facets = count * len(topology.facet_slots)
        inside = tables.flux_element.dim - tables.boundary_dofs
        self.size = on_facets + inside * cells
        interior = np.arange(on_facets, self.size).reshape(cells, inside)
        self.dofmap = np.hstack([self.facet_dofs(topology.facets).reshape(cells, -1), interior])
        outward = topology.facet_slots[topology.facets, 0].ravel() == np.arange(
            topology.facets.size
        )
        signs = np.repeat(np.where(outward, 1.0, -1.0), count).reshape(cells, -1)
        self.signs = np.hstack([signs, np.ones(interior.shape)])

    def facet_dofs(self, facets: np.ndarray) -> np.ndarray:
        return facets[..., None] * self.tables.facet_dofs + np.arange(self.tables.facet_dofs)

    def by_cell(self, fluxes: np.ndarray) -> np.ndarray:
        """(cells, moments per cell, k) from (moments, k)."""
        return fluxes.take(self.dofmap, axis=0) * self.signs[:, :, None]

    def divergence(self, fluxes: np.ndarray) -> np.ndarray:
        """(cells, polynomials, k) moments of the divergence."""
        return self.tables.divergence @ self.by_cell(fluxes)

    @cached_property
    def first_uses(self) -> tuple[np.ndarray, np.ndarray]:
        """For each moment, its first cell and its local number there."""
        return np.divmod(np.unique(self.dofmap, return_index=True)[1], self.dofmap.shape[1])

    def balance(self, fluxes: np.ndarray, divergence: np.ndarray, outlets: np.ndarray) -> None:
        """Change (moments, k) fluxes in place to have the given (cells, polynomials, k) divergence.

        Boundary moments stay as they are, but for the net flux through each piece's first facet
        among `outlets`. Where a piece has none, they must already balance it.
        """
        topology, tables = self.topology, self.tables
        order, starts, ends, stems, signs = topology.remember(
            ("forest", outlets.tobytes()), lambda: _forest(topology, outlets)
        )
        nets = slice(0, tables.boundary_dofs, tables.facet_dofs)
        through = fluxes.take(self.dofmap[:, nets], axis=0)
        outflow = np.einsum("cs,csk->ck", self.signs[:, nets], through)
        running = np.zeros((len(order) + 1, outflow.shape[1]))
        np.cumsum((divergence[:, 0] - outflow)[order], axis=0, out=running[1:])
        # A subtree is contiguous in depth-first order; what it lacks leaves by its stem.
        fluxes[stems * tables.facet_dofs] += signs[:, None] * (running[ends] - running[starts])
        if divergence.shape[1] > 1:
            lacking = (divergence - self.divergence(fluxes))[:, 1:]
            fluxes[self.dofmap[:, tables.boundary_dofs :]] += tables.bubble_with @ lacking


def flux_layout(topology: Topology, degree: int) -> FluxLayout:
    tables = shapes(topology.cell, degree)
    return topology.remember(("flux", degree), lambda: FluxLayout(topology, tables))


def _forest(topology: Topology, outlets: np.ndarray) -> tuple[np.ndarray, ...]:
    """A spanning tree of each piece, rooted at an outlet if it has one, in depth-first order.

    For each cell with a stem, which is the facet to its parent or the outlet: where its subtree
    starts and ends, the stem, and whether that is oriented out of the cell.
    """
    (inner, first, second), count = topology.joints, len(topology)
    roots = np.unique(topology.pieces, return_index=True)[1]
    drained, chosen = np.unique(topology.facet_pieces(outlets), return_index=True)
    roots[drained] = topology.facet_cells(outlets[chosen])[0]
    edges = np.append(first, np.full(len(roots), count)), np.append(second, roots)
    graph = coo_array((np.ones(len(edges[0])), edges), (count + 1,) * 2)
    order, parents = depth_first_order(graph.tocsr(), count, directed=False)
    order, sizes, parent_of = order[1:], [1] * (count + 1), parents.tolist()
    for cell in order[::-1].tolist():
        sizes[parent_of[cell]] += sizes[cell]
    stems, signs = np.zeros(count, dtype=np.int64), np.zeros(count)
    stems[roots[drained]], signs[roots[drained]] = outlets[chosen], 1
    for child, parent, sign in ((first, second, 1.0), (second, first, -1.0)):
        is_stem = parents[child] == parent
        stems[child[is_stem]], signs[child[is_stem]] = inner[is_stem], sign
    starts = np.flatnonzero(signs[order])
    cells = order[starts]
    return order, starts, starts + np.array(sizes)[cells], stems[cells], signs[cells]
