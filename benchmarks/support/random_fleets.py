"""Seeded fleets of every awkward kind, each with a witness: a policy that keeps its objectives.

The objectives are set from what the witness achieves in the reference simulator, with a margin.
So every fleet is feasible, and any refusal by the planner is false.
"""

from dataclasses import replace

import numpy as np

from benchmarks.support import reference
from lowgear.fleet.model import (
    Application,
    Distribution,
    Fleet,
    Objective,
    PowerFormula,
    PowerTable,
    Renewal,
    Server,
    SpeedRange,
)
from lowgear.fleet.policy import Policy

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


def random_fleet(seed):
    rng = np.random.default_rng([7, seed])
    unit = log_uniform(rng, 1e-3, 60)  # from milliseconds to minutes
    names = [f"a{index}" for index in range(rng.integers(1, 5))]
    servers = []
    for kind in range(rng.integers(1, 6)):
        hosted = [name for name in names if rng.random() < 0.6 or not kind] or names[:1]
        model = random_server(rng, "", tuple(hosted), unit)
        servers += [replace(model, name=f"s{kind}-{n}") for n in range(rng.choice([1, 1, 2, 5]))]

    # Rare applications, and tiny or huge requests, come from the wide ranges here.
    works = {name: unit * log_uniform(rng, *rng.choice([(0.3, 3), (0.01, 50)])) for name in names}
    weights = {name: log_uniform(rng, *rng.choice([(0.3, 1), (1e-3, 1)])) for name in names}
    fullness = rng.uniform(0.9, 0.96) if rng.random() < 0.2 else rng.uniform(0.05, 0.8)
    flows = {name: {} for name in names}
    for server in servers:
        total = sum(weights[name] for name in server.applications)
        for name in server.applications:
            capacity = server.cores * server.speed.max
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
    return with_objectives(Fleet(tuple(applications), tuple(servers)), witness, rng), witness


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
