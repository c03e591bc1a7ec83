"""Local results on disk, under the keys of the `ResultCache`.

A journal is a run of entries, each a header (key, length, checksum) and an encoded value. Keys
name content, so any rank may use any entry, and one that is lost or damaged is solved again.
"""

from __future__ import annotations

import struct
import uuid
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from msfem_dolfinx.core.codec import decode, encode
from msfem_dolfinx.offline.cache.keys import derive_key

_HEADER = struct.Struct("<16sQI")
VERSION = 3
"""Names checkpoints. Raise it when the same key comes to stand for another result: with a change
to the entries' format, or to the mathematics of a local problem."""


class CheckpointError(OSError):
    """A local result could not be saved."""


@dataclass(frozen=True, slots=True)
class Span:
    """A range of bytes in a file."""

    path: Path
    start: int
    stop: int


def journal_entry(key: bytes, value: Any) -> bytes:
    """Empty for a value that is not plain data."""
    try:
        payload = encode(value)
    except TypeError:
        return b""
    return _HEADER.pack(key, len(payload), zlib.crc32(payload, zlib.crc32(key))) + payload


class Archive:
    """The entries of some journals, read when asked for. Nothing here is collective."""

    derive_key = staticmethod(derive_key)
    decode = staticmethod(decode)

    def __init__(self, journals: Iterable[Span] = ()) -> None:
        self._places: dict[bytes, tuple[Span, int]] = {}
        for journal in journals:
            self._index(journal)

    def __len__(self) -> int:
        return len(self._places)

    def _index(self, journal: Span) -> None:
        with journal.path.open("rb", buffering=0) as file:
            at = file.seek(journal.start)
            while len(header := file.read(_HEADER.size)) == _HEADER.size:
                key, length, checksum = _HEADER.unpack(header)
                start, at = at + _HEADER.size, at + _HEADER.size + length
                if not length or at > journal.stop:
                    return  # the end, or where a kill tore the journal
                self._places[key] = Span(journal.path, start, at), checksum
                file.seek(at)

    def load(self, key: bytes) -> Any:
        """Raises KeyError unless a sound entry has the key."""
        span, checksum = self._places[key]
        with suppress(OSError, ValueError), span.path.open("rb") as file:
            file.seek(span.start)
            payload = file.read(span.stop - span.start)
            if zlib.crc32(payload, zlib.crc32(key)) == checksum:
                return self.decode(payload)
        raise KeyError(key)

    def save(self, key: bytes, value: Any) -> None:
        """Told of each new result. An archive keeps none."""


class Checkpoint(Archive):
    """Reads what earlier jobs left in a folder, and adds a journal of its own. Close it.

    Args:
        required: Whether a failure to save raises `CheckpointError`. Otherwise the journal is
            given up and deleted, which leaves its space to the result.
    """

    def __init__(self, folder: Path, required: bool = False) -> None:
        paths = sorted(folder.glob("*.journal"), key=lambda p: (p.stat().st_mtime_ns, p))
        super().__init__(Span(path, 0, path.stat().st_size) for path in paths)
        self._path = folder / f"{uuid.uuid4().hex}.journal"
        self._required, self.is_given_up = required, False
        self._journal: BinaryIO | None = None

    def save(self, key: bytes, value: Any) -> None:
        if self.is_given_up:
            return
        try:
            if self._journal is None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._journal = self._path.open("xb")
            self._journal.write(journal_entry(key, value))
            self._journal.flush()  # from here on it outlives the process
        except OSError as error:
            if self._required:
                raise CheckpointError(error.errno, error.strerror) from error
            self.is_given_up = True
            self.close()
            with suppress(OSError):
                self._path.unlink()

    def close(self) -> None:
        if self._journal is not None:
            with suppress(OSError):  # `save` has dealt with it
                self._journal.close()
