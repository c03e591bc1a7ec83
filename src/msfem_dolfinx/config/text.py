"""The one place that turns a text file into a string, however it was saved."""

import codecs
import gzip
import os
import stat
import zlib
from pathlib import Path

from msfem_dolfinx.core.errors import InputError

MAX_TEXT_BYTES = 2**30

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 2**20
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Which of the first four bytes are zero when a wide encoding starts with Latin characters.
_ZERO_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES, comment: str | None = None) -> str:
    """The text of a file, with line feeds as line ends and no byte-order mark.

    The file may be gzipped, and in UTF-8, UTF-16 or UTF-32. Anything else is taken for a legacy
    code page and read as Windows-1252, which is right for digits and keywords in all of them.

    Args:
        max_bytes: the largest size accepted, after decompression.
        comment: the marker that starts a comment. If given, characters of a legacy code page are
            accepted only after it, since elsewhere a wrong guess would change a name.
    """
    text, is_legacy = _decode(_read_bytes(Path(path), max_bytes), path)
    if "\0" in text:
        raise InputError(f"{path}: this is a binary file, not text")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "")
    if is_legacy and comment is not None:
        for number, line in enumerate(text.split("\n"), start=1):
            if not line.partition(comment)[0].isascii():
                raise InputError(
                    f"{path}, line {number}: the text is not UTF-8 and its encoding cannot be "
                    "told; save the file as UTF-8"
                )
    return text.removesuffix("\x1a")  # the end-of-file mark of DOS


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
                size = 0
                while chunk := unzipped.read(_CHUNK_BYTES):
                    size += len(chunk)
                    if size > max_bytes:
                        raise too_large
                unzipped.seek(0)
                return unzipped.read(size)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data are damaged or cut short ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None


def _decode(content: bytes, path: str | Path) -> tuple[str, bool]:
    """The text, and whether it is in a legacy code page."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    zeros = tuple(byte == 0 for byte in content[:4])
    encoding = marked or next((name for key, name in _ZERO_PATTERNS.items() if key == zeros), None)
    try:
        return content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(
                f"{path}: the file is marked as {marked.upper()}, but byte {error.start} is not "
                "valid in that encoding"
            ) from None
        return content.decode("cp1252", errors="replace"), True
