"""Least requests: picks worked by hand, and the reference simulator, request by request."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.support import reference, reference_servers
from lowgear import simulate
from lowgear.fleet.model import Balancer, Objective, PowerFormula, Sleep
from lowgear.simulation.balancing import pool as pools
from lowgear.simulation.servers import queues
from lowgear.simulation.servers.processor_sharing import DONE, RESPONSE
from lowgear.simulation.totals import Pairs
from tests.builders import application, even_policy, exponential, fleet_of, lognormal, server


class Requests(NamedTuple):
    times: np.ndarray  # no two in the same unit of time, so that each is tallied on its own
    works: np.ndarray
    applications: np.ndarray
    draws: np.ndarray  # in [0, 1); each picks its request's balancer


class Scripted:
    """Stands in for a pool's generator, so that we know each request's balancer."""

    def __init__(self, draws, seed):
        self._draws, self.permutation = iter(draws), np.random.default_rng(seed).permutation

    def random(self, size):
        return np.fromiter(self._draws, float, size)


def serve(servers, ladders, weights, balancers, requests, blocks=1, seed=0):
    """Each request's server and response time, and each server's energy, from Lowgear's pool."""
    times, works, applications, draws = requests
    pairs = Pairs(*np.nonzero(weights.T))
    setup = pools.PoolSetup(servers, ladders, pairs, weights.T[weights.T > 0], balancers)
    end = int(times[-1]) + 1
    thresholds = np.ones((len(pairs.servers), 2))
    pool = pools.LeastRequestsPool(setup, thresholds, end, 1.0, Scripted(draws, seed))
    edges = np.linspace(0, end, blocks + 1)
    for start, until in pairwise(edges):
        inside = (start <= times) & (times < until)
        parts = [inside & (applications == index) for index in range(len(weights))]
        pool.serve([(times[part], works[part]) for part in parts], until)
    pool.drain()
    tallies = pool.tallies[:, times.astype(int)]
    assert (tallies[..., DONE].sum(axis=0) == 1).all()
    feeds = tallies[..., DONE].argmax(axis=0)
    assert (pairs.applications[feeds] == applications).all()
    return pairs.servers[feeds], tallies[..., RESPONSE].sum(axis=0), pool.energy


def serve_in_reference(servers, ladders, weights, balancers, requests, first_ties):
    """`first_ties` is a run's picks. A balancer's first ones show how its first ties fell."""
    times, works, applications, draws = requests
    first_desk = np.cumsum(balancers) - balancers
    desks = first_desk[applications] + (draws * balancers[applications]).astype(int)
    weights = np.repeat(weights, balancers, axis=0)
    last_pick = np.full(weights.shape, -1)
    for desk, row in enumerate(last_pick):
        firsts = first_ties[desks == desk][: np.count_nonzero(weights[desk])]
        row[firsts] = np.arange(len(firsts)) - len(firsts) - 1
    hardware = reference_servers.hardware_of(servers, ladders)
    return reference_servers.serve(hardware, times, works, desks, weights, last_pick, (0.0, np.inf))


def test_picks_worked_by_hand():
    """Servers a, b and c have weights 1, 2 and 3. A core for every request keeps the times plain.

    The first three requests end at once and settle the order of ties, which we name a, b, c.

    Time  Open   (open + 1) / weight  Pick
       3  0 0 0  none open            a, which has waited longest
       4  1 0 0  none open on b, c    b
       5  1 1 0  none open on c       c
       6  1 1 1  2  1    2/3          c
       7  1 1 2  2  1    1            b, picked at 4 against 6
       8  1 2 2  2  3/2  1            c
       9  1 2 3  2  3/2  4/3          c
      10  1 2 4  2  3/2  5/3          b
      11  1 3 4  2  2    5/3          c
      12  1 3 5  2  2    2            a, picked at 3. This request ends at 14.5
      13  2 3 5  3  2    2            b, picked at 10 against 11
      14  2 4 5  3  5/2  2            c
      15  1 4 6  2  5/2  7/3          a
    """
    works = np.array([0.1] * 3 + [100.0] * 9 + [2.5] + [100.0] * 3)
    requests = Requests(np.arange(16.0), works, np.zeros(16, int), np.zeros(16))
    pool = [server(cores=8)] * 3, [(1.0,)] * 3, np.array([[1, 2, 3]]), np.array([1]), requests
    runs = {tuple(serve(*pool, seed=seed)[0]) for seed in range(30)}
    assert len({picks[:3] for picks in runs}) == 6  # first ties fall in every order
    (ours,) = (picks for picks in runs if picks[:3] == (0, 1, 2))
    for picks in (ours, serve_in_reference(*pool, np.arange(16))[0]):
        assert "".join("abc"[pick] for pick in picks[3:]) == "abccbccbcabca"


def test_a_server_with_none_open_comes_before_any_weight():
    requests = Requests(np.arange(6.0), np.array([0.1] * 6), np.zeros(6, int), np.zeros(6))
    picks, _, _ = serve([server()] * 2, [(1.0,)] * 2, np.array([[1, 256]]), np.array([1]), requests)
    assert np.bincount(picks).tolist() == [3, 3]


def random_pool(rng, count, applications):
    servers = [
        server(
            cores=int(rng.integers(1, 5)),
            workers=[None, 1, 2, 3, 6, 20][rng.integers(6)],
            switch_delay=rng.choice([0.0, 0.0, 0.3, 8.0]),
            power=PowerFormula(10.0, 1.0, 3.0, active=[None, 10.1][rng.integers(2)]),
        )
        for _ in range(count)
    ]
    ladders = [tuple(np.sort(rng.uniform(0.5, 4, rng.integers(1, 7)))) for _ in servers]
    weights = rng.choice([0, 1, 1, 2, 3, 85, 255, 256], (applications, count))
    weights[np.arange(applications), rng.integers(count, size=applications)] = 2
    return servers, ladders, weights


@given(
    seed=st.integers(0, 2**32),
    count=st.integers(1, 7),
    balancers=st.lists(st.integers(1, 3), min_size=1, max_size=3).map(np.array),
    blocks=st.integers(1, 9),
    fullness=st.sampled_from([0.3, 0.9, 5.0]),  # at 5, queues outgrow their rooms several times
)
def test_agrees_with_the_reference(seed, count, balancers, blocks, fullness):
    rng, size = np.random.default_rng(seed), 400
    servers, ladders, weights = random_pool(rng, count, len(balancers))
    capacity = sum(s.usable_cores * x[-1] for s, x in zip(servers, ladders, strict=True))
    requests = Requests(
        np.cumsum(rng.geometric(0.5, size)) + rng.uniform(0, 0.99, size),
        rng.lognormal(-0.5, 1, size) * 2 * capacity * fullness,
        rng.integers(len(balancers), size=size),
        rng.random(size),
    )
    pool = servers, ladders, weights, balancers, requests
    picks, responses, energy = serve(*pool, blocks, seed)
    expected = serve_in_reference(*pool, picks)
    assert picks.tolist() == expected[0].tolist()
    assert responses == pytest.approx(expected[1], rel=1e-9, abs=1e-7)
    assert energy == pytest.approx(expected[2], rel=1e-9, abs=1e-6)


def test_a_whole_fleet_agrees_with_the_reference():
    applications = [
        application(lognormal(0.2, 2), lognormal(1, 1), slo=Objective(2.0, 0.05)),
        application(exponential(2), lognormal(3, 1), "batch"),
    ]
    both = {"applications": ("web", "batch"), "power": PowerFormula(10.0, 1.0, 3.0, active=13.0)}
    servers = [
        server("a", cores=2, workers=3, **both),
        server("b", cores=3, workers=2, **both),
        server("c", switch_delay=0.1, **both),
        server("d", sleep=Sleep(1.0, 60.0, 20.0), **both),
    ]
    balancers = (Balancer("x", ("web", "batch")), Balancer("y", ("web",)), Balancer("z", ("web",)))
    fleet = fleet_of(applications, servers, threshold=3.0, balancers=balancers)
    policy = replace(
        even_policy(fleet.without({"d"}), 2.0, ladders={"c": (1.0, 2.0)}, asleep=("d",)),
        speeds={"a": 2.0, "b": 2.0, "c": 2.0, "d": 0.5},
        weights={"web": {"a": 3, "b": 2, "c": 1, "d": 0}, "batch": {"a": 1, "b": 4, "c": 1}},
    )
    ours, theirs = simulate(fleet, policy, requests=400_000), reference.judge(fleet, policy, 4e5)
    assert len(theirs.late) == 4
    for (kind, name), (share, error, _) in theirs.late.items():
        found = (ours.servers if kind == "server" else ours.applications)[name]
        assert found.violation == pytest.approx(share, abs=5 * error)
    assert ours.power == pytest.approx(theirs.power, rel=0.003)
    assert (ours.servers["d"].power, ours.servers["d"].requests) == (1.0, 0)
    alone = simulate(replace(fleet, balancers=()), policy, requests=400_000)
    assert alone.applications["web"].interval[1] < ours.applications["web"].interval[0]


def equal_pool(fullness, **changes):
    servers = [server(f"s{index}", **changes) for index in range(4)]
    fleet = fleet_of([application(exponential(1 / 4 / fullness), exponential(1))], servers)
    return fleet, even_policy(fleet, 1.0, weights={"web": {s.name: 1 for s in servers}})


@pytest.mark.parametrize("workers", [None, 2])
def test_an_overloaded_pool_turns_the_excess_away_and_misses_its_objectives(workers, monkeypatch):
    monkeypatch.setattr(queues, "MOST_PRESENT_IN_ALL", 0)
    outcome = simulate(*equal_pool(2.0, workers=workers), requests=100_000)
    assert outcome.requests == 100_000
    held = 4 * pools.MOST_PRESENT_ON_EACH
    assert outcome.failed == pytest.approx(50_000 - held, rel=0.02)
    assert {found.verdict for found in outcome.servers.values()} == {"missed"}
    assert outcome.power == pytest.approx(4 * 11, rel=0.001)


def test_the_reference_is_not_flattered_by_an_empty_start():
    """A little over full, and asked for so few requests that a pool would hardly begin to fill."""
    assert reference.judge(*equal_pool(1.05), requests=200).late["server", "s0"][0] > 0.7
