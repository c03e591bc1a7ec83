"""The one place that turns bytes into text, however they were saved."""

import gzip
import logging
import os
import stat
import zlib
from pathlib import Path

from bs4.dammit import UnicodeDammit

from msfem_dolfinx.core.errors import InputError

MAX_TEXT_BYTES = 2**30

_GZIP_MAGIC = b"\x1f\x8b"
# DOS's code page has a character for every byte, so the library never comes to guess by statistics.
_CODE_PAGES = ("cp1252", "cp850")

logging.getLogger("bs4.dammit").addHandler(logging.NullHandler())  # it complains of empty text


def decode_text(content: bytes) -> str:
    """The text in some bytes, such as a header or a name."""
    return _decoded(content).unicode_markup or ""


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES, comment: str | None = None) -> str:
    """The text of a file, with line feeds as line ends and no byte-order mark.

    The file may be gzipped, and in UTF-8, or in UTF-16 or UTF-32 with a byte-order mark. Anything
    else is read in a Western code page, which is right for digits and keywords in all of them.

    Args:
        max_bytes: the largest size accepted, after decompression.
        comment: the marker that starts a comment. If given, characters of a legacy code page are
            accepted only after it, since elsewhere a wrong guess would change a name.
    """
    decoded = _decoded(_read_bytes(Path(path), max_bytes))
    text, marked = decoded.unicode_markup or "", decoded.detector.sniffed_encoding
    if marked and marked != decoded.original_encoding:
        raise InputError(f"{path}: is marked as {marked.upper()}, but is damaged or cut short")
    if "\0" in text:
        raise InputError(
            f"{path}: this is a binary file, or UTF-16 without a byte-order mark; "
            "save text as UTF-8"
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    if decoded.original_encoding in _CODE_PAGES and comment is not None:
        for number, line in enumerate(text.split("\n"), start=1):
            if not line.partition(comment)[0].isascii():
                raise InputError(
                    f"{path}, line {number}: the text is not UTF-8 and its encoding cannot be "
                    "told; save the file as UTF-8"
                )
    return text.removesuffix("\x1a")  # the end-of-file mark of DOS


def _decoded(content: bytes) -> UnicodeDammit:
    """By the byte-order mark, or else in the first of these encodings that fits."""
    return UnicodeDammit(content, user_encodings=["utf-8", *_CODE_PAGES])


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    too_large = InputError(f"{path}: the text is larger than the limit of {max_bytes:,} bytes")
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            if status.st_size > max_bytes:
                raise too_large
            if file.peek(2)[:2] != _GZIP_MAGIC:
                is_regular = stat.S_ISREG(status.st_mode)
                content = file.read(status.st_size if is_regular else max_bytes + 1)
                if len(content) > max_bytes:
                    raise too_large
                return content
            with gzip.open(file) as unzipped:
                # The size that a gzip file states can be wrong, so count before keeping anything.
                if (size := unzipped.seek(max_bytes + 1)) > max_bytes:
                    raise too_large
                unzipped.seek(0)
                return unzipped.read(size)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data are damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None
