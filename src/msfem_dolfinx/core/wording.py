"""The wording shared by the messages about bad input."""

import difflib
from collections.abc import Iterable, Mapping

COMMA_HINT = "inside { } or [ ], a formula with commas needs quotes"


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


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"
