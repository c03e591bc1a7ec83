"""Problems whose data are derived from a chosen solution: f = -div(A grad u)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from campaigns.case import Config, Exact, Interval, Problem, Truth, around
from campaigns.draws import Box, Draw, as_tensors, with_interval
from campaigns.expressions import ZERO, Expression, constant, coordinate, exp, ramp, sin
from campaigns.solution import EPS, Solution

type Tensor = list[list[Expression]]


def manufactured(
    draw: Draw,
    dim: int,
    shape: str = "polynomial",
    simplices: bool = False,
    classical: bool = False,
    thin: bool = False,
) -> Problem:
    """By `shape`, u is `polynomial`, `kinked` (f jumps or kinks), `smooth` (A varies too) or
    `peaked`: with a narrow peak, inside or on a side, which thus enters f and the boundary data.
    """
    box = draw.box(dim, thin, counts=(1,) * dim)
    rank = draw.pick(0, 1, 2, 2) if dim > 1 else 0
    entries = as_tensors(draw.conductivity * draw.tensors((1,) * dim, dim, rank), dim)
    factor = constant(1)
    if shape == "smooth":
        factor = draw.pick(exp(wave(draw, box)), 1.2 + wave(draw, box))
    tensor = [[entry * factor for entry in row] for row in entries.reshape(dim, dim)]
    texts = [[entry.text for entry in row] for row in tensor]
    method = draw.method(dim, classical, most_degree=2 if simplices else 4)
    config = (draw.on_simplices if simplices else draw.on_boxes)(box, method)
    config["coefficient"] = [texts[0][0], [texts[a][a] for a in range(dim)], texts][rank]
    return Problem(config, partial(_load, draw, box, tensor, draw.dirichlet(box), shape))


def cancelling(draw: Draw, dim: int) -> Problem:
    """One outlet, whose flux is minus the sum of all loads: exactly 0, from exact input."""
    sides = [2.0 ** draw.integer(-2, 3) for _ in range(dim)]
    box = Box([np.linspace(0, side, 2 ** draw.integer(1, 4 - dim) + 1) for side in sides])
    values = draw.conductivity * draw.scalars(box.counts, draw.pick(1.0, 1e2, 1e6))
    outlet, *inlets = map(str, draw.random.permutation(box.parts))

    def load() -> tuple[Config, Truth]:
        given = {part: draw.integer(-3, 3) for part in inlets[1:]} | {inlets[0]: 1}
        source = -sum(g / sides["xyz".index(part[0])] for part, g in given.items())
        boundary = {part: {"neumann": g} for part, g in given.items()} | {outlet: {"dirichlet": 0}}
        data = {"source": source, "boundary": boundary, "quantities": {"out": {"flux": outlet}}}
        return data, Truth(intervals={("quantities", "out"): (0.0, 0.0)})

    return Problem(draw.on_voxels(box, values, draw.method(dim)), load)


def wave(draw: Draw, box: Box) -> Expression:
    phase = sum((draw.random.uniform(-4, 4) * x for x in box.coordinates()), ZERO)
    return sin(phase + draw.random.uniform(0, 6))


def _load(
    draw: Draw, box: Box, tensor: Tensor, dirichlet: list[str], shape: str
) -> tuple[Config, Truth]:
    axes, breaks = range(box.dim), [[] for _ in box.nodes]
    degree = draw.pick(1, 2, 3, 3) if shape == "polynomial" else 1
    u = draw.polynomial(box, degree, draw.potential)
    if shape == "smooth":
        u, degree = u + draw.potential * wave(draw, box), 6
    if shape == "kinked":
        axis, degree = draw.integer(0, box.dim - 1), draw.pick(2, 3)
        distance = draw.place(np.linspace(0, box.sides[axis], 5))
        u += draw.potential * ramp(box.coordinates()[axis] + -distance / box.sides.max(), degree)
        breaks[axis].append(box.nodes[axis][0] + distance)
    if shape == "peaked":
        peak, breaks = bell(draw, box)
        u, degree = u + draw.potential * draw.power(-4, 1) * peak, 6
    slopes = [u.derivative(a) for a in axes]
    fluxes = [sum((row[b] * slopes[b] for b in axes), ZERO) for row in tensor]
    outward = {part: (2 * (n % 2) - 1) * fluxes[n // 2] for n, part in enumerate(box.parts)}
    region, measured = draw.region(box), with_interval(box.parts, dirichlet)
    data = {
        "source": (-1 * sum((fluxes[a].derivative(a) for a in axes), ZERO)).text,
        "boundary": {part: {"neumann": flux.text} for part, flux in outward.items()}
        | {part: {"dirichlet": (u + draw.offset).text} for part in dirichlet},
        "quantities": {"mean": {"mean": region.tolist()}} | {p: {"flux": p} for p in measured},
    }

    def gradient(points: np.ndarray) -> np.ndarray:
        return np.transpose([slope(points.T) for slope in slopes])

    def tensors(points: np.ndarray) -> np.ndarray:
        return np.transpose([[entry(points.T) for entry in row] for row in tensor])

    # The data are rounded, so they miss those of u by `precision` times their gross size.
    points, _ = gauss_rule(box.corners, breaks, 4)
    spectrum, volume = np.linalg.eigvalsh(tensors(points.T)), box.sides.prod()
    steepest = np.abs(gradient(points.T)).max() + draw.potential / box.sides.max()
    stray_flux = box.precision * spectrum.max() * steepest * (2 * volume / box.sides).sum()
    stray_value = box.precision * steepest * box.sides.max() + 2 * EPS * draw.offset
    resistance = box.sides.max() ** 2 / (spectrum.min() * volume)

    mean = draw.offset + integrate(u, region, breaks) / np.ptp(region, axis=0).prod()
    intervals = {("quantities", "mean"): around(mean, stray_value + stray_flux * resistance)}
    for part in measured:
        axis, end = divmod(box.parts.index(part), 2)
        face = box.corners
        face[:, axis] = face[end, axis]
        conductance = spectrum.max() * volume / box.sides[axis] ** 2
        slack = stray_flux + (part in dirichlet) * (len(dirichlet) - 1) * stray_value * conductance
        intervals["quantities", part] = around(integrate(outward[part], face, breaks), slack)

    def measure(solution: Solution) -> tuple[Interval, Interval]:
        values = np.array(solution.norms(gradient, tensors, breaks, degree))
        slack = np.full(2, stray_flux * np.sqrt(resistance) + solution.rounding(tensors))
        if shape in ("smooth", "peaked"):
            rougher, values = (
                values,
                np.array(solution.norms(gradient, tensors, breaks, degree + 3)),
            )
            slack += np.abs(values - rougher)
        return around(values[0], slack[0]), around(values[1], slack[1])

    slack, scale = stray_value + stray_flux * resistance, steepest * box.sides.max()
    exact = Exact(u + draw.offset, box.nodes, slack, scale, breaks, is_mild=is_mild(box, spectrum))
    return data, Truth(measure, intervals, narrow=shape == "peaked", exact=exact)


def bell(draw: Draw, box: Box) -> tuple[Expression, list[list[float]]]:
    """A round bell, and the breaks along each axis between which Gauss rules resolve it."""
    width, fractions = box.sides.min() * draw.power(-4, -1), draw.random.uniform(size=box.dim)
    fractions[draw.integer(0, box.dim - 1)] = draw.pick(0, 1, draw.random.uniform())
    centre = box.corners[0] + fractions * box.sides
    distances = [coordinate(axis, at, width) for axis, at in enumerate(centre)]
    breaks = centre[:, None] + width * np.linspace(-6.4, 6.4, 9)
    return exp(-1 * sum((s * s for s in distances), ZERO)), breaks.tolist()


def integrate(function: Expression, corners: np.ndarray, breaks: list[list[float]]) -> float:
    # Exact to rounding for waves of 4 radians, and for their exponentials.
    points, weights = gauss_rule(corners, breaks, 14 if any(breaks) else 28)
    return float(weights @ function(points))


def is_mild(box: Box, spectrum: np.ndarray) -> bool:
    """Default grids in 3D are too coarse for a point in a very anisotropic or slender box."""
    return box.dim < 3 or spectrum.max() / spectrum.min() * box.sides.max() / box.sides.min() < 300


def lattice(lines: Sequence[np.ndarray]) -> np.ndarray:
    """The (d, n) points with these coordinates along each axis."""
    return np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), -1))


def gauss_rule(
    corners: np.ndarray, breaks: list[list[float]], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """(d, n) Gauss points and their weights, on a box or one of its faces, cut at the breaks."""
    x, w = np.polynomial.legendre.leggauss(count)
    points, weights = [], []
    for (low, high), places in zip(corners.T, breaks, strict=True):
        pieces = list(pairwise([low, *(p for p in places if low < p < high), high]))
        points.append(np.ravel([a + (b - a) * (x + 1) / 2 for a, b in pieces]))
        weights.append(np.ravel([(b - a) * w / 2 for a, b in pieces]))
        if low == high:
            points[-1], weights[-1] = np.array([low]), np.ones(1)
    return lattice(points), reduce(np.kron, weights)
