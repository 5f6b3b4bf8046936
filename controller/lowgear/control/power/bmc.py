"""Makes each call to a BMC in a process of its own, which runs this module.

The libraries block, retry for minutes, keep threads and global state, and log addresses. A process
can be killed, and its log thrown away. It gets its settings through a pipe.
"""

from __future__ import annotations

import importlib
import json
import os
import signal
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

from lowgear.control.power.interface import BusyError, WakeError

_BUSY = os.EX_TEMPFAIL
_REFUSED = os.EX_UNAVAILABLE
_ENVIRONMENT = {"no_proxy": "*"}  # a proxy that is meant for the web must not see the passwords


@dataclass(frozen=True, repr=False)
class Bmc:
    protocol: str  # a module of this package, with a function `power_on`
    settings: Mapping[str, object]
    seconds: float

    async def __call__(self) -> None:
        from lowgear.control.power.process import run_process  # which the child can do without

        arguments = [sys.executable, "-P", "-m", __name__]
        question = json.dumps([self.protocol, self.settings, self.seconds]).encode()
        try:
            status, answer = await run_process(arguments, _ENVIRONMENT, self.seconds, question)
        except TimeoutError:
            raise WakeError(f"the BMC did not answer within {self.seconds:g} s") from None
        except OSError as error:
            raise WakeError(
                f"no process could be started for the call ({error.strerror})"
            ) from None
        if status in (_BUSY, _REFUSED):
            raise (BusyError if status == _BUSY else WakeError)(answer.decode())
        if status:
            raise WakeError(f"the process that calls the BMC ended with status {status}")


def _serve_one_call() -> NoReturn:
    answer = os.dup(1)
    os.dup2(2, 1)  # what a library prints is no part of the answer
    protocol, settings, seconds = json.load(sys.stdin)
    signal.alarm(int(seconds) + 2)  # in case the parent has died
    status, text = 0, ""
    try:
        importlib.import_module(f"{__package__}.{protocol}").power_on(seconds=seconds, **settings)
    except WakeError as error:
        status, text = _BUSY if isinstance(error, BusyError) else _REFUSED, str(error)
    except Exception as error:  # its text may hold an address
        status, text = _REFUSED, f"the call to the BMC failed with {type(error).__name__}"
    os.write(answer, text.encode())
    os._exit(status)  # without waiting for a library's threads


if __name__ == "__main__":
    _serve_one_call()
