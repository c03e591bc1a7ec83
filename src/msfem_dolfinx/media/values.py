"""From what a file stores to the coefficient: crop, thin axes, nodata, phases and floor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.phases import PhaseTable
from msfem_dolfinx.media.readers.volume import Volume


@dataclass(frozen=True)
class VoxelValues:
    """A window on a volume. Indices are in x, y, z order over the kept axes.

    Attributes:
        window: The crop, one range per axis of the volume.
        kept: The volume's axes that remain; the others are one voxel thick.
    """

    volume: Volume
    window: tuple[range, ...]
    kept: tuple[int, ...]
    phases: PhaseTable | None
    floor: float | None

    @cached_property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.volume.axes[axis] for axis in self.kept)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.window[axis]) for axis in self.kept)

    @cached_property
    def storage_order(self) -> tuple[int, ...]:
        """The kept axes, from the slowest in the file to the fastest."""
        return tuple(self.axes.index(name) for name in self.volume.order if name in self.axes)

    def stored(self, ranges: tuple[slice, ...]) -> np.ndarray:
        """A block as the file has it: labels, or values with all their components."""
        spans = list(self.window)
        for axis, part in zip(self.kept, ranges, strict=True):
            spans[axis] = spans[axis][part]
        if any(span.step != 1 for span in spans):
            raise ValueError("a block takes slices without a step")
        block = self.volume.read(tuple(slice(span.start, span.stop) for span in spans))
        return block.squeeze(tuple(set(range(len(spans))) - set(self.kept)))

    def convert(self, stored: np.ndarray) -> tuple[np.ndarray, int]:
        """The coefficient for n stored values, and how many of them the floor raised.

        A voxel with no data counts as zero.
        """
        values, empty = self.volume.decode(stored)
        if self.phases is not None:
            phase = self.phases.index(values)
            return self._phase_values(phase if empty is None else np.where(empty, -1, phase))
        precision = float(np.finfo(stored.dtype).eps) if stored.dtype.kind == "f" else 0.0
        values = self._kept_components(values.astype(np.float64, copy=empty is not None))
        if empty is not None:
            values[empty] = 0
        return tensors.floored(tensors.symmetrised(values, precision), self.floor)

    def _phase_values(self, phase: np.ndarray) -> tuple[np.ndarray, int]:
        values, raised = self._phase_table
        return values[phase], int(raised[phase].sum()) if raised.any() else 0

    @cached_property
    def _phase_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The value of each phase, then that of a voxel with no data; and which were floored."""
        assert self.phases is not None
        given = tensors.symmetrised(self._kept_components(self.phases.values))
        given = np.concatenate([given, np.zeros_like(given[:1])])
        values, _ = tensors.floored(given, self.floor)
        return values, (values != given).reshape(len(given), -1).any(axis=1)

    def _kept_components(self, values: np.ndarray) -> np.ndarray:
        if values.ndim > 1 and values.shape[1] > len(self.kept):
            for axis in range(1, values.ndim):
                values = values.take(self.kept, axis=axis)
        return values.reshape(-1) if len(self.kept) == 1 else values
