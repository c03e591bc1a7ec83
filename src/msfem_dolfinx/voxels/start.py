"""The pair of an upscaling experiment, straight from the voxels and with no offline stage.

The flux is the balanced two-point flux, in the lowest Raviart-Thomas space. The potential u_H is
multilinear on each voxel: it starts as the mean of the two-point potential around each vertex,
and a few sweeps bring it close to the best such function.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from functools import cached_property, reduce

import numpy as np

from msfem_dolfinx.sharpen.corrections import Pair, field_roundoff, relax
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.shapes import Side, SpaceChoice
from msfem_dolfinx.sharpen.space import Space
from msfem_dolfinx.voxels.two_point import TwoPoint

_STALLED = 5e-3
"""The sweeps end when one gains less than this share of the remaining gap."""
_SWEEPS = 500
_EPS = np.finfo(np.float64).eps


class PiecesStart:
    """One case per driven axis, with a unit mean gradient or a unit flux along it. Collective.

    All ranks call `poll` between the steps. It may raise, on all of them.

    Attributes:
        nodal: (k, nodes) the unknowns of u_H less its affine part, in `space`.
        fluxes: For each case, (d, *padded) fluxes through the face below each voxel.
        leak: (k,) bounds the distance of each flux from one that balances exactly.
    """

    def __init__(
        self,
        lattice: Lattice,
        conditions: str,
        driven: list[int],
        poll: Callable[[], None] = lambda: None,
    ) -> None:
        self.lattice, self.driven, self.by_flux = lattice, driven, conditions == "flux"
        self.conditions, dim = conditions, lattice.dim
        self.held = np.full((dim, 2), conditions == "linear")
        self.held[driven[0]] |= conditions == "fixed"
        self.corners = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
        with closing(TwoPoint(lattice, self.held, poll)) as problem:
            solved = [problem.solve(axis, self.by_flux) for axis in driven]
            self.leak = np.array([problem.pieces.leak(flux) for _, flux in solved])
            self.coarse_dofs = problem.pieces.size
        del problem
        self.fluxes = [flux for _, flux in solved]
        self.space = Space(lattice, "potential", SpaceChoice(degree=1), self.held)
        self.nodal = np.array(
            [self._vertex_means(phi, axis) for (phi, _), axis in zip(solved, driven, strict=True)]
        )
        del solved
        poll()
        self._sweep(poll)

    def _vertex_means(self, phi: np.ndarray, axis: int) -> np.ndarray:
        """Weighted by conductance, so that a good conductor keeps its small gradient."""
        space, lattice = self.space, self.lattice
        ones = self.corner_table.sum(axis=1)
        table = np.array([ones, self.corner_table @ (0.5 - self.corners[:, axis])])
        sums = space.zeros(2)
        for chunk in lattice.chunks():
            weights = lattice.conductance.diagonal(chunk).sum(axis=1)[:, None] / space.unit
            steps = lattice.voxel_sizes(chunk)[:, axis] * (not self.by_flux)
            space.add_load(sums[0], chunk, weights * np.column_stack([phi[chunk], steps]), table)
            space.add_load(sums[1], chunk, weights, table[:1])
        for row in sums:
            space.numbering.add_shared(row)
        # A halo's voxel may give this rank a vertex that none of its own touches.
        means = np.divide(sums[0], sums[1], np.zeros(space.size), where=sums[1] > 0)
        space.make_conforming(means)
        return means

    @cached_property
    def corner_table(self) -> np.ndarray:
        """(width, 2^d) picks the values at a voxel's corners, in Basix order."""
        return np.eye(self.space.shapes.width, len(self.corners))

    def _sweep(self, poll: Callable[[], None]) -> None:
        pair = self.pair(with_data=False)
        gaps = np.diag(pair.gram)

        def watch(case: int, gains: list[float]) -> bool:
            poll()
            remaining = gaps[case] - sum(gains)
            return len(gains) >= _SWEEPS or max(gains[-2:]) < _STALLED * remaining

        steps, factors = relax(pair, self.space, watch)
        self.nodal += steps * factors[:, None]

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From corners to differences along the edges, from those to a gradient's Legendre
        coefficients, and from the faces to a flux's. No axis gets the rounding of another."""
        dim, line = self.lattice.dim, np.array([[1, -(3**-0.5)], [1, 3**-0.5]]) / 2
        edges, gradients, fluxes = [], [], []
        for axis in range(dim):
            for lower in np.flatnonzero(self.corners[:, axis] == 0):
                edges.append(np.eye(2**dim)[lower + 2**axis] - np.eye(2**dim)[lower])
                factors = [line[end] for end in self.corners[lower]]
                factors[axis] = np.array([1, 0])
                gradients.append(reduce(np.kron, factors, np.eye(dim)[axis]))
            for end in (0, 1):
                factors = [line[end] if a == axis else np.array([1, 0]) for a in range(dim)]
                fluxes.append(reduce(np.kron, factors, np.eye(dim)[axis]))
        return np.transpose(edges), np.array(gradients), np.array(fluxes)

    def corner_values(self, case: int, chunk: slice) -> np.ndarray:
        """(voxels, 2^d) of u_H less its affine part."""
        return self.space.project(self.nodal[case], chunk, self.corner_table)

    def face_fluxes(self, case: int, places: np.ndarray) -> np.ndarray:
        """(voxels, 2 d) through the faces below and above, axis by axis."""
        fluxes, strides = self.fluxes[case], self.lattice.blocks.strides
        firsts = np.arange(len(strides)) * fluxes[0].size
        return fluxes.reshape(-1).take(
            places[:, None] + np.column_stack([firsts, firsts + strides]).ravel()
        )

    def fields(self, chunk: slice, with_data: bool = True) -> np.ndarray:
        """The residuals, then the fields that have the given data: A grad u_H, or else s."""
        lattice, cases = self.lattice, len(self.driven)
        edges, gradients, fluxes = self._tables
        shape = chunk.stop - chunk.start, lattice.dim, -1
        fields = np.empty(((1 + with_data) * cases, shape[0], lattice.dim, 2**lattice.dim))
        for case, axis in enumerate(self.driven):
            differences = self.corner_values(case, chunk) @ edges
            if not self.by_flux:
                along = differences.reshape(shape)[:, axis]
                along += lattice.voxel_sizes(chunk)[:, [axis]]
            driving = lattice.conductance.times((differences @ gradients).reshape(shape), chunk)
            flux = (self.face_fluxes(case, lattice.places[chunk]) @ fluxes).reshape(shape)
            np.subtract(flux, driving, out=fields[case])
            if with_data:
                fields[cases + case] = flux if self.by_flux else driving
        return fields

    def pair(self, with_data: bool = True) -> Pair:
        lattice, cases = self.lattice, len(self.driven)
        # A difference along the gradient cancels in a good conductor, and keeps these digits.
        longest = np.array([lattice.all_sizes[axis].max() for axis in self.driven])
        digits = 8 * _EPS * longest * np.sqrt(lattice.extremes[1] * lattice.count)
        given: Side = "flux" if self.by_flux else "potential"
        return Pair(
            lattice,
            cases,
            (1 + with_data) * cases,
            1,
            lambda chunk: self.fields(chunk, with_data),
            {"potential": self.held, "flux": ~self.held},
            field_roundoff(digits * (not self.by_flux), self.leak, given if with_data else None),
            np.zeros(cases),
        )
