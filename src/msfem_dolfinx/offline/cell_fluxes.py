"""The fine fluxes of one element: one column per traction mode, per vent, and per load."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from msfem_dolfinx.fem.flux import create_flux_problem
from msfem_dolfinx.mesh.transfer import traction_transfer

if TYPE_CHECKING:
    from msfem_dolfinx.offline.cell_problem import CellProblem


class CellFluxes:
    """Each column is the flux of least complementary energy with its tractions and divergence.

    It draws its imbalance from a sink, and the sinks of a balanced sum cancel.

    Attributes:
        closed: (pieces,) which have no Dirichlet facet to take up an imbalance.
        vents: The closed pieces with a Robin facet. Each has a traction mode of its own: a unit
            flux through the layer. No other column then has a net flux there, which may cost 1 / h.
        count: Of the columns before the loads'.
    """

    def __init__(self, problem: CellProblem) -> None:
        self.problem, space = problem, problem.space
        self.closed = space.closed_pieces(problem.dirichlet_facets)
        self.vents = np.zeros(0, dtype=int)
        if (layer := space.robin) is not None:
            self.vents = np.flatnonzero(self.closed & ~space.closed_pieces(layer.open_facets))
        self._first_vent = sum(map(len, problem.tractions))
        self.count = self._first_vent + len(self.vents)

    @cached_property
    def tractions(self) -> np.ndarray:
        """(boundary facets, facet moments, columns): the faces' modes, zeros, then g."""
        problem, boundary = self.problem, self.problem.space.topology.boundary
        columns, at = after_zeros(self.count, problem.data.tractions), 0
        for face, modes in zip(problem.faces, problem.tractions, strict=True):
            facets = problem.side_facets(face.side)
            moments = traction_transfer(problem.element, face)[0] @ modes.values
            moments = moments.reshape(len(facets), columns.shape[1], len(modes))[facets >= 0]
            rows = np.searchsorted(boundary, facets[facets >= 0])
            columns[rows, :, at : (at := at + len(modes))] = moments
        return columns

    @cached_property
    def outflow(self) -> np.ndarray:
        """(pieces, columns) what each would need to be supplied with."""
        topology = self.problem.space.topology
        outflow = topology.sum_pieces(self.tractions[:, 0], topology.boundary)
        outflow[:, self.count :] += topology.sum_pieces(self.problem.data.source_moments[:, 0])
        outflow[self.vents, np.arange(self._first_vent, self.count)] = 1
        return outflow

    @cached_property
    def columns(self) -> np.ndarray:
        """(moments, columns)."""
        given, ambient = self._drive
        divergence = after_zeros(self.count, -self.problem.data.source_moments)
        given = after_zeros(self.count, given)
        return self._solve(self.tractions, divergence, given, ambient, self.outflow)

    def of_cases(self, coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(moments, k) from the modes' (n, k) coefficients and the loads' weights, both padded."""
        weights = weights[: len(self.problem.loads)]
        mix, (given, ambient) = np.vstack([coefficients[: self.count], weights]), self._drive
        return self._solve(
            self.tractions @ mix,
            -self.problem.data.source_moments @ weights,
            given @ weights,
            None if ambient is None else ambient @ mix,
            self.outflow @ mix,
        )

    def unconstrained(self) -> np.ndarray:
        """The flux nearest to each enriched potential, when no traction constrains it."""
        problem, enriched = self.problem, self.problem.enriched
        tractions = after_zeros(len(enriched.constant), problem.data.tractions)
        divergence = after_zeros(len(enriched.constant), -problem.data.source_moments)
        return create_flux_problem(problem.space, problem.held_facets).solve(
            tractions, divergence, enriched.columns, problem.ambient(enriched)
        )

    @cached_property
    def _drive(self) -> tuple[np.ndarray, np.ndarray | None]:
        """(nodes, loads) Dirichlet values, and the ambient values of all columns."""
        problem = self.problem
        if (layer := problem.space.robin) is None:
            return problem.dirichlet[1], None
        ambient = after_zeros(self.count, problem.robin.ambient(problem.levels))
        # A vent's flux is the same for any constant. This one keeps the potential inside near zero.
        pieces = problem.space.topology.facet_pieces(layer.facets)
        for column, piece in enumerate(self.vents, self._first_vent):
            own = layer.is_open & (pieces == piece)
            ambient[own, 0, column] = 1 / layer.conductance[own, 0, 0].sum()
        return problem.dirichlet[1] - problem.levels, ambient

    def _solve(
        self,
        tractions: np.ndarray,
        divergence: np.ndarray,
        potentials: np.ndarray,
        ambient: np.ndarray | None,
        outflow: np.ndarray,
    ) -> np.ndarray:
        # A sink in poorly conducting cells would cost energy, and then digits when it cancels.
        space, topology = self.problem.space, self.problem.space.topology
        sink = (space.coefficient.means * space.mesh.cells.measures)[:, None]
        density = self.closed[:, None] * outflow / topology.sum_pieces(sink)
        divergence[:, 0] += sink * density[topology.pieces]
        return create_flux_problem(space, self.problem.dirichlet_facets).solve(
            tractions, divergence, potentials, ambient
        )


def after_zeros(count: int, columns: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((*columns.shape[:-1], count)), columns], axis=-1)
