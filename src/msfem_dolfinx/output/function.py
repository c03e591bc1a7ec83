"""The solution and its flux as DOLFINx functions, in discontinuous elements on the fine cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import numpy as np
from mpi4py import MPI

import dolfinx

from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.mesh.reference import reference_cell
from msfem_dolfinx.results.outcome import ElementField, Outcome


class FineFunctions:
    """Makes functions on one mesh, so that a form can hold several. All methods are collective.

    Each rank keeps its own cells. Elements share no vertices, since their fine grids need not
    match: integrate over cells (`dx`), not over facets (`ds`, `dS`).
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        with together(outcome.comm):
            self._fields = list(outcome.fields())
        self._mesh = _create_mesh(outcome, self._fields)

    def solution(self) -> dolfinx.fem.Function:
        return self._function("solution", None, ElementField.solution_at)

    def flux(self) -> dolfinx.fem.Function:
        """Vector Lagrange elements hold the Raviart-Thomas fields of their degree exactly."""
        return self._function("flux", (len(self._outcome.axes),), ElementField.flux_at)

    def _function(
        self,
        name: str,
        shape: tuple[int] | None,
        values_at: Callable[[ElementField, np.ndarray], np.ndarray],
    ) -> dolfinx.fem.Function:
        outcome, variant = self._outcome, basix.LagrangeVariant.equispaced
        element = basix.ufl.element(
            "Lagrange", outcome.cell, outcome.degree, variant, shape=shape, discontinuous=True
        )
        space = dolfinx.fem.functionspace(self._mesh, element)
        function = dolfinx.fem.Function(space, name=name)
        first_cell = _before(outcome.comm, sum(len(field.cells) for field in self._fields))
        if self._fields:
            nodes = element.basix_element.points
            values = np.concatenate([values_at(field, nodes) for field in self._fields])
            order = self._mesh.topology.original_cell_index - first_cell
            function.x.array.reshape(-1, *shape or ())[space.dofmap.list] = values[order]
        return function


def _create_mesh(outcome: Outcome, fields: Sequence[ElementField]) -> dolfinx.mesh.Mesh:
    dim, vertices = len(outcome.axes), len(reference_cell(outcome.cell).vertices)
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
