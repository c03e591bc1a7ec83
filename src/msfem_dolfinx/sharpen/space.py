"""A space of corrections on a lattice, with its energy as a matrix-free operator."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from msfem_dolfinx.core.kernels import call, struct
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.numbering import LatticeNumbering
from msfem_dolfinx.sharpen.shapes import Side, SpaceChoice, shapes

_SINGLE_VOXELS = 50_000
"""From here on the steps, never the energies, are computed in single precision..."""
_SINGLE_RANGE = 1e13, 1e22
"""...if the conductances have at most this contrast, and lie within this factor of 1."""

_OF_THE_NUMBERING = "size", "plain", "block", "patterns", "starts", "counts", "entries"


class Space:
    """The potentials w, or the fluxes curl(psi), that may be added to a pair. Collective.

    K is the matrix of the integrals of grad w . A grad w, or of curl psi . A^-1 curl psi.

    Args:
        held: (d, 2) the sides of the lattice on which w, or the normal flux, must vanish.
    """

    def __init__(
        self, lattice: Lattice, side: Side, enrichment: SpaceChoice, held: np.ndarray
    ) -> None:
        self.lattice, self.side = lattice, side
        self.shapes = tables = shapes(side, enrichment, lattice.stiffness)
        self.numbering = numbering = LatticeNumbering(lattice, tables, held)
        self.size = numbering.size
        self.metric = lattice.conductance if side == "potential" else lattice.resistance
        self._energies = _aligned(np.tensordot(self.metric.tensors, tables.products, 2))
        least, most = lattice.extremes
        weights = np.array([least, most]) / lattice.conductance.tensors.max()
        single = (
            lattice.count >= _SINGLE_VOXELS
            and bool(enrichment.exponents)
            and most <= _SINGLE_RANGE[0] * least
            and np.abs(np.log(weights)).max() < np.log(_SINGLE_RANGE[1])
        )
        self.dtype: np.dtype[Any] = np.dtype(np.float32 if single else np.float64)
        self.unit = float(np.sqrt(least) * np.sqrt(most)) ** (1 if side == "potential" else -1)
        corners = np.arange(2**lattice.dim)[:, None] >> np.arange(lattice.dim) & 1
        self._struct = struct(
            "Space",
            voxels=len(lattice.places),
            vertices=lattice.conducting.size,
            corners=len(corners),
            components=len(self._energies),
            pattern_count=len(numbering.counts),
            plain_width=tables.plain_width,
            width=tables.width,
            room=numbering.entries.shape[2],
            places=lattice.places,
            shifts=corners @ lattice.blocks.strides,
            weights=self.metric.weights,
            **{name: getattr(numbering, name) for name in _OF_THE_NUMBERING},
        )

    def _call(self, kernel: str, *arguments: np.ndarray | float) -> Any:
        return call(f"{kernel}_{self.dtype.name}", self._struct, *arguments)

    def working_bytes(self, cases: int) -> int:
        """What the steps of so many cases take on this rank."""
        singular = self.size - self.numbering.plain
        return (
            (cases + 4) * self.size + (self.numbering.block - 1) * singular
        ) * self.dtype.itemsize

    def zeros(self, *leading: int) -> np.ndarray:
        return np.zeros((*leading, self.size), dtype=self.dtype)

    def add_load(
        self, load: np.ndarray, chunk: slice, values: np.ndarray, table: np.ndarray
    ) -> None:
        """Add (voxels, m) values times an (m, width) table, without the other ranks' share."""
        self._call("add_load", chunk.start, chunk.stop, len(table), values, table, load)

    def project(self, unknowns: np.ndarray, chunk: slice, table: np.ndarray) -> np.ndarray:
        """(voxels, m) the voxels' unknowns times a (width, m) table."""
        terms = table.shape[1]
        padded = np.zeros((len(table), -(-terms // 8) * 8))
        padded[:, :terms] = table
        values = np.empty((chunk.stop - chunk.start, terms))
        self._call("project", chunk.start, chunk.stop, terms, padded, unknowns, values)
        return values

    def energies(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(k, k) products x . K x of (k, size) unknowns, and (k,) the size of their terms.

        Collective.
        """
        cases = len(unknowns)
        roots = np.sqrt(np.abs(np.einsum("cii->ci", self._energies)))
        for c, tensor in enumerate(self.metric.tensors):
            # An off-diagonal table has no useful diagonal of its own, so take its two axes'.
            if not tensor.trace():
                roots[c] = np.sqrt(np.einsum("a,aaii->i", tensor.sum(axis=0), self.shapes.products))
        sums = np.zeros((cases + 1, cases))
        for chunk in self.lattice.chunks():
            part = np.zeros_like(sums)
            given = chunk.start, chunk.stop, cases, self._energies, roots, unknowns
            self._call("energy_products", *given, part[:-1], part[-1])
            sums += part
        sums = total(self.lattice.comm, sums)
        return sums[:-1] + np.tril(sums[:-1], -1).T, sums[-1]

    @cached_property
    def _scaled(self) -> np.ndarray:
        return _aligned((self._energies / self.unit).astype(self.dtype))

    def _apply(self, p: np.ndarray, q: np.ndarray) -> float:
        """Add this rank's share of K p / unit to q, and return that of p . K p / unit."""
        energy = np.zeros(1)
        self._call("apply_energy", self._scaled, p, q, energy)
        return float(energy[0])

    def _add_blocks(self, entries: np.ndarray) -> None:
        self._call("add_blocks", self._scaled, entries)

    def _preconditioner(self) -> np.ndarray:
        """The inverse of K's diagonal, with a block for the singular functions around an edge."""
        numbering = self.numbering
        count = numbering.plain + (self.size - numbering.plain) * numbering.block
        entries = np.zeros(count, dtype=self.dtype)
        self._add_blocks(entries)
        numbering.add_shared_blocks(entries)
        self._call("invert_blocks", entries)
        return entries

    def steps(self, x: np.ndarray, load: np.ndarray) -> Iterator[float]:
        """Conjugate gradients for K x / unit = load, from x = 0; `load` is used up. Collective.

        Each step yields by how much it raised 2 x . load - x . K x / unit.
        """
        comm, numbering = self.lattice.comm, self.numbering
        inverse, r, p, q = self._preconditioner(), load, self.zeros(), self.zeros()

        def precondition(alpha: float) -> float:
            product, copies = self._call("update_residual", alpha, r, q, inverse), numbering.copies
            return comm.allreduce(product - r[copies].astype(float) @ q[copies])

        numbering.add_shared(r)
        first = square = precondition(0.0)
        self._call("update_direction", 0.0, 0.0, x, p, q)
        # K is singular for fluxes, so steps on a residual of mere rounding would diverge.
        while square > (100 * np.finfo(self.dtype).eps) ** 2 * first:
            energy = self._apply(p, q)
            numbering.add_shared(q)
            if not (curvature := comm.allreduce(energy)) > 0:
                return
            alpha, last = square / curvature, square
            square = precondition(alpha)
            self._call("update_direction", alpha, square / last, x, p, q)
            yield alpha * last

    def make_conforming(self, x: np.ndarray) -> None:
        """Give shared unknowns the very same value on all ranks. Collective."""
        x[self.numbering.copies] = 0
        self.numbering.add_shared(x)


def _aligned(array: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line, so that no vector load straddles two."""
    room = np.empty(array.nbytes + 64, dtype=np.uint8)
    start = -room.ctypes.data % 64
    aligned = room[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    aligned[...] = array
    return aligned
