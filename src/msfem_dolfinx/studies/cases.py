"""From a config's `study` section to its cases. Nothing here is collective."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.keys import copy_containers, set_key, split_key
from msfem_dolfinx.config.messages import Origin
from msfem_dolfinx.config.study import MAX_CASES, REFERENCE
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.wording import describe, suggest

NAME = "name"
"""The key by which an explicit case may label itself."""


@dataclass(frozen=True)
class Setting:
    """A value for a dotted key. `place` is the key of the study section at which it stands."""

    key: str
    value: Any
    place: str


@dataclass(frozen=True)
class Case:
    """One point of a study, numbered from 1.

    Attributes:
        bare: The `base` as given, but without its study, which may be as long as all the cases.
    """

    number: int
    base: Config
    bare: tuple[dict[str, Any], Origin]
    settings: tuple[Setting, ...]

    def config(self) -> Config:
        """Raises `InputError`, with the study's own line if the fault is in a varied value."""
        raw, origin = copy_containers(self.bare[0]), self.base._origin
        lines = dict(self.bare[1].lines)
        for setting in self.settings:
            if setting.key == NAME:
                continue
            try:
                raw = set_key(raw, setting.key, setting.value)
            except InputError as error:
                raise origin.error(setting.place, str(error)) from None
            lines = {k: line for k, line in lines.items() if not k.startswith(f"{setting.key}.")}
            lines[setting.key] = origin.line(setting.place)
        if isinstance(output := raw.get("output") or {}, Mapping):
            # Fields and pictures solve the local problems again, so a study waits to be asked.
            unasked = [key for key in ("fields", "pictures") if output.get(key) is None]
            raw["output"] = {**output, **dict.fromkeys(unasked, False)}
        return Config.from_raw(raw, Origin(origin.name, lines))


def command(config: Config) -> Literal["run", "upscale"]:
    """The command that solves a case."""
    return "run" if config.raw.get("upscale") is None else "upscale"


def reference_changes(config: Config) -> dict[str, Any] | None:
    """The dotted keys that a study sets for its references, or None if it wants none."""
    given = (config.study or {}).get(REFERENCE)
    return given if isinstance(given, dict) else {} if given else None


def create_cases(config: Config) -> list[Case]:
    """The product of the study's lists, of which `cases` is one. The last varies fastest."""
    if config.study is None:
        example = "study: {fine.degree: [1, 2]}"
        raise config.error("study", f"this key is required for a study, as in `{example}`")
    lists = {key: options for key, options in config.study.items() if key != REFERENCE}
    if (count := math.prod(map(len, lists.values()))) > MAX_CASES:
        raise config.error("study", f"has {count:,} cases; the limit is {MAX_CASES:,}")
    factors = [
        [tuple(_settings(config, str(key), at, option)) for at, option in enumerate(options)]
        for key, options in lists.items()
    ]
    _refuse_overlap(config, factors)
    raw, origin = config.raw, config._origin
    del raw["study"]
    lines = {key: line for key, line in origin.lines.items() if not key.startswith("study.")}
    bare = raw, Origin(origin.name, lines)
    return [
        Case(number, config, bare, tuple(itertools.chain(*choice)))
        for number, choice in enumerate(itertools.product(*factors), 1)
    ]


def _settings(config: Config, key: str, at: int, option: Any) -> Iterator[Setting]:
    place = f"study.{key}.{at}"
    if key != "cases":
        yield from _checked(config, Setting(key, option, place))
        return
    for name, value in option.items():
        yield from _checked(config, Setting(str(name), value, f"{place}.{name}"))


def _checked(config: Config, setting: Setting) -> Iterator[Setting]:
    section, _, name = setting.key.partition(".")
    if setting.key == "parameters" and isinstance(setting.value, Mapping):
        # The formulas need the other parameters, so these join them and do not replace them.
        for name, value in setting.value.items():
            place = f"{setting.place}.{name}"
            yield from _checked(config, Setting(f"parameters.{name}", value, place))
        return
    if section == "parameters" and name and name not in config.parameters:
        # A misspelt name would give a study of equal cases.
        cause = f"`parameters` does not define {name!r}; {suggest(name, config.parameters)}"
        raise config.error(setting.place, cause)
    if section == "study":
        raise config.error(setting.place, "a case cannot hold a study of its own")
    if setting.key == NAME and not isinstance(setting.value, str | int | float):
        raise config.error(setting.place, f"expected a name, not {describe(setting.value)}")
    yield setting


def _refuse_overlap(config: Config, factors: list[list[tuple[Setting, ...]]]) -> None:
    """A value that a later list replaces would stand in the table, and have had no effect."""
    earlier: set[str] = set()
    raw = config.raw
    for factor in factors:
        settings = {setting.key: setting for option in factor for setting in option}
        for key, hidden in itertools.product(settings, sorted(earlier)):
            if split_key(raw, hidden)[: len(parts := split_key(raw, key))] == parts:
                cause = f"this would undo the study's values of {hidden}"
                raise config.error(settings[key].place, cause)
        earlier.update(settings)
