"""The solution as a DOLFINx function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
from mpi4py import MPI

import dolfinx

from msfem_dolfinx.output.lagrange import basis_values, equispaced_element
from msfem_dolfinx.parallel import together
from msfem_dolfinx.workflows.outcome import ElementField, Outcome


def as_function(outcome: Outcome) -> dolfinx.fem.Function:
    """u_H, exactly, in discontinuous Lagrange elements on the fine cells. Collective.

    Each rank keeps its own cells. Elements share no vertices, since their fine grids need not
    match: integrate over cells (`dx`), not over facets (`ds`, `dS`).
    """
    comm = outcome.comm
    with together(comm):
        fields = list(outcome.fields())
    degree = comm.allreduce(max((field.degree for field in fields), default=1), op=MPI.MAX)
    mesh = _create_mesh(outcome, fields)
    element = equispaced_element(outcome.cell, degree)
    space = dolfinx.fem.functionspace(mesh, basix.ufl.wrap_element(element))
    function = dolfinx.fem.Function(space, name="solution")

    first_cell = _before(comm, sum(len(field.cells) for field in fields))
    if fields:
        values = np.concatenate(
            [f.cell_solution @ basis_values(f.cell, f.degree, element.points).T for f in fields]
        )
        order = mesh.topology.original_cell_index - first_cell
        function.x.array[space.dofmap.list] = values[order]
    return function


def _create_mesh(outcome: Outcome, fields: Sequence[ElementField]) -> dolfinx.mesh.Mesh:
    dim, vertices = len(outcome.axes), equispaced_element(outcome.cell, 1).dim
    points, cells = [np.empty((0, dim))], [np.empty((0, vertices), dtype=np.int64)]
    offset = _before(outcome.comm, sum(len(field.points) for field in fields))
    for field in fields:
        points.append(field.points)
        cells.append(field.cells.astype(np.int64) + offset)
        offset += len(field.points)
    all_cells = np.concatenate(cells)

    def keep_cells_here(*_: Any) -> Any:
        owners = np.full((len(all_cells), 1), outcome.comm.rank, dtype=np.int32)
        return dolfinx.cpp.graph.AdjacencyList_int32(owners)

    geometry = basix.ufl.element("Lagrange", outcome.cell, 1, shape=(dim,))
    return dolfinx.mesh.create_mesh(
        outcome.comm, all_cells, geometry, np.concatenate(points), keep_cells_here
    )


def _before(comm: MPI.Intracomm, count: int) -> int:
    """The sum of `count` over the lower ranks. Collective."""
    return comm.scan(count) - count
