"""What the solver may ask of a coefficient."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from msfem_dolfinx.formula.branches import Branches
from msfem_dolfinx.media import tensors

AXES = ("x", "y", "z")


class Medium(ABC):
    """The coefficient A on a box. No method is collective.

    Values at n points have the shape (n,) if A is a scalar, (n, d) if it is diagonal and
    (n, d, d) if it is full. `regions` is an (n,) array of indices into the region names that
    `create_medium` was given, or None.

    Attributes:
        axes: The names of the coordinates, such as ("x", "z") for a vertical section.
        box: (2, d) lower and upper corner.
        faces: The coordinates of the voxel faces along each axis; None for formulas.
        period: The verified period along each axis, if one was declared.
        piecewise_constant: Whether A is constant on each voxel, or on each region.
        has_voids: Whether A is exactly zero in some voxels, which are then no part of the domain.
        conducting_fraction: The share of the box's volume that is not void.
        fingerprint: A digest of the content; None if it cannot be told, as for a callable.
        description: Lines that say how the input was understood.
        warnings: Sentences that the user should read beside the result.
    """

    faces: tuple[np.ndarray, ...] | None = None
    period: tuple[float, ...] | None = None
    piecewise_constant: bool = False
    has_voids: bool = False
    conducting_fraction: float = 1.0
    fingerprint: str | None = None

    def __init__(self, axes: tuple[str, ...], box: np.ndarray) -> None:
        self.axes = axes
        self.box = np.array(box, dtype=np.float64)
        self.description: list[str] = []
        self.warnings: list[str] = []

    @property
    def dim(self) -> int:
        return len(self.axes)

    @abstractmethod
    def sample(self, points: np.ndarray, regions: np.ndarray | None = None) -> np.ndarray:
        """A at (n, d) points: 0 in a void, else symmetric positive definite, or InputError."""

    def conducts(self, points: np.ndarray) -> np.ndarray:
        """(n,) which points lie in no void."""
        if not self.has_voids:
            return np.ones(len(points), dtype=bool)
        return ~tensors.voids(self.sample(points))

    @abstractmethod
    def scale(self) -> float:
        """An estimate of the shortest wavelength on which A varies, equal on all ranks."""

    def jumps(self) -> list[np.ndarray]:
        """For each axis, a sample of the coordinates at which formulas jump; equal on all ranks."""
        return [np.zeros(0)] * self.dim

    def hides_feature(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        seen_min: np.ndarray,
        seen_max: np.ndarray,
        regions: np.ndarray | None = None,
        simplices: np.ndarray | None = None,
    ) -> np.ndarray:
        """(n,) whether A may go far outside the values seen in each of n boxes.

        With (n, vertices, d) `simplices`, only these parts of the boxes count.
        """
        return np.zeros(len(lower), dtype=bool)

    def eigenvalue_range(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """(n,) bounds below and above A's eigenvalues on each of n boxes, if there are any.

        The lower bound may be zero or negative, and the upper infinite, on a large box.
        """
        return None

    def roughness(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> np.ndarray:
        """(n,) as `Field.roughness`, of the entries that are formulas."""
        return np.zeros(len(lower))

    def branches(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> Branches:
        """Where formulas jump or kink in each of n boxes."""
        return Branches.unknown(len(lower))

    def variation(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> np.ndarray:
        """(n, 2, d) diagonal matrices above the difference of any two values in each of n boxes.

        The first is for A and the second for A^-1. They are infinite where nothing is known.
        """
        return np.full((len(lower), 2, self.dim), np.inf)

    def close(self) -> None:  # noqa: B027
        """Release files. Collecting the medium does the same."""


def join(values: object, separator: str = " x ") -> str:
    """Counts or lengths as people write them: `60 x 220`."""
    return separator.join(
        f"{v:.7g}" if isinstance(v, float) else str(v) for v in np.ravel(np.array(values)).tolist()
    )
