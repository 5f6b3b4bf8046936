"""Count the connections that nftables has routed and that are still open, in the background."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Collection, Mapping

from lowgear_agent.balancer.routers import conntrack
from lowgear_agent.balancer.routes import Endpoint
from lowgear_agent.errors import AgentError

_PATIENCE_SECONDS = 0.2  # a small table is read at once; a large one must not hold up the agent
_LONGEST_PAUSE_SECONDS = 15.0


class OpenConnections:
    """A connection may stay for days, so the counts grow rarer as the routes age."""

    def __init__(self) -> None:
        self._counting: asyncio.Task[Mapping[Endpoint, int]] | None = None
        self._counts: Mapping[Endpoint, int] | None = None
        self._began = self._due = time.monotonic()

    def forget(self) -> None:
        """The routes have changed."""
        if self._counting and not self._counting.cancel():
            self._counting.exception()  # it no longer matters
        self._counting = self._counts = None
        self._began = self._due = time.monotonic()

    async def count(self, backends: Collection[Endpoint]) -> Mapping[Endpoint, int] | None:
        """The latest count, if one has ended."""
        if self._counting is None and time.monotonic() >= self._due:
            self._counting = asyncio.create_task(conntrack.open_connections(frozenset(backends)))
            await asyncio.wait([self._counting], timeout=_PATIENCE_SECONDS)
        if self._counting and self._counting.done():
            counted, self._counting, now = self._counting, None, time.monotonic()
            try:
                self._counts = counted.result()
            except OSError as error:
                raise AgentError(
                    f"{error.strerror}; run `modprobe nf_conntrack_netlink`"
                ) from error
            self._due = now + min(_LONGEST_PAUSE_SECONDS, (now - self._began) / 20)
        return self._counts
