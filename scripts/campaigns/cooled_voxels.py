"""Voxels, with or without voids, that have a Robin side and a source per voxel.

For `porous_reference`, that side is one more layer of voxels with Dirichlet data behind it. The
layer has the conductance h across it, and next to none along it.
"""

from __future__ import annotations

import numpy as np
from porous_reference import Grid, held

from campaigns.case import Config, Problem, Truth
from campaigns.draws import Box, Draw, as_tensors
from campaigns.voxels import PARTS, porous_medium

_ALONG = 1e-11
"""The layer's conductivity along it, over the least of all others. Values move by under 1e-8."""


def cooled(draw: Draw, dim: int, voids: bool) -> Problem:
    """The side xmax is cooled, and xmin may be held too."""
    box = draw.box(dim)
    values = draw.conductivity * draw.scalars(box.counts, draw.pick(1.0, 1e2, 1e4))
    if voids:
        box, drawn = porous_medium(draw, dim)
        mask = as_tensors(drawn, dim)[..., 0, 0] > 0
        values = mask * draw.conductivity * draw.scalars(box.counts, draw.pick(1.0, 1e2))
    if not values[-1].any():
        return cooled(draw, dim, voids)
    anchors = ["xmax", *["xmin"] * draw.pick(0, int(values[0].any()))]
    mask, length = held(values > 0, anchors), box.sides.max()
    h, width = draw.power(-3, 3) * draw.conductivity / length, box.sides[0] / box.counts[0]
    along = _ALONG * min(h * width, values[mask].min())
    layer = (values[-1:] > 0)[..., None] * np.array([h * width, *[along] * (dim - 1)])
    wider = Box([np.append(box.nodes[0], box.nodes[0][-1] + width), *box.nodes[1:]])
    tensors = np.concatenate([values[..., None] * np.ones(dim), layer])
    grid = Grid(tensors, wider.nodes, anchors, parts=PARTS[dim])

    def load() -> tuple[Config, Truth]:
        size = draw.conductivity * draw.potential / length**2
        source = size * mask * draw.random.normal(size=box.counts)
        padded = np.concatenate([source, 0 * source[:1]])
        given = {part: draw.polynomial(box, 0, draw.potential) + draw.offset for part in anchors}
        pair = grid.solve(lambda x: wider.lookup(padded, x.T), given)
        voxel = draw.pick(*np.argwhere(mask))
        region = np.transpose([x[n : n + 2] for x, n in zip(box.nodes, voxel, strict=True)])
        boundary: Config = {part: {"dirichlet": datum.text} for part, datum in given.items()}
        boundary["xmax"] = {"robin": {"coefficient": h, "ambient": given["xmax"].text}}
        quantities = {"mean": {"mean": region.tolist()}, "cooling": {"flux": "xmax"}}
        intervals = {}
        for name, (low, high) in {
            "mean": pair.mean(region),
            "cooling": pair.flux_through("xmax"),
        }.items():
            scale = draw.potential if name == "mean" else size * box.sides.prod()
            slack = 1e-8 * (scale + abs(low - draw.offset * (name == "mean")))
            intervals["quantities", name] = low - slack, high + slack
        data = {"source": {"file": source}, "boundary": boundary, "quantities": quantities}
        return data, Truth(intervals=intervals)

    return Problem(draw.on_voxels(box, values, draw.method(dim, most_degree=2)), load)
