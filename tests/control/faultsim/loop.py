"""An event loop that never waits: its clock jumps to the next timer."""

import asyncio
import selectors

FINE, COARSE = 0.25, 2.0  # seconds. Timers fire that late, as on a busy machine


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.now = self._fine_until = 0.0
        super().__init__(_Selector(self))

    def time(self):
        return self.now

    def wall_time(self):
        return 1.8e9 + self.now

    def look_closely(self):
        """Something is happening. Between such times the clock takes long steps, to save work."""
        self._fine_until = self.now + 1

    def jump(self, seconds):
        self.now += max(seconds, FINE if self.now < self._fine_until else COARSE)

    def run_in_executor(self, executor, function, *arguments):
        """No threads, so that a run can be repeated. Other tasks still get a turn meanwhile."""
        future = self.create_future()

        def work():
            try:
                result = function(*arguments)
            except Exception as error:
                future.done() or future.set_exception(error)
            else:
                future.done() or future.set_result(result)

        self.call_soon(work)
        return future


class _Selector(selectors.SelectSelector):
    def __init__(self, loop):
        super().__init__()
        self._loop = loop

    def select(self, timeout=None):
        assert timeout is not None, "every task waits for another"
        if timeout > 0:
            self._loop.jump(timeout)
        return []
