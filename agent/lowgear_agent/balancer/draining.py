"""The back ends that get no new traffic, until they have been seen empty. No I/O."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from lowgear_agent.balancer.routes import Endpoint, Route


class DrainingBackends:
    def __init__(self) -> None:
        self._in_use: dict[Endpoint, str] = {}  # each with its server
        self._draining: dict[Endpoint, str] = {}
        self._empty: dict[Endpoint, str] = {}

    @property
    def endpoints(self) -> Collection[Endpoint]:
        return self._draining.keys()

    def follow(self, routes: Sequence[Route]) -> None:
        """Pass the planned routes and the programmed ones: a dead back end is not draining.

        A standby is looked at once even if this agent never used it, as an earlier one may have.
        """
        named = {b.endpoint: b.server for r in routes for b in r.backends + r.drained}
        in_use = {b.endpoint: b.server for r in routes for b in r.backends if not b.is_standby}
        self._empty = {e: named[e] for e in self._empty if e in named and e not in in_use}
        self._draining = {
            endpoint: server
            for endpoint, server in (self._draining | self._in_use | named).items()
            if endpoint not in in_use and endpoint not in self._empty
        }
        self._in_use = in_use

    def look_again(self) -> None:
        """The router has lost its routes for a moment, so the empty ones may be so no more."""
        self._draining, self._empty = self._draining | self._empty, {}

    def settle(self, counts: Mapping[Endpoint, int]) -> Counter[str]:
        """Take in a count, and return what is still open, by server."""
        left = Counter[str]()
        for endpoint, server in list(self._draining.items()):
            if count := counts.get(endpoint):
                left[server] += count
            else:
                del self._draining[endpoint]
                self._empty[endpoint] = server
        return left
