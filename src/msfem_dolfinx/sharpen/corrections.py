"""One side's correction of a pair, and the energy products that certify it.

A conforming potential v and an equilibrated flux s leave the constitutive residual
r = s - A grad v. A correction c is A grad w or curl psi, and makes it r - c. The two kinds are
orthogonal in the A^-1 product, so each side minimises |r - c|^2 by itself and gains

    2 (r, c) - |c|^2.

Any w keeps the potential conforming and any psi the flux equilibrated, so nothing rests on how
well, or in what precision, the steps did their work.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.shapes import Side
from msfem_dolfinx.sharpen.space import Space

_ROUNDING = 4096 * np.finfo(np.float64).eps
"""Of the terms of an energy product, which are summed a few thousand voxels at a time."""


@dataclass(frozen=True)
class VoxelParts:
    """Cells of a graded grid, each of which is a box within a voxel.

    Attributes:
        voxels: (n,) their numbers among the lattice's.
        spans: (2, n, d) corners in the voxels' reference coordinates.
        fields: (f, n, d, (degree + 1)^d) of the voxels' reference fluxes, in Legendre polynomials
            that are orthonormal on the boxes.
    """

    voxels: np.ndarray
    spans: np.ndarray
    fields: np.ndarray


@dataclass(frozen=True)
class Pair:
    """The potentials and fluxes of k cases on a lattice, as far as sharpening needs them.

    Attributes:
        fields: For a range of voxels, (f, voxels, d, (degree + 1)^d) Legendre coefficients of
            reference fluxes. The first k are the residuals; any others are only measured.
        held: For each side, the (d, 2) sides of the lattice that its correction must leave alone.
        roundoff: (f,) bounds the squared norm of the rounding errors in each field.
        allowance: (k,) what else must be added to the squared residual.
        parts: The fields on this rank's graded voxels, where `fields` gives zeros. The corrections
            stay on whole voxels, since thin cells would slow the steps and spoil the singular ones.
    """

    lattice: Lattice
    cases: int
    count: int
    degree: int
    fields: Callable[[slice], np.ndarray]
    held: dict[Side, np.ndarray]
    roundoff: np.ndarray
    allowance: np.ndarray
    parts: Sequence[VoxelParts] = ()

    @cached_property
    def gram(self) -> np.ndarray:
        """(f, f) energy products of the fields. Collective."""
        gram, resistance = np.zeros((self.count, self.count)), self.lattice.resistance
        for chunk in self.lattice.chunks():
            fields = self.fields(chunk)
            gram += _flat(fields) @ _flat(resistance.times(fields, chunk)).T
        for own in self.parts:
            gram += _flat(own.fields) @ _flat(resistance.times(own.fields, own.voxels)).T
        return total(self.lattice.comm, (gram + gram.T) / 2)

    @cached_property
    def noise(self) -> np.ndarray:
        """(f,) the rounding allowance in their squared norms. Collective."""
        noise = _ROUNDING * self.lattice.skewness * np.diag(self.gram)
        noise[: self.cases] += self.allowance
        return noise

    def tested(self, side: Side, chunk: slice) -> np.ndarray:
        """(f, voxels, terms) the fields, in the form that meets a side's functions."""
        fields = self.fields(chunk)
        if side == "flux":
            fields = self.lattice.resistance.times(fields, chunk)
        return fields.reshape(self.count, chunk.stop - chunk.start, -1)

    def graded_work(self, space: Space) -> list[tuple[slice, np.ndarray]]:
        """Each graded voxel, with the (f, width) products of the fields with its functions."""
        if space not in self._graded_work:
            self._graded_work[space] = list(self._work_on_parts(space))
        return self._graded_work[space]

    @cached_property
    def _graded_work(self) -> WeakKeyDictionary[Space, list[tuple[slice, np.ndarray]]]:
        return WeakKeyDictionary()

    def _work_on_parts(self, space: Space) -> Iterator[tuple[slice, np.ndarray]]:
        resistance, is_flux = self.lattice.resistance, space.side == "flux"
        boxes = (
            (own.spans, resistance.times(own.fields, own.voxels) if is_flux else own.fields)
            for own in self.parts
        )
        by_box = space.shapes.work_on_boxes(self.degree, boxes)
        for own, products in zip(self.parts, by_box, strict=True):
            voxels, within = np.unique(own.voxels, return_inverse=True)
            work = np.zeros((len(voxels), *products.shape[1:]))
            np.add.at(work, within, products)
            yield from zip((slice(at, at + 1) for at in voxels.tolist()), work, strict=True)


def field_roundoff(digits: np.ndarray, leak: np.ndarray, given: Side | None) -> np.ndarray:
    """`Pair.roundoff` of the residuals, and then of the `given` side's fields.

    Args:
        digits, leak: (k,) norms of the errors in any field, and of what the flux lacks of balance.
    """
    others = [] if given is None else [digits + leak * (given == "flux")]
    return np.concatenate([digits + leak, *others]) ** 2


@dataclass(frozen=True)
class Correction:
    """The energy products of one side's k corrections.

    Attributes:
        work: (f, k) with the pair's fields.
        energy: (k, k) with each other.
        noise: (k,) the rounding allowance in their squared norms.
    """

    work: np.ndarray
    energy: np.ndarray
    noise: np.ndarray

    @classmethod
    def none(cls, pair: Pair) -> Correction:
        cases = pair.cases
        return cls(np.zeros((pair.count, cases)), np.zeros((cases, cases)), np.zeros(cases))

    @property
    def gain(self) -> np.ndarray:
        """(k,) by how much they lower the squared residuals, at least."""
        return 2 * np.diag(self.work) - np.diag(self.energy) - self.noise


type Watch = Callable[[int, list[float]], bool]
"""Given a case and the gains of its steps so far, says whether to stop. Collective."""


def relax(pair: Pair, space: Space, watch: Watch) -> tuple[np.ndarray, np.ndarray]:
    """(k, size) unknowns of a correction, and the (k,) factors that they lack. Collective."""
    lattice = pair.lattice
    # With these, single precision has room for any units.
    factors = np.sqrt(np.diag(pair.gram)[: pair.cases] / max(lattice.count, 1)) / space.unit**0.5
    table = np.ascontiguousarray(space.shapes.moments(pair.degree).T)
    unknowns = space.zeros(pair.cases)
    for case in np.flatnonzero(factors):
        load, scaled = space.zeros(), table / (space.unit * factors[case])
        for chunk in lattice.chunks():
            space.add_load(load, chunk, pair.tested(space.side, chunk)[case], scaled)
        for voxel, work in pair.graded_work(space):
            space.add_load(
                load, voxel, np.ones((1, 1)), work[[case]] / (space.unit * factors[case])
            )
        gains: list[float] = []
        for gain in space.steps(unknowns[case], load):
            gains.append(gain * space.unit * factors[case] ** 2)
            if watch(int(case), gains):
                break
        space.make_conforming(unknowns[case])
    return unknowns, factors


def measure(pair: Pair, space: Space, unknowns: np.ndarray, factors: np.ndarray) -> Correction:
    """In double precision, from the unknowns alone. Collective."""
    lattice, table = pair.lattice, space.shapes.moments(pair.degree)
    work = np.zeros((pair.count, pair.cases))
    for chunk in lattice.chunks():
        moments = np.array([space.project(case, chunk, table) for case in unknowns])
        work += _flat(pair.tested(space.side, chunk)) @ _flat(moments).T
    for voxel, own in pair.graded_work(space):
        work += np.vstack([space.project(case, voxel, own.T) for case in unknowns]).T
    energy, sizes = space.energies(unknowns)
    return Correction(
        total(lattice.comm, work) * factors,
        energy * factors[:, None] * factors,
        _ROUNDING * lattice.skewness * sizes * factors**2,
    )


def _flat(fields: np.ndarray) -> np.ndarray:
    return fields.reshape(len(fields), -1)
