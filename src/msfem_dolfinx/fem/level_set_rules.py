"""Gauss rules that follow level sets through boxes and simplices, by Saye's dimension reduction.

    integral over a cell  =  integral over its base of (the integral along an axis).

Each line is cut at the roots that `Graphs` has isolated. Every integrand is then smooth between
the cuts, so the rules converge as fast as they do on a cell that nothing cuts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from msfem_dolfinx.fem.graphs import Graphs, Sections

_MOST_ITERATIONS = 100


@dataclass(frozen=True)
class _Lines:
    """The segments of one step's lines.

    Attributes:
        starts: (lines,) the first segment of each.
        positions, weights: (segments, points).
    """

    starts: np.ndarray
    positions: np.ndarray
    weights: np.ndarray


class LevelSetRule:
    """A rule on the `chosen` cells, with `counts` points on a segment, from the innermost step.

    Attributes:
        points: (m, d) in space, cell by cell.
        owners: (m,) the position of each one's cell in `chosen`.
        weights: (m,) positive, with the sum 1 on each cell.
    """

    def __init__(self, graphs: Graphs, chosen: np.ndarray, counts: Sequence[int]) -> None:
        cells, self._axes = graphs.cells[chosen], graphs.axes[chosen]
        self._cell, self._steps = cells.cell, list[_Lines]()
        owners, local = np.arange(len(chosen)), np.zeros(self._axes.shape)
        points, weights = cells.origins, np.full(len(chosen), 1 / cells.cell.volume)
        for step in reversed(range(cells.cell.dim)):
            axes = self._axes[owners, step]
            lengths = np.ones(len(local)) if cells.cell.is_box else 1 - local.sum(axis=1)
            cut, roots = _roots(graphs, graphs.sections[step], chosen[owners], local, axes, lengths)
            lines, found = _segments(lengths, cut, roots, counts[step])
            self._steps.insert(0, found)
            directions = cells.jacobians[owners[lines], :, axes[lines]][:, None]
            points = points.take(lines, axis=0)[:, None] + found.positions[:, :, None] * directions
            points = points.reshape(-1, points.shape[2])
            weights = (weights[lines, None] * found.weights).ravel()
            lines = np.repeat(lines, counts[step])
            owners = owners[lines]
            if step:
                local = local[lines]
                local[np.arange(len(lines)), axes[lines]] = found.positions.ravel()
        self.points, self.owners, self.weights = points, owners, weights

    def condensed(self, values: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """A short rule for the integrals of (m, components) values times polynomials.

        Returns (cells, n, dim) reference points and their (cells, n, components) weights. They give
        what this rule does, for polynomials of at most `degree` along each axis.
        """
        nodes, to_lagrange = _lagrange(degree)
        sums = values / self._cell.volume
        for lines in self._steps:
            table = legvander(2 * lines.positions.ravel() - 1, degree) @ to_lagrange
            table = table.reshape(*lines.weights.shape, -1) * lines.weights[:, :, None]
            sums = table.swapaxes(1, 2) @ sums.reshape(*lines.weights.shape, -1)
            sums = np.add.reduceat(sums, lines.starts)
        steps = np.stack(np.meshgrid(*[nodes] * self._cell.dim, indexing="ij")[::-1], axis=-1)
        points = steps.reshape(-1, self._cell.dim)[:, np.argsort(self._axes)].swapaxes(0, 1)
        return points, sums.reshape(len(points), -1, values.shape[1])


@cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = leggauss(count)
    return (points + 1) / 2, weights / 2


@cache
def _lagrange(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and the Legendre coefficients of their Lagrange polynomials."""
    nodes = _gauss(degree + 1)[0]
    return nodes, np.linalg.inv(legvander(2 * nodes - 1, degree))


def _segments(
    lengths: np.ndarray, cut: np.ndarray, roots: np.ndarray, count: int
) -> tuple[np.ndarray, _Lines]:
    """Each segment's line, and their Gauss rules, where the lines `cut` have those roots."""
    lines = np.concatenate([np.arange(len(lengths)), cut])
    starts = np.concatenate([np.zeros(len(lengths)), roots])
    order = np.lexsort((starts, lines))
    lines, starts = lines[order], starts[order]
    is_last = np.append(lines[1:] != lines[:-1], True)
    widths = np.where(is_last, lengths[lines], np.roll(starts, -1)) - starts
    lines, starts, widths = (part[(widths > 0) | is_last] for part in (lines, starts, widths))
    points, weights = _gauss(count)
    firsts = np.searchsorted(lines, np.arange(len(lengths)))
    return lines, _Lines(
        firsts, starts[:, None] + np.outer(widths, points), np.outer(widths, weights)
    )


def _roots(
    graphs: Graphs,
    sections: Sections,
    owners: np.ndarray,
    feet: np.ndarray,
    axes: np.ndarray,
    lengths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The lines that are cut, and where. They start at reference points, in the cells `owners`.

    By false position in Anderson and Bjorck's form, which keeps each root between two points.
    """
    lines, at = sections.of(owners)
    sections = sections[at]
    origins = sections.origins + (sections.jacobians @ feet[lines, :, None])[:, :, 0]
    directions = sections.jacobians[np.arange(len(lines)), :, axes[lines]]

    def values(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        points = origins.take(rows, axis=0) + positions[:, None] * directions.take(rows, axis=0)
        return graphs.values(sections.owners[rows], sections.kinds[rows], points)

    rows, kept, latest = np.arange(len(lines)), np.zeros(len(lines)), lengths[lines]
    at_kept, at_latest = values(rows, kept), values(rows, latest)
    rounding = graphs.rounding[sections.owners]
    noise = rounding * np.abs(at_latest - at_kept) / 4
    rows = cut = np.flatnonzero(np.sign(at_kept) * np.sign(at_latest) < 0)
    for _ in range(_MOST_ITERATIONS):
        if not len(rows):
            break
        a, b, at_a, at_b = kept[rows], latest[rows], at_kept[rows], at_latest[rows]
        latest[rows] = new = b + (a - b) * (at_b / (at_b - at_a))
        at_latest[rows] = at_new = values(rows, new)
        crossed, gain = np.sign(at_new) != np.sign(at_b), 1 - at_new / at_b
        kept[rows] = np.where(crossed, b, a)
        at_kept[rows] = np.where(crossed, at_b, at_a * np.where(gain > 0, gain, 0.5))
        rows = rows[(np.abs(at_new) > noise[rows]) & (np.abs(new - kept[rows]) > rounding[rows])]

    # Where a function is flat, as at a triple root, a small value proves nothing: a sign does.
    rows = cut[(np.abs(kept - latest) > rounding)[cut] & (at_latest[cut] != 0)]
    new = latest[rows] + np.sign(kept - latest)[rows] * rounding[rows]
    while len(rows):
        crossed = np.sign(values(rows, new)) != np.sign(at_latest[rows])
        kept[rows[crossed]], latest[rows[~crossed]] = new[crossed], new[~crossed]
        rows = rows[np.abs(kept[rows] - latest[rows]) > 1.5 * rounding[rows]]
        new = (kept[rows] + latest[rows]) / 2
    return lines[cut], latest[cut]
