"""The value at a point, as a weighted mean plus terms that its surroundings bound.

Around the point x0 let x = x0 + R y and t = |y|, and let A be near a R R^T, with a number a in each
sector. With the kernel k = (1 - t^2)^2 in the unit ball, let phi vanish outside it and solve

    -div(a R R^T grad phi) = delta - w,        w = a k / (the integral of a k).

It depends on t alone, so no flux crosses a sector's faces. Testing u's equation with it gives

    u(x0) = (w, u) + (f, phi) + (g + h (ambient - u), phi) + ((a R R^T - A) grad u, grad phi),

where g and h act on the boundary. The first term has an adjoint. The others are small, since the
ball is chosen so. In y, -phi' = (1 - m(t)) / (N |unit sphere| t^(d-1)), where m is the share of k
within t, and N = det R times the mean of a over all directions.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product
from math import inf, pi, sqrt
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import null_space

from msfem_dolfinx.config import make_field
from msfem_dolfinx.fem.coefficient import component_tensors
from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.formula.derivatives import derivative
from msfem_dolfinx.formula.intervals import enclose, grain
from msfem_dolfinx.media import Medium, tensors
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.mesh.reference import SIMPLEX_CELLS, reference_cell
from msfem_dolfinx.mesh.star import Sector, Star
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.loads import (
    Load,
    RegionSource,
    Source,
    Spot,
    SpotSource,
    source_terms,
    summed,
)
from msfem_dolfinx.problem.ranges import Range, value_range
from msfem_dolfinx.problem.wells import UNIT_BALL

VARIATION = {1: 1e-4, 2: 5e-3, 3: 5e-2}
"""Of A over the ball, and its Biot number. The terms that no refinement lowers go as its square,
and each halving of the ball costs grid lines, which are dear in 3D."""

_MOST_HALVINGS = 20
_SAME = 1e-10
_SAMPLES = np.array(list(product((0.1, 0.5, 0.9), repeat=3)))
_CELLS = {1: 2, 2: 2, 3: 1}  # at least, along the ball's radius


class NotEnclosedError(Exception):
    """Its message says why."""


class Nearby(NamedTuple):
    """What is known of u in a ball's `box`.

    Attributes:
        energy: Above the energy norm of u there.
        level, spread: u_H lies within `spread` of `level`.
        error: Above the energy norm of u - u_H, Robin layers included.
    """

    energy: float
    level: float
    spread: float
    error: float


@dataclass(frozen=True, eq=False)
class PointBall:
    """The ball x0 + R y, where R is `radius` times the (d, d) `shape`.

    Attributes:
        values: (sectors,) with A = value shape shape^T at the point.
    """

    star: Star
    medium: Medium
    boundary: BoundaryKinds
    shape: np.ndarray
    values: np.ndarray
    radius: float

    @cached_property
    def box(self) -> np.ndarray:
        """(2, d). It holds the ball, and each Robin face's `_cell`."""
        half = np.linalg.norm(self.shape, axis=1)
        for at, _, part in self._faces():
            if part in self.boundary.robin:
                half = np.maximum(half, np.abs(self._cell(at)[0] @ self.shape.T).max(axis=0))
        return self.star.point + np.outer([-1, 1], self.radius * half)

    @cached_property
    def adjoint(self) -> Load:
        """The load w."""
        axes, point, dim = self.medium.axes, self.star.point.tolist(), self.medium.dim
        rows = np.linalg.inv(self.radius * self.shape).tolist()
        squares = (
            " + ".join(
                f"{c!r}*({a} - {x!r})" for c, a, x in zip(row, axes, point, strict=True) if c
            )
            for row in rows
        )
        text = f"max(0, 1 - {' - '.join(f'({square})^2' for square in squares)})^2"
        weights = self.values / (self._total * self.radius**2 * _kernel(dim)[0])
        factor: float | np.ndarray = float(weights[0])
        if np.ptp(weights) and self.star.sectors[0].region is not None:
            regions = np.array([sector.region for sector in self.star.sectors])
            factor = np.zeros(regions.max() + 1)
            factor[regions] = weights
        elif np.ptp(weights):
            factor, text = 1.0, f"{text}*{self._by_orthant(weights, ())}"
        half = self.radius * np.linalg.norm(self.shape, axis=1)
        spot = Spot(self.star.point + np.outer([-1, 1], half), make_field(text, axes, "a point"))
        return Load(SpotSource(spot, factor))

    def _by_orthant(self, weights: np.ndarray, uppers: tuple[int, ...]) -> str:
        if (axis := len(uppers)) == self.medium.dim:
            own = [tuple(sector.bounds[1]) == uppers for sector in self.star.sectors]
            return repr(float(weights[own].sum()))
        below, above = (self._by_orthant(weights, (*uppers, upper)) for upper in (0, 1))
        switch = f"{self.medium.axes[axis]} < {float(self.star.point[axis])!r}"
        return below if below == above else f"where({switch}, {below}, {above})"

    @property
    def features(self) -> Features:
        half = self.radius * np.linalg.norm(self.shape, axis=1)
        return Features.of(self.star.point + np.outer([-1, 1], half), half / _CELLS[len(half)])

    @property
    def needs_fields(self) -> bool:
        """Whether `rest` reads what is `Nearby`."""
        return any(self.variations) or any(p in self.boundary.robin for _, _, p in self._faces())

    def rest(self, load: Load, imbalance: float, near: Nearby) -> tuple[float, float]:
        """The centre and the radius of u(x0) - (w, u). `imbalance` bounds a further source."""
        dim, low, high = self.medium.dim, 0.0, 0.0
        for at, sector in enumerate(self.star.sectors):
            least, most = _range_in(sector, _source_in(sector, load), self._within(sector))
            work = self._volume * self._shares[at] * _moment(dim, 1) / (dim * self._total)
            low, high = low + work * (least - imbalance), high + work * (most + imbalance)
        radius = self._frozen * near.energy
        for at, face, part in self._faces():
            work, boxes = self._face_work(at, face), self._on_face(at, face)
            sector = self.star.sectors[at]
            if part in self.boundary.robin:
                h = value_range(self.boundary.robin[part].coefficient, *boxes)
                drops = np.subtract(_range_in(sector, load.ambient[part], boxes), near.level)
                inflow = np.outer(np.maximum(h, 0), drops)
                radius += self._through_layer(at, face, h, near) if h[1] else 0
            else:
                inflow = np.array(_range_in(sector, load.neumann.get(part), boxes))
            low, high = low + work * inflow.min(), high + work * inflow.max()
        return float(low + high) / 2, float(radius + (high - low) / 2)

    @cached_property
    def _frozen(self) -> float:
        """Times the energy norm of u in the box, it bounds the last term."""
        dim, variations = self.medium.dim, self.variations
        tail = _kernel(dim)[1] ** 2 * Polynomial.basis(3 - dim)
        squares = self._shares * self._a * variations**2 / (1 - variations)
        return sqrt(self._volume * squares.sum() * tail.integ()(1) / _sphere(dim)) / self._total

    def _through_layer(self, at: int, face: int, h: Range, near: Nearby) -> float:
        """Above the integral of h phi E, with E = |u - level|, over a Robin face.

        The sector's `_cell` P, times s, has a face that covers the ball's within t = s. The mean
        of E there is compared with its means over s P, over P, and over the face of P. The three
        steps cost at most 1 / sqrt(3), 2 and 1 / sqrt(3) times reach rms(grad E) / sqrt(s).
        """
        dim, (corners, volume) = self.medium.dim, self._cell(at)
        reach, area = np.linalg.norm(corners, axis=1).max(), volume * self._stretch(at, face)
        least = self._a[at] * (1 - reach * self.variations[at])
        slope = near.energy / sqrt(self._volume * volume * least)
        mean = near.spread + near.error / sqrt(h[0] * area)
        steps = _moment(dim, -0.5) * (2 + 2 / sqrt(3)) * reach * slope
        return float(h[1] * area / (_sphere(dim) * self._total) * (_moment(dim, 0) * mean + steps))

    @cached_property
    def variations(self) -> np.ndarray:
        """(sectors,) L with |R^-1 A R^-T - a| <= a L t in the box; infinite where A may jump."""
        found, dim = np.zeros(len(self.values)), self.medium.dim
        inverse = np.abs(np.linalg.inv(self.shape))
        for at, sector in enumerate(() if self.medium.piecewise_constant else self.star.sectors):
            formulas = self.medium.formulas(sector.region)
            assert formulas is not None
            boxes = self._within(sector)
            ends = [enclose(program, *boxes) for program in _gradients(formulas.entries).programs]
            slopes = np.abs(ends).max(axis=(1, 2)).reshape(-1, dim)
            with np.errstate(over="ignore", invalid="ignore"):  # a loose enclosure may be enormous
                entries = np.linalg.norm(slopes @ np.abs(self.radius * self.shape), axis=1)
                matrix = np.tensordot(entries, component_tensors(dim, len(entries)), 1)
                matrix = inverse @ matrix @ inverse.T / self.values[at]
            is_smooth = np.isfinite(matrix).all() and not formulas.entries.may_jump(*boxes)[0]
            found[at] = np.linalg.norm(matrix, 2) if is_smooth else inf
        return found

    def obstacle(self, load: Load) -> str | None:
        """What keeps its `rest` from being finite."""
        reaches = [np.linalg.norm(self._cell(at)[0], axis=1).max() for at, _, _ in self._faces()]
        if self.variations.max() * max(reaches, default=1) > 0.5:
            return "the coefficient jumps or is singular there, other than across the axes"
        if any(high and not 0 < low <= high < inf for (low, high), _ in self._transfers()):
            return "the Robin coefficient comes to zero there"
        if not np.isfinite([_range_in(*data[:3]) for data in self._data(load)]).all():
            return "the data are unbounded there"
        return None

    @property
    def variation(self) -> float:
        """That of A over the ball, or about its Biot number if that is larger."""
        biots = (4 * len(self.values) * h[1] * work for h, work in self._transfers())
        return max([float(self.variations.max()), *biots])

    def _transfers(self) -> Iterator[tuple[Range, float]]:
        """The range of h on each Robin face, and its `_face_work`."""
        for at, face, part in self._faces():
            if part in self.boundary.robin:
                h = value_range(self.boundary.robin[part].coefficient, *self._on_face(at, face))
                yield h, self._face_work(at, face)

    def data_terms(self, load: Load, sampled: bool = False) -> np.ndarray:
        """For f and g in each sector, about what its range costs `rest`, or its size at samples."""
        found = []
        for sector, datum, (lower, upper), power in self._data(load):
            if sampled:
                lower = upper = lower + (upper - lower) * _SAMPLES[:, : self.medium.dim]
            low, high = _range_in(sector, datum, np.array([lower, upper]))
            found.append(self.radius**power * (max(high, -low) if sampled else high - low))
        return np.array(found)

    def _data(self, load: Load) -> Iterator[tuple[Sector, Source | None, np.ndarray, int]]:
        """Each sector's data with their box, and the power of the radius in its term."""
        for sector in self.star.sectors:
            yield sector, _source_in(sector, load), self._within(sector), 2
        for at, face, part in self._faces():
            yield self.star.sectors[at], load.neumann.get(part), self._on_face(at, face), 1

    def _within(self, sector: Sector) -> np.ndarray:
        """(2, 1, d) the corners of the part of the box that holds a sector."""
        return np.where(sector.bounds, self.box, _tip(self.star, sector, self.medium))[:, None]

    def _on_face(self, at: int, face: int) -> np.ndarray:
        sector = self.star.sectors[at]
        across = np.abs(sector.normals[face]) == 1
        return np.where(across, self.star.point, self._within(sector))

    def _faces(self) -> Iterator[tuple[int, int, str]]:
        """Those on the boundary: the sector, its face, and the part."""
        for at, sector in enumerate(self.star.sectors):
            yield from ((at, face, part) for face, part in enumerate(sector.parts) if part)

    def _normals(self, at: int) -> np.ndarray:
        """A sector's, in y."""
        return _unit(self.star.sectors[at].normals @ self.shape)

    def _cell(self, at: int) -> tuple[np.ndarray, float]:
        """In y, the corners and the volume of the parallelepiped around a sector of the ball."""
        normals = self._normals(at)
        edges = np.linalg.inv(np.vstack([-normals, null_space(normals).T]))
        ends = [(0, 1) if axis < len(normals) else (-1, 1) for axis in range(len(edges))]
        volume = abs(np.linalg.det(edges)) * 2 ** (len(edges) - len(normals))
        return np.array(list(product(*ends))) @ edges.T, float(volume)

    def _stretch(self, at: int, face: int) -> float:
        """A face's area in x, over that in y."""
        height = np.linalg.norm(self.star.sectors[at].normals[face] @ self.shape)
        return self._volume / float(self.radius * height)

    def _face_work(self, at: int, face: int) -> float:
        """The integral of phi over a face."""
        normals, dim = self._normals(at), self.medium.dim
        others = np.delete(normals, face, axis=0)
        share = _solid_angle(_unit(others - np.outer(others @ normals[face], normals[face])))
        area = share * UNIT_BALL[dim - 1] * self._stretch(at, face)
        return area * _moment(dim, 0) / (_sphere(dim) * self._total)

    @cached_property
    def _shares(self) -> np.ndarray:
        return np.array([_solid_angle(self._normals(at)) for at in range(len(self.values))])

    @property
    def _a(self) -> np.ndarray:
        return self.values / self.radius**2

    @property
    def _volume(self) -> float:
        return float(np.linalg.det(self.shape)) * self.radius**self.medium.dim

    @property
    def _total(self) -> float:
        """N."""
        return self._volume * float(self._shares @ self._a)


def find_ball(
    star: Star,
    medium: Medium,
    boundary: BoundaryKinds,
    load: Load,
    largest: np.ndarray,
    variation: float,
) -> PointBall:
    """One within the (d,) half widths `largest`, over which A and the data vary little.

    Raises `NotEnclosedError`.
    """
    if star.pieces.any():
        raise NotEnclosedError("it lies on a slit, or where pieces touch, so u has several values")
    if not star.room.all():
        raise NotEnclosedError(
            "it lies on a boundary or an interface, at a curved cell; move it just inside"
        )
    formulas = [medium.formulas(sector.region) for sector in star.sectors]
    if not medium.piecewise_constant and not all(f and f.floor is None for f in formulas):
        raise NotEnclosedError(
            "the coefficient is an opaque callable, or a full tensor with a floor"
        )
    points = np.array([_tip(star, sector, medium) for sector in star.sectors])
    regions = None if star.sectors[0].region is None else np.array([s.region for s in star.sectors])
    matrices = tensors.widened(medium.sample(points, regions), 2, medium.dim)
    values = np.linalg.eigvalsh(matrices)[:, -1]
    metrics = matrices / values[:, None, None]
    sizes = np.sqrt(np.outer(*[metrics[0].diagonal()] * 2))
    if (np.abs(metrics - metrics[0]) > _SAME * sizes).any():
        raise NotEnclosedError("materials of unlike anisotropy meet there; move it into one")
    values = values[np.isclose(values[:, None], values, rtol=_SAME, atol=0).argmax(axis=1)]
    shape = np.linalg.cholesky(metrics[0])

    def ball(radius: float) -> PointBall:
        return PointBall(star, medium, boundary, shape, values, radius)

    unit = ball(float(largest.min()))
    first = ball(
        unit.radius * float((np.minimum(star.room, largest) / (unit.box[1] - star.point)).min())
    )
    allowed = variation / 10 * first.data_terms(load, sampled=True)
    for halvings in range(_MOST_HALVINGS):
        found = ball(first.radius / 2**halvings)
        obstacle = found.obstacle(load)
        if (
            not obstacle
            and found.variation <= variation
            and (found.data_terms(load) <= allowed).all()
        ):
            break
    if obstacle is not None:
        raise NotEnclosedError(obstacle)
    return found


def _source_in(sector: Sector, load: Load) -> Source | None:
    """The sector's label is one of `Load.labels`."""

    def own(term: RegionSource) -> Source:
        return term.data[term.regions[sector.label] if load.is_cellwise else sector.label]

    return summed(own(s) if isinstance(s, RegionSource) else s for s in source_terms(load.source))


def _range_in(sector: Sector, datum: Source | None, boxes: np.ndarray) -> Range:
    """On (2, n, d) boxes. Data that are given by cell are continued from the sector's."""
    (lower, upper), dim = boxes, boxes.shape[2]
    if sector.cell is not None:
        return value_range(datum, lower, upper, sector.cell[np.zeros(len(lower), dtype=int)])
    axes = dim * (upper - lower)[:, None] * np.eye(dim)  # of simplices that hold them
    cell = reference_cell(SIMPLEX_CELLS[dim])
    return value_range(
        datum, lower, upper, Cells(cell, lower, axes, None, np.full(len(lower), sector.label))
    )


def _tip(star: Star, sector: Sector, medium: Medium) -> np.ndarray:
    """The point, just inside an orthant: past the rounding of a jump's place."""
    return star.point + sector.bounds.sum(axis=0) * grain(*medium.box)


@cache
def _kernel(dim: int) -> tuple[float, Polynomial]:
    """The integral of k, and 1 - m."""
    within = (Polynomial([1, 0, -1]) ** 2 * Polynomial.basis(dim - 1)).integ()
    return _sphere(dim) * within(1), 1 - within / within(1)


def _moment(dim: int, power: float) -> float:
    """The integral of (1 - m) t^power over the radius."""
    tail = _kernel(dim)[1].coef.astype(float)
    return float(tail @ (1 / (np.arange(len(tail)) + power + 1)))


def _sphere(dim: int) -> float:
    return dim * UNIT_BALL[dim]


def _solid_angle(normals: np.ndarray) -> float:
    """The share of all directions that lie behind up to three planes with these unit normals."""
    angles = [pi - np.arccos(np.clip(m @ n, -1, 1)) for m, n in combinations(normals, 2)]
    if len(normals) < 2:
        return 0.5 ** len(normals)
    return angles[0] / (2 * pi) if len(normals) == 2 else (sum(angles) - pi) / (4 * pi)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@cache
def _gradients(entries: Piecewise) -> Piecewise:
    slopes = (derivative(root, axis) for root in entries.roots for axis in entries.axes)
    return Piecewise(tuple(slopes), entries.axes)
