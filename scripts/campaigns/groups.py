"""A mesh as the fine grid, in groups that are ragged and often touch at a vertex alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from simplex_reference import Sample

from campaigns.case import Config, Problem, Truth
from campaigns.draws import Box, Draw


def in_groups(draw: Draw, problem: Problem) -> Problem:
    """It must be on simplices, or be one of formulas on a whole box."""
    config = problem.config
    if (mesh := config["domain"].get("mesh")) is None:
        mesh = draw.simplices(Box(list(np.transpose(config["domain"]["box"]))))
    dim = mesh.points.shape[1]
    mesh = _split(draw, mesh, draw.integer(0, 60 if dim == 2 else 12))
    count = min(draw.pick(1, 2, 3, 4, 6, 9, 14, len(mesh.cells) // 2), len(mesh.cells), 20)
    fine = config["fine"] | {"cells": draw.pick(1, 1, 2, 5 - dim)}
    fine["degree"] = min(fine["degree"], 3 if dim == 2 else 3 - fine["cells"])
    keys = {"domain": {"mesh": mesh}, "coarse": {"groups": count}, "fine": fine}

    def load() -> tuple[Config, Truth]:
        data, truth = problem.load()
        return data, replace(truth, excess=None, widths={})

    return Problem(config | keys, load)


def _split(draw: Draw, mesh: Sample, times: int) -> Sample:
    """With new vertices on some of its long edges."""
    points, blocks = mesh.points, {None: mesh.cells, **mesh.groups}
    for _ in range(times):
        vertices = draw.pick(*blocks[None])
        scaled = points[vertices] / np.ptp(points, axis=0)
        lengths = np.linalg.norm(scaled[:, None] - scaled, axis=2)
        ends = vertices[[*np.unravel_index(lengths.argmax(), lengths.shape)]]
        first, second = points[ends]
        points = np.vstack([points, first + draw.random.uniform(0.35, 0.65) * (second - first)])
        for name, rows in blocks.items():
            around = np.isin(rows, ends).sum(axis=1) == 2
            halves = [np.where(rows[around] == end, len(points) - 1, rows[around]) for end in ends]
            blocks[name] = np.vstack([rows[~around], *halves])
    return Sample(points, blocks.pop(None), blocks)
