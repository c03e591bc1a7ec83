"""A slab between two polynomial graphs, which higher-order cells fill exactly.

Its data are derived from a chosen solution, and Gauss rules on the unit box give all the truth.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from curved_reference import warped
from simplex_reference import cube

from campaigns.case import Case, Config, Interval, Problem, Truth, around
from campaigns.commands import adaptive, run, store
from campaigns.draws import Box, Draw, as_tensors
from campaigns.expressions import ZERO, Expression, constant, exp, raised, ramp
from campaigns.manufactured import gauss_rule, wave
from campaigns.solution import EPS, Solution

_AT_A_WALL = "at a curved cell"


@dataclass(frozen=True)
class _Slab:
    """Along the last axis, it lies between the `graphs` over the box's base."""

    box: Box
    graphs: list[Expression]

    def warp(self, unit: np.ndarray) -> np.ndarray:
        x = self.box.corners[0, :, None] + unit * self.box.sides[:, None]
        x[-1] = (1 - unit[-1]) * self.graphs[0](x) + unit[-1] * self.graphs[1](x)
        return x

    def normal(self, part: str) -> tuple[list[Expression], Expression]:
        """Its outward direction, and that vector's length."""
        (axis, end), dim = divmod(self.box.parts.index(part), 2), self.box.dim
        along = [constant(float(a == axis)) for a in range(dim)]
        if axis == dim - 1:
            along[:-1] = [-1 * self.graphs[end].derivative(a) for a in range(axis)]
        return [(2 * end - 1) * n for n in along], raised(sum((n * n for n in along), ZERO), 0.5)

    def rule(self, part: str | None = None, unit: Box | None = None) -> tuple[np.ndarray, ...]:
        """On a part, or on the image of a box within the unit box. The data may kink at x = 0.3."""
        dim, sides = self.box.dim, self.box.sides.copy()
        corners = np.outer([0.0, 1], np.ones(dim)) if unit is None else unit.corners
        if part is not None:
            axis, end = divmod(self.box.parts.index(part), 2)
            corners[:, axis], sides[axis] = end, 1
        points, weights = gauss_rule(corners, [[0.3, 0.5], *[[]] * (dim - 1)], 22)
        x = self.warp(points)
        if part in self.box.parts[-2:]:
            return x, weights * sides.prod() * self.normal(str(part))[1](x)
        return x, weights * sides[:-1].prod() * (self.graphs[1](x) - self.graphs[0](x))


def on_curved_cells(draw: Draw) -> Case:
    dim, command = draw.pick(2, 2, 2, 2, 3), draw.pick("run", "run", "run", "store", "adapt")
    problem = _problem(draw, dim, is_asked=command == "run" and dim == 2)
    if command == "store":
        return store(draw, problem)
    case = run(problem)
    can_adapt = dim == 2 and case.config["estimator"].get("flux") != "eet"
    return adaptive(draw, case) if command == "adapt" and can_adapt else case


def _problem(draw: Draw, dim: int, is_asked: bool) -> Problem:
    starts = [draw.pick(0, 0, -3, 100) for _ in range(dim)]
    box = Box([draw.length * np.array([start, start + 1.0]) for start in starts])
    order, is_skin = draw.pick(2, 2, 3, 4), draw.pick(True, True, False)
    graphs = []
    for level in box.nodes[-1]:
        bump = draw.polynomial(Box(box.nodes[:-1]), order, 1)
        samples = bump(gauss_rule(box.corners, [[]] * dim, 6)[0])
        size = draw.pick(0.1, 0.1, 0.02, 1e-7) * draw.length / np.abs(samples).max()
        graphs.append(level + size / (order - 1) * bump)
    slab = _Slab(box, graphs)

    mesh = cube([2, *[draw.integer(1, 7 - 2 * dim)] * (dim - 1)])
    mesh = mesh.marked(mesh.cells, first=lambda x: x[0] < 0.5, second=lambda x: x[0] > 0.5)
    on = {part: lambda x, n=n: x[n // 2] == n % 2 for n, part in enumerate(box.parts)}
    mesh = mesh.with_parts(**on).shuffled(draw.integer(0, 1000))
    follows = (lambda x: np.abs(x[-1] - 0.5) > 0.5 - 1e-9) if is_skin else None

    rank = draw.pick(0, 0, 1, 2)
    entries = as_tensors(draw.conductivity * draw.tensors((1,) * dim, dim, rank), dim)
    factor = draw.pick(constant(1), exp(wave(draw, box)))
    tensor = [[entry * factor for entry in row] for row in entries.reshape(dim, dim)]
    texts = [[entry.text for entry in row] for row in tensor]
    has_groups = draw.pick(False, False, True)
    config = draw.method(dim, not has_groups and dim == 2 and draw.pick(*[False] * 5, True), 3)
    config["fine"] |= {"cells": draw.integer(1, 5 - dim)}
    config["domain"] = {"mesh": warped(mesh, slab.warp, order, follows)}
    config["coarse"] = {"groups": draw.integer(1, 4) if has_groups else "none"}
    config["coefficient"] = [texts[0][0], [texts[a][a] for a in range(dim)], texts][rank]

    kinds = draw.pick(["dirichlet", "neumann"], ["dirichlet", "neumann", "robin"], ["neumann"])
    kinds = kinds[:2] if "kind" in config["basis"] else kinds
    ends = {part: draw.pick(*kinds) for part in box.parts} | {draw.pick(*box.parts): kinds[0]}
    h = draw.conductivity / draw.length * draw.power(-1, 2) * draw.pick(1, 1.2 + wave(draw, box))
    return Problem(config, partial(_load, draw, slab, tensor, ends, constant(h), is_asked))


def _load(
    draw: Draw,
    slab: _Slab,
    tensor: list[list[Expression]],
    ends: dict[str, str],
    h: Expression,
    is_asked: bool,
) -> tuple[Config, Truth]:
    box, axes, floats = slab.box, range(slab.box.dim), set(ends.values()) == {"neumann"}
    u, shape = draw.polynomial(box, draw.pick(1, 2), draw.potential), draw.pick(0, 1, 2)
    if shape == 1:
        u += draw.potential * wave(draw, box)
    if is_kinked := shape == 2 and box.dim == 2:  # so that f jumps within curved cells
        u += draw.potential * ramp(box.coordinates()[0] + -0.3, 2)
    inside, volumes = slab.rule()
    u += -float(volumes @ u(inside) / volumes.sum()) if floats else draw.offset
    slopes = [u.derivative(a) for a in axes]
    fluxes = [sum((row[b] * slopes[b] for b in axes), ZERO) for row in tensor]

    def gradient(points: np.ndarray) -> np.ndarray:
        return np.transpose([slope(points.T) for slope in slopes])

    def tensors(points: np.ndarray) -> np.ndarray:
        return np.transpose([[entry(points.T) for entry in row] for row in tensor])

    # The nodes and the data are rounded, and anisotropy magnifies that.
    spectrum, steepest = np.linalg.eigvalsh(tensors(inside.T)), np.abs(gradient(inside.T)).max()
    precision = (64 * box.precision + 1e-11) * spectrum.max() / spectrum.min()
    stray = precision * (steepest * draw.length + draw.potential) + 64 * EPS * draw.offset
    conductance = spectrum.max() * draw.length ** (box.dim - 2)

    boundary, asked, values = {}, {}, {}
    for part, kind in ends.items():
        normal, length = slab.normal(part)
        inflow = sum((f * n for f, n in zip(fluxes, normal, strict=True)), ZERO) * raised(
            length, -1
        )
        robin = {"coefficient": h.text, "ambient": (u + inflow * raised(h, -1)).text}
        boundary[part] = {kind: {"dirichlet": u.text, "neumann": inflow.text}.get(kind, robin)}
        points, weights = slab.rule(part)
        if draw.pick(True, False):
            asked[f"on_{part}"] = {"mean": part}
            values[f"on_{part}"] = weights @ u(points) / weights.sum()
        elif kind != "dirichlet" or list(ends.values()).count(kind) == 1:
            asked[part], values[part] = {"flux": part}, weights @ inflow(points)

    # A box that reaches through both curved sides.
    unit = Box(
        [*np.sort(draw.random.uniform([0, 0.55], [0.45, 1], (box.dim - 1, 2))), np.r_[0, 1.0]]
    )
    corners = box.corners[0] + unit.corners * box.sides
    corners[:, -1] += [-draw.length, draw.length]
    half = Box([np.r_[0, 0.5], *[np.r_[0, 1.0]] * (box.dim - 1)])
    for name, over, within in (("mean", corners.tolist(), unit), ("half", "first", half)):
        points, weights = slab.rule(unit=within)
        asked[name], values[name] = {"mean": over}, weights @ u(points) / weights.sum()
    weight = draw.pick(box.coordinates()[-1], wave(draw, box)) * draw.length**-box.dim
    asked["moment"], values["moment"] = {"integral": weight.text}, volumes @ (weight * u)(inside)
    if is_asked:
        place = [draw.random.uniform(), draw.pick(draw.random.uniform(), 0.01, 0.99, 1)]
        point = slab.warp(np.array(place)[:, None])
        asked["point"], values["point"] = {"point": point[:, 0].tolist()}, u(point)[0]

    def measure(solution: Solution) -> tuple[Interval, Interval]:
        rougher, found = (np.array(solution.curved_norms(gradient, tensors, n)) for n in (12, 18))
        slack = np.abs(found - rougher) + stray * np.sqrt(conductance)
        return around(found[0], slack[0]), around(found[1], slack[1])

    source = -1 * sum((fluxes[a].derivative(a) for a in axes), ZERO)
    intervals = {
        ("quantities", name): around(value, stray * (conductance if name in ends else 1))
        for name, value in values.items()
    }
    is_measured = not is_kinked and "robin" not in ends.values()
    truth = Truth(
        measure if is_measured else None, intervals, unproved={("quantities", "point"): _AT_A_WALL}
    )
    return {"source": source.text, "boundary": boundary, "quantities": asked}, truth
