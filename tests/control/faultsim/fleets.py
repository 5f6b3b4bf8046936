"""Random fleets and policies, by one rule: a server may be busy for BUSIEST of its time."""

import math
from collections import defaultdict
from dataclasses import replace

from lowgear.errors import InfeasibleError
from lowgear.fleet.model import Balancer, Listener
from lowgear.fleet.policy import Policy
from tests.builders import application, exponential, fleet_of, server

BUSIEST = 0.6
SLOWEST = 0.2
TYPO = 1000  # added to a port


def make_fleet(loads, hosting, balancers=("lb1",), top_speeds=None):
    """`loads` gives each application's work a second, and `hosting` each server's applications."""
    applications = [
        replace(
            application(exponential(0.01), exponential(load / 100), name),
            listen=Listener("127.0.0.1", 8000 + index),
        )
        for index, (name, load) in enumerate(loads.items())
    ]
    servers = [
        server(
            name,
            SLOWEST,
            (top_speeds or {}).get(name, 10.0),
            applications=tuple(hosted),
            address=f"127.0.1.{name[1:]}",
        )
        for name, hosted in hosting.items()
    ]
    routers = tuple(Balancer(name, tuple(loads)) for name in balancers)
    return fleet_of(applications, servers, threshold=0.5, balancers=routers)


def random_fleet(chance):
    names = ["web", "api", "admin"][: chance.choice([1, 1, 2, 2, 3])]
    hosting = {f"s{n}": set(chance.choices(names, k=3)) for n in range(1, chance.randint(3, 5))}
    for name in names:
        hosting[chance.choice(list(hosting))].add(name)
    fleet = make_fleet(
        {name: chance.uniform(0.2, 1) for name in names},
        {name: sorted(hosted) for name, hosted in hosting.items()},
        ["lb1", "lb2", "lb3"][: chance.choice([1, 1, 2, 2, 3])],
        {name: chance.choice([4.0, 6.0, 10.0]) for name in hosting},
    )
    first, *others = fleet.balancers
    others = [replace(b, applications=tuple(names[chance.randrange(len(names)) :])) for b in others]
    fleet = replace(fleet, balancers=(first, *others))
    return fleet.with_traffic(chance.uniform(0.15, 0.75) / _pressure(fleet, _even_shares(fleet)))


def random_push(chance, whole, balancing="random"):
    """Some of the servers, planned for the true traffic or for more, with any shares that fit."""
    whole = replace(whole, balancing=balancing)
    for _ in range(20):
        spare = [s.name for s in whole.servers if chance.random() < 0.15]
        fleet = whole.without(spare).with_traffic(chance.choice([1, 1, 1, 1.25]))
        weights = {
            app: {name: chance.choice([0, 1, 1, 3, 9]) for name in hosts}
            for app, hosts in hosts_of(fleet).items()
        }
        if all(any(row.values()) for row in weights.values()):
            shares = {app: _normalised(row) for app, row in weights.items()}
            if _pressure(fleet, shares) <= 1:
                policy = policy_for(fleet, shares, ladder=chance.random() < 0.2)
                return fleet, replace(policy, weights={} if balancing == "random" else weights)
    return whole, plan(whole)


def with_typos(fleet, name, servers):
    """Nothing listens where this fleet looks for an application on those servers."""
    port = next(a.listen.port for a in fleet.applications if a.name == name) + TYPO
    return replace(
        fleet,
        servers=tuple(
            replace(s, ports={name: port}) if s.name in servers and name in s.applications else s
            for s in fleet.servers
        ),
    )


def plan(fleet, *, ladder=False, **_):
    """Stands in for `lowgear.plan`."""
    shares, weights = _even_shares(fleet), {}
    if fleet.balancing == "least-requests":
        weights = {a: {s: math.ceil(256 * x) for s, x in row.items()} for a, row in shares.items()}
        shares = {app: _normalised(row) for app, row in weights.items()}
    if _pressure(fleet, shares) > 1:
        raise InfeasibleError("The servers are too few.")
    return replace(policy_for(fleet, shares, ladder=ladder), weights=weights)


def policy_for(fleet, shares, *, ladder=False):
    """The least speeds that hold those shares."""
    loads = _loads(fleet, shares)
    speeds = {s.name: max(SLOWEST, loads[s.name] / BUSIEST) for s in fleet.servers}
    ladders = {name: (max(SLOWEST, 0.8 * top), top) for name, top in speeds.items() if ladder}
    return Policy("manual", None, shares, speeds, ladders)


def hosts_of(fleet):
    return {
        app.name: [s.name for s in fleet.servers if app.name in s.applications]
        for app in fleet.applications
    }


def _even_shares(fleet):
    top = {s.name: s.speed.max for s in fleet.servers}
    shares = {
        app: _normalised({n: top[n] for n in hosts}) for app, hosts in hosts_of(fleet).items()
    }
    for _ in range(5):
        loads = _loads(fleet, shares)
        shares = {
            app: _normalised({name: share * top[name] / loads[name] for name, share in row.items()})
            for app, row in shares.items()
        }
    return shares


def _pressure(fleet, shares):
    """The highest share of its full speed that any server needs."""
    loads = _loads(fleet, shares)
    return max(loads[s.name] / BUSIEST / s.speed.max for s in fleet.servers)


def _loads(fleet, shares):
    loads = defaultdict(float)
    for app in fleet.applications:
        for name, share in shares[app.name].items():
            loads[name] += share * app.load
    return loads


def _normalised(weights):
    total = sum(weights.values())
    return {name: weight / total for name, weight in weights.items()}
