"""Formulas that jump across curves and surfaces which follow no grid."""

from __future__ import annotations

from functools import partial
from itertools import combinations

import numpy as np

from campaigns.case import Case, Config, Interval, Problem, Truth, around
from campaigns.draws import Box, Draw, as_tensors, with_interval
from campaigns.expressions import ZERO, Expression, coordinate
from campaigns.manufactured import integrate
from campaigns.solution import EPS, Solution
from campaigns.upscaling import entries, upscale_case

_RAYLEIGH_ERROR = 1e-5  # of the series below, up to an area fraction of 0.4


def ellipsoid(draw: Draw, dim: int, simplices: bool = False, classical: bool = False) -> Problem:
    """A is a_i T inside and outside of phi = 0, and u is phi p_i / a_i.

    With p_i = p + phi q_i, both u and its flux are continuous, while A and f jump.
    """
    box = draw.box(dim, counts=(1,) * dim)
    radii = draw.random.uniform(0.05, 0.4, dim)
    centre = draw.random.uniform(radii + 0.02, 0.98 - radii)
    centre, radii = draw.pick((centre, radii), (centre, radii), (0.5, 0.25))  # touches grid lines
    centre, radii = box.corners[0] + centre * box.sides, radii * box.sides
    scaled = [coordinate(a, centre[a], radii[a]) for a in range(dim)]
    phi = sum((t * t for t in scaled), ZERO) + -1.0
    inside = draw.pick(f"{phi.text} < 0", f"hypot({', '.join(t.text for t in scaled)}, 0) <= 1")
    contrast = draw.pick(1.001, 10, 100, 1e4, 1e8)
    phases = draw.conductivity * contrast ** draw.random.permutation([-0.5, 0.5])
    rank = draw.pick(0, 0, 1, 2) if dim > 1 else 0
    shape = as_tensors(draw.tensors((1,) * dim, dim, rank), dim).reshape(dim, dim)
    method = draw.method(dim, classical, most_degree=1 if dim == 3 else 2 if simplices else 4)
    config = (draw.on_simplices if simplices else draw.on_boxes)(box, method)
    config["coefficient"] = _coefficient(inside, [phase * shape for phase in phases], rank)
    config["estimator"] |= {"refine": draw.pick(1, 2)} if classical else {}
    dirichlet = draw.dirichlet(box)

    def load() -> tuple[Config, Truth]:
        size = draw.potential * phases[1] * (radii / box.sides).min() ** 2
        common = draw.polynomial(box, draw.pick(0, 1), size)
        weight = size * (radii / box.sides).min() ** 2 * draw.pick(0, 1)
        scaled_u = [phi * (common + weight * draw.random.normal() * phi) for _ in phases]
        u = [(1 / phase) * own for phase, own in zip(phases, scaled_u, strict=True)]
        fluxes = [
            [sum((row[b] * own.derivative(b) for b in range(dim)), ZERO) for row in shape]
            for own in scaled_u
        ]
        f = [-1 * sum((flux[a].derivative(a) for a in range(dim)), ZERO) for flux in fluxes]
        outward = {part: (2 * (n % 2) - 1) * fluxes[1][n // 2] for n, part in enumerate(box.parts)}
        measured = with_interval(box.parts, dirichlet)
        data = {
            "source": f"where({inside}, {f[0].text}, {f[1].text})",
            "boundary": {part: {"neumann": flux.text} for part, flux in outward.items()}
            | {part: {"dirichlet": u[1].text} for part in dirichlet},
            "quantities": {"mean": {"mean": box.corners.tolist()}}
            | {part: {"flux": part} for part in measured},
        }
        truth = _Truth(box, centre, radii, phases[:, None, None] * shape, u)
        intervals = {("quantities", "mean"): truth.mean()}
        for part in measured:
            intervals["quantities", part] = truth.flux(part, outward[part])
        return data, Truth(truth.measure if dim == 2 else None, intervals)

    return Problem(config, load)


class _Truth:
    """Of an ellipsoid. The (2, d, d) `tensors` and the two `u` are those inside and outside."""

    def __init__(
        self,
        box: Box,
        centre: np.ndarray,
        radii: np.ndarray,
        tensors: np.ndarray,
        u: list[Expression],
    ) -> None:
        self.box, self.centre, self.radii, self.tensors, self.u = box, centre, radii, tensors, u
        # The data are rounded, and so is where the interface lies.
        self.precision = 100 * box.precision * (box.sides / radii).max()
        self.spectra = np.linalg.eigvalsh(tensors)
        points = np.random.default_rng(0).uniform(*box.corners, (200, box.dim))
        fluxes = np.einsum("pab,pb->pa", self.tensor(points), self.gradient(points))
        volume = box.sides.prod()
        self.stray_flux = self.precision * np.abs(fluxes).max() * (2 * volume / box.sides).sum()
        self.resistance = box.sides.max() ** 2 / (self.spectra.min() * volume)

    def phase(self, points: np.ndarray) -> np.ndarray:
        return 1 * ((((points - self.centre) / self.radii) ** 2).sum(axis=1) > 1)

    def tensor(self, points: np.ndarray) -> np.ndarray:
        return self.tensors[self.phase(points)]

    def gradient(self, points: np.ndarray) -> np.ndarray:
        both = [[u.derivative(a)(points.T) for a in range(self.box.dim)] for u in self.u]
        return np.where(self.phase(points), both[1], both[0]).T

    def mean(self) -> Interval:
        points, weights = _ball_rule(self.box.dim)
        points = (self.centre + points * self.radii).T
        within = self.radii.prod() * weights @ (self.u[0](points) - self.u[1](points))
        whole = integrate(self.u[1], self.box.corners, [[]] * self.box.dim)
        return around((whole + within) / self.box.sides.prod(), self.stray_flux * self.resistance)

    def flux(self, part: str, outward: Expression) -> Interval:
        axis, end = divmod(self.box.parts.index(part), 2)
        face = self.box.corners
        face[:, axis] = face[end, axis]
        spread = np.ptp(np.log(self.spectra[1])) + 2 * np.ptp(np.log(self.box.sides))
        value = integrate(outward, face, [[]] * self.box.dim)
        return around(value, self.stray_flux * np.exp(spread))

    def measure(self, solution: Solution) -> tuple[Interval, Interval]:
        rougher, values = (
            np.array(solution.norms_by(partial(self._rule, count), self.gradient, self.tensor))
            for count in (16, 24)
        )
        slack = np.abs(values - rougher) + self.stray_flux * np.sqrt(self.resistance)
        slack += 100 * EPS * values[1] + solution.rounding(self.tensor)
        return around(values[0], slack[0]), around(values[1], slack[1])

    def _rule(self, count: int, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On a convex polygon, by vertical lines that are cut at the ellipse."""
        corners = (corners - self.centre) / self.radii
        chords, breaks = list(combinations(corners, 2)), [-1, 1, *corners[:, 0]]
        for start, end in chords:
            step = end - start
            roots = np.roots([step @ step, 2 * start @ step, start @ start - 1])
            breaks += list(start[0] + roots.real.clip(0, 1) * step[0])
        breaks = np.unique(np.clip(breaks, corners[:, 0].min(), corners[:, 0].max()))
        # In angles, which take the root out of the height of the circle near its ends.
        angles, shares = _gauss(np.array([0, np.pi]), count)
        x = (breaks[:-1, None] + np.outer(np.diff(breaks), (1 - np.cos(angles)) / 2)).ravel()
        widths = np.outer(np.diff(breaks), shares * np.sin(angles) / 2).ravel()
        heights = []
        for start, end in (chord for chord in chords if chord[0][0] != chord[1][0]):
            along = (x - start[0]) / (end[0] - start[0])
            crossed = np.abs(along - 0.5) <= 0.5 + 1e-12
            heights.append(np.where(crossed, start[1] + along * (end[1] - start[1]), np.nan))
        low, high = np.nanmin(heights, axis=0), np.nanmax(heights, axis=0)
        half = np.sqrt(np.maximum(1 - x**2, 0))
        y, weights = _gauss(np.transpose([low, *np.clip([-half, half], low, high), high]), 5)
        points = np.stack(np.broadcast_arrays(x[:, None], y), axis=-1)[weights > 0]
        weights = (widths[:, None] * weights)[weights > 0]
        return self.centre + points * self.radii, weights * self.radii.prod()


def slanted_layers(draw: Draw, dim: int) -> Case:
    """Two tensors in layers across a lattice direction, with the exact tensor of a laminate."""
    box = draw.box(dim, counts=(1,) * dim)
    turns = [draw.pick(1, 1, 2)] + [draw.pick(1, -1, 0, 2) for _ in range(dim - 1)]
    across = sum(
        (n * coordinate(a, box.nodes[a][0], box.sides[a]) for a, n in enumerate(turns)), ZERO
    )
    t, share = (across + draw.pick(0.0, draw.random.random())).text, draw.place(np.arange(5) / 4)
    inside = draw.pick(
        f"{t} % 1 < {share!r}",
        f"{t} - floor({t}) < {share!r}",
        f"abs({t} - round({t})) <= {share / 2!r}",
        f"floor({t}) != floor({t} - {share!r})",
    )
    rank, contrast = draw.integer(0, 2) if dim > 1 else 0, draw.pick(1.001, 100, 1e4, 1e8)
    tensors = as_tensors(draw.tensors((2,) + (1,) * (dim - 1), dim, rank), dim).reshape(2, dim, dim)
    tensors *= draw.conductivity * contrast ** draw.random.permutation([-0.5, 0.5])[:, None, None]
    config = draw.on_boxes(box, draw.method(dim))
    config["coefficient"] = _coefficient(inside, list(tensors), rank)

    normal, shares = turns / box.sides, np.array([share, 1 - np.longdouble(share)])
    normal = normal.astype(np.longdouble)
    pulls = tensors @ normal
    compliances = shares / (pulls @ normal)
    pull = compliances @ pulls
    exact = np.tensordot(shares, tensors, 1) - (pulls.T * compliances) @ pulls
    exact = (exact + np.outer(pull, pull) / compliances.sum()).astype(float)
    # The formula's terms cancel, and rounding moves the interfaces.
    slack = 1e-18 * np.abs(tensors).max() + 100 * box.precision / shares.min() * np.outer(
        *[np.sqrt(np.diag(exact))] * 2
    )
    return upscale_case(config, "periodic", Truth(None, entries(exact - slack, exact + slack, "")))


def fibres(draw: Draw) -> Case:
    """A square array of discs, shifted at will, by Rayleigh's series."""
    side, radius = draw.length, draw.random.uniform(0.02, 0.35)
    box = Box([side * np.array([0.0, 1.0])] * 2)
    conditions = draw.pick("fixed", "periodic")
    shifts = draw.random.random(2).tolist() if conditions == "periodic" else [0, 0]
    x, y = (f"({'xy'[a]}/{side!r} + {shifts[a]!r}) % 1 - 0.5" for a in range(2))
    ratio = draw.pick(1e-6, 0.01, 0.5, 3, 100, 1e6)
    config = draw.on_boxes(box, draw.method(2))
    phases = [draw.conductivity * phase * np.eye(2) for phase in (ratio, 1)]
    config["coefficient"] = _coefficient(f"hypot({x}, {y}) < {radius!r}", phases, 0)
    f, t = np.pi * radius**2, (ratio + 1) / (ratio - 1)
    series = t - f - 0.305827 * f**4 * t / (t**2 - 1.402958 * f**8) - 0.013362 * f**8 / t
    exact = draw.conductivity * (1 + 2 * f / series) * np.eye(2)
    slack = _RAYLEIGH_ERROR * exact.max()
    truth = Truth(None, entries(exact - slack, exact + slack, conditions))
    return upscale_case(config, conditions, truth)


def _coefficient(inside: str, tensors: list[np.ndarray], rank: int) -> str | list:
    texts = [
        [f"where({inside}, {a!r}, {b!r})" for a, b in zip(first, second, strict=True)]
        for first, second in zip(*(tensor.tolist() for tensor in tensors), strict=True)
    ]
    return [texts[0][0], [row[a] for a, row in enumerate(texts)], texts][rank]


def _gauss(breaks: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights between the breaks along the last axis."""
    x, w = np.polynomial.legendre.leggauss(count)
    halves, shape = np.diff(breaks)[..., None] / 2, (*breaks.shape[:-1], -1)
    return (breaks[..., :-1, None] + halves * (x + 1)).reshape(shape), (halves * w).reshape(shape)


def _ball_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """On the unit ball, as a stack of balls of one dimension less."""
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    (points, weights), (angles, shares) = _ball_rule(dim - 1), _gauss(np.array([0, np.pi]), 24)
    layers = [np.insert(np.sin(angle) * points, 0, np.cos(angle), axis=1) for angle in angles]
    return np.vstack(layers), np.outer(shares * np.sin(angles) ** dim, weights).ravel()
