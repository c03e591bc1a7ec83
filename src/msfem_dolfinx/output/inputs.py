"""The files that a job reads, found without reading their data. Nothing here is collective."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from msfem_dolfinx.config.keys import named_paths
from msfem_dolfinx.media.readers.formats import FORMATS, by_extension
from msfem_dolfinx.media.readers.slices import is_stack, list_files

_HEADER_BYTES = 1 << 18
_WORD = re.compile(rb"[^\s\0'\"<>:=]+")
_EXTENSION = re.compile(rb"\.[A-Za-z]\w*$")


def input_files(*configs: Mapping[str, Any]) -> Iterator[Path]:
    """Those of resolved configs or queries."""
    for path in {path for config in configs for path in named_paths(config).values()}:
        yield from files_behind(path)


def files_behind(path: Path) -> list[Path]:
    """A stack's slices; or a file, and those that it names if it is a header, deck or XDMF mesh."""
    with suppress(OSError, ValueError):  # the reader will say what is wrong
        if is_stack(path):
            return list_files(path)
        kind = FORMATS.get(by_extension(path) or "")
        if (kind and kind.parts) or path.suffix.lower() in (".xdmf", ".xmf"):
            with path.open("rb") as file:
                words = set(filter(_EXTENSION.search, _WORD.findall(file.read(_HEADER_BYTES))))
            named = (path.parent / os.fsdecode(word) for word in sorted(words))
            return [path, *filter(os.path.isfile, named)]
    return [path]
