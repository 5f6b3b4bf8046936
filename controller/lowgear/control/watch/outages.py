"""Balancers that reach no back end of an application, and what that means. No I/O."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from lowgear.control.health import Checks
from lowgear.control.revisions.config import Config
from lowgear.text import listed

Kind = Literal["total", "cut off", "unconfirmed"]

_WORDS: Mapping[Kind, str] = {
    "total": (
        "No balancer reaches any back end of {applications}, so its requests are probably "
        "failing. Check the service, its ports in the fleet file, and the network from {balancers}."
    ),
    "cut off": (
        "Balancer {balancers} is cut off: it reaches no back end of {applications}, though another "
        "balancer does. Requests through it are probably failing. Check its network, or send its "
        "clients to another balancer."
    ),
    "unconfirmed": (
        "Balancer {balancers} reaches no back end of {applications}, so requests through it are "
        "probably failing. No other balancer is reporting, so it may be cut off, or the service "
        "may be down. Check its network, the service, and its ports in the fleet file."
    ),
}


@dataclass(frozen=True)
class Outage:
    kind: Kind
    balancers: frozenset[str]  # those that reach none of the application's back ends


def find_outages(config: Config, reporting: Mapping[str, Checks]) -> dict[str, Outage]:
    """By application. `reporting` has the results of the balancers that are reporting now."""
    found = {}
    for application in frozenset[str]().union(*(each.unreached for each in reporting.values())):
        routers = {
            name
            for name, routing in config.balancers.items()
            if any(route.application == application for route in routing.routes)
        }
        heard = routers & reporting.keys()
        if not (blind := frozenset(n for n in heard if application in reporting[n].unreached)):
            continue
        if any(application in checks.reached for checks in reporting.values()):
            found[application] = Outage("cut off", blind)
        else:
            found[application] = Outage("total" if blind == routers else "unconfirmed", blind)
    return found


def describe_outages(outages: Mapping[str, Outage]) -> Iterator[str]:
    alike = defaultdict(list)
    for application in sorted(outages):
        alike[outages[application]].append(application)
    for outage, names in alike.items():
        yield _WORDS[outage.kind].format(
            applications=listed(names), balancers=listed(outage.balancers)
        )
