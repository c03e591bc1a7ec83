"""What sharpening adds to a solution, as its results need it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np


class Corrections(Protocol):
    """All methods are collective. Each rank asks about its own (n, d) points, wherever they lie.

    A point `within` a fine cell tells the voxel, for a potential may jump at its edges.
    """

    flux_factor: float
    """The sharpened flux is the first one times this, plus its change."""

    def means(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Centres and volumes of this rank's voxels, and the mean changes of u and of the flux."""

    def faces(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Their centres and sizes, and (n, d, 2) changes of the flux through each whole face."""

    def potential(self, points: np.ndarray, within: np.ndarray, parts: int = 0) -> np.ndarray:
        """(n,) changes. It is quicker to take them at the centres of so many parts of each axis."""

    def in_voxels(self, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, d) means of the sharpened flux, and (n,) root mean squares of what is left of r."""
