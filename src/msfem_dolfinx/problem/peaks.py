"""Where a source or boundary datum has something that the fine cells do not resolve.

Boxes are halved, axis by axis, while their share of the data oscillation matters: for a source,
h / pi times what polynomials below the fine degree miss. Samples tell what they miss, and ball
arithmetic what could hide between the samples. Boxes that end up smaller than a fine cell are
merged into features. What is unresolved over many cells is left to adaptivity.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise, product

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from msfem_dolfinx.formula.balls import ellipse
from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.formula.intervals import enclose, inset
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grading import MOST_HALVINGS, Features
from msfem_dolfinx.mesh.planes import flat_jumps
from msfem_dolfinx.problem.loads import Datum
from msfem_dolfinx.problem.projection import on_facets

# By dimension. Lines cost far more in 3D.
_SOURCE_TOLERANCE = {1: 1e-5, 2: 1e-3, 3: 1e-2}  # of one box's oscillation, over the mean of |f|
_BOUNDARY_TOLERANCE = {2: 5e-3, 3: 5e-2}  # of what is missed in one box, over the datum's range
_MOST_PLANES = {1: 256, 2: 64, 3: 16}
_MOST_PEAKS = {1: 64, 2: 32, 3: 8}
_MOST_ACROSS = {1: 32, 2: 14, 3: 6}  # cells of the size that a feature asks for
_SINGULAR_HALVINGS = {1: 12, 2: 6, 3: 2}

_WIDEST = 4  # fine cells across a feature
_MOST_BOXES = 8000
_REACHES = np.array([1 / 4, 1, 4, 32])
_NEIGHBOURS = 16


def datum_features(datum: Datum, cells: Cells, cell_size: np.ndarray, degree: int) -> Features:
    """Its flat jumps, and what fine cells of (d,) `cell_size` and that degree do not resolve.

    `cells` cover where it acts, as cells or facets of any size.
    """
    dim = len(cell_size)
    if datum.degree is not None or not len(cells) or not cells.cell.dim:
        return Features.none(dim)
    formula = on_facets(datum, cells).formula
    if formula is None or formula.roots[0].degree is not None:
        return Features.none(dim)
    lower, upper = cells.bounding_boxes()
    hull = np.array([lower.min(axis=0), upper.max(axis=0)])
    planes = flat_jumps(formula, hull, _MOST_PLANES[dim])
    on_boundary = cells.cell.dim < dim
    # Simplices cannot follow a plane, so there a source's jump cuts cells as a curved one does.
    tiles = _tiles(hull, planes if on_boundary or cells.cell.is_box else Features.none(dim))
    overlaps = _overlap_test(lower, upper)
    if not len(tiles := tiles[overlaps(tiles)]):
        return planes
    with np.errstate(all="ignore"):
        boxes, levels = _Search(formula, hull, cell_size, degree, on_boundary).run(tiles, overlaps)
    return planes + _merged(boxes, levels, cell_size, hull)


class _Search:
    """Boxes are (n, 2, d). A level counts the halvings of a fine cell along an axis."""

    def __init__(
        self, formula: Piecewise, hull: np.ndarray, cell: np.ndarray, degree: int, on_boundary: bool
    ) -> None:
        self.formula, self.cell, self.on_boundary = formula, cell, on_boundary
        self.dim, self.lengths = len(cell), hull[1] - hull[0]
        self.spanned = self.lengths > 0
        self.length = np.exp(np.log(self.lengths[self.spanned]).mean())
        self.degree, self.count = degree, degree + 3

    def run(
        self, boxes: np.ndarray, overlaps: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The boxes in the end, and the (n, d) levels that they need, if positive."""
        means, seen, hidden = self._measure(boxes)
        halved, budget = np.zeros(seen.shape, dtype=bool), _MOST_BOXES
        while True:
            levels, allowed = self._levels(boxes), self._allowed(boxes, means)
            singular = np.isinf(hidden)
            errors = seen + np.where(singular, allowed, hidden)
            errors[:, ~self.spanned] = 0
            errors[levels >= np.where(singular, _SINGULAR_HALVINGS[self.dim], MOST_HALVINGS)] = 0
            # The worst first: until a peak is found, the scale is far too small.
            along = errors > max(allowed, errors.max() / 64)
            along &= errors >= errors.max(axis=1, keepdims=True) / 8
            split = along.any(axis=1)
            budget -= (2 ** along[split].sum(axis=1)).sum()
            if budget < 0 or not split.any():
                break
            parts, parents = _halves(boxes[split], along[split])
            inside = overlaps(parts)
            parts, parents = parts[inside], parents[inside]
            new = parts, (halved | along)[split][parents], *self._measure(parts)
            boxes, halved, means, seen, hidden = (
                np.concatenate([old[~split], added])
                for old, added in zip((boxes, halved, means, seen, hidden), new, strict=True)
            )
        # Halving gains at most this on smooth data. Other boxes merely lay next to something.
        least = allowed / 2 ** (self.degree + 1 + self.dim / 2)
        needed = halved & (seen + hidden > least).any(axis=1, keepdims=True)
        # Between planes nothing oscillates, but the potential bends around a small, strong box.
        shares = self._shares(boxes)
        usual = np.quantile(means, 0.5, weights=shares, method="inverted_cdf")
        strong = np.abs(means - usual) * (1 if self.on_boundary else shares) > 10 * allowed
        needed |= ~halved & strong[:, None] & (levels >= 3)
        return boxes, np.where(needed & self.spanned, levels, 0)

    def _levels(self, boxes: np.ndarray) -> np.ndarray:
        return np.round(np.log2(self.cell / (boxes[:, 1] - boxes[:, 0])))

    def _shares(self, boxes: np.ndarray) -> np.ndarray:
        return ((boxes[:, 1] - boxes[:, 0]) / self.lengths)[:, self.spanned].prod(axis=1)

    def _allowed(self, boxes: np.ndarray, means: np.ndarray) -> float:
        """Boundary data may be Dirichlet values, of which a bump has energy however narrow."""
        if self.on_boundary:
            spread = max(np.ptp(means), 1e-6 * np.abs(means).max())  # above their rounding
            return float(_BOUNDARY_TOLERANCE[self.dim] * spread)
        mean = np.average(np.abs(means), weights=self._shares(boxes))
        return float(_SOURCE_TOLERANCE[self.dim] * mean)

    def _measure(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(n,) means, and (n, d) the oscillation along each axis that samples see, and may miss."""
        lower, upper = inset(boxes[:, 0], boxes[:, 1])
        widths = upper - lower
        points, weights, modes = _rule(self.count, self.degree, tuple(self.spanned))
        places = lower[:, None] + widths[:, None] * points
        values = self.formula.evaluate(places.reshape(-1, self.dim)).reshape(places.shape[:2])
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0)
        seen = np.linalg.norm(values @ modes, axis=2).T

        reach = _REACHES[:, None, None, None] * np.eye(self.dim)[:, None] * widths
        ball = self.formula.balls(lower, upper, np.concatenate(reach))
        radii = ball.radius.reshape(reach.shape[:3]).T
        bernstein = (radii / ellipse(_REACHES) ** self.count).min(axis=2)
        hidden = np.fmin(bernstein, ball.range.width.T / 4)
        # With the faces, since a singularity often lies on a plane.
        ends = enclose(self.formula.programs[0], boxes[:, 0], boxes[:, 1])
        hidden[np.isinf(ends).any(axis=0)] = np.inf
        if self.on_boundary:
            return values @ weights, seen, hidden
        factors = np.sqrt(self._shares(boxes))[:, None] * widths / (np.pi * self.length)
        return values @ weights, seen * factors, hidden * factors


@cache
def _rule(count: int, degree: int, spanned: tuple[bool, ...]) -> tuple[np.ndarray, ...]:
    """Gauss points and weights on the unit box, and a (d, points, modes) map of values there.

    For each axis it gives the coefficients of the Legendre modes of at least that degree along it.
    """
    orders = np.array(list(product(*(range(count if wide else 1) for wide in spanned))))
    points, weights = np.zeros(orders.shape), np.ones(len(orders))
    modes: np.ndarray = np.ones(1)
    x, w = leggauss(count)
    for axis in np.flatnonzero(spanned):
        points[:, axis] = (x[orders[:, axis]] + 1) / 2
        weights *= w[orders[:, axis]] / 2
        modes = np.kron(modes, legvander(x, count - 1) * np.sqrt(2 * np.arange(count) + 1))
    return points, weights, weights[:, None] * modes * (degree <= orders.T)[:, None]


def _tiles(hull: np.ndarray, planes: Features) -> np.ndarray:
    """The boxes into which whole planes cut the hull."""
    spans = []
    for axis, (low, high) in enumerate(hull.T):
        lines = [low, *np.unique(planes.boxes[planes.lined[:, axis], 0, axis]), high]
        spans.append(pairwise(lines))
    return np.array(list(product(*spans))).transpose(0, 2, 1)


def _halves(boxes: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts of boxes that are halved `along` (n, d) axes, and the box of each."""
    parents = np.arange(len(boxes))
    for axis in range(boxes.shape[2]):
        at = along[parents, axis]
        boxes, second = boxes.copy(), boxes[at]
        boxes[at, 1, axis] = second[:, 0, axis] = second[:, :, axis].mean(axis=1)
        boxes, parents = np.concatenate([boxes, second]), np.concatenate([parents, parents[at]])
    return boxes, parents


def _overlap_test(lower: np.ndarray, upper: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Whether boxes meet one of the nearest of those with the given corners."""
    tree = None
    if len(lower) > _NEIGHBOURS:
        from scipy.spatial import KDTree  # slow to import, and only meshes need it

        tree = KDTree((lower + upper) / 2, balanced_tree=False)

    def overlaps(boxes: np.ndarray) -> np.ndarray:
        near = tree.query(boxes.mean(axis=1), _NEIGHBOURS, p=np.inf)[1] if tree else slice(None)
        meets = (lower[near] <= boxes[:, 1:]) & (boxes[:, :1] <= upper[near])
        return meets.all(axis=2).any(axis=1)

    return overlaps


def _merged(boxes: np.ndarray, levels: np.ndarray, cell: np.ndarray, hull: np.ndarray) -> Features:
    """For each level from the finest, the clusters of boxes that need it, if they are narrow."""
    dim = len(cell)
    found = Features.none(dim)
    widest = np.minimum(_WIDEST * cell, 0.6 * (hull[1] - hull[0]))
    for level in range(int(levels.max(initial=0)), 0, -1):
        size = cell / 2**level
        # A short grading leaves lines to spare.
        span = (_MOST_ACROSS[dim] + (2 if level <= 3 else 0)) * size
        clusters = list(_clusters(boxes, np.flatnonzero((levels >= level).any(axis=1)), span))
        if len(clusters) > _MOST_PEAKS[dim]:
            return Features.none(dim)
        for at in clusters:
            box = np.array([boxes[at, 0].min(axis=0), boxes[at, 1].max(axis=0)])
            narrow = box[1] - box[0] <= np.minimum(span, widest)
            graded = narrow & (levels[at] >= level).any(axis=0)
            # The grading toward a finer feature serves its surroundings too.
            around = (
                np.maximum(found.boxes[:, 0] - box[0], box[1] - found.boxes[:, 1]) <= 1.5 * size
            )
            served = (around.all(axis=1, keepdims=True) & np.isfinite(found.sizes)).any(axis=0)
            if (graded & ~served).any():
                # Below a side, the potential varies as fast as the data do along it.
                across = np.where(hull[0] == hull[1], size[graded].min(), np.inf)
                found += Features.of(box, np.where(graded, size, across))
    return found


def _clusters(boxes: np.ndarray, chosen: np.ndarray, gap: np.ndarray) -> Iterator[np.ndarray]:
    """The chosen boxes, in groups that a gap along some axis parts."""
    for axis, least in enumerate(gap):
        order = chosen[np.argsort(boxes[chosen, 0, axis], kind="stable")]
        gaps = boxes[order[1:], 0, axis] - np.maximum.accumulate(boxes[order[:-1], 1, axis])
        if (gaps > least).any():
            for group in np.split(order, np.flatnonzero(gaps > least) + 1):
                yield from _clusters(boxes, group, gap)
            return
    yield chosen
