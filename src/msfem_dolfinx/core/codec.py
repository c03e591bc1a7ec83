"""Plain data as bytes: arrays, numbers, text, containers and tagged dataclasses.

Unlike a pickle, the bytes cannot name code to run.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from math import prod
from typing import Any

import numpy as np

_CONTAINERS = {"tuple": tuple, "list": list, "frozenset": frozenset}
_TAGS: dict[type, str] = {}
_STORED_NAMES: dict[type, dict[str, str]] = {}


def stored_as[T](tag: str, **stored_names: str) -> Callable[[type[T]], type[T]]:
    """Let a dataclass be encoded. The tag stays when the class is moved or renamed.

    `stored_names` do the same for fields that were renamed.
    """

    def register(kind: type[T]) -> type[T]:
        _TAGS[kind], _STORED_NAMES[kind] = tag, stored_names
        return kind

    return register


def encode(value: Any) -> bytes:
    """One line of JSON, then the arrays' bytes. Raises TypeError for any other kind of value."""
    arrays: list[bytes] = []
    outline = json.dumps(_outline(value, arrays), separators=(",", ":"))
    return b"".join([outline.encode(), b"\n", *arrays])


def decode(data: bytes) -> Any:
    """Raises ValueError if the bytes do not describe a value of this version's types."""
    at = data.index(b"\n") + 1
    outline = json.loads(data[:at])

    def build(node: Any) -> Any:
        nonlocal at
        match node:
            case ["array", dtype, shape]:
                array = np.frombuffer(data, dtype, prod(shape), at).reshape(shape).copy()
                at += array.nbytes
                return array
            case ["bytes", digits]:
                return bytes.fromhex(digits)
            case ["dict", pairs]:
                return {build(key): build(item) for key, item in pairs}
            case ["dataclass", tag, members]:
                return _dataclass(tag, {key: build(m) for key, m in members.items()})
            case [container, items]:
                return _CONTAINERS[container](map(build, items))
            case list():
                raise ValueError(f"{node[:1]} is no kind of plain data")
        return node

    return build(outline)


def _outline(value: Any, arrays: list[bytes]) -> Any:
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind in "biuf":
        arrays.append(value.tobytes())
        return ["array", value.dtype.str, value.shape]
    if isinstance(value, np.generic):
        return _outline(value.item(), arrays)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is bytes:
        return ["bytes", value.hex()]
    if kind in _CONTAINERS.values():
        items = sorted(value) if kind is frozenset else value
        return [kind.__name__, [_outline(item, arrays) for item in items]]
    if kind in _TAGS:
        names = {f.name: f.name for f in fields(value)} | _STORED_NAMES[kind]
        members = {stored: _outline(getattr(value, name), arrays) for name, stored in names.items()}
        return ["dataclass", _TAGS[kind], members]
    if isinstance(value, Mapping):
        return ["dict", [[_outline(k, arrays), _outline(v, arrays)] for k, v in value.items()]]
    raise TypeError(f"a {kind.__name__} is not plain data")


def _dataclass(tag: str, members: dict[str, Any]) -> Any:
    kind = next((kind for kind, known in _TAGS.items() if known == tag), None)
    if kind is None:
        raise ValueError(f"this version has no type {tag}")
    names = {stored: name for name, stored in _STORED_NAMES[kind].items()}
    try:
        return kind(**{names.get(stored, stored): member for stored, member in members.items()})
    except TypeError as error:
        raise ValueError(f"this version's {tag} has other fields") from error
