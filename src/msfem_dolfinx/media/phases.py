"""Labels and grey ranges, and the values that they stand for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from msfem_dolfinx.config.coefficient import Phase


class PhaseTable:
    """Phases sorted by label, with no overlap, as the config gives them.

    Attributes:
        values: (phases,) scalars, or (phases, d) if any phase has a value per axis.
    """

    def __init__(self, phases: Sequence[Phase]) -> None:
        self.phases = tuple(phases)
        self.values = np.array(np.broadcast_arrays(*(phase.value for phase in phases)), dtype=float)
        self._ends = np.array([(phase.low, phase.high) for phase in phases]).T

    def index(self, labels: np.ndarray) -> np.ndarray:
        """The phase of each label, or -1 where there is none."""
        # In a float32 file the label 0.1 is the float32 nearest to it.
        low, high = self._ends.astype(labels.dtype if labels.dtype.kind == "f" else np.float64)
        index = np.searchsorted(low, labels, side="right") - 1
        return np.where(labels <= high[index], index, -1)
