"""Hosts that serve every single request."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lowgear.fleet.gears import Gear
from lowgear.fleet.model import Application, Fleet, Floats
from lowgear.fleet.rates import Rates
from lowgear.gears.replay.traffic import Interval
from lowgear.gears.table import GearTable
from lowgear.simulation.schedule import Block
from lowgear.simulation.shifting import ShiftingFleet, allowed_shares
from lowgear.simulation.traffic.recorded_rates import RateFollower
from lowgear.simulation.traffic.sources import Seed

_LONG_AFTER = 1e12  # seconds


def rate_followers(
    applications: Sequence[Application], rates: Rates, seed: Seed
) -> list[RateFollower]:
    return [
        RateFollower(app, rates.edges, rates.by_application[app.name], (*seed, index))
        for index, app in enumerate(applications)
    ]


class SimulatedHosts:
    def __init__(self, fleet: Fleet, table: GearTable, rates: Rates, seed: Seed) -> None:
        servers = {server.name: server for server in fleet.servers}
        hosts = tuple(servers[name] for names in table.set.kinds for name in names)
        fleet = replace(fleet, servers=hosts, applications=tuple(table.applications))
        self.server_objectives = len(hosts)
        self._names = table.set.applications
        self._kinds = np.repeat(range(len(table.kinds)), table.totals)
        self._fleet, self._allowed = ShiftingFleet(fleet, seed), allowed_shares(fleet)
        self._stated = np.isfinite(self._allowed)
        self._allowed[~self._stated] = 0.0
        self._sources = rate_followers(fleet.applications, rates, seed)
        self._speeds = np.array([host.speed.max for host in hosts])
        self._done, self._late = self._fleet.counts()
        self._energy = self._busy_time = 0.0

    def shift(self, gear: Gear, serving: Sequence[int]) -> None:
        pairs, is_serving = self._fleet.pairs, np.zeros(len(self._kinds), bool)
        is_serving[list(serving)] = True
        self._speeds = np.where(is_serving, np.array(gear.speeds)[self._kinds], self._speeds)
        parts = np.array([gear.parts[name] for name in self._names])
        by_pair = parts[pairs.applications, self._kinds[pairs.servers]] * is_serving[pairs.servers]
        self._fleet.shift(by_pair, self._speeds)

    def advance(self, until: float) -> Interval:
        return self._serve([source.until(until) for source in self._sources], until)

    def finish(self) -> tuple[Floats, Floats]:
        last = self._serve([(np.empty(0), np.empty(0))] * len(self._sources), _LONG_AFTER)
        return last.late, last.allowed

    def _serve(self, block: Block, until: float) -> Interval:
        servers = self._fleet.servers
        self._fleet.serve(block, until)
        (done, late), present = self._fleet.counts(), servers.present
        energy, busy_time = float(servers.energy.sum()), float(servers.busy_time.sum())
        interval = Interval(
            [len(times) for times, _ in block],
            (late - self._late) * self._stated,
            (done - self._done) * self._allowed,
            energy - self._energy,
            busy_time - self._busy_time,
            float(present.sum()),
            present.nonzero()[0],
        )
        self._done, self._late, self._energy, self._busy_time = done, late, energy, busy_time
        return interval
