"""Wells: small ones by images in two half spaces, and wider ones by sine and cosine series."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from math import pi

import numpy as np
from scipy.special import j1, spherical_jn

from campaigns.case import Config, Exact, Interval, Problem, Truth, around
from campaigns.conditions import Conditions, compact_box
from campaigns.draws import Box, Draw
from campaigns.expressions import ZERO, Expression, coordinate, either, log, raised
from campaigns.solution import EPS

_VOLUME = {1: 2, 2: pi, 3: 4 * pi / 3}
_TERMS = {1: 20000, 2: 500, 3: 100}


@dataclass(frozen=True)
class _Well:
    """It is round along the axes of `at`, and spans `z` along a further one."""

    at: np.ndarray
    radius: float
    rate: float
    z: list[float] | None

    @property
    def config(self) -> Config:
        return {"at": self.at.tolist(), "radius": self.radius, "rate": self.rate, "z": self.z}

    @property
    def centre(self) -> np.ndarray:
        return np.append(self.at, [np.mean(self.z)] if self.z else [])

    def spots(self, draw: Draw, box: Box) -> list[np.ndarray]:
        """Its centre, and points within it, on its rim and beside it."""
        ways = draw.random.normal(size=(4, box.dim)) * (np.arange(box.dim) < len(self.at))
        ways *= [[0], [0.5], [1], [3]] / np.linalg.norm(ways, axis=1, keepdims=True)
        return list(np.clip(self.centre + self.radius * ways, *box.corners))


def by_images(draw: Draw, dim: int, simplices: bool = False, classical: bool = False) -> Problem:
    """Either side of an interface, which they may touch. In 3D they may pierce a slab."""
    box = compact_box(draw, (2, 1, 1)[:dim], even=simplices)
    values = draw.conductivity * draw.pick(1, 10, 1e4) ** draw.random.permutation([-0.5, 0.5])
    method = draw.method(dim, classical, most_degree=2)
    method["estimator"].pop("flux", None)
    if simplices:
        config = draw.on_simplices(box, method)
        config["coefficient"] = {"regions": {"first": values[0], "second": values[1]}}
    else:
        config = draw.on_voxels(box, values.reshape(box.counts), method)
    conditions = Conditions.draw(draw, box.parts, values.min() / box.sides.max())
    length, interface = box.sides.max(), box.nodes[0][1]

    def load() -> tuple[Config, Truth]:
        rank = draw.pick(2, 3) if dim == 3 else dim
        z, height = (box.corners[:, 2].tolist(), box.sides[2]) if rank < dim else (None, 1)
        wells, sides = [], draw.random.permutation(2)[: 1 if dim == 3 else draw.integer(1, 2)]
        sizes = draw.potential * draw.random.normal(size=len(sides))
        for side, size in zip(sides, sizes, strict=True):
            half = box.corners[:, :rank]
            half[1 - side, 0] = interface
            radius = np.ptp(half, axis=0).min() * draw.power(-4 if dim < 3 else -1.7, -0.5)
            fractions = draw.random.uniform(size=rank)
            fractions[draw.integer(0, rank - 1)] = draw.pick(0, 1, *draw.random.uniform(size=2))
            room = half + np.outer([1, -1], radius * draw.pick(1.001, 1.5))
            rate = size * values[side] * length ** (rank - 2) * height
            wells.append(_Well(room[0] + fractions * np.ptp(room, axis=0), radius, rate, z))

        def halves(near: bool) -> list[Expression]:
            """u on either side. It holds within the wells only if `near`."""
            found = [ZERO + draw.offset] * 2
            for well, side, size in zip(wells, sides, sizes, strict=True):
                mirrored = np.append(2 * interface - well.at[0], well.at[1:])
                echo = (values[side] - values[1 - side]) / values.sum()
                own = _potential(well.at, length, well.radius * near)
                found[side] += size * (own + echo * _potential(mirrored, length, 0))
                found[1 - side] += size * (1 + echo) * own
            return found

        switch, outside = coordinate(0, interface, length), halves(False)
        fluxes = [
            either(switch, *(a * u.derivative(axis) for a, u in zip(values, outside, strict=True)))
            for axis in range(dim)
        ]
        whole = either(switch, *halves(True))

        def u(points: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore", invalid="ignore"):  # in the branches not taken
                return whole(points)

        radii = np.array([well.radius for well in wells]) / length
        scale = np.abs(sizes) @ (1 - np.log(radii) * (rank == 2) + (rank == 3) / (10 * radii))
        scale *= np.sqrt(values.max() / values.min())
        slack = 100 * box.precision * scale / radii.min() + 4 * EPS * draw.offset
        # The others are harmonic there, and its own potential is a parabola.
        dips = sizes * radii ** (2 - rank) / (2 * (rank + 2) * _VOLUME[rank])
        means = u(np.transpose([well.centre for well in wells])) - dips
        spots = [spot for well in wells for spot in well.spots(draw, box)]
        exact = Exact(u, box.nodes, slack, scale, spots=spots)
        boundary = conditions.on_box(box, either(switch, *outside), fluxes)
        if z is not None:  # the wells pierce these two sides
            boundary |= {part: conditions.on(part, whole, ZERO) for part in box.parts[-2:]}
        return _posed(wells, boundary, [around(mean, slack) for mean in means], exact)

    return Problem(config, load)


def _potential(at: np.ndarray, length: float, radius: float) -> Expression:
    """Of a unit rate in a ball, where A is 1 and the unit is `length`."""
    dim, scaled = len(at), [coordinate(axis, x, length) for axis, x in enumerate(at)]
    square, rim = sum((s * s for s in scaled), ZERO), (radius / length) ** 2

    def outside(of: Expression) -> Expression:
        if dim == 2:
            return -1 / (4 * pi) * log(of)
        return (-0.5 if dim == 1 else 1 / (4 * pi)) * raised(of, 1 - dim / 2)

    if not radius:
        return outside(square)
    bend = 1 / (2 * dim * _VOLUME[dim] * rim ** (dim / 2))
    return either(square + -rim, outside(ZERO + rim) + -bend * (square + -rim), outside(square))


def by_series(draw: Draw, dim: int, simplices: bool = False) -> Problem:
    """In a diagonal tensor, between held or insulated sides. They may overlap."""
    box = compact_box(draw, (1,) * dim)
    diagonal = draw.conductivity * draw.pick(1, 30) ** draw.random.uniform(-0.5, 0.5, dim)
    held = [(draw.pick(True, False), draw.pick(True, False, False)) for _ in range(dim)]
    dirichlet = [part for part, is_held in zip(box.parts, np.ravel(held), strict=True) if is_held]
    method = draw.method(dim, most_degree=2)
    config = (draw.on_simplices if simplices else draw.on_boxes)(box, method)
    config["coefficient"], offset = diagonal.tolist(), draw.offset * bool(dirichlet)
    numbers = np.arange(_TERMS[dim])
    waves = [
        (numbers + sum(ends) / 2) * pi / side for ends, side in zip(held, box.sides, strict=True)
    ]
    is_outer = reduce(np.maximum, np.ix_(*[numbers] * dim)) >= len(numbers) / 2

    def modes(points: np.ndarray) -> list[np.ndarray]:
        """Along each axis, (n, terms) of the norm 1."""
        return [
            (np.sin if first else np.cos)(np.outer(x - low, k)) * np.sqrt((1 + (k > 0)) / side)
            for x, low, k, side, (first, _) in zip(
                points, box.corners[0], waves, box.sides, held, strict=True
            )
        ]

    def averaged(well: _Well) -> np.ndarray:
        """The mean of each mode over it: the value at its centre, times a Bessel factor."""
        ks, rank = np.ix_(*waves), len(well.at)
        t = np.maximum(well.radius * np.sqrt(sum(k**2 for k in ks[:rank])), 1e-9)
        factor = rank * {1: np.sin, 2: j1, 3: lambda t: spherical_jn(1, t)}[rank](t) / t
        if well.z:
            factor = factor * np.sinc(ks[2] * np.ptp(well.z) / (2 * pi))
        return factor * reduce(np.multiply.outer, [row[0] for row in modes(well.centre[:, None])])

    def load() -> tuple[Config, Truth]:
        rates = draw.random.normal(size=draw.integer(1 if dirichlet else 2, 3 if dim < 3 else 2))
        rates -= 0 if dirichlet else rates.mean()
        wells, unit = [], draw.potential * diagonal.min() * box.sides.prod() / box.sides.max() ** 2
        for rate in rates:
            radius = box.sides.min() * draw.power(-1.5 if dim < 3 else -1, -0.6)
            at = draw.random.uniform(*(box.corners + np.outer([1, -1], radius)))
            z = draw.pick(None, draw.region(box)[:, -1].tolist()) if dim == 3 else None
            wells.append(_Well(at[: 2 if z else 3], radius, unit * rate, z))
        eigenvalues = sum(a * k**2 for a, k in zip(diagonal, np.ix_(*waves), strict=True))
        eigenvalues[eigenvalues == 0] = np.inf
        averages = [averaged(well) for well in wells]
        terms = sum(w.rate * own for w, own in zip(wells, averages, strict=True)) / eigenvalues

        def u(points: np.ndarray) -> np.ndarray:
            first, *others = modes(points)
            sums = np.tensordot(first, terms, 1)
            for rows in others:
                sums = np.einsum("pk...,pk->p...", sums, rows)
            return offset + sums

        def slack(sizes: np.ndarray | float) -> float:
            """The terms fall so fast that the outer half of them outweighs all that are left."""
            rounding = 1e3 * box.precision * np.abs(terms * sizes).sum() + 4 * EPS * offset
            return 2 * np.abs(terms * sizes)[is_outer].sum() + rounding

        means = [around(offset + (terms * own).sum(), slack(own)) for own in averages]
        spots = [spot for well in wells for spot in well.spots(draw, box)]
        scale = draw.potential * np.abs(rates).sum()
        exact = Exact(u, box.nodes, slack(np.sqrt(2**dim / box.sides.prod())), scale, spots=spots)
        boundary = {part: {"dirichlet": offset} for part in dirichlet} or {"all": {"neumann": 0}}
        return _posed(wells, boundary, means, exact)

    return Problem(config, load)


def _posed(
    wells: list[_Well], boundary: Config, means: list[Interval], exact: Exact
) -> tuple[Config, Truth]:
    names = [f"well{n}" for n in range(len(wells))]
    data = {
        "wells": {name: well.config for name, well in zip(names, wells, strict=True)},
        "boundary": boundary,
        "quantities": {name: {"mean": name} for name in names},
    }
    intervals = {("quantities", name): mean for name, mean in zip(names, means, strict=True)}
    return data, Truth(intervals=intervals, exact=exact)
