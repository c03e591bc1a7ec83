"""Piecewise polynomials on [0, 1], of which the functions of a voxel are made."""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu

_GRADING = 0.25
"""Each cell toward a corner is this much of the one before; quadratics follow t^p well enough."""
_GAUSS_POINTS = 4
"""Exact for a quadratic times the degree 5 that no fine space exceeds."""


class Line:
    """Lagrange elements on cells of these widths, which are symmetric about the middle.

    Attributes:
        nodes: Near 1 they lack digits, so a function of 1 - t is made by reversing one of t.
        points, roots: The Gauss points, and the roots of their weights.
        value, slope: (points, nodes), times those roots.
    """

    def __init__(self, widths: np.ndarray, degree: int, points: int) -> None:
        own = -np.cos(np.linspace(0, np.pi, degree + 1))
        own, (x, weights) = (own - own[::-1]) / 2, legendre.leggauss(points)
        basis = np.linalg.inv(legendre.legvander(own, degree))
        values, slopes = (legendre.legval(x, c).T for c in (basis, legendre.legder(basis)))
        starts, halves = (np.cumsum(widths) - widths)[:, None], widths[:, None] / 2
        self.nodes = np.append(starts + halves * (1 + own[:-1]), 1)
        self.nodes[: len(self.nodes) // 2 : -1] = 1 - self.nodes[: (len(self.nodes) - 1) // 2]
        self.points = np.ravel(starts + halves * (1 + x))
        self._cells, self._gauss = (starts, 2 * halves), x
        self.roots = np.sqrt(halves * weights).ravel()
        self.value, self.slope = np.zeros((2, len(self.points), len(self.nodes)))
        self._slope_of_differences = np.zeros_like(self.slope[:, 1:])
        for cell, width in enumerate(widths):
            rows, first = slice(points * cell, points * (cell + 1)), degree * cell
            roots, columns = self.roots[rows, None], slice(first, first + degree + 1)
            self.value[rows, columns] = values * roots
            self.slope[rows, columns] = slopes * roots * 2 / width
            sums = np.cumsum(self.slope[rows, columns], axis=1)[:, :-1]
            self._slope_of_differences[rows, first : first + degree] = -sums

    def polynomials(self, degree: int) -> list[tuple[np.ndarray, int, int]]:
        """Two hats and then bubbles, each with the end at which it is 1, and its order.

        Beyond the degree of the cells they are interpolants, which serve as well.
        """
        t = self.nodes
        slopes = (legendre.Legendre.basis(order).deriv() for order in range(1, degree))
        bubbles = (4 * t * t[::-1] * slope(t - t[::-1]) for slope in slopes)
        return [(t[::-1], 0, 0), (t, 1, 0), *((b, 0, m) for m, b in enumerate(bubbles, start=1))]

    def boundary_layer(self, depth: float) -> np.ndarray:
        """exp(-t / depth), less the line through its ends."""
        t = self.nodes
        decay = np.exp(-t / depth)
        return decay - decay[0] * t[::-1] - decay[-1] * t

    def legendre(self, degree: int) -> np.ndarray:
        """(degree + 1, points) orthonormal polynomials, weighted as `value` is."""
        return orthonormal(degree, self.points).T * self.roots

    def legendre_on(self, degree: int, ends: np.ndarray) -> np.ndarray:
        """(n, degree + 1, points) the same for those of (n, 2) intervals, with zeros outside.

        They are projected on each cell's polynomials, so the Gauss rule stays exact.
        """
        (starts, widths), x = self._cells, self._gauss
        first, last = ends.T[:, :, None, None]
        # The cells next to 1 are too small to be told from it.
        low = ((first - starts) / widths).clip(0, 1)
        high = np.where(last < 1, (last - starts) / widths, 1).clip(0, 1)
        nodes, shares = legendre.leggauss(len(x) + degree // 2 + 1)
        local = low + (high - low) * (1 + nodes) / 2
        within = ((starts + widths * local - first) / (last - first)).clip(0, 1)
        tests = orthonormal(degree, within) * ((high - low) * shares / 2)[..., None]
        moments = tests.mT @ orthonormal(len(x) - 1, local)
        values = moments @ orthonormal(len(x) - 1, (1 + x) / 2).T
        return (
            values.swapaxes(1, 2).reshape(len(ends), degree + 1, -1)
            * self.roots
            / np.sqrt(last - first)
        )

    def at_points(self, nodal: np.ndarray, derived: bool) -> np.ndarray:
        """Weighted values or slopes along the last axis. Differences keep a tiny cell's digits."""
        if derived:
            return np.diff(nodal) @ self._slope_of_differences.T
        return nodal @ self.value.T

    def extended(self, trace: np.ndarray, ratio: float) -> np.ndarray:
        """The solution of ratio f_xx + f_yy = 0 that is `trace` on y = 0, and 0 elsewhere."""
        count = len(self.nodes)
        value, slope = (sparse.csr_array(m.T @ m) for m in (self.value, self.slope))
        stiffness = (ratio * sparse.kron(slope, value) + sparse.kron(value, slope)).tocsr()
        inner = np.arange(count**2).reshape(count, count)[1:-1, 1:-1].ravel()
        plane = np.zeros((count, count))
        plane[1:-1, 0] = trace[1:-1]
        flat = plane.reshape(-1)
        factor = splu(stiffness[inner][:, inner].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        flat[inner] = -factor.solve((stiffness @ flat)[inner])
        return plane


def orthonormal(degree: int, t: np.ndarray) -> np.ndarray:
    """(points, degree + 1) Legendre polynomials that are orthonormal on [0, 1]."""
    return legendre.legvander(2 * t - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)


@cache
def plain_line(degree: int, points: int) -> Line:
    return Line(np.ones(1), degree, points)


@cache
def graded_line(layers: int) -> Line:
    """Quadratics on cells that shrink toward both ends."""
    half = np.diff(np.concatenate([[0], 0.5 * _GRADING ** np.arange(layers, 0, -1), [0.3, 0.5]]))
    return Line(np.append(half, half[::-1]), 2, _GAUSS_POINTS)


@lru_cache(maxsize=64)
def extension(layers: int, power: float, ratio: float) -> np.ndarray:
    """The function that is singular at the origin and lives on the edge y = 0."""
    line = graded_line(layers)
    return line.extended(line.nodes**power - line.nodes, ratio)
