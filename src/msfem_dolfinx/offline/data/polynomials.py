"""The polynomials in which a store expands the data of its queries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from msfem_dolfinx.mesh.reference import ReferenceCell, quadrature


@dataclass(frozen=True, eq=False)
class DataMode:
    """A polynomial `Datum` that belongs to one element.

    Attributes:
        key: Equal for modes that look the same from their elements, wherever those lie.
        degree: On a box, the highest along any axis.
    """

    key: str
    degree: int
    values: Callable[[np.ndarray], np.ndarray]
    constant: float | None = None
    where: str = "store.degree"
    formula = None

    def __call__(self, points: np.ndarray, /) -> np.ndarray:
        return self.values(points)


class Orthonormal:
    """The polynomials of a total degree on a reference cell, with mean square 1. The first is 1."""

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        self.cell, self.degree = cell, degree
        powers = (p for p in product(range(degree + 1), repeat=cell.dim) if sum(p) <= degree)
        self.powers = sorted(powers, key=sum)
        points, weights = quadrature(cell, 2 * degree)
        upper = np.linalg.qr(np.sqrt(weights)[:, None] * self._monomials(points), mode="r")
        self._factors = np.linalg.inv(upper * np.sign(np.diag(upper))[:, None])
        self._factors[np.abs(self._factors) < 1e-11] = 0
        self._factors[0, 0] = 1

    def __len__(self) -> int:
        return len(self.powers)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(points, polynomials) values."""
        return self._monomials(points) @ self._factors

    def one(self, number: int, points: np.ndarray) -> np.ndarray:
        """(points,) values of one polynomial."""
        used = np.flatnonzero(self._factors[:, number])
        return self._monomials(points, used) @ self._factors[used, number]

    def _monomials(self, points: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
        centred = np.ascontiguousarray((2 * (points - self.cell.vertices.mean(axis=0))).T)
        powers = self.powers if used is None else [self.powers[at] for at in used]
        values = np.ones((len(powers), len(points)))
        for row, power in zip(values, powers, strict=True):
            for axis, times in enumerate(power):
                for _ in range(times):
                    row *= centred[axis]
        return values.T


@cache
def orthonormal(cell: ReferenceCell, degree: int) -> Orthonormal:
    return Orthonormal(cell, degree)
