"""The one place that turns users' files into text: compression, encodings and line ends."""

from __future__ import annotations

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from lowgear.errors import InputError
from lowgear.files import limits
from lowgear.files.compression import DamagedError, unpacked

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
    b"\x04\x22\x4d\x18": "compressed with lz4. Unpack it, or use gzip, zstd, xz or bzip2",
    b"LPKSHHRH": "a binary journal. Export it with journalctl --file FILE -o json --all",
}
UNDECODED = "\ufffd"


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Yield the file's text, with every kind of line end as a newline.

    A legacy code page cannot be told from its bytes. Its letters become UNDECODED, which does
    no harm in a comment or an unused column, and which no name or number may contain.
    """
    try:
        with path.open("rb") as file:
            start, stream = unpacked(file)
            with io.TextIOWrapper(stream, _encoding_of(start, path), errors="replace") as text:
                yield text
    except DamagedError as error:
        raise InputError(f"{path}: {error}.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def read_text(path: Path) -> str:
    with open_text(path) as stream:
        text = stream.read(limits.FILE_BYTES + 1)
    if len(text) > limits.FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {limits.FILE_BYTES // 2**20} MiB.")
    return text


def _encoding_of(start: bytes, path: Path) -> str:
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {kind}.")
    if start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:257]:
        raise InputError(f"{path} is a tar archive. Unpack it, and give the files.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside most letters.
    start = start[:64]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def whole_lines(stream: TextIO, path: Path, drop: str = "") -> Iterator[str]:
    """Yield the text, less any `drop`, in large pieces, each of which ends with a newline."""
    rest = ""
    while piece := stream.read(limits.LINE_LENGTH):
        piece = rest + (piece.replace(drop, "") if drop and drop in piece else piece)
        end = piece.rfind("\n") + 1
        rest = piece[end:]
        if len(rest) > limits.LINE_LENGTH:
            raise InputError(
                f"{path} has a line longer than the limit of {limits.LINE_LENGTH:,} characters. "
                "Give a text file with one request to a line."
            )
        if end:
            yield piece[:end]
    if rest:
        yield rest + "\n"
