"""The wording shared by the messages about bad configuration."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from msfem_dolfinx.core.errors import InputError

COMMA_HINT = "inside { } or [ ], a formula with commas needs quotes"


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

    def where(self, key: str) -> str:
        parts = key.split(".")
        enclosing = [".".join(parts[:count]) for count in range(len(parts), 0, -1)]
        line = next((self.lines[known] for known in enclosing if known in self.lines), None)
        place = f"{self.name}, line {line}" if line else self.name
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


def suggest(word: object, known: Iterable[str]) -> str:
    """The known word that was probably meant, or else the list of them."""
    known = list(known)
    folded = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(str(word)[:100].lower().strip(), folded, n=1):
        return f"did you mean {folded[close[0]]!r}?"
    return f"expected one of {', '.join(known[:40])}" if known else "none is defined"


def shorten(text: str, limit: int = 60) -> str:
    """The text in quotes, cut to fit in a message."""
    return repr(text if len(text) <= limit else f"{text[: limit - 3]}...")


def describe(value: object) -> str:
    """A value as a user would speak of it."""
    match value:
        case None:
            return "an empty value"
        case bool():
            return str(value).lower()
        case str():
            return shorten(value)
        case float():
            return f"{value:g}"
        case int():
            return str(value) if abs(value) < 10**18 else "a huge number"
        case Mapping():
            return "a mapping"
        case list() | tuple():
            return f"a list of {len(value)}"
    return f"an object of type {type(value).__name__}"
