"""Which files in a folder are ours. Nothing here is collective.

A result's summary lists its files, each with a stamp of its content. Its members, `case-NNN/`,
`reference-NNN/` and `query-N/`, have summaries of their own. A file is ours while it is as listed,
and we remove no other.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from msfem_dolfinx.output.summary import SUMMARY, read_summary, summary_checksum

type Stamps = dict[str, str]
"""By the files' paths within a folder."""

_COMMANDS = ("run", "upscale", "offline", "online", "study")
_BLOCK, _BLOCKS = 1 << 16, 256
WHOLE_BYTES = _BLOCK * _BLOCKS
"""A stamp covers every byte of a file up to this size."""


def stamp(path: Path) -> str:
    """The size, and a digest of the content: in a large file, of evenly spread blocks."""
    with path.open("rb") as file:
        size, digest = os.fstat(file.fileno()).st_size, hashlib.sha256()
        if size <= WHOLE_BYTES:
            digest.update(file.read())
        else:
            for block in range(_BLOCKS):
                file.seek(block * (size - _BLOCK) // (_BLOCKS - 1))
                digest.update(file.read(_BLOCK))
    return f"{size}:{digest.hexdigest()[:32]}"


def stamp_in(folder: Path, name: str) -> str | None:
    """None unless the name leads to a readable file, without a link and without leaving."""
    path = Path(os.path.realpath(folder), name)
    if os.path.isabs(name) or Path(os.path.realpath(path)) != path:
        return None
    try:
        return stamp(path) if path.is_file() else None
    except OSError:
        return None


def case_folder(number: int) -> str:
    return f"case-{number:03d}"


def reference_folder(first_case: int) -> str:
    return f"reference-{first_case:03d}"


def query_folder(number: int) -> str:
    return f"query-{number}"


def is_member(name: str, summary: Mapping[str, Any]) -> bool:
    """Whether a case or a query was written under this name, and is no user's copy of one."""
    match summary:
        case {"study_case": {"number": int(number)}}:
            return name == case_folder(number)
        case {"study_reference": {"number": int(number)}}:
            return name == reference_folder(number)
    return summary.get("command") == "online" and summary.get("folder") == name


def own_summary(folder: Path) -> dict[str, Any] | None:
    """The folder's summary, if it is as we wrote it."""
    summary = None if (folder / SUMMARY).is_symlink() else read_summary(folder / SUMMARY)
    if not summary or summary.get("command") not in _COMMANDS:
        return None
    checksum = summary_checksum(summary)
    is_intact = summary.get("checksum", checksum) == checksum  # the format lets it be absent
    return summary if is_intact and isinstance(summary.get("files"), list) else None


def own_files(folder: Path, member: str = "", with_cases: bool = True) -> Stamps:
    """The intact files of the folder's result, or of one member. Each summary precedes its own."""
    summary = own_summary(folder / member)
    if summary is None or (member and not is_member(member, summary)):
        return {}
    present, found = sorted(os.listdir(folder / member)), {}
    # Nobody edits a store's pieces, so one that differs is damaged.
    recorded = {} if summary["command"] == "offline" else summary.get("stamps", {})
    for name in [SUMMARY, *(name for name in present if name in summary["files"])]:
        now = stamp_in(folder, inner := os.path.join(member, name))
        if now and recorded.get(name, now) == now:
            found[inner] = now
    of_study = ("case-", "reference-") if with_cases else ()
    prefixes = {"online": ("query-",), "study": of_study}.get(summary["command"], ())
    for name in () if member else present:
        if name.startswith(prefixes):
            found |= own_files(folder, name)
    return found


def obstacles(folder: Path, names: Collection[str], leaving: Collection[str]) -> list[str]:
    """What stands in the way of new files with these names, once the files `leaving` are gone."""
    found = []
    for name in names:
        parent = os.path.dirname(name)
        if parent and ((folder / parent).is_symlink() or (folder / parent).is_file()):
            found.append(parent)
        elif name not in leaving and os.path.lexists(folder / name):
            found.append(name)
    return list(dict.fromkeys(found))
