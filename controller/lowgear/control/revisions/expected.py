"""The rates and work that agents should report under a revision, for drift to be judged by."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lowgear.control.revisions.config import hosts_of
from lowgear.control.revisions.pools import LinkedServers, expected_shares, pools_of
from lowgear.control.revisions.variability import Swing, swing
from lowgear.fleet.model import Application, Fleet, Server, Trace
from lowgear.fleet.policy import Policy
from lowgear.planning.power import server_load_figures

_STRETCH = 20  # requests; over fewer, large ones pass for chance


@dataclass(frozen=True)
class ExpectedRate:
    """An amount a second: of requests, or of work."""

    mean: float
    variance: float  # of the amount in one second; it grows in step with the time observed
    swing: Swing


@dataclass(frozen=True)
class Sizes:
    """How one application's work varies."""

    dispersion: float  # the variance of the work in one second, over its mean
    swing: Swing  # of the mean size of a request, over a stretch of them


@dataclass(frozen=True)
class ExpectedOfServer:
    work: ExpectedRate
    server: Server
    speed: float
    has_ladder: bool

    @property
    def capacity(self) -> float:
        """Work a second, with every core that its workers can use at the planned speed."""
        return self.server.usable_cores * self.speed

    def power(self, work: float) -> float | None:
        """Unknown for a ladder, as the work does not tell on which rungs it was done."""
        return None if self.has_ladder else server_load_figures(self.server, work, [self.speed])[1]


@dataclass(frozen=True)
class Expected:
    requests: Mapping[str, ExpectedRate] = field(default_factory=dict)  # by application
    servers: Mapping[str, ExpectedOfServer] = field(default_factory=dict)
    hosts: Mapping[str, frozenset[str]] = field(default_factory=dict)  # by application
    loads: Mapping[str, float] = field(default_factory=dict)  # by application
    headroom: float = 0.0
    sizes: Mapping[str, Sizes] = field(default_factory=dict)  # by application
    shares: Mapping[tuple[str, str], float] = field(default_factory=dict)  # application, server
    # Under least requests: the work of all the servers of each pool. Each one's own part floats.
    pools: Mapping[LinkedServers, ExpectedRate] = field(default_factory=dict)


def forecast(fleet: Fleet, policy: Policy, time_scale: float, window: float) -> Expected:
    applications = {app.name: app for app in fleet.applications}
    swings = {app.name: swing(app, window / time_scale) for app in fleet.applications}
    sizes = {app.name: _sizes(app, time_scale) for app in fleet.applications}
    servers, shares = {}, expected_shares(policy)
    for server in fleet.servers:
        hosted = (name for name in server.applications if shares.get((name, server.name)))
        mix = [(applications[name], shares[name, server.name]) for name in hosted]
        speed = policy.speeds.get(server.name, server.speed.min)
        servers[server.name] = ExpectedOfServer(
            _work(mix, swings, sizes), server, speed, has_ladder=server.name in policy.ladders
        )
    pools = {
        pool: _work([(applications[name], 1.0) for name in pool.applications], swings, sizes)
        for pool in pools_of(policy)
    }
    requests = {
        name: ExpectedRate(
            app.rate / time_scale, app.rate / time_scale * _burstiness(app), swings[name]
        )
        for name, app in applications.items()
    }
    return Expected(
        requests,
        servers,
        {name: frozenset(s.name for s in hosts) for name, hosts in hosts_of(fleet).items()},
        {name: app.load for name, app in applications.items()},
        policy.certificate.headroom if policy.certificate else 0.0,
        sizes,
        shares,
        pools,
    )


def _burstiness(application: Application) -> float:
    return max(1.0, application.arrival_scv)


def _sizes(app: Application, time_scale: float) -> Sizes:
    # An emulation shrinks work along with time, and leaves speeds, and so loads, as they are.
    dispersion = time_scale * app.mean_work * (_burstiness(app) + app.work_scv)
    if not isinstance(app.traffic, Trace):
        return Sizes(dispersion, Swing())
    works = app.traffic.works
    done = np.cumsum(np.resize(works, len(works) + _STRETCH))  # a trace repeats
    means = (done[_STRETCH:] - done[:-_STRETCH]) / (_STRETCH * app.mean_work)
    return Sizes(dispersion, Swing(float(means.min()), float(means.max())))


def _work(
    mix: list[tuple[Application, float]], swings: Mapping[str, Swing], sizes: Mapping[str, Sizes]
) -> ExpectedRate:
    variance = sum(share * app.load * sizes[app.name].dispersion for app, share in mix)
    widest = Swing(
        min((swings[app.name].low for app, _ in mix), default=1.0),
        max((swings[app.name].high for app, _ in mix), default=1.0),
    )
    return ExpectedRate(sum(share * app.load for app, share in mix), variance, widest)
