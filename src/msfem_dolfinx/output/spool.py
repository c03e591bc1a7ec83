"""Arrays whose rows are spread over the ranks, on their way into files that all ranks share.

A rank cannot know where its rows belong until the lower ranks have made theirs. So it streams them
into a scratch file, and then copies them to their place. This needs neither a parallel HDF5 nor
the memory to hold a field.
"""

from __future__ import annotations

import fcntl
import math
import os
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

type Shapes = dict[str, tuple[tuple[int, ...], np.dtype]]


@dataclass(frozen=True)
class SpreadArray:
    """The whole array's shape and type, and the first of this rank's rows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    first: int

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.row_bytes


def spread_arrays(shapes: Sequence[Shapes], rank: int) -> dict[str, SpreadArray]:
    """Join every rank's `Spool.shapes`."""
    arrays = {}
    for name, (shape, dtype) in {k: v for own in shapes for k, v in own.items()}.items():
        rows = [own[name][0][0] if name in own else 0 for own in shapes]
        arrays[name] = SpreadArray((sum(rows), *shape[1:]), dtype, sum(rows[:rank]))
    return arrays


class Spool:
    """One rank's rows of some named arrays. No method is collective. Call `close` when done."""

    def __init__(self, folder: Path) -> None:
        self.shapes: Shapes = {}
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._blocks: dict[str, list[tuple[int, int]]] = defaultdict(list)

    def rows(self, name: str) -> int:
        return self.shapes[name][0][0] if name in self.shapes else 0

    def append(self, arrays: Mapping[str, np.ndarray]) -> None:
        for name, rows in arrays.items():
            self.shapes[name] = (self.rows(name) + len(rows), *rows.shape[1:]), rows.dtype
            self._blocks[name].append((self._file.tell(), rows.nbytes))
            rest = memoryview(rows.ravel()).cast("B")
            while rest:
                rest = rest[self._file.write(rest) :]

    def copy(self, name: str, array: SpreadArray, path: Path, offset: int, shift: int = 0) -> None:
        """Write this rank's rows, plus `shift`, into the array that starts `offset` into a file."""
        if not self.rows(name):
            return
        start, length = offset + array.first * array.row_bytes, self.rows(name) * array.row_bytes
        with open(path, "r+b") as target:
            # Without a lock, NFS writes back whole pages, with stale bytes of the next rank's rows.
            # File systems that have no locks keep their caches coherent.
            with suppress(OSError):
                fcntl.lockf(target, fcntl.LOCK_EX, length, start)
            target.seek(start)
            for position, size in self._blocks[name]:
                rows = np.frombuffer(os.pread(self._file.fileno(), size, position), array.dtype)
                target.write((rows + shift if shift else rows).data)
            target.flush()
            # A hint that starts the disk while the next rows are made. Some systems take none.
            with suppress(OSError, AttributeError):
                os.posix_fadvise(target.fileno(), start, length, os.POSIX_FADV_DONTNEED)

    def close(self) -> None:
        self._file.close()
