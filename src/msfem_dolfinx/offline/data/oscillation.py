"""Sources and Neumann data on one element, and what its flux space cannot balance of them.

The flux balances the projections Pf and Pg on the polynomials below the fine degree. What is left
has no mean on any cell T or facet F, so its work on a potential w is at most

    |f - Pf|_T sqrt(Poincare constant) |||w|||_T  +  |g - Pg|_F sqrt(trace constant) |||w|||_T.

This data oscillation is the local form of the paper's remark on fluxes that are not in
equilibrium, in "Basics on CRE".
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.offline.data.constants import mode_constants, trace_constant
from msfem_dolfinx.problem.loads import (
    BoxSource,
    Load,
    RegionSource,
    Source,
    SourceSum,
    SpotSource,
    has_degree,
)
from msfem_dolfinx.problem.projection import Sampled, sample_data


class DataTerms:
    """The loads of one element, in its fine spaces. `neumann` has each side's part and facets."""

    def __init__(
        self, space: LocalSpace, neumann: Sequence[tuple[str, np.ndarray]], loads: Sequence[Load]
    ) -> None:
        self.space = space
        self.sources = sample_data([load.source for load in loads], space.mesh.cells, space.degree)
        self._balanced = all(_is_balanced(load.source, space.degree) for load in loads)
        self.sides: list[tuple[np.ndarray, np.ndarray, Sampled]] = []
        for part, facets in neumann:
            data = [load.neumann.get(part) for load in loads]
            if any(datum is not None and datum.constant != 0 for datum in data):
                cells = space.mesh.facets(facets)
                self.sides.append((facets, cells.measures, sample_data(data, cells, space.degree)))

    @property
    def samples(self) -> list[Sampled]:
        return [self.sources, *(sampled for _, _, sampled in self.sides)]

    @cached_property
    def _weighted_sources(self) -> np.ndarray:
        measures = self.space.mesh.cells.measures[:, None, None]
        return self.sources.values * (measures * self.space.shapes.weights[:, None])

    @cached_property
    def work(self) -> np.ndarray:
        """(nodes, loads) integrals of f v, plus those of g v on the Neumann boundary."""
        return self.work_on(self.space)

    def work_on(self, space: LocalSpace) -> np.ndarray:
        """`work` for a space on the same mesh, of at most twice the degree."""
        cell, degree = space.topology.cell, self.space.degree
        tests = cell.shape_values(space.degree, sampling.rule(cell, degree)[0])
        work = np.zeros((space.node_count, self.sources.values.shape[2]))
        if self.sources.values.any():
            work += space.sum_nodes(tests.T @ self._weighted_sources)
        points, weights = sampling.rule(cell.side_cell, degree)
        for facets, measures, sampled in self.sides:
            tests = cell.side_cell.shape_values(space.degree, points)
            nodes = space.topology.facet_nodes(space.degree, facets)
            np.add.at(work, nodes, tests.T * weights @ sampled.values * measures[:, None, None])
        return work

    @cached_property
    def source_moments(self) -> np.ndarray:
        """(cells, polynomials, loads)."""
        tests, values = self.space.shapes.tests, self.sources.values
        if not values.any():
            return np.zeros((len(values), tests.shape[1], values.shape[2]))
        return tests.T @ self._weighted_sources

    @cached_property
    def tractions(self) -> np.ndarray:
        """(boundary facets, facet moments, loads), from the Neumann data."""
        boundary, tables = self.space.topology.boundary, self.space.shapes
        tractions = np.zeros((len(boundary), tables.facet_dofs, self.sources.values.shape[2]))
        for facets, measures, sampled in self.sides:
            moments = tables.facet_tests.T * tables.facet_weights @ sampled.values
            tractions[np.searchsorted(boundary, facets)] = moments * measures[:, None, None]
        return tractions

    def oscillation(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the flux leaves unbalanced, as a bound on its work on a potential of energy 1.

        Returns (2, loads, loads) matrices G and (2, loads) norms t, for f and for g. For load
        weights w, each of the two adds sqrt(w G w + (|w| . t)^2) to the element's bound. Last
        come (loads,) such norms of the quadrature errors, less their means.
        """
        count = self.sources.values.shape[2]
        grams, (tails, errors) = np.zeros((2, count, count)), np.zeros((2, 2, count))
        if self._balanced and not self.sides:
            return grams, tails, errors[0]
        space, tables, cells = self.space, self.space.shapes, self.space.mesh.cells
        inverse, terms = space.coefficient.inverse_bound(), []
        if not self._balanced:
            modes, beyond = mode_constants(cells, inverse, space.degree)
            constants = modes * cells.measures[:, None], beyond * cells.measures
            terms.append((0, self.sources, cells.cell, tables.tests, *constants))
        owners = [space.topology.facet_cells(facets)[0] for facets, _, _ in self.sides]
        # A cell's energy has to pay for each of its Neumann facets.
        sharing = np.bincount(np.concatenate([[0], *owners])[1:], minlength=len(cells))
        for (_, measures, sampled), at in zip(self.sides, owners, strict=True):
            factors = sharing[at] * trace_constant(cells[at], inverse[at], measures) * measures
            constants = factors[:, None], factors
            terms.append((1, sampled, cells.cell.side_cell, tables.facet_tests, *constants))
        for kind, sampled, cell, tests, factors, of_tail in terms:
            points, weights = sampling.rule(cell, space.degree)
            rest = sampled.values - tests @ (tests.T * weights @ sampled.values)
            rest = cell.orthonormal(2 * space.degree, points).T * weights @ rest
            rest = (rest * np.sqrt(factors)[:, :, None]).reshape(-1, count)
            grams[kind] += rest.T @ rest
            tails[kind] += of_tail @ sampled.tails
            errors[kind] += factors[:, 0] @ sampled.errors**2
        return grams, np.sqrt(tails), np.sqrt(errors).sum(axis=0)


def _is_balanced(source: Source | None, degree: int) -> bool:
    """Whether fluxes of that degree have it as their divergence."""
    if isinstance(source, BoxSource | VoxelSource | RegionSource | SpotSource | SourceSum):
        return isinstance(source, VoxelSource)
    return has_degree(source, degree - 1)
