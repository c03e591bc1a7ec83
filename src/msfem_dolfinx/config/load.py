"""From a file or a mapping, with overrides, to a validated configuration."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from msfem_dolfinx.config.from_function import with_function_gathered
from msfem_dolfinx.config.keys import copy_containers, set_key, with_absolute_paths
from msfem_dolfinx.config.messages import Origin
from msfem_dolfinx.config.schema import Config
from msfem_dolfinx.config.yaml_file import parse_yaml, read_mapping
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.wording import describe, shorten

type Overrides = Mapping[str, Any] | Sequence[str]


def load_config(
    source: str | Path | Mapping[str, Any] | Config, overrides: Overrides = ()
) -> Config:
    """Reads and validates a configuration. It opens no file but `source`.

    Not collective, but that a DOLFINx function as the coefficient is gathered from its ranks.

    Args:
        source: a YAML file, a mapping of the same keys, or a configuration to vary. Paths are
            relative to the file's folder, or else to the working directory.
        overrides: values by dotted key, or texts `dotted.key=YAML value`, applied in order.
    """
    folder = Path.cwd()
    if isinstance(source, Config):
        if not overrides:
            return source
        raw, origin = source.raw, source._origin
    elif isinstance(source, Mapping):
        raw, origin = copy_containers(source), Origin()
    elif isinstance(source, str | os.PathLike):
        raw, origin = read_mapping(source)
        folder = Path(source).parent.resolve()
    else:
        raise InputError(f"config: expected a file name or a mapping, not {describe(source)}")

    for key, value in changes(overrides):
        raw = set_key(raw, key, value)
        lines = {k: line for k, line in origin.lines.items() if not k.startswith(f"{key}.")}
        origin = replace(origin, lines=lines | {key: None})
    typed = dict(origin.typed)
    raw = with_absolute_paths(with_function_gathered(raw, origin), folder, typed)
    return Config.from_raw(raw, replace(origin, typed=typed))


def changes(overrides: Overrides) -> Iterator[tuple[str, Any]]:
    """The dotted key and the value of each."""
    if isinstance(overrides, Mapping):
        yield from ((str(key), copy_containers(value)) for key, value in overrides.items())
        return
    for override in (
        overrides
        if isinstance(overrides, Iterable) and not isinstance(overrides, str)
        else [overrides]
    ):
        if not isinstance(override, str):
            expected = "a mapping such as {'fine.degree': 2}, or texts such as 'fine.degree=2'"
            raise InputError(f"overrides: expected {expected}, not {describe(override)}")
        # An ASCII locale leaves the command line's UTF-8 undecoded.
        override = override.encode(errors="surrogateescape").decode(errors="replace")
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals:
            raise InputError(f"--set {shorten(override)}: expected KEY=VALUE, as in fine.degree=2")
        yield key, parse_yaml(text, f"--set {key}")[0]
