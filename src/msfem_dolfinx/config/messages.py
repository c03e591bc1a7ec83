"""Where a fault in a configuration lies: its file, line and key."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.wording import shorten


class KeyedError(ValueError):
    """A fault at a dotted key below the value that is being validated."""

    def __init__(self, key: object, cause: str) -> None:
        super().__init__(cause)
        self.key = str(key)


@dataclass(frozen=True)
class Origin:
    """Where a configuration came from: a name, and the line of each dotted key.

    A key set from the command line has the line None. `typed` has each path as it was given, under
    its absolute form.
    """

    name: str = "config"
    lines: Mapping[str, int | None] = field(default_factory=dict, repr=False)
    typed: Mapping[str, str] = field(default_factory=dict, repr=False)

    def line(self, key: str) -> int | None:
        """That of the key, or else of the nearest one around it."""
        parts = key.split(".")
        enclosing = [".".join(parts[:count]) for count in range(len(parts), 0, -1)]
        return next((self.lines[known] for known in enclosing if known in self.lines), None)

    def where(self, key: str) -> str:
        place = f"{self.name}, line {line}" if (line := self.line(key)) else self.name
        return f"{place}: {key if len(key) <= 200 else shorten(key)}" if key else place

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.where(key)}: {cause}")

    def as_typed(self, value: Any) -> Any:
        """A text, or nested lists and mappings, with the paths in it as they were given."""
        match value:
            case str() if self.typed:
                return self._paths.sub(lambda found: self.typed[found[0]], value)
            case Mapping():
                return {key: self.as_typed(item) for key, item in value.items()}
            case list():
                return [self.as_typed(item) for item in value]
        return value

    @cached_property
    def _paths(self) -> re.Pattern[str]:
        longest_first = sorted(self.typed, key=len, reverse=True)
        return re.compile(rf"(?<![\w/.])(?:{'|'.join(map(re.escape, longest_first))})")
