"""Settings that are drawn without regard to the medium, or are left to the solver."""

from __future__ import annotations

from dataclasses import replace
from math import prod

import numpy as np

from campaigns.case import Case, Config
from campaigns.commands import adaptive, by_default
from campaigns.draws import Draw

_MOST_ELEMENTS = {1: 40, 2: 30, 3: 12}


def any_settings(draw: Draw, case: Case, measured: bool = False, sized: bool = False) -> Case:
    """On a box. A truth that has a grid of its own cannot be `measured` on another.

    Args:
        sized: Whether the default grids would take too long, as on a plane with a narrow peak in A.
    """
    truths = case.truths if measured else [replace(truth, measure=None) for truth in case.truths]
    case = by_default(replace(case, truths=truths))
    dim = len(case.config["domain"]["box"][0])
    if sized or dim == 3 or draw.pick(True, True, True, True, False):
        case = replace(case, config=case.config | _method(draw, case.config, dim))
    if case.command == "offline" or dim == 3 or draw.pick(True, True, False):
        return case
    return adaptive(draw, case)


def _method(draw: Draw, config: Config, dim: int) -> Config:
    """Elements may outnumber the voxels, and then have faces inside them."""
    on_voxels = isinstance(config["coefficient"], dict) and "spacing" in config["coefficient"]
    counts = list(map(len, config["coefficient"]["spacing"])) if on_voxels else [2] * dim
    least = 2 if config.get("upscale", {}).get("conditions") == "periodic" else 1
    cells = [draw.integer(least, 2 * count + 1) for count in counts]
    while prod(cells) > _MOST_ELEMENTS[dim]:
        cells[draw.pick(*np.flatnonzero(np.greater(cells, least)))] -= 1
    method = draw.method(dim, most_degree=2)
    size = float((np.ptp(config["domain"]["box"], axis=0) / cells).max()) / draw.integer(1, 3)
    sizes = [{"cells": draw.integer(1, 5 - dim)}, {"size": size}]
    method["fine"] |= draw.pick(*sizes, *[{"refine": 1}] * 2 * on_voxels)
    method["estimator"] |= draw.pick({}, {"sharpen": 0}, {"sharpen": draw.integer(1, 9)})
    return method | {"coarse": {"cells": cells}}
