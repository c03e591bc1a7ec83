"""Grey values with a transform, tensors by label, an outside, and phases known as a range."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from porous_reference import effective

from campaigns import voxels
from campaigns.case import Case, Config, Interval, Keys, Problem, Truth
from campaigns.draws import Box, Draw, as_tensors
from campaigns.upscaling import CONDITIONS, entries, upscale_case


def relabelled(draw: Draw, dim: int) -> Problem:
    """A porous problem with a phase for each voxel. Some of its voids are outside."""
    problem = voxels.porous(draw, dim, small=True)
    coefficient = problem.config["coefficient"]
    values = coefficient["file"]
    labels = np.arange(np.prod(values.shape[:dim])).reshape(values.shape[:dim])
    phases = [
        value.tolist() if value.any() else draw.pick(0, "outside")
        for value in values.reshape(-1, *values.shape[dim:])
    ]
    config = problem.config | {"coefficient": coefficient | _as_grey(draw, labels, phases)}
    return replace(problem, config=config)


def uncertain(draw: Draw, dim: int) -> Case:
    """The interval must meet the enclosures of both ends, and of media between them."""
    box = draw.box(dim, counts=tuple(draw.integer(2, {1: 9, 2: 5, 3: 3}[dim]) for _ in range(dim)))
    conditions, on_voxels = draw.pick(*CONDITIONS), dim > 1 and draw.pick(True, False)
    rank, has_voids = draw.integer(0, 1 if on_voxels else 2), conditions != "flux"
    # The phases: outside, known, and two ranges.
    sizes = draw.conductivity * draw.scalars((8,), draw.pick(1.0, 1e2, 1e6))
    tensors = (draw.tensors((8,), dim, rank).T * sizes).T
    least, greatest = tensors[:4].copy(), tensors[:4] + tensors[4:]
    least[0], greatest[:2] = 0, [0 * least[0], least[1]]
    if has_voids:
        least[3] = 0
        greatest[3] = draw.pick(greatest[3], least[1])
    shares = np.array([has_voids * draw.pick(0, 1), 3, draw.pick(0, 2), 3])
    labels = draw.random.choice(4, box.counts, p=shares / shares.sum())
    labels.flat[draw.integer(0, labels.size - 1)] = 3
    ranges = [{"between": [least[k].tolist(), greatest[k].tolist()]} for k in (2, 3)]
    keys = _as_grey(draw, labels, ["outside", least[1].tolist(), *ranges])

    weights = draw.random.random((2, *box.counts))
    media = [
        (least[labels].T * (1 - weight).T + greatest[labels].T * weight.T).T
        for weight in (0 * weights[0], 0 * weights[0] + 1, weights[0], weights[1].round())
    ]
    found = [_figures(box, values, labels > 0, conditions) for values in media]
    ends: dict[Keys, Interval] = {
        ("between", name, *key): interval
        for name, own in zip(("least", "greatest"), found, strict=False)
        for key, interval in own.items()
    }
    truth = Truth(None, ends, further=(partial(_missed, found),))
    case = upscale_case(
        draw.on_voxels(box, labels, draw.method(dim, most_degree=2)), conditions, truth
    )
    config = case.config | {"coefficient": case.config["coefficient"] | keys}
    if on_voxels:
        config = {key: config[key] for key in ("coefficient", "domain", "upscale")}
        config["method"] = "voxels"
    return replace(case, config=config)


def _as_grey(draw: Draw, labels: np.ndarray, phases: list[Any]) -> Config:
    """The coefficient's keys, with three grey values for each label."""
    grey = 3 * labels + draw.random.uniform(0.1, 2.9, labels.shape)
    stored = grey.astype(draw.pick("u1", ">i2", "i4", "f4", "f8"))
    return {
        "file": stored,
        "transform": "floor(value / 3) - 1",
        "phases": dict(enumerate(phases, -1)),
    }


def _figures(
    box: Box, values: np.ndarray, inside: np.ndarray, conditions: str
) -> dict[Keys, Interval]:
    """The effective tensor and the tortuosities of one medium."""
    volumes = reduce(np.multiply.outer, [np.diff(x) / np.ptp(x) for x in box.nodes])
    low, high = np.zeros((2, box.dim, box.dim))
    if values.any():
        low, high = effective(values, box.nodes, conditions, voxels.PARTS[box.dim])
    slack = box.precision * np.sqrt(np.abs(np.outer(np.diag(high), np.diag(high))))
    low, high, share = low - slack, high + slack, volumes[inside].sum()
    found: dict[Keys, Interval] = {}
    found.update(entries(low / share, high / share, conditions).items())
    means = np.diag(np.tensordot(volumes, as_tensors(values, box.dim), box.dim))
    for axis, mean in enumerate(means):
        if low[axis, axis] > 0:
            found["tortuosity", "xyz"[axis]] = mean / high[axis, axis], mean / low[axis, axis]
    return found


def _missed(media: list[dict[Keys, Interval]], summary: Mapping[str, Any]) -> Iterator[str]:
    for number, figures in enumerate(media):
        for (key, name), (low, high) in figures.items():
            given = summary[str(key)][name]
            if not (given and given["lower"] <= high and low <= given["upper"]):
                yield f"interval: {key}.{name} is {given}, and medium {number} in [{low}, {high}]"
