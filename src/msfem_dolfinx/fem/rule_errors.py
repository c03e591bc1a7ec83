"""What Gauss rules can miss of a formula times a polynomial, from the formula's complex balls.

A product rule errs by at most the sum of its errors along each axis. Along one, the integrand is
analytic in a Bernstein ellipse of parameter rho, so n points err by a multiple of rho^-2n
(Trefethen, Approximation Theory and Approximation Practice, Theorems 8.2 and 19.3).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.fem.graphs import Graphs
from msfem_dolfinx.fem.sampling import crest
from msfem_dolfinx.formula.balls import REACHES, ellipse, growth
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import ReferenceCell


@dataclass(frozen=True)
class Decay:
    """With n points along an axis, a rule errs there by at most `scales` rho^-2n, for any reach.

    Attributes:
        scales: (components, axes, reaches, cells).
        rho: (axes, reaches, cells).
    """

    scales: np.ndarray
    rho: np.ndarray

    def __getitem__(self, cells: np.ndarray) -> Decay:
        return Decay(self.scales[..., cells], self.rho[..., cells])

    def counts(self, rules: Mapping[int, float], fewest: int, allowed: np.ndarray) -> np.ndarray:
        """(axes, cells) the points of the first rule that is good enough, or 0.

        Each has so many more than the fewest, and its share of the (components, cells) allowed.
        """
        excess = np.log((self.scales / allowed[:, None, None]).max(axis=0))
        rates, found = 2 * np.log(self.rho), np.zeros(excess[:, 0].shape, dtype=int)
        for more, share in reversed(list(rules.items())):
            found[(excess - (fewest + more) * rates <= np.log(share)).any(axis=1)] = fewest + more
        return found

    def error(self, counts: np.ndarray) -> np.ndarray:
        """(cells, components) of the rules with (axes, cells) points."""
        errors = self.scales * self.rho ** (-2.0 * counts[:, None])
        return np.fmin.reduce(errors, axis=2, initial=np.inf).sum(axis=1).T


def groups(counts: np.ndarray, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, list[int]]]:
    """The chosen cells that have the same (axes, cells) counts, and those."""
    codes = np.ravel_multi_index(tuple(counts), [counts.max() + 1] * len(counts))
    for code in np.unique(codes[chosen]).tolist():
        at = np.flatnonzero(chosen & (codes == code))
        yield at, counts[:, at[0]].tolist()


def axis_reaches(cells: Cells) -> np.ndarray:
    """(axes * reaches, cells, d) for `whole_cells`. All lines of a simplex are taken at once."""
    if cells.cell.is_box:
        lengths = np.abs(cells.jacobians).transpose(2, 0, 1)
    else:
        lengths = np.ptp(cells.cell.vertices @ cells.jacobians.mT, axis=1)[None]
    reaches = (REACHES[:, None, None] * lengths[:, None]).reshape(-1, *lengths.shape[1:])
    return np.broadcast_to(reaches, (len(reaches), *cells.origins.shape))


def whole_cells(cell: ReferenceCell, degree: int, radii: np.ndarray) -> Decay:
    """For `sampling.project`, from (components, axes * reaches, cells) radii.

    On each line the formula is within e of a polynomial of degree 2n - 1 - 2q, whose product with
    the weight the rule integrates exactly. The rest has at most e in the integral and e in the sum.
    """
    reach, rho = REACHES[:, None], ellipse(REACHES[:, None])
    radii = radii.reshape(len(radii), -1, len(REACHES), radii.shape[2])
    # By Cauchy's estimate, the formula moves by radius / 2 reach from a line's middle to its ends.
    scales = radii * (4 * (1 + 1 / (2 * reach)) * rho ** (2 * degree + 1) / (rho - 1))
    scales = np.broadcast_to(scales, (len(radii), cell.dim, *radii.shape[2:]))
    return Decay(scales, np.broadcast_to(rho, scales.shape[1:]))


def unseen(decay: Decay, degree: int, counts: np.ndarray) -> np.ndarray:
    """(cells, components) above the rms of a formula less its interpolant at the rule's points.

    That has degree n - 1, and is exact for the polynomial that is within e.
    """
    return decay.error(counts / 2 + degree)


class CutRule:
    """For a `LevelSetRule`, which is a product rule on patches between the level sets.

    A complex coordinate of one step moves the cuts of the steps within it, and with them the
    points at which the formula and the weight are taken.

    Attributes:
        reaches: (steps * reaches, cells, d) how far those points move in space.
        cuts: (steps, cells) how many there can be on a line.
    """

    def __init__(self, graphs: Graphs, degree: int) -> None:
        cell, (count, dim) = graphs.cells.cell, graphs.axes.shape
        steepness = graphs.steepness(REACHES)
        moves = np.zeros((dim, len(REACHES), count, dim))
        for step, own in enumerate(moves):
            own[..., step] = 1
            if step:
                own[..., step - 1] = steepness[:, :, step - 1, step - 1]
            for inner in reversed(range(step - 1)):
                own[..., inner] = (steepness[:, :, inner] * own)[..., inner + 1 : step + 1].sum(2)
        largest = moves.max(axis=3)
        analytic = np.isfinite(largest)
        moves = (
            np.where(analytic[..., None], moves / largest[..., None], 1) * REACHES[:, None, None]
        )
        edges = np.take_along_axis(np.abs(graphs.cells.jacobians), graphs.axes[:, None], 2)
        self.reaches = np.einsum("srcj,cdj->srcd", moves, edges).reshape(-1, *edges.shape[:2])
        self._rho = rho = ellipse(np.einsum("srcs->src", moves))

        # By the theorems of Bernstein and Walsh, and for a simplex of Baran.
        weight = growth(moves).prod(axis=3) if cell.is_box else growth(moves.sum(axis=3))
        self.cuts = np.array([np.bincount(s.owners, minlength=count) for s in graphs.sections])
        is_inner = np.tri(dim, k=-1)[:, None, None]
        lengths = (1 + 2 * is_inner * moves * (1 + self.cuts.T)).prod(axis=3) / cell.volume
        factors = 32 / 15 * rho**2 / (rho**2 - 1) * weight ** (2 * degree) * lengths
        self._factors = np.where(analytic, factors, np.inf)

    def decay(self, largest: np.ndarray) -> Decay:
        """Of a function times a weight of at most 1, from bounds on it for the `reaches`."""
        scales = largest.reshape(len(largest), *self._rho.shape) * self._factors
        return Decay(np.where(largest.reshape(scales.shape) == 0, 0, scales), self._rho)


def peak_weight(cell: ReferenceCell, degree: int) -> float:
    """The most that a weight can be: a square of mean 1, or any of mean square 1."""
    return max(crest(cell, degree) ** 2, crest(cell, 2 * degree))
