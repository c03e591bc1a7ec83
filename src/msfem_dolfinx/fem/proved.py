"""Projections of formulas, with proved errors.

A cell is halved until each of its pieces is of one of three kinds.

- The formula is analytic well beyond the piece, and one Gauss rule is proved to suffice.
- It has such branches, between level sets that are graphs. A rule that follows those suffices.
- It cannot matter much, or there are too many pieces. All that the formula can vary by on the piece
  then counts as the error, so nothing can hide there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.fem import rule_errors, sampling
from msfem_dolfinx.fem.cut_cells import CutPieces
from msfem_dolfinx.fem.halving import halved, merged
from msfem_dolfinx.fem.sampling import Projection, Sampler, Scales
from msfem_dolfinx.formula.balls import REACHES, Ball
from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.formula.intervals import Interval, grain, inset
from msfem_dolfinx.mesh.fine import Cells

# None of these numbers decides whether the bounds hold, only how near they are and at what cost.
_TARGET = {1: 1e-12, 2: 1e-7, 3: 1e-5}  # for the error, as a share of the formula's size
# The points per axis beyond the fewest, and the share of the target that each rule must meet.
# Where few do, a few more are cheap and gain many digits.
_RULES = {
    1: {0: 1e-2, 2: 1e-2, 4: 1e-2, 8: 1e-1, 16: 1, 32: 1},
    2: {0: 1e-7, 2: 1e-5, 4: 1e-3, 7: 1e-1, 11: 1, 16: 1, 22: 1},
    3: {0: 1e-7, 2: 1e-3, 4: 1e-1, 6: 1, 9: 1, 12: 1, 16: 1},
}
_CUT_TARGET = {1: 1e-12, 2: 1e-8, 3: 1e-5}
_LAST_TARGET = 1e-3  # for a cut piece that is not halved again, as a share of its range
_NEGLIGIBLE = {1: 1e-12, 2: 1e-8, 3: 1e-7}  # what an undecided piece may add to the cell's mean
# So many undecided pieces in a cell are not halved again. They line a curve or fill a volume, so
# halving gains ever less, and the error of the fine space on such a cell is larger by then.
_CROWD = {1: 256, 2: 64, 3: 24}
_LOCAL = 1e-5  # pieces that have come down to this share of a cell gather around a spot
_PIECES_AT_ONCE = 2**12
_ROUNDING = 16 * np.finfo(np.float64).eps

POINT_GRAINS = 32
"""A piece no wider than so many times the `grain` of its cell is a point, and is not halved."""
_INTEGRABLE = 1e-6  # what the samples at a singular point may add to the cell's mean
_OFF_CENTRE = 0.3 + np.array([[-np.pi, np.e, -np.sqrt(2)]]) / 200


@dataclass(frozen=True)
class Integrand:
    """A function with several components, into which ball arithmetic can look.

    Attributes:
        formulas: Its jumps and kinks are theirs.
        balls: Those of the components, from the formulas or a branch, as `Piecewise.balls`.
        centred: Whether only its changes matter, and not its distance from zero.
    """

    sample: Sampler
    formulas: Piecewise
    balls: Callable[[Piecewise, np.ndarray, np.ndarray, np.ndarray], Ball] = Piecewise.balls
    scales: Scales = lambda sizes: sizes
    centred: bool = False


@dataclass(frozen=True)
class Leaves:
    """Pieces that were not halved again, and which of them stayed undecided."""

    pieces: Cells
    undecided: np.ndarray
    found: Projection


def project_proved(
    integrand: Integrand, cells: Cells, degree: int, leaves: list[Leaves] | None = None
) -> Projection:
    """The cells lie in one region. The pieces that cover them are appended to `leaves`."""
    with np.errstate(all="ignore"):
        prover = _Prover(integrand, replace(cells, regions=None), degree, leaves)
        found = prover.project(prover.cells, np.arange(len(cells)))
    np.maximum(found.error, 0, out=found.error)
    most = sampling.crest(cells.cell, 2 * degree) * found.mean_error
    np.minimum(found.drift, most, out=found.drift)
    return found


class _Prover:
    def __init__(
        self, integrand: Integrand, cells: Cells, degree: int, leaves: list[Leaves] | None
    ) -> None:
        self.integrand, self.cells, self.degree, self.leaves = integrand, cells, degree, leaves
        self.points, self.weights = sampling.rule(cells.cell, degree)
        samples = sampling.sample(integrand.sample, cells, self.points)
        self.centres = integrand.centred * (self.weights @ samples)
        self.sizes = self.weights @ np.abs(samples - self.centres[:, None])
        self.grains = grain(*cells.bounding_boxes())
        # A chart's boxes are parallelograms, up to twice as wide. In 2D one more halving is cheap.
        is_chart = cells.cell.dim == 2 and cells.origins.shape[1] > 3
        self.crowd = _CROWD[cells.cell.dim] * (4 if is_chart else 1)

    def project(self, pieces: Cells, owners: np.ndarray) -> Projection:
        """On pieces of the cells `owners`, of which they are all that is left to do."""
        found = Projection.zeros(len(pieces), len(self.points), self.sizes.shape[1])
        if len(pieces) > _PIECES_AT_ONCE and np.ptp(owners):
            is_first = owners <= (owners.min() + owners.max()) // 2
            for at in map(np.flatnonzero, (is_first, ~is_first)):
                found[at] = self.project(pieces[at], owners[at])
            return found
        at, axes = self._settle(pieces, owners, found)
        if len(at):
            halves, parents = halved(pieces[at], axes)
            parts = self.project(halves, owners[at[parents]])
            found[at] = merged(parts, pieces.cell, self.degree, axes)
        return found

    def _settle(
        self, pieces: Cells, owners: np.ndarray, found: Projection
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fill in the pieces that need no halving. Returns the others, with the axes to halve."""
        integrand, dim = self.integrand, pieces.cell.dim
        boxes = pieces.bounding_boxes()
        reaches = np.vstack([rule_errors.axis_reaches(pieces), grain(*boxes)[None]])
        (low, high, _), radii = integrand.balls(integrand.formulas, *inset(*boxes), reaches)
        # The last reach tells what the rounding of a rule's points does to the values.
        radii, roundoff = radii[:, :-1], np.fmin(radii[:, -1], high - low).T
        shares = pieces.measures / self.cells.measures[owners]
        sizes, digits = self._sizes(pieces, owners, shares), _digits(low, high)
        lenient = sizes / np.sqrt(shares)  # small pieces are few, and so may err more
        failing = self._smooth(pieces, radii, np.maximum(_TARGET[dim] * lenient, digits), found)
        failing[~np.isfinite(high - low).all(axis=0) & ~failing.any(axis=1)] = True
        done = ~failing.any(axis=1)
        roundoff[~done] = 0

        is_singular = ~np.isfinite(radii[:, :: len(REACHES)]).all(axis=(0, 1)) & ~done
        weights = np.where(shares < _LOCAL, 1 / 64, 1 / 8) * ~done
        weights[is_singular & np.isfinite(high - low).all(axis=0)] = 1
        cut, at = None, np.flatnonzero(is_singular)
        if integrand.formulas.has_switch and len(at):
            branches = integrand.formulas.branches(*pieces[at].bounding_boxes())
            cut = CutPieces(pieces[at], self.degree, branches, integrand.balls)
            low[:, at], high[:, at] = np.fmax(low[:, at], cut.low), np.fmin(high[:, at], cut.high)
            weights[at[branches.cut & ~cut.lasting]] = 1 / 8
            weights[at[cut.decided]] = 1 / 32
        small = (shares * (high - low) <= _NEGLIGIBLE[dim] * sizes + digits).all(axis=0)
        crowded = np.bincount(owners, weights * ~small)[owners] >= self.crowd
        if cut is not None:
            widths = (high - low)[:, at]
            allowed = np.maximum(_CUT_TARGET[dim] * lenient[:, at], digits[:, at])
            allowed = np.fmax(allowed, (crowded | small)[at] * _LAST_TARGET * widths)
            for rows, part in cut.project(integrand.sample, widths, allowed):
                found[at[rows]], done[at[rows]] = part, True

        lengths = np.abs(pieces.jacobians) / self.grains[owners, :, None]
        axes = failing & (lengths > POINT_GRAINS).any(axis=1)
        is_point = ~axes.any(axis=1)
        undecided = ~done & (small | is_point | crowded)
        found.low[:], found.high[:] = low.T, high.T
        if len(at := np.flatnonzero(undecided)):
            bounded = small[at] | self._is_bounded(pieces[at], low[:, at], high[:, at])
            found[at] = part = self._enclosed(pieces[at], low.T[at], high.T[at], bounded)
            # At a singular point, as of sin(x) / x or log(x), the samples must do.
            seen = np.abs([part.low, part.high] - self.centres[owners[at]]).max(axis=0).T
            is_mild = is_point[at] & (shares[at] * seen <= _INTEGRABLE * sizes[:, at]).all(axis=0)
            found.doubt[at] = np.where(bounded | is_mild, 0, np.inf)
        means = np.einsum("p,cpk->ck", self.weights, np.abs(found.values))
        found.widen(roundoff + _ROUNDING * means * (found.low < found.high))
        if self.leaves is not None and len(at := np.flatnonzero(done | undecided)):
            self.leaves.append(Leaves(pieces[at], (undecided & ~is_point)[at], found[at]))
        at = np.flatnonzero(~done & ~undecided)
        return at, axes[at]

    def _smooth(
        self, pieces: Cells, radii: np.ndarray, allowed: np.ndarray, found: Projection
    ) -> np.ndarray:
        """Fill in the pieces for which one rule will do. Returns (pieces, axes) where none does."""
        decay = rule_errors.whole_cells(pieces.cell, self.degree, radii)
        counts = decay.counts(_RULES[pieces.cell.dim], 2 * self.degree + 1, allowed)
        for at, alike in rule_errors.groups(counts, counts.all(axis=0)):
            part = sampling.project(self.integrand.sample, pieces[at], self.degree, alike)
            missed = rule_errors.unseen(decay[at], self.degree, counts[:, at])
            part.tail[:] = (np.sqrt(part.tail) + missed) ** 2
            part.widen(decay[at].error(counts[:, at]))
            found[at] = part
        return counts.T == 0

    def _sizes(self, pieces: Cells, owners: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """(components, pieces) of their cells. A narrow peak adds to them once it is found."""
        if pieces is not self.cells and len(at := np.flatnonzero(shares < 1 / 64)):
            point = _OFF_CENTRE[:, : pieces.cell.dim]
            values = self._sampled(pieces[at], point, point / 2)[:, 0] - self.centres[owners[at]]
            seen = np.zeros_like(self.sizes)
            np.add.at(seen, owners[at], shares[at, None] * np.abs(values))
            np.maximum(self.sizes, seen, out=self.sizes)
        return self.integrand.scales(self.sizes)[owners].T

    def _is_bounded(self, pieces: Cells, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """On their faces too, where `inset` would leave a pole just outside."""
        lower, upper = pieces.bounding_boxes()
        layer, nowhere = grain(lower, upper), np.zeros((1, *lower.shape))
        formulas, balls = self.integrand.formulas, self.integrand.balls
        outer = balls(formulas, lower - layer, upper + layer, nowhere).range
        inner = balls(formulas, lower + layer, upper - layer, nowhere).range
        has_pole = ~np.isfinite(outer.width) & np.isfinite(inner.width)
        return (np.isfinite(high - low) & ~has_pole).all(axis=0)

    def _enclosed(
        self, pieces: Cells, low: np.ndarray, high: np.ndarray, bounded: np.ndarray
    ) -> Projection:
        """A rule errs by at most twice the formula's distance from the middle of its range."""
        sampler, count = self.integrand.sample, 2 * self.degree + 2
        try:
            found = sampling.project(sampler, pieces, self.degree, [count] * pieces.cell.dim)
        except InputError:  # a lone point without a value changes no integral
            found = sampling.project(sampler, pieces, self.degree, [count + 2] * pieces.cell.dim)
        found.low[bounded], found.high[bounded] = low[bounded], high[bounded]
        widths = found.high - found.low
        found.widen(widths)
        found.tail[:] = widths**2
        return found

    def _sampled(self, pieces: Cells, points: np.ndarray, instead: np.ndarray) -> np.ndarray:
        try:
            return sampling.sample(self.integrand.sample, pieces, points)
        except InputError:
            return sampling.sample(self.integrand.sample, pieces, instead)


def _digits(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """An error that is no more than rounding, and never zero."""
    return np.maximum(_ROUNDING * Interval(low, high).nearest, np.finfo(np.float64).tiny)
