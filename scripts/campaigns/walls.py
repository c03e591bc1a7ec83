"""Hot walls and steps: Dirichlet data that are constant in pieces, on a rectangle or a prism.

The Fourier series of each step is summed in closed form, as reflections of a half strip's.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from campaigns.case import Config, Exact, Problem, Truth, around
from campaigns.conditions import compact_box
from campaigns.draws import Draw
from campaigns.expressions import constant, coordinate, either

_GRADED = 4.0 ** -np.arange(1, 6)  # the distances of breaks from a jump


def step(s: np.ndarray, t: np.ndarray, ends: np.ndarray, height: float, held: bool) -> np.ndarray:
    """Harmonic in [0, 1] x [0, height]: 1 between the `ends` on t = 0, and else 0 on it and on top.

    The other two sides are `held` at 0, or insulated.
    """
    total = (not held) * np.ptp(ends) * (1 - t / height)
    for n in range(int(6 / height) + 1):
        for depth, sign in ((2 * n * height + t, 1), (2 * (n + 1) * height - t, -1)):
            decay, rest = np.exp(-np.pi * depth), -np.expm1(-np.pi * depth)
            mirrored = -1 if held else 1
            for end, factor in zip([*ends, *-ends], [1, -1, -mirrored, mirrored], strict=True):
                angle = np.pi * (s - end)
                series = np.arctan2(
                    decay * np.sin(angle), rest + 2 * decay * np.sin(angle / 2) ** 2
                )
                total = total + sign * factor * series / np.pi
    return total


def hot_walls(draw: Draw, dim: int, simplices: bool = False) -> Problem:
    """Four walls are held, or two. A diagonal tensor stretches the solution."""
    box, axes = compact_box(draw, (1,) * dim), draw.pick([0], [1], [0, 1], [0, 1])
    diagonal = draw.conductivity * draw.pick(1, 4) ** draw.random.uniform(-0.5, 0.5, dim)
    lengths = box.sides / np.sqrt(diagonal)
    config = (draw.on_simplices if simplices else draw.on_boxes)(box, draw.method(dim, False, 2))
    config["coefficient"] = diagonal.tolist()
    walls = [(axis, end) for axis in axes for end in (0, 1)]

    def load() -> tuple[Config, Truth]:
        cuts, levels = dict.fromkeys(walls, np.array([0, 1.0])), dict.fromkeys(walls, np.zeros(1))
        for wall in dict.fromkeys(draw.pick(*walls) for _ in range(1 if dim == 3 else 2)):
            count = draw.integer(len(axes) == 1, 1 if dim == 3 else 2)
            inner = [draw.pick(0.5, *draw.random.uniform(0.05, 0.95, 2)) for _ in range(count)]
            cuts[wall] = np.unique([0, *inner, 1])
            levels[wall] = draw.potential * draw.random.normal(size=len(cuts[wall]) - 1)
        data, jumps = {}, []
        for axis, end in walls:
            ends, values = cuts[axis, end], draw.offset + levels[axis, end]
            datum = constant(values[-1])
            for cut, value in zip(ends[-2:0:-1], values[-2::-1], strict=True):
                place = box.corners[0, 1 - axis] + cut * box.sides[1 - axis]
                datum = either(coordinate(1 - axis, place, 1), constant(value), datum)
            data[box.parts[2 * axis + end]] = datum
            own = ends[1:-1] if len(axes) == 1 or not levels[axis, end].any() else ends
            jumps += [np.array([end, cut])[:: 1 - 2 * axis] for cut in own]

        def u(points: np.ndarray) -> np.ndarray:
            plane, repeats = np.unique(points[0] + 1j * points[1], return_inverse=True)
            x = (np.array([plane.real, plane.imag]).T - box.corners[0, :2]) / box.sides[:2]
            total = np.full(len(x), float(draw.offset))
            for axis, end in walls:
                height = lengths[axis] / lengths[1 - axis]
                s, t = x[:, 1 - axis], height * np.abs(x[:, axis] - end)
                for ends, level in zip(pairwise(cuts[axis, end]), levels[axis, end], strict=True):
                    total += level and level * step(s, t, np.array(ends), height, len(axes) == 2)
            for (axis, end), datum in zip(walls, data.values(), strict=True):
                on = np.abs(x[:, axis] - end) <= box.precision
                total[on] = datum(np.array([plane.real, plane.imag])[:, on])
            return total[repeats]

        def obstacle(point: np.ndarray) -> str | None:
            gaps = np.abs((point - box.corners[0])[:2] / box.sides[:2] - jumps)
            return "jump" if gaps.max(axis=1).min() < 1e-9 else None

        fractions = np.transpose(jumps)[:, :, None] + [0, *_GRADED, *-_GRADED]
        breaks = [
            np.unique(x[0] + own * np.ptp(x)) for x, own in zip(box.nodes, fractions, strict=False)
        ]
        spots = []
        for jump in jumps:
            beside = draw.power(-3 if dim < 3 else -1.3, -0.7) * draw.random.normal(size=dim)
            fraction = np.clip(np.append(jump, [0.5] * (dim - 2)) + beside, 0, 1)
            spots.append(box.corners[0] + fraction * box.sides)
        scale = 2 * np.abs(np.concatenate([*levels.values()])).max()
        slack = scale * (1e5 * box.precision + 1e-8)
        rule = [list(own) for own in breaks] if dim == 2 else None
        exact = Exact(u, box.nodes, slack, scale, rule, spots, obstacle=obstacle)
        boundary = {part: {"dirichlet": datum.text} for part, datum in data.items()}
        quantities, intervals = {}, {}
        if len(axes) == 1:  # the means over sections then lie on a line
            first, last = (np.diff(cuts[wall]) @ levels[wall] for wall in walls)
            conductance = diagonal[axes[0]] * box.sides.prod() / box.sides[axes[0]] ** 2
            quantities["mean"] = {"mean": box.corners.tolist()}
            intervals["quantities", "mean"] = around(draw.offset + (first + last) / 2, slack)
            for part, wall, drop in zip(data, walls, (first - last, last - first), strict=True):
                if not levels[wall].any():
                    quantities[part] = {"flux": part}
                    intervals["quantities", part] = around(conductance * drop, conductance * slack)
        # On a coarse grid, the smoothing of a jump reaches the opposite wall.
        unproved = {("quantities", part): "has no (guaranteed )?interval" for part in data}
        truth = Truth(None, intervals, exact=exact, unproved=unproved, further=(_without_energy,))
        return {"boundary": boundary, "quantities": quantities}, truth

    return Problem(config, load)


def _without_energy(summary: Mapping[str, Any]) -> Iterator[str]:
    if (bound := summary["error_bound"]) is not None:
        yield f"upper bound: {bound:.9g}, for a solution of infinite energy"
