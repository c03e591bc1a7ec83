"""Keys, values and results in the few words that a label has room for."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import PureWindowsPath

from msfem_dolfinx.config.keys import PATH_KEYS


def label(value: object, limit: int = 40) -> str:
    """A setting in few characters."""
    text = "default" if value is None else " ".join(str(value).split())
    if len(text) <= limit:
        return text
    return f"{text[: limit // 2 - 1]}\N{HORIZONTAL ELLIPSIS}{text[-(limit // 2) :]}"


def key_name(key: str) -> str:
    """A parameter, a region or a quantity by the name that the user gave it."""
    section, _, name = key.partition(".")
    if key.startswith("coefficient.random."):
        return key.removeprefix("coefficient.random.")
    if name.startswith("regions."):
        return f"{section} in {name.removeprefix('regions.')}"
    if section in ("effective", "tortuosity", "formation_factor", "block_spread"):
        return f"{section.replace('_', ' ')} {name}"
    return name if name and section in ("parameters", "quantities") else key


def value_names(key: str, values: Iterable[object]) -> dict[str, str]:
    """By the text of each value. A file keeps only as many folders as tell it from the others."""
    names = {str(value): label(value, 1000) for value in values}
    if key not in PATH_KEYS:
        return names
    parts = {text: PureWindowsPath(name).parts for text, name in names.items()}  # either slash
    for count in range(1, max(map(len, parts.values()), default=0)):
        short = {text: "/".join(own[-count:]) for text, own in parts.items()}
        if len(set(short.values())) == len(short):
            return short
    return names
