"""The child process behind jobs.py: one job in, progress and a verdict out."""

from __future__ import annotations

import ctypes
import os
import pickle
import signal
import sys
import threading
from functools import partial

from lowgear.control.changes.jobs import LENGTH, Admit, frame
from lowgear.errors import LowgearError

_PR_SET_PDEATHSIG = 1


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the controller's to handle
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # solvers print
    try:
        sys.stdin.buffer.read(LENGTH.size)
        job = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        return  # the controller died while it spoke
    _die_with_parent()

    def send(message: object) -> None:
        replies.write(frame(message))
        replies.flush()

    from lowgear.control.changes.admission import (
        admit,
        replan,
    )  # slow, so only now that we cannot linger

    def progress(stage: str, done: float) -> None:
        send((stage, done))

    try:
        if isinstance(job, Admit):
            send(admit(job, progress))
        else:
            from lowgear.planning.planner import plan

            send(replan(job, partial(plan, progress=progress)))
    except LowgearError as error:
        send(LowgearError(str(error)))


def _die_with_parent() -> None:
    def wait_for_end_of_input() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=wait_for_end_of_input, daemon=True).start()
    if sys.platform == "linux":  # also works while a solver holds the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


if __name__ == "__main__":
    main()
