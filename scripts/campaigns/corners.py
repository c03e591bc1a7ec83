"""Faces, edges and corners of materials, in a medium a(x) b(y) c(z) times a diagonal tensor.

With X' = 1 / a and so on, any smooth function of X, Y and Z has a continuous flux. Here it is
multilinear, which needs no source, plus squares, whose source is constant in each voxel.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from math import prod

import numpy as np
from simplex_reference import Sample, cube

from campaigns.case import Config, Exact, Problem, Truth
from campaigns.conditions import Conditions, compact_box
from campaigns.draws import Box, Draw
from campaigns.expressions import ZERO, Expression, constant, coordinate, either
from campaigns.manufactured import gauss_rule


def blocks(draw: Draw, dim: int, form: str, cut: bool = False, classical: bool = False) -> Problem:
    """`form` is `voxels`, `formula` or `regions`.

    No flux crosses the planes through the first inner node of a `cut` one. There it has voids, a
    removed box or a slit.
    """
    counts = tuple(2 if form == "regions" or dim == 3 else draw.integer(2, 3) for _ in range(dim))
    box = compact_box(draw, counts, even=form == "regions")
    factors = [draw.scalars((count,), draw.pick(3, 100, 1e4) ** (1 / dim)) for count in counts]
    diagonal = draw.conductivity * draw.pick(1, 10) ** draw.random.uniform(-0.5, 0.5, dim)
    scalars = reduce(np.multiply.outer, factors)
    layered = [_layered(box, a, [*map(constant, factor)]) for a, factor in enumerate(factors)]
    method = draw.method(dim, classical, most_degree=2)
    method["estimator"].pop("flux", None)
    present, parts, slit = np.ones(counts, dtype=bool), box.parts, None
    if form == "regions":
        config = draw.on_simplices(box, method)
        config["domain"] = {"mesh": _with_regions(draw, box)}
        config["coefficient"] = {"regions": _by_region(box, scalars[..., None] * diagonal)}
    elif form == "formula":
        config = draw.on_boxes(box, method)
        config["coefficient"] = [(entry * prod(layered)).text for entry in diagonal]
    else:
        config = draw.on_voxels(box, scalars[..., None] * diagonal, method)
    if cut:
        corner = np.transpose([x[:2] for x in box.nodes])
        way = draw.pick("remove", "slits", *["voids"] * 2 * (form == "voxels"))
        if way == "slits":
            corner[0, 0], slit = corner[1, 0], corner
        else:
            present[(0,) * dim] = False
        if way == "voids":
            config["coefficient"]["file"][~present] = 0
        else:
            config["domain"][way], parts = {"cut": corner.tolist()}, [*parts, "cut"]
            config.pop("coarse")
    conditions = Conditions.draw(draw, parts, diagonal.min() / box.sides.max(), holds=False)

    def contains(points: np.ndarray) -> np.ndarray:
        inner = [x[1] - box.precision * np.ptp(x) for x in box.nodes]
        return (inner <= points.T).any(axis=1)

    def obstacle(point: np.ndarray) -> str | None:
        is_near = slit is not None and np.allclose((point - point.clip(*slit)) / box.sides, 0)
        return "on a slit" if is_near else None

    def load() -> tuple[Config, Truth]:
        stretched = [_stretched(box, a, factor) for a, factor in enumerate(factors)]
        xs = [x for x, _ in stretched]
        squares = draw.potential * draw.random.normal(size=dim) * (cut or draw.pick(0, 1))
        mixed = draw.potential * draw.random.normal(size=(2,) * dim) * (not cut)

        def multilinear(terms: np.ndarray, xs: list[Expression]) -> Expression:
            if not xs:
                return constant(terms)
            return multilinear(terms[0], xs[1:]) + xs[0] * multilinear(terms[1], xs[1:])

        u = multilinear(mixed, xs) + sum(c * x * x for c, x in zip(squares, xs, strict=True))
        fluxes, source = [], ZERO
        for a, (x, total) in enumerate(stretched):
            slope = multilinear(mixed.take(1, a), [*xs[:a], *xs[a + 1 :]]) + 2 * squares[a] * x
            across = diagonal[a] / total * prod(layered[:a] + layered[a + 1 :], start=constant(1))
            fluxes.append(across * slope)
            bend = [constant(-2 * squares[a] / (total * value)) for value in factors[a]]
            source += across * _layered(box, a, bend)
        table = source(gauss_rule(box.corners, box.nodes, 1)[0]).reshape(counts) * present
        inside = None if present.all() else contains
        points, weights = gauss_rule(box.corners, box.nodes, 2)
        mean = np.average(u(points), weights=weights * (present.all() | contains(points)))
        u += -mean if conditions.floats else draw.offset
        boundary = conditions.on_box(box, u, fluxes)
        boundary |= {"cut": conditions.on("cut", u, ZERO)} if "cut" in parts else {}
        given = {"voxels": {"file": table}, "formula": source.text}.get(form)
        scale = np.abs(squares).sum() + np.abs(mixed).sum()
        slack = 100 * box.precision * scale * scalars.max() / scalars.min()
        middle = [np.array([x[1] for x in box.nodes])]
        exact = Exact(u, box.nodes, slack, scale, [[]] * dim, middle, inside, obstacle)
        data = {"source": given or {"regions": _by_region(box, table)}, "boundary": boundary}
        excuses = ("need an element free of voids",) * (conditions.floats and inside is not None)
        return data, Truth(exact=exact, excuses=excuses)

    return Problem(config, load)


def _layered(box: Box, axis: int, pieces: list[Expression]) -> Expression:
    """One of the pieces in each layer of voxels."""
    found = pieces[-1]
    for node, piece in zip(box.nodes[axis][-2:0:-1], pieces[-2::-1], strict=True):
        found = either(coordinate(axis, node, box.sides[axis]), piece, found)
    return found


def _stretched(box: Box, axis: int, factor: np.ndarray) -> tuple[Expression, float]:
    """The resistance from the first inner node over that of the whole axis, and the latter."""
    nodes = box.nodes[axis]
    sums = np.cumsum([0, *np.diff(nodes) / factor])
    pieces = [
        coordinate(axis, node, value * sums[-1]) + (before - sums[1]) / sums[-1]
        for node, value, before in zip(nodes, factor, sums, strict=False)
    ]
    return _layered(box, axis, pieces), sums[-1]


def _name(index: tuple[int, ...]) -> str:
    return "block" + "".join(map(str, index))


def _by_region(box: Box, values: np.ndarray) -> Config:
    return {_name(index): values[index].tolist() for index in np.ndindex(box.counts)}


def _with_regions(draw: Draw, box: Box) -> Sample:
    """A mesh of a box of two even voxels along each axis, each of them a region."""
    mesh = cube([draw.pick(2, 4) if box.dim < 3 else 2 for _ in box.nodes])
    within = {_name(i): lambda x, i=i: ((x.T > 0.5) == i).all(1) for i in np.ndindex(box.counts)}
    on = {part: lambda x, n=n: x[n // 2] == n % 2 for n, part in enumerate(box.parts)}
    mesh = mesh.marked(mesh.cells, **within).with_parts(**on).shuffled(draw.integer(0, 1000))
    return replace(mesh, points=box.corners[0] + mesh.points * box.sides)
