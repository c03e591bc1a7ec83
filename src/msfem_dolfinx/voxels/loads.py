"""The loads that the voxel method takes, and those loads on a lattice."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product

import numpy as np

from msfem_dolfinx.core.parallel import together, total
from msfem_dolfinx.media import Medium
from msfem_dolfinx.media.source import VoxelSource
from msfem_dolfinx.problem.loads import BoxSource, Datum, Load, Source, has_degree
from msfem_dolfinx.sharpen.lattice import Lattice
from msfem_dolfinx.sharpen.sides import Faces, Sides, side_names

_EPS = np.finfo(np.float64).eps
_SUM_ROUNDING = 64 * _EPS


def affine_lifting(dirichlet: Mapping[str, Datum], medium: Medium) -> np.ndarray | None:
    """The value at the box's lower corner, and the gradient, of a function with these data.

    None if no affine one has them.
    """
    if not all(has_degree(datum, 1) for datum in dirichlet.values()):
        return None
    dim, names = medium.dim, side_names(medium.axes)
    given = [
        (corner, float(dirichlet[names[axis][end]](medium.box[corner, range(dim)][None])[0]))
        for corner in product((0, 1), repeat=dim)
        for axis, end in enumerate(corner)
        if names[axis][end] in dirichlet
    ]
    if not given:
        return np.zeros(1 + dim)
    known, rises = dict(given), np.zeros(dim)
    for (corner, value), axis in product(given, range(dim)):
        if not corner[axis] and (beyond := (*corner[:axis], 1, *corner[axis + 1 :])) in known:
            rises[axis] = known[beyond] - value
    levels = np.array([value - rises @ corner for corner, value in given])
    if not np.ptp(levels) <= 8 * _EPS * max(abs(value) for _, value in given):
        return None
    return np.append(levels[0], rises / np.ptp(medium.box, axis=0))


@dataclass(frozen=True)
class LatticeLoad:
    """u has the Dirichlet data of its affine part, `level` + `gradient` . (x - the lower corner).

    Attributes:
        ambient: (d, 2) less the level.
        neumann: (d, 2) densities.
        source: (n,) over each whole voxel, or 0.
        doubt: Bounds the rounding in that.
    """

    level: float
    gradient: np.ndarray
    ambient: np.ndarray
    neumann: np.ndarray
    source: np.ndarray | float
    doubt: np.ndarray | float

    @property
    def is_supplied(self) -> bool:
        return bool(np.ndim(self.source) or self.neumann.any())

    def supply(self, sides: Sides) -> float:
        """`Intervals.weight`. Collective."""
        if not sides.transfers.any():
            return 1.0  # it has been balanced, and u has no offset
        own = np.sum(self.source) + sum(inflow.sum() for _, inflow in self.inflows(sides.lattice))
        return sides.lattice.comm.allreduce(float(own))

    def inflows(self, lattice: Lattice) -> list[tuple[Faces, np.ndarray]]:
        """What the Neumann data bring through each face."""
        sides = (Faces.of(lattice, *at) for at in np.argwhere(self.neumann).tolist())
        return [(own, self.neumann[own.axis, own.end] * own.areas) for own in sides]


def lattice_loads(
    sides: Sides, medium: Medium, loads: Sequence[Load], cases: np.ndarray
) -> list[LatticeLoad]:
    """The combinations of loads with these (loads, k) factors. Collective."""
    lattice, names = sides.lattice, side_names(medium.axes)

    def constants(data: Mapping[str, Datum]) -> list[list[float]]:
        return [[(data[n].constant or 0.0) if n in data else 0.0 for n in two] for two in names]

    liftings = np.array([affine_lifting(load.dirichlet, medium) for load in loads], dtype=float)
    for lifting, load in zip(liftings, loads, strict=True):
        if load.gradient is not None:
            lifting[1:] = load.gradient
        if load.ambient and not load.dirichlet:  # so that an offset costs no digits
            lifting[0] = load.ambient[min(load.ambient)].constant
    ambient = np.array([constants(load.ambient) for load in loads]) - liftings[:, :1, None]
    neumann = np.array([constants(load.neumann) for load in loads])
    with together(lattice.comm):
        densities = [_density(lattice, load.source) for load in loads]
    found = []
    for factors in cases.T:
        terms = [
            f * own for f, own in zip(factors, densities, strict=True) if f and own is not None
        ]
        source: np.ndarray | float = sum(terms) * lattice.volumes() if terms else 0.0
        doubt: np.ndarray | float = (
            8 * _EPS * sum(map(np.abs, terms)) * lattice.volumes() if terms else 0.0
        )
        level, *gradient = factors @ liftings
        behind, given = (np.tensordot(factors, own, 1) for own in (ambient, neumann))
        found.append(LatticeLoad(level, np.array(gradient), behind, given, source, doubt))
    return found if sides.transfers.any() else [_balanced(lattice, own) for own in found]


def _density(lattice: Lattice, source: Source | None) -> np.ndarray | float | None:
    """(n,) or one for all voxels. None is zero."""
    if not isinstance(source, BoxSource | VoxelSource):
        return getattr(source, "constant", None) or None
    ranges, own = lattice.blocks.ranges, lattice.conducting
    centres = [(f[1:] + f[:-1])[at] / 2 for f, at in zip(lattice.faces, ranges, strict=True)]
    if isinstance(source, BoxSource):
        inside = [
            (low < x) & (x < high) for x, (low, high) in zip(centres, source.box.T, strict=True)
        ]
        return source.value * reduce(np.logical_and.outer, inside)[own]
    lines = zip(source.faces, centres, own.nonzero(), strict=True)
    return source.at(
        np.array([np.searchsorted(f[1:-1], x).astype(np.int32)[at] for f, x, at in lines])
    )


def _balanced(lattice: Lattice, load: LatticeLoad) -> LatticeLoad:
    """Of a pure Neumann problem: less the uniform source of its imbalance. Collective."""
    if not np.ndim(load.source) and not load.neumann.sum(axis=1).any() and not lattice.has_voids:
        return load
    supplies, volumes = (
        [np.ravel(load.source), *(own for _, own in load.inflows(lattice))],
        lattice.volumes(),
    )
    sums = sum(map(np.sum, supplies)), sum(np.abs(own).sum() for own in supplies), volumes.sum()
    net, gross, volume = total(lattice.comm, sums)
    if not gross:
        return load
    shares = volumes / volume
    return replace(
        load, source=load.source - net * shares, doubt=load.doubt + _SUM_ROUNDING * gross * shares
    )
