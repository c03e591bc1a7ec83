"""The error of quadrature on cells where a formula has a kink or a jump.

The disagreement of two rules says little there: their errors do not fall steadily, and neither
sees a kink between a face and its first point. So such cells are halved around the kink. Rules
are trusted on the smooth parts, and an enclosure bounds the error on what is left.
"""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid
from msfem_dolfinx.mesh.reference import quadrature
from msfem_dolfinx.problem.loads import Datum, evaluate

_HALVINGS = 30
_ROUGH_PARTS_PER_CELL = 64
_SMOOTH = 2.0
_CELLS_PER_CHUNK = 16


def kink_errors(datum: Datum, cells: Cells, degree: int, values: np.ndarray) -> np.ndarray:
    """(cells,) bounds on the mean of (datum - values) v, for polynomials |v| <= 1 of the degree.

    `values` (cells, points) are those of the projection at the fixed rule. The result is zero on
    smooth cells, and for a callable, whose kinks cannot be located.
    """
    errors = np.zeros(len(cells))
    if datum.key is None or datum.degree is not None or not cells.cell.dim:
        return errors
    kinked = np.flatnonzero(np.isinf(datum.roughness(*cells.bounding_boxes())))
    for start in range(0, len(kinked), _CELLS_PER_CHUNK):
        at = kinked[start : start + _CELLS_PER_CHUNK]
        points, weights = sampling.rule(cells.cell, degree)
        given = values[at] * weights @ cells.cell.orthonormal(degree, points)
        moments, open_ = _moments(datum, cells[at], degree)
        errors[at] = np.linalg.norm(moments - given, axis=1) + open_
    return errors


def _moments(datum: Datum, cells: Cells, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's moments, and what its last rough parts leave open of its mean."""
    cell, count = cells.cell, len(cells)
    halves = (BoxGrid([2] * cell.dim) if cell.is_box else SimplexGrid(cell.dim, 2)).mesh.cells
    # An even count of points per axis keeps them off singularities at round coordinates.
    points, weights = quadrature(cell, 7 if degree <= 2 else 11)
    moments = np.zeros((count, cell.orthonormal(degree, points).shape[1]))
    open_ = np.zeros(count)
    owners = np.repeat(np.arange(count), len(halves))
    parts = halves[np.tile(np.arange(len(halves)), count)]
    for halvings in range(1, _HALVINGS + 1):
        maps = cells[owners].jacobians
        origins = cells.origins[owners] + (maps @ parts.origins[:, :, None])[:, :, 0]
        images, share = Cells(cell, origins, maps @ parts.jacobians), len(halves) ** -halvings
        lower, upper = images.bounding_boxes()
        roughness = datum.roughness(lower, upper)
        rough = roughness > _SMOOTH
        crowded = np.bincount(owners[rough], minlength=count) >= _ROUGH_PARTS_PER_CELL
        again = rough & ~crowded[owners] & (halvings < _HALVINGS)
        if len(done := np.flatnonzero(~again)):
            samples = sampling.sample(lambda x, _: evaluate(datum, x), images[done], points)[
                :, :, 0
            ]
            basis = cell.orthonormal(degree, parts[done].map(points).reshape(-1, cell.dim))
            found = (samples * weights)[:, None] @ basis.reshape(len(done), len(points), -1)
            np.add.at(moments, owners[done], share * found[:, 0])
            if len(last := done[rough[done]]):
                enclosure = datum.enclose(lower[last], upper[last])
                assert enclosure is not None, "a formula has enclosures"
                widths = enclosure[1] - enclosure[0]
                # At and beside a removable singularity, as in sin(x)/x, enclosures say nothing.
                enclosed = np.isfinite(widths) & np.isinf(roughness[last])
                widths = np.where(enclosed, widths, np.ptp(samples[rough[done]], axis=1))
                np.add.at(open_, owners[last], share * widths)
        if not again.any():
            break
        owners = np.repeat(owners[again], len(halves))
        parts = parts[np.flatnonzero(again)].subdivided(halves)
    return moments, open_
