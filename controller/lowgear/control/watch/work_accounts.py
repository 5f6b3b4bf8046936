"""The work that counted connections account for, beside the work that servers did. No I/O.

Balancers count connections, and a plan is made for requests. Where the two kinds of work disagree,
a connection is not one request, and drift.py does not trust the count.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from lowgear.control.revisions.expected import Expected

_SIZE_ERROR = 0.02  # no fleet file has its sizes exactly right


class Demand(NamedTuple):
    """Work a second."""

    planned: float = 0.0
    counted: float = 0.0  # if each connection is one request of the planned mean size
    least: float = 0.0  # the same, in a stretch of small requests
    most: float = 0.0  # and of large ones
    variance: float = 0.0  # of the work in one second


class WorkAccount(NamedTuple):
    """For one application, over some servers."""

    done: float
    own: Demand
    others: Demand  # the other applications on those servers

    @property
    def variance(self) -> float:
        return self.own.variance + self.others.variance


class WorkAccounts:
    def __init__(
        self,
        connections: Mapping[str, Mapping[str, float]],
        work: Mapping[str, float],
        plan: Expected,
    ) -> None:
        self._work = work
        self._demands: dict[str, dict[str, Demand]] = defaultdict(dict)  # by server, application
        for name, hosts in plan.hosts.items():
            rates = connections.get(name)
            for server in hosts:
                rate = None if rates is None else rates.get(server, 0.0)
                share = plan.shares.get((name, server), 0.0)
                self._demands[server][name] = _demand(plan, name, share, rate)
        self._totals = {server: _sum(parts.values()) for server, parts in self._demands.items()}

    def of(self, application: str, servers: Collection[str]) -> WorkAccount:
        """The servers must host the application, and their work must be known."""
        own = _sum(self._demands[server][application] for server in servers)
        total = _sum(self._totals[server] for server in servers)
        others = Demand(*(max(0.0, whole - part) for whole, part in zip(total, own, strict=True)))
        return WorkAccount(sum(self._work[server] for server in servers), own, others)

    def dominated(self, application: str, servers: Iterable[str]) -> list[str]:
        """Those where at least half of the planned work is this application's."""
        return [
            server
            for server in servers
            if 2 * self._demands[server][application].planned >= self._totals[server].planned > 0
        ]


def _demand(plan: Expected, name: str, share: float, rate: float | None) -> Demand:
    expected, sizes = plan.requests[name], plan.sizes[name]
    planned = share * plan.loads[name]
    if rate is None:  # it may be doing anything from nothing to all that the plan allows
        reach = plan.loads[name] if plan.pools and share else planned  # least requests moves it
        most = reach * expected.swing.high * (1 + plan.headroom)
        return Demand(planned, 0.0, 0.0, most, sizes.dispersion * most)
    counted = plan.loads[name] * rate / expected.mean
    return Demand(
        planned,
        counted,
        counted * sizes.swing.low * (1 - _SIZE_ERROR),
        counted * sizes.swing.high * (1 + _SIZE_ERROR),
        sizes.dispersion * max(planned, counted),
    )


def _sum(demands: Iterable[Demand]) -> Demand:
    return Demand(*map(sum, zip(*demands, strict=True)))
