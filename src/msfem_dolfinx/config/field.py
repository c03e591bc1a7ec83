"""An expression bound to the axes of a domain, ready to evaluate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msfem_dolfinx.config.expression import Expression, make_expression
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.formula import intervals
from msfem_dolfinx.formula.branches import Branches, Piecewise
from msfem_dolfinx.formula.features import FeatureSearch
from msfem_dolfinx.formula.parts import Boxes, Simplices
from msfem_dolfinx.formula.program import Array, Program
from msfem_dolfinx.formula.tracing import trace
from msfem_dolfinx.formula.tree import AXES, Node


class Field:
    """A scalar function on a domain. Made by `make_field`; no call is collective.

    Attributes:
        axes: the names of the d columns of points and corners.
        where: the file and key that it came from, for messages.
        degree: its total degree if it is a polynomial (of degree 32 at most), else None.
        constant: its value if that is the same everywhere, else None.
        key: equal for equal formulas on equal axes, in any process. None for an opaque callable.
    """

    def __init__(self, expression: Expression, axes: tuple[str, ...], where: str) -> None:
        self.expression = expression
        self.axes = axes
        self.where = where
        self.constant = expression.constant
        self.degree: int | None = None
        self.key: str | None = None
        self._source: Program | Callable[..., Any]
        if isinstance(expression.definition, Node):
            self.degree = expression.definition.degree
            self.key = f"{''.join(axes)}:{expression.definition.key}"
            self._source = Program(expression.definition, axes)
        else:
            self._source = expression.definition

    def __repr__(self) -> str:
        return f"Field({self.expression.given!r}, axes={self.axes})"

    def __call__(self, points: ArrayLike) -> Array:
        """The values (n,) at points (n, d). Infinities and NaN come back without a warning."""
        points = self._as_points(points)
        if isinstance(self._source, Program):
            return self._source.evaluate(points)
        x = np.zeros((3, len(points)))
        x[[AXES.index(axis) for axis in self.axes]] = points.T
        with np.errstate(all="ignore"):
            values = np.asarray(self._source(x))
        count = len(points)
        if values.dtype.kind not in "biuf" or values.shape not in ((), (count,), (1, count)):
            raise InputError(
                f"{self.where}: given x of shape (3, {count}), the callable must return real "
                f"numbers of shape ({count},), not {values.dtype} of shape {values.shape}"
            )
        return np.full(count, values.reshape(-1), dtype=np.float64)

    def enclose(self, lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array] | None:
        """Bounds (n,) of the values on the closed boxes with corners (n, d); None for a callable.

        They hold to rounding and may be loose or infinite. They say nothing of points that give
        NaN or divide by zero.
        """
        if not isinstance(self._source, Program):
            return None
        return intervals.enclose(self._source, self._as_points(lower), self._as_points(upper))

    def hides_feature(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        seen_min: ArrayLike,
        seen_max: ArrayLike,
        simplices: Array | None = None,
    ) -> NDArray[np.bool_]:
        """Which boxes (n,) hold, strictly inside, something narrow that a quadrature rule missed.

        True is proved by a point whose value is NaN, or off the range seen by more than twice that
        range's width; for a conductivity the same goes for the reciprocal. False is the outcome of
        a bounded search, and all that can be said of a callable.

        Args:
            lower, upper: the corners (n, d). A box may be flat, as a face is.
            seen_min, seen_max: the range (n,) of the values at the rule's points in each box.
            simplices: the corners (n, vertices, d) of the only part of each box that counts.
        """
        lower, upper = self._as_points(lower), self._as_points(upper)
        if not isinstance(self._source, Program) or self.constant is not None:
            return np.zeros(len(lower), dtype=bool)
        seen = (np.full(len(lower), values, dtype=np.float64) for values in (seen_min, seen_max))
        cells = Boxes(lower, upper) if simplices is None else Simplices(simplices)
        return FeatureSearch(self._source, self.expression.floor)(cells, *seen)

    def roughness(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """(n,) about how many points per axis leave a formula nothing narrow to hide in each box.

        It is infinite where there may be a kink or a jump, and for a callable.
        """
        boxes = Boxes(self._as_points(lower), self._as_points(upper))
        if not isinstance(self._source, Program):
            return np.full(len(boxes.lower), np.inf)
        return FeatureSearch(self._source, self.expression.floor).roughness(boxes)

    def branches(self, lower: ArrayLike, upper: ArrayLike) -> Branches:
        """Where it jumps or kinks in the boxes with corners (n, d). A callable does not tell."""
        lower, upper = self._as_points(lower), self._as_points(upper)
        if not isinstance(self._source, Program):
            return Branches.unknown(len(lower))
        return Piecewise((self._source.root,), self.axes).branches(lower, upper)

    def _as_points(self, points: ArrayLike) -> Array:
        points = np.ascontiguousarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != len(self.axes):
            raise ValueError(f"expected an array (n, {len(self.axes)}), not {points.shape}")
        return points


def make_field(expression: Any, axes: tuple[str, ...], where: str) -> Field:
    """Binds an expression, or anything that `make_expression` takes, to the axes of a domain.

    A callable becomes a formula if it can be traced, and otherwise stays opaque.

    Args:
        axes: the domain's axis names, such as ("x", "z").
        where: the file and key to name in messages, as `Config.where` gives them.
    """
    try:
        expression = make_expression(expression)
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
    if missing := sorted(expression.axes.difference(axes)):
        raise InputError(
            f"{where}: the formula uses {' and '.join(missing)}, but the domain's "
            f"{'axes are' if len(axes) > 1 else 'only axis is'} {', '.join(axes)}"
        )
    given = expression.definition
    if not isinstance(given, Node) and (traced := trace(given, tuple(axes))) is not None:
        expression = replace(expression, definition=traced)
    return Field(expression, tuple(axes), where)
