"""Seeded fleets of every awkward kind, each with a witness: a policy that keeps its objectives.

The objectives are set from what the witness achieves in the reference simulator, with a margin.
So every fleet is feasible, and any refusal by the planner is false.
"""

from dataclasses import replace

import numpy as np

from benchmarks.support import reference
from lowgear.fleet.model import (
    Application,
    Balancer,
    Distribution,
    Fleet,
    Objective,
    PowerFormula,
    PowerTable,
    Renewal,
    Server,
    Sleep,
    SpeedRange,
)
from lowgear.fleet.policy import MOST_WEIGHT, Policy

WITNESS_REQUESTS = 400_000


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_distribution(rng, mean):
    kind = str(rng.choice(["exponential", "lognormal", "gamma", "deterministic"]))
    scv = {"exponential": 1.0, "deterministic": 0.0}.get(kind, log_uniform(rng, 0.1, 5))
    return Distribution(kind, mean, scv)


def random_server(rng, name, applications, unit):
    top = rng.uniform(2, 4)
    low = top * rng.uniform(0.15, 0.7)
    steps = np.linspace(low, top, rng.integers(2, 13)).tolist() if rng.random() < 0.4 else ()
    if rng.random() < 0.5:
        power = PowerFormula(rng.uniform(10, 100), rng.uniform(0.5, 8), rng.uniform(1, 3.2))
    else:
        watts = 50 + np.cumsum(rng.uniform(1, 30, 4))
        power = PowerTable(45.0, tuple(zip(np.linspace(low, top, 4), watts, strict=True)))
    return Server(
        name=name,
        speed=SpeedRange(low, top, tuple(steps)),
        power=power,
        applications=applications,
        cores=int(rng.choice([1, 1, 2, 8, 24])),
        switch_delay=unit * rng.uniform(0, 0.2) if rng.random() < 0.2 else 0.0,
    )


def with_extras(server, rng, unit, limit_workers):
    """Perhaps a limit on workers, active power and sleep."""
    idle = server.idle_power
    if limit_workers and rng.random() < 0.8:
        workers = rng.choice([1, server.cores / 2, server.cores, 2 * server.cores + 1, 64])
        server = replace(server, workers=max(1, int(workers)))
    if rng.random() < 0.3:
        table = isinstance(server.power, PowerTable)
        most = server.power.loaded[0][1] if table else 1.5 * idle
        server = replace(server, power=replace(server.power, active=rng.uniform(idle, most)))
    if rng.random() < 0.3:
        sleep = Sleep(idle * rng.uniform(0, 0.5), unit * log_uniform(rng, 1, 1000), 1.3 * idle)
        server = replace(server, sleep=sleep)
    return server


def random_balancers(rng, names):
    """None, or up to four. The first has every application, and the others some."""
    count = rng.choice([0, 0, 2, 4])
    return tuple(
        Balancer(f"b{index}", tuple([a for a in names if not index or rng.random() < 0.7] or names))
        for index in range(count)
    )


def weights_for(flows):
    top = max(flows.values())
    return {server: max(1, round(MOST_WEIGHT * flow / top)) for server, flow in flows.items()}


def random_fleet(seed, plain=False):
    """A `plain` one has random shares, one balancer, and no workers, active power or sleep."""
    rng, extras = np.random.default_rng([7, seed]), np.random.default_rng([8, seed])
    limit_workers = not plain and extras.random() < 0.4
    unit = log_uniform(rng, 1e-3, 60)  # from milliseconds to minutes
    names = [f"a{index}" for index in range(rng.integers(1, 5))]
    servers = []
    for kind in range(rng.integers(1, 6)):
        hosted = [name for name in names if rng.random() < 0.6 or not kind] or names[:1]
        model = random_server(rng, "", tuple(hosted), unit)
        model = model if plain else with_extras(model, extras, unit, limit_workers)
        servers += [replace(model, name=f"s{kind}-{n}") for n in range(rng.choice([1, 1, 2, 5]))]

    # Rare applications, and tiny or huge requests, come from the wide ranges here. A request that
    # holds a worker delays all behind it, so then none may be too rare for the witness to meet it.
    sizes, parts = ((0.1, 10), (0.05, 1)) if limit_workers else ((0.01, 50), (1e-3, 1))
    works = {name: unit * log_uniform(rng, *rng.choice([(0.3, 3), sizes])) for name in names}
    weights = {name: log_uniform(rng, *rng.choice([(0.3, 1), parts])) for name in names}
    fullness = rng.uniform(0.9, 0.96) if rng.random() < 0.2 else rng.uniform(0.05, 0.8)
    flows = {name: {} for name in names}
    for server in servers:
        total = sum(weights[name] for name in server.applications)
        for name in server.applications:
            capacity = server.usable_cores * server.speed.max
            flows[name][server.name] = fullness * capacity * weights[name] / total
    loads = {name: sum(row.values()) for name, row in flows.items()}
    applications = [
        Application(
            name,
            Renewal(
                random_distribution(rng, works[name] / loads[name]),
                random_distribution(rng, works[name]),
            ),
        )
        for name in names
    ]
    witness = Policy(
        method="witness",
        power=None,
        routing={a: {s: flow / loads[a] for s, flow in row.items()} for a, row in flows.items()},
        speeds={server.name: server.speed.max for server in servers},
    )
    fleet = Fleet(tuple(applications), tuple(servers))
    if not plain:
        fleet = replace(fleet, balancers=random_balancers(extras, names))
        if extras.random() < 0.5:
            fleet = replace(fleet, balancing="least-requests")
            witness = replace(witness, weights={a: weights_for(row) for a, row in flows.items()})
    return with_objectives(fleet, witness, rng), witness


def with_objectives(fleet, witness, rng):
    """Raise the thresholds until the witness is well within each of them."""
    violation = float(rng.choice([0.1, 0.05, 0.01, 0.002]))
    style = rng.choice(["servers", "applications", "both"])
    least = min(application.mean_work for application in fleet.applications) / 4
    thresholds = {a.name: a.mean_work / 4 for a in fleet.applications if style != "servers"}
    top = least if style != "applications" else None

    def stated(slack):
        def slo(threshold):
            return Objective(threshold * slack, violation) if threshold else None

        applications = [replace(a, slo=slo(thresholds.get(a.name))) for a in fleet.applications]
        return replace(fleet, applications=tuple(applications), slo=slo(top))

    for factor, requests in [(2.0, WITNESS_REQUESTS // 10), (1.25, WITNESS_REQUESTS)]:
        while True:
            late = reference.judge(stated(1.0), witness, requests).late
            over = [key for key, (share, _, _) in late.items() if share > 0.5 * violation]
            if not over:
                break
            top = top * factor if any(kind == "server" for kind, _ in over) else top
            thresholds |= {name: thresholds[name] * factor for k, name in over if k != "server"}
    return stated(log_uniform(rng, 1.3, 4))
