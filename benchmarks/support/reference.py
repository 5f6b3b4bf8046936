"""A second simulator, to judge plans with. It shares no simulation code with Lowgear's.

It is written to be plainly right, not fast: NumPy draws every request of every application, and
each server keeps a list of remaining work.
"""

import math
from dataclasses import dataclass

import numba
import numpy as np

from lowgear.fleet.model import Trace

BATCHES = 20


@dataclass(frozen=True)
class Judgement:
    power: float
    late: dict  # by ("server" or "application", name): (share, standard error, allowed)

    def misses(self, deviations=3.0):
        """The objectives that are missed by more than noise explains."""
        return {
            key: share
            for key, (share, error, allowed) in self.late.items()
            if share - deviations * error > allowed
        }

    @property
    def worst(self):
        return max(share / allowed for share, _, allowed in self.late.values())


@numba.njit(nogil=True)
def responses(times, works, ladder, watts, cores, idle_speed, delay):
    """Each request's response time, and the energy above idle. watts[0] is for `idle_speed`."""
    left, owner = np.empty(len(times)), np.empty(len(times), np.int64)
    result = np.empty(len(times))
    asked_at = np.zeros(len(ladder))
    now, present, arrived, energy = 0.0, 0, 0, 0.0
    while arrived < len(times) or present:
        step = times[arrived] - now if arrived < len(times) else np.inf
        arrives, rung, ending = True, 0, -1
        while rung < min(present, len(ladder)) and asked_at[rung] + delay <= now:
            rung += 1
        until = times[arrived] if arrived < len(times) else np.inf
        if rung < min(present, len(ladder)) and asked_at[rung] + delay < until:
            until, arrives = asked_at[rung] + delay, False
            step = until - now
        rate = (ladder[rung - 1] if rung else idle_speed) * min(1.0, cores / max(present, 1))
        for place in range(present):
            if left[place] / rate <= step:
                step, ending = left[place] / rate, place
        for place in range(present):
            left[place] -= step * rate
        energy += step * watts[rung] * min(present, cores) / cores
        if ending >= 0:
            now += step
            result[owner[ending]] = now - times[owner[ending]]
            present -= 1
            left[ending], owner[ending] = left[present], owner[present]
            continue
        now = until
        if arrives:
            left[present], owner[present] = works[arrived], arrived
            if present < len(ladder):
                asked_at[present] = now
            present, arrived = present + 1, arrived + 1
    return result, energy


def draw(distribution, rng, size):
    mean, scv = distribution.mean, distribution.scv
    if distribution.kind == "deterministic" or scv == 0:
        return np.full(size, float(mean))
    if distribution.kind == "lognormal":
        sigma = math.sqrt(math.log(1 + scv))
        return rng.lognormal(math.log(mean) - sigma**2 / 2, sigma, size)
    return rng.gamma(1 / scv, mean * scv, size)


def requests_of(application, rng, duration):
    traffic = application.traffic
    if isinstance(traffic, Trace):
        laps = round(duration / traffic.period)
        times = np.concatenate([traffic.times + lap * traffic.period for lap in range(laps)])
        return times, np.tile(traffic.works, laps)
    times = np.zeros(1)
    while times[-1] < duration:
        gaps = draw(traffic.interarrival, rng, int(application.rate * duration * 0.55) + 10)
        times = np.append(times, times[-1] + np.cumsum(gaps))
    times = times[1 : np.searchsorted(times, duration)]
    return times, draw(traffic.work, rng, len(times))


def route(fleet, policy, application, rng, count):
    """The index of each request's server."""
    place = {server.name: index for index, server in enumerate(fleet.servers)}
    if application.name not in policy.sequences:
        row = policy.routing[application.name]
        return rng.choice([place[name] for name in row], count, p=list(row.values()))
    sequence = np.array([place[name] for name in policy.sequences[application.name]])
    balancers = rng.integers(fleet.balancer_count(application.name), size=count)
    picks = np.empty(count, np.int64)
    for balancer in np.unique(balancers):
        own = np.flatnonzero(balancers == balancer)
        picks[own] = sequence[(rng.integers(len(sequence)) + np.arange(len(own))) % len(sequence)]
    return picks


def judge(fleet, policy, requests, seed=0):
    rng = np.random.default_rng(seed)
    duration = requests / BATCHES / sum(application.rate for application in fleet.applications)
    for application in fleet.applications:
        if isinstance(application.traffic, Trace):
            duration = math.ceil(duration / application.traffic.period) * application.traffic.period
    runs = [_run(fleet, policy, rng, duration) for _ in range(BATCHES)]
    late = {}
    for key in {key for _, counts in runs for key in counts}:
        rows = [counts[key] for _, counts in runs if key in counts]
        missed, done, allowed = np.array(rows).T
        if done.sum():
            share = missed.sum() / done.sum()
            error = math.sqrt(((missed - share * done) ** 2).sum()) / done.sum()
            late[key] = share, max(error, math.sqrt(allowed[0] / done.sum())), allowed[0]
    return Judgement(float(np.mean([power for power, _ in runs])), late)


def _run(fleet, policy, rng, duration):
    columns = []
    for index, application in enumerate(fleet.applications):
        times, works = requests_of(application, rng, duration)
        servers = route(fleet, policy, application, rng, len(times))
        columns.append((times, works, np.full(len(times), index), servers))
    times, works, owners, servers = map(np.concatenate, zip(*columns, strict=True))
    order = np.lexsort((times, servers))
    bounds = np.searchsorted(servers[order], np.arange(len(fleet.servers) + 1))
    response, power, counts = np.empty(len(times)), 0.0, {}
    for index, server in enumerate(fleet.servers):
        own, ladder = order[bounds[index] : bounds[index + 1]], policy.ladder_of(server.name)
        watts = server.loaded_power([server.speed.min, *ladder]) - server.idle_power
        hardware = server.cores, float(server.speed.min), float(server.switch_delay)
        response[own], energy = responses(
            times[own], works[own], np.array(ladder), watts, *hardware
        )
        power += server.idle_power + energy / duration
        if slo := fleet.objective_of(server):
            late = (response[own] >= slo.threshold).sum()
            counts["server", server.name] = late, len(own), slo.violation
    for index, application in enumerate(fleet.applications):
        if slo := application.slo:
            own = response[owners == index]
            late = (own >= slo.threshold).sum()
            counts["application", application.name] = late, len(own), slo.violation
    return power, counts
