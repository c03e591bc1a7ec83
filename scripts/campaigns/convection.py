"""Manufactured problems with Robin parts or with Neumann parts alone, and sources by material.

For a chosen u and h, the ambient value is u + (A grad u) . n / h.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from campaigns.case import Case, Config, Exact, Interval, Problem, Truth, around
from campaigns.draws import Box, Draw, as_tensors, with_interval
from campaigns.expressions import ZERO, Expression, constant, exp, ramp
from campaigns.manufactured import gauss_rule, integrate, is_mild, wave
from campaigns.solution import EPS, Solution


@dataclass(frozen=True)
class _Setting:
    """`robin` has h and 1 / h by part. `material` is the form of a source that has two values."""

    box: Box
    tensor: np.ndarray
    dirichlet: list[str]
    robin: dict[str, tuple[Expression, Expression]]
    smooth: bool
    material: str | None
    labels: np.ndarray


def manufactured(
    draw: Draw,
    dim: int,
    ends: str = "robin",
    smooth: bool = False,
    material: str | None = None,
    classical: bool = False,
    biot: float | None = None,
) -> Problem:
    """`ends` is `robin`, `neumann` or `dirichlet`, and `material` is `phases`, `file` or `regions`.

    With `smooth`, neither u nor h is a polynomial. `biot` is h over A per length.
    """
    box = draw.box(dim, counts=(2 * draw.integer(1, 2), 2, 1 + (dim == 3))[:dim])
    rank = draw.pick(0, 1) if material == "phases" else draw.integer(0, 2)
    entries = draw.conductivity * draw.tensors((1,) * dim, dim, rank)
    tensor = as_tensors(entries, dim).reshape(dim, dim)
    labels = np.indices(box.counts)[0] * 2 // box.counts[0] * 7
    method = draw.method(dim, classical, most_degree=2 if material == "regions" else 4)
    if ends == "robin":
        method["estimator"].pop("flux", None)
    if material in ("phases", "file"):
        value = np.diag(tensor).tolist() if dim > 1 else tensor.item()
        tiled = np.broadcast_to(entries, box.counts + entries.shape[dim:]).copy()
        config = draw.on_voxels(box, labels if material == "phases" else tiled, method)
        config["coefficient"] |= {"phases": {0: value, 7: value}} if material == "phases" else {}
    else:
        config = (draw.on_simplices if material else draw.on_boxes)(box, method)
        config["coefficient"] = tensor.tolist()

    dirichlet = [] if ends == "neumann" else draw.dirichlet(box)
    robin = {}
    if ends == "robin":
        dirichlet = draw.pick([], dirichlet[:1])
        free = [str(part) for part in draw.random.permutation(box.parts) if part not in dirichlet]
        for part in free[: draw.integer(1, len(free))]:
            number = biot or draw.pick(draw.power(-8, 8), draw.power(-1, 2), 1e-8, 1e8)
            size = number * draw.conductivity / box.sides.max()
            power = wave(draw, box) if smooth else None
            shape = (exp(power), exp(-1 * power)) if power else (constant(1),) * 2
            robin[part] = size * shape[0], (1 / size) * shape[1]
    setting = _Setting(box, tensor, dirichlet, robin, smooth, material, labels)
    return Problem(config, partial(_load, draw, setting))


def _load(draw: Draw, setting: _Setting) -> tuple[Config, Truth]:
    box, tensor, dirichlet, robin = setting.box, setting.tensor, setting.dirichlet, setting.robin
    axes, length, volume = range(box.dim), box.sides.max(), box.sides.prod()
    degree = 2 if setting.material in ("phases", "file") else draw.pick(1, 2, 3, 3)
    u = left = right = draw.polynomial(box, degree, draw.potential)
    if setting.smooth:
        u = left = right = u + draw.potential * wave(draw, box)
    breaks: list[list[float]] = [[] for _ in axes]
    if setting.material:
        beyond, size = box.coordinates()[0] + -box.sides[0] / 2 / length, 5 * draw.potential
        u, right = left + size * ramp(beyond, 2), left + size * beyond * beyond
        breaks[0].append(box.corners[:, 0].mean())
    floats = not (dirichlet or robin)
    offset = -integrate(u, box.corners, breaks) / volume if floats else draw.offset

    def fluxes(of: Expression) -> list[Expression]:
        return [sum((row[b] * of.derivative(b) for b in axes), ZERO) for row in tensor]

    def source(of: Expression) -> Expression:
        return -1 * sum((flux.derivative(a) for a, flux in enumerate(fluxes(of))), ZERO)

    outward = {part: (2 * (n % 2) - 1) * fluxes(u)[n // 2] for n, part in enumerate(box.parts)}
    ambient = {part: u + offset + outward[part] * robin[part][1] for part in robin}
    boundary: Config = {part: {"neumann": flux.text} for part, flux in outward.items()}
    boundary |= {part: {"dirichlet": (u + offset).text} for part in dirichlet}
    for part, (h, _) in robin.items():
        boundary[part] = {"robin": {"coefficient": h.text, "ambient": ambient[part].text}}

    def gradient(points: np.ndarray) -> np.ndarray:
        return np.transpose([u.derivative(a)(points.T) for a in axes])

    def tensors(points: np.ndarray) -> np.ndarray:
        return np.broadcast_to(tensor, (len(points), *tensor.shape))

    def face(part: str) -> np.ndarray:
        (axis, end), corners = divmod(box.parts.index(part), 2), box.corners
        corners[:, axis] = corners[end, axis]
        return corners

    # The data are rounded, so they miss those of u by `precision` times their gross size.
    spectrum, areas = (
        np.linalg.eigvalsh(tensor),
        {p: volume / box.sides["xyz".index(p[0])] for p in box.parts},
    )
    steepest = (
        np.abs(gradient(gauss_rule(box.corners, breaks, 4)[0].T)).max() + draw.potential / length
    )
    stray_flux = 4 * box.precision * spectrum.max() * steepest * sum(areas.values())
    stray_value = box.precision * steepest * length + 4 * EPS * abs(offset)
    conductances = {part: integrate(robin[part][0], face(part), breaks) for part in robin}
    resistance = length**2 / (spectrum.min() * volume)
    resistance += 0 if dirichlet or floats else 1 / sum(conductances.values())
    slack = stray_value + stray_flux * resistance
    leak = stray_flux + stray_value * spectrum.max() * volume / box.sides.min() ** 2

    region, side = draw.region(box), str(draw.pick(*box.parts))
    means = {"mean": (region.tolist(), region), "side": (side, face(side))}
    if setting.material == "regions":
        means["half"] = "second", np.array([[*breaks[0], *box.corners[0, 1:]], box.corners[1]])
    quantities: Config = {name: {"mean": given} for name, (given, _) in means.items()}
    truth = {
        name: around(offset + integrate(u, on, breaks) / integrate(constant(1), on, breaks), slack)
        for name, (_, on) in means.items()
    }
    measured = with_interval(box.parts, dirichlet)
    some = [part for part in measured if draw.pick(True, False)] or "all"
    for name, parts in {"total": "all", "some": some, **{p: p for p in list(robin)[:2]}}.items():
        chosen = [p for p in box.parts if parts == "all" or p in np.atleast_1d(parts)]
        quantities[name] = {"flux": parts}
        truth[name] = around(sum(integrate(outward[p], face(p), breaks) for p in chosen), leak)

    def norms(solution: Solution, order: int) -> np.ndarray:
        squares = np.square(
            solution.norms(gradient, tensors, breaks if solution.is_box else [], order)
        )
        for part, (h, _) in robin.items():
            axis, end = divmod(box.parts.index(part), 2)
            points, weights, values = solution.on_side(axis, box.corners[end, axis], 2 * order)
            drops = (u + offset)(points.T) - values, ambient[part](points.T) - values
            squares += np.square(drops) @ (weights * h(points.T))
        return np.sqrt(squares)

    def measure(solution: Solution) -> tuple[Interval, Interval]:
        values = norms(solution, 9 if setting.smooth else 3)
        doubt = stray_flux * np.sqrt(resistance) + solution.rounding(tensors)
        doubt += 2 * stray_value * np.sqrt(sum(conductances.values()))
        doubts = doubt + (np.abs(values - norms(solution, 6)) if setting.smooth else np.zeros(2))
        # `energy_norm` has the ambient value as the fine facets resolve it.
        doubts[1] += values[0] * bool(robin)
        assert not floats or abs(solution.mean()) < 1e-9 * steepest * length, "the mean is not zero"
        return around(values[0], doubts[0]), around(values[1], doubts[1])

    data = {"source": _source(setting, source(left), source(right)), "boundary": boundary}
    intervals = {("quantities", name): interval for name, interval in truth.items()}

    exact = Exact(u + offset, box.nodes, slack, steepest * length, breaks)
    # Behind a weak layer the ambient value is huge, and multiplies what quadrature misses.
    is_weak = any(c * length < 1e-4 * spectrum[-1] * areas[p] for p, c in conductances.items())
    exact = replace(exact, is_mild=is_mild(box, spectrum) and not is_weak)
    return data | {"quantities": quantities}, Truth(measure, intervals, exact=exact)


def without_norm(case: Case) -> Case:
    """A store's `energy_norm` has the ambient value as its modes resolve it, perhaps poorly."""

    def blunt(truth: Truth) -> Truth:
        if truth.measure is None:
            return truth
        return replace(truth, measure=lambda found: (truth.measure(found)[0], (0, np.inf)))

    return replace(case, truths=[*map(blunt, case.truths)])


def _source(setting: _Setting, left: Expression, right: Expression) -> Config | str:
    if setting.material is None:
        return left.text
    if setting.material == "regions":
        return {"regions": {"first": left.text, "second": right.text}}
    first, second = (half(setting.box.corners[:1].T).item() for half in (left, right))
    if setting.material == "phases":
        return {"phases": {0: first, 7: second}}
    return {"file": np.where(setting.labels, second, first)}
