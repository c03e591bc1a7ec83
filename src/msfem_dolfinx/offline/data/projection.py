"""Data on fine cells or facets: their projections, and what quadrature may have missed of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.cut_cells import Formula, project_piecewise
from msfem_dolfinx.fem.sampling import Projection
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.mesh.clip import clip
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.problem.loads import BoxSource, Datum, Envelope, RegionSource, Source, evaluate

_DIGITS = 64 * np.finfo(np.float64).eps
_HIDDEN = 1e100
"""Stands for the infinite disagreement of a hidden feature, in sums that must stay finite."""


@dataclass(frozen=True)
class Sampled:
    """Data on cells or facets, one column per load.

    Attributes:
        values: (cells, points, loads) at the fixed rule.
        tails: (cells, loads) mean squares of what `values` leave out.
        errors: (cells, loads) root mean squares of `Projection.error`.
        mean_errors: (cells, loads) `Projection.mean_error`.
        unsettled: (loads,) the integral of the rules' disagreement, where they never agreed.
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


def sample_data(
    data: Sequence[Source | Envelope | None],
    cells: Cells,
    degree: int,
    continuous: bool = False,
) -> Sampled:
    """`continuous` is as for `project_formula`."""
    weights = sampling.rule(cells.cell, degree)[1]
    values = np.zeros((len(cells), len(weights), len(data)))
    tails, errors, mean_errors = np.zeros((3, len(cells), len(data)))
    (unsettled, sizes), exact = np.zeros((2, len(data))), np.ones(len(data), dtype=bool)
    projected: Callable[..., Projection] = cache(
        lambda datum: project_formula(datum, cells, degree, continuous=continuous)
    )
    for column, datum in enumerate(data):
        if datum is None or getattr(datum, "constant", None) == 0:
            continue
        assert not isinstance(datum, RegionSource), "an element has one region"
        if isinstance(datum, VoxelSource):  # fine cells lie within voxels
            values[:, :, column] = datum(cells.centres)[:, None]
        elif isinstance(datum, BoxSource):
            values[:, :, column], tails[:, column] = _project_box(datum, cells, degree)
        elif isinstance(datum, Envelope):
            values[:, :, column] = projected(datum.datum).mean_error
        elif datum.constant is not None:
            values[:, :, column] = evaluate(datum, cells.origins[:1])
        else:
            found = projected(datum)
            values[:, :, column], tails[:, column] = found.values[:, :, 0], found.tail[:, 0]
            errors[:, column] = np.sqrt(found.error[:, :, 0] ** 2 @ weights)
            mean_errors[:, column] = found.mean_error[:, 0]
            exact[column] = datum.degree is not None or not cells.cell.dim
            unsettled[column] = cells.measures @ _unsettled(found)
        sizes[column] = cells.measures @ (np.abs(values[:, :, column]) @ weights)
    return Sampled(values, tails, errors, mean_errors, unsettled, sizes, exact)


def _unsettled(found: Projection) -> np.ndarray:
    """(cells,) the rules' disagreement in the datum's own units, and zero where they agree."""
    size = max(np.abs([found.low, found.high]).max(), np.finfo(np.float64).tiny)
    return np.where(found.settled, 0, np.minimum(found.disagreement, _HIDDEN) * size)


def project_formula(
    datum: Datum,
    cells: Cells,
    degree: int,
    scale: float | None = None,
    least_points: np.ndarray | None = None,
    continuous: bool = False,
) -> Projection:
    """Exactly for a polynomial, and otherwise by checked quadrature.

    Args:
        scale: If given, each cell is judged by its own values or by this, whichever is larger,
            so that the ranks' shares of the cells make no difference. Otherwise all are judged
            by the largest value on any.
        least_points: As for `project_checked`. Cells with kinks are then left unsettled.
        continuous: Whether the datum cannot jump, as Dirichlet data cannot. Its samples then show
            how it varies on a small piece, where an enclosure may be far too wide.
    """

    def sampler(points: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        return evaluate(datum, points)

    if datum.degree is not None:
        return sampling.project(
            sampler, cells, degree, max(2 * degree, datum.degree) + 1, exact=True
        )
    least = scale or 0.0

    def sizes(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        nonlocal least
        own = np.maximum(-low, high)
        if scale is None:
            least = max(least, float(own.max()))
        return np.maximum(own, least)

    def lookout(chosen: Cells, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        slack = sampling.TOLERANCE * sizes(low, high)
        seen = (low - slack)[:, 0], (high + slack)[:, 0]
        return datum.hides_feature(*chosen.bounding_boxes(), *seen, chosen.simplices())

    def variation(pieces: Cells) -> np.ndarray:
        if continuous:
            return np.full((len(pieces), 1), np.inf)
        enclosure = datum.enclose(*pieces.bounding_boxes())
        assert enclosure is not None, "a formula has enclosures"
        return (enclosure[1] - enclosure[0])[:, None]

    if datum.key is None or least_points is not None:  # a callable's kinks cannot be located
        return sampling.project_checked(sampler, cells, degree, sizes, lookout, least_points)
    formula = Formula(
        sampler,
        sizes,
        lookout,
        lambda chosen: datum.branches(*chosen.bounding_boxes()),
        lambda chosen: datum.roughness(*chosen.bounding_boxes()),
        variation,
        may_jump=not continuous,
    )
    return project_piecewise(formula, cells, degree)


def lifting_order(degree: int) -> int:
    """The degree whose projections hold the polynomials of a lifting of the given one."""
    return (degree + 1) // 2


def between_nodes(
    given: Projection, interpolant: np.ndarray, facets: Cells, degree: int, scale: float = 0.0
) -> np.ndarray:
    """(facets,) about the squared gradient's integral that a lifting of Dirichlet data misses.

    A lifting samples the data at nodes, and can step over a narrow feature that checked
    quadrature finds. The mean square of the difference is scaled as in the inverse inequality.

    Args:
        given: The data, projected with `lifting_order`.
        interpolant: (facets, points) the lifting's polynomials of that `degree`, at the same rule.
        scale: The size of the data elsewhere.
    """
    weights = sampling.rule(facets.cell, lifting_order(degree))[1]
    squares = (given.values[:, :, 0] - interpolant) ** 2 @ weights + given.tail[:, 0]
    # The energy of the data's last digits is taken off, or a large offset would look rough.
    digits = _DIGITS * np.maximum(np.maximum(-given.low, given.high)[:, 0], scale)
    return np.maximum(squares - digits**2, 0) * degree**2 * facets.measures / facets.diameters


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
