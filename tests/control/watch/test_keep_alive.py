"""Connections are not requests: what drift and re-planning make of counts that mislead."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowgear.control.revisions.expected import forecast
from lowgear.control.revisions.records import Conditions
from lowgear.control.watch import drift
from lowgear.control.watch.drift import Observation, find_drift, observed_conditions
from lowgear.files.fleet_file import load_fleet
from lowgear.fleet.model import Application, Trace
from lowgear.fleet.policy import Policy
from tests.control.harness import fleet_file

SIZE = 0.01
EVEN = {"s1": 0.5, "s2": 0.5}


@dataclass(frozen=True)
class App:
    """What was planned, and then what is really so."""

    rate: float = 100
    load: float = 1  # times the planned rate
    per_connection: float = 1  # requests
    idle: float = 0  # connections that bring no work, as a multiple of the planned rate
    size: float = 1
    split: tuple = (0.5, 0.5)


class Site:
    """Two servers at half of their capacity, with exponential gaps and sizes."""

    def __init__(self, fleet, apps, busy=0.5):
        (web,), self.apps = fleet.applications, apps
        planned = [replace(web.with_traffic(a.rate / 100), name=n) for n, a in apps.items()]
        servers = tuple(replace(s, applications=tuple(apps)) for s in fleet.servers)
        self.routing = {n: dict(zip(EVEN, a.split, strict=True)) for n, a in apps.items()}
        speed = sum(app.load for app in planned) / 2 / busy
        policy = Policy("manual", None, self.routing, dict.fromkeys(EVEN, speed))
        fleet = replace(fleet, applications=tuple(planned), servers=servers)
        self.plan = forecast(fleet, policy, 1, 60)

    def observe(self, seconds=60, seed=None, background=0.0):
        """Without a seed, the means."""
        chance = np.random.default_rng(seed)
        connections, work = {name: {} for name in self.apps}, Counter()
        for (name, server), share in self.plan.shares.items():
            app = self.apps[name]
            requests, idle = (app.rate * share * seconds * x for x in (app.load, app.idle))
            done = requests
            if seed is not None:
                requests, idle = chance.poisson([requests, idle])
                done = chance.gamma(requests)
            connections[name][server] = (requests / app.per_connection + idle) / seconds
            work[server] += done * SIZE * app.size / seconds
        for name, server in self.plan.servers.items():
            work[name] += background * server.capacity
        return Observation(seconds, connections, dict(work))

    def keep_alive(self, seen):
        return drift.find_keep_alive(seen, self.plan)

    def conditions(self, seen):
        return observed_conditions(seen, self.plan, Conditions())


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    return load_fleet(fleet_file(tmp_path_factory.mktemp("fleet")))


@pytest.mark.parametrize(
    ("per_connection", "load"),
    [(2, 1), (10, 1), (300, 1), (np.inf, 1), (2, 1.4), (10, 1.8), (10, 0.5), (10, 10)],
)
def test_keep_alive_is_named_and_never_planned_on(fleet, per_connection, load):
    site = Site(fleet, {"web": App(load=load, per_connection=per_connection)})
    for seed in range(20):
        seen = site.observe(seed=seed)
        assert site.conditions(seen) == Conditions()
        kinds = {found.kind for found in find_drift(seen, site.plan)}
        assert kinds == (set() if load == 1 else {"utilisation"})
        assert site.keep_alive(seen) == {"web"}


def test_keep_alive_shows_in_a_part_of_a_window_on_some_servers_and_at_light_load(fleet):
    site = Site(fleet, {"web": App(per_connection=100)}, busy=0.03)
    seen = site.observe(seconds=10)
    assert site.keep_alive(seen) == {"web"}
    assert site.keep_alive(replace(seen, work={"s1": seen.work["s1"]})) == {"web"}
    for too_little in ({"work": {}}, {"seconds": 0.1}, {"seconds": 0}):
        assert not site.keep_alive(replace(seen, **too_little))


def test_a_host_that_slept_for_most_of_the_window_is_not_keep_alive(fleet):
    site = Site(fleet, {"web": App()})
    seen = site.observe()
    counted = seen.connections["web"]
    seen = replace(seen, connections={"web": {**counted, "s2": counted["s2"] / 10}})
    assert site.keep_alive(seen) and not site.keep_alive(replace(seen, newcomers={"s2"}))


@pytest.mark.parametrize("seconds", [0.05, 1, 5, 60])
@pytest.mark.parametrize("load", [0, 0.3, 1, 2])
def test_chance_and_background_work_are_not_keep_alive(fleet, seconds, load):
    site = Site(fleet, {"web": App(load=load), "api": App(rate=30)})
    assert not any(site.keep_alive(site.observe(seconds, n, background=0.04)) for n in range(100))


@pytest.mark.parametrize(
    ("apps", "named"),
    [
        ({"a": App(per_connection=10), "b": App(rate=10)}, {"a"}),
        ({"a": App(per_connection=10, load=2), "b": App(rate=10)}, {"a"}),
        ({"a": App(per_connection=10), "b": App(per_connection=2)}, {"a", "b"}),
        ({"a": App(per_connection=10, split=(1, 0)), "b": App(1e5, split=(0, 1))}, {"a"}),
        ({"a": App(per_connection=10, split=(1, 0)), "b": App(load=0.5, split=(0, 1))}, {"a"}),
    ],
)
def test_on_shared_servers_the_application_with_few_connections_is_named(fleet, apps, named):
    site = Site(fleet, apps)
    assert site.keep_alive(site.observe(seed=1)) == named


@pytest.mark.parametrize(
    "large",
    [App(5000), App(5000, size=0.99), App(5000, size=0.7), App(5000, load=0.5), App(5000, idle=1)],
)
def test_a_small_application_among_large_ones_is_never_lowered(fleet, large):
    site = Site(fleet, {"small": App(rate=20, per_connection=50), "large": large})
    assert not any("small" in site.conditions(site.observe(seed=n)).rates for n in range(50))


def test_without_the_work_of_every_server_a_rise_is_believed_and_a_fall_is_not(fleet):
    for load, rates in [(0.3, {}), (2, {"web": 2})]:
        site = Site(fleet, {"web": App(load=load, split=(1, 0))})
        seen = site.observe()
        seen = replace(seen, work={"s1": seen.work["s1"]})
        assert site.conditions(seen).rates == pytest.approx(rates)
        lost = observed_conditions(seen, site.plan, Conditions(without=frozenset({"s2"})))
        assert (lost.without, lost.rates) == ({"s2"}, pytest.approx({"web": load}))


def test_an_application_that_is_not_counted_is_not_taken_for_keep_alive_of_another(fleet):
    site = Site(fleet, {"web": App(load=0.3), "api": App()})
    seen = site.observe()
    seen = replace(seen, connections={"web": seen.connections["web"]})
    assert (site.conditions(seen), site.keep_alive(seen)) == (Conditions(), set())


@pytest.mark.parametrize(
    ("app", "rates"),
    [
        (App(idle=3), {}),
        (App(idle=3, load=0.5), {}),
        (App(idle=3, load=1.5), {"web": 1.5}),
        (App(idle=1, load=0), {}),  # the service accepts connections, and does nothing
        (App(per_connection=1.2), {}),  # keep-alive that has only begun to fill the window
    ],
)
def test_misleading_counts_change_no_size_and_no_rate_beyond_the_work(fleet, app, rates):
    site = Site(fleet, {"web": app})
    new = site.conditions(site.observe())
    assert (new.rates, new.work) == (pytest.approx(rates), 1)


@pytest.mark.parametrize(
    "loads", [[0.3], [2], [0.3, 1], [2, 1], [0.3, 2], [0.4] * 5, [2] * 5, [0.3, 0.3, 2]]
)
def test_a_real_fall_or_rise_is_planned_for(fleet, loads):
    site = Site(fleet, {f"a{i}": App(load=load) for i, load in enumerate(loads)})
    for seed in range(20):
        new = site.conditions(site.observe(seed=seed))
        assert new.work == 1
        for name, app in site.apps.items():
            assert 0.9 * app.load < new.rates.get(name, 1) < app.load + 0.3


apps = st.builds(
    App,
    rate=st.sampled_from([5, 100, 2000]),
    load=st.sampled_from([0, 0.2, 0.6, 1, 1, 2]),
    per_connection=st.sampled_from([1, 1, 1.3, 2, 10, np.inf]),
    split=st.sampled_from([(0.5, 0.5), (1, 0), (0.1, 0.9)]),
)


@settings(max_examples=300)
@given(st.lists(apps, min_size=1, max_size=4), st.sampled_from([5, 60, 600]), st.integers(0, 999))
def test_whatever_the_keep_alive_no_plan_is_lowered_below_the_real_load(fleet, mix, seconds, seed):
    site = Site(fleet, {f"a{i}": app for i, app in enumerate(mix)})
    new = site.conditions(site.observe(seconds, seed))
    assert new.work >= 1
    for name, app in site.apps.items():
        chance = 4 / np.sqrt(app.rate * seconds)  # its own requests' scatter within the window
        assert new.rates.get(name, 1) >= min(1, app.load - chance)


def test_a_trace_with_a_stretch_of_few_large_requests_is_not_keep_alive(fleet):
    times = np.r_[np.arange(0, 100, 0.005), np.arange(100, 200, 0.05)]
    trace = Trace(times, np.where(times < 100, 0.005, 0.05), 200)
    policy = Policy("manual", None, {"web": EVEN}, {"s1": 2, "s2": 2})
    plan = forecast(replace(fleet, applications=(Application("web", trace),)), policy, 1, 60)
    for start in range(0, 140, 10):
        for seconds in (5, 60):
            works = trace.works[(times >= start) & (times < start + seconds)] / seconds / 2
            for per_connection, named in [(1, set()), (200, {"web"})]:
                rates = dict.fromkeys(EVEN, len(works) / seconds / 2 / per_connection)
                seen = Observation(seconds, {"web": rates}, dict.fromkeys(EVEN, works.sum()))
                assert observed_conditions(seen, plan, Conditions()) == Conditions()
                assert drift.find_keep_alive(seen, plan) == named
