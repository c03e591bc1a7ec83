"""Eclipse text as a stream of keywords and records."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.readers.numbers import excerpt, parse_number, parse_plain

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|--.*|/|(?:(?!--)[^\s/])+""")
_PATH = re.compile(r"""\s*('[^']*'|"[^"]*"|\S+?(?=/?(?:\s|--|$)))""")
_KEYWORD = re.compile(r"[A-Za-z][\w+-]*")
_REPEAT = re.compile(r"([0-9]{1,18})\*(.*)")
_DATUM = re.compile(r"""(?i)[-+]?\.?\d|[*'"]|([FT]|METRES|FEET|CM|MAP)$""")
_MAX_ITEMS = 64


@dataclass(frozen=True)
class Place:
    """Where something stands in a deck."""

    path: Path
    line: int
    keyword: str

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}, {self.keyword}"

    def error(self, cause: str) -> InputError:
        return InputError(f"{self}: {cause}")


class Tokens:
    """One file. `--` starts a comment, and so does the slash that ends a record.

    `known` are the keywords that show, by standing alone on a line, that a slash is missing.
    """

    def __init__(self, path: Path, known: Collection[str]) -> None:
        self.path = path
        self._known = known
        self._lines = read_text(path).split("\n")
        self._number = 0
        self._rest = ""
        self._keyword = ""

    @property
    def place(self) -> Place:
        return Place(self.path, self._number, self._keyword)

    def keywords(self) -> Iterator[str]:
        """Each keyword in capitals. Lines of data that the caller leaves unread are passed over."""
        self._rest = ""
        while (line := self._line()) is not None:
            first = _TOKEN.search(line)
            if first and _KEYWORD.fullmatch(first[0]):
                self._keyword, self._rest = first[0].upper(), line[first.end() :]
                if self._is_remark(self._rest):
                    self._rest = ""
                yield self._keyword
                self._rest = ""
            elif first and (name := first[0].strip("'\",;").upper()) in self._known:
                if "/" in line:
                    raise self.place.error(f"is not a known keyword, yet it acts on {name}")
                self._keyword = name
                raise self.place.error("a keyword must stand alone, without quotes or separators")

    def _is_remark(self, rest: str) -> bool:
        """Eclipse ignores what follows a keyword on its line. Other programs put data there."""
        tokens = [token for token in _TOKEN.findall(rest) if not token.startswith("--")]
        if not tokens or self._keyword == "TITLE":
            return False
        if self._keyword == "INCLUDE":
            return tokens[0][0] not in "'\"" and not re.fullmatch(
                r"\s*\S*[./]\S*\s*(/.*|--.*)?|\s*\S+\s+/.*", rest
            )
        record = tokens[: tokens.index("/")] if "/" in tokens else tokens
        is_data = all(_DATUM.match(token) or token.upper() in self._known for token in record)
        return not is_data and tokens[-1] != "/"

    def expect_keyword(self) -> None:
        """Refuse data that follow the slash of the keyword just read."""
        for number in range(self._number, len(self._lines)):
            first = _TOKEN.search(self._lines[number])
            if first is None or first[0] == "/" or first[0].startswith(("--", "#")):
                continue
            if re.match(r"[+-]?\.?\d", first[0]):
                raise Place(self.path, number + 1, self._keyword).error(
                    "more data follow the slash that ended the keyword"
                )
            return

    def skip_title(self) -> None:
        """Pass over one line of free text, unless a keyword shows that there is none."""
        while (line := self._line()) is not None:
            text = line.partition("--")[0].strip()
            if text.upper() in self._known and line == self._lines[self._number - 1]:
                self._number -= 1
            if text:
                return

    def skip_to(self, keyword: str) -> None:
        start = self.place
        while (line := self._line()) is not None:
            if line.partition("--")[0].strip().upper() == keyword:
                return
        raise start.error(f"no {keyword} follows in this file")

    def file_name(self) -> str:
        """A record of one path, whose slashes do not end it."""
        start = self.place
        while (line := self._line()) is not None:
            if (match := _PATH.match(line)) and not match[1].startswith("--"):
                return match[1].strip("'\"").strip().replace("\\", "/")
        raise start.error("the file name is missing")

    def items(self) -> list[str | None]:
        """A short record, with None for each item left to its default."""
        items: list[str | None] = []
        for token in (token for tokens in self._record() for token in tokens):
            count, text = self._repeated(token)
            items += [text.strip("'\"").strip() or None] * min(count, _MAX_ITEMS)
            if len(items) >= _MAX_ITEMS:
                raise self.place.error("the record is too long; is a slash missing?")
        return items

    def records(self) -> Iterator[list[str | None]]:
        """Short records up to the empty one."""
        while items := self.items():
            yield items

    def skip_record(self) -> None:
        for _ in self._record(check_keywords=False):
            pass

    def numbers(self, limit: int) -> np.ndarray:
        """A record of at most `limit` numbers, with NaN for defaults such as `5*`."""
        start, values = self.place, array("d")
        for tokens in self._record():
            plain = parse_plain(tokens)
            plain = plain if plain is None or math.isfinite(sum(plain)) else None
            runs = [] if plain is not None else [self._run(token) for token in tokens]
            if len(values) + len(plain or ()) + sum(count for count, _ in runs) > limit:
                raise self.place.error(
                    f"has more than the {limit:,} values that fit the grid (they start in line "
                    f"{start.line})"
                )
            values.extend(plain or ())
            for count, value in runs:
                values.extend(array("d", [value]) * count)
        self.expect_keyword()
        return np.frombuffer(values)

    def _run(self, token: str) -> tuple[int, float]:
        count, text = self._repeated(token)
        value = parse_number(text) if text else np.nan
        if value is None or (text and not math.isfinite(value)):
            hint = "; decks use decimal points, and spaces between values" if "," in text else ""
            raise self.place.error(f"{excerpt(token)} is not a number{hint}")
        return count, value

    def _repeated(self, token: str) -> tuple[int, str]:
        if match := _REPEAT.fullmatch(token):
            if int(match[1]) == 0:
                raise self.place.error(f"{excerpt(token)} repeats a value zero times")
            return int(match[1]), match[2]
        return 1, "" if token == "*" else token

    def _record(self, check_keywords: bool = True) -> Iterator[list[str]]:
        """The tokens of each line up to the next slash."""
        start = self.place
        while (line := self._line()) is not None:
            tokens = [token for token in _TOKEN.findall(line) if not token.startswith("--")]
            if "/" in tokens:
                yield tokens[: tokens.index("/")]
                return
            if check_keywords and len(tokens) == 1 and tokens[0].upper() in self._known:
                raise start.error(f"no slash ends it before {tokens[0]} in line {self._number}")
            yield tokens
        raise start.error("the file ends before the slash that closes the keyword")

    def _line(self) -> str | None:
        if self._rest:
            line, self._rest = self._rest, ""
            return line
        if self._number == len(self._lines):
            return None
        self._number += 1
        return self._lines[self._number - 1]
