"""The child process, from the controller's side."""

import asyncio
import threading

import psutil
import pytest

from lowgear.control.changes.jobs import Admit
from lowgear.control.changes.planner_process import run_job
from lowgear.errors import LowgearError


def test_a_failed_job_leaves_no_thread_and_no_open_file_while_its_error_is_held():
    def fail():
        with pytest.raises(LowgearError, match="no progress") as caught:
            asyncio.run(run_job(Admit(b""), None, patience=0.001))
        return caught

    fail()  # the first child also starts multiprocessing's resource tracker, which stays
    threads, files = set(threading.enumerate()), psutil.Process().num_fds()
    held = fail()
    for thread in set(threading.enumerate()) - threads:
        thread.join(5)
        assert not thread.is_alive(), held
    assert psutil.Process().num_fds() <= files
