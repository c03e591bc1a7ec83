"""The numbers of a delimited text file, however a spreadsheet or a script saved them."""

from __future__ import annotations

import csv
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.readers.headings import INSTRUCTION, WORD, is_corner, is_title
from msfem_dolfinx.media.readers.numbers import excerpt, parse_number, parse_plain
from msfem_dolfinx.media.readers.volume import check_loadable

_LINE = re.compile(r"(.*)\n?")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#+(?:[,;]|$))|%|//|--(?![\d.])|!)")
_LONGEST_ROW = 1 << 20
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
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
        notes: How the file was read.
        warnings: About headings and comments that may bear on the values.
    """

    values: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    header: tuple[str, ...]
    maybe_decimal: bool
    faults: dict[int, str]
    skipped: tuple[int, ...]
    has_row_names: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def parse_table(
    path: Path, allow_text: bool = False, text: str | None = None, start: int | None = None
) -> NumberRows:
    """Read every number, or raise InputError with the line that stands in the way.

    With `allow_text`, other cells become NaN; the caller must check `faults` for what it uses.
    A format with a header of its own gives the file's `text`, and the `start` lines to pass over.
    """
    text = read_text(path) if text is None else text
    if start is not None:
        text = "\n" * start + "".join(text.split("\n", start)[start:])
    last = text[-_LONGEST_ROW:].rstrip(" \t\n,;").rpartition("\n")[2]
    titles: list[tuple[int, str]] = []
    for number, line in _lines(text):
        if start is not None or not (is_title(line, last, bool(titles)) or is_corner(line, last)):
            break
        titles.append((number, line))
    else:
        raise InputError(f"{path}: holds no rows of numbers")
    opening = [line for _, line in islice(_lines(text), len(titles), len(titles) + 1000)]
    separator = _separator(opening)
    parser = _Parser(path, separator, allow_text)
    has_row_names = bool(titles) and _names_rows(parser, titles[-1][1], opening)
    parser.text_columns = int(has_row_names)
    values, widths, lines = array("d"), array("q"), array("q")
    for number, line in islice(_lines(text), len(titles), None):
        if row := parser.row(number, line):
            values.extend(row)
            widths.append(len(row))
            lines.append(number)
            check_loadable(path, len(values))
    parser.check_decimal_mark()

    headings = [tuple(parser.fields(line)) for _, line in titles] or [()]
    header = next((names for names in headings if len(names) == widths[0] > 1), headings[-1])
    above = text.split("\n", lines[0])[start or 0 : lines[0] - 1]
    if not titles and above:  # NumPy's savetxt makes the header a comment.
        names = tuple(parser.fields(above[-1].lstrip("#%/! \t")))
        header = names if len(names) == widths[0] > 1 else header
    if has_row_names:
        header = ("", *headings[-1])[-widths[0] :]
    if separator == "," and not parser.marks:
        _refuse_split_decimals(path, opening, lines[0], widths[0] == 2 * len(header) > 2)
    mark = ", with decimal commas" if parser.marks.get(",") else ""
    notes = [f"table: {len(widths):,} rows, separated by {_SEPARATORS[separator]}{mark}"]
    notes += [f"line {number} skipped as a heading: {excerpt(line)}" for number, line in titles[:3]]
    pairs = separator == "," and len(header) != 2 and all(map(_is_pair, opening))
    return NumberRows(
        np.frombuffer(values),
        np.array(widths),
        np.array(lines),
        header,
        pairs,
        parser.faults,
        tuple(number for number, _ in titles),
        has_row_names,
        tuple(notes),
        tuple(
            f"{path}, line {number}: {excerpt(line.strip())} is not applied."
            for number, line in enumerate(above[:100], start=(start or 0) + 1)
            if INSTRUCTION.search(line)
        ),
    )


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines without comments and blank rows."""
    for number, match in enumerate(_LINE.finditer(text), start=1):
        line = match[1]
        if line[:1].isdigit() or (WORD.search(line) and not _COMMENT.match(line)):
            yield number, line.partition(" #")[0] if " # " in line else line


def _names_rows(parser: _Parser, heading: str, rows: list[str]) -> bool:
    """The heading of such a column is empty; R's `write.table` leaves it out, and quotes them."""
    names, cells = parser.fields(heading), [parser.fields(row) for row in rows]
    if len(names) < 1 or len({row[0] for row in cells if row and row[0]}) < len(cells):
        return False
    if len(names) == len(cells[0]):
        return names[0] in ("", "Unnamed: 0") or is_corner(heading, rows[-1])
    return len(names) + 1 == len(cells[0]) and bool(re.match(r'"[^"]*"\s*[,;]?\s*[-+.\d]', rows[0]))


def _refuse_split_decimals(path: Path, rows: list[str], line: int, twice_header: bool) -> None:
    if twice_header or any(re.search(r"\d,0\d", row) for row in rows):
        raise InputError(
            f"{path}, from line {line}: commas seem to mark decimals or thousands as well as to "
            "separate fields; use decimal points, or semicolons between fields"
        )


def _is_pair(line: str) -> bool:
    return re.fullmatch(r"\s*[+-]?\d+,\d+([eEdD][+-]?\d+)?\s*", line) is not None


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

    def __init__(self, path: Path, separator: str | None, allow_text: bool) -> None:
        self.path, self.separator, self.allow_text = path, separator, allow_text
        self.text_columns = 0
        self.faults: dict[int, str] = {}
        self.marks: dict[str, tuple[int, str]] = {}
        self._proven: set[str] = set()

    def fields(self, line: str) -> list[str]:
        if '"' in line and self.separator:
            try:
                fields = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
            except csv.Error:
                fields = [line]
        else:
            fields = line.split(self.separator)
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
            elif column > 1 and field[:1].isalpha() and not self.allow_text:
                cause += "; to pass over a column of text, choose the values by `columns`"
            fault = f"{self.path}, line {number}, field {column + 1}: {cause}"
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
            raise InputError(
                f"{self.path}, line {line}: {comma!r} has a comma, but {point!r} in line {other} "
                "has a point; use one decimal mark and no thousands separators"
            )
        for mark, (line, field) in self.marks.items():
            # Semicolons come from the countries where a point groups thousands.
            if mark not in self._proven and (mark == "," or self.separator == ";"):
                raise InputError(
                    f"{self.path}, line {line}: in {field!r} the {mark!r} could mark decimals or "
                    "thousands; save the table with commas between fields, decimal points and no "
                    "thousands separators"
                )
