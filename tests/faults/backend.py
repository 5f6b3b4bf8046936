"""One emulated host's service as a process of its own, so that a test can kill it."""

import asyncio
import pickle
import sys
import time
from pathlib import Path

from lowgear.emulation.clock import Clock
from lowgear.emulation.host.service import serving


class WallClock(Clock):
    """Real time, which hides no delay: the promises about faults are in real seconds."""

    def __init__(self):
        super().__init__(time_scale=1.0)

    def now(self):
        return time.monotonic()

    def depart(self, request, reply=False):
        pass


async def serve(host):
    async with serving(host, WallClock()) as service:
        while True:
            service.step(time.monotonic())
            await asyncio.sleep(0.002)


if __name__ == "__main__":
    asyncio.run(serve(pickle.loads(Path(sys.argv[1]).read_bytes())))
