"""The boxes and simplices that the search for narrow features bisects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from msfem_dolfinx.formula.program import Array

FACE_LAYER = 1e-10
"""The part of a box's width that counts as its face."""

# Off the centre and the diagonals, where formulas are often singular.
_SAMPLE_AT = 0.5 + np.array([-np.pi, np.e, -np.sqrt(2), np.sqrt(3)]) / 200


@dataclass(frozen=True)
class Boxes:
    """Boxes with corners (n, d). They may be flat."""

    lower: Array
    upper: Array

    def __getitem__(self, chosen: NDArray[np.intp]) -> Boxes:
        return Boxes(self.lower[chosen], self.upper[chosen])

    def inset(self, share: float) -> Boxes:
        """Without a layer along the faces: that share of the width, and the rounding error."""
        lower, upper = self.lower, self.upper
        rounding = 8 * np.spacing(np.maximum(np.abs(lower), np.abs(upper)))
        inset = np.minimum(share * (upper - lower) + rounding, (upper - lower) / 2)
        return Boxes(lower + inset, upper - inset)

    def samples(self) -> Array:
        return self.lower + _SAMPLE_AT[: self.lower.shape[1]] * (self.upper - self.lower)

    def halved(self, column: int) -> tuple[NDArray[np.intp], Boxes]:
        """Each half's parent, and the halves across one axis. Boxes flat along it stay whole."""
        lower, upper = self.lower, self.upper
        wide = _wide(lower[:, column], upper[:, column])
        second_lower, first_upper = lower[wide], upper.copy()
        middle = (lower[wide, column] + upper[wide, column]) / 2
        second_lower[:, column] = first_upper[wide, column] = middle
        halves = Boxes(np.vstack([lower, second_lower]), np.vstack([first_upper, upper[wide]]))
        return np.concatenate([np.arange(len(lower)), wide]), halves


@dataclass(frozen=True)
class Simplices:
    """Simplices of any dimension with corners (n, vertices, d), with the methods of `Boxes`."""

    corners: Array

    @cached_property
    def lower(self) -> Array:
        return self.corners.min(axis=1)

    @cached_property
    def upper(self) -> Array:
        return self.corners.max(axis=1)

    def __getitem__(self, chosen: NDArray[np.intp]) -> Simplices:
        return Simplices(self.corners[chosen])

    def inset(self, share: float) -> Simplices:
        corners = self.corners
        rounding = 32 * np.spacing(np.abs(corners).max(axis=(1, 2)))
        shares = np.minimum(4 * share + rounding / (self.upper - self.lower).max(axis=1), 1)
        rays = corners - corners[:, :1]
        return Simplices(corners + shares[:, None, None] * (rays.mean(1, keepdims=True) - rays))

    def samples(self) -> Array:
        weights = _SAMPLE_AT[: self.corners.shape[1]]
        first = self.corners[:, :1]
        return first[:, 0] + weights / weights.sum() @ (self.corners - first)

    def halved(self, column: int) -> tuple[NDArray[np.intp], Simplices]:
        """The cut halves the edge that reaches farthest along the axis."""
        wide = _wide(self.lower[:, column], self.upper[:, column])
        first, second, rows = self.corners.copy(), self.corners[wide], np.arange(len(wide))
        start, end = second[:, :, column].argmin(axis=1), second[:, :, column].argmax(axis=1)
        first[wide, end] = second[rows, start] = (second[rows, start] + second[rows, end]) / 2
        return np.concatenate([np.arange(len(first)), wide]), Simplices(np.vstack([first, second]))


type Parts = Boxes | Simplices


def _wide(lower: Array, upper: Array) -> NDArray[np.intp]:
    return np.flatnonzero(upper - lower > 16 * np.spacing(np.abs(lower)))
