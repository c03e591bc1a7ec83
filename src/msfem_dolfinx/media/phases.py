"""Labels and grey ranges, and the values that they stand for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from msfem_dolfinx.config.coefficient import OUTSIDE, Phase
from msfem_dolfinx.media import tensors


class PhaseTable:
    """Phases sorted by label, with no overlap, as the config gives them.

    Attributes:
        values: (phases,) scalars, (phases, d) if any phase has a value per axis, or (phases, d, d)
            if any has entries off the diagonal. Of a range, the greatest or else the `least`.
        is_outside: (phases + 1,) which are no part of the sample. The last is for no phase.
        is_uncertain: (phases,) which have a range of values.
    """

    def __init__(self, phases: Sequence[Phase], least: bool = False) -> None:
        self.phases = tuple(phases)
        ends = [np.array([end], dtype=float) for phase in phases for end in phase.extremes]
        rank = max(end.ndim for end in ends) - 1
        dim = max(end.shape[-1] for end in ends)
        both = np.concatenate([tensors.widened(end, rank, dim) for end in ends])
        if rank == 2 and not (both * (1 - np.eye(dim))).any():  # which the voxel method can take
            both = tensors.diagonal(both)
        self.values = both[0 if least else 1 :: 2].copy()
        self.is_outside = np.array([*(phase.value == OUTSIDE for phase in phases), False])
        self.is_uncertain = ~tensors.voids(both[::2] != both[1::2])
        self._ends = np.array([(phase.low, phase.high) for phase in phases]).T

    def index(self, labels: np.ndarray) -> np.ndarray:
        """The phase of each label, or -1 where there is none."""
        low, high = as_stored(self._ends, labels.dtype)
        index = np.searchsorted(low, labels, side="right") - 1
        return np.where(labels <= high[index], index, -1)


def as_stored(numbers: ArrayLike, dtype: np.dtype) -> np.ndarray:
    """In a float32 file, 0.1 is the float32 nearest to it. But no other number becomes 0."""
    given = np.asarray(numbers, dtype=np.float64)
    with np.errstate(over="ignore"):
        nearest = given.astype(dtype) if dtype.kind == "f" else given
    return np.where(nearest == 0, given, nearest)
