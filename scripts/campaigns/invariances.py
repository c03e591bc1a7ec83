"""One problem, posed in several frames and with other settings. Its intervals must overlap.

A frame permutes and mirrors the axes, changes the units and origins, and splits the voxels. All
its numbers are dyadic, so that the problems are equivalent to the last digit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np
from porous_reference import SIDES, held

from campaigns.case import Case, Config, Reading, Truth
from campaigns.commands import on_many_voxels
from campaigns.draws import Box, Draw
from campaigns.expressions import Expression, coordinate
from campaigns.features import draw_background, draw_feature
from campaigns.layers import UNLIKE
from campaigns.settings import any_settings
from campaigns.upscaling import CONDITIONS

type Field = np.ndarray | Callable[[list[Expression]], Expression]
"""Values per voxel, or a formula of the fractions of the way along each axis."""

_VIEWS = 2
_UNPROVED = f"{UNLIKE}|where pieces touch"


@dataclass(frozen=True)
class _Scene:
    """`boundary` has each side's condition, datum and h. It is upscaled if it has `conditions`.

    The `places` of values, and the `well` with its radius, are measured from the lower corner.
    """

    widths: list[np.ndarray]
    medium: Field
    conditions: str | None = None
    source: Field | None = None
    boundary: dict[str, tuple[str, float, float]] = field(default_factory=dict)
    region: np.ndarray | None = None
    places: Sequence[np.ndarray] = ()
    well: tuple[np.ndarray, float] | None = None


class _Frame:
    """Its axis n is the scene's axis `order[n]`."""

    def __init__(self, draw: Draw, scene: _Scene) -> None:
        self.dim = dim = len(scene.widths)
        self.order = draw.random.permutation(dim).tolist()
        self.signs = np.array([draw.pick(-1, 1) for _ in range(dim)])
        self.splits = [draw.pick(1, 1, 2, 3 if dim < 3 else 1) for _ in range(dim)]
        self.length = 2.0 ** draw.pick(0, draw.integer(-30, 20))
        self.conductivity = 2.0 ** draw.pick(0, draw.integer(-100, 100))
        self.potential = draw.pick(-1, 1) * 2.0 ** draw.pick(0, draw.integer(-20, 20))
        is_held = any(kind != "neumann" for kind, *_ in scene.boundary.values())
        self.offset = self.potential * draw.pick(0, 300, 2**20) * is_held
        nodes = []
        for axis, sign, split in zip(self.order, self.signs, self.splits, strict=True):
            widths = np.repeat(scene.widths[axis][::sign] / split, split)
            nodes.append(self.length * (np.cumsum([0, *widths]) + draw.pick(0, -3, 1024)))
        self.box = Box(nodes)

    def voxels(self, values: np.ndarray) -> np.ndarray:
        values = values.transpose(*self.order, *range(self.dim, values.ndim))
        for axis, (sign, split) in enumerate(zip(self.signs, self.splits, strict=True)):
            values = (np.flip(values, axis) if sign < 0 else values).repeat(split, axis)
        for axis in range(self.dim, values.ndim):
            values = values.take(self.order, axis)
        return values * np.outer(self.signs, self.signs) if values.ndim > self.dim + 1 else values

    def formula(self, of: Callable[[list[Expression]], Expression]) -> Expression:
        fractions = [
            coordinate(n, x[::sign][0], sign * np.ptp(x))
            for n, (x, sign) in enumerate(zip(self.box.nodes, self.signs, strict=True))
        ]
        return of([fractions[n] for n in np.argsort(self.order)])

    def part(self, name: str) -> str:
        axis, end = divmod(SIDES.index(name), 2)
        own = self.order.index(axis)
        return SIDES[2 * own + (end if self.signs[own] > 0 else 1 - end)]

    def region(self, fractions: np.ndarray) -> list[list[float]]:
        own = np.where(self.signs > 0, fractions[:, self.order], 1 - fractions[::-1, self.order])
        return (self.box.corners[0] + own * self.box.sides).tolist()

    def point(self, place: np.ndarray) -> list[float]:
        starts = np.where(self.signs > 0, *self.box.corners)
        return (starts + self.signs * self.length * place[self.order]).tolist()


def voxels(draw: Draw, dim: int, command: str, points: bool = False) -> Case:
    """Any tensors, with or without voids, under any conditions, and maybe `points` and a well."""
    counts = [draw.integer(2, {1: 12, 2: 5, 3: 2}[dim]) for _ in range(dim)]
    widths = [3 / 16 * draw.random.integers(1, draw.pick(2, 5), count) for count in counts]
    values = draw.medium(Box([np.arange(count + 1) for count in counts])) / draw.conductivity
    if points and draw.pick(True, True, False):  # so that their corners are enclosed
        values = np.multiply.outer(draw.scalars(counts, draw.pick(10, 1e4)), values[(0,) * dim])
    mask = draw.random.random(counts) < draw.pick(0.75, 1)
    mask[(0,) * dim] = True
    if command == "upscale":
        values[~mask] = 0
        return _views(draw, _Scene(widths, values, draw.pick(*CONDITIONS[: 3 + mask.all()])))
    boundary = _boundary(draw, dim, may_float=bool(mask.all()))
    if anchors := [part for part, (kind, *_) in boundary.items() if kind != "neumann"]:
        mask = held(mask, anchors)
    values[~mask] = 0
    boundary = {part: given for part, given in boundary.items() if held(mask, [part]).any()}
    source = mask * draw.random.normal(size=counts) * draw.pick(0, 1, 1)
    if not anchors:
        volumes = np.prod(np.meshgrid(*widths, indexing="ij"), axis=0)
        sides = [along.sum() for along in widths]
        inflow = sum(g / sides[SIDES.index(part) // 2] for part, (_, g, _) in boundary.items())
        source -= np.average(source, weights=volumes) + inflow
    region = _region(draw, dim) if mask.all() else np.outer([0, 1], np.ones(dim))
    scene = _Scene(widths, values, None, source, boundary, region)
    return _views(draw, _with_places(draw, scene, mask, bool(anchors)) if points else scene)


def _with_places(draw: Draw, scene: _Scene, mask: np.ndarray, is_held: bool) -> _Scene:
    """In voxels that conduct, or on their faces, edges and corners. A well may span materials."""

    def place() -> np.ndarray:
        voxel = draw.pick(*np.argwhere(mask))
        return np.array(
            [
                along[:n].sum() + along[n] * draw.pick(0, 1, draw.integer(1, 63) / 64)
                for along, n in zip(scene.widths, voxel, strict=True)
            ]
        )

    radius, sides = 2.0 ** -draw.integer(3, 10 if mask.ndim < 3 else 4), map(sum, scene.widths)
    well = place().clip(radius, np.subtract([*sides], radius)), radius
    places = [place() for _ in range(2 if mask.ndim < 3 else 1)]
    return replace(scene, places=places, well=well if is_held and mask.all() else None)


def formulas(draw: Draw, dim: int) -> Case:
    """A feature in A or in the source, across the axes or at a slant."""
    features = [draw_feature(draw), draw_background(draw)][:: draw.pick(-1, 1)]
    shares = [draw.pick(1, 0, 0.25) if dim > 1 else 1 for _ in features]
    medium, source = (
        lambda t, of=feature, share=share: of(share * t[0] + (1 - share) * t[-1])
        for feature, share in zip(features, shares, strict=True)
    )
    widths = [np.array([draw.pick(0.75, 1.5)]) for _ in range(dim)]
    scene = _Scene(widths, medium, None, source, _boundary(draw, dim), _region(draw, dim))
    return _views(draw, scene)


def _boundary(draw: Draw, dim: int, may_float: bool = False) -> dict[str, tuple[str, float, float]]:
    """Only the sides across x may be Dirichlet parts, so that those never touch."""
    kinds = [draw.pick("dirichlet", "dirichlet", "robin", *["neumann"] * may_float)]
    kinds += [draw.pick("dirichlet", "neumann", "robin")]
    kinds += [draw.pick("neumann", "neumann", "neumann", "robin") for _ in range(2 * dim - 2)]
    if kinds[0] == "neumann":
        kinds = ["neumann"] * len(kinds)
    return {
        part: (kind, draw.integer(-8, 8) / 4, draw.power(-3, 3))
        for part, kind in zip(SIDES, kinds, strict=False)
    }


def _region(draw: Draw, dim: int) -> np.ndarray:
    return draw.random.integers([[0], [9]], [[8], [17]], (2, dim)) / 16


def _views(draw: Draw, scene: _Scene) -> Case:
    cases = []
    for _ in range(_VIEWS):
        frame = _Frame(draw, scene)
        if callable(scene.medium):
            medium = frame.conductivity * frame.formula(scene.medium)
            config = {"coefficient": medium.text, "domain": {"box": frame.box.corners.tolist()}}
        else:
            config = frame.box.voxels(frame.conductivity * frame.voxels(scene.medium))
        keys, readings = (_tensor if scene.conditions else _data)(scene, frame)
        unproved = {("quantities", f"point{n}"): _UNPROVED for n in range(len(scene.places))}
        truth = Truth(readings=readings, unproved=unproved)
        case = Case("upscale" if scene.conditions else "run", config | keys, [truth])
        straight = scene.conditions and frame.dim > 1 and scene.medium.ndim < frame.dim + 2
        if straight and draw.pick(True, False):
            cases.append(on_many_voxels(draw, case))
        else:
            cases.append(any_settings(draw, case, sized=frame.dim > 1 and callable(scene.medium)))
    return replace(cases[0], twins=cases[1:])


def _tensor(scene: _Scene, frame: _Frame) -> tuple[Config, dict[str, Reading]]:
    readings = {
        "xyz"[frame.order[a]] + "xyz"[frame.order[b]]: Reading(
            ("effective", "xyz"[a] + "xyz"[b]),
            float(frame.conductivity * frame.signs[a] * frame.signs[b]),
        )
        for a, b in product(range(frame.dim), repeat=2)
        if a == b or scene.conditions != "fixed"
    }
    return {"upscale": {"conditions": scene.conditions}}, readings


def _data(scene: _Scene, frame: _Frame) -> tuple[Config, dict[str, Reading]]:
    conductance = frame.conductivity / frame.length
    flux = conductance * frame.potential
    if callable(scene.source):
        source = (flux / frame.length * frame.formula(scene.source)).text
    else:
        source = {"file": flux / frame.length * frame.voxels(scene.source)}
    boundary, quantities = {}, {"mean": {"mean": frame.region(scene.region)}}
    # The solver's nodes are rounded, and with them the integral of the source.
    gross = float(callable(scene.source) or np.abs(scene.source).max())
    reading = partial(Reading, precision=frame.box.precision, gross=gross)
    readings = {"mean": reading(("quantities", "mean"), frame.potential, frame.offset)}
    for part, (kind, datum, h) in scene.boundary.items():
        own, value = frame.part(part), frame.offset + frame.potential * datum
        robin = {"coefficient": h * conductance, "ambient": value}
        boundary[own] = {kind: {"dirichlet": value, "neumann": flux * datum, "robin": robin}[kind]}
        if part in SIDES[:2]:
            quantities[own] = {"flux": own}
            readings[part] = reading(("quantities", own), flux * frame.length ** (frame.dim - 1))
    data = {"source": source, "boundary": boundary, "quantities": quantities}
    values = {f"point{n}": {"point": frame.point(at)} for n, at in enumerate(scene.places)}
    if scene.well:
        at, radius, rate = *scene.well, flux * frame.length ** (frame.dim - 1)
        well = {"at": frame.point(at), "radius": frame.length * radius, "rate": rate}
        data["wells"], values["bore"] = {"well": well}, {"mean": "well"}
    quantities |= values
    readings |= {name: replace(readings["mean"], keys=("quantities", name)) for name in values}
    return data, readings
