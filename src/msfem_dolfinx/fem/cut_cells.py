"""Projections of formulas on cells that a jump or a kink may cut.

Plain rules say little there: their errors do not fall steadily, and none sees a jump between a
face and its first point. So such a cell is halved until its pieces are of two kinds.

- The formula has smooth branches between level sets that are graphs. Two rules that follow those
  integrate it, and their difference counts as the error.
- Interval arithmetic cannot decide, as at a corner. All that the formula can vary by on the piece
  then counts as the error, so nothing can hide there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.graphs import Graphs
from msfem_dolfinx.fem.level_set_rules import LevelSetRule
from msfem_dolfinx.fem.sampling import Lookout, Projection, Sampler, Scales
from msfem_dolfinx.formula.branches import Branches
from msfem_dolfinx.formula.parts import FACE_LAYER
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid
from msfem_dolfinx.mesh.reference import quadrature

_SMOOTH = 2.0  # the roughness up to which rules are trusted
# How far two rules may differ, as a share of the formula's size. The poorer phase pays for that
# times the contrast, so it is as small as is cheap.
_AGREED = {1: 1e-10, 2: 1e-8, 3: 1e-6}
_NEGLIGIBLE = 1e-8  # what an undecided piece may add to the cell's mean, likewise
_UNBOUNDED_SHARE = 1e-12  # of a cell, below which a piece without an enclosure is given up
_HALVINGS = 40
# So many undecided pieces in a cell are not halved again. They line a curve or fill a volume, so
# halving gains ever less, and the error of the fine space on a cut cell is larger by then.
_CROWD = {1: 256, 2: 64, 3: 24}
_POINTS_PER_CHUNK = 2**15
_ROUNDING = 16 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Formula:
    """A function into which interval arithmetic can look.

    Attributes:
        scales, lookout: As for `project_checked`.
        roughness: (cells,) as `Field.roughness`.
        variation: (cells, components) bounds on the difference of two values in a cell.
        may_jump: If not, a cut cell must also satisfy plain rules, which a jump does not.
    """

    sample: Sampler
    scales: Scales
    lookout: Lookout
    branches: Callable[[Cells], Branches]
    roughness: Callable[[Cells], np.ndarray]
    variation: Callable[[Cells], np.ndarray]
    may_jump: bool = True


def project_piecewise(formula: Formula, cells: Cells, degree: int) -> Projection:
    """`project_checked`, but for the cells with a jump, a kink or a singular point."""

    def checked(at: np.ndarray) -> Projection:
        return sampling.project_checked(
            formula.sample, cells[at], degree, formula.scales, formula.lookout
        )

    if not cells.cell.dim:
        return checked(np.arange(len(cells)))
    branches = formula.branches(cells)
    uniform, cut = branches.uniform, branches.cut
    centres = cells.cell.vertices.mean(axis=0, keepdims=True)
    found = Projection.of_constants(
        sampling.sample(formula.sample, cells, centres)[:, 0], cells.cell, degree
    )
    if len(plain := np.flatnonzero(~uniform & ~cut)):
        found[plain] = checked(plain)
        cut[plain] = np.isinf(formula.roughness(cells[plain])) & found.settled[plain]
    if len(at := np.flatnonzero(cut)):
        sums = _Sums(formula, cells[at], degree)
        sums.subdivide()
        found[at] = sums.projection()
        if len(doubtful := at[~(sums.enclosed & formula.may_jump)]):
            found.disagreement[doubtful] = checked(doubtful).disagreement
    return found


def _is_crowded(
    owners: np.ndarray, decided: np.ndarray, lasting: np.ndarray, dim: int
) -> np.ndarray:
    """Which pieces lie in a cell with too many. Those that halving will soon decide count less."""
    weights = np.where(decided, 1 / 32, np.where(lasting, 1, 1 / 8))
    return np.bincount(owners, weights)[owners] >= _CROWD[dim]


class _Sums:
    """Means over each cell of the formula less its `offsets`, gathered piece by piece.

    Attributes:
        moments: (cells, polynomials, components) against the orthonormal polynomials.
        errors: (cells, 1 + points, components) of the projection's mean, and at the fixed rule.
        squares, drift: (cells, components) the mean square by the rules, raised by its error, and
            the error of the moments' norm. Neither counts what the undecided pieces may hide.
        hidden: (cells, components) bounds the mean square of that.
        enclosed: (cells,) whether all undecided pieces had finite enclosures.
    """

    def __init__(self, formula: Formula, cells: Cells, degree: int) -> None:
        self.formula, self.cells, self.degree = formula, cells, degree
        points, self._weights = sampling.rule(cells.cell, degree)
        at_rule = cells.cell.orthonormal(2 * degree, points)
        self._readings = np.vstack([self._weights @ at_rule, at_rule])
        samples = sampling.sample(formula.sample, cells, points)
        self.low, self.high = samples.min(axis=1), samples.max(axis=1)
        # The value nearest to zero, so that a sliver of large values keeps its digits.
        self.offsets = np.clip(0, self.low, self.high)
        means = self._weights @ np.abs(samples)
        self._sizes = np.broadcast_to(formula.scales(means, means), means.shape)
        self.moments = np.zeros((len(cells), at_rule.shape[1], samples.shape[2]))
        self.errors = np.zeros((len(cells), len(self._readings), samples.shape[2]))
        self.squares, self.drift, self.hidden = np.zeros((3, *means.shape))
        self.enclosed = np.ones(len(cells), dtype=bool)

    def subdivide(self) -> None:
        cell, count = self.cells.cell, len(self.cells)
        halves = (BoxGrid([2] * cell.dim) if cell.is_box else SimplexGrid(cell.dim, 2)).mesh.cells
        owners = np.arange(count)
        pieces = Cells(cell, np.zeros((count, cell.dim)), np.eye(cell.dim)[None])
        for halvings in range(_HALVINGS + 1):
            images, share = self._images(owners, pieces), len(halves) ** -halvings
            branches = self.formula.branches(images)
            graphs = Graphs(images, branches.level_sets)
            roughness = branches.roughness(*images.bounding_boxes())
            decided = graphs.proved & (roughness <= _SMOOTH)
            lasting = np.isinf(roughness) | (branches.level_set_counts() > 1) & (cell.dim == 3)
            # Below this size, the layer that rounding takes off a piece would hide its level sets.
            is_last = (graphs.rounding > 1e-3) | (halvings == _HALVINGS)
            is_last |= _is_crowded(owners, decided, lasting, cell.dim)
            done = np.zeros(len(owners), dtype=bool)
            for at in self._chunks(np.flatnonzero(decided)):
                done[at] = self._add_decided(graphs, at, owners[at], pieces[at], share, is_last[at])
            if len(rest := np.flatnonzero(~decided)):
                widths = self.formula.variation(images[rest])
                small = (share * widths <= _NEGLIGIBLE * self._sizes[owners[rest]]).all(axis=1)
                hopeless = (share < _UNBOUNDED_SHARE) & ~np.isfinite(widths).all(axis=1)
                done[rest] = small | hopeless | is_last[rest]
                for at in self._chunks(np.flatnonzero(done[rest])):
                    self._add_undecided(owners[rest[at]], pieces[rest[at]], share, widths[at])
            if done.all():
                return
            owners = np.repeat(owners[~done], len(halves))
            pieces = pieces[np.flatnonzero(~done)].subdivided(halves)

    def projection(self) -> Projection:
        values = self._readings[1:] @ self.moments
        error = self.errors[:, 1:] + _ROUNDING * np.abs(values).max(axis=1, keepdims=True)
        held = np.maximum(np.linalg.norm(self.moments, axis=1) - self.drift, 0)
        tail = (np.sqrt(np.maximum(self.squares - held**2, 0)) + np.sqrt(self.hidden)) ** 2
        values += self.offsets[:, None]
        settled = np.zeros(len(values))
        return Projection(values, self.low, self.high, tail, error, self.errors[:, 0], settled)

    def _add_decided(
        self,
        graphs: Graphs,
        at: np.ndarray,
        owners: np.ndarray,
        pieces: Cells,
        share: float,
        is_last: np.ndarray,
    ) -> np.ndarray:
        """Add the pieces on which two rules agree, or that cannot be halved. Returns which."""
        cell, moments, squares = pieces.cell, [], []
        for more in (0, 2):
            rule = LevelSetRule(graphs, at, [count + more for count in self._counts()])
            regions = None if self.cells.regions is None else self.cells.regions[owners]
            samples = self.formula.sample(
                rule.points, None if regions is None else regions[rule.owners]
            ).reshape(len(rule.points), -1)
            starts = np.searchsorted(rule.owners, np.arange(len(at)))
            rest = samples - self.offsets[owners[rule.owners]]
            nodes, weights = rule.condensed(rest, 2 * self.degree)
            if not more:
                nodes = pieces.origins[:, None] + nodes @ pieces.jacobians.swapaxes(1, 2)
                table = self._basis(nodes).swapaxes(1, 2)
            moments.append(table @ weights)
            squares.append(np.add.reduceat(rule.weights[:, None] * rest**2, starts))
        low, high = np.minimum.reduceat(samples, starts), np.maximum.reduceat(samples, starts)
        change = moments[1] - moments[0]
        # The pieces along a level set hold the share^(1 / dim) of a cell, so each may err more.
        sizes = np.maximum(self._sizes[owners] / share ** (1 / cell.dim), np.abs(moments[1][:, 0]))
        # Rounding and the face layer move the roots, and the terms of a moment may cancel.
        lost = (graphs.rounding[at, None] + FACE_LAYER) * (high - low)
        largest = np.abs(weights).max(axis=1, keepdims=True)
        cancelled = _ROUNDING * np.abs(table).sum(axis=2, keepdims=True) * largest
        taken = (np.linalg.norm(change, axis=1) <= _AGREED[cell.dim] * sizes + lost).all(
            axis=1
        ) | is_last
        errors = np.abs(self._readings @ change) + np.abs(self._readings) @ cancelled
        errors += np.linalg.norm(self._readings, axis=1)[:, None] * lost[:, None]
        most = squares[1] + np.abs(squares[1] - squares[0]) + lost * (high - low)
        self._add(owners[taken], share, *(a[taken] for a in (moments[1], errors, most, low, high)))
        np.add.at(
            self.drift, owners[taken], share * np.sqrt(self._weights @ errors[taken, 1:] ** 2)
        )
        return taken

    def _add_undecided(
        self, owners: np.ndarray, pieces: Cells, share: float, widths: np.ndarray
    ) -> None:
        """A rule errs on f K by at most f's variation times the root mean square of K.

        K is the projection's kernel, whose square the rule integrates exactly.
        """
        # An even count of points per axis keeps them off singularities at round coordinates.
        points, weights = quadrature(pieces.cell, 4 * self.degree + 3)
        samples = sampling.sample(self.formula.sample, self._images(owners, pieces), points)
        low, high = samples.min(axis=1), samples.max(axis=1)
        # At and beside a removable singularity, as in sin(x)/x, enclosures say nothing.
        self.enclosed[owners[~np.isfinite(widths).all(axis=1)]] = False
        widths = np.where(np.isfinite(widths), widths, high - low)
        table, rest = self._basis(pieces.map(points)), samples - self.offsets[owners, None]
        reach = np.sqrt(weights @ (table @ self._readings.T) ** 2)
        moments, errors = table.swapaxes(1, 2) * weights @ rest, reach[..., None] * widths[:, None]
        self._add(owners, share, moments, errors, weights @ rest**2, low, high)
        np.add.at(self.hidden, owners, share * widths**2)

    def _add(self, owners: np.ndarray, share: float, *parts: np.ndarray) -> None:
        for total, part in zip((self.moments, self.errors, self.squares), parts, strict=False):
            np.add.at(total, owners, share * part)
        np.minimum.at(self.low, owners, parts[3])
        np.maximum.at(self.high, owners, parts[4])

    def _counts(self) -> list[int]:
        """Points per segment, exact for a plane. On a box each step raises the degree by 2q."""
        cell = self.cells.cell
        return [(step + 1 if cell.is_box else 1) * self.degree + 2 for step in range(cell.dim)]

    def _chunks(self, pieces: np.ndarray) -> list[np.ndarray]:
        size = max(_POINTS_PER_CHUNK // prod(count + 2 for count in self._counts()), 1)
        return [pieces[start : start + size] for start in range(0, len(pieces), size)]

    def _basis(self, points: np.ndarray) -> np.ndarray:
        table = self.cells.cell.orthonormal(2 * self.degree, points.reshape(-1, points.shape[2]))
        return table.reshape(*points.shape[:2], -1)

    def _images(self, owners: np.ndarray, pieces: Cells) -> Cells:
        wholes = self.cells[owners]
        origins = wholes.origins + (wholes.jacobians @ pieces.origins[:, :, None])[:, :, 0]
        return replace(wholes, origins=origins, jacobians=wholes.jacobians @ pieces.jacobians)
