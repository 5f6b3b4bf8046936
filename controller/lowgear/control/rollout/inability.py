"""Why balancers cannot follow a policy, and what to do about it. No I/O."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from lowgear.control.revisions.config import Config
from lowgear.text import listed
from lowgear_proto.features import BY_NAME, LEAST_REQUESTS
from lowgear_proto.v1.agent_pb2 import PROTOCOL_UDP

Features = Mapping[str, frozenset[str]]  # of the balancers that are attached

_INABILITIES = {
    BY_NAME: "cannot route without addresses",
    LEAST_REQUESTS: "cannot route by least requests",
}
_RANDOM = "push the fleet with --balancing random"


def why_unfollowable(config: Config, in_force: Config, features: Features) -> str | None:
    if over_udp := {
        route.application
        for name, routing in config.balancers.items()
        for route in routing.routes
        if LEAST_REQUESTS in config.needs[name] and route.protocol == PROTOCOL_UDP
    }:
        return (
            f"least requests cannot route {listed(over_udp)}, as no balancer sees a UDP request "
            f"end. Route that by your own means, or {_RANDOM}."
        )
    if unable := config.beyond(features):
        return explain_inability(unable, config, features)
    for name, needs in config.needs.items():
        if (
            BY_NAME in needs
            and name not in features
            and BY_NAME not in in_force.needs.get(name, ())
        ):
            return (
                f"{_missing_address(name, config)} If {name} is an HAProxy, which needs none, "
                "start its agent before you push."
            )
    return None


def doubts_of_ability(config: Config, features: Features) -> Iterator[str]:
    if absent := [
        n for n, has in config.needs.items() if LEAST_REQUESTS in has and n not in features
    ]:
        yield (
            f"The agent of balancer {listed(absent)} is down, so it is not known to route by "
            "least requests. If it cannot, it will keep the routes that it has."
        )


def inability_of(balancer: str, config: Config, features: Features) -> str:
    lacking = config.needs[balancer] - features[balancer]
    return next(words for feature, words in _INABILITIES.items() if feature in lacking)


def explain_inability(balancers: Collection[str], config: Config, features: Features) -> str:
    for name in sorted(balancers):
        if BY_NAME in config.needs[name] - features[name]:
            return _missing_address(name, config)
    return (
        f"balancer {listed(balancers)} {_INABILITIES[LEAST_REQUESTS]}: its agent is of an older "
        "release, or its router cannot count requests, as nftables and IPVS cannot. Run a current "
        f"lowgear-agent there with --router haproxy, or {_RANDOM}."
    )


def _missing_address(balancer: str, config: Config) -> str:
    routes = config.balancers[balancer].routes
    if unheard := [route.application for route in routes if not route.address]:
        return (
            f"balancer {balancer} routes application {unheard[0]}, which has no listener. "
            "Give it `listen: {address, port}` in the fleet file."
        )
    route, backend = next(
        (r, b) for r in routes for b in (*r.backends, *r.drained) if not b.address
    )
    return (
        f"balancer {balancer} routes {route.application} to server {backend.server}, which has no "
        "address. Give it an `address` in the fleet file."
    )
