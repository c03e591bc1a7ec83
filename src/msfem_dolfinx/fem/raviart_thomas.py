"""Raviart-Thomas fields on a topology, and how to give them a prescribed divergence."""

from __future__ import annotations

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
        return fluxes[self.dofmap] * self.signs[:, :, None]

    def divergence(self, fluxes: np.ndarray) -> np.ndarray:
        """(cells, polynomials, k) moments of the divergence."""
        return self.tables.divergence @ self.by_cell(fluxes)

    def balance(self, fluxes: np.ndarray, divergence: np.ndarray, outlet: int | None) -> None:
        """Change (moments, k) fluxes in place to have the given (cells, polynomials, k) divergence.

        Boundary moments stay as they are, but for the net flux through the facet `outlet`.
        Without one, they must already balance the whole.
        """
        topology, tables = self.topology, self.tables
        root = 0 if outlet is None else int(topology.facet_cells(np.array([outlet]))[0][0])
        order, ends, facets, signs = topology.remember(
            ("tree", root), lambda: _tree(topology, root)
        )
        nets = slice(0, tables.boundary_dofs, tables.facet_dofs)
        outflow = np.einsum("cs,csk->ck", self.signs[:, nets], fluxes[self.dofmap[:, nets]])
        running = np.cumsum((divergence[:, 0] - outflow)[order], axis=0)
        # A subtree is contiguous in depth-first order; what it lacks leaves by its stem.
        fluxes[facets * tables.facet_dofs] += signs[:, None] * (running[ends] - running[:-1])
        if outlet is not None:
            fluxes[outlet * tables.facet_dofs] += running[-1]
        if divergence.shape[1] > 1:
            lacking = (divergence - self.divergence(fluxes))[:, 1:]
            fluxes[self.dofmap[:, tables.boundary_dofs :]] += tables.bubble_with @ lacking


def flux_layout(topology: Topology, degree: int) -> FluxLayout:
    tables = shapes(topology.cell, degree)
    return topology.remember(("flux", degree), lambda: FluxLayout(topology, tables))


def _tree(topology: Topology, root: int) -> tuple[np.ndarray, ...]:
    """A spanning tree of the cells, in depth-first order.

    For each cell after the root: where its subtree ends, the facet to its parent, and whether
    that facet is oriented out of it.
    """
    inner = np.flatnonzero(topology.facet_slots[:, 1] >= 0)
    first, second = (topology.facet_slots[inner] // topology.cell.side_count).T
    graph = coo_array((np.ones(len(inner)), (first, second)), (len(topology),) * 2)
    order, parents = depth_first_order(graph.tocsr(), root, directed=False)
    sizes, parent_of = [1] * len(order), parents.tolist()
    for cell in order[:0:-1].tolist():
        sizes[parent_of[cell]] += sizes[cell]
    facets, signs = np.zeros(len(order), dtype=np.int64), np.zeros(len(order))
    for child, parent, sign in ((first, second, 1.0), (second, first, -1.0)):
        is_stem = parents[child] == parent
        facets[child[is_stem]], signs[child[is_stem]] = inner[is_stem], sign
    ends = np.arange(len(order)) + np.array(sizes)[order] - 1
    return order, ends[1:], facets[order[1:]], signs[order[1:]]
