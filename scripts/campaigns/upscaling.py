"""Effective tensors: closed forms where there are any, and enclosures elsewhere."""

from __future__ import annotations

from functools import partial
from itertools import product
from math import prod

import numpy as np
from porous_reference import conducts, enclose_tensor, experiments

from campaigns import voxels
from campaigns.case import Case, Config, Interval, Truth
from campaigns.draws import Box, Draw, as_tensors
from campaigns.layers import separable_medium

CONDITIONS = ("fixed", "periodic", "linear", "flux")
_SHARP = 1e-6  # in 1D both trial fields are exact, so only rounding is left


def uniform(draw: Draw, dim: int, thin: bool = False) -> Case:
    """A constant tensor is its own effective one, except a full one between insulated sides."""
    box = draw.box(dim, thin)
    conditions = _conditions(draw, periodic=min(box.counts) > 1)
    one = draw.tensors((1,) * dim, dim, draw.integer(0, 1 if conditions == "fixed" else 2))
    values = draw.conductivity * np.broadcast_to(one, box.counts + one.shape[dim:])
    exact = as_tensors(values, dim)[(0,) * dim]
    return _exact(draw.on_voxels(box, values, draw.method(dim)), box, conditions, exact)


def separable(draw: Draw, dim: int) -> Case:
    """For a(x) b(y) c(z): one factor's harmonic mean times the arithmetic means of the rest."""
    box = draw.box(dim)
    conditions = draw.pick(*CONDITIONS[: 4 if dim == 1 else 2])
    factors, values = separable_medium(draw, box)
    weights = [np.diff(x) / (x[-1] - x[0]) for x in box.nodes]
    means = np.array([w @ factor for w, factor in zip(weights, factors, strict=True)])
    harmonic = np.array([1 / (w @ (1 / f)) for w, f in zip(weights, factors, strict=True)])
    config = draw.on_voxels(box, values, draw.method(dim))
    sharp = dim == 1 and not config["solver"]
    return _exact(config, box, conditions, np.diag(harmonic / means * prod(means)), sharp)


def laminate(draw: Draw, dim: int, barrier: bool = False) -> Case:
    """Reuss across the layers and Voigt along them, or between where the sides interfere.

    With a `barrier`, a given flux must cross a poor conductor between two good ones.
    """
    box, axis, conditions = draw.box(dim), draw.integer(0, dim - 1), draw.pick(*CONDITIONS)
    layers = draw.conductivity * draw.scalars(box.counts[axis : axis + 1], draw.contrast())
    if barrier:
        box, conditions = draw.box(dim, counts=(4,) * dim), "flux"
        layers = draw.conductivity * draw.contrast() ** -np.array([0.0, 1, draw.pick(0, 1), 0])
    values = np.moveaxis(np.ones(box.counts), axis, -1) * layers
    weights = np.diff(box.nodes[axis]) / box.sides[axis]
    reuss, voigt, across = 1 / (weights @ (1 / layers)), weights @ layers, np.arange(dim) == axis
    low = np.where(across | (conditions == "flux"), reuss, voigt)
    high = np.where(across & (conditions != "linear"), reuss, voigt)
    slack = box.precision * np.sqrt(np.outer(high, high)) * (1 - np.eye(dim))
    below, above = np.diag(low * (1 - box.precision)), np.diag(high * (1 + box.precision))
    config = draw.on_voxels(box, np.moveaxis(values, -1, axis), draw.method(dim))
    truth = Truth(None, entries(below - slack, above + slack, conditions))
    return upscale_case(config, conditions, truth)


def checkerboard(draw: Draw, dim: int) -> Case:
    """An even board, extruded in 3D. By Keller's duality it has the geometric mean in its plane."""
    count = 2 * draw.integer(1, 4 - dim)
    box = Box([draw.length * np.linspace(0, 1, n + 1) for n in (count, count, 2)[:dim]])
    phases = draw.conductivity * draw.contrast() ** np.array([-0.5, 0.5])
    values = phases[np.indices(box.counts)[:2].sum(axis=0) % 2]
    exact = np.diag([draw.conductivity, draw.conductivity, phases.mean()][:dim])
    config = draw.on_voxels(box, values, draw.method(dim))
    return _exact(config, box, draw.pick("fixed", "periodic"), exact)


def waves(draw: Draw, dim: int) -> Case:
    """A product of factors c + sin, whose means are c and, harmonically, sqrt(c^2 - 1)."""
    box = draw.box(dim, counts=(1,) * dim)
    levels = draw.random.uniform(1.1, 3, dim)
    periods = (box.sides / draw.pick(1, 2)).tolist()
    factors = [f"({float(levels[a])!r} + sin(2*pi*{'xyz'[a]}/{periods[a]!r}))" for a in range(dim)]
    config = draw.on_boxes(box, draw.method(dim))
    config["fine"]["cells"] *= 2
    config["coefficient"] = {"formula": "*".join([repr(draw.conductivity), *factors])}
    config["coefficient"] |= draw.pick({}, {"period": periods})
    exact = np.diag(draw.conductivity * np.sqrt(levels**2 - 1) / levels * prod(levels))
    return _exact(config, box, draw.pick("fixed", "periodic"), exact)


def random_voxels(draw: Draw, dim: int, thin: bool = False, classical: bool = False) -> Case:
    box = draw.box(dim, thin)
    conditions = _conditions(draw, periodic=min(box.counts) > 1 and not classical)
    return _enclosed(draw, box, draw.medium(box), conditions, classical)


def porous(draw: Draw, dim: int, small: bool = False) -> Case:
    return _enclosed(draw, *voxels.porous_medium(draw, dim, small), draw.pick(*CONDITIONS[:3]))


def in_blocks(draw: Draw, dim: int) -> Case:
    """With or without voids. Each block is enclosed as a sample of its own."""
    box, values = voxels.porous_medium(draw, dim, small=dim > 1)
    conditions = draw.pick(*CONDITIONS[:3])
    if draw.pick(True, False, False):
        values, conditions = draw.medium(box), draw.pick(*CONDITIONS)
    least = 2 if conditions == "periodic" else 1
    counts = [draw.integer(1, min(count // least, 2)) for count in box.counts]
    case = _enclosed(draw, box, values, conditions)
    intervals = dict(case.truths[0].intervals)
    for row, index in enumerate(np.ndindex(*counts)):
        along = zip(box.counts, index, counts, strict=True)
        own = tuple(slice(n * i // m, n * (i + 1) // m) for n, i, m in along)
        nodes = [x[span.start : span.stop + 1] for x, span in zip(box.nodes, own, strict=True)]
        found = entries(*np.zeros((2, dim, dim)), conditions)
        if values[own].any():
            found = _enclosed(draw, Box(nodes), values[own], conditions).truths[0].intervals
        intervals |= {("blocks", row, *keys): interval for keys, interval in found.items()}
    config = case.config | {"upscale": {"conditions": conditions, "blocks": counts}}
    return Case("upscale", config, [Truth(None, intervals)])


def _conditions(draw: Draw, periodic: bool) -> str:
    return draw.pick(*(name for name in CONDITIONS if periodic or name != "periodic"))


def _exact(
    config: Config, box: Box, conditions: str, tensor: np.ndarray, sharp: bool = False
) -> Case:
    slack = box.precision * np.outer(*[np.sqrt(np.diag(tensor))] * 2)
    intervals = entries(tensor - slack, tensor + slack, conditions)
    widths = {key: _SHARP * high for key, (_, high) in intervals.items() if sharp}
    return upscale_case(config, conditions, Truth(None, intervals, widths))


def _enclosed(
    draw: Draw, box: Box, values: np.ndarray, conditions: str, classical: bool = False
) -> Case:
    pairs = experiments(values, box.nodes, conditions, voxels.PARTS[box.dim])
    intervals = entries(*enclose_tensor(pairs, conditions), conditions)
    mask = as_tensors(values, box.dim)[..., 0, 0] > 0
    blocked = ["xyz"[a] for a in range(box.dim) if not conducts(mask, a, conditions)]
    zeros = [("effective", 2 * axis) for axis in blocked]
    intervals |= dict.fromkeys(zeros, (0.0, 0.0))
    # The result's error bounds are those of the first direction. Voids may drop more of that one.
    measure = partial(voxels.measure, box, values, pairs[0]) if mask.all() else None
    config = draw.on_voxels(box, values, draw.method(box.dim, classical, most_degree=2))
    return upscale_case(config, conditions, Truth(measure, intervals, dict.fromkeys(zeros, 0.0)))


def upscale_case(config: Config, conditions: str, truth: Truth) -> Case:
    least = 2 if conditions == "periodic" else 1
    coarse = {"cells": [max(count, least) for count in config["coarse"]["cells"]]}
    config = config | {"coarse": coarse, "upscale": {"conditions": conditions}}
    return Case("upscale", config, [truth])


def entries(low: np.ndarray, high: np.ndarray, conditions: str) -> dict[tuple[str, str], Interval]:
    return {
        ("effective", "xyz"[a] + "xyz"[b]): (float(low[a, b]), float(high[a, b]))
        for a, b in product(range(len(low)), repeat=2)
        if a == b or conditions != "fixed"
    }
