"""A DOLFINx mesh with its tags, gathered from the ranks that hold it."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np
from mpi4py import MPI

import dolfinx

from msfem_dolfinx.mesh.readers.source import (
    MeshError,
    MeshSource,
    Nodes,
    PhysicalGroup,
    other_cells,
    tagged_groups,
)
from msfem_dolfinx.mesh.reference import SIMPLEX_CELLS, reference_cell


def gather_mesh(mesh: Any, cell_tags: Any, facet_tags: Any, callers: MPI.Comm) -> MeshSource:
    """Collective on the mesh's communicator; all its ranks get the whole, or the same error."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise MeshError(f"is a {type(mesh).__name__}, not a dolfinx.mesh.Mesh")
    comm: MPI.Intracomm = mesh.comm
    groups_of_ranks = comm.Get_group(), callers.Get_group()
    absent = MPI.UNDEFINED in groups_of_ranks[0].Translate_ranks(None, groups_of_ranks[1])
    for group in groups_of_ranks:
        group.Free()
    if absent:
        raise MeshError("lies partly on ranks outside this run; create it on MPI.COMM_SELF")
    topology, geometry, dim = mesh.topology, mesh.geometry, mesh.topology.dim
    if len(geometry.cmaps) > 1:
        raise other_cells("mixed")
    if topology.cell_name() not in SIMPLEX_CELLS:
        raise other_cells(topology.cell_name())

    def gathered(values: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(np.array(values)))

    # Owned nodes are numbered rank after rank, so gathering puts them in global order.
    nodes = geometry.index_map()
    numbers = nodes.local_to_global(np.arange(nodes.size_local + nodes.num_ghosts, dtype=np.int32))
    points = gathered(geometry.x[: nodes.size_local, : geometry.dim]).astype(np.float64)
    cells = gathered(numbers[geometry.dofmaps[0][: topology.index_map(dim).size_local]])
    groups: list[PhysicalGroup] = []
    for key, tags, wanted in (("cell_tags", cell_tags, dim), ("facet_tags", facet_tags, dim - 1)):
        if tags is None:
            continue
        if tags.dim != wanted:
            raise MeshError(f"needs {key} on entities of dimension {wanted}, not {tags.dim}")
        topology.create_connectivity(wanted, dim)
        topology.create_connectivity(dim, wanted)
        if not all(comm.allgather(_same_topology(tags.topology, topology))):
            raise MeshError(f"is not the mesh on which {key} were made")
        members = numbers[dolfinx.mesh.entities_to_geometry(mesh, wanted, tags.indices)]
        groups += tagged_groups(gathered(members[:, : wanted + 1]), gathered(tags.values))
    (corners, further), higher = np.hsplit(cells, [dim + 1]), []
    if (order := geometry.cmaps[0].degree) > 1:
        variant = basix.LagrangeVariant(geometry.cmaps[0].variant)
        cell = reference_cell(topology.cell_name())
        element = basix.create_element(basix.ElementFamily.P, cell.basix_type, order, variant)
        weights = cell.shape_values(1, element.points[dim + 1 :])
        higher.append(Nodes(order, corners, further, weights))
    precision = float(np.finfo(geometry.x.dtype).eps)
    return MeshSource(points, corners, groups, nodes=higher, precision=precision)


def _same_topology(first: Any, second: Any) -> bool:
    cells = (topology.connectivity(topology.dim, 0).array for topology in (first, second))
    return np.array_equal(*cells)
