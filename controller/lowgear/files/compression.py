"""Compressed streams, told by their first bytes, so that a pipe is as good as a file."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_FORMATS: dict[str, tuple[bytes, Callable[[Any], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", zstd.open),  # or a skippable frame
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)", bz2.open),
}
_DEEPEST = 4
_START_BYTES = 512


class DamagedError(Exception):
    """A compressed stream cannot be unpacked."""


class _Resumed(io.RawIOBase):
    """A stream whose start has been looked at. A pipe cannot seek, and may not peek far enough."""

    def __init__(self, stream: io.BufferedIOBase, compression: str | None) -> None:
        self._stream, self._compression = stream, compression
        self.start = self._unread = self._read(_START_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer) -> int:
        view = memoryview(buffer)
        data = self._unread[: len(view)] or self._read(len(view))
        self._unread = self._unread[len(data) :]
        view[: len(data)] = data
        return len(data)

    def _read(self, size: int) -> bytes:
        try:
            return self._stream.read(size)
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
            if self._compression is None or getattr(error, "errno", None):
                raise
            cause = f"the {self._compression} file is damaged or cut short ({error})"
            raise DamagedError(cause) from error


def unpacked(file: io.BufferedIOBase) -> tuple[bytes, io.BufferedReader]:
    """The first bytes of what the file holds, and a stream of it all."""
    stream = _Resumed(file, None)
    for _ in range(_DEEPEST):
        for name, (magic, unpack) in _FORMATS.items():
            if re.match(magic, stream.start):
                stream = _Resumed(unpack(io.BufferedReader(stream)), name)
                break
    return stream.start, io.BufferedReader(stream)
