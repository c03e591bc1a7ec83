"""Fine fields of k cases on a rank's elements, known only through their small coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from msfem_dolfinx.offline.reduce.records import Family, Quadratic
from msfem_dolfinx.shared_matrices import per_kind


@dataclass(frozen=True)
class Field:
    """A potential or flux.

    Attributes:
        vector: (elements, rows, k) coordinates in which the energy product is the dot product.
        work: (elements, loads, k) what `Family.work` gives for it.
    """

    vector: np.ndarray
    work: np.ndarray

    def __add__(self, other: Field) -> Field:
        return Field(self.vector + other.vector, self.work + other.work)

    def __sub__(self, other: Field) -> Field:
        return Field(self.vector - other.vector, self.work - other.work)

    def __getitem__(self, cases: slice | list[int]) -> Field:
        return Field(self.vector[:, :, cases], self.work[:, :, cases])

    def dot(self, other: Field) -> np.ndarray:
        """(elements, k) energy products."""
        return dot(self.vector, other.vector)

    def squares(self) -> np.ndarray:
        return self._squares

    @cached_property
    def _squares(self) -> np.ndarray:
        return self.dot(self)


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(elements, k) sums over the middle axis."""
    return np.einsum("eik,eik->ek", left, right)


def energies(family: Family) -> np.ndarray:
    """(elements, n) the squared norms of the modes."""
    return per_kind(dot, family.modes, family.modes)


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.transpose(0, 2, 1)


def combine(family: Family, coefficients: np.ndarray, weights: np.ndarray | None = None) -> Field:
    """The field with (elements, n, k) coefficients of the modes and weights of the loads."""
    work = family.work @ coefficients
    if weights is not None:
        work += family.load_work @ weights
    return Field(coordinates(family, centred(family, coefficients), weights), work)


def coordinates(
    form: Family | Quadratic, coefficients: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    vector = form.modes @ coefficients
    if weights is not None:
        vector += form.loads @ weights
    return vector


def centred(family: Family, coefficients: np.ndarray) -> np.ndarray:
    """The same potentials, less the constant that makes the first vertex coefficient zero."""
    if not family.constant.any():
        return coefficients
    first = coefficients[np.arange(len(coefficients)), family.constant.argmax(axis=1)]
    return coefficients - family.constant[:, :, None] * first[:, None, :]


def noise(
    family: Family, coefficients: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """(elements, k) the rounding allowance in the field's squared norm."""
    allowance = family.noise[:, None, :] @ centred(family, coefficients) ** 2
    if weights is not None:
        allowance += family.load_noise[:, None, :] @ weights**2
    return allowance[:, 0]


class Selection:
    """Some of each element's modes, so that work on them need not pass over the others.

    Args:
        chosen: (elements, n) which. An element with fewer than the rest is filled up with others.

    Attributes:
        at: Indexes (elements, n, ...) arrays to give (elements, m, ...).
        family: Those modes alone.
    """

    def __init__(self, family: Family, chosen: np.ndarray) -> None:
        count = chosen.sum(axis=1).max(initial=1)
        slots = np.argsort(~chosen, axis=1, kind="stable")[:, :count]
        self.at = np.arange(len(slots))[:, None], slots
        self.family = replace(
            family,
            modes=per_kind(partial(np.take_along_axis, axis=2), family.modes, slots[:, None, :]),
            work=np.take_along_axis(family.work, slots[:, None, :], axis=2),
            noise=family.noise[self.at],
            constant=family.constant[self.at],
        )
