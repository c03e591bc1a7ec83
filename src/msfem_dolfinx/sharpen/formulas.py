"""Sharpening the flux alone, where A is a smooth formula on a plane.

A flux varies with A along its own lines, and so may need a much higher degree than the potential.
It gains the curl of a stream function of several degrees more, by the same steps as on voxels.
The energies are Gauss sums, which a second rule checks.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from msfem_dolfinx.fem.sampling import TOLERANCE
from msfem_dolfinx.media import Medium
from msfem_dolfinx.parallel import together, total
from msfem_dolfinx.sharpen.corrections import Pair
from msfem_dolfinx.sharpen.lattice import Lattice, conductance
from msfem_dolfinx.sharpen.shapes import Enrichment
from msfem_dolfinx.sharpen.space import Space
from msfem_dolfinx.sharpen.stage import Effort

_MORE_DEGREES = 4
"""Each gains about a factor of 3 where four cells span a wavelength."""
_POINTS = 11, 16
"""Of the rule for the steps and of the finer one."""
_STALLED, _MOST_STEPS, _NEAR = 0.02, 200, 2.0
"""Steps end when each gains this share of the square, or the bounds are within the last factor."""
_AGREEMENT = 0.05


class _GaussSpace(Space):
    """Fluxes, with the energy of the medium itself at the Gauss points."""

    def __init__(self, pair: Pair, medium: Medium, points: int) -> None:
        lattice, degree = pair.lattice, pair.degree + _MORE_DEGREES
        super().__init__(
            lattice, "flux", Enrichment(degree=degree, points=points), pair.held["flux"]
        )
        line, self.per_cell = self.shapes.line, points**2
        self.table = self.shapes.values
        self.transposed = np.ascontiguousarray(self.table.T)
        self.weights = np.outer(line.roots, line.roots).ravel() ** 2
        self.tests = reduce(np.kron, [line.legendre(pair.degree)] * 2)
        along = [
            (faces[own][:, None] + sizes[:, None] * line.points)
            for faces, own, sizes in zip(
                lattice.faces, lattice.blocks.ranges, lattice.sizes, strict=True
            )
        ]
        x, y = np.broadcast_arrays(along[0][:, None, :, None], along[1][None, :, None, :])
        with together(lattice.comm):
            values = medium.sample(np.column_stack([x.ravel(), y.ravel()]))
        self.direct = conductance(values, np.repeat(lattice.voxel_sizes(), self.per_cell, axis=0))
        self.inverse = self.direct.inverse()

    def _points(self, chunk: slice) -> slice:
        return slice(chunk.start * self.per_cell, chunk.stop * self.per_cell)

    def resisted(self, fields: np.ndarray, chunk: slice) -> np.ndarray:
        """W^-1 times (cells, points * 2) fields."""
        return self.inverse.times(fields.reshape(-1, 2, 1), self._points(chunk)).reshape(
            fields.shape
        )

    def residual(self, pair: Pair, chunk: slice) -> np.ndarray:
        """(cells, points * 2) of s - A grad v. The pair's own has A at the cells' centres."""
        residual, flux = pair.fields(chunk)
        gradient = self.lattice.resistance.times(flux - residual, chunk)
        flux, gradient = ((f @ self.tests).mT.reshape(-1, 2, 1) for f in (flux, gradient))
        driving = self.direct.times(gradient, self._points(chunk))
        return (flux - driving).reshape(len(residual), -1)

    def means(self) -> np.ndarray:
        """(cells, 4) of the diagonals of W and of W^-1."""
        diagonals = np.hstack([self.direct.diagonal(), self.inverse.diagonal()])
        return self.weights @ diagonals.reshape(-1, self.per_cell, 4)

    def squares(self, pair: Pair, x: np.ndarray) -> np.ndarray:
        """Of the residual, without and with the correction x. Collective."""
        sums = np.zeros(2)
        for chunk in self.lattice.chunks():
            before = self.residual(pair, chunk)
            after = before - self.project(x, chunk, self.table)
            sums += [np.vdot(field, self.resisted(field, chunk)) for field in (before, after)]
        return total(self.lattice.comm, sums)

    def _apply(self, p: np.ndarray, q: np.ndarray) -> float:
        energy, picks = 0.0, np.eye(self.shapes.width)
        for chunk in self.lattice.chunks():
            fields = self.project(p, chunk, picks) @ self.table
            resisted = self.resisted(fields, chunk) / self.unit
            self.add_load(q, chunk, resisted @ self.transposed, picks)
            energy += np.vdot(fields, resisted)
        return float(energy)

    def _add_blocks(self, entries: np.ndarray) -> None:
        picks = np.eye(self.shapes.width)
        for chunk in self.lattice.chunks():
            diagonals = self.inverse.diagonal(self._points(chunk)).reshape(-1, 2 * self.per_cell)
            self.add_load(entries, chunk, diagonals @ self.transposed**2 / self.unit, picks)


def _is_smooth(medium: Medium, lattice: Lattice) -> bool:
    """Whether no cell of this block can hold a kink or a jump. Of a callable that is not known."""
    own = zip(lattice.faces, lattice.blocks.ranges, strict=True)
    lines = [faces[along.start : along.stop + 1] for faces, along in own]
    corners = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    lower, upper = corners[:-1, :-1].reshape(-1, 2), corners[1:, 1:].reshape(-1, 2)
    return not len(lower) or bool(np.isfinite(medium.roughness(lower, upper)).all())


def improve_flux(
    pair: Pair, medium: Medium, square: float, least: float, effort: Effort
) -> tuple[float, int]:
    """A smaller bound than `square` on the squared residual, if any, and the steps. Collective.

    Args:
        pair: One case, with its flux as the second field.
        least: What no flux can take the square below.
    """
    comm = pair.lattice.comm
    if not all(comm.allgather(_is_smooth(medium, pair.lattice))):
        return square, 0
    space, finer = (_GaussSpace(pair, medium, points) for points in _POINTS)
    if not all(comm.allgather(np.allclose(space.means(), finer.means(), TOLERANCE, 0))):
        return square, 0
    x, load, picks = space.zeros(), space.zeros(), np.eye(space.shapes.width)
    for chunk in pair.lattice.chunks():
        resisted = space.resisted(space.residual(pair, chunk), chunk) / space.unit
        space.add_load(load, chunk, resisted @ space.transposed, picks)
    left, steps = square, 0
    for steps, gain in enumerate(space.steps(x, load), start=1):
        left -= gain * space.unit
        stalled = gain * space.unit < _STALLED * left or left < _NEAR**2 * least
        if steps >= (effort.steps or _MOST_STEPS) or (stalled and effort.steps is None):
            break
    space.make_conforming(x)
    before, after = np.transpose([rule.squares(pair, x) for rule in (space, finer)])
    # The online stage's square has the upper ends of A and A^-1. What it has more of stays.
    unseen = np.abs(square - before[1])
    if unseen > _AGREEMENT * square:
        return square, steps
    return min(after.max() + np.ptp(after) + unseen, square), steps
