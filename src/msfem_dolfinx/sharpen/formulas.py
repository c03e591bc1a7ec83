"""Sharpening the flux alone, where A is a smooth formula on a plane.

A flux varies with A along its own lines, and so may need a much higher degree than the potential.
It gains the curl of a stream function of several degrees more, by the same steps as on voxels.
Any such flux will do, so the steps take A at Gauss points; only the last energy needs its margins.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
from numpy.polynomial import legendre

from msfem_dolfinx.core.parallel import anywhere, together, total
from msfem_dolfinx.estimate.adjoint import SUM_ROUNDING
from msfem_dolfinx.fem.coefficient import sample_coefficient
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grid import lattice_points
from msfem_dolfinx.mesh.reference import quadrature, reference_cell
from msfem_dolfinx.sharpen.lattice import Lattice, conductance
from msfem_dolfinx.sharpen.lines import orthonormal
from msfem_dolfinx.sharpen.pair import Pair
from msfem_dolfinx.sharpen.shapes import SpaceChoice
from msfem_dolfinx.sharpen.space import Space
from msfem_dolfinx.sharpen.stage import Effort
from msfem_dolfinx.sharpen.windows import Planes

_MORE_DEGREES = 4
"""Each gains about a factor of 3 where four cells span a wavelength."""
_POINTS = 11
_STALLED, _MOST_STEPS, _NEAR = 0.02, 200, 1.3
"""Steps end when each gains this share of the square, or the bounds are within the last factor."""
_AGREEMENT = 0.05


class _GaussSpace(Space):
    """Fluxes, with the energy of (cells * points, ...) values of A at the Gauss points.

    The potential's energy takes those `above`, and the flux's the inverse of those `below`.
    """

    def __init__(self, pair: Pair, points: int, above: np.ndarray, below: np.ndarray) -> None:
        lattice, degree = pair.lattice, pair.degree + _MORE_DEGREES
        super().__init__(pair.sides, "flux", SpaceChoice(degree=degree))
        (x, weights), self.per_cell = legendre.leggauss(points), points**2
        t, roots = (1 + x) / 2, np.sqrt(weights / 2)
        fields = np.stack([own.at(lattice_points([t, t])) for own in self.shapes.fields], axis=2)
        self.table = (fields * np.kron(roots, roots)[:, None]).reshape(len(fields), -1)
        self.transposed = np.ascontiguousarray(self.table.T)
        self.tests = reduce(np.kron, [orthonormal(pair.degree, t).T * roots] * 2)
        sizes = _sizes(lattice)
        is_even = len(sizes) == 1
        sizes = sizes if is_even else np.repeat(sizes, self.per_cell, axis=0)
        self.direct = conductance(above, sizes, is_even)
        self.inverse = conductance(below, sizes, is_even).inverse()

    def _points(self, chunk: slice) -> slice:
        return slice(chunk.start * self.per_cell, chunk.stop * self.per_cell)

    def resisted(self, fields: np.ndarray, chunk: slice) -> np.ndarray:
        """W^-1 times (cells, points * 2) fields."""
        return self.inverse.times(fields.reshape(-1, 2, 1), self._points(chunk)).reshape(
            fields.shape
        )

    def fields(self, pair: Pair, chunk: slice) -> tuple[np.ndarray, ...]:
        """(cells, points * 2) of s, grad v and A grad v. The pair has A at the cells' centres."""
        residual, flux = pair.fields(chunk)
        gradient = self.lattice.resistance.times(flux - residual, chunk)
        flux, gradient = ((f @ self.tests).mT.reshape(-1, 2, 1) for f in (flux, gradient))
        driving = self.direct.times(gradient, self._points(chunk))
        return tuple(field.reshape(len(residual), -1) for field in (flux, gradient, driving))

    def squares(self, pair: Pair, x: np.ndarray) -> np.ndarray:
        """(2, cells) of the residual, without and with the correction x.

        Term by term, since A and A^-1 have margins and so are not each other's inverse.
        """
        squares = np.zeros((2, len(self.lattice.places)))
        for chunk in self.lattice.chunks():
            before, gradient, driving = self.fields(pair, chunk)
            for at, flux in enumerate((before, before - self.project(x, chunk, self.table))):
                energies = np.vecdot(flux, self.resisted(flux, chunk)) + np.vecdot(
                    gradient, driving
                )
                squares[at, chunk] = (1 + SUM_ROUNDING) * energies - 2 * np.vecdot(flux, gradient)
        return squares

    def _apply(self, p: np.ndarray, q: np.ndarray, planes: Planes | None) -> float:
        energy, picks = 0.0, np.eye(self.shapes.width)
        for chunk in self.lattice.chunks():
            fields = self.project(p, chunk, picks) @ self.table
            resisted = self.resisted(fields, chunk) / self.unit
            self.add_load(q, chunk, resisted @ self.transposed, picks)
            energy += np.vdot(fields, resisted)
        return float(energy)

    def _add_blocks(self, entries: np.ndarray, of_sites: np.ndarray) -> None:
        picks = np.eye(self.shapes.width)
        for chunk in self.lattice.chunks():
            diagonals = self.inverse.diagonal(self._points(chunk)).reshape(-1, 2 * self.per_cell)
            self.add_load(entries, chunk, diagonals @ self.transposed**2 / self.unit, picks)


def _sizes(lattice: Lattice) -> np.ndarray:
    """(cells, d), or (1, d) if they are alike. That saves memory, and makes use of a period."""
    sizes = lattice.voxel_sizes()
    return sizes[:1] if np.allclose(sizes, sizes[:1], 1e-12, 0) else sizes


def _cells(lattice: Lattice) -> Cells:
    """Those of this rank's block."""
    own = zip(lattice.faces, lattice.blocks.ranges, strict=True)
    origins, sizes = lattice_points([faces[along] for faces, along in own]), _sizes(lattice)
    return Cells(reference_cell("quadrilateral"), origins, sizes[:, :, None] * np.eye(2))


def _sampled(pair: Pair, medium: Medium, cells: Cells) -> _GaussSpace:
    points = cells.map(quadrature(cells.cell, 2 * _POINTS - 1)[0])
    with together(pair.lattice.comm):
        values = medium.sample(points.reshape(-1, 2))
    return _GaussSpace(pair, _POINTS, values, values)


def _with_margins(pair: Pair, medium: Medium, cells: Cells) -> _GaussSpace | None:
    """None if the quadrature of A cannot be bounded. Collective."""
    comm, degree = pair.lattice.comm, pair.degree + _MORE_DEGREES
    both, is_bounded = [np.ones(0)] * 2, True
    with together(comm):
        if len(cells):
            found = sample_coefficient(medium, cells, degree)
            shape = {1: (-1,), 2: (-1, 2), 4: (-1, 2, 2)}[found.direct.shape[2]]
            points = len(cells), (2 * degree + 1) ** 2, found.direct.shape[2]
            above, inverse = (
                np.broadcast_to(a, points).reshape(shape) for a in (found.direct, found.inverse)
            )
            both = [above, np.linalg.inv(inverse) if inverse.ndim == 3 else 1 / inverse]
            is_bounded = found.resolved
    return None if anywhere(comm, not is_bounded) else _GaussSpace(pair, 2 * degree + 1, *both)


def improve_flux(
    pair: Pair, medium: Medium, square: float, least: float, effort: Effort
) -> tuple[float, int, np.ndarray | None]:
    """A smaller bound than `square` on the squared residual, if any, and the steps. Collective.

    A smaller one comes with the share of it that each cell of the whole lattice has.

    Args:
        pair: One case, with its flux as the second field.
        least: What no flux can take the square below.
    """
    cells = _cells(pair.lattice)
    if anywhere(pair.lattice.comm, medium.is_cut(*cells.bounding_boxes())):
        return square, 0, None  # it is then the potential that falls short
    space = _sampled(pair, medium, cells)
    x, load, picks = space.zeros(), space.zeros(), np.eye(space.shapes.width)
    for chunk in pair.lattice.chunks():
        flux, _, driving = space.fields(pair, chunk)
        resisted = space.resisted(flux - driving, chunk) / space.unit
        space.add_load(load, chunk, resisted @ space.transposed, picks)
    space.numbering.add_shared(load)
    left, steps = square, 0
    for steps, gain in enumerate(space.steps(x, load, space.preconditioner()), start=1):
        left -= gain * space.unit
        stalled = gain * space.unit < _STALLED * left or left < _NEAR**2 * least
        if steps >= (effort.steps or _MOST_STEPS) or (stalled and effort.steps is None):
            break
    space.make_conforming(x)
    if (bounded := _with_margins(pair, medium, cells)) is None:
        return square, steps, None
    lattice, by_cell = pair.lattice, bounded.squares(pair, x)
    before, after = total(lattice.comm, by_cell.sum(axis=1))
    # The online stage's square allows for the rounding of its fields. What it has more of stays.
    unseen = abs(square - before)
    if unseen > _AGREEMENT * square:
        return square, steps, None
    if not (improved := after + unseen) < square:
        return square, steps, None
    shares = np.zeros([len(along) - 1 for along in lattice.faces])
    own = shares[tuple(lattice.blocks.ranges)]
    own[...] = np.maximum(by_cell[1], 0).reshape(own.shape)
    shares = total(lattice.comm, shares)
    return improved, steps, shares / (shares.sum() or 1)
