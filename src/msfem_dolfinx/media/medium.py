"""What the solver may ask of a coefficient."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.bends import Bends

AXES = ("x", "y", "z")


class Formulas(NamedTuple):
    """The entries of A. Only a full tensor has a `floor` that is not written into them."""

    entries: Piecewise
    floor: float | None = None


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
        sample_fraction: The share of the box's volume that is not `outside`.
        sample_window: The voxels that hold the sample along each axis, if some are `outside`.
        least: With phases that are only known `between` two values, the medium of all the lower
            ones. This one then has the upper ones.
        bends: The mesh's curved cells, if it has any. Points and formulas are those after them.
        fingerprint: A digest of the content; None if it cannot be told, as for a callable.
        description: Lines that say how the input was understood.
        warnings: Sentences that the user should read beside the result.
    """

    faces: tuple[np.ndarray, ...] | None = None
    period: tuple[float, ...] | None = None
    piecewise_constant: bool = False
    has_voids: bool = False
    conducting_fraction: float = 1.0
    sample_fraction: float = 1.0
    sample_window: tuple[range, ...] | None = None
    least: Medium | None = None
    bends: Bends | None = None
    fingerprint: str | None = None

    def __init__(self, axes: tuple[str, ...], box: np.ndarray) -> None:
        self.axes = axes
        self.box = np.array(box, dtype=np.float64)
        self.description: list[str] = []
        self.warnings: list[str] = []

    @property
    def dim(self) -> int:
        return len(self.axes)

    def shares(self) -> dict[str, float]:
        """The summary's keys: what conducts of the sample, and what that fills of the box."""
        if self.sample_fraction == 1:
            return {"conducting_fraction": self.conducting_fraction}
        conducting = self.sample_fraction and self.conducting_fraction / self.sample_fraction
        return {"conducting_fraction": conducting, "sample_fraction": self.sample_fraction}

    def curve(self, bends: Bends | None) -> None:
        """Take the `bends` of its mesh."""
        self.bends = bends
        if bends is not None:
            self.description.append(f"curved cells: {len(bends.corners):,}, of order {bends.order}")

    @abstractmethod
    def sample(self, points: np.ndarray, regions: np.ndarray | None = None) -> np.ndarray:
        """A at (n, d) points: 0 in a void, else symmetric positive definite, or InputError."""

    def facet_warnings(self, corners: np.ndarray, regions: np.ndarray | None = None) -> list[str]:
        """Of formulas that fall to zero on a facet of (n, d + 1, d) simplices."""
        return []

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

    def formulas(self, region: int | None = None) -> Formulas | None:
        """Those of the values that `sample` gives in one region. None for voxels or a callable."""
        return None

    def is_cut(self, lower: np.ndarray, upper: np.ndarray, region: int | None = None) -> bool:
        """Whether a formula may jump or kink inside any of the boxes with corners (n, d)."""
        formulas = self.formulas(region)
        return bool(formulas and formulas.entries.branches(lower, upper).cut.any())

    def close(self) -> None:  # noqa: B027
        """Release files. Collecting the medium does the same."""


def join(values: object, separator: str = " x ") -> str:
    """Counts or lengths as people write them: `60 x 220`."""
    return separator.join(
        f"{v:.7g}" if isinstance(v, float) else str(v) for v in np.ravel(np.array(values)).tolist()
    )
