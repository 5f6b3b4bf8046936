"""The one place that turns users' files into text: gzip, byte-order marks, UTF-16, line ends."""

from __future__ import annotations

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

from lowgear.errors import InputError
from lowgear.fleet import limits

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    b"{\\rtf": "rich text. Save it as plain text",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    b"BZh9": "compressed with bzip2. Unpack it, or use gzip",
}
UNDECODED = "\ufffd"


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Yield the file's text, with every kind of line end as a newline.

    A legacy code page cannot be told from its bytes. Its letters become UNDECODED, which does
    no harm in a comment or an unused column, and which no name or number may contain.
    """
    try:
        with ExitStack() as stack:
            stream: io.BufferedReader | gzip.GzipFile = stack.enter_context(path.open("rb"))
            if stream.peek(2).startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            encoding = _encoding_of(stream.peek(64)[:64], path)
            yield stack.enter_context(io.TextIOWrapper(stream, encoding, errors="replace"))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is damaged or cut short ({error}).") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def _encoding_of(start: bytes, path: Path) -> str:
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {kind}.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside most letters.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def whole_lines(stream: TextIO, path: Path) -> Iterator[str]:
    """Yield the text in large pieces, each of which ends with a newline."""
    while piece := stream.read(limits.LINE_LENGTH):
        rest = stream.readline(limits.LINE_LENGTH)
        if len(rest) == limits.LINE_LENGTH:
            raise InputError(
                f"{path} has a line longer than the limit of {limits.LINE_LENGTH:,} characters. "
                "Give a text file with one request to a line."
            )
        piece += rest
        yield piece if piece.endswith("\n") else piece + "\n"
