"""Sources and Neumann data on one element, and what its flux space cannot balance of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.sampling import Projection
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.clip import clip
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.offline.data.kinks import kink_errors
from msfem_dolfinx.problem.loads import BoxSource, Datum, Load, evaluate, has_degree


@dataclass(frozen=True)
class Sampled:
    """Data on cells or facets, one column per load.

    Attributes:
        values: (cells, points, loads) at the fixed rule.
        tails: (cells, loads) mean squares of what `values` leave out.
        doubt: (2, loads) the sums of `sampling.doubt_rows`.
        exact: (loads,) whether no quadrature error is involved.
    """

    values: np.ndarray
    tails: np.ndarray
    doubt: np.ndarray
    exact: np.ndarray


def sample_data(data: Sequence[Datum | BoxSource | None], cells: Cells, degree: int) -> Sampled:
    weights = sampling.rule(cells.cell, degree)[1]
    values = np.zeros((len(cells), len(weights), len(data)))
    tails, doubt = np.zeros((len(cells), len(data))), np.zeros((2, len(data)))
    exact = np.ones(len(data), dtype=bool)
    for column, datum in enumerate(data):
        if datum is None:
            continue
        unsure = scale = kinks = np.zeros(len(cells))
        if isinstance(datum, BoxSource):
            values[:, :, column], tails[:, column] = _project_box(datum, cells, degree)
        elif datum.constant is not None:
            values[:, :, column] = evaluate(datum, cells.origins[:1])
        else:
            found = _project(datum, cells, degree)
            values[:, :, column], tails[:, column] = found.values[:, :, 0], found.tail[:, 0]
            exact[column] = datum.degree is not None or not cells.cell.dim
            unsure, scale = found.doubt, np.abs([found.low, found.high]).max()
            kinks = kink_errors(datum, cells, degree, values[:, :, column])
        sizes = np.abs(values[:, :, column]) @ weights
        doubt[:, column] = sampling.doubt_rows(cells, unsure, scale, sizes, kinks).sum(axis=1)
    return Sampled(values, tails, doubt, exact)


def _project(datum: Datum, cells: Cells, degree: int) -> Projection:
    def sampler(points: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        return evaluate(datum, points)

    if datum.degree is not None:
        return sampling.project(sampler, cells, degree, max(2 * degree, datum.degree) + 1)
    size = np.zeros(1)

    def scales(projection: Projection) -> np.ndarray:
        return np.maximum(size, np.abs([projection.low, projection.high]).max(), out=size)

    def lookout(chosen: Cells, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        slack = sampling.TOLERANCE * size
        seen = low[:, 0] - slack, high[:, 0] + slack
        return datum.hides_feature(*chosen.bounding_boxes(), *seen, chosen.simplices())

    return sampling.project_checked(sampler, cells, degree, scales, lookout)


def _project_box(source: BoxSource, cells: Cells, degree: int) -> tuple[np.ndarray, np.ndarray]:
    cell = cells.cell
    points, weights = sampling.rule(cell, degree)
    at_rule = cell.orthonormal(2 * degree, points)
    moments = np.zeros((len(cells), at_rule.shape[1]))
    parents, pieces = clip(cells, source.box)
    shares = pieces.measures / cell.volume
    whole = shares > 1 - 1e-12
    moments[parents[whole], 0] = 1
    for piece in np.flatnonzero(~whole):
        basis = cell.orthonormal(2 * degree, pieces[piece : piece + 1].map(points)[0])
        moments[parents[piece]] += shares[piece] * weights @ basis
    tails = np.maximum(moments[:, 0] - (moments**2).sum(axis=1), 0)
    return source.value * moments @ at_rule.T, source.value**2 * tails


class DataTerms:
    """The loads of one element, in its fine spaces."""

    def __init__(
        self, space: LocalSpace, element: Element, neumann: Sequence[int], loads: Sequence[Load]
    ) -> None:
        self.space = space
        self.sources = sample_data([load.source for load in loads], space.mesh.cells, space.degree)
        self._balanced = all(
            not isinstance(load.source, BoxSource) and has_degree(load.source, space.degree - 1)
            for load in loads
        )
        self.sides: list[tuple[np.ndarray, np.ndarray, Sampled]] = []
        for side in neumann:
            data = [load.neumann.get(str(element.side_parts[side])) for load in loads]
            if any(datum is not None and datum.constant != 0 for datum in data):
                facets = element.grid.side_facets(side)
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
        space, tables = self.space, self.space.shapes
        work = space.sum_nodes(tables.values.T @ self._weighted_sources)
        for facets, measures, sampled in self.sides:
            by_facet = tables.facet_values.T * tables.facet_weights @ sampled.values
            nodes = space.topology.facet_nodes(space.degree, facets)
            np.add.at(work, nodes, by_facet * measures[:, None, None])
        return work

    @cached_property
    def source_moments(self) -> np.ndarray:
        """(cells, polynomials, loads)."""
        return self.space.shapes.tests.T @ self._weighted_sources

    @cached_property
    def tractions(self) -> np.ndarray:
        """(boundary facets, facet moments, loads), from the Neumann data."""
        boundary, tables = self.space.topology.boundary, self.space.shapes
        tractions = np.zeros((len(boundary), tables.facet_dofs, self.sources.values.shape[2]))
        for facets, measures, sampled in self.sides:
            moments = tables.facet_tests.T * tables.facet_weights @ sampled.values
            tractions[np.searchsorted(boundary, facets)] = moments * measures[:, None, None]
        return tractions

    def oscillation(self) -> tuple[np.ndarray, np.ndarray]:
        """What the flux leaves unbalanced, as a bound on its work on a potential of energy 1.

        Returns (2, loads, loads) matrices G and (2, loads) norms t, for f and for g. For load
        weights w, each of the two adds sqrt(w G w + (|w| . t)^2) to the element's bound.
        """
        count = self.sources.values.shape[2]
        grams, tails = np.zeros((2, count, count)), np.zeros((2, count))
        if self._balanced and not self.sides:
            return grams, tails
        space, tables, cells = self.space, self.space.shapes, self.space.mesh.cells
        reach = cells.diameters**2 / space.coefficient.eigenvalue_range[0]
        terms = []
        if not self._balanced:
            # Payne and Weinberger: on a convex cell the Poincare constant is diameter / pi.
            factors = reach / np.pi**2 * cells.measures
            terms.append((0, self.sources, tables.tests, tables.weights, factors))
        owners = [space.topology.facet_cells(facets)[0] for facets, _, _ in self.sides]
        sharing = np.bincount(np.concatenate([[0], *owners])[1:], minlength=len(cells))
        for (_, measures, sampled), at in zip(self.sides, owners, strict=True):
            trace = trace_constant(reach[at], measures, cells.measures[at])
            factors = sharing[at] * trace * measures
            terms.append((1, sampled, tables.facet_tests, tables.facet_weights, factors))
        for kind, sampled, tests, weights, factors in terms:
            rest = sampled.values - tests @ (tests.T * weights @ sampled.values)
            rest = (rest * np.sqrt(np.outer(factors, weights))[:, :, None]).reshape(-1, count)
            grams[kind] += rest.T @ rest
            tails[kind] += factors @ sampled.tails
        return grams, np.sqrt(tails)


def trace_constant(reach: np.ndarray, facet: np.ndarray, volume: np.ndarray) -> np.ndarray:
    """C with |v - mean v|^2 on a facet <= C times v's energy on a box or simplex.

    `reach` is diameter^2 / (least eigenvalue of A). The trace identity gives
    |v|_F^2 <= |F| / |T| (|v|^2 + 2 diameter |v| |grad v|), and Poincare's inequality the rest.
    """
    return facet / volume * reach * (1 / np.pi**2 + 2 / np.pi)
