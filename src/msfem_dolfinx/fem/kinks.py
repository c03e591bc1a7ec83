"""The error of quadrature on cells where a formula has a kink or a jump.

The disagreement of two rules says little there: their errors do not fall steadily, and neither
sees a kink between a face and its first point. So such cells are halved around the kink. Rules
are trusted on the smooth pieces, and interval arithmetic bounds the error on the undecided ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.sampling import Projection, Sampler
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid
from msfem_dolfinx.mesh.reference import quadrature

_HALVINGS = 30
_ROUGH_PIECES_PER_CELL = 64
_SMOOTH = 2.0
_CELLS_PER_CHUNK = 16


@dataclass(frozen=True)
class Formula:
    """A function into which interval arithmetic can look.

    Attributes:
        roughness: (cells,) as `Field.roughness`: infinite where there may be a kink or a jump.
        variation: (cells, components) bounds on the difference of two values in a cell.
    """

    sample: Sampler
    roughness: Callable[[Cells], np.ndarray]
    variation: Callable[[Cells], np.ndarray]


def enclose_kinks(
    found: Projection, formula: Formula, cells: Cells, degree: int, among: np.ndarray
) -> None:
    """Raise the error and tail of a projection on those of the numbered cells that have a kink."""
    if not cells.cell.dim or not len(among):
        return
    kinked = among[np.isinf(formula.roughness(cells[among]))]
    points, weights = sampling.rule(cells.cell, degree)
    at_rule = cells.cell.orthonormal(2 * degree, points)
    readings = np.vstack([weights @ at_rule, at_rule])
    for start in range(0, len(kinked), _CELLS_PER_CHUNK):
        at = kinked[start : start + _CELLS_PER_CHUNK]
        moments = at_rule.T * weights @ found.values[at]
        missed, undecided, tail = _residual(formula, cells[at], degree, moments, readings)
        errors = np.abs(readings @ missed) + undecided
        found.mean_error[at], found.error[at] = errors[:, 0], errors[:, 1:]
        found.tail[at] = np.maximum(found.tail[at], tail)


def _residual(
    formula: Formula, cells: Cells, degree: int, moments: np.ndarray, readings: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integrate the formula less the polynomials with (cells, n, components) `moments`.

    Returns the moments of that residual, what the undecided pieces may add to the (m, n)
    `readings` of those moments, and a bound on its mean square.
    """
    cell, count = cells.cell, len(cells)
    halves = (BoxGrid([2] * cell.dim) if cell.is_box else SimplexGrid(cell.dim, 2)).mesh.cells
    # An even count of points per axis keeps them off singularities at round coordinates.
    points, weights = quadrature(cell, 4 * degree + 3)
    missed, tail = np.zeros_like(moments), np.zeros((count, moments.shape[2]))
    undecided = np.zeros((count, len(readings), moments.shape[2]))
    owners = np.repeat(np.arange(count), len(halves))
    pieces = halves[np.tile(np.arange(len(halves)), count)]

    def basis(of: np.ndarray, at: np.ndarray) -> np.ndarray:
        inside = pieces[of].map(at).reshape(-1, cell.dim)
        return cell.orthonormal(2 * degree, inside).reshape(len(of), len(at), -1)

    for halvings in range(1, _HALVINGS + 1):
        wholes, share = cells[owners], len(halves) ** -halvings
        origins = wholes.origins + (wholes.jacobians @ pieces.origins[:, :, None])[:, :, 0]
        images = replace(wholes, origins=origins, jacobians=wholes.jacobians @ pieces.jacobians)
        roughness = formula.roughness(images)
        rough = roughness > _SMOOTH
        crowded = np.bincount(owners[rough], minlength=count) >= _ROUGH_PIECES_PER_CELL
        again = rough & ~crowded[owners] & (halvings < _HALVINGS)
        if len(done := np.flatnonzero(~again)):
            samples, table = (
                sampling.sample(formula.sample, images[done], points),
                basis(done, points),
            )
            rest = samples - table @ moments[owners[done]]
            np.add.at(missed, owners[done], share * table.swapaxes(1, 2) * weights @ rest)
            sizes = np.sqrt(weights @ rest**2)
            if len(last := done[rough[done]]):
                widths = formula.variation(images[last])
                # At and beside a removable singularity, as in sin(x)/x, enclosures say nothing.
                enclosed = np.isfinite(widths) & np.isinf(roughness[last, None])
                widths = np.where(enclosed, widths, np.ptp(samples[rough[done]], axis=1))
                # The projection's kernel, which is nearly affine on so small a piece.
                reach = np.abs(basis(last, cell.vertices) @ readings.T).max(axis=1)
                np.add.at(undecided, owners[last], share * reach[:, :, None] * widths[:, None])
                sizes[rough[done]] += widths
            np.add.at(tail, owners[done], share * sizes**2)
        if not again.any():
            break
        owners = np.repeat(owners[again], len(halves))
        pieces = pieces[np.flatnonzero(again)].subdivided(halves)
    return missed, undecided, tail
