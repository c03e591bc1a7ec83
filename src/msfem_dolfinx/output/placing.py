"""The step from one result to the next, which a kill cannot leave half done. Not collective.

A result is written into a hidden staging folder, along with the list of the earlier files that it
replaces. One rename marks it as ready. The earlier files then go, `summary.json` first, and the
new ones move into place, `summary.json` last. If the job is killed before that rename the earlier
result stands; if after, the next job finishes the move.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from msfem_dolfinx.output.inventory import Stamps, stamp, stamp_in
from msfem_dolfinx.output.summary import SUMMARY, write_summary

STAGING = ".msfem-staging"
_READY = ".msfem-ready"
_LEAVING = ".msfem-leaving-1.json"


def seal(staging: Path, summary: Mapping[str, Any]) -> None:
    """Add the summary, with its list of the files, and bring all to the disk."""
    files = sorted(path.name for path in staging.iterdir() if path.is_file())
    stamps = {name: stamp(staging / name) for name in files}
    write_summary(staging / SUMMARY, {**summary, "files": files, "stamps": stamps})
    for name in [*files, SUMMARY]:
        _sync(staging / name)


def mark_ready(staging: Path, member: str, leaving: Stamps) -> Path:
    """From here on, `staging` replaces the files `leaving` in the folder that holds it."""
    if leaving:
        (staging / _LEAVING).write_text(json.dumps(leaving), encoding="utf-8")
        _sync(staging / _LEAVING)
    return staging.rename(staging.with_name(f"{_READY}.{member}"))


def move_into_place(ready: Path) -> None:
    """Safe to repeat after a kill. Raises `FileExistsError` rather than replace a file."""
    folder, listed = ready.parent, ready / _LEAVING
    if listed.exists():
        _remove(folder, json.loads(listed.read_bytes()))
        listed.unlink()
    if any(ready.iterdir()):
        _merge(ready, folder / ready.name.removeprefix(_READY).removeprefix("."))
    else:
        ready.rmdir()


def recover(folder: Path) -> None:
    """Drop what killed jobs left unfinished, and put into place what they left ready."""
    for staging in list(folder.glob(f"{STAGING}*")):
        shutil.rmtree(staging, ignore_errors=True)
    for ready in list(folder.glob(f"{_READY}*")):
        move_into_place(ready)


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _remove(folder: Path, files: Stamps) -> None:
    for name, expected in files.items():
        if stamp_in(folder, name) == expected:
            (folder / name).unlink()
    for member in {name.partition("/")[0] for name in files if "/" in name} - {"", ".."}:
        remove_if_empty(folder / member)


def _merge(source: Path, target: Path) -> None:
    if not os.path.lexists(target):
        source.rename(target)
    elif source.is_dir() and target.is_dir():
        for name in sorted(os.listdir(source), key=lambda name: name == SUMMARY):
            _merge(source / name, target / name)
        source.rmdir()
    else:
        cause = f"{target} is in the way of a finished result. Move it, and run the command again"
        raise FileExistsError(cause)


def _sync(path: Path) -> None:
    # A network file system may report a full disk no sooner than this.
    with open(path, "r+b") as file:
        os.fsync(file.fileno())
