"""A second simulator, to judge plans with. It shares no simulation code with Lowgear's.

It is written to be plainly right, not fast: NumPy draws every request of every application, and
reference_servers.py takes them through the servers.
"""

import math
from dataclasses import dataclass

import numpy as np

from benchmarks.support.reference_servers import hardware_of, serve, serve_alone
from lowgear.fleet.model import Trace

BATCHES = 20
# A run starts empty, and a pool or a server that is nearly full takes long to fill. So a run counts
# nothing at first. These three are in multiples of the fleet's longest threshold.
WARM_UP = 20  # or a tenth of the run, if that is more
SHORTEST_RUN = 100  # even if that takes more requests than were asked for
GOOD_RUN = 1000  # the requests are spread over fewer runs until each is this long
REQUESTS_IN_MEMORY = 4e6  # or until each has this many
# Beside tiny requests, a huge one's threshold would call for billions. So for the sake of a
# threshold, a run grows to at most this many times the requests asked for, and this many in all.
MOST_STRETCH, MOST_STRETCHED = 10, 16e6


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
        laps = math.ceil(duration / traffic.period)
        times = np.concatenate([traffic.times + lap * traffic.period for lap in range(laps)])
        count = np.searchsorted(times, duration)
        return times[:count], np.tile(traffic.works, laps)[:count]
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
    """Simulate about `requests` requests; more where a trace or a long threshold needs them."""
    rng = np.random.default_rng(seed)
    runs, warm_up, duration, cool_down = _runs(fleet, requests)
    run = _least_requests if policy.weights else _shares
    edges = np.linspace(warm_up, warm_up + duration, math.ceil(BATCHES / runs) + 1)
    end = edges[-1] + cool_down
    asleep = set(policy.asleep)
    resting = sum(s.sleep.power if s.name in asleep else s.idle_power for s in fleet.servers)
    powers, batches = [], {}
    for _ in range(runs):
        *served, energy = run(fleet, policy, rng, (edges[0], edges[-1]), end)
        powers.append(resting + energy / duration)
        for key, rows in _count_late(fleet, edges, *served):
            batches.setdefault(key, []).extend(rows)
    late = {}
    for key, rows in batches.items():
        missed, done, allowed = np.array(rows).T
        if done.sum():
            share = missed.sum() / done.sum()
            error = math.sqrt(((missed - share * done) ** 2).sum()) / done.sum()
            late[key] = share, max(error, math.sqrt(allowed[0] / done.sum())), allowed[0]
    return Judgement(float(np.mean(powers)), late)


def _longest_threshold(fleet):
    objectives = [*map(fleet.objective_of, fleet.servers), *(a.slo for a in fleet.applications)]
    return max((slo.threshold for slo in objectives if slo), default=0.0)


def _runs(fleet, requests):
    """How many runs to make, and for how long each warms up, counts, and then goes on.

    It goes on until it is settled whether the last request that counts is late.
    """
    periods = [a.traffic.period for a in fleet.applications if isinstance(a.traffic, Trace)]
    rate = sum(application.rate for application in fleet.applications)
    longest_run = min(MOST_STRETCH * requests, MOST_STRETCHED) / rate
    threshold = _longest_threshold(fleet)
    whole, unit, runs = requests / rate, min(threshold, longest_run / SHORTEST_RUN), BATCHES
    if unit and not periods:  # on a trace, each run tries another order of first ties
        runs = int(np.clip(whole // min(GOOD_RUN * unit, REQUESTS_IN_MEMORY / rate), 1, BATCHES))
    duration = max(whole / runs, SHORTEST_RUN * unit)
    for period in periods:
        duration = math.ceil(duration / period) * period
    return runs, max(WARM_UP * unit, duration / 10), duration, min(threshold, duration)


def _shares(fleet, policy, rng, metered, end):
    """Each request's time, application, server and response time, and the energy above idle."""
    columns = []
    for index, application in enumerate(fleet.applications):
        times, works = requests_of(application, rng, end)
        servers = route(fleet, policy, application, rng, len(times))
        columns.append((times, works, np.full(len(times), index), servers))
    times, works, owners, servers = map(np.concatenate, zip(*columns, strict=True))
    order = np.lexsort((times, servers))
    bounds = np.searchsorted(servers[order], np.arange(len(fleet.servers) + 1))
    responses, energy = np.empty(len(times)), 0.0
    for index, server in enumerate(fleet.servers):
        own, ladder = order[bounds[index] : bounds[index + 1]], policy.ladder_of(server.name)
        responses[own], used = serve_alone(server, ladder, times[own], works[own], metered)
        energy += used
    return times, owners, servers, responses, energy


def _least_requests(fleet, policy, rng, metered, end):
    """As `_shares`, with all servers in one simulation."""
    columns, weights = [], []
    for index, application in enumerate(fleet.applications):
        times, works = requests_of(application, rng, end)
        balancers = fleet.balancer_count(application.name)
        desks = len(weights) + rng.integers(balancers, size=len(times))
        row = policy.weights[application.name]
        weights += [[row.get(server.name, 0) for server in fleet.servers]] * balancers
        columns.append((times, works, np.full(len(times), index), desks))
    times, *others = map(np.concatenate, zip(*columns, strict=True))
    order = np.argsort(times, kind="stable")
    times, works, owners, desks = (column[order] for column in (times, *others))
    hardware = hardware_of(fleet.servers, [policy.ladder_of(s.name) for s in fleet.servers])
    last_pick = np.array([-1 - rng.permutation(len(fleet.servers)) for _ in weights])
    servers, responses, energy = serve(
        hardware, times, works, desks, np.array(weights), last_pick, metered
    )
    return times, owners, servers, responses, energy.sum()


def _count_late(fleet, edges, times, owners, servers, responses):
    """For each objective and each batch between `edges`: (late, all, the share allowed)."""
    counted = (edges[0] <= times) & (times < edges[-1])
    responses, batches = responses[counted], len(edges) - 1
    batch = np.searchsorted(edges, times[counted], side="right") - 1
    for kind, whose, objectives in [
        ("server", servers[counted], {s.name: fleet.objective_of(s) for s in fleet.servers}),
        ("application", owners[counted], {a.name: a.slo for a in fleet.applications}),
    ]:
        thresholds = np.array([slo.threshold if slo else np.inf for slo in objectives.values()])
        cells, size = whose * batches + batch, len(objectives) * batches
        done = np.bincount(cells, minlength=size).reshape(-1, batches)
        late = np.bincount(cells, responses >= thresholds[whose], size).reshape(-1, batches)
        for index, (name, slo) in enumerate(objectives.items()):
            if slo:
                allowed = np.full(batches, slo.violation)
                yield (kind, name), np.column_stack([late[index], done[index], allowed])
