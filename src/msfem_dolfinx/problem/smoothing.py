"""Continuous Dirichlet data in the place of data that jump, and what that can change.

Let c be the middle of the range of the data g, and M half its width. With a bell e_j that is 1 on
the j-th jump, the data g~ = c + (g - c) prod(1 - e_j) are continuous, and

    |g - g~| <= b = M sum(e_j).

By the maximum principle |u - u~| <= u_b, the solution for the Dirichlet data b and no others. So
a functional J whose weight has one sign differs between u and u~ by at most |J(u_b)|. That holds
for any bells: they only decide whether g~ is continuous, which the bound checks as for any data.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import null_space

from msfem_dolfinx.formula.program import Program
from msfem_dolfinx.formula.tree import Node, apply, chain, coordinate, number
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.problem.loads import Datum, Load
from msfem_dolfinx.problem.quantities import Quantity
from msfem_dolfinx.problem.ranges import Range

NEGLIGIBLE = 1e-17
"""A bell that stays below this on a part changes no digit of its data."""


@dataclass(frozen=True, eq=False)
class Jump:
    """A place in a (2, d) box, where the `offsets` vanish. Near it they are about distances.

    Within a formula in 3D, it is where the `switch` changes branch.
    """

    box: np.ndarray
    offsets: tuple[Node, ...] = ()
    switch: Node | None = None

    @classmethod
    def along(cls, ends: np.ndarray, axes: tuple[str, ...]) -> Jump:
        """On the segment between (2, d) points, which may be one.

        A slanted one is taken as its whole line: kinks at its ends take quadrature minutes.
        """
        span = ends[1] - ends[0]
        if np.count_nonzero(span) <= 1:
            return cls(np.sort(ends, axis=0))
        x = [apply("sub", coordinate(a), number(at)) for a, at in zip(axes, ends[0], strict=True)]
        offsets = (
            chain("add", [apply("mul", number(n), x[axis]) for axis, n in enumerate(normal) if n])
            for normal in null_space(span[None]).T
        )
        return cls(np.outer([-np.inf, np.inf], np.ones(len(axes))), tuple(offsets))

    def squared_distance(self, axes: tuple[str, ...], domain: np.ndarray) -> Node:
        """About that from it, within the (2, d) box of the domain."""
        terms = list(self.offsets)
        for name, (low, high), (first, last) in zip(axes, self.box.T, domain.T, strict=True):
            x = coordinate(name)
            if low == high:
                terms.append(apply("sub", x, number(low)))
                continue
            beyond = [apply("sub", number(low), x)] * bool(low > first)
            beyond += [apply("sub", x, number(high))] * bool(high < last)
            terms += [apply("max", gap, number(0)) for gap in beyond]
        return chain("add", [apply("pow", term, number(2)) for term in terms])


@dataclass(frozen=True, eq=False)
class Bell:
    """exp(-(distance / width)^2) around a jump, with the `features` that resolve it."""

    formula: Node
    width: float
    features: Features

    @classmethod
    def of(cls, squared_distance: Node, width: float, features: Features) -> Bell:
        exponent = apply("mul", number(-(width**-2)), squared_distance)
        return cls(apply("exp", exponent), width, features)


def smoothed(datum: Node, bells: Sequence[Bell], levels: Range) -> tuple[Node, Node]:
    """g~ and b, for data between the `levels`."""
    middle = sum(levels) / 2
    factors = [apply("sub", number(1), bell.formula) for bell in bells]
    rest = chain("mul", [apply("sub", datum, number(middle)), *factors])
    height = number(max(levels[1] - middle, middle - levels[0]))
    margin = apply("mul", height, chain("add", [bell.formula for bell in bells]))
    return apply("add", number(middle), rest), margin


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Of a load whose Dirichlet data jump. Without bells they could not be smoothed.

    Attributes:
        given, dirichlet: The data before and after.
        margin: The load of u_b, whose Dirichlet data are at most `height`.
        parts: Those whose data have changed.
        majorants: By name, for each integral whose weight changes sign, that of its magnitude.
    """

    warning: str
    given: Mapping[str, Datum]
    dirichlet: Mapping[str, Datum]
    margin: Load | None = None
    height: float = 0.0
    bells: Sequence[Bell] = ()
    parts: frozenset[str] = frozenset()
    majorants: Mapping[str, Quantity] = field(default_factory=dict)

    def is_on_jump(self, point: np.ndarray, axes: tuple[str, ...]) -> bool:
        """Within a millionth of a width."""
        heights = (Program(bell.formula, axes).evaluate(point[None])[0] for bell in self.bells)
        return any(height > 1 - 1e-12 for height in heights)
