"""The search for thin layers and narrow peaks that fall between the points of a quadrature rule.

Two rules that both miss a feature agree with each other, so comparing them cannot find it.
Enclosures can: they rule out the parts of a box where the formula stays near the values seen, and
the rest is bisected. Only a point value counts as proof, so a loose enclosure raises no alarm.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msfem_dolfinx.formula.intervals import Interval, enclose, reads, step_interval, wraps
from msfem_dolfinx.formula.operations import Values
from msfem_dolfinx.formula.parts import FACE_LAYER, Parts
from msfem_dolfinx.formula.program import Array, Program
from msfem_dolfinx.formula.tree import Node

# A value is well outside the range seen if it is off by this many times the range's width...
_MARGIN = 2.0
# ...plus this part of the values themselves, plus this part of the terms that were summed.
_RELATIVE_MARGIN = 1e-6
_ROUNDING_MARGIN = 1e-13

_BISECTIONS = 34  # per axis, which reaches the width of the face layer
_PARTS_PER_BOX = 64
_BOXES_PER_SEARCH = 512

_SMOOTH = ("add", "sub", "mul", "neg", "where", "and", "or", "not")
_STEPPED = ("lt", "le", "eq", "sign", "floor", "ceil", "round")


@dataclass(frozen=True)
class FeatureSearch:
    """`floor` is None for data. For a conductivity, whose reciprocal matters as much as its
    value, it is the value that smaller ones are raised to, or 0."""

    program: Program
    floor: float | None

    def __call__(self, cells: Parts, seen_min: Array, seen_max: Array) -> NDArray[np.bool_]:
        """Which of the cells hold a value well outside the range (n,)."""
        cells = cells.inset(FACE_LAYER)
        found = np.zeros(len(cells.lower), dtype=bool)
        with np.errstate(all="ignore"):
            least, most = self._allowed(seen_min, seen_max)
            low, high, roughness = self._survey(cells.lower, cells.upper)
            suspects = np.flatnonzero(((low < least) | (high > most)) & (roughness > 1))
            for start in range(0, len(suspects), _BOXES_PER_SEARCH):
                at = suspects[start : start + _BOXES_PER_SEARCH]
                noise = _ROUNDING_MARGIN * self._term_size(cells[at].samples())
                found[at] = self._bisect(cells[at], least[at] - noise, most[at] + noise)
        return found

    def roughness(self, cells: Parts) -> Array:
        """About how many pieces per axis each cell needs to hold nothing narrow."""
        cells = cells.inset(FACE_LAYER)

        def compute(node: Node, operands: list[tuple[Interval, Values]]) -> tuple[Interval, Values]:
            ranges = [pair[0] for pair in operands]
            result = step_interval(self.program.axes, cells.lower, cells.upper, node, ranges)
            rough: Values = np.float64(0)
            for read, (_, inner) in zip(reads(node, ranges), operands, strict=True):
                rough = np.maximum(rough, np.where(read, inner, 0.0))
            if operands and node.operation not in _SMOOTH:
                rough = np.maximum(rough, _compounded(node, ranges, result, rough))
            return result, np.where(result.width == 0, 0.0, rough)

        with np.errstate(all="ignore"):
            rough = np.full(len(cells.lower), self.program.run(compute)[1])
        return np.where(np.isnan(rough), np.inf, rough)

    def _allowed(self, seen_min: Array, seen_max: Array) -> tuple[Array, Array]:
        seen_min, seen_max = self._floored(seen_min), self._floored(seen_max)
        least, most = _widen(seen_min, seen_max)
        if self.floor is not None:
            by_reciprocal = 1 / _widen(1 / seen_max, 1 / seen_min)[1]
            least = np.where(seen_min > 0, by_reciprocal, least)
        return least, most

    def _floored(self, values: Array) -> Array:
        return np.maximum(values, self.floor) if self.floor else values

    def _survey(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The enclosure on each box, and the largest roughness of any step there."""
        roughness = np.zeros(len(lower))

        def compute(node: Node, operands: list[Interval]) -> Interval:
            result = step_interval(self.program.axes, lower, upper, node, operands)
            if operands and node.operation not in _SMOOTH:
                rough = np.where(result.width == 0, 0.0, _roughness(node, operands, result))
                np.maximum(roughness, rough, out=roughness)
            return result

        low, high, _ = self.program.run(compute)
        low, high = self._floored(low), self._floored(high)
        if self.floor is not None:
            roughness = np.maximum(roughness, _relative_width(Interval(low, high)))
        return low, high, np.where(np.isnan(roughness), np.inf, roughness)

    def _bisect(self, parts: Parts, least: Array, most: Array) -> NDArray[np.bool_]:
        found = np.zeros(len(least), dtype=bool)
        box = np.arange(len(least))  # the cell that each part came from
        columns = [i for i, axis in enumerate(self.program.axes) if axis in self.program.root.axes]
        for column in columns * _BISECTIONS:
            parents, parts = parts.halved(column)
            box = box[parents]
            found[box[self._has_witness(parts, least[box], most[box])]] = True
            low, high, roughness = self._survey(parts.lower, parts.upper)
            excess = np.maximum(least[box] - low, high - most[box])
            # On a part that is all but linear, the sample has told what there is to tell.
            keep = np.flatnonzero((excess > 0) & (roughness > 0.25) & ~found[box])
            if len(keep) == 0:
                break
            keep = keep[_most_promising(box[keep], excess[keep], parts.lower[keep])]
            box, parts = box[keep], parts[keep]
        return found

    def _has_witness(self, parts: Parts, least: Array, most: Array) -> NDArray[np.bool_]:
        def is_outside(points: Array) -> NDArray[np.bool_]:
            values = self._floored(self.program.evaluate(points))
            return (values < least) | (values > most) | np.isnan(values)

        points = parts.samples()
        if (outside := is_outside(points)).any():
            # A value at a lone point, as from x == 0.5 or 0/0, changes no integral.
            outside &= is_outside(points + 4 * np.spacing(points) * (parts.upper > parts.lower))
        return outside

    def _term_size(self, points: Array) -> Array:
        """The size of the formula near the points (n, d) if nothing cancelled or decayed.

        Far below this size lie rounding errors and the tails of Gaussians, which change by large
        factors within a box and yet mean nothing.
        """

        def compute(node: Node, operands: list[tuple[Values, Values]]) -> tuple[Values, Values]:
            values, sizes = [pair[0] for pair in operands], [pair[1] for pair in operands]
            value = self.program.value(points, node, values)
            match node.operation if node.degree is None else "polynomial":
                case "add" | "sub" | "neg" | "abs":
                    return value, sum(sizes)
                case "mul":
                    return value, sizes[0] * sizes[1]
                case "div":
                    return value, sizes[0] / np.abs(values[1])
                case "where":
                    return value, np.where(values[0] != 0, sizes[1], sizes[2])
                case "exp" if node.operands[0].degree == 2:
                    everywhere = np.full((1, points.shape[1]), np.inf)
                    _, peak = enclose(Program(node, self.program.axes), -everywhere, everywhere)
                    return value, peak[0] if np.isfinite(peak[0]) else value
            return value, np.abs(value)

        size = np.full(len(points), self.program.run(compute)[1])
        return np.where(np.isfinite(size), size, 0.0)


def _widen(low: Array, high: Array) -> tuple[Array, Array]:
    margin = _MARGIN * (high - low) + _RELATIVE_MARGIN * np.maximum(-low, high)
    return low - margin, high + margin


def _relative_width(interval: Interval) -> Values:
    return np.where(interval.width == 0, 0.0, interval.width / interval.nearest)


def _roughness(node: Node, operands: list[Interval], result: Interval) -> Values:
    """How far a step's operand moves, over the distance on which the step stays near a parabola.

    Where no step exceeds 1 the formula is analytic and slowly varying, so it has nothing narrow.
    """
    first, last = operands[0], operands[-1]
    match node.operation:
        case name if name in _STEPPED:
            return np.inf
        case "abs":
            return np.where((first.low < 0) & (first.high > 0), np.inf, 0.0)
        case "min" | "max":
            return np.where((first.low < last.high) & (last.low < first.high), np.inf, 0.0)
        case "mod":
            return np.where(wraps(first, last), np.inf, 0.0)
        case "sin" | "cos" | "exp" | "sinh" | "cosh":
            return first.width / 2.5
        case "tanh" | "erf":
            return first.width
        case "atan" | "asinh":
            return first.width / np.maximum(1.0, first.nearest)
        case "div" | "sqrt" | "cbrt" | "log" | "log2" | "log10":
            return _relative_width(last)
        case "hypot":
            return np.hypot(first.width, last.width) / result.low
        case "pow":
            exponent = node.operands[1].value
            if exponent is None:
                return np.maximum(_relative_width(first), _relative_width(result) / 4)
            if exponent >= 0 and exponent.is_integer():
                return 0.0 if exponent <= 4 else exponent / 4 * first.width / first.farthest
            return max(1.0, abs(exponent) / 2) * _relative_width(first)
    return 4 * result.width  # tan and the inverse functions, which steepen at their singularities


def _compounded(node: Node, operands: list[Interval], result: Interval, inner: Values) -> Values:
    """A step's roughness if its operands, of roughness `inner`, do all their moving in one piece.

    `_roughness` only tells whether a part is worth halving. This must hold for the part as it is,
    so it also counts the distance to a singularity at which the values stay bounded.
    """
    first, last = operands[0], operands[-1]
    own = _roughness(node, operands, result)
    exponent = node.operands[-1].value
    match node.operation:
        case "pow" if exponent is not None and exponent >= 0 and exponent.is_integer():
            share = np.minimum(first.width / first.farthest, 1.0)
            return np.maximum(own, exponent * share * np.maximum(inner, 0.25))
        case "atan2":
            meets_cut = (last.low <= 0) & (first.nearest == 0)
            distance = np.where(meets_cut, 0.0, np.hypot(first.nearest, last.nearest))
            own = np.maximum(own, np.hypot(first.width, last.width) / distance)
        case "asin" | "acos" | "atanh":
            own = np.maximum(own, first.width / np.maximum(1 - first.farthest, 0.0))
        case "acosh":
            own = np.maximum(own, first.width / np.maximum(first.low - 1, 0.0))
    return own * np.maximum(inner, 1.0)


def _most_promising(box: NDArray[np.intp], excess: Array, lower: Array) -> NDArray[np.intp]:
    """The parts to go on with: for each box, those whose enclosures reach out the farthest."""
    # Ties are broken by a hash of the position, which spreads the parts along a layer and does
    # not depend on the other boxes of the call.
    scatter = np.bitwise_xor.reduce(lower.view(np.uint64), axis=1) * np.uint64(0x9E3779B97F4A7C15)
    order = np.lexsort((scatter, -np.floor(np.log2(excess)), box))
    rank = np.arange(len(order)) - np.searchsorted(box[order], box[order])
    return order[rank < _PARTS_PER_BOX]
