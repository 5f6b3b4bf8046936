"""A set of gears as arrays, to ask which of them hold some rates, and at what power."""

from __future__ import annotations

from collections.abc import Container, Sequence
from functools import lru_cache

import numpy as np

from lowgear.fleet.gears import Gear, GearSet
from lowgear.fleet.model import Fleet, Floats
from lowgear.text import counted

INTERVAL = 15.0  # seconds between decisions. There may be more, as when a host becomes ready
_SHORTEST_INTERVAL = 1.0  # in the requests' own time; a shorter one would count too few


def decision_interval(compression: float) -> float:
    """In the day's seconds."""
    return max(INTERVAL, _SHORTEST_INTERVAL * compression)


class GearTable:
    """Arrays are by gear. A *load* is a share of what the highest gear, `top`, holds.

    With a `compression`, so many seconds of the day pass in each second of the requests. The rule's
    times are all the day's.
    """

    def __init__(self, fleet: Fleet, gear_set: GearSet, compression: float = 1.0) -> None:
        self.set, gears = gear_set, gear_set.gears
        self.compression = compression
        self.interval = decision_interval(compression)
        servers = {server.name: server for server in fleet.servers}
        applications = {application.name: application for application in fleet.applications}
        self.kinds = [servers[names[0]] for names in gear_set.kinds]
        self.names = {name: kind for kind, names in enumerate(gear_set.kinds) for name in names}
        self.applications = [applications[name] for name in gear_set.applications]
        slos = [*map(fleet.objective_of, self.kinds), *(a.slo for a in self.applications)]
        self.threshold = min((slo.threshold for slo in slos if slo), default=np.inf)
        # By application: how long a request stays when the first objective's mean request is late.
        stretch = self._least_stretch(fleet)
        self.stays = [app.mean_work * stretch for app in self.applications]
        self.violation = min((slo.violation for slo in slos if slo), default=1.0)
        self.totals = np.array([len(names) for names in gear_set.kinds])
        kinds = zip(self.kinds, self.totals, gears[0].serving, strict=True)
        sleeping = [(kind.sleep, total) for kind, total, fewest in kinds if fewest < total]
        self.sleepers = int(sum(total for sleep, total in sleeping if sleep))
        self.wake_time = max((sleep.wake_time for sleep, _ in sleeping if sleep), default=0.0)

        self.serving = np.array([gear.serving for gear in gears])
        self.hosts = self.serving.sum(axis=1)
        self.titles = [f"{counted(g.hosts, 'host')} at speed {speeds_of(g)}" for g in gears]
        self.late_alone = np.array([gear.late_alone for gear in gears])
        self.least_late_alone = float(self.late_alone[self.hosts == self.hosts[-1]].min())
        self.holds = np.array([gear.holds for gear in gears])
        self.holds_whole = np.array([gear.holds_whole for gear in gears])
        self.saturates = np.array([gear.saturates for gear in gears])
        self.top = len(gears) - 1 - int(self.holds[::-1, 0].argmax())
        self._peaks = np.array(gear_set.mixes[0])
        self._quiet = float(np.min(gear_set.mixes / self._peaks))
        self._at_the_peaks = self.holds[:, 0] / self.holds[self.top, 0]
        self.least_load = float(self._at_the_peaks.min())

        unused = np.array([kind.unused_power for kind in self.kinds])
        idle = np.array([kind.idle_power for kind in self.kinds])
        # With the hosts that a gear does not use asleep, where they can be.
        self.resting_power = self.totals @ unused + self.serving @ (idle - unused)
        self._power = np.array([gear.power for gear in gears])
        self._power_per_rate = np.array([gear.power_per_rate for gear in gears])
        self.usable_with = lru_cache(maxsize=256)(self._usable_with)
        self.by_kind = lru_cache(maxsize=256)(self._by_kind)
        self.left_without = lru_cache(maxsize=16)(self._left_without)

    def _least_stretch(self, fleet: Fleet) -> float:
        """Requests that share cores are all slowed alike, so the tightest objective goes first."""
        stretches = [
            slo.threshold / app.mean_work
            for app in self.applications
            for slo in (app.slo, *map(fleet.objective_of, self.kinds))
            if slo
        ]
        return min(stretches, default=np.inf)

    def count(self, hosts: Container[str]) -> tuple[int, ...]:
        """By kind."""
        return tuple(sum(name in hosts for name in names) for names in self.set.kinds)

    def usage(self, rates: Sequence[float] | Floats, levels: Floats) -> Floats:
        """The share that those rates take of each row of `levels`, such as `holds`.

        Between the mixes that were tested, capacity is taken to change in a straight line.
        """
        of_peaks = np.asarray(rates) / self._peaks
        as_if_all_peaked: Floats = of_peaks.max() / levels[:, 0]
        if levels.shape[1] == 1:
            return as_if_all_peaked
        own = (of_peaks - of_peaks.min()) / (1 - self._quiet)
        common = max(of_peaks.min() - self._quiet * own.sum(), 0.0)
        between = common / levels[:, 0] + (own / levels[:, 1:]).sum(axis=1)
        return np.asarray(np.minimum(as_if_all_peaked, between))

    def load(self, rates: Sequence[float]) -> float:
        return float(self.usage(rates, self.holds[self.top : self.top + 1])[0])

    def capacities(self, rates: Sequence[float]) -> Floats:
        """The load that each gear holds, in that mix of applications."""
        if len(self.set.mixes) == 1 or not any(rates):
            return np.asarray(self._at_the_peaks)
        usage = self.usage(rates, self.holds)
        return np.asarray(usage[self.top] / usage)

    def working_power(self, rates: Sequence[float] | Floats) -> Floats:
        """Above that of the same hosts idle, by formula."""
        return np.asarray(self._power + self._power_per_rate @ rates)

    def _usable_with(
        self, ready: tuple[int, ...], awake: tuple[int, ...], missing: tuple[int, ...] = ()
    ) -> np.ndarray:
        """Whether each gear has its hosts, among those that are ready and are not to sleep.

        It does without those that are `missing`, for they will not come.
        """
        staying = [
            min(r, a) if k.sleep else r for k, r, a in zip(self.kinds, ready, awake, strict=True)
        ]
        return np.asarray((self._serving_without(missing) <= staying).all(axis=1))

    def _serving_without(self, missing: tuple[int, ...]) -> np.ndarray:
        return np.asarray(np.minimum(self.serving, self.totals - (missing or 0)))

    def _left_without(self, missing: tuple[int, ...]) -> Floats:
        """The share of each gear's capacity that is left, for the application that loses most."""
        cores = [kind.usable_cores for kind in self.kinds]
        work = np.array([gear.speeds for gear in self.set.gears]) * cores
        hosted = np.array(
            [[a in k.applications for a in self.set.applications] for k in self.kinds]
        )
        left, whole = (
            (work * self._serving_without(missing)) @ hosted,
            (work * self.serving) @ hosted,
        )
        return np.asarray((left / whole).min(axis=1))

    def _by_kind(self, hosts: int) -> tuple[int, ...]:
        """Those of the smallest gear that has so many."""
        return self.set.gears[min(int(self.hosts.searchsorted(hosts)), len(self.hosts) - 1)].serving


def speeds_of(gear: Gear) -> str:
    speeds = [speed for speed, hosts in zip(gear.speeds, gear.serving, strict=True) if hosts]
    return " to ".join(f"{speed:.4g}" for speed in sorted({min(speeds), max(speeds)}))
