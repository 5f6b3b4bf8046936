"""The agent's state directory: small versioned JSON files that survive a crash or a full disk."""

from __future__ import annotations

import fcntl
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from lowgear_agent.errors import AgentError, naming_shortage, shortage

FORMAT = 1
T = TypeVar("T")


@dataclass(frozen=True)
class StateFile:
    path: Path
    if_damaged: str = "Move it aside and start again."

    def read(self, parse: Callable[[dict[str, Any]], T]) -> T | None:
        """What `parse` makes of the file, or None if there is none."""
        try:
            document = json.loads(self.path.read_bytes())
            if document["format"] > FORMAT:
                raise AgentError(
                    f"{self.path} has format {document['format']}, and this agent reads format "
                    f"{FORMAT}. Upgrade lowgear-agent."
                )
            return parse(document)
        except FileNotFoundError:
            return None
        except OSError as error:
            reason = shortage(error) or f"Cannot read {self.path}: {error.strerror}."
            raise AgentError(reason) from error
        except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise AgentError(f"{self.path} is damaged ({cause}). {self.if_damaged}") from error

    def write(self, document: Mapping[str, object]) -> None:
        """Replace the file, on disk before this returns. A failure leaves the old one."""
        draft = self.path.with_suffix(".new")
        try:
            with draft.open("w", encoding="ascii") as file:
                json.dump({"format": FORMAT, **document}, file, indent=1)
                file.write("\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
            directory = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            raise AgentError(
                shortage(error)
                or f"Cannot write {self.path}: {error.strerror}. "
                "Make room on that disk, or make the directory writable."
            ) from error

    def remove(self) -> None:
        try:
            self.path.unlink(missing_ok=True)
        except OSError as error:
            raise AgentError(f"Cannot remove {self.path}: {error.strerror}.") from error


def lock_directory(path: Path) -> int | None:
    """Lock a directory until the returned descriptor is closed; None if someone else has.

    The kernel drops the lock with its process, so even a killed agent leaves none behind.
    """
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


@contextmanager
def holding(state_dir: Path) -> Iterator[None]:
    """Make the state directory, and keep other agents out of it."""
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        with naming_shortage():
            descriptor = lock_directory(state_dir)
    except OSError as error:
        raise AgentError(
            f"Cannot use {state_dir} for the agent's state: {error.strerror}. "
            "Run as root, or choose another --state-dir."
        ) from error
    if descriptor is None:
        raise AgentError(
            f"Another agent is running with the state in {state_dir}. "
            "Stop it first, or give each agent its own --state-dir."
        )
    try:
        yield
    finally:
        os.close(descriptor)
