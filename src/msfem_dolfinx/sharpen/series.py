"""Functions on the unit cube that are sums of products of `Factor`s, and their exact integrals.

A sum may be endless: from some term on, each is the one before it, shrunk toward an edge by
`SHRINKING` and multiplied by a ratio q. Energy across an edge does not depend on the scale, so
what each further term adds to the product of two sums is q q' times what the last one added. The
rest is thus a geometric series, however slowly it falls.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from msfem_dolfinx.sharpen import lines
from msfem_dolfinx.sharpen.lines import Factor

SHRINKING = 3.0
"""With 4, the energy of a contact would be 1% too high, not 0.4%."""
_BATCH = 24
"""Products whose integrals with all others stay in the cache."""

type Terms = Mapping[tuple[Factor, ...], float]


@dataclass(frozen=True, eq=False)
class Series:
    """One function. An endless one must be listed down to a scale that is below the rounding.

    Attributes:
        terms: The coefficient of each product, which has a factor per axis.
        last: Those of them that the rest repeats.
    """

    terms: Terms
    last: Terms = field(default_factory=dict)
    ratio: float = 0.0

    def slope(self, axis: int) -> Series:
        def derived(terms: Terms) -> Terms:
            return {
                (*f[:axis], f[axis]._replace(is_slope=True), *f[axis + 1 :]): c
                for f, c in terms.items()
            }

        return Series(derived(self.terms), derived(self.last), self.ratio)


ZERO = Series({})


@dataclass(frozen=True)
class Functions:
    """Each is a multiple of a mirror image of one of a few series.

    Attributes:
        factors: The distinct ones along each axis.
        products: (d, products) their numbers in each distinct product.
        coefficients, last: (series, products) from `Series.terms` and `Series.last`.
        ratios: (series,).
        series, mirrors, signs: (functions,). Bit a of a mirror reverses the axis a.
    """

    factors: list[list[Factor]]
    products: np.ndarray
    coefficients: np.ndarray
    last: np.ndarray
    ratios: np.ndarray
    series: np.ndarray
    mirrors: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, dim: int, listed: Sequence[tuple[Series, int, float]]) -> Functions:
        """From each function's series, mirror and sign."""
        series, mirrors, signs = zip(*listed, strict=True)
        distinct = {own: at for at, own in enumerate(dict.fromkeys(series))}
        products = dict.fromkeys(product for own in distinct for product in own.terms)
        column = {product: at for at, product in enumerate(products)}
        matrices = np.zeros((2, len(distinct), len(products)))
        for own, at in distinct.items():
            for matrix, terms in zip(matrices, (own.terms, own.last), strict=True):
                matrix[at, [column[product] for product in terms]] = list(terms.values())
        numbers: list[dict[Factor, int]] = [{} for _ in range(dim)]
        indices = [
            [n.setdefault(p[axis], len(n)) for p in products] for axis, n in enumerate(numbers)
        ]
        return cls(
            list(map(list, numbers)),
            np.array(indices, dtype=int),
            matrices[0],
            matrices[1],
            np.array([own.ratio for own in distinct]),
            np.array([distinct[own] for own in series]),
            np.array(mirrors),
            np.array(signs, dtype=float),
        )

    def integrals(self, other: Functions) -> np.ndarray:
        """(functions, other functions) of their products."""
        pairs = zip(self.factors, other.factors, other.products, strict=True)
        along = [lines.products(f, g).take(products, axis=2) for f, g, products in pairs]
        repeated = other.last.any(axis=0)
        right, last = np.zeros((2, 2 ** len(along), self.products.shape[1], len(other.ratios)))
        for first in range(0, right.shape[1], _BATCH):
            own = slice(first, first + _BATCH)
            factors = [table[:, at[own]] for table, at in zip(along, self.products, strict=True)]
            whole = _by_mirror(factors)
            right[:, own] = whole @ other.coefficients.T
            last[:, own] = whole[:, :, repeated] @ other.last[:, repeated].T
        mine, theirs = self.ratios[:, None], other.ratios
        later = mine * theirs / (1 - mine + mine * (1 - theirs))  # keeps the digits of 1 - q q'
        added = self.last @ (right - last) + self.coefficients @ last
        tables = self.coefficients @ right + added * later
        mirrors = self.mirrors[:, None] ^ other.mirrors
        found = tables[mirrors, self.series[:, None], other.series]
        return found * self.signs[:, None] * other.signs

    def moments(self, degree: int, spans: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """(functions, (degree + 1)^d) integrals against the Legendre polynomials of each box.

        The boxes have the (2, n, d) corners `spans`. By default there is one, the whole cube.
        """
        dim = len(self.factors)
        spans = np.arange(2.0).repeat(dim).reshape(2, 1, dim) if spans is None else spans
        along, boxes = [], []
        for factors, ends in zip(self.factors, spans.T, strict=True):
            distinct, at = np.unique(ends, axis=0, return_inverse=True)
            along.append(lines.moments(factors, degree, distinct))
            boxes.append(at)
        for box in zip(*boxes, strict=True):
            whole = np.ones((1, self.products.shape[1], 1))
            for table, at, products in zip(along, box, self.products, strict=True):
                both = table[at].take(products, axis=1)[:, None, :, None] * whole[..., None]
                whole = both.reshape(2 * len(whole), len(products), whole.shape[2] * (degree + 1))
            yield (self._summed @ whole)[self.mirrors, self.series] * self.signs[:, None]

    @cached_property
    def _summed(self) -> np.ndarray:
        """With the rest: the integral of a slope shrinks with its term."""
        ratios = self.ratios[:, None] / SHRINKING
        return self.coefficients + self.last * ratios / (1 - ratios)

    def at(self, points: np.ndarray) -> np.ndarray:
        """(functions, n) values at (n, d) points."""
        along = [
            np.array([lines.values(own, t, 1 - t), lines.values(own, 1 - t, t)])[:, products]
            for own, t, products in zip(self.factors, points.T, self.products, strict=True)
        ]
        found = self.coefficients @ _by_mirror(along)
        return found[self.mirrors, self.series] * self.signs[:, None]

    def trace(self, axis: int, end: int) -> Functions:
        """On a face. What a series has there beyond its listed terms is below the rounding."""
        ends = np.array([0.0, 1.0])
        values = lines.values(self.factors[axis], ends, 1 - ends)[self.products[axis]].T
        coefficients = np.concatenate(values[:, None] * self.coefficients)
        used, below = coefficients.any(axis=0), (1 << axis) - 1
        return replace(
            self,
            factors=[own for a, own in enumerate(self.factors) if a != axis],
            products=np.delete(self.products, axis, axis=0)[:, used],
            coefficients=coefficients[:, used],
            last=0 * coefficients[:, used],
            ratios=np.zeros(len(coefficients)),
            series=self.series + len(self.ratios) * (self.mirrors >> axis & 1 ^ end),
            mirrors=self.mirrors & below | self.mirrors >> 1 & ~below,
        )


def _by_mirror(along: Sequence[np.ndarray]) -> np.ndarray:
    """For each mirror, the product over the axes of their plain or their mirrored array."""
    return reduce(
        lambda low, own: (own[:, None] * low).reshape(2 * len(low), *own.shape[1:]), along
    )
