"""From the fields of a patch to samples on the edges, faces and sides of its element."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.core.codec import stored_as
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.conducting import ConductingCells
from msfem_dolfinx.mesh.groups.group import Group
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.mesh.topology import Topology


@stored_as("Samples")
@dataclass(frozen=True)
class Samples:
    """Columns on one sub-entity, with (rows,) weights that make their squares like energies."""

    values: np.ndarray
    weights: np.ndarray


class Window:
    """An element within its patch: takes the patch's fields to the element's whole boundary.

    Args:
        inner: The element's cells in the patch, voids included.
        walls: Which of the patch's boundary facets have a void beyond them.
    """

    def __init__(
        self,
        element: Element,
        space: LocalSpace,
        conducting: ConductingCells,
        inner: np.ndarray,
        walls: np.ndarray,
    ) -> None:
        self.element, self.space, self.conducting, self.inner = element, space, conducting, inner
        self.cells, grid, topology = conducting.numbers[inner], element.grid, space.topology
        self.on_sides = [grid.side_facets(side) for side in range(len(element.side_parts))]
        self.facets = np.concatenate(self.on_sides)
        cells, self.sides = grid.topology.facet_cells(self.facets)
        self.behind = self.cells[cells]
        is_wall = np.isin(topology.facets[self.behind, self.sides], topology.boundary[walls])
        self.is_open = (self.behind >= 0) & ~is_wall

    def open_sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The patch's cell behind each open facet of the element, and its side there."""
        return self.behind[self.is_open], self.sides[self.is_open]

    def tractions(self, moments: np.ndarray, resistances: np.ndarray) -> dict[int, Samples]:
        """From (facets, facet moments, k) and (facets,) on the `open_sides`."""
        values = np.zeros((len(self.facets), *moments.shape[1:]))
        weights = np.zeros(values.shape[:2])
        values[self.is_open], weights[self.is_open] = moments, resistances[:, None]
        cuts = moments.shape[1] * np.cumsum([len(facets) for facets in self.on_sides[:-1]])
        by_side = np.split(values.reshape(weights.size, -1), cuts), np.split(weights.ravel(), cuts)
        return dict(enumerate(map(Samples, *by_side)))

    def traces(
        self, potentials: np.ndarray, mixing: np.ndarray
    ) -> tuple[dict[SubEntity, Samples], dict[SubEntity, Samples]]:
        """`Snapshots.traces` and `void_vertices`, of (nodes, k) potentials times a mixing."""
        element, space, degree = self.element, self.space, self.space.degree
        topology, solid = element.grid.topology, self.cells >= 0
        # Only the cells at the element's boundary weigh on its edges and faces.
        solid = np.flatnonzero(solid & topology.remember("rim", lambda: _rim(topology)))
        own, cells = topology.dofmap(degree)[solid], self.cells[solid]
        matrices, scales = space.scaled_stiffness
        diagonal = (
            np.einsum("cii->ci", matrices if len(matrices) == 1 else matrices[cells])
            * scales[cells, 0]
        )
        weights = np.bincount(own.ravel(), diagonal.ravel(), topology.node_count(degree))
        sources, opened = self._sources(), topology.node_mask(degree, self.facets[self.is_open])
        if isinstance(element, Group):
            rows = element.grid.traces(degree)
            at_sources = (
                rows.restriction.data,
                sources[rows.restriction.indices],
                rows.restriction.indptr,
            )
            values = csr_array(at_sources, (rows.starts[-1], len(potentials))) @ potentials @ mixing
            weights, chosen = (
                abs(rows.restriction) @ weights,
                (at for at in element.holders if at[0]),
            )
            return {at: Samples(values[rows[at]], weights[rows[at]]) for at in chosen}, {}
        traces, void_vertices = {}, {}
        for at in (at for at in element.holders if at[0]):
            on = element.grid.entity_nodes(degree, at)
            values, in_void = potentials[sources[on]] @ mixing, sources[on] < 0
            # An edge in 3D also feeds the faces around it, so it keeps every node that conducts.
            traces[at] = Samples(values, weights[on] * (opened[on] | (at[0] < element.dim - 1)))
            if in_void.any():
                grid = element.grid.sub_grid(*at)
                linear = grid.cell.shape_values(1, grid.mesh.node_points(degree)) * in_void[:, None]
                vertices = [grid.entity_nodes(degree, (0, v))[0] for v in range(linear.shape[1])]
                values[in_void] = 0
                values += linear @ values[vertices]
                void_vertices[at] = Samples(linear[:, in_void[vertices]], traces[at].weights)
        return traces, void_vertices

    def _sources(self) -> np.ndarray:
        """For each node of the element, one of the patch at its place, or -1 in a void.

        Where there are several, those of the element's open facets come first, then its own.
        """
        conducting, degree, dofmap = self.conducting, self.space.degree, self.space.dofmap
        topology, solid = self.element.grid.topology, self.cells >= 0
        places = (
            conducting.full.topology.dofmap(degree)
            .take(self.inner, axis=0)
            .ravel()[topology.node_slots(degree)]
        )
        if conducting.is_full:
            return places
        sources = np.full(conducting.full.topology.node_count(degree), -1)
        sources[conducting.full_nodes(degree)] = np.arange(self.space.node_count)
        sources = sources[places]
        own = topology.dofmap(degree)
        sources[own[solid]] = dofmap[self.cells[solid]]
        facets = self.space.topology.facets[self.open_sides()]
        opened = topology.facet_nodes(degree, self.facets[self.is_open])
        sources[opened] = self.space.topology.facet_nodes(degree, facets)
        return sources


def _rim(topology: Topology) -> np.ndarray:
    """(cells,) which have a vertex on the boundary."""
    return topology.node_mask(1, topology.boundary)[topology.cells].any(axis=1)
