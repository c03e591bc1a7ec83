"""From what a file stores to the coefficient: crop, nodata, transform, phases and floor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msfem_dolfinx.config import Expression
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.phases import PhaseTable
from msfem_dolfinx.media.readers.volume import Volume
from msfem_dolfinx.media.transform import transformed

_CHUNK = 1 << 16  # keeps the indices of a look-up in cache


class Converted(NamedTuple):
    """The steps from n stored values to the coefficient.

    Attributes:
        labels: After the file's scale and the `transform`.
        empty: Which have no data, or None if all have.
        phase: That of each, or -1; None without phases.
        raised: Which the floor raised, or None without a floor.
    """

    labels: np.ndarray
    empty: np.ndarray | None
    phase: np.ndarray | None
    values: np.ndarray
    raised: np.ndarray | None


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
    transform: Expression | None = None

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

    def labels(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """What `phases` maps, for n stored values; and which are empty, or None if none is."""
        values, empty = self.volume.decode(stored)
        return values if self.transform is None else transformed(self.transform, values), empty

    def convert(self, stored: np.ndarray) -> np.ndarray:
        """The coefficient for n stored values. A voxel with no data counts as zero."""
        if (codes := self.codes(stored)) is None:
            return self.evaluate(stored).values
        return look_up(self.table.values, codes)

    def codes(self, stored: np.ndarray) -> np.ndarray | None:
        """Integers of one or two bytes as rows of the `table`, with no copy. Else None."""
        if self.volume.rank or stored.dtype.kind not in "biu" or stored.dtype.itemsize > 2:
            return None
        return stored.astype(self.volume.data.dtype, copy=False).view(self._code_type)

    @property
    def _code_type(self) -> np.dtype:
        return np.dtype(f"u{self.volume.data.dtype.itemsize}")

    def coded(self, codes: np.ndarray) -> np.ndarray:
        """The stored values that have these `codes`."""
        dtype = self.volume.data.dtype
        return codes != 0 if dtype.kind == "b" else codes.astype(self._code_type).view(dtype)

    @cached_property
    def table(self) -> Converted:
        """Of all `codes`. Those that do not occur may have any value."""
        return self.evaluate(self.coded(np.arange(256**self._code_type.itemsize)))

    def evaluate(self, stored: np.ndarray) -> Converted:
        labels, empty = self.labels(stored)
        if self.phases is not None:
            phase = self.phases.index(labels)
            phase = phase if empty is None else np.where(empty, -1, phase)
            values, raised = self.phase_table
            low = None if self.floor is None else raised[phase]
            return Converted(labels, empty, phase, values[phase], low)
        precision = float(np.finfo(stored.dtype).eps) if stored.dtype.kind == "f" else 0.0
        values = self._kept_components(labels.astype(np.float64, copy=empty is not None))
        if empty is not None:
            values[empty] = 0
        given = tensors.symmetrised(values, precision)
        values, _ = tensors.floored(given, self.floor)
        low = None if self.floor is None else ~tensors.voids(values != given)
        return Converted(labels, empty, None, values, low)

    @cached_property
    def phase_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The value of each phase, then that of a voxel with no data; and which were floored."""
        assert self.phases is not None
        given = tensors.symmetrised(self._kept_components(self.phases.values))
        given = np.concatenate([given, np.zeros_like(given[:1])])
        values = tensors.floored(given, self.floor)[0].copy()
        values[self.phases.is_outside] = 0
        return values, ~tensors.voids(values != given)

    def _kept_components(self, values: np.ndarray) -> np.ndarray:
        if values.ndim > 1 and values.shape[1] > len(self.kept):
            for axis in range(1, values.ndim):
                values = values.take(self.kept, axis=axis)
        return values.reshape(-1) if len(self.kept) == 1 else values


def look_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`table[codes]` for (n,) codes, which are never all widened to 8 bytes at once."""
    found = np.empty((len(codes), *table.shape[1:]), table.dtype)
    for start in range(0, len(codes), _CHUNK):
        part = slice(start, start + _CHUNK)
        table.take(codes[part], axis=0, out=found[part], mode="clip")
    return found
