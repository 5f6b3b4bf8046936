"""The history and the rollout's state, in one SQLite file. Each call is one transaction."""

from __future__ import annotations

import fcntl
import hashlib
import os
import sqlite3
import threading
import uuid
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from lowgear.control.errors import StoreError
from lowgear.control.revisions.records import Deferred, Entry, Proposal, ShiftNote
from lowgear.control.revisions.usage import Usage
from lowgear.control.rollout.record import Rollout
from lowgear.control.sleep.record import HostRecord

# A store has format 1 until it records a drain, gears or a sleeping host, which a reader of
# format 1 would not keep.
FORMAT = 2
_APPLICATION_ID = int.from_bytes(b"LOWG")
# SQLite notices damage to its own structure, but not to the values in it; hence the digests.
_SCHEMA = (
    "CREATE TABLE controller (epoch TEXT NOT NULL, rollout BLOB NOT NULL, digest TEXT NOT NULL)",
    "CREATE TABLE documents (digest TEXT PRIMARY KEY, deflated BLOB NOT NULL)",
    "CREATE TABLE history (revision INTEGER PRIMARY KEY, entry BLOB NOT NULL, digest TEXT NOT NULL,"
    " fleet TEXT REFERENCES documents, policy TEXT REFERENCES documents)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    "PRAGMA user_version = 1",
)
# Each is added at the first write to it, so opening changes nothing. Older readers pass them by.
_LATER_TABLES = {
    "hosts": "name TEXT PRIMARY KEY",
    "shifts": "number INTEGER PRIMARY KEY",
    "usage": "hour INTEGER PRIMARY KEY",
    "learnt": "gears TEXT PRIMARY KEY",
}
_SHIFTS_KEPT = 10_000
_ROLLOUT, _ENTRY = TypeAdapter(Rollout), TypeAdapter(Entry)
_HOST, _NOTE, _USAGE = TypeAdapter(HostRecord), TypeAdapter(ShiftNote), TypeAdapter(Usage)
_LEARNT = TypeAdapter(list[str])
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)

T = TypeVar("T")


class DamagedStoreError(StoreError):
    """What was read is not what was written. Other records may be intact."""


class Store:
    """Calls block on the disk, and may come from any thread."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._mutex = threading.Lock()
        self._claim = _claim(path)
        self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        try:
            self.epoch = self._open()
        except StoreError:
            self.close()
            raise

    def close(self) -> None:
        with self._mutex:
            self._db.close()
            os.close(self._claim)

    def rollout(self) -> Rollout:
        return self._decode(_ROLLOUT, *self._one("SELECT rollout, digest FROM controller"))

    def last_revision(self) -> int:
        return int(self._one("SELECT coalesce(max(revision), 0) FROM history")[0])

    def entry(self, revision: int) -> Entry | None:
        rows = self._all("SELECT entry, digest FROM history WHERE revision = ?", revision)
        return self._decode(_ENTRY, *rows[0]) if rows else None

    def entries(self, limit: int | None = None) -> dict[int, Entry | None]:
        """Newest first, with None for each that is damaged."""
        query = "SELECT revision, entry, digest FROM history ORDER BY revision DESC LIMIT ?"
        found: dict[int, Entry | None] = {}
        for revision, *record in self._all(query, limit or -1):
            try:
                found[revision] = self._decode(_ENTRY, *record)
            except StoreError:
                found[revision] = None
        return found

    def proposal(self, revision: int) -> Proposal:
        """What a revision rolled out. It must be one that has a policy."""
        entry = self.entry(revision)
        if entry is None or entry.summary is None:
            raise self._damaged(f"revision {revision} is missing")
        digests = self._one("SELECT fleet, policy FROM history WHERE revision = ?", revision)
        gears = self._document(entry.gears_digest) if entry.gears_digest else b""
        return Proposal(
            self._document(digests[0]), self._document(digests[1]), entry.summary, gears=gears
        )

    def choice(self, revision: int) -> Proposal:
        """What the operator asked for at a revision, though drained servers may have put it off."""
        proposal, entry = self.proposal(revision), self.entry(revision)
        if not (deferred := entry.deferred if entry else None):
            return proposal
        policy = self._document(deferred.policy_digest)
        return replace(proposal, policy=policy, summary=deferred.summary)

    def operators_choice(self, revision: int) -> int:
        """The push or roll-back that a revision is, or that it was re-planned from."""
        entry = self.entry(revision)
        if entry and entry.action in ("replan", "drain", "undrain"):
            base = entry.summary.base if entry.summary else 0
            return base or self.choice_before(revision)
        return revision

    def choice_before(self, revision: int) -> int:
        """The last push or roll-back that took effect before a revision, or 0.

        It reads no more than it must, so damage to a pause or an older entry does not matter.
        """
        query = (
            "SELECT entry, digest FROM history WHERE revision < ? AND policy IS NOT NULL"
            " ORDER BY revision DESC LIMIT 1"
        )
        while rows := self._all(query, revision):
            entry = self._decode(_ENTRY, *rows[0])
            if entry.action in ("push", "rollback") and entry.outcome == "applied":
                return entry.revision
            revision = entry.revision
        return 0

    def append(
        self,
        entry: Entry,
        proposal: Proposal | None,
        rollout: Rollout,
        concluded: Entry | None = None,
    ) -> None:
        documents = (proposal.fleet, proposal.policy) if proposal else ()
        with self._transaction():
            fleet, policy = [self._keep(document) for document in documents] or (None, None)
            if proposal and (chosen := proposal.chosen):
                entry = replace(entry, deferred=Deferred(self._keep(chosen.policy), chosen.summary))
            if proposal and proposal.gears:
                entry = replace(entry, gears_digest=self._keep(proposal.gears))
            if proposal and (proposal.summary.conditions.drained or proposal.gears):
                self._db.execute(f"PRAGMA user_version = {FORMAT}")
            self._db.execute(
                "INSERT INTO history VALUES (?, ?, ?, ?, ?)",
                (entry.revision, *_encode(_ENTRY, entry), fleet, policy),
            )
            self._set_rollout(rollout, concluded)

    def update(self, rollout: Rollout, concluded: Entry | None = None) -> None:
        """Record a step, and with it the outcome of a revision if that is now known."""
        with self._transaction():
            self._set_rollout(rollout, concluded)

    def add_shift(self, note: ShiftNote, rollout: Rollout | None) -> None:
        """Without a rollout, it is only a note."""
        with self._writing_to("shifts"):
            number = self._put("shifts", None, _NOTE, note)
            self._db.execute("DELETE FROM shifts WHERE number <= ?", (number - _SHIFTS_KEPT,))
            if rollout:
                self._set_rollout(rollout, None)

    def shifts(self, limit: int | None = None) -> list[ShiftNote]:
        """Newest first."""
        query = "SELECT record, digest FROM shifts ORDER BY number DESC LIMIT ?"
        rows = self._from("shifts", query, limit or -1)
        return [note for row in rows if (note := self._if_intact(_NOTE, *row))]

    def hosts(self) -> dict[str, HostRecord]:
        rows = self._from("hosts", "SELECT name, record, digest FROM hosts")
        return {name: self._decode(_HOST, *record) for name, *record in rows}

    def set_hosts(self, changed: Mapping[str, HostRecord]) -> None:
        with self._writing_to("hosts"):
            self._db.execute(f"PRAGMA user_version = {FORMAT}")
            for name, record in changed.items():
                self._put("hosts", name, _HOST, record)

    def learnt(self, gears: bytes) -> list[str]:
        """The rule's memory of each set of those gears. It can start anew if that is lost."""
        rows = self._from(
            "learnt", "SELECT record, digest FROM learnt WHERE gears = ?", _digest(gears)
        )
        return (self._if_intact(_LEARNT, *rows[0]) if rows else None) or []

    def set_learnt(self, gears: bytes, memories: list[str]) -> None:
        with self._writing_to("learnt"):
            self._db.execute("DELETE FROM learnt")
            self._put("learnt", _digest(gears), _LEARNT, memories)

    def usage(self, first_hour: int) -> dict[int, Usage]:
        """By hour since 1970, oldest first."""
        query = "SELECT hour, record, digest FROM usage WHERE hour >= ? ORDER BY hour"
        rows = self._from("usage", query, first_hour)
        return {hour: self._if_intact(_USAGE, *row) or Usage() for hour, *row in rows}

    def add_usage(self, by_hour: Mapping[int, Usage]) -> None:
        with self._writing_to("usage"):
            for hour, usage in by_hour.items():
                query = "SELECT record, digest FROM usage WHERE hour = ?"
                row = self._db.execute(query, (hour,)).fetchone()
                earlier = self._if_intact(_USAGE, *row) if row else None
                self._put("usage", hour, _USAGE, earlier.plus(usage) if earlier else usage)

    def _from(self, table: str, query: str, *values: object) -> list[Sequence[Any]]:
        is_there = self._all("SELECT 1 FROM sqlite_master WHERE name = ?", table)
        return self._all(query, *values) if is_there else []

    @contextmanager
    def _writing_to(self, table: str) -> Iterator[None]:
        with self._transaction():
            columns = f"{_LATER_TABLES[table]}, record BLOB NOT NULL, digest TEXT NOT NULL"
            self._db.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns})")
            yield

    def _put(self, table: str, key: object, adapter: TypeAdapter[T], value: T) -> int:
        row = key, *_encode(adapter, value)
        return self._db.execute(f"REPLACE INTO {table} VALUES (?, ?, ?)", row).lastrowid or 0

    def _open(self) -> str:
        # EXTRA also syncs the folder, without which a power cut could undo the last commit.
        self._all("PRAGMA synchronous = EXTRA")
        if self._one("PRAGMA page_count")[0] == 0:
            self._create()
        if self._one("PRAGMA application_id")[0] != _APPLICATION_ID:
            raise StoreError(f"{self.path} is another program's database. Choose another --store.")
        if (found := self._one("PRAGMA user_version")[0]) > FORMAT:
            raise StoreError(
                f"The store {self.path} has format {found}, and this Lowgear reads up to "
                f"{FORMAT}. Upgrade Lowgear."
            )
        if (verdict := self._one("PRAGMA quick_check(1)")[0]) != "ok":
            raise self._damaged(" ".join(verdict.split()))
        return str(self._one("SELECT epoch FROM controller")[0])

    def _create(self) -> None:
        with self._transaction():
            for statement in _SCHEMA:
                self._db.execute(statement)
            first = uuid.uuid4().hex, *_encode(_ROLLOUT, Rollout())
            self._db.execute("INSERT INTO controller VALUES (?, ?, ?)", first)

    def _set_rollout(self, rollout: Rollout, concluded: Entry | None) -> None:
        self._db.execute(
            "UPDATE controller SET rollout = ?, digest = ?", _encode(_ROLLOUT, rollout)
        )
        if concluded:
            self._db.execute(
                "UPDATE history SET entry = ?, digest = ? WHERE revision = ?",
                (*_encode(_ENTRY, concluded), concluded.revision),
            )

    def _keep(self, document: bytes) -> str:
        digest = _digest(document)
        if not self._db.execute("SELECT 1 FROM documents WHERE digest = ?", (digest,)).fetchone():
            row = digest, zlib.compress(document, 1)
            self._db.execute("INSERT INTO documents VALUES (?, ?)", row)
        return digest

    def _document(self, digest: str) -> bytes:
        (deflated,) = self._one("SELECT deflated FROM documents WHERE digest = ?", digest)
        try:
            return self._intact(zlib.decompress(deflated), digest)
        except (zlib.error, TypeError) as error:
            raise self._damaged("a fleet or a policy in it cannot be unpacked") from error

    def _decode(self, adapter: TypeAdapter[T], data: bytes, digest: str) -> T:
        try:
            return adapter.validate_json(self._intact(data, digest))
        except ValidationError as error:
            raise self._damaged("a record in it cannot be read") from error

    def _if_intact(self, adapter: TypeAdapter[T], data: bytes, digest: str) -> T | None:
        """For records that the fleet can run without."""
        try:
            return self._decode(adapter, data, digest)
        except DamagedStoreError:
            return None

    def _intact(self, data: object, digest: str) -> bytes:
        if not isinstance(data, bytes) or _digest(data) != digest:
            raise self._damaged("a record in it does not match its checksum")
        return data

    def _one(self, query: str, *values: object) -> Sequence[Any]:
        rows = self._all(query, *values)
        if not rows:
            raise self._damaged("a record is missing")
        return rows[0]

    def _all(self, query: str, *values: object) -> list[Sequence[Any]]:
        with self._access("read"):
            return self._db.execute(query, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._access("write"), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextmanager
    def _access(self, verb: str) -> Iterator[None]:
        try:
            with self._mutex:
                yield
        except UnicodeDecodeError as error:
            raise self._damaged("its schema cannot be read") from error
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF in _DAMAGE:
                raise self._damaged(str(error)) from error
            raise StoreError(
                f"Cannot {verb} the store {self.path}: {error}. Nothing in it was changed. "
                "Free some space, or repair the disk or its permissions."
            ) from error

    def _damaged(self, cause: str) -> StoreError:
        return DamagedStoreError(
            f"The store {self.path} is damaged: {cause}. It was left as it is, and agents keep "
            "their assignments. To go on, move it aside and push again."
        )


def _claim(path: Path) -> int:
    """Keep other controllers out, and make the file private if it is new."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = os.open(f"{path.resolve()}.lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise _cannot_open(path, error) from error
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    except OSError as error:
        os.close(lock)
        raise _cannot_open(path, error) from error
    return lock


def _cannot_open(path: Path, error: OSError) -> StoreError:
    if isinstance(error, BlockingIOError):
        return StoreError(f"Another controller is using the store {path}. Stop that one first.")
    return StoreError(f"Cannot open the store {path}: {error.strerror}. Check --store.")


def _encode(adapter: TypeAdapter[T], value: T) -> tuple[bytes, str]:
    data = adapter.dump_json(value)
    return data, _digest(data)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
