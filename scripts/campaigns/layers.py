"""Problems whose solution varies along one axis: 1D media, laminates and separable media."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from math import perm, prod

import numpy as np
from scipy.ndimage import gaussian_filter1d

from campaigns.case import Config, Exact, Interval, Problem, Truth, around
from campaigns.draws import Box, Draw, as_tensors
from campaigns.expressions import ZERO, constant, coordinate, ramp
from campaigns.solution import EPS, Solution

# A squared bound carries rounding of about 1e-14 of its terms, and those may be 1e4 times the norm.
_SHARP = 1e-5
UNLIKE = "unlike anisotropy"


@dataclass(frozen=True)
class Line:
    """The solution of -(a u')' = f in long doubles, with a constant between the `nodes`.

    f is the sum of size (x - start)^power for x > start, over the `terms` (size, start, power).
    `ends` holds ("dirichlet", u) or ("neumann", a u' n) for either end.
    """

    nodes: np.ndarray
    conductivities: np.ndarray
    terms: list[tuple[float, float, int]]
    ends: list[tuple[str, float]]

    def flux(self, x: np.ndarray) -> np.ndarray:
        return self._first_flux - self._integral(x, 1)

    def value(self, x: np.ndarray) -> np.ndarray:
        layer = np.searchsorted(self.nodes[1:-1], x)
        rises = self._flux_integral(x, 1) - self._flux_integral(self._x[layer], 1)
        return self._values[layer] + rises / self.conductivities[layer]

    def mean(self, low: float, high: float) -> float:
        starts, stops = (np.clip(x, low, high) for x in (self._x[:-1], self._x[1:]))
        values = self._values
        swept = self._flux_integral(stops, 2) - self._flux_integral(starts, 2)
        swept -= self._flux_integral(self._x[:-1], 1) * (stops - starts)
        return (values[:-1] @ (stops - starts) + (swept / self.conductivities).sum()) / (high - low)

    @property
    def resistance(self) -> float:
        return (np.diff(self._x) / self.conductivities).sum()

    @property
    def gross_flux(self) -> float:
        """What the flux would be if nothing cancelled."""
        sources = sum(abs(c) * (self._x[-1] - start) ** (n + 1) for c, start, n in self.terms)
        return abs(self._first_flux) + sources

    @cached_property
    def _x(self) -> np.ndarray:
        return self.nodes.astype(np.longdouble)

    @cached_property
    def _values(self) -> np.ndarray:
        """At the nodes."""
        values = np.cumsum([0, *np.diff(self._flux_integral(self._x, 1)) / self.conductivities])
        (kind, first), (_, last) = self.ends
        return values + (first if kind == "dirichlet" else last - values[-1])

    @cached_property
    def _first_flux(self) -> float:
        (first_kind, first), (last_kind, last) = self.ends
        if first_kind == "neumann":
            return -first
        if last_kind == "neumann":
            return last + self._integral(self._x[-1], 1)
        drop = (np.diff(self._integral(self._x, 2)) / self.conductivities).sum()
        return (np.longdouble(last) - first + drop) / self.resistance

    def _integral(self, x: np.ndarray, times: int) -> np.ndarray:
        x = np.asarray(x, dtype=np.longdouble)
        integrals = (
            size * np.maximum(x - start, 0) ** (power + times) / perm(power + times, times)
            for size, start, power in self.terms
        )
        return sum(integrals, np.zeros_like(x))

    def _flux_integral(self, x: np.ndarray, times: int) -> np.ndarray:
        return self._first_flux * (x - self._x[0]) ** times / times - self._integral(x, times + 1)


@dataclass(frozen=True)
class _Layers:
    """A is `tensors`, and its entry along the axis is `along` times a factor of the other axes.

    `section` is that factor's integral. Unless it is constant, there can be no source.
    """

    box: Box
    axis: int
    tensors: np.ndarray
    along: np.ndarray
    section: float
    is_laminate: bool = True

    def obstacle(self, point: np.ndarray) -> str | None:
        steps = 1e-9 * self.box.sides * list(product((-1, 1), repeat=self.box.dim))
        near = self.box.lookup(self.tensors, point + steps)
        return None if np.allclose(near / near[:, :1, :1], near[0] / near[0, 0, 0]) else UNLIKE


def laminate(
    draw: Draw, dim: int, rough: bool = False, classical: bool = False, thin: bool = False
) -> Problem:
    """Voxels in layers, with any conductivity within them. A `rough` source jumps or kinks."""
    box, axis = draw.box(dim, thin), draw.integer(0, dim - 1)
    along = draw.conductivity * draw.scalars(box.counts[axis : axis + 1], draw.contrast())
    scalars = np.broadcast_to(_on_axis(along, axis, dim), box.counts)
    values = scalars.copy()
    if dim > 1 and draw.pick(True, False):
        values = scalars[..., None] * draw.tensors(box.counts, dim, rank=1)
        values[..., axis] = scalars
    layers = _Layers(box, axis, as_tensors(values, dim), along, box.sides.prod() / box.sides[axis])
    config = draw.on_voxels(box, values, draw.method(dim, classical))
    return _problem(draw, config, layers, box.nodes[axis] if rough else None)


def behind_barrier(draw: Draw, dim: int) -> Problem:
    """A rough source in a good conductor. What a rule misses of it must cross a poor one."""
    box = draw.box(dim, counts=(draw.integer(2, 3), 2, 2)[:dim])
    along = draw.conductivity * draw.pick(1e4, 1e8, 1e12) ** np.sign(np.arange(box.counts[0]))
    values = _on_axis(along, 0, dim) * np.ones(box.counts)
    config, layers = draw.on_voxels(box, values, draw.method(dim)), _along_x(box, along)
    kinds = ["dirichlet", "neumann"]
    return Problem(config, partial(_load, draw, config, layers, kinds, box.nodes[0][1:], []))


def separable(draw: Draw, dim: int) -> Problem:
    """A = a(x) b(y) c(z) between two fixed sides."""
    box, axis = draw.box(dim), draw.integer(0, dim - 1)
    factors, values = separable_medium(draw, box)
    layers = _separable_layers(box, axis, factors, values)
    return _problem(draw, draw.on_voxels(box, values, draw.method(dim)), layers)


def smooth_separable(draw: Draw) -> Problem:
    """A plane one that is smooth on elements so large that their patches are compressed."""
    size, cells = draw.integer(73, 80), [2, draw.integer(1, 2)]
    box = Box([draw.length * np.arange(size * count + 1) / size for count in cells])
    noise = (gaussian_filter1d(draw.random.normal(size=count), 6) for count in box.counts)
    factors = [np.exp(draw.pick(0.5, 1, 3) * log / log.std()) for log in noise]
    factors[0] *= draw.conductivity
    values = np.outer(*factors)
    fine = {"refine": 1, "degree": 1, "assembly": "tensor"}
    method = {"coarse": {"cells": cells}, "fine": fine, "estimator": {"sharpen": 0}}
    layers = _separable_layers(box, draw.integer(0, 1), factors, values)
    return _problem(draw, box.voxels(values) | method, layers)


def _separable_layers(
    box: Box, axis: int, factors: list[np.ndarray], values: np.ndarray
) -> _Layers:
    section = prod(np.diff(box.nodes[a]) @ factors[a] for a in range(box.dim) if a != axis)
    tensors = as_tensors(values, box.dim)
    return _Layers(box, axis, tensors, factors[axis], section, is_laminate=False)


def separable_medium(draw: Draw, box: Box) -> tuple[list[np.ndarray], np.ndarray]:
    """Each axis's factors, and the voxels of their product."""
    contrast = draw.contrast() ** (1 / box.dim)
    factors = [draw.scalars((count,), contrast) for count in box.counts]
    factors[0] *= draw.conductivity
    return factors, prod(_on_axis(factor, a, box.dim) for a, factor in enumerate(factors))


def two_regions(draw: Draw, dim: int, classical: bool = False) -> Problem:
    """Simplices, with a conductivity for each half."""
    box = draw.box(dim, counts=(2, 1, 1)[:dim])
    along = draw.conductivity * draw.contrast() ** draw.random.permutation([-0.5, 0.5])
    config = draw.on_simplices(box, draw.method(dim, classical, most_degree=2))
    config["coefficient"] = {"regions": {"first": along[0], "second": along[1]}}
    return _problem(draw, config, _along_x(box, along))


def jump_in_formula(draw: Draw, dim: int) -> Problem:
    """Two layers as a formula, whose interface follows no grid."""
    box = draw.box(dim, counts=(1,) * dim)
    interface = draw.place(np.linspace(*box.nodes[0], 5))
    box = Box([np.insert(box.nodes[0], 1, interface), *box.nodes[1:]])
    along = draw.conductivity * draw.pick(1.001, 10, 1e6) ** draw.random.permutation([-0.5, 0.5])
    config = draw.on_boxes(box, draw.method(dim))
    config["coefficient"] = f"where(x < {interface!r}, {float(along[0])!r}, {float(along[1])!r})"
    return _problem(draw, config, _along_x(box, along), interfaces=[interface])


def _along_x(box: Box, along: np.ndarray) -> _Layers:
    tensors = as_tensors(_on_axis(along, 0, box.dim) * np.ones(box.counts), box.dim)
    return _Layers(box, 0, tensors, along, box.sides[1:].prod())


def _on_axis(values: np.ndarray, axis: int, dim: int) -> np.ndarray:
    return values.reshape([-1 if a == axis else 1 for a in range(dim)])


def _problem(
    draw: Draw,
    config: Config,
    layers: _Layers,
    rough: np.ndarray | None = None,
    interfaces: list[float] | None = None,
) -> Problem:
    kinds = ["dirichlet", "dirichlet"]
    if layers.is_laminate and draw.pick(True, False):
        kinds[draw.integer(0, 1)] = "neumann"
    return Problem(config, partial(_load, draw, config, layers, kinds, rough, interfaces or []))


def _load(
    draw: Draw,
    config: Config,
    layers: _Layers,
    kinds: list[str],
    rough: np.ndarray | None,
    interfaces: list[float],
) -> tuple[Config, Truth]:
    """The source jumps or kinks among the nodes `rough`, and A at `interfaces` within cells."""
    box, axis = layers.box, layers.axis
    nodes, length = box.nodes[axis], box.sides[axis]
    flux = draw.potential / (np.diff(nodes) / layers.along).sum()
    degree = draw.pick(-1, -1, 0, 1, 3) if layers.is_laminate else -1
    shapes = [(nodes[0], power) for power in range(degree + 1)]
    kinks = [] if rough is None else [draw.place(rough) for _ in range(draw.integer(1, 2))]
    shapes += [(start, draw.pick(0, 0, 1, 2)) for start in kinks]
    source, terms = ZERO, []
    for start, power in shapes:
        size, t = flux / length * draw.random.normal(), coordinate(axis, start, length)
        source += size * (
            ramp(t, power) if start in kinks else prod([t] * power, start=constant(1))
        )
        terms.append((size / np.longdouble(length) ** power, start, power))

    def datum(kind: str) -> float:
        if kind == "dirichlet":
            return draw.offset + draw.potential * draw.pick(0, 1, draw.random.normal())
        return flux * draw.random.normal() * (draw.pick(0, 1) if terms else 1)

    ends = [(kind, datum(kind)) for kind in kinds]
    if not terms and ends[0] == ends[1]:
        ends[1] = ("dirichlet", ends[0][1] + draw.potential)
    line, region = Line(nodes, layers.along, terms, ends), draw.region(box)
    parts = box.parts[2 * axis : 2 * axis + 2]
    data = {
        "source": source.text,
        "boundary": {part: {kind: value} for part, (kind, value) in zip(parts, ends, strict=True)},
        "quantities": {"mean": {"mean": region.tolist()}} | {p: {"flux": p} for p in parts},
    }

    gross_flux = float(line.gross_flux * layers.section)
    gross_potential = float(line.gross_flux * line.resistance)
    gross_norm = np.sqrt(gross_flux * gross_potential)
    mean = line.mean(*region[:, axis])
    intervals = {"mean": around(mean, box.precision * gross_potential + EPS * abs(mean))}
    for part, outward in zip(parts, line.flux(nodes[[0, -1]]) * [-1, 1], strict=True):
        intervals[part] = around(outward * layers.section, box.precision * gross_flux)

    def gradient(points: np.ndarray) -> np.ndarray:
        x = points[:, axis]
        slopes = line.flux(x) / layers.along[np.searchsorted(nodes[1:-1], x)]
        return np.outer(slopes.astype(float), np.eye(box.dim)[axis])

    def measure(solution: Solution) -> tuple[Interval, Interval]:
        tensor = partial(box.lookup, layers.tensors)
        breaks = [[]] * axis + [kinks + interfaces]
        error, norm = solution.norms(
            gradient, tensor, breaks, max([0, *(n for _, n in shapes)]) + 2
        )
        slack = box.precision * (gross_norm + norm) + solution.rounding(tensor)
        return around(error, slack), around(norm, slack)

    # In 1D a flux that balances f is exact but for a constant, which the optimal flux finds.
    sharp = (
        box.dim == 1
        and not (kinks or interfaces or config["solver"] or "kind" in config["basis"])
        and degree < config["fine"]["degree"]
    )
    return data, Truth(
        measure,
        {("quantities", name): interval for name, interval in intervals.items()},
        widths={("quantities", part): _SHARP * gross_flux for part in parts if sharp},
        excess=_SHARP * gross_norm if sharp else None,
        exact=Exact(
            lambda x: line.value(x[axis]).astype(float),
            box.nodes,
            box.precision * gross_potential,
            gross_potential,
            [kinks * (along == axis) for along in range(box.dim)],
            [np.where(np.arange(box.dim) == axis, kink, region[0]) for kink in kinks],
            obstacle=layers.obstacle,
            # Rounding grows with the contrast times the aspect of the graded cells.
            is_mild=line.conductivities.max() < 1e9 * line.conductivities.min(),
        ),
    )
