"""The bundled configs. The first line of each is a comment that describes it."""

import json
import re
from pathlib import Path

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.core.wording import shorten, suggest


def _folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    installed = package / "configs"
    return installed if installed.is_dir() else package.parents[1] / "configs"


def example_names() -> list[str]:
    return sorted(path.stem for path in _folder().glob("*.yaml"))


def example_path(name: str) -> Path:
    name, names = name.removesuffix(".yaml"), example_names()
    if name not in names:
        raise InputError(f"there is no example {shorten(name)}; {suggest(name, names)}")
    return _folder() / f"{name}.yaml"


def example_text(name: str) -> str:
    """The config, naming its bundled mesh or image in full so that a copy runs from any folder."""
    path = example_path(name)

    def in_full(match: re.Match[str]) -> str:
        return match[1] + json.dumps(str(path.parent / match[2]), ensure_ascii=False)

    return re.sub(r"(?m)^( +(?:mesh|file): )([\w.]+)", in_full, read_text(path))


def example_description(name: str) -> str:
    first_line = example_text(name).partition("\n")[0]
    return first_line[1:].strip() if first_line.startswith("#") else ""
