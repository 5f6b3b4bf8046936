"""Runs a job in a child process, which never holds up the gRPC loop and can be killed."""

from __future__ import annotations

import asyncio
import ctypes
import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.connection import Connection

from lowgear.control.changes.jobs import Admit, JobResult, ProgressCallback, Replan
from lowgear.errors import LowgearError

_SPAWN = multiprocessing.get_context("spawn")  # gRPC's threads do not survive a fork
_PR_SET_PDEATHSIG = 1


async def run_job(
    job: Admit | Replan, progress: ProgressCallback | None, *, patience: float
) -> JobResult:
    """The child is ended if this is cancelled, or if it shows no progress for `patience` s."""
    os.environ["PYTHONSAFEPATH"] = "1"  # or the child would import from the working folder
    try:
        pipe, childs_end = _SPAWN.Pipe()
        with childs_end:
            child = _SPAWN.Process(target=_serve_one_job, args=(childs_end,), daemon=True)
            child.start()
    except OSError as error:
        raise LowgearError(
            f"The planning process could not be started: {error.strerror}. Nothing was changed. "
            "Check the controller's memory, and its limits on processes and open files."
        ) from error
    # The pipe blocks. A thread of its own keeps long plans from taking those of the store.
    thread = ThreadPoolExecutor(1)
    in_thread = partial(asyncio.get_running_loop().run_in_executor, thread)
    try:
        await asyncio.wait_for(in_thread(pipe.send, job), patience)
        while True:
            reply = await asyncio.wait_for(in_thread(pipe.recv), patience)
            if isinstance(reply, JobResult):
                return reply
            if isinstance(reply, LowgearError):
                raise reply
            if progress:
                progress(*reply)
    except TimeoutError as error:
        raise LowgearError(
            f"The planning process made no progress for {patience:g} s, and was ended. Nothing was "
            "changed. If this fleet is that slow to plan, raise the controller's --plan-timeout."
        ) from error
    except (EOFError, OSError) as error:
        await in_thread(child.join)
        raise LowgearError(
            f"The planning process ended with status {child.exitcode} before it was done. "
            "Nothing was changed. See the controller's log, and check that it has enough memory."
        ) from error
    finally:
        # An error keeps this frame alive, so nothing here is left to the garbage collector.
        child.kill()
        thread.submit(pipe.close)  # in turn, as a read may still be under way
        ended = in_thread(child.join)
        thread.shutdown(wait=False)
        await ended
        child.close()


def _serve_one_job(pipe: Connection) -> None:
    """Sends any number of (stage, share done), and then a JobResult or a LowgearError."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the controller's to handle
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a solver prints belongs in the log
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if sys.platform == "linux":  # this also works while a solver holds the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    job = pipe.recv()

    from lowgear.control.changes.admission import admit, replan  # too heavy for the controller

    def progress(stage: str, done: float) -> None:
        pipe.send((stage, done))

    try:
        if isinstance(job, Admit):
            pipe.send(admit(job, progress))
        else:
            from lowgear.planning.planner import plan

            pipe.send(replan(job, partial(plan, progress=progress)))
    except LowgearError as error:
        pipe.send(LowgearError(str(error)))


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
