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
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

type Shapes = dict[str, tuple[tuple[int, ...], np.dtype, bytes]]
"""The shape, the type and the last two bytes of each array."""


@dataclass(frozen=True)
class SpreadArray:
    """The whole array's shape and type, this rank's first row, and up to two bytes before it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    first: int
    before: bytes

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.row_bytes


def spread_arrays(shapes: Sequence[Shapes], rank: int) -> dict[str, SpreadArray]:
    """Join every rank's `Spool.shapes`."""
    arrays = {}
    for name, (shape, dtype, _) in {k: v for own in shapes for k, v in own.items()}.items():
        rows = [own[name][0][0] if name in own else 0 for own in shapes]
        before = b"".join(own[name][2] for own in shapes[:rank] if name in own)[-2:]
        arrays[name] = SpreadArray((sum(rows), *shape[1:]), dtype, sum(rows[:rank]), before)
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
            rest = memoryview(rows.ravel()).cast("B")
            last = (self.shapes[name][2] if name in self.shapes else b"") + rest[-2:]
            self.shapes[name] = (
                (self.rows(name) + len(rows), *rows.shape[1:]),
                rows.dtype,
                last[-2:],
            )
            self._blocks[name].append((self._file.tell(), rows.nbytes))
            while rest:
                rest = rest[self._file.write(rest) :]

    def read(self, name: str, shift: int = 0) -> Iterator[bytes]:
        """This rank's rows, plus `shift`, block by block."""
        for position, size in self._blocks[name]:
            block = os.pread(self._file.fileno(), size, position)
            yield (np.frombuffer(block, self.shapes[name][1]) + shift).tobytes() if shift else block

    def close(self) -> None:
        self._file.close()


def write_span(path: Path, start: int, length: int, blocks: Iterable[bytes]) -> None:
    """Fill `length` bytes of a file, while other ranks fill other parts of it."""
    if not length:
        return
    with open(path, "r+b") as target:
        # Without a lock, NFS writes back whole pages, with stale bytes of the next rank's rows.
        # File systems that have no locks keep their caches coherent.
        with suppress(OSError):
            fcntl.lockf(target, fcntl.LOCK_EX, length, start)
        target.seek(start)
        target.writelines(blocks)
