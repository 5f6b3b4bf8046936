"""When a server counts as lost, and when as back. No I/O."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from lowgear_proto.v1.agent_pb2 import BalancerReport

_FIRST_PROBATION = 5.0
_LONGEST_PROBATION = 300.0
_FORGIVEN_AFTER = 600.0


@dataclass(frozen=True)
class Trouble:
    reason: str
    patience: float  # how long it must last


class Losses:
    """A server that keeps failing must stay well for twice as long each time."""

    def __init__(self, lost: Iterable[str], now: float) -> None:
        self.lost = dict.fromkeys(lost, "it was lost before the controller started")
        self._since: dict[tuple[str, Trouble], float] = {}
        self._last_trouble = dict.fromkeys(self.lost, now)
        self._probation = dict.fromkeys(self.lost, _FIRST_PROBATION)

    def update(
        self, troubles: Iterable[tuple[str, Trouble]], servers: Collection[str], now: float
    ) -> None:
        self._since = {key: self._since.get(key, now) for key in troubles}
        for (name, trouble), since in self._since.items():
            if name in self.lost:
                self._last_trouble[name] = now
            elif now - since >= trouble.patience:
                self._lose(name, trouble.reason, now)
        self.lost = {
            name: reason
            for name, reason in self.lost.items()
            if name in servers and now - self._last_trouble[name] < self._probation[name]
        }

    def _lose(self, name: str, reason: str, now: float) -> None:
        again = name in self._last_trouble and now - self._last_trouble[name] < _FORGIVEN_AFTER
        longer = min(2 * self._probation[name], _LONGEST_PROBATION) if again else _FIRST_PROBATION
        self.lost[name], self._last_trouble[name], self._probation[name] = reason, now, longer


def dead_servers(reports: Iterable[BalancerReport], earlier: frozenset[str]) -> frozenset[str]:
    """Those that at least half of the balancers that check them cannot reach.

    Where no balancer speaks, as while its agent restarts, the earlier verdict stands.
    """
    checked, failed = Counter[str](), Counter[str]()
    for report in reports:
        checked.update({backend.server for backend in report.backends})
        failed.update({backend.server for backend in report.backends if not backend.healthy})
    dead = {server for server, votes in failed.items() if 2 * votes >= checked[server]}
    return earlier.difference(checked) | dead


def dispensable(lost: Collection[str], hosts: Mapping[str, frozenset[str]]) -> frozenset[str]:
    """The lost servers to plan without. An application that has lost them all keeps them all."""
    gone = frozenset(lost)
    return gone.difference(*(pool for pool in hosts.values() if pool <= gone))
