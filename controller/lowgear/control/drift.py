"""Where what the agents see differs from the plan by more than chance. No I/O."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from lowgear.control.bursts import Swing
from lowgear.control.forecast import Flow, Forecast
from lowgear.control.history import Conditions
from lowgear_proto.v1.operator_pb2 import Drift

_ABOVE, _BELOW = 0.1, 0.2  # too much traffic breaks objectives; too little only wastes power
_SIGMAS = 5  # thousands of comparisons a minute must not raise a false flag
_BACKGROUND = 0.05  # of a server's capacity: hosts do other things too
_LEAST_FACTOR = 0.1  # never plan for no traffic at all


@dataclass(frozen=True)
class Observation:
    """Amounts a second, over a window of `seconds`. What is unknown is left out."""

    seconds: float
    connections: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # app, server
    work: Mapping[str, float] = field(default_factory=dict)


def find_drift(
    seen: Observation, plan: Forecast, shares: Mapping[tuple[str, str], float]
) -> list[Drift]:
    drift = []
    for name, by_server in seen.connections.items():
        rate, flow = sum(by_server.values()), plan.requests[name]
        if _strays(rate, flow, seen.seconds, plan.headroom):
            drift.append(Drift(kind="rate", application=name, planned=flow.mean, observed=rate))
        drift.extend(_share_drift(name, by_server, shares, seen.seconds))
    for name, work in seen.work.items():
        server = plan.servers[name]
        noticeable = abs(work - server.work.mean) > _BACKGROUND * server.capacity
        if noticeable and _strays(work, server.work, seen.seconds, plan.headroom):
            planned, observed = server.work.mean / server.capacity, work / server.capacity
            drift.append(Drift(kind="utilisation", server=name, planned=planned, observed=observed))
    return drift


def observed_conditions(seen: Observation, plan: Forecast, old: Conditions) -> Conditions:
    """`old`, the conditions of the plan, corrected where the traffic has drifted from them."""
    rates = {name: sum(by_server.values()) for name, by_server in seen.connections.items()}
    factors = dict(old.rates)
    for name, rate in rates.items():
        flow = plan.requests[name]
        if _strays(rate, flow, seen.seconds, plan.headroom):
            edge = flow.swing.high if rate > flow.mean else flow.swing.low
            factors[name] = max(_LEAST_FACTOR, factors.get(name, 1.0) * rate / (flow.mean * edge))
    work = max(_LEAST_FACTOR, old.work * _size_factor(seen, plan, rates))
    return replace(old, rates=factors, work=work)


def _size_factor(seen: Observation, plan: Forecast, rates: Mapping[str, float]) -> float:
    """How much larger requests are than planned; 1 unless the whole fleet shows it."""
    flows = {name: server.work for name, server in plan.servers.items() if server.work.mean}
    steady = all(flow.swing == Swing() for flow in flows.values())
    if not (steady and flows.keys() <= seen.work.keys() and rates.keys() == plan.requests.keys()):
        return 1.0
    expected = sum(plan.loads[name] * rates[name] / plan.requests[name].mean for name in rates)
    total = Flow(expected, sum(flow.variance for flow in flows.values()), Swing())
    work = sum(seen.work[name] for name in flows)
    return work / expected if expected and _strays(work, total, seen.seconds, 0.0) else 1.0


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
        flow = Flow(share * total, share * (1 - share) * total + 1 / seconds, Swing())
        if _strays(rate, flow, seconds, 0.0):
            yield Drift(
                kind="share",
                application=application,
                server=server,
                planned=share,
                observed=rate / total,
            )


def _strays(observed: float, flow: Flow, seconds: float, headroom: float) -> bool:
    noise = _SIGMAS * math.sqrt(flow.variance / seconds)
    low, high = flow.mean * flow.swing.low, flow.mean * flow.swing.high
    return not (
        low - max(noise, _BELOW * low)
        <= observed
        <= high + max(noise, max(_ABOVE, headroom) * high)
    )
