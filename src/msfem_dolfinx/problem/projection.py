"""Data on fine cells or facets: their projections, and what quadrature may have missed of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np

from msfem_dolfinx.config import Field
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.proved import Integrand, project_proved
from msfem_dolfinx.fem.sampling import Projection
from msfem_dolfinx.formula.intervals import inset
from msfem_dolfinx.formula.rewriting import on_box
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.clip import clip
from msfem_dolfinx.mesh.fine import Cells, overlaps
from msfem_dolfinx.mesh.reference import quadrature
from msfem_dolfinx.problem.bent import Bent
from msfem_dolfinx.problem.cell_data import CellData, CellTerm
from msfem_dolfinx.problem.clipped_box import ClippedBox
from msfem_dolfinx.problem.loads import (
    BoxSource,
    Datum,
    Envelope,
    RegionSource,
    Source,
    SpotSource,
    evaluate,
    source_terms,
)

UNBOUNDED = 1e100
"""Stands for an infinite doubt, in sums that must stay finite."""


@dataclass(frozen=True)
class Sampled:
    """Data on cells or facets, one column per load.

    Attributes:
        values: (cells, points, loads) at the fixed rule.
        tails: (cells, loads) mean squares of what `values` leave out.
        errors: (cells, loads) `Projection.drift`.
        mean_errors: (cells, loads) `Projection.mean_error`.
        unsettled: (loads,) the integral of `Projection.doubt`, in the data's units.
        sizes: (loads,) the integral of |data|, against which that is judged.
        exact: (loads,) whether no quadrature error is involved.
    """

    values: np.ndarray
    tails: np.ndarray
    errors: np.ndarray
    mean_errors: np.ndarray
    unsettled: np.ndarray
    sizes: np.ndarray
    exact: np.ndarray


def sample_data(data: Sequence[Source | Envelope | None], cells: Cells, degree: int) -> Sampled:
    weights = sampling.rule(cells.cell, degree)[1]
    values = np.zeros((len(cells), len(weights), len(data)))
    tails, errors, mean_errors = np.zeros((3, len(cells), len(data)))
    (unsettled, sizes), exact = np.zeros((2, len(data))), np.ones(len(data), dtype=bool)
    projected: Callable[..., Projection] = cache(lambda own: _project(own, cells, degree))
    for column, source in enumerate(data):
        terms = [term for term in source_terms(source) if getattr(term, "constant", None) != 0]
        for datum in terms:
            tail: np.ndarray | float = 0.0
            if isinstance(datum, VoxelSource):  # fine cells lie within voxels
                own = datum(cells.centres)[:, None]
            elif isinstance(datum, RegionSource):
                own, tail = np.zeros(values.shape[:2]), np.zeros(len(cells))
                for region, inner in enumerate(datum.data):
                    if len(at := np.flatnonzero(datum.regions[cells.parents] == region)):
                        part = sample_data([inner], cells[at], degree)
                        own[at], tail[at] = part.values[:, :, 0], part.tails[:, 0]
                        errors[at, column] += part.errors[:, 0]
                        mean_errors[at, column] += part.mean_errors[:, 0]
                        exact[column] &= part.exact[0]
                        unsettled[column] += part.unsettled[0]
            elif isinstance(datum, BoxSource):
                own, tail = _project_box(datum, cells, degree)
            elif isinstance(datum, Envelope):
                own = projected(datum.datum).mean_error
            elif datum.constant is not None:
                own = evaluate(datum, cells.origins[:1])
            else:
                found = projected(datum)
                own, tail = found.values[:, :, 0], found.tail[:, 0]
                errors[:, column] += found.drift[:, 0]
                mean_errors[:, column] += found.mean_error[:, 0]
                exact[column] &= datum.degree is not None or not cells.cell.dim
                unsettled[column] += cells.measures @ _unsettled(found)
            values[:, :, column] += own
            tails[:, column] += np.sqrt(tail)
        if terms:
            sizes[column] = cells.measures @ (np.abs(values[:, :, column]) @ weights)
    return Sampled(values, tails**2, errors, mean_errors, unsettled, sizes, exact)


def _project(datum: Datum | SpotSource, cells: Cells, degree: int) -> Projection:
    if not isinstance(datum, SpotSource):
        return project_formula(datum, cells, degree)
    spot, found = (
        datum.spot,
        Projection.zeros(len(cells), len(sampling.rule(cells.cell, degree)[1]), 1),
    )
    if not len(at := np.flatnonzero(overlaps(cells.bounding_boxes(), spot.box))):
        return found
    near = cells[at]
    if (key := (degree, near.origins.tobytes(), near.jacobians.tobytes())) not in spot.projections:
        spot.projections[key] = project_formula(spot.datum, near, degree)
    factors = np.asarray(datum.factor)
    found[at] = spot.projections[key].times(
        factors if near.regions is None else factors.take(near.regions, mode="clip")
    )
    return found


def _unsettled(found: Projection) -> np.ndarray:
    """(cells,) the doubt in the datum's own units."""
    size = max(np.abs([found.low, found.high]).max(), np.finfo(np.float64).tiny)
    return np.minimum(found.doubt, UNBOUNDED) * size


def project_formula(
    datum: Datum | BoxSource, cells: Cells, degree: int, apart: bool = False
) -> Projection:
    """Exactly for a polynomial, with proved errors for a formula, and with estimates otherwise.

    All cells are judged by the one on which it varies most, unless they are kept `apart`, so that
    the ranks' shares of them make no difference.
    """
    if isinstance(datum, Bent):
        return Projection.joined(
            (at, project_formula(own, part, degree, apart)) for at, own, part in datum.pieces(cells)
        )
    if isinstance(datum, ClippedBox):
        return datum.project(degree)
    if isinstance(datum, BoxSource):
        values, tails = _project_box(datum, cells, degree)
        return replace(Projection.exact(values[:, :, None]), tail=tails[:, None])
    if isinstance(datum, CellData):
        return reduce(
            Projection.plus, (_project_term(datum, t, cells, degree) for t in datum.terms)
        )
    if datum.degree is None:
        datum = on_facets(datum, cells)
    least = 0.0

    def sampler(points: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        return evaluate(datum, points)

    def scales(sizes: np.ndarray) -> np.ndarray:
        nonlocal least
        least = 0.0 if apart else max(least, float(sizes.max()))
        return np.maximum(sizes, least)

    if not cells.cell.dim:
        return Projection.exact(sampling.sample(sampler, cells, cells.cell.vertices))
    if datum.degree is not None:
        counts = [max(2 * degree, datum.degree) + 1] * cells.cell.dim
        return sampling.project(sampler, cells, degree, counts)
    if datum.formula is None:
        return sampling.project_sampled(sampler, cells, degree, scales)
    integrand = Integrand(sampler, datum.formula, scales=scales, centred=True)
    return project_proved(integrand, cells, degree)


def _project_term(datum: CellData, term: CellTerm, cells: Cells, degree: int) -> Projection:
    """A polynomial w times a factor g, whose projection is h. w h is integrated exactly.

    Of w (g - h), the part with the middle of w's range is a multiple of what h misses. The other
    has a root mean square below half that range times the root mean square of g - h.
    """
    cell, (points, weights) = cells.cell, sampling.rule(cells.cell, degree)
    found = Projection.zeros(len(cells), len(points), 1)
    if term.factor is None and term.degree <= 2 * degree:
        found.values[:, :, 0] = datum.polynomial(term, cells, points)
        return found
    ends, factor = datum.polynomial_range(term, cells), np.ones((len(cells), len(points)))
    # The factor need not have values where the term is absent.
    if term.factor is not None and len(at := np.flatnonzero(ends.any(axis=0))):
        own = project_formula(term.factor, cells[at], degree)
        found[at], factor[at] = own.times(ends.mean(axis=0)[at]), own.values[:, :, 0]
        swing = np.ptp(ends, axis=0)[at, None] / 2 * np.hypot(own.drift, np.sqrt(own.tail))
        found.drift[at] += swing
        found.mean_error[at] += swing
        found.tail[at] = (np.sqrt(found.tail[at]) + swing) ** 2
    finer, shares = quadrature(cell, 2 * (term.degree + 2 * degree))
    at_rule, basis = (cell.orthonormal(2 * degree, x) for x in (points, finer))
    values = datum.polynomial(term, cells, finer) * (factor * weights @ at_rule @ basis.T)
    moments = values * shares @ basis
    found.values[:, :, 0] = moments @ at_rule.T
    beyond = np.sqrt((values - moments @ basis.T) ** 2 @ shares)
    found.tail[:, 0] = (np.sqrt(found.tail[:, 0]) + beyond) ** 2
    return found


def on_facets(datum: Datum, facets: Cells) -> Datum:
    """A formula as it is on those facets alone, where it may be much simpler."""
    if not isinstance(datum, Field) or datum.formula is None:
        return datum
    if facets.cell.dim in (0, len(datum.axes)):
        return datum
    lower, upper = facets.bounding_boxes()
    hull = inset(lower.min(axis=0), upper.max(axis=0))
    return datum.with_formula(on_box(datum.formula.roots[0], datum.axes, *hull))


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
