"""A box's edge in curved tetrahedra, where no rule can follow two surfaces that cross.

On a small piece of a cell, F is within some distance of the affine map of its corners. What that
map takes into the box, shrunk by the distance, is integrated exactly. What it takes into the box
grown by as much bounds the rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.charts import Chart
from msfem_dolfinx.fem.sampling import Projection
from msfem_dolfinx.media import bernstein
from msfem_dolfinx.mesh.clip import clip
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import quadrature
from msfem_dolfinx.problem.loads import BoxSource

# Neither decides whether the bounds hold. The distance falls as the square of the pieces' size.
_TARGET = 1e-4  # of the cell's or the box's size
_MOST_PIECES = 8  # along an edge


@dataclass(frozen=True, eq=False)
class ClippedBox:
    """A source times det J, on the cells of a chart."""

    source: BoxSource
    chart: Chart

    def project(self, degree: int) -> Projection:
        cell, count = self.chart.straight.cell, len(self.chart.straight)
        found = (self._inside(self.chart[np.array([at])], degree) for at in range(count))
        moments, shares = map(np.array, zip(*found, strict=True))
        most = self.chart.densities[:, 1]
        values = moments @ cell.orthonormal(2 * degree, sampling.rule(cell, degree)[0]).T
        whole = Projection.exact(values[:, :, None])
        squares = np.maximum(most * moments[:, 0] - (moments**2).sum(axis=1), 0)
        whole.tail[:, 0] = (np.sqrt(squares) + most * np.sqrt(shares)) ** 2
        whole.mean_error[:, 0] = most * shares
        whole.drift[:, 0] = sampling.crest(cell, 2 * degree) * most * shares
        whole.error[:] = sampling.crest(cell, degree) ** 2 * whole.mean_error[:, None]
        return whole.times(np.array(self.source.value))

    def _inside(self, chart: Chart, degree: int) -> tuple[np.ndarray, float]:
        """The moments of det J over what is surely inside one cell, and the share in doubt."""
        cell, box, order = chart.straight.cell, self.source.box, chart.order
        size = min(chart.straight.diameters[0], np.ptp(box, axis=0).min())
        count = np.ceil(np.sqrt(np.abs(chart.shifts).max() / (_TARGET * size)))
        pieces = sampling.even_grid(cell, int(min(count, _MOST_PIECES))).mesh.cells

        def on_chart(reference: np.ndarray) -> np.ndarray:
            return chart.cells.map(reference.reshape(-1, cell.dim))[0]

        lattice = bernstein.lattice(cell.dim, order)
        corners = chart.places(on_chart(pieces.map(cell.vertices))).reshape(len(pieces), -1, 3)
        nodes = chart.places(on_chart(pieces.map(lattice[:, 1:]))).reshape(len(pieces), -1, 3)
        offsets = bernstein.from_lattice(cell.dim, order) @ (nodes - lattice @ corners)
        ends = np.array([offsets.min(axis=(0, 1)), offsets.max(axis=(0, 1))])
        flat = Cells.from_corners(cell, corners)
        (rows, inner), (_, outer) = clip(flat, box - ends), clip(flat, box - ends[::-1])
        shares, doubt = (own.measures / (cell.volume * len(pieces)) for own in (inner, outer))

        points, weights = quadrature(cell, 2 * degree + cell.dim * (order - 1))
        reference = pieces.origins[rows, None] + inner.map(points) @ pieces[rows].jacobians.mT
        densities = np.outer(shares, weights).ravel() * chart.ratios(on_chart(reference))
        moments = densities @ cell.orthonormal(2 * degree, reference.reshape(-1, cell.dim))
        return moments, max(doubt.sum() - shares.sum(), 0.0)
