"""The thread of a speed loop. It is not on the event loop, so that nothing there can delay it."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable

from lowgear_agent.host.cpufreq.speed_control import SpeedControl


class Watcher(ABC):
    def __init__(self, control: SpeedControl) -> None:
        self.on_next_request: Callable[[], object] | None = None  # called once, by the thread
        self._control = control
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="speed-loop", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self._thread.join()

    @abstractmethod
    def doubt(self) -> str | None:
        """Why it cannot tell busy from idle, if it cannot."""

    @abstractmethod
    def _watch(self) -> None:
        """Tell the speed control what the server does, until `_stopping`."""

    def _announce_request(self) -> None:
        call, self.on_next_request = self.on_next_request, None
        if call:
            call()

    def _run(self) -> None:
        try:
            self._watch()
        except BaseException:
            # Never leave the server at its idle speed with nobody to raise it.
            self._control.follow_count(None)
            self._control.follow_cpus(None)
            raise
