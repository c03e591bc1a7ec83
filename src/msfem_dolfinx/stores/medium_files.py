"""Whether the files that a store was made from have changed. Nothing here is collective."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from msfem_dolfinx.config.keys import named_paths
from msfem_dolfinx.output.inputs import files_behind
from msfem_dolfinx.output.inventory import WHOLE_BYTES, stamp

FILE_KEYS = ("coefficient.file", "domain.mesh")

type Record = dict[str, dict[str, Any]]
"""For each file its "stamp" and "mtime_ns", under its config key and its name below that."""


def record_files(config: Mapping[str, Any]) -> Record:
    record = {}
    for name, file in _files(named_paths(config)):
        with suppress(OSError):
            record[name] = {"mtime_ns": file.stat().st_mtime_ns, "stamp": stamp(file)}
    return record


def change_warnings(record: Record, paths: Mapping[str, Path]) -> list[str]:
    """Reads only files with a new time, and stops at the first change. Absent ones pass."""
    for name, file in _files(paths) if record else ():
        with suppress(OSError):
            now, then = file.stat(), record.get(name, {})
            if now.st_mtime_ns == then.get("mtime_ns"):
                continue
            is_same = stamp(file) == then.get("stamp")
            if not is_same or now.st_size > WHOLE_BYTES:
                return [
                    f"{file} {'may have' if is_same else 'has'} changed since the store was made, "
                    "and the answer is for what it held then. `msfem offline` brings the store up "
                    "to date."
                ]
    return []


def _files(paths: Mapping[str, Path]) -> Iterator[tuple[str, Path]]:
    for key in FILE_KEYS:
        for file in files_behind(paths[key]) if key in paths else ():
            # The named file may move, and take another name.
            yield key if file == paths[key] else f"{key}/{file.name}", file
