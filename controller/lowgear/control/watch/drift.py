"""Where what the agents see differs from the plan by more than chance. No I/O."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from lowgear.control.revisions.expected import Expected, ExpectedRate
from lowgear.control.revisions.records import Conditions
from lowgear.control.revisions.variability import Swing
from lowgear.control.watch.work_accounts import WorkAccount, WorkAccounts
from lowgear.text import listed
from lowgear_proto.v1.operator_pb2 import Drift

_ABOVE, _BELOW = 0.1, 0.2  # too much traffic breaks objectives; too little only wastes power
_SIGMAS = 5  # thousands of comparisons a minute must not raise a false flag
_BACKGROUND = 0.05  # of a server's capacity: hosts do other things too
_LEAST_FACTOR = 0.1  # never plan for no traffic at all
_SPARE_WORK = 0.25  # beyond what an application's connections account for, and not yet keep-alive
_MOST_RESIZING = 4  # a greater change in the size of requests is likelier a fault in the counts
_MARGIN_SIGMAS = 2  # on a rate that is told from the work of shared servers


@dataclass(frozen=True)
class Observation:
    """Amounts a second, over a window of `seconds`. What is unknown is left out."""

    seconds: float
    connections: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # app, server
    work: Mapping[str, float] = field(default_factory=dict)
    by_request: frozenset[str] = frozenset()  # applications whose `connections` are requests
    newcomers: frozenset[str] = frozenset()  # servers whose `work` is of only the window's end


def find_drift(seen: Observation, plan: Expected) -> list[Drift]:
    drift = []
    keep_alive = find_keep_alive(seen, plan)
    for name, by_server in seen.connections.items():
        if name in keep_alive:
            continue
        rate, expected = sum(by_server.values()), plan.requests[name]
        if _strays(rate, expected, seen.seconds, plan.headroom):
            drift.append(Drift(kind="rate", application=name, planned=expected.mean, observed=rate))
            drift[-1].counted_in = "requests" if name in seen.by_request else "connections"
        for stray in _share_drift(name, by_server, plan.shares, seen.seconds):
            if not (plan.pools and stray.planned):  # least requests fixes only a standby's share
                drift.append(stray)
    drift.extend(_pool_drift(seen, plan))
    for name, work in seen.work.items():
        server = plan.servers[name]
        if plan.pools and server.work.mean:
            continue
        noticeable = abs(work - server.work.mean) > _BACKGROUND * server.capacity
        if noticeable and _strays(work, server.work, seen.seconds, plan.headroom):
            planned, observed = server.work.mean / server.capacity, work / server.capacity
            drift.append(Drift(kind="utilisation", server=name, planned=planned, observed=observed))
    return drift


def find_keep_alive(seen: Observation, plan: Expected) -> frozenset[str]:
    """The applications whose servers do far more work than their connections account for.

    Larger requests look the same. They get the benefit of the doubt while there are as many
    connections as planned, up to a limit.
    """
    if seen.seconds <= 0:
        return frozenset()
    accounts = WorkAccounts(seen.connections, seen.work, plan)
    found = set()
    for name, by_server in seen.connections.items():
        if name in seen.by_request:
            continue
        # A trace's quiet stretches are no excuse: they have little work too.
        expected = replace(plan.requests[name], swing=Swing())
        few = _falls_short(sum(by_server.values()), expected, seen.seconds)
        # Old connections may linger on a standby, but only an idle one can show that.
        known = [
            server
            for server in (plan.hosts[name] & seen.work.keys()) - seen.newcomers
            if plan.shares.get((name, server)) or not plan.servers[server].work.mean
        ]
        # Other applications' work may drown what shows on the servers that are mostly its own.
        for servers in (known, accounts.dominated(name, known)):
            account = accounts.of(name, servers)
            background = _BACKGROUND * sum(plan.servers[server].capacity for server in servers)
            if _is_unexplained(account, background, seen.seconds, few_connections=few):
                found.add(name)
    return frozenset(found)


def observed_conditions(seen: Observation, plan: Expected, old: Conditions) -> Conditions:
    """`old`, the conditions of the plan, corrected where counts and work bear out a drift."""
    keep_alive = find_keep_alive(seen, plan)
    accounts = WorkAccounts(seen.connections, seen.work, plan)
    rates = {
        name: sum(by_server.values())
        for name, by_server in seen.connections.items()
        if name not in keep_alive
    }
    factors, changes = dict(old.rates), {}
    for name, rate in rates.items():
        expected, by_server = plan.requests[name], seen.connections[name]
        if not _strays(rate, expected, seen.seconds, plan.headroom):
            continue
        servers = [s for s in plan.hosts[name] if s not in old.without or by_server.get(s)]
        account = accounts.of(name, servers) if all(s in seen.work for s in servers) else None
        if rate > expected.mean:
            believed, edge = _risen_to(rate, expected, account, seen.seconds), expected.swing.high
        else:
            believed, edge = _fallen_to(rate, expected, account, seen.seconds), expected.swing.low
        changes[name] = 1.0
        if _strays(believed, expected, seen.seconds, plan.headroom):
            changes[name] = believed / (expected.mean * edge)
            factors[name] = max(_LEAST_FACTOR, factors.get(name, 1.0) * changes[name])
    work = max(_LEAST_FACTOR, old.work * _size_factor(seen, plan, rates, changes))
    return replace(old, rates=factors, work=work)


def _is_unexplained(
    account: WorkAccount, background: float, seconds: float, *, few_connections: bool
) -> bool:
    done, own, others = account
    if not own.planned:
        return False
    if few_connections:
        explained = (1 + _SPARE_WORK) * own.most + others.most
        # On a lightly loaded server, all of an application's work could pass for background.
        background = min(background, abs(own.planned - own.counted) / 2)
    else:
        explained = _MOST_RESIZING * (max(own.most, own.planned) + max(others.most, others.planned))
    return done - explained > background + _noise(account.variance, seconds)


def _risen_to(
    rate: float, expected: ExpectedRate, account: WorkAccount | None, seconds: float
) -> float:
    """Planning for more is safe, so the count stands unless the work shows it to be inflated."""
    if account is None or not account.own.planned:
        return rate
    done, own, others = account
    rest = min(others.least, others.planned)  # their counts may be inflated too
    if not _falls_short(done, ExpectedRate(own.least + rest, account.variance, Swing()), seconds):
        return rate
    left = done - min(others.counted, others.planned)
    return expected.mean * max(1.0, left / own.planned)


def _fallen_to(
    rate: float, expected: ExpectedRate, account: WorkAccount | None, seconds: float
) -> float:
    """The most that the rate may still be. It is the planned one unless the work rules that out."""
    if account is None or not account.own.planned:
        return expected.mean
    done, own, others = account
    # Too little work is as suspect as too much: it may mask requests that were not counted.
    work = own.counted + abs(done - own.counted - others.counted)
    at_most = min(done, work + others.counted - others.least)
    if at_most + _noise(account.variance, seconds) >= own.planned * expected.swing.low:
        return expected.mean
    work = min(done, work + _MARGIN_SIGMAS * math.sqrt(others.variance / seconds))
    return min(expected.mean, max(rate, expected.mean * work / own.planned))


def _size_factor(
    seen: Observation, plan: Expected, rates: Mapping[str, float], changes: Mapping[str, float]
) -> float:
    """How much larger requests are than planned; 1 unless the whole fleet shows it.

    `rates` has the counts that may be requests. `changes` has, for each that strays from the plan,
    the factor that will be planned for.
    """
    by_server = {name: server.work for name, server in plan.servers.items() if server.work.mean}
    steady = all(expected.swing == Swing() for expected in by_server.values())
    if not (
        steady and by_server.keys() <= seen.work.keys() and rates.keys() == plan.requests.keys()
    ):
        return 1.0
    work = sum(seen.work[name] for name in by_server)
    counted = sum(plan.loads[name] * rates[name] / plan.requests[name].mean for name in rates)
    planned = sum(plan.loads[name] * changes.get(name, 1.0) for name in rates)
    variance = sum(expected.variance for expected in by_server.values())
    low, high = (ExpectedRate(x, variance, Swing()) for x in sorted([counted, planned]))
    if work > high.mean:
        # Keep-alive lowers a count, and makes requests seem larger.
        trusted = all(rates[name] > plan.requests[name].mean for name in changes)
        nearest, base = high, counted
    else:
        # Idle connections raise a count, and make requests seem smaller.
        trusted, nearest, base = not changes and work < low.mean, low, low.mean
    plausible = base / _MOST_RESIZING < work < base * _MOST_RESIZING
    return work / base if trusted and plausible and _strays(work, nearest, seen.seconds, 0) else 1.0


def _pool_drift(seen: Observation, plan: Expected) -> Iterator[Drift]:
    for pool, expected in plan.pools.items():
        work = sum(seen.work.get(name, 0.0) for name in pool.servers)
        if work < expected.mean and not pool.servers <= seen.work.keys():
            continue  # the rest may be on the servers that do not report
        capacity = sum(plan.servers[name].capacity for name in pool.servers)
        noticeable = abs(work - expected.mean) > _BACKGROUND * capacity
        if noticeable and _strays(work, expected, seen.seconds, plan.headroom):
            yield Drift(
                kind="utilisation",
                application=listed(pool.applications),
                planned=expected.mean / capacity,
                observed=work / capacity,
            )


def _share_drift(
    application: str,
    rates: Mapping[str, float],
    shares: Mapping[tuple[str, str], float],
    seconds: float,
) -> Iterator[Drift]:
    total = sum(rates.values())
    for server, rate in rates.items():
        share = shares.get((application, server), 0.0)
        # The extra 1/seconds keeps a handful of connections from counting where few are due.
        expected = ExpectedRate(share * total, share * (1 - share) * total + 1 / seconds, Swing())
        if _strays(rate, expected, seconds, 0.0):
            yield Drift(
                kind="share",
                application=application,
                server=server,
                planned=share,
                observed=rate / total,
            )


def _noise(variance: float, seconds: float) -> float:
    return _SIGMAS * math.sqrt(variance / seconds)


def _falls_short(observed: float, expected: ExpectedRate, seconds: float) -> bool:
    return observed < expected.mean and _strays(observed, expected, seconds, 0.0)


def _strays(observed: float, expected: ExpectedRate, seconds: float, headroom: float) -> bool:
    noise = _noise(expected.variance, seconds)
    low, high = expected.mean * expected.swing.low, expected.mean * expected.swing.high
    return not (
        low - max(noise, _BELOW * low)
        <= observed
        <= high + max(noise, max(_ABOVE, headroom) * high)
    )
