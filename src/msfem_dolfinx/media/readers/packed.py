"""Arrays that can only be read from their start, such as compressed ones."""

import bz2
import gzip
import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.volume import decoding

PIECE_BYTES = 1 << 22


@dataclass(frozen=True)
class Packed:
    """A C-ordered array whose bytes `stream` yields in turn, after `skip` that are no part of it.

    `open_volume` unpacks it once, piece by piece. So no header's claim is ever allocated.
    """

    name: object
    shape: tuple[int, ...]
    dtype: np.dtype
    stream: Callable[[], Iterable[Any]]
    skip: int = 0

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def pieces(self) -> Iterator[bytes]:
        """Exactly `nbytes` in all, or InputError."""
        position = -self.skip
        with decoding(self.name, "file: it is damaged or cut short"):
            for part in self.stream():
                if isinstance(part, np.ndarray):
                    part = np.ascontiguousarray(part).reshape(-1).view(np.uint8)
                for start in range(max(0, -position), len(part), PIECE_BYTES):
                    if position + len(part) <= self.nbytes:
                        yield bytes(part[start : start + PIECE_BYTES])
                position += len(part)
                if position > self.nbytes:
                    break
        if position != self.nbytes:
            found = "more bytes" if position > self.nbytes else f"only {max(position, 0):,} bytes"
            raise InputError(
                f"{self.name}: unpacks to {found}, but {join(self.shape[::-1])} values of "
                f"{self.dtype.name} need {self.nbytes:,}"
            )

    def __getitem__(self, ranges: tuple[slice, ...]) -> np.ndarray:
        return np.frombuffer(b"".join(self.pieces()), self.dtype).reshape(self.shape)[ranges]


def read_pieces(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    while piece := file.read(PIECE_BYTES):
        yield piece


def decompress(path: Path, codec: str, start: int = 0) -> Iterator[bytes]:
    """What `gzip`, `bzip2` or `zlib` packed, from the byte `start` of a file."""
    with path.open("rb") as file:
        file.seek(start)
        if codec != "zlib":
            with gzip.open(file) if codec == "gzip" else bz2.open(file) as unpacked:
                yield from read_pieces(unpacked)
            return
        inflater = zlib.decompressobj(zlib.MAX_WBITS + 32)  # with either header, as in MetaIO
        while not inflater.eof:
            packed = inflater.unconsumed_tail or file.read(PIECE_BYTES)
            piece = inflater.decompress(packed, PIECE_BYTES)
            if not packed and not piece:
                raise EOFError("the compressed data end early")
            yield piece


def is_gzipped(path: Path) -> bool:
    return path.suffix.lower() == ".gz"
