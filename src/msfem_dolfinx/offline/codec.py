"""Plain data as bytes: arrays, numbers, text, containers and this package's dataclasses.

Unlike a pickle, the bytes cannot name code to run.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from math import prod
from typing import Any

import numpy as np

_PACKAGE = "msfem_dolfinx."
_CONTAINERS = {"tuple": tuple, "list": list, "frozenset": frozenset}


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
            case ["dataclass", module, name, members]:
                return _dataclass(module, name, {key: build(m) for key, m in members.items()})
            case [container, items]:
                return _CONTAINERS[container](map(build, items))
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
    if is_dataclass(value) and kind.__module__.startswith(_PACKAGE):
        members = {f.name: _outline(getattr(value, f.name), arrays) for f in fields(value)}
        return ["dataclass", kind.__module__.removeprefix(_PACKAGE), kind.__name__, members]
    if isinstance(value, Mapping):
        return ["dict", [[_outline(k, arrays), _outline(v, arrays)] for k, v in value.items()]]
    raise TypeError(f"a {kind.__name__} is not plain data")


def _dataclass(module: str, name: str, members: dict[str, Any]) -> Any:
    kind = getattr(sys.modules.get(_PACKAGE + module), name, None)
    if not (isinstance(kind, type) and is_dataclass(kind) and kind.__module__ == _PACKAGE + module):
        raise ValueError(f"this version has no type {module}.{name}")
    try:
        return kind(**members)
    except TypeError as error:
        raise ValueError(f"this version's {name} has other fields") from error
