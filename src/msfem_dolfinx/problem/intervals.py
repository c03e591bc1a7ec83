"""What an adjoint solution proves about a quantity."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Intervals:
    """(k,) centres and half widths, with the residual norms of the cases and of the adjoint.

    Attributes:
        weight: The integral of the adjoint's source on the fine cells. For a mean it is 1 but for
            the rounding of their coordinates, which a large offset in u would magnify.
        known, slack: The centres and radii without the energy product of the two errors.
        norms: Above the energy norms of the exact cases.
        scales: Sizes to judge a width by, where the value itself may have cancelled to zero.
        stray, carried: The integral of the adjoint's envelope, and the norm of its flux. The
            intervals are for the adjoint's load as quadrature gave it.
    """

    centre: np.ndarray
    radius: np.ndarray
    primal_error: np.ndarray
    adjoint_error: np.ndarray
    weight: float
    known: np.ndarray
    slack: np.ndarray
    norms: np.ndarray
    scales: np.ndarray
    stray: float
    carried: float

    def narrowed(self, case: int, product: float, radius: float) -> Intervals:
        """With one case's product of errors known to lie within `radius` of `product`."""
        shift, radius = self.known[case] - self.centre[case] + product, self.slack[case] + radius
        low, high = overlap(
            (-self.radius[case], self.radius[case]), (shift - radius, shift + radius)
        )
        centres, radii = self.centre.copy(), self.radius.copy()
        centres[case], radii[case] = centres[case] + (low + high) / 2, (high - low) / 2
        return replace(self, centre=centres, radius=radii)


def overlap(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    """Of two intervals that both hold a value. Should rounding ever part them, both are kept."""
    low, high = max(first[0], second[0]), min(first[1], second[1])
    return (low, high) if low <= high else (min(first[0], second[0]), max(first[1], second[1]))
