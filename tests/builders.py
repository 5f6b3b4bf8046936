"""Small fleets and policies, stated in a line or two."""

from dataclasses import replace
from pathlib import Path

from lowgear import load_fleet
from lowgear.fleet.model import (
    Application,
    Distribution,
    Fleet,
    Objective,
    PowerFormula,
    Renewal,
    Server,
    SpeedRange,
)
from lowgear.fleet.policy import Policy

FIXTURES = Path(__file__).parent / "fixtures"
EXAMPLES = Path(__file__).parent.parent / "examples"


def paper_fleet(threshold=5.0, violation=0.05):
    return replace(load_fleet(EXAMPLES / "paper.yaml"), slo=Objective(threshold, violation))


def exponential(mean):
    return Distribution("exponential", mean, 1.0)


def lognormal(mean, scv):
    return Distribution("lognormal", mean, scv)


def gamma(mean, scv):
    return Distribution("gamma", mean, scv)


def fixed(mean):
    return Distribution("deterministic", mean, 0.0)


def application(gaps, work, name="web", slo=None):
    return Application(name, Renewal(gaps, work), slo)


def server(name="s", low=0.5, high=8.0, steps=(), **changes):
    plain = Server(name, SpeedRange(low, high, steps), PowerFormula(10.0, 1.0, 3.0), ("web",))
    return replace(plain, **changes)


def fleet_of(applications, servers, threshold=5.0, violation=0.05, balancers=()):
    slo = Objective(threshold, violation) if threshold else None
    return Fleet(tuple(applications), tuple(servers), slo, balancers)


def even_policy(fleet, speed, **changes):
    """Equal shares, and one speed everywhere."""
    hosts = {
        app.name: [s.name for s in fleet.servers if app.name in s.applications]
        for app in fleet.applications
    }
    routing = {app: dict.fromkeys(names, 1 / len(names)) for app, names in hosts.items()}
    speeds = {s.name: speed for s in fleet.servers}
    return replace(Policy("by hand", None, routing, speeds), **changes)
