"""What a store holds and was made from, and the checks that it is whole.

The manifest is the `store` entry of the folder's summary. A checksum covers the summary, which
holds the checksum of every other file.
"""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.output.summary import SUMMARY, summary_checksum

VERSION = 3
CURVES = "shape of the curved cells"
"""Among the `fingerprints`. A store that lacks it has taken all cells by their corners."""
_REMEDY = "Copy the store again, or make it anew with `msfem offline --overwrite`."
# Without a sound list of the files, nothing tells that they are ours to replace.
_SUMMARY_REMEDY = "Copy the store again, or delete its files and run `msfem offline`."


@dataclass(frozen=True)
class Piece:
    """One HDF5 file, with the elements `start:stop`."""

    name: str
    start: int
    stop: int
    size: int
    sha256: str


@dataclass(frozen=True)
class Manifest:
    """Plain data, as JSON holds it.

    Attributes:
        parts, dirichlet: The sorted names of all boundary parts, and of those with a given u.
        degree: Of the polynomial data modes.
        adjoints: The quantities whose adjoints are the first loads, each with its warning.
        seams: Why Dirichlet data that are not affine get no guarantee, if they do not.
        fingerprints: Of the "medium", the "mesh" and its regions in means, where they can be told.
        plan: See `plan_state`.
        robin: For each Robin part, its coefficient's `key` and `Transfer.largest`, or 0.
        medium_files: See `record_files`.
        places: Those of `create_problem`, if the store was adapted to an extreme.
        inner: The parts that lie inside the domain.
        grouping: If the elements are groups, `GroupMesh.grouping`.
    """

    cell: str
    axes: list[str]
    parts: list[str]
    dirichlet: list[str]
    degree: int
    adjoints: dict[str, str | None]
    medium_warnings: list[str]
    seams: list[str]
    fingerprints: dict[str, str | None]
    plan: str
    robin: dict[str, tuple[str | None, float]] = field(default_factory=dict)
    medium_files: dict[str, dict[str, Any]] = field(default_factory=dict)
    places: dict[str, list[list[float]]] = field(default_factory=dict)
    inner: list[str] = field(default_factory=list)
    grouping: dict[str, Any] | None = None

    @property
    def is_curved(self) -> bool:
        return self.fingerprints.get(CURVES) is not None

    @property
    def transfers(self) -> dict[str, float]:
        """Bounds above the Robin coefficients that are not zero throughout."""
        return {part: largest for part, (_, largest) in self.robin.items() if largest}


@dataclass(frozen=True)
class Contents:
    """A store's summary, read and checked."""

    path: Path
    summary: dict[str, Any]
    manifest: Manifest
    pieces: list[Piece]

    @property
    def version(self) -> int:
        return self.summary["store"]["version"]


def file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_contents(path: Path) -> Contents:
    """Raises InputError unless the folder has the sound summary of a store. Not collective."""
    if not path.is_dir():
        raise InputError(f"{path}: there is no such folder; `msfem offline` makes a store")
    file = path / SUMMARY
    try:
        text = file.read_bytes()
        summary = json.loads(text)
        version = summary["store"]["version"] if summary["command"] == "offline" else None
        is_newer = version is not None and version > VERSION
    except FileNotFoundError:
        raise InputError(
            f"{file} is missing, so this is not a finished store. If `msfem offline` was "
            "interrupted, run it again and it will resume."
        ) from None
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror}") from error
    except (ValueError, KeyError, TypeError):
        cause = "is damaged, or not the summary of a store"
        raise InputError(f"{file}: {cause}. {_SUMMARY_REMEDY}") from None
    if version is None:
        raise InputError(f"{file}: describes a result of `msfem {summary['command']}`, not a store")
    if is_newer:
        raise InputError(
            f"{file}: the store has format version {version}, which is newer than this program's "
            f"{VERSION}. Update msfem-dolfinx, or make the store anew."
        )
    # Comparing the text too refuses damage that JSON would pass over, as in a number's last digit.
    as_written = (json.dumps(summary, indent=2) + "\n").encode()
    if summary.get("checksum") != summary_checksum(summary) or text != as_written:
        raise InputError(f"{file}: is damaged: its checksum does not match. {_SUMMARY_REMEDY}")
    stored = summary["store"]
    manifest = Manifest(**{f.name: stored[f.name] for f in fields(Manifest) if f.name in stored})
    return Contents(path, summary, manifest, [Piece(**piece) for piece in stored["pieces"]])


def verify_piece(folder: Path, piece: Piece) -> None:
    path = folder / piece.name
    try:
        if (size := path.stat().st_size) != piece.size:
            raise InputError(f"{path}: is damaged: it has {size} bytes of {piece.size}. {_REMEDY}")
        if file_checksum(path) != piece.sha256:
            raise InputError(f"{path}: is damaged: its checksum does not match. {_REMEDY}")
    except FileNotFoundError:
        raise InputError(f"{path}: this part of the store is missing. {_REMEDY}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
