"""The numbers of a delimited text file, however a spreadsheet or a script saved them."""

import csv
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.readers.headings import WORD, is_corner, is_title
from msfem_dolfinx.media.readers.numbers import excerpt, parse_number, parse_plain
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import check_loadable

_LINE = re.compile(r"(.*)\n?")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#+(?:[,;]|$))|%|//|--(?![\d.])|!)")
# No comment, but a row whose first cell is masked, as NumPy prints it, or holds a comment's mark.
_MASKED = re.compile(r"\s*(--|[#%!](?=[,;]))([\s,;|]+(--|[-+]?\.?\d[-+\d.eE]*))+[\s,;|]*$")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PAIR = re.compile(r"\s*[+-]?\d+,\d+([eEdD][+-]?\d+)?\s*")
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", None: "spaces"}


@dataclass(frozen=True)
class NumberRows:
    """Rows of numbers.

    Attributes:
        values: All numbers, row after row.
        widths: How many each row has.
        lines: The line number of each row.
        header: The column names, if a heading has them.
        maybe_decimal: Whether each row, such as `1,5`, could be one number as well as two.
        faults: For each column that holds text, the message about its first such cell.
        skipped: The line numbers of the headings.
        has_row_names: Whether the first column names the rows, as pandas and R save it.
        above: The numbered headings and comments before the first row.
    """

    values: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    header: tuple[str, ...]
    maybe_decimal: bool
    faults: dict[int, str]
    skipped: tuple[int, ...]
    has_row_names: bool
    above: tuple[tuple[int, str], ...]

    def rectangle(self, reading: Reading) -> np.ndarray:
        width = int(np.bincount(self.widths).argmax())
        for row in np.flatnonzero(self.widths != width)[:1]:
            cause = f"has {self.widths[row]} numbers where other rows have {width}"
            raise reading.error(cause, self.lines[row])
        return self.values.reshape(-1, width)

    def refuse_pairs(self, reading: Reading) -> None:
        if self.maybe_decimal:
            cause = "a row such as '1,5' could be two numbers or one with a decimal comma"
            raise reading.error(f"{cause}; use decimal points, or name both columns", self.lines[0])


def parse_table(reading: Reading, text: str | None = None, start: int | None = None) -> NumberRows:
    """Read every number, or raise InputError with the line that stands in the way.

    With `columns`, other cells become NaN; the caller must check `faults` for what it uses.
    A format with a header of its own gives the file's `text`, and the `start` lines to pass over.
    """
    text = read_text(reading.path) if text is None else text
    if start is not None:
        text = "\n" * start + "".join(text.split("\n", start)[start:])
    last = text[-(1 << 20) :].rstrip(" \t\n,;").rpartition("\n")[2]
    titles: list[tuple[int, str]] = []
    for number, line in _lines(text):
        if start is not None or not (is_title(line, last, bool(titles)) or is_corner(line, last)):
            break
        titles.append((number, line))
    else:
        raise reading.error("holds no rows of numbers")
    opening = [line for _, line in islice(_lines(text), len(titles), len(titles) + 1000)]
    separator = _separator(opening)
    parser = _Parser(reading, separator)
    has_row_names = bool(titles) and _names_rows(parser, titles[-1][1], opening)
    parser.text_columns = int(has_row_names)
    parser.names = parser.fields(titles[-1][1]) if titles else []
    values, widths, lines = array("d"), array("q"), array("q")
    for number, line in islice(_lines(text), len(titles), None):
        if row := parser.row(number, line):
            values.extend(row)
            widths.append(len(row))
            lines.append(number)
            check_loadable(reading, len(values))
    parser.check_decimal_mark()

    headings = [tuple(parser.fields(line)) for _, line in titles] or [()]
    header = next((names for names in headings if len(names) == widths[0] > 1), headings[-1])
    above = text.split("\n", lines[0])[start or 0 : lines[0] - 1]
    if not titles and above:  # NumPy's savetxt makes the header a comment.
        names = tuple(parser.fields(above[-1].lstrip("#%/! \t")))
        header = names if len(names) == widths[0] > 1 else header
    if has_row_names:
        header = ("", *headings[-1])[-widths[0] :]
    is_split = widths[0] == 2 * len(header) > 2 or re.search(r"\d,0\d", "\n".join(opening))
    if separator == "," and not parser.marks and is_split:
        cause = "commas seem to mark decimals or thousands as well as to separate fields"
        raise reading.error(f"{cause}; use decimal points, or semicolons between fields", lines[0])
    mark = ", with decimal commas" if parser.marks.get(",") else ""
    note = f"table: {len(widths):,} rows, separated by {_SEPARATORS[separator]}{mark}"
    reading.notes += [note] * (start is None)
    reading.notes += [f"line {k} skipped as a heading: {excerpt(line)}" for k, line in titles[:3]]
    pairs = separator == "," and len(header) != 2 and all(map(_PAIR.fullmatch, opening))
    return NumberRows(
        np.frombuffer(values),
        np.array(widths),
        np.array(lines),
        header,
        pairs,
        parser.faults,
        tuple(number for number, _ in titles),
        has_row_names,
        tuple(enumerate(above[:100], start=(start or 0) + 1)),
    )


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines without comments and blank rows."""
    is_column = False
    for number, match in enumerate(_LINE.finditer(text), start=1):
        line = match[1]
        is_row = line[:1].isdigit() or (WORD.search(line) and not _COMMENT.match(line))
        if is_row or _MASKED.match(line) or (is_column and line.strip() == "--"):
            is_column = len(line) < 30 and parse_number(line.strip()) is not None
            yield number, line.partition(" #")[0] if " # " in line else line


def _separator(lines: list[str]) -> str | None:
    """The field separator; None stands for any white space."""
    text = "\n".join(line.strip() for line in lines)
    for separator in ";|":
        if separator in text:
            return separator
    if re.search(r"[\d.]\s*,[ \t]|\",|,\"", text):
        return ","
    if "\t" in text and not re.search(r"\d +[-+.\d]", text):
        return "\t"
    if "," not in text or re.search(r"\d[^\S\n]+[-+.\d]", text):
        return None
    # One column with decimal commas shows in its whole numbers, which have no comma.
    counts = {line.count(",") for line in lines[:-1]}
    return None if counts == {0, 1} and "." not in text else ","


class _Parser:
    """Turns lines into numbers, and watches that one decimal mark is used throughout."""

    def __init__(self, reading: Reading, separator: str | None) -> None:
        self.reading, self.separator = reading, separator
        self.allow_text = reading.spec.columns is not None
        self.text_columns = 0
        self.names: list[str] = []
        self.faults: dict[int, str] = {}
        self.marks: dict[str, tuple[int, str]] = {}
        self._proven: set[str] = set()

    def fields(self, line: str) -> list[str]:
        fields = line.rstrip(", ").split(self.separator)
        if '"' in line and self.separator:
            with suppress(csv.Error):
                fields = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        fields = [field.strip().strip("\"'").strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def row(self, number: int, line: str) -> list[float]:
        if "." in self._proven and (values := parse_plain(line.split(self.separator))):
            return values
        fields = self.fields(line)
        return [self._value(number, column, field) for column, field in enumerate(fields)]

    def _value(self, number: int, column: int, field: str) -> float:
        value = parse_number(field.replace(",", "."))
        if value is None:
            cause = f"{excerpt(field)} is not a number" if field else "the cell is empty"
            if re.fullmatch(r"[+-]?\d{1,3}([.,'\s]\d{3})+([.,]\d+)?", field):
                cause += "; save the table without thousands separators"
            elif (column > 1 or self.names) and field[:1].isalpha() and not self.allow_text:
                name = "".join(f" {name!r}" for name in self.names[column : column + 1])
                cause += f"; to pass over the column of text{name}, choose the values by `columns`"
            fault = f"{self.reading}, line {number}, field {column + 1}: {cause}"
            if not self.allow_text and column >= self.text_columns:
                raise InputError(fault)
            self.faults.setdefault(column, fault)
            return np.nan
        for mark in ".,":
            if mark in field:
                self.marks.setdefault(mark, (number, field))
                if not _GROUPED.fullmatch(field):
                    self._proven.add(mark)
        return value

    def check_decimal_mark(self) -> None:
        if len(self.marks) == 2:
            (line, comma), (other, point) = self.marks[","], self.marks["."]
            cause = f"{comma!r} has a comma, but {point!r} in line {other} has a point"
            raise self.reading.error(f"{cause}; use one decimal mark throughout", line)
        for mark, (line, field) in self.marks.items():
            # Semicolons come from the countries where a point groups thousands.
            if mark not in self._proven and (mark == "," or self.separator == ";"):
                raise self.reading.error(
                    f"in {field!r} the {mark!r} could mark decimals or thousands; save the table "
                    "with commas between fields, decimal points and no thousands separators",
                    line,
                )


def _names_rows(parser: _Parser, heading: str, rows: list[str]) -> bool:
    """The heading of such a column is empty; R's `write.table` leaves it out, and quotes them."""
    names, cells = parser.fields(heading), [parser.fields(row) for row in rows]
    if len(names) < 1 or len({row[0] for row in cells if row and row[0]}) < len(cells):
        return False
    if len(names) == len(cells[0]):
        return names[0] in ("", "Unnamed: 0") or is_corner(heading, rows[-1])
    return len(names) + 1 == len(cells[0]) and bool(re.match(r'"[^"]*"\s*[,;]?\s*[-+.\d]', rows[0]))
