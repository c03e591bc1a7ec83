"""Functions on the unit cube that are sums of products of `Factor`s, and their exact integrals.

A sum may be endless: from some term on, each is the one before it, shrunk toward an edge by
`SHRINKING` and multiplied by a ratio q. Energy across an edge does not depend on the scale, so
what each further term adds to the product of two sums is q q' times what the last one added. The
rest is thus a geometric series, however slowly it falls.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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

    def moments(self, degree: int) -> np.ndarray:
        """(functions, (degree + 1)^d) integrals against the Legendre polynomials."""
        whole = np.ones((1, self.products.shape[1], 1))
        for factors, products in zip(self.factors, self.products, strict=True):
            own = lines.moments(factors, degree, np.array([[0.0, 1]]))[0][:, products]
            both = own[:, None, :, None] * whole[..., None]
            whole = both.reshape(2 * len(whole), len(products), whole.shape[2] * (degree + 1))
        return self._combined(whole)

    def work(
        self, degree: int, spans: np.ndarray, fields: np.ndarray, groups: Sequence[np.ndarray]
    ) -> np.ndarray:
        """(groups, functions, f) integrals against fields on boxes, summed over each group.

        Args:
            spans: (2, n, d) corners. A group's boxes should make a grid, which is summed by axis.
            fields: (n, f, (degree + 1)^d) in the orthonormal polynomials of each box.
        """
        tables, intervals, size = [], [], degree + 1
        for factors, ends in zip(self.factors, spans.T, strict=True):
            distinct, at = np.unique(ends, axis=0, return_inverse=True)
            tables.append(np.moveaxis(lines.moments(factors, degree, distinct), 0, 2))
            intervals.append(at)
        found, dim, count = [], len(tables), fields.shape[1]
        for boxes in groups:
            used, places = zip(
                *(np.unique(at[boxes], return_inverse=True) for at in intervals), strict=True
            )
            grid = np.zeros((*map(len, used), count, *[size] * dim))
            grid[places] = fields[boxes].reshape(len(boxes), count, *[size] * dim)
            first, *others = order = np.argsort(grid.shape[:dim])[::-1].tolist()
            grid = grid.transpose(*(i for a in order for i in (a, dim + 1 + a)), dim)
            along = [
                own[:, :, at].reshape(2, own.shape[1], len(at) * size)
                for own, at in zip(tables, used, strict=True)
            ]
            sums = (along[first] @ grid.reshape(along[first].shape[2], -1))[:, self.products[first]]
            mirrors = [0, 1 << first]
            for axis in others:
                own = along[axis][:, None, self.products[axis], None]
                sums = sums.reshape(*sums.shape[:2], own.shape[-1], sums.shape[2] // own.shape[-1])
                sums = np.concatenate((own @ sums)[:, :, :, 0])
                mirrors += [mirror | 1 << axis for mirror in mirrors]
            found.append(self._combined(sums[np.argsort(mirrors)]))
        return np.array(found)

    def _combined(self, integrals: np.ndarray) -> np.ndarray:
        """(functions, m) from the (mirrors, products, m) of the products."""
        return (self._summed @ integrals)[self.mirrors, self.series] * self.signs[:, None]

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
