"""Whether a config's mesh is cut into groups, and how."""

from __future__ import annotations

from dataclasses import replace
from math import factorial

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.mesh import sizes
from msfem_dolfinx.mesh.coarse import HeldCells, Resolution
from msfem_dolfinx.mesh.fine import FineMesh, taken
from msfem_dolfinx.mesh.groups.cell_sets import CellSet
from msfem_dolfinx.mesh.groups.mesh import GroupMesh
from msfem_dolfinx.mesh.groups.partition import Grouping, form_groups
from msfem_dolfinx.mesh.simplices import SimplexMesh

_LEAST_CELLS = 1000
_MOST_COUNT = 2
"""Fine cells along an edge of the mesh, beyond which a cell is worth an element of its own."""
_LEAST_NODES = 14  # along a group. Smaller ones in 3D are nearly all boundary.
_MOST_CELLS = {2: ((4, 6_000), (3, 20_000), (2, 250_000)), 3: ((2, 50_000),)}
"""Each degree, with the fine cells up to which it takes seconds."""


def may_group(config: Config, dim: int, cells: int) -> bool:
    """Unless it turns out that the cells do not resolve the coefficient."""
    if (groups := config.coarse.groups) in ("auto", "none"):
        return groups == "auto" and cells >= _LEAST_CELLS and _obstacle(config, dim) is None
    if obstacle := _obstacle(config, dim):
        raise config.error("coarse.groups", f"{obstacle}; use `none`")
    if int(groups) > cells:
        raise config.error("coarse.groups", f"is {groups}, but the mesh has only {cells} cells")
    return True


def _obstacle(config: Config, dim: int) -> str | None:
    if dim == 1:
        return "needs triangles or tetrahedra"
    given = {
        "basis.kind": (config.basis.kind, "enriched"),
        "estimator.flux": (config.estimator.flux, "optimal"),
        "estimator.local": (config.estimator.local, "exact"),
    }
    for key, (value, default) in given.items():
        if value != default:
            return f"`{key}: {value}` needs elements that are simplices"
    return None


def group_sizes(config: Config, dim: int, cells: int, count: int) -> tuple[int, Resolution] | None:
    """How many groups, and their fine space; None if by default each cell is an element.

    `count` is the number of fine cells along an edge of the mesh.
    """
    if config.coarse.groups == "auto" and count > _MOST_COUNT:
        return None
    fine = cells * count**dim
    degree = next((degree for degree, most in _MOST_CELLS[dim] if fine <= most), 1)
    degree = sizes.basis_degree(config, dim, None) if config.fine.degree else degree
    nodes = fine * degree**dim / factorial(dim)
    groups = min(
        max(round(nodes / max(sizes.element_nodes(dim, nodes), _LEAST_NODES) ** dim), 4), cells
    )
    if isinstance(config.coarse.groups, int):
        groups = config.coarse.groups
    sizes.require_feasible(config, nodes, groups)
    return groups, Resolution(0, degree)


def grouped(
    config: Config, comm: MPI.Intracomm, whole: SimplexMesh, made: Grouping | None
) -> GroupMesh | None:
    """Collective."""
    dim, found, held = whole.cell.dim, whole.incidence, whole.held
    if not may_group(config, dim, len(whole)):
        return None
    if (chosen := group_sizes(config, dim, len(whole), whole.count)) is None:
        return None
    rows, points = Partition.even(len(whole), comm.size).owned(comm.rank), found.mesh.points
    numbers = np.arange(rows.start, rows.stop)
    own = found.mesh.topology.cells[numbers], found.side_parts[numbers], numbers
    cells = CellSet.of(np.arange(len(points)), points, *own)

    def describe(mesh: FineMesh, numbers: np.ndarray) -> HeldCells:
        groups = {name: np.flatnonzero(np.isin(numbers, own)) for name, own in held.groups.items()}
        mesh = replace(mesh, regions=taken(held.mesh.regions, numbers))
        return replace(held, mesh=mesh, numbers=taken(held.numbers, numbers), groups=groups)

    formed = form_groups(comm, cells, made or Grouping.into(chosen[0]), lambda own, *_: own.parts)
    # Those of a coefficient per cell are its rows, which do not depend on the ranks either.
    return GroupMesh(comm, *formed, found.labels, describe, whole.count, chosen[1], True)
