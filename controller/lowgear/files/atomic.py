"""Write a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from lowgear.errors import InputError


def check_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before long work begins, an output that has no folder or that is also an input."""
    if not os.access(path.parent, os.F_OK):
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    if os.path.realpath(path) in map(os.path.realpath, inputs):
        raise InputError(f"Writing {path} would destroy an input. Choose another output.")


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text)


@contextmanager
def replacing(path: str | Path) -> Iterator[TextIO]:
    """Yield a UTF-8 stream whose text replaces the file once the block ends without an error."""
    try:
        if Path(path).exists() and not Path(path).is_file():
            # Renaming over a device or a pipe, such as /dev/stdout, would destroy it.
            with Path(path).open("w", encoding="utf-8") as stream:
                yield stream
        else:
            with _draft_of(Path(os.path.realpath(path))) as stream:
                yield stream
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def _draft_of(target: Path) -> Iterator[TextIO]:
    draft = target.with_name(f".lowgear-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
