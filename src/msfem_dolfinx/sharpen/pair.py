"""What sharpening starts from: potentials and equilibrated fluxes, as fields on a lattice."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.sharpen.contacts import Contacts
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.shapes import Side
from msfem_dolfinx.sharpen.sides import Sides
from msfem_dolfinx.sharpen.space import Preconditioner, Space, Voxels
from msfem_dolfinx.sharpen.windows import Planes

ROUNDING = 4096 * np.finfo(np.float64).eps
"""Of the terms of an energy product, which are summed a few thousand voxels at a time."""
_SINGLE_CONTRAST, _SINGLE_CANCELLATION = 2e6, 1e3
"""Measured: at a contrast of 1e7, single precision makes a cathode's interval 4 times as wide."""

type Test = tuple[Voxels, np.ndarray, np.ndarray]
"""Voxels, their (f, n, m) values and an (m, width) table, whose product is each field's work."""


class Fields(Protocol):
    def __call__(self, voxels: Voxels, case: int | None = None, /) -> np.ndarray:
        """(2 k, voxels, d, (degree + 1)^d) Legendre coefficients of reference fluxes.

        They are the residuals and then the given side's own fields, or one case's residual alone.
        """


@dataclass(frozen=True)
class VoxelParts:
    """Boxes within voxels, as a graded grid has them, or on their faces in a Robin layer.

    Attributes:
        voxels: (n,) their numbers among the lattice's.
        spans: (2, n, d) corners in the voxels' reference coordinates, or (2, n, d - 1) on faces.
            None for whole faces.
        fields: (f, n, d, (degree + 1)^d) of the voxels' reference fluxes, in Legendre polynomials
            that are orthonormal on the boxes. In a layer they have one component.
        layer: Its number in `Sides.layers`.
    """

    voxels: np.ndarray
    spans: np.ndarray | None
    fields: np.ndarray
    degree: int
    layer: int | None = None


@dataclass(frozen=True)
class Guess:
    """What a start knows of its corrections, where a network has followed the contacts.

    Attributes:
        unknowns: For a space, its preconditioner and a case; on its rim they are void. Collective.
        energies: (k,) about those of the exact solutions.
        cancellation: The most that the energy of a potential without its jumps exceeds those.
    """

    unknowns: Callable[[Space, Preconditioner, int], np.ndarray]
    energies: np.ndarray
    cancellation: float


@dataclass(frozen=True)
class Pair:
    """The potentials and fluxes of k cases on a lattice, as far as sharpening needs them.

    Attributes:
        given: The side whose fields follow the residuals.
        roundoff: (2 k,) bounds the squared norm of the rounding errors in each field.
        allowance: (k,) what else must be added to the squared residual.
        parts: The fields in the Robin layers, and on graded voxels, where `fields` gives zeros.
            The corrections stay on whole voxels, since thin cells would slow the steps and spoil
            the singular ones.
        is_free: (k,) whether any multiple of a flux is in equilibrium too.
    """

    sides: Sides
    contacts: Contacts | None
    cases: int
    degree: int
    fields: Fields
    given: Side
    roundoff: np.ndarray
    allowance: np.ndarray
    parts: Sequence[VoxelParts] = ()
    is_free: np.ndarray | bool = False
    guess: Guess | None = None

    @property
    def lattice(self) -> Lattice:
        return self.sides.lattice

    @property
    def count(self) -> int:
        return len(self.roundoff)

    @property
    def is_delicate(self) -> bool:
        """As `Space` means it. Collective."""
        is_mild = self.guess is not None and self.guess.cancellation < _SINGLE_CANCELLATION
        return not (self.contacts is None or is_mild or self.lattice.contrast <= _SINGLE_CONTRAST)

    def resisted(self, own: VoxelParts) -> np.ndarray:
        if own.layer is None:
            return self.lattice.resistance.times(own.fields, own.voxels)
        faces, conductances = self.sides.layers[own.layer]
        return own.fields / conductances[np.searchsorted(faces.voxels, own.voxels), None, None]

    @cached_property
    def _chunk_grams(self) -> np.ndarray:
        chunks, resistance = list(self.lattice.chunks()), self.lattice.resistance
        grams = np.zeros((len(chunks), self.count, self.count))
        for gram, chunk in zip(grams, chunks, strict=True):
            fields = self.fields(chunk)
            gram[:] = np.vecdot(flat(fields)[:, None], flat(resistance.times(fields, chunk)))
        return grams

    @cached_property
    def gram(self) -> np.ndarray:
        """(f, f) energy products of the fields. Collective."""
        gram = self._chunk_grams.sum(axis=0)
        for own in self.parts:
            gram += flat(own.fields) @ flat(self.resisted(own)).T
        return total(self.lattice.comm, (gram + gram.T) / 2)

    def gap_share(self, case: int, planes: Planes) -> float:
        """About the share of a residual's energy that lies there. Collective."""
        ends = [0, *(chunk.stop for chunk in self.lattice.chunks())]
        gaps = np.append(0, self._chunk_grams[:, case, case].cumsum())
        own = sum(np.ptp(np.interp([at.start, at.stop], ends, gaps)) for at in planes.voxels)
        inside, whole = total(self.lattice.comm, [own, gaps[-1]])
        return float(inside / whole) if whole > 0 else 0.0

    @cached_property
    def noise(self) -> np.ndarray:
        """(f,) the rounding allowance in their squared norms. Collective."""
        noise = ROUNDING * self.lattice.skewness * np.diag(self.gram)
        noise[: self.cases] += self.allowance
        return noise

    def tests(self, space: Space, case: int | None = None) -> Iterator[Test]:
        """The products of the fields, or of one residual, with a space's functions."""
        table = np.ascontiguousarray(space.shapes.moments(self.degree).T)
        for chunk in space.chunks():
            fields = self.fields(chunk, case)
            if space.side == "flux":
                fields = self.lattice.resistance.times(fields, chunk)
            yield chunk, fields.reshape(*fields.shape[:2], -1), table
        for _, (voxels, values, table) in self._tested_parts(space.whole):
            own = np.asarray(voxels)
            inside = slice(None) if space.planes is None else space.planes.holds(own)
            yield own[inside], (values if case is None else values[[case]])[:, inside], table

    def graded_work(self, space: Space) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Graded voxels, with the (f, n, width) products of the fields with their functions."""
        tests = (test for own, test in self._tested_parts(space) if own.layer is None)
        return ((np.asarray(voxels), work) for voxels, work, _ in tests)

    def _tested_parts(self, space: Space) -> list[tuple[VoxelParts, Test]]:
        if space not in self._of_parts:
            parts = (own for own in self.parts if len(own.voxels))
            self._of_parts[space] = [(own, self._test(own, space)) for own in parts]
        return self._of_parts[space]

    @cached_property
    def _of_parts(self) -> WeakKeyDictionary[Space, list[tuple[VoxelParts, Test]]]:
        return WeakKeyDictionary()

    def _test(self, own: VoxelParts, space: Space) -> Test:
        fields = self.resisted(own) if space.side == "flux" else own.fields
        components = space.shapes.fields
        if own.layer is not None:
            faces = self.sides.layers[own.layer][0]
            components = [space.shapes.in_layer(faces.axis, faces.end)]
        if own.spans is None:
            return own.voxels, fields[:, :, 0], components[0].moments(own.degree).T
        order = np.argsort(own.voxels, kind="stable")
        voxels, firsts = np.unique(own.voxels[order], return_index=True)
        groups = np.split(order, firsts[1:])
        work = np.zeros((len(voxels), space.shapes.width, self.count))
        for functions, component in zip(components, fields.transpose(2, 1, 0, 3), strict=True):
            work += functions.work(own.degree, own.spans, component, groups)
        return voxels, work.transpose(2, 0, 1), np.eye(space.shapes.width)


def field_roundoff(digits: np.ndarray, leak: np.ndarray, given: Side) -> np.ndarray:
    """`Pair.roundoff` of the residuals, and then of the `given` side's fields.

    Args:
        digits, leak: (k,) norms of the errors in any field, and of what the flux lacks of balance.
    """
    return np.concatenate([digits + leak, digits + leak * (given == "flux")]) ** 2


def flat(fields: np.ndarray) -> np.ndarray:
    return fields.reshape(len(fields), prod(fields.shape[1:]))
