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
    found = Features.none(box.shape[1])
    if not formulas.has_switch:
        return found
    with suppress(ValueError):  # nested too deeply
        if (box[0] == box[1]).any():
            roots = tuple(on_box(root, formulas.axes, *box) for root in formulas.roots)
            formulas = Piecewise(roots, formulas.axes)
        stairs = {
            s: _stairs(s) for s, at in formulas.switches(box[:1], box[1:]).items() if at.any()
        }
        steps, owners = [], []
        for name, ends in zip(formulas.axes, box.T, strict=True):
            own = [(s, stair) for s in stairs for stair in stairs[s] if name in stair.axes]
            steps.append(_steps([stair for _, stair in own], name, ends, 8 * most + 64))
            owners.append({switch for switch, _ in own})
        for axis in np.flatnonzero([len(at) for at in steps]):
            planes = _planes(formulas, owners[axis], box, steps, axis)
            if len(planes) <= most:
                found += Features.of(planes, lined=np.arange(len(steps)) == axis)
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
    # Of the two ends, the one with fewer digits is likely the number that the formula names.
    places = np.array(
        [min(pair, key=lambda x: len(str(x))) for pair in zip(low, high, strict=True)]
    )
    places[(low <= 0) & (high >= 0)] = 0
    rounding = grain(*ends)
    return places[(np.diff(places, prepend=ends[0]) > rounding) & (places < ends[1] - rounding)]


def _planes(
    formulas: Piecewise, switches: set[Node], box: np.ndarray, steps: list[np.ndarray], axis: int
) -> np.ndarray:
    """(n, 2, d) about the part of each step's plane where one of the switches matters, if any."""
    count, rounding = len(steps[axis]), grain(*box)
    most = (_MOST_TILES / count) ** (1 / max(len(steps) - 1, 1))
    spans = []
    for other, (low, high) in enumerate(box.T):
        lines = np.union1d(steps[other], np.linspace(low, high, 9))
        lines = np.append(lines[: -1 : int(len(lines) / most) + 1], high)
        wide = np.diff(lines) > rounding[other]
        spans.append((lines[:-1][wide], lines[1:][wide]) if wide.any() else ([low], [high]))
    spans[axis] = steps[axis], steps[axis]
    lower, upper = (
        np.stack(np.meshgrid(*ends, indexing="ij"), axis=-1)
        .swapaxes(0, axis)
        .reshape(-1, len(steps))
        for ends in zip(*spans, strict=True)
    )
    # Tiles reach across their own plane, and keep off the others.
    margin = np.where(np.arange(len(steps)) == axis, -rounding, (upper - lower) / 64)
    matters = np.zeros(len(lower), dtype=bool)
    for switch, at in formulas.switches(lower + margin, upper - margin).items():
        matters |= at & (switch in switches)
    tiles, matters = (
        np.stack([lower, upper]).reshape(2, count, -1, len(steps)),
        matters.reshape(count, -1, 1),
    )
    low = tiles[0].min(axis=1, where=matters, initial=np.inf)
    high = tiles[1].max(axis=1, where=matters, initial=-np.inf)
    return np.stack([low, high], axis=1)[matters.any(axis=(1, 2))]
