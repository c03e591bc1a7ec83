"""Arbitrary voxels, with or without voids, against the enclosures of `porous_reference`."""

from __future__ import annotations

from functools import partial

import numpy as np
from porous_reference import Grid, Pair, held

from campaigns.case import Config, Interval, Problem, Truth, around
from campaigns.draws import Box, Draw, as_tensors, with_interval
from campaigns.solution import Solution

# The truth's cells per voxel edge: a multiple of any `fine.refine` that is drawn.
PARTS = {1: 4, 2: 4, 3: 2}
_PERCOLATION_THRESHOLD = {1: 0.9, 2: 0.593, 3: 0.312}


def random_voxels(draw: Draw, dim: int, classical: bool = False, thin: bool = False) -> Problem:
    box = draw.box(dim, thin)
    return _problem(draw, box, draw.medium(box), draw.dirichlet(box), classical)


def porous(draw: Draw, dim: int, small: bool = False) -> Problem:
    """Either unheld pieces, and Dirichlet data alone, or none of them and any data."""
    box, values = porous_medium(draw, dim, small)
    mask = as_tensors(values, dim)[..., 0, 0] > 0
    # Each Dirichlet part must hold something, and fixed sides must differ for anything to flow.
    dirichlet = [part for part in draw.dirichlet(box) if held(mask, [part]).any()]
    if not dirichlet:
        return porous(draw, dim, small)
    loose = mask & ~held(mask, dirichlet)
    if draw.pick(True, False):
        values[loose], loose = 0, np.zeros_like(loose)
    return _problem(draw, box, values, dirichlet, loaded=not loose.any())


def porous_medium(draw: Draw, dim: int, small: bool = False) -> tuple[Box, np.ndarray]:
    """A random mask near the percolation threshold, of one conductivity or many."""
    limits = (2, 6 - dim) if small else {1: (3, 12), 2: (4, 8), 3: (3, 4)}[dim]
    counts = tuple(draw.integer(*limits) for _ in range(dim))
    box = draw.box(dim, counts=counts)
    mask = draw.random.random(counts) < _PERCOLATION_THRESHOLD[dim] + draw.random.uniform(0, 0.15)
    mask[tuple(draw.integer(0, count - 1) for count in counts)] = True
    values = draw.pick(np.full(counts, draw.conductivity), draw.medium(box))
    values[~mask] = 0
    return box, values


def measure(box: Box, values: np.ndarray, pair: Pair, solution: Solution) -> tuple[Interval, ...]:
    gradient = solution.gradient(pair.grid.points)
    slack = solution.rounding(partial(box.lookup, as_tensors(values, box.dim)))
    (low, high), norm = pair.error(gradient), np.linalg.norm(pair.grid.weigh(gradient))
    slack += box.precision * norm
    return (low - slack, high + slack), around(norm, slack)


def _problem(
    draw: Draw,
    box: Box,
    values: np.ndarray,
    dirichlet: list[str],
    classical: bool = False,
    loaded: bool = True,
) -> Problem:
    grid = Grid(values, box.nodes, dirichlet, parts=PARTS[box.dim])
    mask = held(as_tensors(values, box.dim)[..., 0, 0] > 0, dirichlet)
    neumann = [part for part in box.parts if part not in dirichlet and held(mask, [part]).any()]
    flux = loaded * draw.conductivity * draw.potential / box.sides.max()

    def load() -> tuple[Config, Truth]:
        source = draw.polynomial(box, draw.integer(0, 1), draw.pick(0, flux) / box.sides.max())
        given = draw.polynomial(box, draw.integer(1, 2), draw.potential) + draw.offset
        boundary = {
            p: draw.polynomial(box, draw.integer(0, 1), draw.pick(0, flux)) for p in neumann
        }
        boundary |= dict.fromkeys(dirichlet, given)
        pair = grid.solve(source, boundary)

        voxel = draw.pick(*np.argwhere(mask))
        region = np.transpose([x[n : n + 2] for x, n in zip(box.nodes, voxel, strict=True)])
        region = draw.pick(region, box.corners if mask.all() else region)
        outlets = with_interval(dirichlet, dirichlet)
        data = {
            "source": source.text,
            "boundary": {
                part: {"dirichlet" if part in dirichlet else "neumann": datum.text}
                for part, datum in boundary.items()
            },
            "quantities": {"mean": {"mean": region.tolist()}} | {p: {"flux": p} for p in outlets},
        }
        intervals = {("quantities", part): pair.flux_through(part) for part in outlets}
        intervals["quantities", "mean"] = pair.mean(region)
        return data, Truth(partial(measure, box, values, pair), intervals)

    method = draw.method(box.dim, classical, most_degree=2)
    return Problem(draw.on_voxels(box, values, method), load)
