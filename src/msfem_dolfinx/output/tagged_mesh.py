"""The fine cells as one connected DOLFINx mesh, with tags for the parts and the regions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import basix.ufl
import numpy as np
import ufl

import dolfinx

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import anywhere, fetch
from msfem_dolfinx.core.wording import suggest
from msfem_dolfinx.output.common_grid import CommonGrid
from msfem_dolfinx.output.gluing import Glued, glue, outer_facets
from msfem_dolfinx.output.rank_fields import RankFields
from msfem_dolfinx.results.outcome import Outcome


@dataclass(frozen=True)
class TaggedMesh:
    """The mesh of `Result.function`, with its tags.

    Attributes:
        mesh, cell_tags, facet_tags: DOLFINx's objects.
        parts, regions: The tag of each name. Those of your own mesh keep their numbers. Of regions
            that overlap, the coefficient's and then the smaller are tagged.

    >>> fine = msfem.run({"coefficient": 1, "coarse": {"cells": 2}}).fine_mesh()
    >>> fine.parts
    {'xmin': 1, 'xmax': 2, 'ymin': 3, 'ymax': 4}
    """

    mesh: dolfinx.mesh.Mesh
    cell_tags: dolfinx.mesh.MeshTags
    facet_tags: dolfinx.mesh.MeshTags
    parts: dict[str, int]
    regions: dict[str, int]

    def dx(self, *regions: str | int) -> ufl.Measure:
        """The measure of some regions, by name or tag, or of all cells.

        >>> fine = msfem.run({"coefficient": 1, "coarse": {"cells": 2}}).fine_mesh()
        >>> round(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * fine.dx())), 9)
        1.0
        """
        return self._measure("dx", self.cell_tags, self.regions, regions)

    def ds(self, *parts: str | int) -> ufl.Measure:
        """The measure of some boundary parts, by name or tag, or of the whole boundary.

        >>> fine = msfem.run({"coefficient": 1, "coarse": {"cells": 2}}).fine_mesh()
        >>> round(dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * fine.ds("xmin", "ymax"))), 9)
        2.0
        """
        return self._measure("ds", self.facet_tags, self.parts, parts)

    def dS(self, *parts: str | int) -> ufl.Measure:
        """The measure of some parts inside the domain, or of all facets between two cells.

        >>> result = msfem.run({"coefficient": 1, "coarse": {"cells": 2}})
        >>> jumps = ufl.jump(result.function()) ** 2 * result.fine_mesh().dS()
        >>> round(dolfinx.fem.assemble_scalar(dolfinx.fem.form(jumps)), 9)
        0.0
        """
        return self._measure("dS", self.facet_tags, self.parts, parts)

    def _measure(
        self, kind: str, tags: Any, known: Mapping[str, int], names: Sequence[str | int]
    ) -> ufl.Measure:
        for name in names:
            if name not in known and name not in known.values():
                what = "region" if kind == "dx" else "part"
                raise InputError(f"{kind}: there is no {what} {name!r}; {suggest(name, known)}")
        chosen = tuple(known[name] if isinstance(name, str) else name for name in names)
        return ufl.Measure(kind, self.mesh, chosen or "everywhere", subdomain_data=tags)


class PlacedCells:
    """A DOLFINx mesh in which each rank keeps its cells. All methods are collective."""

    def __init__(self, outcome: Outcome, glued: Glued) -> None:
        comm, cell, own = outcome.comm, outcome.cell, len(glued.cells)
        self._comm = comm
        holders = np.append(np.arange(own), glued.ghosts[:, 0])
        ranks = np.append(np.full(own, comm.rank), glued.ghosts[:, 1])
        order = np.argsort(holders, kind="stable")  # the owner comes first
        starts = np.searchsorted(holders[order], np.arange(own + 1))

        def partitioner(*_: Any) -> Any:
            links = ranks[order].astype(np.int32), starts.astype(np.int32)
            return dolfinx.cpp.graph.AdjacencyList_int32(*links)

        geometry = basix.ufl.element("Lagrange", cell, 1, shape=glued.points.shape[1:])
        self.mesh = dolfinx.mesh.create_mesh(comm, glued.cells, geometry, glued.points, partitioner)
        if (bends := outcome.bends) is not None:
            kind, variant = self.mesh.topology.cell_type, basix.LagrangeVariant.equispaced
            cmap = dolfinx.fem.coordinate_element(kind, bends.order, int(variant))
            self.mesh = dolfinx.fem.interpolate_geometry(self.mesh, cmap)
            self.mesh.geometry.x[:, : bends.dim] = bends.map(self.mesh.geometry.x[:, : bends.dim])
        original = self.mesh.topology.original_cell_index
        self._own, self._ghosts = original[:own] - (comm.exscan(own) or 0), original[own:]

    def arranged(self, rows: np.ndarray) -> np.ndarray:
        """One row per cell of the DOLFINx mesh, ghosts included, from one per given cell."""
        return np.concatenate([rows[self._own], fetch(self._comm, rows, self._ghosts)])


def connect(
    outcome: Outcome, fields: RankFields, grid: CommonGrid
) -> tuple[PlacedCells, TaggedMesh]:
    """Collective."""
    cell, comm, names = fields.cell, outcome.comm, outcome.names
    holders, sides = outer_facets(cell, grid.cells)
    facets = grid.cells[holders[:, None], np.array(cell.entities[cell.dim - 1])[sides]]
    labels = np.full((len(grid.cells), cell.side_count), -1, dtype=np.int32)
    parts = _label_facets(outcome, fields, grid, labels, holders, sides, facets)
    is_open = np.array([*(part in names.inner for part in parts), True])[labels[holders, sides]]
    slack = 0.0 if cell.is_box else 64 * float(np.spacing(np.abs(outcome.box).max()))
    glued = glue(comm, grid.points, grid.cells, holders[is_open], facets[is_open], slack)
    if glued.unmatched and names.parts and outcome.voxels is None:
        raise InputError(
            f"{glued.unmatched:,} facets of the fine cells meet no neighbour, so there is no "
            "connected mesh. Pass a space of your own, or connected=False"
        )
    placed = PlacedCells(outcome, glued)
    mesh, dim = placed.mesh, cell.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    regions, of_cells = _label_cells(outcome, fields)
    part_tags, region_tags = _tags(parts, names.part_tags), _tags(regions, names.region_tags)

    def mesh_tags(dim: int, entities: np.ndarray, labels: np.ndarray, tags: dict[str, int]) -> Any:
        labels = placed.arranged(labels).ravel()
        entities, first = np.unique(entities[labels >= 0], return_index=True)
        values = np.array([*tags.values()], dtype=np.int32)[labels[labels >= 0][first]]
        return dolfinx.mesh.meshtags(mesh, dim, entities, values)

    links = mesh.topology.connectivity(dim, dim - 1)
    cell_tags = mesh_tags(dim, np.arange(links.num_nodes), of_cells[grid.fine], region_tags)
    facet_tags = mesh_tags(dim - 1, links.array, labels, part_tags)
    return placed, TaggedMesh(mesh, cell_tags, facet_tags, part_tags, region_tags)


def _label_facets(
    outcome: Outcome,
    fields: RankFields,
    grid: CommonGrid,
    labels: np.ndarray,
    holders: np.ndarray,
    sides: np.ndarray,
    facets: np.ndarray,
) -> tuple[str, ...]:
    """Fill (cells, sides) `labels` with indices into the parts, which are returned."""
    cell, parts = fields.cell, outcome.names.parts
    fine = np.full((len(fields), cell.side_count), -1, dtype=np.int32)
    for field, start in zip(fields.fields, fields.starts, strict=False):
        fine[start + field.part_facets[0], field.part_facets[1]] = field.part_facets[2]
    if grid.pieces is None:
        labels[:] = fine
    else:
        chosen = np.flatnonzero((fine >= 0).any(axis=1)[grid.fine])
        middles = grid.pieces[chosen].map(cell.vertices[cell.entities[cell.dim - 1]].mean(axis=1))
        for side in range(cell.side_count if len(chosen) else 0):
            lies = cell.holds((cell.dim - 1, side), middles.reshape(-1, cell.dim))
            at, own = np.nonzero(lies.reshape(middles.shape[:2]))
            labels[chosen[at], own] = fine[grid.fine[chosen[at]], side]
    if grid.box is None or parts:
        return parts
    # Periodic sides and those of the voxel method are no parts to the solver.
    for axis, along in enumerate(grid.points.T):
        for end in (0, 1):
            on_side = (along[facets] == grid.box[end, axis]).all(axis=1)
            labels[holders[on_side], sides[on_side]] = 2 * axis + end
    return tuple(axis + end for axis in outcome.axes for end in ("min", "max"))


def _label_cells(outcome: Outcome, fields: RankFields) -> tuple[list[str], np.ndarray]:
    """Whole regions that do not overlap, the coefficient's and the smaller first. Collective."""
    comm, names, chosen = outcome.comm, outcome.names, list[str]()
    labels = np.full(len(fields), -1, dtype=np.int32)
    parents = np.concatenate(
        [labels[:0], *(f.parents for f in fields.fields if f.parents is not None)]
    )
    members = {name: np.isin(parents, names.regions[name]) for name in sorted(names.regions)}
    sizes = {name: comm.allreduce(int(cells.sum())) for name, cells in members.items()}
    for name in sorted(members, key=lambda name: (name not in names.preferred, sizes[name])):
        if not anywhere(comm, (labels[members[name]] >= 0).any()):
            labels[members[name]] = len(chosen)
            chosen.append(name)
    return chosen, labels


def _tags(names: Sequence[str], given: Mapping[str, int]) -> dict[str, int]:
    """Names without a number of the user's get those after all of theirs."""
    known = {name: int(name) for name in names if name.isdecimal()} | dict(given)
    free = count(max(known.values(), default=0) + 1)
    return {name: known[name] if name in known else next(free) for name in names}
