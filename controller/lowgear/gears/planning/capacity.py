"""How much load one setting holds: found by short runs, and then certified by a longer one.

planning/acceptance.py gives the claim, and its rules. The level and the length of each test are
fixed before it, its seed is new, and a failure leads to a lower level with the next of RISKS.
Less load than was certified is taken to hold too.
"""

from __future__ import annotations

import math
import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from lowgear.fleet.model import Fleet, Floats, longest_period
from lowgear.fleet.policy import Check
from lowgear.gears.planning.setting import HostSetting
from lowgear.planning.acceptance import RISKS, judge
from lowgear.simulation.schedule import BATCHES
from lowgear.simulation.shifting import ShiftingFleet, allowed_shares
from lowgear.simulation.statistics import Shares, late_shares
from lowgear.simulation.traffic.sources import BLOCK, Seed, fleet_sources

_LATE_IN_A_TEST = 5000  # for each objective, at its limit
_SHORTEST_TEST, _LONGEST_TEST = 5e4, 4e6  # requests
_PILOT = 0.25  # of a test's length
_RELAXATIONS_IN_A_TEST, _WARM_UP = 60, 3
_EMPTIEST, _FULLEST = 0.01, 0.98  # utilisations
_FIRST_STEP = 0.2  # in the logit of the utilisation
_AIM = 0.998  # a pilot passes if a test would with this confidence, and so with room for its noise
_PILOTING, _TESTING = range(2)


@dataclass(frozen=True)
class Capacity:
    utilisation: float  # as a share of the load that saturates the setting
    checks: tuple[Check, ...]


class CapacitySearch:
    def __init__(
        self,
        setting: HostSetting,
        rates: Floats,
        seed: Seed,
        effort: float,
        abandoned: threading.Event,
    ) -> None:
        self._setting, self._seed, self._abandoned = setting, seed, abandoned
        self._kinds = np.repeat(np.arange(len(setting.kinds)), setting.counts)  # by host
        hosts = (
            host for kind, n in zip(setting.kinds, setting.counts, strict=True) for host in kind[:n]
        )
        self._saturating = saturating = rates * setting.saturation(rates)
        self._fleet = replace(setting.fleet, servers=tuple(hosts))
        applications = self._fleet.applications
        # Like hosts share a test, so there is an objective for each kind and each application.
        used, first, rank = np.unique(self._kinds, return_index=True, return_inverse=True)
        self._names = [tuple(host.name for host in setting.kinds[kind][:1]) for kind in used]
        self._names += [(application.name,) for application in applications]
        self._owner = np.concatenate([rank, len(used) + np.arange(len(applications))])
        self._slos = [self._fleet.objective_of(self._fleet.servers[i]) for i in first]
        self._slos += [application.slo for application in applications]
        allowed = np.full(len(self._names), np.inf)
        allowed[self._owner] = allowed_shares(self._fleet)
        self._stated, self._allowed = np.isfinite(allowed), np.minimum(allowed, 1.0)

        of_kinds = (saturating @ setting.shares(rates) * setting.counts)[used]
        weight = np.concatenate([of_kinds, saturating]) / saturating.sum()
        rarest = np.min(weight * allowed, initial=1.0, where=self._stated & (weight > 0))
        wanted = min(_LATE_IN_A_TEST / rarest, _LONGEST_TEST)
        self._requests = max(effort * wanted, _SHORTEST_TEST)

        works = np.array([a.mean_work for a in applications])
        spread = np.array([a.arrival_scv + a.work_scv for a in applications])
        queues = len(self._kinds) if self._fleet.balancing == "random" else 1
        # The relaxation time, in requests, is this over (1 − utilisation)².
        self._sluggishness = float(
            queues * (saturating * works**2) @ spread * saturating.sum() / (saturating @ works) ** 2
        )
        self._longest_service = float((works * (1 + spread)).max() / setting.speeds[used].min())

    def certified(self, guess: float) -> Capacity | None:
        """`guess` is a utilisation to start from. None if not even the lightest load holds."""
        if not self._stated.any():
            return Capacity(_FULLEST, ())
        place, step = self._estimate(float(logit(guess))), _FIRST_STEP / 2
        for attempt in range(len(RISKS)):
            found = self._run(place, self._requests, (_TESTING, attempt))
            findings = judge([found], self._allowed, attempt)
            judged = [i for i in np.flatnonzero(self._stated) if findings[i].requests]
            if all(findings[i].passed for i in judged):
                kinds = len(self._names) - len(self._fleet.applications)
                checks = tuple(
                    Check(
                        "server" if i < kinds else "application",
                        self._names[i],
                        slo.threshold,
                        slo.violation,
                        float(findings[i].estimate),
                        float(findings[i].bound),
                        round(findings[i].requests),
                    )
                    for i in judged
                    if (slo := self._slos[i])
                )
                return Capacity(float(expit(place)), checks)
            if place <= logit(_EMPTIEST):
                break
            place, step = max(place - step, logit(_EMPTIEST)), 2 * step
        return None

    def _estimate(self, start: float) -> float:
        """Walk, in ever longer steps, until the pilots' verdict changes. Then interpolate."""
        settling = math.sqrt(_RELAXATIONS_IN_A_TEST * self._sluggishness / self._requests)
        lowest, highest = logit(_EMPTIEST), logit(min(max(1 - settling, 0.5), _FULLEST))
        place = min(max(start, lowest), highest)
        gap, step = self._gap(place), _FIRST_STEP
        while (following := min(max(place - math.copysign(step, gap), lowest), highest)) != place:
            next_gap = self._gap(following)
            if (gap > 0) != (next_gap > 0):
                break
            place, gap, step = following, next_gap, 2 * step
        else:
            return float(place)
        while abs(following - place) > 1.5 * _FIRST_STEP:
            middle = (place + following) / 2
            if ((middle_gap := self._gap(middle)) > 0) == (gap > 0):
                place, gap = middle, middle_gap
            else:
                following, next_gap = middle, middle_gap
        return float(place + (following - place) * gap / (gap - next_gap))

    def _gap(self, place: float) -> float:
        """Above 0 if a test at that load would be likely to fail."""
        found = self._run(place, _PILOT * self._requests, (_PILOTING,))
        as_tested = replace(
            found, variance=found.variance * _PILOT, requests=found.requests / _PILOT
        )
        judged = self._stated & (found.requests > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = as_tested.upper(_AIM) / self._allowed
        return math.log(np.max(ratios, initial=1e-3, where=judged))

    def _run(self, place: float, requests: float, purpose: Seed) -> Shares:
        """By objective, at the utilisation whose logit is `place`."""
        utilisation = float(expit(place))
        fleet = self._with_rates(self._saturating * utilisation)
        rate = float(self._saturating.sum()) * utilisation
        batches, length = BATCHES, requests / rate / BATCHES
        if lap := longest_period(fleet.applications):
            # Batches of whole laps differ by chance alone, and not by their hour of the day.
            batches = min(max(round(requests / rate / lap), 4), BATCHES)
            length = lap * math.ceil(requests / rate / lap / batches)
        relaxation = max(self._sluggishness / (1 - utilisation) ** 2 / rate, self._longest_service)
        warm_up = min(_WARM_UP * relaxation, batches * length)

        seed = (*self._seed, *purpose)
        hosts, sources = ShiftingFleet(fleet, seed), fleet_sources(fleet, seed)
        kinds = self._kinds[hosts.pairs.servers]
        hosts.shift(
            self._setting.parts[hosts.pairs.applications, kinds], self._setting.speeds[self._kinds]
        )
        totals, now = [], 0.0
        for end in warm_up + length * np.arange(batches + 1):
            for until in np.linspace(now, end, math.ceil((end - now) * rate / BLOCK) + 1)[1:]:
                if self._abandoned.is_set():
                    raise CancelledError
                hosts.serve([source.until(until) for source in sources], until)
            now = end
            totals.append([np.bincount(self._owner, each) for each in hosts.counts()])
        done, late = np.diff(totals, axis=0).transpose(1, 2, 0)
        return late_shares(late, done)

    def _with_rates(self, rates: Floats) -> Fleet:
        each = zip(self._fleet.applications, rates, strict=True)
        return replace(self._fleet, applications=tuple(a.with_traffic(r / a.rate) for a, r in each))
