"""The controller's time. It is the event loop's, so that a simulation can supply its own."""

import asyncio


def now() -> float:
    return asyncio.get_running_loop().time()
