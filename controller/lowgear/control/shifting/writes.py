"""The shifter's writes to the store. One that hangs must not keep hosts from being woken."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from lowgear.control.errors import StoreError

T = TypeVar("T")
_PATIENCE = 10.0
_HANGS = f"A write to the store has taken over {_PATIENCE:g} s. Check its disk."


class Writes:
    """One at a time. A write that is given up may still take effect later."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._last: asyncio.Future[Any] | None = None

    async def in_thread(self, write: Callable[..., T], *arguments: object) -> T:
        return await self.run(partial(asyncio.to_thread, write, *arguments))

    async def run(self, start: Callable[[], Awaitable[T]]) -> T:
        async with self._turn:
            if self._last and not self._last.done():
                raise StoreError(_HANGS)
            self._last = write = asyncio.ensure_future(start())
            write.add_done_callback(lambda done: done.cancelled() or done.exception())
            await asyncio.wait([write], timeout=_PATIENCE)
            if not write.done():
                raise StoreError(_HANGS)
            return write.result()
