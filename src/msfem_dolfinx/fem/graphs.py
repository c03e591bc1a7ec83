"""Level sets as graphs over the faces of boxes and simplices, proved by interval arithmetic.

A level set is a graph along an axis if its function is monotone along it. Where it leaves the cell
through the bottom or the top, it marks level sets of one dimension less on the base, which need an
axis of their own, and so on down to points. `level_set_rules` integrates along those axes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from msfem_dolfinx.formula.branches import LevelSet
from msfem_dolfinx.formula.intervals import enclose, grain, inset
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import ReferenceCell

# The least ratio of two slopes along the axis. Nearer to a fold, Gauss rules converge slowly.
_STEADY = 0.3
_PLANE = -1


class _Rows:
    """A dataclass of arrays with one row per function."""

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return type(self)(*(column[chosen] for column in vars(self).values()))


@dataclass(frozen=True)
class Sections(_Rows):
    """m functions on cells or on their faces, in the order of the cells.

    Attributes:
        owners: (m,) the cells.
        kinds: (m,) the level sets. The function of `_PLANE` is the first coordinate.
        origins, jacobians: (m, d), (m, d, dim) map the cell's reference coordinates to the points
            at which that function is taken. Those already integrated have no effect.
        noise: (m,) the values that rounding cannot tell from zero.
    """

    owners: np.ndarray
    kinds: np.ndarray
    origins: np.ndarray
    jacobians: np.ndarray
    noise: np.ndarray

    def of(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of a position in `cells` and a section of the cell there."""
        first, last = (np.searchsorted(self.owners, cells, side) for side in ("left", "right"))
        rows = np.repeat(np.arange(len(cells)), last - first)
        return rows, np.arange(len(rows)) + (last - np.cumsum(last - first))[rows]

    def joined(self, other: Sections) -> Sections:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        both = Sections(*map(np.concatenate, pairs))
        return both[np.argsort(both.owners, kind="stable")]


@dataclass(frozen=True)
class _Slopes(_Rows):
    """m functions on the reference cell, by their central values and their gradients' ranges."""

    centre: np.ndarray
    slope: np.ndarray
    spread: np.ndarray

    def ends(self, cell: ReferenceCell) -> tuple[np.ndarray, np.ndarray]:
        """(m,) the bounds of the mean value theorem, which are extreme at vertices."""
        rays = (cell.vertices - cell.vertices.mean(axis=0)).T
        middle, radius = self.centre[:, None] + self.slope @ rays, self.spread @ np.abs(rays)
        return (middle - radius).min(axis=1), (middle + radius).max(axis=1)

    def less(self, factors: np.ndarray, other: _Slopes) -> _Slopes:
        return _Slopes(
            self.centre - factors * other.centre,
            self.slope - factors[:, None] * other.slope,
            self.spread + np.abs(factors[:, None]) * other.spread,
        )


class Graphs:
    """The level sets of n cells. Each is given with the numbers of the cells that it may cut.

    Attributes:
        proved: (n,) in which cells they are graphs, of which only planes cross.
        axes: (n, dim) the order of integration, from the innermost.
        sections: For each of those steps, the functions whose roots cut its lines.
        rounding: (n,) the share of a cell's size to which its coordinates are known.
    """

    def __init__(self, cells: Cells, level_sets: Sequence[tuple[LevelSet, np.ndarray]]) -> None:
        count, dim = len(cells), cells.cell.dim
        jacobians = np.broadcast_to(cells.jacobians, (count, *cells.jacobians.shape[1:]))
        self.cells = replace(cells, jacobians=jacobians)
        self._level_sets = [level_set for level_set, _ in level_sets]
        lower, upper = cells.bounding_boxes()
        self._inside = np.array(inset(lower, upper))
        extent = np.where(self._inside[1] > self._inside[0], upper - lower, np.inf)
        self.rounding = (grain(lower, upper) / extent).max(axis=1)
        self.proved, self.axes = np.ones(count, dtype=bool), np.zeros((count, dim), dtype=int)
        self.sections: list[Sections] = []

        owners = np.concatenate([np.zeros(0, dtype=int), *(at for _, at in level_sets)])
        kinds = np.repeat(np.arange(len(level_sets)), [len(at) for _, at in level_sets])
        sections = Sections(owners, kinds, cells.origins[owners], jacobians[owners], 0.0 * owners)
        sections, left = sections[np.argsort(owners, kind="stable")], np.ones((count, dim), bool)
        with np.errstate(all="ignore"):
            for step in range(dim):
                sections = self._reduce(sections, step, left)

    def values(self, owners: np.ndarray, kinds: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(m,) of the functions of some `Sections` at (m, d) points."""
        values, points = points[:, 0].copy(), points.clip(*self._inside.take(owners, axis=1))
        for kind in np.flatnonzero(np.bincount(kinds - _PLANE)[1:]).tolist():
            rows = np.flatnonzero(kinds == kind)
            values[rows] = self._level_sets[kind].function.evaluate(points.take(rows, axis=0))
        return values

    def steepness(self, reaches: np.ndarray) -> np.ndarray:
        """(reaches, n, dim, dim) how fast one step's cuts can move with a later step's coordinate.

        It holds while no reference coordinate is further than the reach from its real value. By
        the implicit function theorem, the cuts are analytic there unless it is infinite.

        The diagonal is for the next step's coordinate in lengths of its segment. A steep cut soon
        leaves the cell, so the segments over which it lasts are short.
        """
        cell, (count, dim) = self.cells.cell, self.axes.shape
        found = np.full((count, dim, len(reaches), dim), 0.0 if cell.is_box else 1.0)
        for step, sections in enumerate(self.sections[:-1]):
            reach = reaches[:, None, None] * np.abs(sections.jacobians).sum(axis=2)
            slope, spread = self._gradients(sections, reach)
            order = self.axes[sections.owners]
            slope = np.take_along_axis(np.abs(slope), order, 1)
            spread = np.take_along_axis(spread, order[None], 2)
            most, least = slope + spread, np.maximum(slope - spread, 0)
            ratios = most / least[:, :, step, None]
            lasts = np.fmin(most[0, :, step] / least[0, :, step + 1], 1)
            ratios[:, :, step] = ratios[:, :, step + 1] * lasts
            np.maximum.at(found[:, step], sections.owners, np.fmin(ratios, np.inf).swapaxes(0, 1))
        return found.transpose(2, 0, 1, 3)

    def _reduce(self, sections: Sections, step: int, left: np.ndarray) -> Sections:
        """Take one of the (n, dim) axes that are `left`, and return the sections on the base."""
        cell, is_last = self.cells.cell, step == self.cells.cell.dim - 1
        slopes, low, high = self._enclose(sections)
        if not step:
            # By the least slope: where a function is flat, a small value is far from its root.
            least = np.maximum(np.abs(slopes.slope) - slopes.spread, 0).sum(axis=1)
            noise = self.rounding[sections.owners] * least
            sections = replace(sections, noise=np.where(np.isfinite(noise), noise, 0))
        has_root = ~((low >= -sections.noise) | (high <= sections.noise))
        sections, slopes = sections[has_root], slopes[has_root]
        gentlest, steepest = (np.abs(slopes.slope) + sign * slopes.spread for sign in (-1, 1))
        is_level = steepest <= sections.noise[:, None]
        steady = gentlest >= (-sections.noise[:, None] if is_last else _STEADY * steepest)
        merits = np.where(steady, 1 + gentlest / steepest.max(axis=1, keepdims=True), 0)
        best = np.where(left, 2.0, -1.0)
        np.minimum.at(best, sections.owners, np.where(is_level, 2, np.nan_to_num(merits)))
        crossings = [] if is_last else self._crossings(sections, slopes, is_level, best)
        self.axes[:, step] = axes = best.argmax(axis=1)
        self.proved &= best.max(axis=1) > 0
        self.sections.append(sections[~is_level[range(len(is_level)), axes[sections.owners]]])
        left[np.arange(len(left)), axes] = False
        base = _on_bottom_and_top(cell, sections, axes, left)
        for axis, planes in enumerate(crossings):
            base = base.joined(planes[axes[planes.owners] == axis])
        return base[self.proved[base.owners]]

    def _crossings(
        self, sections: Sections, slopes: _Slopes, is_level: np.ndarray, merits: np.ndarray
    ) -> list[Sections]:
        """For each axis, where planes cross, seen along it. It has no merit if other graphs may."""
        cell, found = self.cells.cell, []
        pairs = np.array(sections.of(sections.owners))
        kinds = sections.kinds[pairs]
        # A function that is monotone between two faces has no root on both.
        pairs = pairs[:, (pairs[0] < pairs[1]) & ((kinds[0] != kinds[1]) | (kinds[0] == _PLANE))]
        for axis in range(cell.dim if pairs.size else 0):
            first, second = pairs[:, ~is_level[pairs, axis].any(axis=0)]
            # A common root of two functions is a root of any combination.
            ratios = slopes.slope[first, axis] / slopes.slope[second, axis]
            gap, owners = slopes[first].less(ratios, slopes[second]), sections.owners[first]
            noise = sections.noise[first] + np.abs(ratios) * sections.noise[second]
            low, high = gap.ends(cell)
            may_cross, is_plane = ~((low >= -noise) | (high <= noise)), (gap.spread == 0).all(1)
            np.minimum.at(merits[:, axis], owners[may_cross & ~is_plane], 0)
            gap.slope[:, axis] = 0
            corner = gap.centre - gap.slope @ cell.vertices.mean(axis=0)
            along = np.eye(sections.origins.shape[1])[0]
            maps = np.outer(corner, along), gap.slope[:, None] * along[:, None]
            planes = Sections(owners, np.full_like(owners, _PLANE), *maps, noise)
            found.append(planes[may_cross & is_plane])
        return found

    def _enclose(self, sections: Sections) -> tuple[_Slopes, np.ndarray, np.ndarray]:
        """Also returns (m,) bounds below and above the values."""
        faces = Cells(self.cells.cell, sections.origins, sections.jacobians)
        slope, spread = self._gradients(sections, np.zeros((1, *sections.origins.shape)))
        slopes = _Slopes(
            self.values(sections.owners, sections.kinds, faces.centres), slope, *spread
        )
        low, high = slopes.ends(faces.cell)
        for level_set, rows, boxes in self._by_level_set(sections):
            below, above = enclose(level_set.function, *boxes)
            low[rows], high[rows] = np.fmax(low[rows], below), np.fmin(high[rows], above)
        return slopes, low, high

    def _gradients(self, sections: Sections, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(m, dim) centres and (reaches, m, dim) radii of discs that hold the reference slopes."""
        centres, radii = np.zeros(reach.shape[1:]), np.zeros(reach.shape)
        centres[:, 0] = 1
        for level_set, rows, (lower, upper) in self._by_level_set(sections):
            (low, high, _), radius = level_set.gradient.balls(lower, upper, reach[:, rows])
            centres[rows] = (low + high).T / 2
            radii[:, rows] = (high - low).T / 2 + radius.transpose(1, 2, 0)
        return (
            np.einsum("md,mdk->mk", centres, sections.jacobians),
            np.einsum("rmd,mdk->rmk", radii, np.abs(sections.jacobians)),
        )

    def _by_level_set(
        self, sections: Sections
    ) -> Iterator[tuple[LevelSet, np.ndarray, np.ndarray]]:
        """With its sections, and their (2, m, d) boxes."""
        faces = Cells(self.cells.cell, sections.origins, sections.jacobians)
        boxes = np.clip(faces.bounding_boxes(), *self._inside[:, sections.owners])
        for kind in np.unique(sections.kinds[sections.kinds != _PLANE]).tolist():
            rows = sections.kinds == kind
            yield self._level_sets[kind], rows, boxes[:, rows]


def _on_bottom_and_top(
    cell: ReferenceCell, sections: Sections, axes: np.ndarray, left: np.ndarray
) -> Sections:
    """The functions at both ends of each cell's axis, in terms of the axes that are `left`."""
    both = sections[np.repeat(np.arange(len(sections.owners)), 2)]
    rows = np.arange(len(both.owners))
    rise = both.jacobians[rows, :, axes[both.owners]] * (rows % 2)[:, None]
    # The top of a simplex slants: it lies at 1 less the other coordinates.
    jacobians = both.jacobians - (0 if cell.is_box else rise[:, :, None])
    return replace(both, origins=both.origins + rise, jacobians=left[both.owners, None] * jacobians)
