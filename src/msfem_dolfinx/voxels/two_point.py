"""Balanced fluxes through the voxels' faces, by a two-level method with two-point fluxes.

The potential is x_a + phi, for a unit gradient along the axis a. With one value of phi per voxel,
the flux through a face is T (phi_above - phi_below + the distance of the centres along a), where T
is the transmissibility of the two half voxels. Conjugate gradients alternate a Jacobi sweep with
the coarse problem of the pieces, and a tree takes up the imbalance that they leave.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np

from petsc4py import PETSc

from msfem_dolfinx.core.kernels import call
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.voxels.pieces import PieceNetwork

_TOLERANCE = 1e-8
"""Of the squared residual over the energy. The tree's long paths amplify it some thousand times."""
_ROUND = 1e-12
"""What one round of iterations may gain before the residual is computed afresh."""
_ROUNDS, _ITERATIONS = 4, 2000


class TwoPoint:
    """The problems that share one set of held sides. Collective, and to be closed.

    Args:
        held: (d, 2) the sides on which phi is zero. The others have a given flux, or are periodic.
        poll: Called by all ranks before each iteration. It may raise, on all of them.
    """

    def __init__(
        self, lattice: Lattice, held: np.ndarray, poll: Callable[[], None] = lambda: None
    ) -> None:
        self.lattice, blocks = lattice, lattice.blocks
        self._poll = poll
        transmissibility = np.zeros((lattice.dim, *blocks.padded))
        conductance = lattice.conductance
        for axis, faces in enumerate(transmissibility):
            halves = lattice.spread(2 * conductance.weights @ conductance.tensors[:, axis, axis])
            with np.errstate(divide="ignore"):
                np.divide(1, halves, out=halves)
                for end in (0, 1):
                    if held[axis, end] and blocks.on_boundary(axis, end):
                        halves[blocks.plane(axis, -end)] = 0
                above, below = self._sides(axis)
                faces[above] = 1 / (halves[above] + halves[below])
        self.pieces = PieceNetwork(lattice, transmissibility)
        self._coarse = self.pieces.coarse_solver()

    def close(self) -> None:
        self._coarse.destroy()

    def _sides(self, axis: int) -> tuple[tuple[slice, ...], ...]:
        """The voxels above and below the block's faces across an axis."""
        inner = self.lattice.blocks.inner
        return tuple(
            (*inner[:axis], along, *inner[axis + 1 :]) for along in (slice(1, None), slice(0, -1))
        )

    def solve(self, axis: int, inflow: bool) -> tuple[np.ndarray, np.ndarray]:
        """(n,) phi and (d, *padded) fluxes through the face below each voxel.

        With `inflow` a unit flux enters and leaves along the axis, and the potential is phi alone.
        """
        phi = np.zeros(len(self.lattice.places))
        fluxes = np.zeros_like(self.pieces.transmissibility)
        energy = self._set_fluxes(fluxes, phi, axis, inflow)
        for _ in range(_ROUNDS):
            unfinished = self._iterate(phi, self.pieces.outflow(fluxes), energy, inflow)
            energy = self._set_fluxes(fluxes, phi, axis, inflow)
            if not unfinished:
                break
        self.pieces.balance(fluxes)
        return phi, fluxes

    def _set_fluxes(self, fluxes: np.ndarray, phi: np.ndarray, driven: int, inflow: bool) -> float:
        """Returns the energy of phi."""
        lattice, blocks = self.lattice, self.lattice.blocks
        padded, energy = lattice.spread(phi), 0.0
        for axis, faces in enumerate(fluxes):
            above, below = self._sides(axis)
            drops = padded[above] - padded[below]
            if axis == driven and not inflow:
                sizes = lattice.all_sizes[axis]
                halves = np.pad(sizes / 2, 1, "wrap" if blocks.periodic else "constant")
                own = blocks.ranges[axis]
                distances = (halves[1:] + halves[:-1])[own.start : own.stop + 1]
                drops += distances.reshape(-1, *[1] * (lattice.dim - 1 - axis))
            flux = self.pieces.transmissibility[axis][above] * drops
            if not blocks.on_boundary(axis, 1):
                drops[blocks.plane(axis, -1)] = 0  # the rank above counts these faces
            energy += np.vdot(flux, drops)
            if axis == driven and inflow:
                across = [h for a, h in enumerate(lattice.sizes) if a != axis]
                for end in (0, 1):
                    if blocks.on_boundary(axis, end):
                        flux[blocks.plane(axis, -end)] = reduce(np.multiply.outer, across)
            faces[above] = flux
        return float(total(lattice.comm, energy))

    def _iterate(self, x: np.ndarray, r: np.ndarray, energy: float, rising: bool) -> bool:
        """Improve x, which has the residual r. Returns whether another round is needed.

        The energy falls with each step, or rises where the flux is given.
        """
        lattice, pieces, comm = self.lattice, self.pieces, self.lattice.comm
        diagonal, unit = pieces.diagonal, lattice.extremes[1]
        inverse = np.divide(1, diagonal, np.zeros_like(diagonal), where=diagonal > 0)
        p, q = np.zeros(lattice.blocks.padded), np.zeros_like(x)
        sums, coarse = np.zeros((2, pieces.count))
        vectors = [
            PETSc.Vec().createWithArray(array, (pieces.count, pieces.size), comm=comm)
            for array in (sums, coarse)
        ]

        def precondition(alpha: float) -> float:
            sums[:] = 0
            given = len(x), pieces.of_voxel, inverse, alpha, q
            square = call("two_point_residual", *given, r, pieces.count, sums)
            vectors[0].scale(1 / unit)
            self._coarse.apply(*vectors)
            return comm.allreduce(square + unit * (sums @ coarse))

        def turn(alpha: float, beta: float) -> None:
            given = pieces.grid, pieces.of_voxel, inverse, r, pieces.count, coarse
            call("two_point_direction", *given, alpha, beta, x, p)
            lattice.blocks.fill_halo(p)

        first = square = precondition(0.0)
        turn(0.0, 0.0)
        for _ in range(_ITERATIONS):
            self._poll()
            if not square > max(_TOLERANCE * energy, _ROUND * first):
                break
            curvature = call("two_point_product", pieces.grid, p, q)
            if not (summed := comm.allreduce(curvature)) > 0:
                break
            alpha, last = square / summed, square
            energy += alpha * last * (1 if rising else -1)
            square = precondition(alpha)
            turn(alpha, square / last)
        for vector in vectors:
            vector.destroy()
        return bool(first > 0 and square <= _ROUND * first)
