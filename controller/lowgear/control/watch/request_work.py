"""Each application's real requests, and the CPU work that one of them takes. No I/O.

A log has only the handler's time. The CPUs also accept, parse and answer, so a plan that was
fitted to a log is too slow by that much.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from lowgear.control.revisions.expected import Expected
from lowgear.control.revisions.objectives import WatchedObjectives
from lowgear.control.watch.drift import Observation
from lowgear.control.watch.work_accounts import WorkAccounts

_LEAST_REQUESTS = 100
_NOTICEABLE, _SIGMAS = 0.05, 3

Rates = Mapping[str, Mapping[str, float]]  # requests a second, by application and server


class RequestWork(NamedTuple):
    factor: float  # on the plan's mean work
    differs: bool


def request_rates(
    seen: Observation,
    by_service: Mapping[str, Mapping[str, float]],
    plan: Expected,
    objectives: WatchedObjectives,
) -> Rates:
    """Of the applications whose requests are all counted. `by_service` is by server."""
    rates: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for server, counts in by_service.items():
        for named, rate in counts.items():
            application = objectives.application_of(server, named)
            if application and server in plan.hosts.get(application, ()):
                rates[application][server] += rate
    whole = {
        name: by_server
        for name, by_server in rates.items()
        if all(s in by_server for s in plan.hosts[name] if plan.shares.get((name, s)))
    }
    return {**whole, **{name: seen.connections[name] for name in seen.by_request}}


def work_of_requests(
    rates: Rates, cpu_work: Mapping[str, float], plan: Expected, seconds: float
) -> dict[str, RequestWork]:
    """By application. Those that share all their servers get one factor: CPU time has no name."""
    accounts, found = WorkAccounts(rates, cpu_work, plan), {}
    uncounted = {s for (name, s), share in plan.shares.items() if share and name not in rates}
    explained = cpu_work.keys() - uncounted
    for name, by_server in rates.items():
        known = [server for server in plan.hosts[name] & explained if by_server.get(server)]
        servers = accounts.dominated(name, known) or known
        if seconds * sum(by_server[server] for server in servers) < _LEAST_REQUESTS:
            continue
        account = accounts.of(name, servers)
        done, own, others = account
        counted = own.counted + others.counted
        margin = max(_NOTICEABLE * counted, _SIGMAS * math.sqrt(account.variance / seconds))
        is_as_planned = own.least + others.least - margin <= done <= own.most + others.most + margin
        found[name] = RequestWork(done / counted, not is_as_planned)
    return found
