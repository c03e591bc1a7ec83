"""An expression bound to the axes of a domain, ready to evaluate."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msfem_dolfinx.config.expression import Expression, make_expression
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.formula.branches import Piecewise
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
        formula: for proofs about it. None likewise.
    """

    def __init__(self, expression: Expression, axes: tuple[str, ...], where: str) -> None:
        self.expression = expression
        self.axes = axes
        self.where = where
        self.constant = expression.constant
        self.degree: int | None = None
        self.key: str | None = None
        self.formula: Piecewise | None = None
        self._source: Program | Callable[..., Any]
        if isinstance(expression.definition, Node):
            self.degree = expression.definition.degree
            self.key = f"{''.join(axes)}:{expression.definition.key}"
            self.formula = Piecewise((expression.definition,), axes)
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

    def with_formula(self, root: Node) -> "Field":
        """Another function, whose faults are put down to the same key."""
        return Field(replace(self.expression, definition=root), self.axes, self.where)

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
    if expression.terms:
        raise InputError(
            f"{where}: a DOLFINx Function cannot stand here. It serves as a source, a boundary "
            'value or a weight, and if it is in ("DG", 0), as the whole coefficient'
        )
    if missing := sorted(expression.axes.difference(axes)):
        raise InputError(
            f"{where}: the formula uses {' and '.join(missing)}, but the domain's "
            f"{'axes are' if len(axes) > 1 else 'only axis is'} {', '.join(axes)}"
        )
    given = expression.definition
    if not isinstance(given, Node) and (traced := trace(given, tuple(axes))) is not None:
        expression = replace(expression, definition=traced)
    return Field(expression, tuple(axes), where)
