"""A whole fleet under a static policy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lowgear.files.policy_file import check_fits
from lowgear.fleet.model import Fleet, Floats
from lowgear.fleet.policy import Policy
from lowgear.simulation import schedule
from lowgear.simulation.balancing.pool import LeastRequestsPool, PoolSetup
from lowgear.simulation.balancing.shares import Dispatcher, dispatched
from lowgear.simulation.outcome import Outcome
from lowgear.simulation.servers.queues import Queues
from lowgear.simulation.totals import Pairs, summarise
from lowgear.simulation.traffic import sources


def simulate(
    fleet: Fleet, policy: Policy, *, requests: int | None = None, seed: int = 0
) -> Outcome:
    """Run requests through an empty fleet under a policy. The same seed gives the same outcome.

    A policy with weights is run under least requests, and any other by its shares.
    By default there are enough requests to judge the strictest objective, up to 100 million.
    """
    return tail_curves(fleet, policy, [1.0], requests=requests, seed=seed)[0]


def tail_curves(
    fleet: Fleet,
    policy: Policy,
    multiples: Sequence[float],
    *,
    requests: int | None = None,
    seed: int = 0,
) -> list[Outcome]:
    """One outcome for each multiple of the fleet's thresholds, from a single run."""
    check_fits(fleet, policy)
    pairs = pairs_in_use(fleet, policy)
    thresholds = pairs.thresholds(fleet, multiples)
    strategy = least_requests_fleet if policy.weights else StaticFleet
    totals = schedule.run(
        fleet, lambda lane: strategy(fleet, policy, pairs, thresholds, lane), requests, seed
    )
    resting = policy.resting_powers(fleet)
    return [summarise(fleet, pairs, totals, resting, index) for index in range(len(multiples))]


def least_requests_fleet(
    fleet: Fleet, policy: Policy, pairs: Pairs, thresholds: Floats, lane: schedule.Lane
) -> schedule.Strategy:
    weights = [
        policy.weights[fleet.applications[application].name][fleet.servers[server].name]
        for server, application in zip(pairs.servers, pairs.applications, strict=True)
    ]
    setup = PoolSetup(
        fleet.servers,
        [policy.ladder_of(server.name) for server in fleet.servers],
        pairs,
        np.array(weights),
        np.array([fleet.balancer_count(application.name) for application in fleet.applications]),
    )
    rng = sources.generator(lane.seed, len(fleet.applications), sources.ROUTES)
    return LeastRequestsPool(setup, thresholds, lane.batches, lane.batch_length, rng)


class StaticFleet:
    def __init__(
        self, fleet: Fleet, policy: Policy, pairs: Pairs, thresholds: Floats, lane: schedule.Lane
    ) -> None:
        self._queues = Queues(
            fleet.servers,
            [policy.ladder_of(server.name) for server in fleet.servers],
            np.bincount(pairs.servers, minlength=len(fleet.servers)),
            thresholds,
            lane.batches,
            lane.batch_length,
        )
        self.tallies, self.energy = self._queues.tallies, self._queues.energy
        self.busy_time, self.drain = self._queues.busy_time, self._queues.drain
        self._feeds = [
            np.flatnonzero(pairs.applications == index) for index in range(len(fleet.applications))
        ]
        self._dispatchers = []
        for index, application in enumerate(fleet.applications):
            names = [fleet.servers[server].name for server in pairs.servers[self._feeds[index]]]
            place = {name: place for place, name in enumerate(names)}
            self._dispatchers.append(
                Dispatcher(
                    [policy.routing[application.name][name] for name in names],
                    [place[name] for name in policy.sequences.get(application.name, ())],
                    fleet.balancer_count(application.name),
                    sources.generator((*lane.seed, index), sources.ROUTES),
                )
            )

    @property
    def failed(self) -> int:
        return self._queues.failed

    def serve(self, block: schedule.Block, until: float) -> None:
        dispatchers = zip(self._dispatchers, self._feeds, strict=True)
        self._queues.serve(*dispatched(block, dispatchers, len(self.tallies)), until)


def pairs_in_use(fleet: Fleet, policy: Policy) -> Pairs:
    place = {server.name: index for index, server in enumerate(fleet.servers)}
    pairs = sorted(
        (place[server], index)
        for index, application in enumerate(fleet.applications)
        for server in policy.servers_of(application.name)
    )
    servers, applications = np.array(pairs, np.int64).T
    return Pairs(servers, applications)
