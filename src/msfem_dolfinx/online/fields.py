"""Fine fields of k cases on a rank's elements, known only through their small coordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.offline.records import Family, Quadratic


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
        return self.dot(self)


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(elements, k) sums over the middle axis."""
    return np.einsum("eik,eik->ek", left, right)


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.transpose(0, 2, 1)


def combine(family: Family, coefficients: np.ndarray, weights: np.ndarray) -> Field:
    """The field with (elements, n, k) coefficients of the modes and weights of the loads."""
    work = family.work @ coefficients + family.load_work @ weights
    return Field(coordinates(family, centred(family, coefficients), weights), work)


def coordinates(
    form: Family | Quadratic, coefficients: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    return form.modes @ coefficients + form.loads @ weights


def centred(family: Family, coefficients: np.ndarray) -> np.ndarray:
    """The same potentials, less the constant that makes the first vertex coefficient zero."""
    if not family.constant.any():
        return coefficients
    first = coefficients[np.arange(len(coefficients)), family.constant.argmax(axis=1)]
    return coefficients - family.constant[:, :, None] * first[:, None, :]


def noise(family: Family, coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(elements, k) the rounding allowance in the field's squared norm."""
    of_modes = family.noise[:, None, :] @ centred(family, coefficients) ** 2
    return (of_modes + family.load_noise[:, None, :] @ weights**2)[:, 0]
