"""Reads who is drained from a store whose controller may be running, hung or dead.

It writes nothing beside the store and takes no claim on it, so it also works on a full disk.
"""

from __future__ import annotations

import hashlib
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from lowgear.control.errors import StoreError
from lowgear.control.revisions.records import Entry
from lowgear.control.store.sqlite import FORMAT

_ENTRY = TypeAdapter(Entry)
_MEMORY = Path("/dev/shm")


def drained_servers(path: Path) -> frozenset[str]:
    """While a rollout may yet be rolled back, those of both its sides."""
    try:
        path.stat()  # for a clearer reason than SQLite's. Closing the file would drop its locks
        try:
            return _read(path, "ro")
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", 0) != sqlite3.SQLITE_READONLY_ROLLBACK:
                raise
            return _read_recovered_copy(path.resolve())
    except OSError as error:
        raise StoreError(f"Cannot read the store {path}: {error.strerror}.") from error
    except (ValidationError, UnicodeDecodeError) as error:
        raise StoreError(f"Cannot read the store {path}: a record in it is damaged.") from error
    except (sqlite3.Error, ValueError) as error:
        raise StoreError(f"Cannot read the store {path}: {error}.") from error


def _read_recovered_copy(path: Path) -> frozenset[str]:
    """The controller died halfway through a write, which only a writer can undo."""
    with tempfile.TemporaryDirectory(dir=_MEMORY if _MEMORY.is_dir() else None) as folder:
        copy = Path(folder, "store")
        # The journal first: if a new controller recovers meanwhile, it undoes the same pages.
        shutil.copyfile(f"{path}-journal", f"{copy}-journal")
        shutil.copyfile(path, copy)
        return _read(copy, "rw")


def _read(path: Path, mode: str) -> frozenset[str]:
    drained: frozenset[str] = frozenset()
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode={mode}", uri=True)) as db:
        if db.execute("PRAGMA user_version").fetchone()[0] > FORMAT:
            raise ValueError("a later Lowgear wrote it")
        query = "SELECT entry, digest FROM history WHERE policy IS NOT NULL ORDER BY revision DESC"
        for data, digest in db.execute(query):
            if not isinstance(data, bytes) or hashlib.sha256(data).hexdigest() != digest:
                raise ValueError("a record in it is damaged")
            entry = _ENTRY.validate_json(data)
            if entry.summary and entry.outcome != "rolled back":
                drained |= entry.summary.conditions.drained
                if entry.outcome != "rolling out":
                    break
    return drained
