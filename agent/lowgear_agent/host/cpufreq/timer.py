"""A timer for delayed falls in speed.

It may be set and cancelled for every request, so unlike threading.Timer it keeps one thread, and
wakes it only for a deadline that is earlier than the one it sleeps towards.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable


class Timer:
    """Calls `action` with the time, under `lock`. Hold that lock to use `set` or `due`."""

    def __init__(
        self, lock: threading.Lock, clock: Callable[[], float], action: Callable[[float], None]
    ) -> None:
        self.due: float | None = None  # assign None to cancel
        self._clock, self._action = clock, action
        self._changed = threading.Condition(lock)
        self._thread: threading.Thread | None = None
        self._wakes_at = math.inf

    def set(self, due: float) -> None:
        self.due = due
        if self._thread is None:
            self._thread = threading.Thread(target=self._run, name="falls", daemon=True)
            self._thread.start()
        elif due < self._wakes_at:
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            thread, self._thread = self._thread, None
            self._changed.notify()
        if thread:
            thread.join()

    def _run(self) -> None:
        with self._changed:
            while self._thread is threading.current_thread():
                now, due = self._clock(), self.due
                if due is not None and due <= now:
                    self.due = None
                    self._action(now)
                else:
                    self._wakes_at = math.inf if due is None else due
                    self._changed.wait(None if due is None else due - now)
