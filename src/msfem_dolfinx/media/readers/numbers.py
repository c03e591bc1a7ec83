"""Numbers as programs and people write them."""

import re

# Fortran writes exponents with D, and drops the letter before a three-digit one.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?")
_SPECIAL = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)


def parse_number(text: str) -> float | None:
    """The value of a number written with a decimal point, or None if `text` is not one."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if (match := _NUMBER.fullmatch(text)) and (match[3] is None or "." in match[1]):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(text) if _SPECIAL.fullmatch(text) else None


def parse_plain(fields: list[str]) -> list[float] | None:
    """The quick way through the usual line: its values, or None if it needs a closer look."""
    try:
        values = list(map(float, fields))
    except ValueError:
        return None
    return None if "_" in "".join(fields) else values


def excerpt(text: str) -> str:
    """A piece of a file, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "...")
