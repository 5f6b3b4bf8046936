"""The thread of a speed loop. It is not on the event loop, so that nothing there can delay it."""

from __future__ import annotations

import os
import select
import threading
from abc import ABC, abstractmethod

from lowgear_agent.speed.gearbox import Gearbox


class Watcher(ABC):
    def __init__(self, gearbox: Gearbox) -> None:
        self._gearbox = gearbox
        self._stopped, self._stop = os.pipe()
        self._poller = select.poll()
        self._poller.register(self._stopped, select.POLLIN)
        self._thread = threading.Thread(target=self._run, name="speed-loop", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        os.write(self._stop, b"\n")
        self._thread.join()
        os.close(self._stop)
        os.close(self._stopped)

    @abstractmethod
    def doubt(self) -> str | None:
        """Why it cannot tell busy from idle, if it cannot."""

    @abstractmethod
    def _watch(self) -> None:
        """Tell the gearbox what the server does, for as long as `_wait` is true."""

    def _wait(self, milliseconds: int) -> bool:
        """Sleep until then, or until a registered descriptor is readable. False means stop."""
        return (self._stopped, select.POLLIN) not in self._poller.poll(milliseconds)

    def _run(self) -> None:
        try:
            self._watch()
        except BaseException:
            # Never leave the server at its idle speed with nobody to raise it.
            self._gearbox.follow_count(None)
            self._gearbox.follow_cpus(None)
            raise
