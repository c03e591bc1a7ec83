"""Good voxels that meet along edges or at corners, under the loads that both methods take.

`porous_reference` is wide at contacts. So each problem has twins, by the other method and on split
voxels, whose narrow intervals must overlap. Even checkerboards have closed forms.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from porous_reference import Grid, held
from scipy import ndimage

from campaigns import upscaling
from campaigns.case import Case, Config, Reading, Truth, around
from campaigns.draws import Box, Draw
from campaigns.voxels import PARTS, measure


def _medium(draw: Draw, dim: int) -> tuple[Box, np.ndarray]:
    counts = tuple(draw.integer(2, 9 - 2 * dim) for _ in range(dim))
    box, index = draw.box(dim, draw.pick(False, False, True), counts), np.indices(counts)
    good = draw.pick(
        draw.random.random(counts) < 0.35,
        index.sum(axis=0) % 2 == 0,
        (index % 2 == index[0] % 2).all(axis=0),  # in 3D these meet at corners alone
    )
    contrast = draw.pick(1e2, 1e4, 1e6, draw.power(2, 12), 1e12)
    values = draw.conductivity * contrast ** (good - 0.5)
    values *= draw.pick(1, draw.scalars(counts, 30.0))
    if draw.pick(True, False):
        pieces = ndimage.label(draw.random.random(counts) > 0.2)[0]
        values *= pieces == np.bincount(pieces.ravel(), pieces.ravel() > 0).argmax()
    return (box, values) if values[0].any() and values[-1].any() else _medium(draw, dim)


def _ways(draw: Draw, box: Box, values: np.ndarray) -> list[tuple[Config, int]]:
    """By both methods and on halved voxels, each with the parts of a voxel along an axis."""

    def stopped() -> Config:
        return {"sharpen": draw.pick("auto", "auto", "auto", 1, 4)}

    halves = Box([np.interp(np.arange(2 * len(x) - 1) / 2, range(len(x)), x) for x in box.nodes])
    split = halves.voxels(np.kron(values, np.ones([2] * box.dim)))
    fine = {"refine": 1, "degree": draw.integer(1, 4 - box.dim), "assembly": "tensor"}
    return [
        (box.voxels(values) | {"method": "voxels", "estimator": stopped()}, 1),
        (box.voxels(values) | {"fine": fine, "coarse": {"cells": 2}, "estimator": stopped()}, 1),
        (split | {"method": "voxels"}, 2),
    ]


def loaded(draw: Draw, dim: int) -> Case:
    """Held, cooled or floating, with a source per voxel and an inflow."""
    box, values = _medium(draw, dim)
    mask, length = values > 0, box.sides.max()
    flux = values[mask].min() * draw.potential / length
    source = draw.pick(0, 1, 1) * flux / length * mask * draw.random.normal(size=box.counts)
    ends = draw.pick(("dirichlet",) * 2, ("dirichlet", "robin"), ("robin",) * 2, ("neumann",) * 2)
    levels = (draw.offset + draw.potential * draw.random.normal(size=2)).tolist()
    inflow = flux * draw.pick(0, 1) * bool(held(mask, ["ymax"]).any())
    if ends[0] == "neumann":
        levels, inflow = [0.0, 0.0], 0.0
        source = flux / length * mask * draw.random.normal(size=box.counts)
        source[mask] -= source[mask].mean()
    boundary: Config = {"ymax": {"neumann": inflow}}
    for part, kind, level in zip(("xmin", "xmax"), ends, levels, strict=True):
        robin = {"coefficient": draw.power(-3, 3) * draw.conductivity / length, "ambient": level}
        boundary[part] = {kind: robin if kind == "robin" else level}
    voxel = draw.pick(*np.argwhere(mask))
    region = np.transpose([x[n : n + 2] for x, n in zip(box.nodes, voxel, strict=True)])
    quantities: Config = {"mean": {"mean": region.tolist()}, "wall": {"mean": "xmax"}}
    quantities |= {"rate": {"flux": "xmin"}, "drop": {"sum": {"mean": 1, "wall": -1}}}
    gross = dict.fromkeys(quantities, draw.potential) | {"rate": flux * box.sides.prod() / length}
    truth = Truth(
        readings={
            name: Reading(("quantities", name), 1.0, precision=box.precision, gross=size)
            for name, size in gross.items()
        }
    )
    first = truth
    if "robin" not in ends:
        grid = Grid(values, box.nodes, box.parts[: 2 * ("dirichlet" in ends)], parts=PARTS[dim])
        data = {"ymax": inflow} | dict(zip(grid.dirichlet, levels, strict=False))
        pair = grid.solve(lambda x: box.lookup(source, x.T), data)
        known = (
            {"mean": pair.mean(region), "rate": pair.flux_through("xmin")} if grid.dirichlet else {}
        )
        intervals = {("quantities", name): interval for name, interval in known.items()}
        first = replace(truth, measure=partial(measure, box, values, pair), intervals=intervals)
    cases = [
        Case(
            "run",
            way
            | {"source": {"file": np.kron(source, np.ones([parts] * dim))}}
            | {"boundary": boundary, "quantities": quantities},
            [first if parts == 1 else truth],
        )
        for way, parts in _ways(draw, box, values)
    ]
    return replace(cases[0], twins=cases[1:])


def upscaled(draw: Draw, dim: int) -> Case:
    box, values = _medium(draw, dim)
    conditions = draw.pick(*upscaling.CONDITIONS[: 3 + bool(values.all())])
    names = ["xx", "yy"] + ["xy"] * (conditions != "fixed")
    readings = {
        name: Reading(("effective", name), 1.0, 0.0, box.precision, values.max() * (name == "xy"))
        for name in names
    }
    asked = {"upscale": {"conditions": conditions}}
    first, *twins = (
        Case("upscale", way | asked, [Truth(readings=readings)])
        for way, _ in _ways(draw, box, values)
    )
    richer = draw.pick({}, {}, {"adapt": {"tolerance": 1e-3, "max_iterations": 5}})
    return replace(first, config=first.config | richer, twins=twins)


def driven_board(draw: Draw, dim: int) -> Case:
    """Between two held sides, an even board conducts like the geometric mean of its phases.

    A half turn maps it onto itself, so the mean of u lies halfway between the sides' values.
    """
    count = 2 * draw.integer(1, 5 - dim)
    box = Box([draw.length * np.linspace(0, 1, n + 1) for n in (count, count, 2)[:dim]])
    phases = draw.conductivity * draw.pick(1e3, 1e6, draw.power(1, 12)) ** np.array([-0.5, 0.5])
    way, _ = draw.pick(*_ways(draw, box, phases[np.indices(box.counts)[:2].sum(axis=0) % 2]))
    low, high = draw.offset, draw.offset + draw.potential
    rate = draw.conductivity * (high - low) * draw.length ** (dim - 2)
    intervals = {
        ("quantities", "rate"): around(rate, box.precision * rate),
        ("quantities", "mean"): around((low + high) / 2, box.precision * high),
    }
    data = {
        "source": 0,
        "boundary": {"xmin": {"dirichlet": low}, "xmax": {"dirichlet": high}},
        "quantities": {"rate": {"flux": "xmax"}, "mean": {"mean": box.corners.tolist()}},
    }
    return Case("run", way | data, [Truth(intervals=intervals)])
