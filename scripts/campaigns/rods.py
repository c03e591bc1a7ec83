"""Features in A and in all data, where the mean of u over each section solves a problem in 1D.

That holds if A varies along one axis alone, and the sides beside it are insulated.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from campaigns.case import Case, Config, Exact, Interval, Problem, Truth, around
from campaigns.draws import Box, Draw
from campaigns.expressions import Expression, constant, coordinate, reciprocal
from campaigns.features import (
    Feature,
    Function,
    Panels,
    along,
    draw_background,
    draw_feature,
)
from campaigns.solution import EPS, Solution

_CONDITIONS = ("dirichlet", "neumann", "robin")


@dataclass(frozen=True)
class Rod:
    """The solution of -(a u')' = f, which has the mean zero if nothing holds it.

    At each end, u is the datum behind a layer of that resistance. If that is None, a u' n is.
    """

    panels: Panels
    a: Function
    f: Function
    data: list[float]
    layers: list[float | None]

    def flux(self, x: np.ndarray) -> np.ndarray:
        return self._first_flux - self.panels.integral(self.f, x)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return self.flux(x) / self.a(x)

    def value(self, x: np.ndarray) -> np.ndarray:
        return self._first_value + self.panels.integral(self.slope, x)

    def mean(self, low: float, high: float) -> float:
        return self._first_value + self._mean_rise(low, high)

    @cached_property
    def resistance(self) -> float:
        return self.panels.integral(lambda x: 1 / self.a(x)) + sum(filter(None, self.layers))

    @cached_property
    def _first_flux(self) -> float:
        (first, last), supply = self.data, self.panels.integral(self.f)
        if self.layers[0] is None:
            return -first
        if self.layers[1] is None:
            return last + supply
        drop = self.panels.integral(lambda x: self.panels.integral(self.f, x) / self.a(x))
        return (last - first + drop + self.layers[1] * supply) / self.resistance

    @cached_property
    def _first_value(self) -> float:
        ends = self.panels.edges[[0, -1]]
        if self.layers[0] is not None:
            return self.data[0] + self.layers[0] * self._first_flux
        if self.layers[1] is None:
            return -self._mean_rise(*ends)
        return self.data[1] - self.layers[1] * self.flux(ends)[1] - self.panels.integral(self.slope)

    def _mean_rise(self, low: float, high: float) -> float:
        """By parts."""
        swept = self.panels.integral(lambda x: (high - x) * self.slope(x), np.array([low, high]))
        return self.panels.integral(self.slope, np.array(low)) + np.diff(swept)[0] / (high - low)


@dataclass(frozen=True)
class _Setting:
    box: Box
    axis: int
    place: str
    medium: Feature
    conditions: list[str]
    coefficients: list[float]


def with_feature(draw: Draw, dim: int, place: str, classical: bool = False) -> Problem:
    """`place` is `coefficient`, `source`, `well` (narrow along all axes) or a condition's name."""
    box, axis = draw.box(dim, counts=(1,) * dim), draw.integer(0, dim - 1)
    medium = draw_feature(draw) if place == "coefficient" else draw_background(draw)
    conditions = [draw.pick("dirichlet", *_CONDITIONS) for _ in range(2)]
    if place in _CONDITIONS:
        conditions[draw.integer(0, 1)] = place
    coefficients = [draw.power(-3, 3) * draw.conductivity / box.sides[axis] for _ in range(2)]
    method = draw.method(dim, classical)
    if "robin" in conditions:
        method["estimator"].pop("flux", None)
    if classical:  # its flux would otherwise get cells as narrow as the feature
        method["estimator"]["refine"] = draw.integer(1, 2)
    config = draw.on_boxes(box, method)
    config["coefficient"] = (draw.conductivity * medium(_fraction(box, axis))).text
    setting = _Setting(box, axis, place, medium, conditions, coefficients)
    return Problem(config, partial(_load, draw, setting))


def uneven_cooling(draw: Draw) -> Case:
    """A feature in h. The conductance lies between those of separate strips and even sections."""
    box, axis, feature = draw.box(2, counts=(1, 1)), draw.integer(0, 1), draw_feature(draw)
    resistivity = box.sides[axis] / draw.conductivity
    h = draw.power(-8, 0) / resistivity * feature(_fraction(box, 1 - axis))
    panels = Panels(box.nodes[1 - axis], feature.breaks, [along(h), along(reciprocal(h))])
    least = panels.integral(along(reciprocal(resistivity + reciprocal(h))))
    most = 1 / (resistivity / box.sides[1 - axis] + 1 / panels.integral(along(h)))
    cooled, held = map(str, draw.random.permutation(box.parts[2 * axis : 2 * axis + 2]))
    warm = draw.offset + draw.potential
    config = draw.on_boxes(box, draw.method(2)) | {
        "coefficient": draw.conductivity,
        "boundary": {
            cooled: {"robin": {"coefficient": h.text, "ambient": draw.offset}},
            held: {"dirichlet": warm},
        },
        "quantities": {"inflow": {"flux": held}},
    }
    precision, drop = box.precision + feature.precision(box.nodes[1 - axis]), warm - draw.offset
    inflow = float(least * drop * (1 - precision)), float(most * drop * (1 + precision))
    truth = Truth(None, {("quantities", "inflow"): inflow}, narrow=True)
    return Case("run", config, [truth])


def _fraction(box: Box, axis: int) -> Expression:
    return coordinate(axis, box.nodes[axis][0], box.sides[axis])


def _across(draw: Draw, box: Box, axis: int, continuous: bool) -> tuple[Expression, float, float]:
    """A product of features along the other axes, with its mean and that mean's precision."""
    product, mean, precision = constant(1), 1.0, 0.0
    for other in (other for other in range(box.dim) if other != axis):
        feature, ends = draw_feature(draw, continuous), box.nodes[other]
        factor = feature(_fraction(box, other))
        panels = Panels(ends, feature.breaks, [along(factor)])
        product, mean = product * factor, mean * panels.integral(along(factor)) / box.sides[other]
        precision += feature.precision(ends)
    return product, mean, precision


def _load(draw: Draw, setting: _Setting) -> tuple[Config, Truth]:
    box, axis, place, conditions = setting.box, setting.axis, setting.place, setting.conditions
    ends, length, t = box.nodes[axis], box.sides[axis], _fraction(box, axis)
    section, parts = box.sides.prod() / length, box.parts[2 * axis : 2 * axis + 2]
    flux, offset = draw.conductivity * draw.potential / length, draw.offset * draw.pick(1, 1e3)
    heating = draw_feature(draw) if place in ("source", "well") else draw_background(draw)
    a, shape = draw.conductivity * setting.medium(t), heating(t)
    breaks = np.concatenate([setting.medium.breaks, heating.breaks])
    panels = Panels(ends, breaks, [along(a), along(reciprocal(a)), along(shape)])
    is_even = place in ("coefficient", "source") or box.dim == 1
    profile, mean, precision = constant(1), 1.0, 0.0
    if not is_even:
        profile, mean, precision = _across(draw, box, axis, continuous=place == "dirichlet")
    precision += box.precision + setting.medium.precision(ends) + heating.precision(ends)

    floats = conditions == ["neumann"] * 2
    size = flux / length * draw.random.normal() * (place in ("source", "well") or draw.pick(0, 1))
    source = size * shape * (profile if place == "well" else 1)
    f = along(size * shape * (mean if place == "well" else 1))
    supply, data, layers, boundary = panels.integral(f), [], [], {}
    for part, condition, h in zip(parts, conditions, setting.coefficients, strict=True):
        level, unit = (0, flux) if condition == "neumann" else (offset, draw.potential)
        uneven, its_mean = (profile, mean) if condition == place else (constant(1), 1.0)
        factor = unit * draw.random.normal()
        if floats and data:
            factor = float(-(supply + data[0]) / its_mean)
        data.append(np.longdouble(level) + factor * its_mean)
        layers.append({"dirichlet": 0.0, "neumann": None, "robin": 1 / h}[condition])
        text = (level + factor * uneven).text
        boundary[part] = {
            condition: {"coefficient": h, "ambient": text} if condition == "robin" else text
        }
    rod, slab = Rod(panels, along(a), f, data, layers), box.corners
    slab[:, axis] = draw.region(box)[:, axis]
    quantities = {"mean": {"mean": slab.tolist()}} | {part: {"flux": part} for part in parts}

    given = [abs(d - offset) for d, layer in zip(data, layers, strict=True) if layer is not None]
    outward = rod.flux(ends) * [-1, 1]
    stray_value = precision * sum(given) + 4 * EPS * offset * bool(given)
    stray_flux = precision * (abs(supply) + np.abs(outward).sum()) + stray_value / rod.resistance
    intervals = {"mean": around(rod.mean(*slab[:, axis]), stray_flux * rod.resistance)}
    for part, value in zip(parts, outward, strict=True):
        intervals[part] = around(value * section, stray_flux * section)

    def gradient(points: np.ndarray) -> np.ndarray:
        x, repeats = np.unique(points[:, axis], return_inverse=True)
        return np.outer(rod.slope(x).astype(float)[repeats], np.eye(box.dim)[axis])

    def tensors(points: np.ndarray) -> np.ndarray:
        return a(points.T)[:, None, None] * np.eye(box.dim)

    def measure(solution: Solution) -> tuple[Interval, Interval]:
        cuts = [[]] * axis + [panels.edges.astype(float)]
        error, norm = solution.norms(gradient, tensors, cuts, 10)
        for end, exact, layer in zip(ends, rod.value(ends), layers, strict=True):
            if layer:
                _, weights, values = solution.on_side(axis, end, 0)
                error = np.sqrt(error**2 + weights @ (exact - values) ** 2 / layer)
        slack = stray_flux * np.sqrt(rod.resistance * section) + solution.rounding(tensors)
        slack += stray_value * np.sqrt(section * sum(1 / layer for layer in layers if layer))
        # `energy_norm` is no bound, and need not resolve a feature of A.
        is_plain = place != "coefficient" and not any(layers)
        return around(error, slack + precision * error), (
            around(norm, slack) if is_plain else (0, np.inf)
        )

    def value(points: np.ndarray) -> np.ndarray:
        x, repeats = np.unique(points[axis], return_inverse=True)
        return rod.value(x).astype(float)[repeats]

    feature = setting.medium if place == "coefficient" else heating
    flanks = np.clip(feature.centre + feature.width * np.array([-1, -0.5, 0, 1, 3]), 0, 1)
    own = np.arange(box.dim) == axis
    exact = Exact(
        value,
        box.nodes,
        float(stray_flux * rod.resistance),
        float((abs(supply) + np.abs(outward).sum()) * rod.resistance) + draw.potential,
        [list(panels.edges.astype(float)) * int(is_own) for is_own in own],
        [np.where(own, ends[0] + flank * length, slab.mean(axis=0)) for flank in flanks],
        obstacle=lambda _: "singular there|unbounded there" if feature.is_steep else None,
        is_mild=not (place == "coefficient" and feature.is_steep),
    )
    return {"source": source.text, "boundary": boundary, "quantities": quantities}, Truth(
        measure if is_even and box.dim < 3 else None,
        {("quantities", name): interval for name, interval in intervals.items()},
        narrow=True,
        exact=exact if is_even else None,
    )
