"""Fine fields of k cases on a rank's elements, known only through their small coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from msfem_dolfinx.offline.reduce.records import Family, Quadratic, Reduced
from msfem_dolfinx.offline.reduce.shared_matrices import per_kind


@dataclass(frozen=True)
class ReducedField:
    """A potential or flux.

    Attributes:
        vector: (elements, rows, k) coordinates in which the energy product is the dot product.
            A potential has fewer rows than a flux, as `shortened` leaves them.
        work: (elements, loads, k) what `Family.work` gives for it.
        noise: (elements, k) the rounding allowance in its squared norm.
    """

    vector: np.ndarray
    work: np.ndarray
    noise: np.ndarray

    def __add__(self, other: ReducedField) -> ReducedField:
        return ReducedField(
            self.vector + other.vector, self.work + other.work, self.noise + other.noise
        )

    def __sub__(self, other: ReducedField) -> ReducedField:
        return ReducedField(
            difference(self.vector, other.vector), self.work - other.work, self.noise + other.noise
        )

    def __getitem__(self, cases: slice | list[int]) -> ReducedField:
        return ReducedField(self.vector[:, :, cases], self.work[:, :, cases], self.noise[:, cases])

    def dot(self, other: ReducedField) -> np.ndarray:
        """(elements, k) energy products."""
        return dot(self.vector, other.vector)

    def distances(self, shorter: ReducedField) -> np.ndarray:
        """(elements, k) squared ones."""
        rows = shorter.vector.shape[1]
        near, beyond = self.vector[:, :rows] - shorter.vector, self.vector[:, rows:]
        return dot(near, near) + dot(beyond, beyond)

    @cached_property
    def squares(self) -> np.ndarray:
        return self.dot(self)


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(elements, k) sums over the middle axis."""
    return np.einsum("eik,eik->ek", left, right)


def energies(family: Family) -> np.ndarray:
    """(elements, n) the squared norms of the modes."""
    return per_kind(dot, family.modes, family.modes)


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.transpose(0, 2, 1)


def leading(matrices: np.ndarray, rows: int) -> np.ndarray:
    return per_kind(lambda stack: stack[:, :rows], matrices)


def difference(longer: np.ndarray, shorter: np.ndarray) -> np.ndarray:
    """Of (elements, rows, k) coordinates. The second may lack last rows, which are zero."""
    found = longer.copy()
    found[:, : shorter.shape[1]] -= shorter
    return found


def shortened(reduced: Reduced) -> Reduced:
    """Without the last rows of the potentials that a solution is made of, if they are zero.

    The Gram matrix's factor is triangular and the fluxes come last, so about half of them are.
    """
    names = ("enriched", "basis", "traces", "test")
    families = {name: found for name in names if (found := getattr(reduced, name)) is not None}
    stacks = (stack for family in families.values() for stack in (family.modes, family.loads))
    used = np.any([per_kind(partial(np.any, axis=2), s).any(axis=0) for s in stacks], axis=0)
    rows = int(np.flatnonzero(used).max(initial=0)) + 1
    cut: dict[str, Any] = {
        name: replace(family, modes=leading(family.modes, rows), loads=family.loads[:, :rows])
        for name, family in families.items()
    }
    return replace(reduced, **cut)


def combine(
    family: Family, coefficients: np.ndarray, weights: np.ndarray | None = None
) -> ReducedField:
    """The field with (elements, n, k) coefficients of the modes and weights of the loads."""
    relative = centred(family, coefficients)
    work = family.work @ coefficients
    if weights is not None:
        work += family.load_work @ weights
    return ReducedField(
        coordinates(family, relative, weights), work, noise(family, relative, weights)
    )


def coordinates(
    form: Family | Quadratic, relative: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """(elements, rows, k), from `centred` coefficients."""
    vector = form.modes @ relative
    if weights is not None:
        vector += form.loads @ weights
    return vector


def noise(
    form: Family | Quadratic, relative: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """(elements, k) the rounding allowance in the squared norm of those `coordinates`."""
    # In a poor conductor the coefficients' own squares could overflow.
    allowance = dot(form.noise[:, :, None] * relative, relative)
    if weights is not None:
        allowance += (form.load_noise[:, None, :] @ weights**2)[:, 0]
    return allowance


def centred(family: Family, coefficients: np.ndarray) -> np.ndarray:
    """The same potentials, less the constant that makes the first vertex coefficient zero."""
    if not family.constant.any():
        return coefficients
    firsts = (family.constant != 0).argmax(axis=1)
    levels = np.take_along_axis(coefficients, firsts[:, None, None], axis=1)
    return coefficients - family.constant[:, :, None] * levels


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
