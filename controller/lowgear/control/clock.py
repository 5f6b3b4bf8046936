"""The controller's time. It is the event loop's, so that a simulation can supply its own."""

import asyncio
import time
from datetime import UTC, datetime


def now() -> float:
    return asyncio.get_running_loop().time()


def wall() -> float:
    """Seconds since 1970, for what outlives a restart."""
    return float(getattr(asyncio.get_running_loop(), "wall_time", time.time)())


def stamp(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
