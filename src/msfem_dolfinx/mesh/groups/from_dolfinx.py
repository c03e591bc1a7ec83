"""The groups of a DOLFINx mesh, which no rank ever holds whole.

What is out of the ordinary, like a slit or a fault, is left to the readers that gather the mesh.
"""

from __future__ import annotations

from dataclasses import replace
from math import fsum
from typing import Any

import numpy as np
from mpi4py import MPI

import dolfinx

from msfem_dolfinx.config import CellCoefficient, Config, RegionCoefficient
from msfem_dolfinx.config.from_function import FunctionCoefficient
from msfem_dolfinx.core.parallel import anywhere, fetch, together
from msfem_dolfinx.media import Medium, create_medium, tensors
from msfem_dolfinx.media.held_cells import HeldCellMedium
from msfem_dolfinx.media.medium import AXES
from msfem_dolfinx.mesh import sizes
from msfem_dolfinx.mesh.coarse import HeldCells
from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.groups.cell_sets import CellSet
from msfem_dolfinx.mesh.groups.config import group_sizes, may_group
from msfem_dolfinx.mesh.groups.mesh import GroupMesh
from msfem_dolfinx.mesh.groups.partition import Grouping, form_groups
from msfem_dolfinx.mesh.readers.source import MeshError
from msfem_dolfinx.mesh.simplex_checks import check_neighbours, check_volumes, just_beyond, lie_in
from msfem_dolfinx.mesh.simplex_groups import (
    Labels,
    check_names,
    choose_parts,
    describe_mesh,
    held_cells,
    named_groups,
    tile,
)
from msfem_dolfinx.mesh.topology import Topology, number_rows
from msfem_dolfinx.mesh.triangulation import Marked, Triangulation

_UNTAGGED = np.iinfo(np.int64).min


class _UnusualError(Exception):
    """Raised on all ranks."""


def distributed_groups(
    config: Config, comm: MPI.Intracomm, made: Grouping | None
) -> tuple[Medium, GroupMesh] | None:
    """None if each cell is to be an element, or if the mesh must be gathered. Collective."""
    if anywhere(comm, not _is_plain(config, comm)):
        return None
    topology = config.domain.mesh.topology
    if not may_group(config, topology.dim, topology.index_map(topology.dim).size_global):
        return None
    try:
        return _Reader(config, comm).read(made)
    except (_UnusualError, MeshError):
        return None


def _is_plain(config: Config, comm: MPI.Intracomm) -> bool:
    """Not collective."""
    domain, spec = config.domain, config.coefficient
    if not isinstance(mesh := domain.mesh, dolfinx.mesh.Mesh) or domain.scale not in (None, 1):
        return False
    dim, maps = mesh.topology.dim, mesh.geometry.cmaps
    is_own = isinstance(spec, FunctionCoefficient) and spec.function.function_space.mesh is mesh
    tags = (domain.cell_tags, dim), (domain.facet_tags, dim - 1)
    return (
        (is_own or not isinstance(spec, CellCoefficient))
        and not (config.adapt and config.adapt.strategy == "paper")
        and len(maps) == 1
        and maps[0].degree == 1
        and mesh.topology.cell_name() in ("triangle", "tetrahedron")
        and not mesh.geometry.x[:, dim:].any()
        and np.isfinite(mesh.geometry.x).all()
        and all(t is None or (t.dim == on and _lies_on(t, mesh)) for t, on in tags)
        and MPI.UNDEFINED not in _ranks(mesh.comm, comm)
    )


def _lies_on(tags: Any, mesh: Any) -> bool:
    cells = (own.connectivity(own.dim, 0).array for own in (tags.topology, mesh.topology))
    return np.array_equal(*cells)


def _ranks(own: MPI.Comm, within: MPI.Comm) -> list[int]:
    groups = own.Get_group(), within.Get_group()
    found = groups[0].Translate_ranks(None, groups[1])
    for group in groups:
        group.Free()
    return found


class _Reader:
    """Where several sets of ranks have a copy of the mesh, that with rank 0 gives the cells."""

    def __init__(self, config: Config, comm: MPI.Intracomm) -> None:
        self.config, self.comm, self.mesh = config, comm, config.domain.mesh
        self.dim, geometry = self.mesh.topology.dim, self.mesh.geometry
        self.axes, self.gives = AXES[: self.dim], 0 in _ranks(self.mesh.comm, comm)
        nodes = geometry.index_map()
        self.names = nodes.local_to_global(np.arange(len(geometry.x), dtype=np.int32))
        self.owned = self.mesh.topology.index_map(self.dim)
        self.cell_tags = np.full(self.owned.size_local, _UNTAGGED)
        if (tags := config.domain.cell_tags) is not None:
            is_own = tags.indices < self.owned.size_local
            self.cell_tags[tags.indices[is_own]] = tags.values[is_own]
        self.known = sorted(set().union(*comm.allgather(set(np.unique(self.cell_tags).tolist()))))

    def read(self, made: Grouping | None) -> tuple[Medium, GroupMesh] | None:
        config, comm, geometry = self.config, self.comm, self.mesh.geometry
        rows = geometry.dofmaps[0][: self.owned.size_local * self.gives]
        points = geometry.x[:, : self.dim].astype(np.float64) + 0.0
        numbers = self.owned.local_range[0] + np.arange(len(rows))
        cells = CellSet.of(self.names, points, rows, np.full(rows.shape, -1), numbers)
        ends = comm.allgather([points.min(0, initial=np.inf), points.max(0, initial=-np.inf)])
        self.box = np.array([np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]])
        self.medium = medium = self._medium()
        count = self._edge_count(cells.mesh())
        if (chosen := group_sizes(config, self.dim, self.owned.size_global, count)) is None:
            return None
        formed = form_groups(comm, cells, made or Grouping.into(chosen[0]), self._parts)
        has_regions = not isinstance(medium, HeldCellMedium)
        del cells
        mesh = GroupMesh(comm, *formed, self.labels, self._describe, count, chosen[1], has_regions)
        if isinstance(medium, HeldCellMedium):
            medium.fingerprint = mesh.digest(medium.digest)
        else:
            with together(comm):
                held = mesh.held.mesh
                lines = medium.facet_warnings(held.points[held.topology.cells], held.regions)
            medium.warnings += comm.allreduce(lines)[:1]
        words = describe_mesh(self.owned.size_global, self.dim, "the DOLFINx mesh", self.labels)
        medium.description.insert(0, words)
        return medium, mesh

    def _medium(self) -> Medium:
        if not isinstance(spec := self.config.coefficient, FunctionCoefficient):
            names = sorted(spec.regions) if isinstance(spec, RegionCoefficient) else ()
            return create_medium(self.config, self.comm, self.box, names, self.axes)
        values = spec.own_values()
        values = tensors.symmetrised(values.astype(np.float64), float(np.finfo(values.dtype).eps))
        self._expect(not tensors.defects(values))
        return HeldCellMedium(self.mesh.comm, values, self.box)

    def _expect(self, holds: object) -> None:
        if anywhere(self.comm, not holds):
            raise _UnusualError

    def _edge_count(self, mesh: FineMesh) -> int:
        cells, comm = mesh.cells, self.comm
        with together(comm):
            check_volumes(mesh)
        edges = (cells.measures / cells.cell.volume) ** (1 / self.dim) @ cells.measures
        typical = fsum(comm.allgather(edges)) / fsum(comm.allgather(cells.measures.sum()))
        longest = cells.diameters.max(initial=0) if self.config.fine.size else 0.0
        sized = typical, comm.allreduce(longest, op=MPI.MAX), self.medium.scale()
        return sizes.edge_count(self.config, self.dim, self.owned.size_global, *sized)

    def _parts(self, cells: CellSet, topology: Topology, is_inner: np.ndarray) -> np.ndarray:
        """They are chosen among the few kinds of facet: by tag, by side of the box, and inner."""
        mesh, tags = FineMesh(topology, cells.points), self._facet_tags(cells, topology)
        facets = topology.facets[chosen := ~is_inner | (tags != _UNTAGGED)]
        corners = mesh.points[topology.facet_nodes(1, facets)]
        on_box = np.abs(corners[:, :, None] - self.box) <= 1e-10 * np.ptp(self.box, axis=0)
        on_box = on_box.all(axis=1).reshape(-1, 2 * self.dim) & ~is_inner[chosen, None]
        self._check(mesh, facets[~is_inner[chosen] & ~on_box.any(axis=1)], ~is_inner)
        own = np.column_stack([tags[chosen], is_inner[chosen], on_box])
        kinds = np.concatenate(self.comm.allgather(np.unique(own, axis=0)))
        numbers = number_rows(np.vstack([kinds, own]))
        kinds = kinds[np.unique(numbers[: len(kinds)], return_index=True)[1]]
        tagged = _marked(np.unique(kinds[:, 0]).tolist(), kinds[:, 0])
        regions = _marked(self.known, self.cell_tags[:0])
        check_names(self.config, Triangulation(mesh, regions, tagged, self.axes, (), facets))
        names = (axis + end for end in ("min", "max") for axis in self.axes)
        sides = zip(names, map(np.flatnonzero, kinds[:, 2:].T), strict=True)
        groups = {name: Marked(None, None, on) for name, on in sides if len(on)}
        groups |= named_groups(tagged, self.config.domain.names)
        self.labels: Labels = choose_parts(self.config, groups, kinds[:, 1] > 0)
        self.facet_groups = groups
        parts = np.full(is_inner.shape, -1, np.int32)
        parts[chosen] = self.labels.indices[numbers[len(numbers) - len(own) :]]
        return parts

    def _facet_tags(self, cells: CellSet, topology: Topology) -> np.ndarray:
        """(cells, sides)."""
        found = np.full(len(topology.facet_slots), _UNTAGGED)
        if (tags := self.config.domain.facet_tags) is not None:
            self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
            self.mesh.topology.create_connectivity(self.dim, self.dim - 1)
            nodes = dolfinx.mesh.entities_to_geometry(self.mesh, self.dim - 1, tags.indices)
            own = np.column_stack([np.sort(self.names[nodes.reshape(-1, self.dim)]), tags.values])
            given = np.concatenate(self.comm.allgather(own[: len(own) * self.gives]))
            vertices = topology.facet_nodes(1, np.arange(len(found)))
            near = np.flatnonzero(np.isin(cells.names, given[:, :-1])[vertices].all(axis=1))
            rows = number_rows(np.vstack([given[:, :-1], np.sort(cells.names[vertices[near]])]))
            values = np.full(len(rows), _UNTAGGED)
            values[rows[: len(given)]] = given[:, -1]
            found[near] = values[rows[len(given) :]]
        return found[topology.facets]

    def _check(self, mesh: FineMesh, facets: np.ndarray, is_outer: np.ndarray) -> None:
        """That no cell folds over its neighbour, nor lies right behind one of these facets."""
        with together(self.comm):
            check_neighbours(mesh)
        probes = np.concatenate(self.comm.allgather(just_beyond(mesh, facets)))
        skin = mesh.cells[is_outer.any(axis=1)]
        self._expect(not (len(probes) and len(skin) and lie_in(skin, probes).any()))

    def _describe(self, mesh: FineMesh, numbers: np.ndarray) -> HeldCells:
        config, spec, regions = self.config, self.config.coefficient, None
        tags = numbers[:0]
        if config.domain.cell_tags is not None:
            tags = fetch(self.mesh.comm, self.cell_tags, numbers)
        named = named_groups(_marked(self.known, tags), config.tag_names("region"))
        groups = {name: group.members for name, group in named.items()}
        if isinstance(self.medium, HeldCellMedium):
            self.medium.hold(numbers)
            regions = mesh.parents
        elif isinstance(spec, RegionCoefficient):
            with together(self.comm):
                where = config.where("coefficient.regions")
                regions = tile(mesh, groups, spec.regions, "coefficient", where).indices
        mesh = replace(mesh, regions=regions)
        return held_cells(mesh, numbers, named, self.labels, self.facet_groups)


def _marked(known: list[int], tags: np.ndarray) -> list[Marked]:
    return [Marked(tag, None, np.flatnonzero(tags == tag)) for tag in known if tag != _UNTAGGED]
