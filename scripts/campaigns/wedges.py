"""Singular solutions where wedges of materials meet, as in Kellogg's checkerboard.

In each wedge u - u(tip) is r^g (c cos(g angle) + s sin(g angle)), after the linear map that makes A
isotropic. The wedges close around the tip, or end on two insulated or held faces.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from simplex_reference import Sample

from campaigns.case import Config, Exact, Problem, Truth
from campaigns.conditions import Conditions, compact_box
from campaigns.draws import Box, Draw, as_tensors
from campaigns.expressions import ZERO, Expression, coordinate, either, harmonic
from campaigns.questions import draw_place

_ENDS = ("neumann", "dirichlet")  # at each, this entry of (u, its flux) is free


@dataclass(frozen=True)
class Wedges:
    """Between the `angles` of y, where x = tip + stretch y. `ends` is None if they close."""

    tip: np.ndarray
    stretch: np.ndarray
    angles: np.ndarray
    values: np.ndarray
    ends: tuple[str, str] | None

    def exponents(self) -> list[float]:
        """Those up to 3, but for pairs that nearly coincide."""
        trials = np.geomspace(1e-3, 3, 400)
        signs = np.sign([self._mismatch(g) for g in trials])
        changes = np.flatnonzero(np.diff(signs))
        return [brentq(self._mismatch, *trials[n : n + 2], xtol=1e-300) for n in changes]

    def pieces(self, exponent: float) -> list[Expression]:
        """In each wedge, and with an amplitude of at most 1."""
        steps = self._steps(exponent)
        if self.ends is None:
            state = np.linalg.svd(reduce(np.matmul, steps[::-1]) - np.eye(2))[2][-1]
        else:
            state = np.eye(2)[_ENDS.index(self.ends[0])]
        found, sizes = [], []
        for (first, last), value, step in zip(
            pairwise(self.angles), self.values, steps, strict=True
        ):
            middle, (c, s) = (first + last) / 2, state / [1, value]
            turn = np.array([[np.cos(middle), np.sin(middle)], [-np.sin(middle), np.cos(middle)]])
            along, across = (
                sum((entry * coordinate(a, self.tip[a], 1) for a, entry in enumerate(row)), ZERO)
                for row in turn @ np.linalg.inv(self.stretch)
            )
            phase = float(np.arctan2(c, s) + exponent * (middle - first))
            found.append(harmonic(along, across, exponent, phase))
            sizes.append(np.hypot(c, s))
            state = step @ state
        return [size / max(sizes) * piece for size, piece in zip(sizes, found, strict=True)]

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest wedge to (d, n) points, how far they lie outside it, and their radius."""
        z = [1, 1j] @ np.linalg.solve(self.stretch, points[:2] - self.tip[:, None])
        middles = np.exp(0.5j * (self.angles[1:] + self.angles[:-1]))
        beyond = np.abs(np.angle(z[:, None] / middles)) - np.diff(self.angles) / 2
        return beyond.argmin(axis=1), np.abs(z) * beyond.min(axis=1), np.abs(z)

    def _steps(self, exponent: float) -> list[np.ndarray]:
        """Each takes u and its flux across a wedge."""
        turns = np.exp(1j * exponent * np.diff(self.angles))
        return [
            np.array([[z.real, z.imag / a], [-a * z.imag, z.real]])
            for z, a in zip(turns, self.values, strict=True)
        ]

    def _mismatch(self, exponent: float) -> float:
        whole = reduce(np.matmul, self._steps(exponent)[::-1])
        if self.ends is None:
            return np.trace(whole) - 2
        return whole[1 - _ENDS.index(self.ends[1]), _ENDS.index(self.ends[0])]


def quadrants(draw: Draw, dim: int) -> Problem:
    """Four voxels, three of them, or four with a slit. In 3D they meet in an edge."""
    box, way = compact_box(draw, (2, 2, 1)[:dim]), draw.pick(None, None, "remove", "slits", "void")
    end = "neumann" if way == "void" else draw.pick(*_ENDS)
    voxels = [(1, 0), (1, 1), (0, 1), (0, 0)][: 3 if way in ("remove", "void") else 4]
    diagonal = draw.pick(1, 10) ** draw.random.uniform(-0.5, 0.5, dim)
    tip, angles = np.array([x[1] for x in box.nodes[:2]]), np.arange(-1, len(voxels)) * np.pi / 2
    stretch = np.diag(box.sides.max() * np.sqrt(diagonal[:2]))
    wedges = Wedges(tip, stretch, angles, _values(draw, len(voxels)), way and (end, end))
    scalars = np.full(box.counts, float(way != "void"))
    for voxel, value in zip(voxels, wedges.values, strict=True):
        scalars[voxel] = value
    config = draw.on_voxels(
        box, draw.conductivity * scalars[..., None] * diagonal, draw.method(dim)
    )
    conditions = Conditions.draw(draw, box.parts[:4], draw.conductivity / box.sides.max())
    if way in ("remove", "slits"):
        cut = box.corners
        cut[1, :2], cut[0, 0] = tip, tip[0] if way == "slits" else cut[0, 0]
        config["domain"][way] = {"cut": cut.tolist()}
        config.pop("coarse")
    if way == "slits" and "ymin" in conditions.dirichlet:  # u jumps at the slit's mouth
        others = [part for part in conditions.dirichlet if part != "ymin"]
        conditions = Conditions(others or ["ymax"], {})

    def load() -> tuple[Config, Truth]:
        pieces, exact = _solution(draw, wedges, box)
        boundary = (
            {"cut": {end: draw.offset * (end == "dirichlet")}} if way and way != "void" else {}
        )
        for n, part in enumerate(box.parts[:4]):
            (axis, side), other = divmod(n, 2), 1 - n // 2
            own = sorted((v[other], at) for at, v in enumerate(voxels) if v[axis] == side)
            first, last, switch = own[0][1], own[-1][1], coordinate(other, tip[other], 1)
            factors = (2 * side - 1) * draw.conductivity * diagonal[axis] * wedges.values
            inflows = (factors[at] * pieces[at].derivative(axis) for at in (first, last))
            u = either(switch, pieces[first], pieces[last])
            boundary[part] = conditions.on(part, u, either(switch, *inflows))

        def obstacle(point: np.ndarray) -> str | None:
            gaps = (point[:2] - tip) / box.sides[:2]
            return "on a slit" if way == "slits" and abs(gaps[0]) < 1e-9 and gaps[1] < 0 else None

        def contains(points: np.ndarray) -> np.ndarray:
            return wedges.locate(points)[1] <= box.precision

        exact = replace(exact, obstacle=obstacle, contains=contains if len(voxels) < 4 else None)
        return {"source": 0, "boundary": boundary}, Truth(exact=exact)

    return Problem(config, load)


def fan(draw: Draw) -> Problem:
    """A triangle for each wedge, of any angle, and a full tensor."""
    count, ends = draw.integer(3, 5), draw.pick(None, (draw.pick(*_ENDS), draw.pick(*_ENDS)))
    angles = np.cumsum([0, *draw.random.uniform(0.7, 1, count)])
    angles *= 2 * np.pi / angles[-1] * (draw.random.uniform(0.2, 0.95) if ends else 1)
    angles += draw.random.uniform(0, 6)
    tensor = as_tensors(draw.tensors((1, 1), 2, draw.pick(0, 2)), 2).reshape(2, 2)
    tensor = tensor / np.trace(tensor) + 0.03 * np.eye(2)
    stretch = draw.length * np.linalg.cholesky(tensor)
    tip = draw.length * np.array([draw.pick(0, -3, 1000) for _ in range(2)])
    wedges = Wedges(tip, stretch, angles, _values(draw, count), ends)
    rays = draw.random.uniform(0.6, 1, count + 1) * np.array([np.cos(angles), np.sin(angles)])
    points = np.vstack([tip, tip + (stretch @ rays).T[: count + bool(ends)]])
    cells = np.array([[0, n + 1, (n + 1) % (len(points) - 1) + 1] for n in range(count)])
    rims = {f"rim{n}": cells[[n], 1:] for n in range(count)}
    faces = {"first": np.array([[0, 1]]), "last": np.array([[0, count + 1]])} if ends else {}
    groups = {f"wedge{n}": cells[[n]] for n in range(count)} | rims | faces
    tensors = draw.conductivity * wedges.values[:, None, None] * tensor
    method = draw.method(2, most_degree=2)
    config = method | {
        "domain": {"mesh": Sample(points, cells, groups).shuffled(draw.integer(0, 1000))},
        "coefficient": {"regions": {f"wedge{n}": own.tolist() for n, own in enumerate(tensors)}},
        "fine": method["fine"] | {"cells": draw.integer(2, 4)},
    }
    conditions = Conditions.draw(draw, list(rims), draw.conductivity / draw.length)
    box = Box([np.array([x.min(), x.max()]) for x in points.T])
    edges = (points[cells[:, 2]] - points[cells[:, 1]]) @ [[0, -1], [1, 0]]
    normals = edges / np.linalg.norm(edges, axis=1, keepdims=True)

    def contains(x: np.ndarray) -> np.ndarray:
        wedge, beyond, _ = wedges.locate(x)
        heights = ((x.T - points[cells[wedge, 1]]) * normals[wedge]).sum(axis=1) / draw.length
        return np.maximum(beyond, heights) <= 10 * box.precision

    def load() -> tuple[Config, Truth]:
        pieces, exact = _solution(draw, wedges, box)
        boundary = {
            face: {end: draw.offset * (end == "dirichlet")}
            for face, end in zip(faces, ends or (), strict=True)
        }
        for part, u, conormal in zip(rims, pieces, np.matvec(tensors, normals), strict=True):
            inflow = sum((entry * u.derivative(a) for a, entry in enumerate(conormal)), ZERO)
            boundary[part] = conditions.on(part, u, inflow)
        return {"source": 0, "boundary": boundary}, Truth(exact=replace(exact, contains=contains))

    return Problem(config, load)


def _values(draw: Draw, count: int) -> np.ndarray:
    """Alternating, as on a checkerboard, or in any order."""
    exponents = draw.pick(np.arange(count) % 2 - 0.5, draw.random.uniform(-0.5, 0.5, count))
    return draw.pick(3, 10, 161.4) ** exponents * draw.random.uniform(0.8, 1.2, count)


def _solution(draw: Draw, wedges: Wedges, box: Box) -> tuple[list[Expression], Exact]:
    """The most singular one, or the next."""
    exponent = draw.pick(*wedges.exponents()[:2])
    pieces = [draw.potential * piece + draw.offset for piece in wedges.pieces(exponent)]

    def u(points: np.ndarray) -> np.ndarray:
        wedge, _, radius = wedges.locate(points)
        values = np.choose(wedge, [piece(points) for piece in pieces])
        return np.where(radius > 10 * box.precision, values, draw.offset)  # the tip is rounded

    def spot(radius: float) -> np.ndarray:
        angle = draw.pick(*wedges.angles, draw.random.uniform(*wedges.angles[[0, -1]]))
        point = wedges.tip + radius * wedges.stretch @ [np.cos(angle), np.sin(angle)]
        return np.clip([*point, *draw_place(draw, box)[2:]], *box.corners)

    spots = [spot(0), spot(0), spot(draw.power(-3 if box.dim < 3 else -1.5, -1))]
    contrast = wedges.values.max() / wedges.values.min()
    scale = draw.potential * np.sqrt(contrast) / min(exponent, 1) ** 2
    return pieces, Exact(u, box.nodes, 1e4 * box.precision * scale, scale, spots=spots)
