"""Keep track of which back ends are dead."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Set
from dataclasses import dataclass

from lowgear_agent.balancer.health_checks import probe_twice
from lowgear_agent.balancer.routes import Endpoint

log = logging.getLogger(__name__)

INTERVAL_SECONDS = 1.0
PASSES_TO_RETURN = 2


@dataclass(frozen=True)
class DeadBackend:
    cause: str
    passes: int = 0  # in a row, since the last failure


def after_check(outage: DeadBackend | None, failure: str | None) -> DeadBackend | None:
    """One back end's next state. None is alive."""
    if failure is not None:
        return DeadBackend(failure)
    if outage is None or outage.passes + 1 >= PASSES_TO_RETURN:
        return None
    return DeadBackend(outage.cause, outage.passes + 1)


class HealthMonitor:
    """Checks each endpoint once a second, however many applications share it."""

    def __init__(self) -> None:
        self._watched: Set[Endpoint] = frozenset()
        self.outages: dict[Endpoint, DeadBackend] = {}
        self.unknown: set[Endpoint] = set()  # no check has reached a verdict on these yet
        self.unchecked = 0  # in the last round, because this host lacked a socket or a port

    async def watch(self, endpoints: Set[Endpoint]) -> None:
        """Check these from now on, and the new ones at once, before they get any traffic."""
        new = endpoints - self._watched
        self._watched = endpoints
        self.outages = {e: outage for e, outage in self.outages.items() if e in endpoints}
        self.unknown = {e for e in self.unknown if e in endpoints}.union(new)
        await self._check(new)

    async def run(self) -> None:
        while True:
            began = time.monotonic()
            self.unchecked = await self._check(self._watched)
            # However large the fleet, leave the event loop some time between rounds.
            await asyncio.sleep(max(0.1, began + INTERVAL_SECONDS - time.monotonic()))

    async def _check(self, endpoints: Set[Endpoint]) -> int:
        """Returns how many could not be asked."""
        results = await probe_twice(list(endpoints), self.outages)
        self.unknown = {e for e in self.unknown if e not in results}
        for endpoint in {*self.outages, *(e for e, failure in results.items() if failure)}:
            if endpoint in results and endpoint in self._watched:
                self._record(endpoint, results[endpoint])
        return len(endpoints) - len(results)

    def _record(self, endpoint: Endpoint, failure: str | None) -> None:
        before = self.outages.pop(endpoint, None)
        if after := after_check(before, failure):
            self.outages[endpoint] = after
        if after and not before:
            log.warning("Back end %s is down: %s, twice", endpoint, failure)
        elif before and not after:
            log.info("Back end %s is up: it passed %d checks in a row", endpoint, PASSES_TO_RETURN)
