"""Changes to a raw configuration by dotted key."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msfem_dolfinx.config.method import FINE_SIZES
from msfem_dolfinx.config.problem import CONDITION_KINDS, QuantitySection
from msfem_dolfinx.config.values import is_list
from msfem_dolfinx.config.yaml_file import MAX_DEPTH
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.wording import describe

PATH_KEYS = ("coefficient.file", "source.file", "domain.mesh")
# Keys that exclude each other, by the section that they are in and their depth.
_ALTERNATIVES = {
    ("fine", 1): FINE_SIZES,
    ("boundary", 2): CONDITION_KINDS,
    ("quantities", 2): tuple(QuantitySection.known_keys()),
    ("adapt", 1): ("tolerance", "width"),
}


def split_key(raw: Any, dotted: str) -> list[str]:
    """The steps of a dotted key. A name that `raw` has at its place is one step, dots and all."""
    words = dotted.split(".")
    if words[0] == "study" and words[1:2] != ["cases"]:  # its keys are themselves dotted
        return dotted.split(".", 2 if words[1:2] == ["reference"] else 1)
    parts: list[str] = []
    while words:
        inner = _by_name(raw)
        known = (n for n in range(len(words), 1, -1) if ".".join(words[:n]) in inner)
        count = next(known, 1) if parts else 1
        parts.append(".".join(words[:count]))
        raw, words = inner.get(parts[-1]), words[count:]
    return parts


def get_key(raw: Any, dotted: str) -> Any:
    """The value at a dotted key, or None."""
    for part in split_key(raw, dotted):
        raw = _by_name(raw).get(part)
    return raw


def _by_name(value: Any) -> dict[str, Any]:
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    return {str(key): item for key, item in value.items()} if isinstance(value, Mapping) else {}


def set_key(raw: Mapping[str, Any], dotted: str, value: Any) -> dict[str, Any]:
    """A copy of `raw` with the value at a dotted key, which may also index a list.

    Setting one of several keys that exclude each other, such as `fine.cells`, drops the others.
    """
    if dotted.count(".") >= MAX_DEPTH or not all(parts := split_key(raw, dotted)):
        raise InputError(f"{describe(dotted)} is not a dotted key such as fine.degree")

    def replaced(old: Any, depth: int) -> Any:
        if depth == len(parts):
            return value
        part, parent = parts[depth], ".".join(parts[:depth])
        if isinstance(old, list | tuple) and part.isdecimal() and int(part) < len(old):
            return [replaced(v, depth + 1) if i == int(part) else v for i, v in enumerate(old)]
        if parent == "coefficient" and not isinstance(old, Mapping | None):
            old = {"array" if getattr(old, "ndim", 0) else "formula": old}
        if parent == "source" and not isinstance(old, Mapping | None):
            old = {"array": old} if getattr(old, "ndim", 0) else None
        if parent == "study.reference" and isinstance(old, bool):
            old = None
        if not isinstance(old, Mapping | None):
            raise InputError(f"{dotted}: cannot be set, because {parent} is {describe(old)}")
        new = dict(old or {})
        rivals = _ALTERNATIVES.get((parts[0], depth), ())
        if part in rivals and value is not None:
            new = {key: item for key, item in new.items() if key == part or key not in rivals}
        key = next((key for key in new if str(key) == part), part)  # labels may be numbers
        return new | {key: replaced(new.get(key), depth + 1)}

    return replaced(raw, 0)


def copy_containers(value: Any, depth: int = 0) -> Any:
    """A copy of nested mappings and lists that shares everything else, such as arrays."""
    if depth > MAX_DEPTH:
        raise InputError(f"config: the nesting is deeper than the limit of {MAX_DEPTH}")
    if isinstance(value, Mapping):
        return {key: copy_containers(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list):
        return [copy_containers(item, depth + 1) for item in value]
    return value


def named_paths(config: Mapping[str, Any]) -> dict[str, Path]:
    """The files of a resolved config or query, by dotted key."""
    found = {}
    for key in PATH_KEYS:
        section, name = key.split(".")
        path = config[section].get(name) if isinstance(config.get(section), Mapping) else None
        if isinstance(path, str) and os.path.isabs(path):  # and not a Python object's name
            found[key] = Path(_openable(path))
    return found


def with_absolute_paths(value: Any, folder: Path, typed: dict[str, str], key: str = "") -> Any:
    """The value found at a dotted key, with every path in it taken relative to `folder`.

    `typed` gains each path as it was given, under its absolute form.
    """
    if key in PATH_KEYS and isinstance(value, str | os.PathLike) and str(value).strip():
        path = _openable(os.path.expanduser(value))
        if "\\" in path and not os.path.exists(folder / path):  # written on Windows
            path = path.replace("\\", "/")
        typed.setdefault(str(folder / path), os.fspath(value))
        if not os.path.isabs(path) and folder.name:  # for the files that this one leads to
            typed[f"{folder}/"] = ""
        return str(folder / path)
    if not isinstance(value, Mapping):
        return value
    if key == "study":
        return {name: _study_paths(item, folder, typed, str(name)) for name, item in value.items()}
    return {
        name: with_absolute_paths(item, folder, typed, f"{key}.{name}" if key else str(name))
        for name, item in value.items()
    }


def _openable(path: str) -> str:
    """A name with letters that the locale lacks is taken to be UTF-8 on the disk."""
    try:
        return os.fsdecode(os.fsencode(path))
    except UnicodeEncodeError:
        return os.fsdecode(path.encode(errors="backslashreplace"))


def _study_paths(options: Any, folder: Path, typed: dict[str, str], key: str) -> Any:
    if not is_list(options):
        return options
    key = "" if key == "cases" else key
    return [with_absolute_paths(item, folder, typed, key) for item in options]
