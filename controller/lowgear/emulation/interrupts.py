"""Ctrl-C and SIGTERM, taken so that neither is ever lost."""

from __future__ import annotations

import asyncio
import signal
from collections.abc import Iterator
from contextlib import contextmanager


class Interrupts:
    """An exception from a signal handler can be swallowed, as it is during an import or while
    Numba compiles. So each signal is also counted, and long work calls `check`."""

    def __init__(self) -> None:
        self.received = 0
        self.tolerated = 0  # this many only ask for an orderly end

    @property
    def aborted(self) -> bool:
        return self.received > self.tolerated

    def check(self) -> None:
        if self.aborted:
            raise InterruptedError

    def take(self, *_: object) -> None:
        self.received += 1
        if self.aborted and not _in_event_loop():
            raise KeyboardInterrupt


def _in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


@contextmanager
def taking_interrupts() -> Iterator[Interrupts]:
    """Whatever an interrupt turns into on its way out, it leaves here as KeyboardInterrupt."""
    interrupts = Interrupts()
    before = {n: signal.signal(n, interrupts.take) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield interrupts
    except Exception:
        if interrupts.aborted:
            raise KeyboardInterrupt from None
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
