"""A small process that cleans up after an emulation whose own process was killed.

It leads the process group that holds everything the emulation starts, and waits for the end of
its standard input. The kernel brings that about however the other end dies.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import psutil

GRACE = 3.0  # seconds that each signal gets


def sweep(group: int, folder: Path) -> None:
    """End every other process of the group, and then remove the folder."""
    for signal_number in (signal.SIGTERM, signal.SIGKILL):
        deadline = time.monotonic() + GRACE
        signalled: set[int] = set()
        while (members := _living_members(group)) and time.monotonic() < deadline:
            for pid in members - signalled:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal_number)
                    os.kill(pid, signal.SIGCONT)  # a sleeping host's agent is frozen
            signalled |= members
            time.sleep(0.02)
    shutil.rmtree(folder, ignore_errors=True)


def _living_members(group: int) -> set[int]:
    members = set()
    for pid in psutil.pids():
        with contextlib.suppress(OSError, psutil.Error):
            # Pid 0 is the kernel on a Mac, but means "this process" to getpgid.
            ours = pid not in (0, os.getpid()) and os.getpgid(pid) == group
            if ours and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                members.add(pid)
    return members


if __name__ == "__main__":
    # The kernel hangs up on an orphaned group if any member of it is stopped.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    sys.stdin.read()
    sweep(os.getpid(), Path(sys.argv[1]))
