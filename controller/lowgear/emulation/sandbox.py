"""A scratch folder and a set of processes that are all gone afterwards, however it ends."""

from __future__ import annotations

import os
import secrets
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from lowgear.emulation.cleanup import sweep
from lowgear.errors import LowgearError
from lowgear_proto.file_limit import raise_file_limit

MAX_FOLDER_BYTES = 76  # a Mac allows 103 for the path of a Unix socket
START_SECONDS = 120
# Settings that are meant for the operator's real fleet.
_NOT_INHERITED = {"LOWGEAR_CONTROLLER", "LOWGEAR_CA", "LOWGEAR_CERT", "LOWGEAR_KEY"}


class EmulationError(LowgearError):
    """The emulation could not go on."""


@dataclass(frozen=True)
class Program:
    title: str  # for messages, such as "the controller"
    module: str | None  # Python's. With None, the arguments are the whole command
    arguments: Sequence[str]
    log: Path
    working_folder: Path | None = None

    @property
    def command(self) -> Sequence[str]:
        return _python(self.module, *self.arguments) if self.module else self.arguments


@dataclass(frozen=True)
class Child:
    program: Program
    process: subprocess.Popen[bytes]

    def describe_exit(self) -> str:
        code = self.process.returncode
        if code < 0:
            return f"{self.program.title} was ended by a signal ({signal.strsignal(-code)})."
        log_tail = self.program.log.read_text(errors="replace").splitlines()[-8:]
        return "\n  ".join([f"{self.program.title} exited with status {code}.", *log_tail])


class Sandbox:
    def __init__(self, folder: Path, cleaner: subprocess.Popen[bytes]) -> None:
        self.folder = folder
        self._cleaner = cleaner
        self._children: list[Child] = []

    def start(self, program: Program) -> Child:
        environment = {k: v for k, v in os.environ.items() if k not in _NOT_INHERITED}
        with program.log.open("ab") as log, _explaining(program):
            process = subprocess.Popen(
                program.command,
                cwd=program.working_folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment | {"TMPDIR": str(self.folder)},
                process_group=self._cleaner.pid,
            )
        self._children.append(Child(program, process))
        return self._children[-1]

    def check(self) -> None:
        """Raise EmulationError if any process has ended."""
        if self._cleaner.poll() is not None:
            raise EmulationError("The emulation stopped: its clean-up process was ended.")
        for child in self._children:
            if child.process.poll() is not None:
                raise EmulationError(f"The emulation stopped: {child.describe_exit()}")

    def close(self) -> None:
        # The clean-up process goes last: if this is interrupted, it finishes the job.
        sweep(self._cleaner.pid, self.folder)
        self._cleaner.communicate()
        for child in self._children:
            child.process.wait()


@contextmanager
def open_sandbox() -> Iterator[Sandbox]:
    """The clean-up process starts before the folder exists, so that nothing can be left behind."""
    raise_file_limit()
    folder = _name_folder()
    cleaner = subprocess.Popen(
        _python("lowgear.emulation.cleanup", str(folder)),
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        process_group=0,
    )
    sandbox = Sandbox(folder, cleaner)
    try:
        folder.mkdir(mode=0o700)
        yield sandbox
    finally:
        sandbox.close()


@contextmanager
def _explaining(program: Program) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"{program.command[0]}: {error.strerror}"
        raise EmulationError(f"Cannot start {program.title} ({cause}).") from error


def _python(module: str, *arguments: str) -> list[str]:
    # -P: a file in the operator's working directory must not stand in for a module.
    return [sys.executable, "-P", "-m", module, *arguments]


def _name_folder() -> Path:
    name = f"lowgear-{secrets.token_hex(5)}"
    folder = Path(tempfile.gettempdir(), name)
    return folder if len(bytes(folder)) <= MAX_FOLDER_BYTES else Path("/tmp", name)
