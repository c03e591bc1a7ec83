"""Projections on pieces that a jump or a kink cuts, by rules that follow its level sets."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import prod

import numpy as np

from msfem_dolfinx.fem import rule_errors, sampling
from msfem_dolfinx.fem.graphs import Graphs
from msfem_dolfinx.fem.level_set_rules import LevelSetRule
from msfem_dolfinx.fem.rule_errors import CutRule, Decay
from msfem_dolfinx.fem.sampling import Projection, Sampler
from msfem_dolfinx.formula.balls import REACHES, Ball
from msfem_dolfinx.formula.branches import Branches, Piecewise
from msfem_dolfinx.formula.intervals import inset
from msfem_dolfinx.mesh.fine import Cells

_RULES = dict.fromkeys((1, 2, 3, 4, 6, 8, 11, 14, 18, 23, 29, 36, 45), 1.0)
_POINTS_PER_CHUNK = 2**14
_ROUNDING = 16 * np.finfo(np.float64).eps


class CutPieces:
    """`balls` gives those of the components on a branch.

    Attributes:
        low, high: (components, pieces) bounds on all branches; NaN where those are not all known.
        decided: (pieces,) where the level sets are graphs.
        lasting: (pieces,) which will leave undecided pieces however often they are halved.
    """

    def __init__(
        self,
        pieces: Cells,
        degree: int,
        branches: Branches,
        balls: Callable[[Piecewise, np.ndarray, np.ndarray, np.ndarray], Ball],
    ) -> None:
        self._degree, self._graphs = degree, Graphs(pieces, branches.level_sets)
        self._rule = CutRule(self._graphs, degree)
        (lower, upper), reaches = inset(*pieces.bounding_boxes()), self._rule.reaches
        found = [
            (at, balls(own, lower[at], upper[at], reaches[:, at])) for own, at in branches.smooth
        ]
        count = len(found[0][1].radius) if found else 1
        self.low, self.high = np.full((2, count, len(pieces)), np.nan)
        self._radii = np.zeros((count, *reaches.shape[:2]))
        for at, ((low, high, _), radii) in found:
            self.low[:, at], self.high[:, at] = (
                np.fmin(self.low[:, at], low),
                np.fmax(self.high[:, at], high),
            )
            self._radii[:, :, at] = np.maximum(self._radii[:, :, at], radii)
        self.low[:, branches.tangled] = self.high[:, branches.tangled] = np.nan

        # A comparison switches without a root where its operand has no value, or saturates.
        singular, near = branches.tangled.copy(), REACHES[0] * (upper - lower)[None]
        for level_set, at in branches.level_sets:
            function = Piecewise((level_set.root,), level_set.axes)
            (low, high, _), radius = function.balls(lower[at], upper[at], near[:, at])
            singular[at] |= np.isinf(radius[0, 0]) | ((low[0] == 0) != (high[0] == 0))
        self.decided = branches.cut & self._graphs.proved & ~singular
        singular |= np.isinf(self._radii[:, :: len(REACHES)]).any(axis=(0, 1)) & self._graphs.proved
        self.lasting = singular | (branches.level_set_counts() > 1) & (pieces.cell.dim == 3)

    def project(
        self, sampler: Sampler, widths: np.ndarray, allowed: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Projection]]:
        """On those pieces where a rule errs by no more than the (components, pieces) allowed.

        `widths` are those of the function's own range, which its branches may leave.
        """
        if not self.decided.any():
            return
        cell = self._graphs.cells.cell
        # The value nearest to zero, so that a sliver of large values keeps its digits.
        offsets, peak = np.clip(0, self.low, self.high), rule_errors.peak_weight(cell, self._degree)
        largest = np.maximum(self.high - offsets, offsets - self.low)[:, None] + self._radii
        decay = self._rule.decay(peak * largest)
        allowed = np.maximum(allowed, _ROUNDING * widths)
        counts = decay.counts(_RULES, self._degree, allowed)
        squares = self._rule.decay(largest**2)
        for rows, alike in rule_errors.groups(counts, self.decided & counts.all(axis=0)):
            size = max(_POINTS_PER_CHUNK // prod(alike), 1)
            for at in np.split(rows, range(size, len(rows), size)):
                sizes = offsets.T[at], widths.T[at]
                yield at, self._project(sampler, at, alike, *sizes, decay[at], squares[at])

    def _project(
        self,
        sampler: Sampler,
        at: np.ndarray,
        counts: list[int],
        offsets: np.ndarray,
        widths: np.ndarray,
        decay: Decay,
        squares: Decay,
    ) -> Projection:
        graphs, degree, cell = self._graphs, self._degree, self._graphs.cells.cell
        rule, used = LevelSetRule(graphs, at, counts), np.array(counts)[:, None]
        # Where all branches are constant, one point of each innermost segment tells its value.
        stride = 1 if self._radii[:, :, at].any() else counts[0]
        points, owners = rule.points[stride // 2 :: stride], rule.owners[::stride]
        rest = (sampler(points, None).reshape(len(points), -1) - offsets[owners]).repeat(stride, 0)
        nodes, weights = rule.condensed(rest, 2 * degree)
        table = cell.orthonormal(2 * degree, nodes.reshape(-1, cell.dim))
        table = table.reshape(*nodes.shape[:2], -1).mT
        moments = table @ weights
        at_rule = cell.orthonormal(2 * degree, sampling.rule(cell, degree)[0])
        found = Projection.exact(at_rule @ moments + offsets[:, None])

        # Rounding moves the cuts, and on a simplex the terms of a moment may cancel.
        lost = (2 * graphs.rounding * (1 + self._rule.cuts.sum(axis=0)))[at, None] * widths
        found.widen(decay.error(used) + rule_errors.peak_weight(cell, degree) * lost)
        cancelled = np.abs(table).sum(axis=2, keepdims=True) * np.abs(weights).max(1, keepdims=True)
        found.widen(_ROUNDING * (np.abs(at_rule) @ cancelled).max(axis=1) * (not cell.is_box))

        starts = np.searchsorted(rule.owners, np.arange(len(at)))
        whole = np.add.reduceat(rule.weights[:, None] * rest**2, starts)
        held = np.maximum(np.linalg.norm(moments, axis=1) - found.drift, 0)
        most = (
            whole
            + squares.error(used)
            + 2 * lost * (widths + np.abs(found.values - offsets[:, None]).max(axis=1))
            - held**2
        )
        found.tail[:] = np.clip(most, 0, widths**2 / 4) + found.drift**2
        return found
