"""HDF5 files that survive a full disk.

HDF5 cannot close a file after a failed write, and crashes the process when it tries. So the
failure is hidden from it, and raised once control is back in Python.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


class _DeferringFile(io.FileIO):
    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def create_hdf5(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """A new file, and a function that raises early the `OSError` that closing it would raise."""
    with _DeferringFile(path, "w+") as stream:
        try:
            with h5py.File(stream, "w") as file:
                yield file, stream.raise_failure
        finally:
            stream.raise_failure()
