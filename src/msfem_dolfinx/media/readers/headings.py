"""Which lines at the top of a table are headings, and not rows of values."""

import re

import numpy as np

from msfem_dolfinx.media.readers.numbers import excerpt, parse_number
from msfem_dolfinx.media.readers.reading import VALUE_KEYS, Reading

WORD = re.compile(r"[^\s,;|\"']+")
_NUMERIC = re.compile(r"[-+\N{MINUS SIGN}]?\.?\d")
_MISSING = re.compile(
    r"[+-]?(nan|inf|infinity)|n/?a|null|none|-+|\?|#N/A|#[A-Z/0]+[!?]", re.IGNORECASE
)
_GIVEN = r"\b\W{1,4}(by |value\W+)?"
# What a heading may say of the values or the grid, and the config's keys that would replace it.
_INSTRUCTIONS = {
    "factor": (rf"\b(factor|multipl\w+|scale\w*){_GIVEN}(?!1(\.0*)?(\s|$))\.?\d", VALUE_KEYS),
    "offset": (rf"\boffset{_GIVEN}(?!0(\.0*)?(\s|$))\.?\d", VALUE_KEYS),
    "log": (r"\b(log_?10|ln\b|log[\W_]*(of )?(k[xyzhv]?\b|perm|cond)|10\^[(a-z])", VALUE_KEYS),
    "nodata": (rf"\b(no_?data\w*|missing|fill\w*){_GIVEN}\.?\d", ("nodata",)),
    "spacing": (rf"\b(spacing|d[xyz]|(cell|voxel|pixel)[ _]?size){_GIVEN}\.?\d", ("spacing",)),
    "order": (r"\border\W+(?!z?yx\b)[xyz]{2}|\b[yz] (\w+ )?fastest", ("order",)),
}


def pass_over_heading(reading: Reading, number: int, line: str, is_placed: bool) -> None:
    """If the table `is_placed` by its coordinates, words on sizes and order have no bearing."""
    for name, (pattern, keys) in _INSTRUCTIONS.items():
        if re.search(pattern, line, re.I) and not (is_placed and name in ("spacing", "order")):
            place = f"{reading}, line {number}"
            reading.pass_over(name, f"says {excerpt(line.strip())}", *keys, place=place)


def is_title(line: str, last: str, below_title: bool) -> bool:
    """Whether a line is a heading. A row of numbers with a slip in it is not, and gets refused."""
    kinds = _kinds(line)
    usual = _kinds(last)
    if "n" in kinds and kinds == usual:
        return False
    if kinds.count("n") == usual.count("n") > max(1, kinds.count("t")):
        return False
    if set(kinds) == {"?"}:
        return below_title and len(kinds) > 1  # A row of units, such as `-,-,-`.
    if kinds[0] == "t":
        return len(kinds) < 3 or "t" in kinds[1:] or len(kinds) != len(usual)
    return 2 * kinds.count("t") > len(kinds)


def is_corner(line: str, last: str) -> bool:
    """Whether a line numbers the columns evenly, after the cell above the rows' names."""
    if not (match := re.match(r'(""|"?[^\W\d][^,;\t]*|)([,;\t])', line)):
        return False
    corner, separator = match[1].strip('"'), match[2]
    words = line[match.end() :].replace('"', "").rstrip(f"{separator} ").split(separator)
    labels = [parse_number(word.strip().replace(",", ".")) for word in words]
    if None in labels or len(words) != last.strip(f"{separator} ").count(separator):
        return False
    # Other numbers may be a row of values, with a gap or a slip in its first cell.
    if labels == list(range(len(labels))):
        return not corner or len(labels) > 2
    steps = np.diff(np.array(labels))
    return not corner and len(steps) > 1 and bool(np.ptp(steps) < 1e-2 * abs(steps[0]))


def _kinds(line: str) -> str:
    """A letter per word: n if it starts like a number, ? for a missing value, t for text."""
    return "".join(
        "n" if _NUMERIC.match(word) else "?" if _MISSING.fullmatch(word) else "t"
        for word in WORD.findall(line)
    )
