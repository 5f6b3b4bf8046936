"""The simulator on the paper's fleet, beside Ciw on the same fleet and policy.

Also least requests, on a pool of 24 servers and on one of 2,000 that is as busy.
"""

import math
import os
import time
from dataclasses import replace

import ciw

from benchmarks.support.results import at_least, report
from benchmarks.support.timing import EXAMPLES
from lowgear import load_fleet, plan, simulate
from lowgear.fleet.policy import Policy

REQUESTS, CIW_REQUESTS = 24_000_000, 30_000


def our_rate(fleet, policy, cpus):
    os.sched_setaffinity(0, cpus)
    started = time.perf_counter()
    simulate(fleet, policy, requests=REQUESTS)
    return REQUESTS / (time.perf_counter() - started)


def taurus_pool(count):
    """That many of the example's servers, with traffic to match, at full speed."""
    fleet = load_fleet(EXAMPLES / "taurus.yaml")
    servers = tuple(replace(fleet.servers[0], name=f"s{index}") for index in range(count))
    speeds = {server.name: server.speed.max for server in servers}
    routing, weights = {"web": dict.fromkeys(speeds, 1 / count)}, {"web": dict.fromkeys(speeds, 1)}
    fleet = replace(fleet.with_traffic(count / len(fleet.servers)), servers=servers)
    return fleet, Policy("by hand", None, routing, speeds, weights=weights)


def ciw_distribution(distribution, scale=1.0):
    if distribution.kind == "exponential":
        return ciw.dists.Exponential(1 / (distribution.mean * scale))
    variance = math.log1p(distribution.scv)
    return ciw.dists.Lognormal(math.log(distribution.mean * scale) - variance / 2, variance**0.5)


def ciw_rate(fleet, policy):
    """Node 0 is the balancer, which takes no time; each application is a class."""
    servers = len(fleet.servers)
    arrivals, services, routing = {}, {}, {}
    for app in fleet.applications:
        arrivals[app.name] = [ciw_distribution(app.traffic.interarrival), *[None] * servers]
        works = [ciw_distribution(app.traffic.work, 1 / x) for x in policy.speeds.values()]
        services[app.name] = [ciw.dists.Deterministic(0), *works]
        shares = [policy.routing[app.name].get(name, 0.0) * (1 - 1e-12) for name in policy.speeds]
        routing[app.name] = [[0.0, *shares]] + [[0.0] * (servers + 1)] * servers
    network = ciw.create_network(
        arrival_distributions=arrivals,
        service_distributions=services,
        routing=routing,
        number_of_servers=[math.inf] * (servers + 1),
    )
    peer = ciw.Simulation(network, node_class=[ciw.Node, *[ciw.PSNode] * servers])
    started = time.perf_counter()
    peer.simulate_until_max_customers(CIW_REQUESTS)
    return CIW_REQUESTS / (time.perf_counter() - started)


def main():
    fleet = load_fleet(EXAMPLES / "paper.yaml")
    policy, cpus = plan(fleet, method="m2"), sorted(os.sched_getaffinity(0))
    # In turns, so that a busy spell on the machine does not fall on one side alone.
    turns = [[our_rate(fleet, policy, cpus[:count]) for count in (1, 2)] for _ in range(5)]
    one, two = map(max, zip(*turns, strict=True))
    times_ciw = one / ciw_rate(fleet, policy)
    pools = taurus_pool(24), taurus_pool(2000)
    turns = [[our_rate(*pool, cpus[:1]) for pool in pools] for _ in range(3)]
    small, large = map(max, zip(*turns, strict=True))
    report(
        [
            at_least("Simulator, one core", one / 1e6, 10, "{:.1f} M requests/s"),
            at_least("Against Ciw", times_ciw, 200, "{:.0f} times"),
            at_least("Two cores against one", two / one, 1.8, "{:.2f} times"),
            at_least("Least requests, 24 servers, one core", small / 1e6, 5, "{:.1f} M requests/s"),
            at_least("With 2,000 servers, against 24", large / small, 0.5, "{:.2f} times"),
        ]
    )


if __name__ == "__main__":
    main()
