"""The planes across an axis on which formulas jump or kink, for the grid to follow.

Each switch is written as stairs: formulas of one coordinate that step where it changes branch.
Interval arithmetic closes in on the steps, so no layer is too thin, and then tells over which
part of each plane the switch matters.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from itertools import islice, product

import numpy as np

from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.formula.intervals import enclose, grain
from msfem_dolfinx.formula.program import Program
from msfem_dolfinx.formula.rewriting import on_box
from msfem_dolfinx.formula.tree import Node, apply, chain, number
from msfem_dolfinx.mesh.grading import Features

_SECTIONS = np.linspace(0, 1, 65)
_ROUNDS = 14  # of sections; enough for every digit of a step at 1e-9 of the box
_MOST_PIECES = 256
_MOST_TILES = 20_000


def flat_jumps(formulas: Piecewise, box: np.ndarray, most: int) -> Features:
    """Those inside a (2, d) box, which may be flat. An axis with more than `most` gets none."""
    found, axes = Features.none(box.shape[1]), formulas.axes
    if not formulas.has_switch:
        return found
    with suppress(ValueError):  # nested too deeply
        if (box[0] == box[1]).any():
            formulas = Piecewise(tuple(on_box(root, axes, *box) for root in formulas.roots), axes)
        switches = [
            switch for switch, at in formulas.switches(box[:1], box[1:]).items() if at.any()
        ]
        pairs = [(switch, stair) for switch in switches for stair in _stairs(switch)]
        # A step may come in two sections, and not all steps matter.
        steps = [
            _steps([stair for _, stair in pairs if name in stair.axes], name, ends, 8 * most + 64)
            for name, ends in zip(axes, box.T, strict=True)
        ]
        for axis, name in enumerate(axes):
            own = {switch for switch, stair in pairs if name in stair.axes}
            if len(steps[axis]) and len(planes := _planes(formulas, own, box, steps, axis)) <= most:
                found += Features.of(planes, lined=np.arange(len(axes)) == axis)
    return found


def _stairs(switch: Node) -> list[Node]:
    """Formulas of one coordinate, among whose steps are the planes on which it changes branch."""
    a, b = switch.operands[0], switch.operands[-1]
    match switch.operation:
        case "abs" | "sign" | "atan2":
            switch = apply("lt", a, number(0))
        case "min" | "max" | "eq":
            switch = apply("lt", a, b)
        case "mod":
            switch = apply("floor", apply("div", a, b))
    if switch.operation in ("lt", "le") and len(switch.axes) > 1:
        for side, other in (switch.operands, switch.operands[::-1]):
            if other.value == 0 and side.operation in ("mul", "div", "neg"):  # a checkerboard
                factors = (factor for factor in side.operands if factor.axes)
                return [stair for factor in factors for stair in _stairs(apply("sign", factor))]

    @cache
    def pieces(node: Node) -> list[Node]:
        """What a step may equal in some region, as far as that has one coordinate at most."""
        if len(node.axes) <= 1:
            return [node]
        if node.operation in ("min", "max", "where"):
            return [*dict.fromkeys(pieces(node.operands[-2]) + pieces(node.operands[-1]))]
        choices = islice(product(*map(pieces, node.operands)), _MOST_PIECES)
        return [piece for of in choices if len((piece := apply(node.operation, *of)).axes) <= 1]

    return pieces(switch)


def _steps(stairs: list[Node], name: str, ends: np.ndarray, most: int) -> np.ndarray:
    """The sorted places between the `ends` where stairs step; none if there may be too many."""
    if not stairs:
        return np.zeros(0)
    total = Program(chain("add", stairs), (name,))  # the widths of intervals never cancel
    low, high = ends[:1], ends[1:]
    for _ in range(_ROUNDS):
        x = np.minimum(low[:, None] + (high - low)[:, None] * _SECTIONS, high[:, None])
        x[:, -1] = high
        low, high = x[:, :-1].ravel(), x[:, 1:].ravel()
        is_open = (low < high) & np.not_equal(*enclose(total, low[:, None], high[:, None]))
        low, high = low[is_open], high[is_open]
        if len(low) > most:
            return np.zeros(0)
        if (np.nextafter(low, np.inf) >= high).all():
            break
    # Of the two ends, take a number that the formula names, or else the one with fewer digits.
    named = {abs(step.node.value or 0) for step in total.steps}
    pairs = zip(low, high, strict=True)
    places = np.array([min(p, key=lambda x: (abs(x) not in named, len(str(x)))) for p in pairs])
    places[(low <= 0) & (high >= 0)] = 0
    rounding = grain(*ends)
    return places[(np.diff(places, prepend=ends[0]) > rounding) & (places < ends[1] - rounding)]


def _planes(
    formulas: Piecewise, switches: set[Node], box: np.ndarray, steps: list[np.ndarray], axis: int
) -> np.ndarray:
    """(n, 2, d) about the part of each step's plane where one of the switches matters, if any."""
    lower, upper = _tiles(box, steps, axis)
    dim = box.shape[1]
    # Tiles reach across their own plane, and keep off the others.
    margin = np.minimum((upper - lower) / 4, 4096 * grain(*box))
    margin[..., axis] = -grain(*box)[axis]
    found = formulas.switches((lower + margin).reshape(-1, dim), (upper - margin).reshape(-1, dim))
    matters = np.zeros((*lower.shape[:2], 1), dtype=bool)
    for switch in switches & found.keys():
        matters |= found[switch].reshape(matters.shape)
    low = lower.min(axis=1, where=matters, initial=np.inf)
    high = upper.max(axis=1, where=matters, initial=-np.inf)
    return np.stack([low, high], axis=1)[matters.any(axis=(1, 2))]


def _tiles(box: np.ndarray, steps: list[np.ndarray], axis: int) -> np.ndarray:
    """(2, planes, tiles, d) corners: the planes across an axis, cut evenly and at the others."""
    count, dim = len(steps[axis]), box.shape[1]
    most = (_MOST_TILES / count) ** (1 / max(dim - 1, 1))
    spans = []
    for ends, own in zip(box.T, steps, strict=True):
        lines = np.union1d(own, np.linspace(ends[0], ends[1], 9))
        lines = np.append(lines[: -1 : int(len(lines) / most) + 1], ends[1])
        wide = np.diff(lines) > grain(*ends)
        spans.append(np.array([lines[:-1], lines[1:]])[:, wide] if wide.any() else ends[:, None])
    spans[axis] = np.array([steps[axis]] * 2)
    corners = [np.meshgrid(*(span[end] for span in spans), indexing="ij") for end in (0, 1)]
    return np.moveaxis(np.array(corners), (axis + 2, 1), (1, -1)).reshape(2, count, -1, dim)
