"""Which lines at the top of a table are headings, and not rows of values."""

from __future__ import annotations

import re

import numpy as np

from msfem_dolfinx.media.readers.numbers import parse_number

WORD = re.compile(r"[^\s,;|\"']+")
_NUMERIC = re.compile(r"[-+\N{MINUS SIGN}]?\.?\d")
_MISSING = re.compile(
    r"[+-]?(nan|inf|infinity)|n/?a|null|none|-+|\?|#N/A|#[A-Z/0]+[!?]", re.IGNORECASE
)
# A heading that may change what the values or the grid mean.
INSTRUCTION = re.compile(
    r"(?i)\b(factor|multipl\w+|scale\w*|offset|no_?data\w*|missing|fill\w*|spacing|d[xyz]"
    r"|(cell|voxel|pixel)[ _]?size)\b\W{1,4}(by |value\W+)?\.?\d"
    r"|\blog(10)?\b|\bln\b|\b1e-?\d|10\^|\border\W+[xyz]{2}|[xyz] (\w+ )?fastest"
)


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
