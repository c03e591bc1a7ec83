"""Eclipse text as a stream of keywords and records."""

import math
import re
from array import array
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.readers.numbers import excerpt, parse_number, parse_plain

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|--.*|/|(?:(?!--)[^\s/])+""")
_PATH = re.compile(r"""\s*('[^']*'|"[^"]*"|\S+?(?=/?(?:\s|--|$)))""")
_REPEAT = re.compile(r"(?:(0*[1-9][0-9]{0,17})\*|\*$)?(.*)")
_DATUM = re.compile(r"""(?i)[-+]?\.?\d|[*'"]|([FT]|METRES|FEET|CM|MAP)$""")
_MAX_ITEMS = 64


class Place(NamedTuple):
    """Where something stands in a deck."""

    path: Path
    line: int
    keyword: str

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}, {self.keyword}"

    def error(self, cause: str) -> InputError:
        return InputError(f"{self}: {cause}")

    def number(self, item: str | None) -> float:
        value = parse_number(item or "")
        if value is None or not math.isfinite(value):
            hint = "; decks use decimal points, and spaces between values" * ("," in (item or ""))
            raise self.error(f"{excerpt(item or '1*')} is not a number{hint}")
        return value

    def integer(self, item: str | None) -> int:
        if not (value := self.number(item)).is_integer():
            raise self.error(f"{item} is not a whole number")
        return int(value)


class Tokens:
    """One file. `--` starts a comment, and so does the slash that ends a record.

    `known` are the keywords that show, by standing alone on a line, that a slash is missing.
    """

    def __init__(self, path: Path, known: Collection[str]) -> None:
        self.path, self._known = path, known
        self._text = read_text(path).split("\n")
        self._number, self._rest, self._keyword = 0, "", ""
        self._had_numbers = False

    @property
    def place(self) -> Place:
        return Place(self.path, self._number, self._keyword)

    def keywords(self) -> Iterator[str]:
        """Each keyword in capitals. Lines of data that the caller leaves unread are passed over."""
        for line in self._lines():
            if not (first := _TOKEN.search(line)):
                continue
            if re.fullmatch(r"[A-Za-z][\w+-]*", first[0]):
                self._keyword, self._had_numbers, rest = (
                    first[0].upper(),
                    False,
                    line[first.end() :],
                )
                self._rest = "" if self._is_remark(rest) else rest
                yield self._keyword
                self._rest = ""
            elif self._had_numbers and re.match(r"[+-]?\.?\d", first[0]):
                raise self.place.error("more data follow the slash that ended the keyword")
            elif (name := first[0].strip("'\",;").upper()) in self._known:
                if "/" in line:
                    raise self.place.error(f"is not a known keyword, yet it acts on {name}")
                self._keyword = name
                raise self.place.error("a keyword must stand alone, without quotes or separators")

    def _is_remark(self, rest: str) -> bool:
        """Eclipse ignores what follows a keyword on its line. Other programs put data there."""
        if not (tokens := _split(rest)) or self._keyword == "TITLE":
            return False
        if self._keyword == "INCLUDE":
            is_path = re.fullmatch(r"\s*\S*[./]\S*\s*(/.*|--.*)?|\s*\S+\s+/.*", rest)
            return tokens[0][0] not in "'\"" and not is_path
        record = tokens[: tokens.index("/")] if "/" in tokens else tokens
        is_data = all(_DATUM.match(token) or token.upper() in self._known for token in record)
        return not is_data and tokens[-1] != "/"

    def skip_title(self) -> None:
        """Pass over one line of free text, unless a keyword shows that there is none."""
        line = next(filter(_split, self._lines()), "")
        if " ".join(_split(line.upper())) in self._known:
            self._number -= line == self._text[self._number - 1]

    def skip_to(self, keyword: str) -> None:
        start = self.place
        if not any(_split(line.upper()) == [keyword] for line in self._lines()):
            raise start.error(f"no {keyword} follows in this file")

    def file_name(self) -> str:
        """A record of one path, whose slashes do not end it."""
        if not (match := _PATH.match(next(filter(_split, self._lines()), ""))):
            raise self.place.error("the file name is missing")
        return match[1].strip("'\"").strip().replace("\\", "/")

    def items(self) -> list[str | None]:
        """A short record, with None for each item left to its default."""
        items: list[str | None] = []
        for count, text in (_run(token) for tokens in self.record() for token in tokens):
            items += [text.strip("'\"").strip() or None] * min(count, _MAX_ITEMS)
            if len(items) >= _MAX_ITEMS:
                raise self.place.error("the record is too long; is a slash missing?")
        return items

    def records(self) -> Iterator[list[str | None]]:
        """Short records up to the empty one."""
        return iter(self.items, [])

    def numbers(self, limit: int) -> np.ndarray:
        """A record of at most `limit` numbers, with NaN for defaults such as `5*`."""
        values, self._had_numbers = array("d"), True
        for tokens in self.record():
            if (plain := parse_plain(tokens)) and math.isfinite(sum(plain)):
                runs = [(1, plain)]
            else:
                runs = [(n, [self.place.number(v) if v else np.nan]) for n, v in map(_run, tokens)]
            for count, part in runs:
                if len(values) + count * len(part) > limit:
                    raise self.place.error(f"has more than the {limit:,} values that fit the grid")
                values.extend(array("d", part) * count)
        return np.frombuffer(values)

    def record(self, has_words: bool = False) -> Iterator[list[str]]:
        """The tokens of each line up to the next slash."""
        start = self.place
        for tokens in map(_split, self._lines()):
            if "/" in tokens:
                yield tokens[: tokens.index("/")]
                return
            if not has_words and len(tokens) == 1 and tokens[0].upper() in self._known:
                raise start.error(f"no slash ends it before {tokens[0]} in line {self._number}")
            yield tokens
        raise start.error("the file ends before the slash that closes the keyword")

    def _lines(self) -> Iterator[str]:
        """What is left of the keyword's own line, and then the others."""
        while self._rest or self._number < len(self._text):
            self._number += not self._rest
            line, self._rest = self._rest or self._text[self._number - 1], ""
            yield line


def _split(line: str) -> list[str]:
    return [token for token in _TOKEN.findall(line) if not token.startswith("--")]


def _run(token: str) -> tuple[int, str]:
    """The count and the value of `3*1.5`. A default has no value."""
    count, text = _REPEAT.findall(token)[0]
    return int(count or 1), text
