"""Why balancers cannot follow a policy, and what to do about it. No I/O."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from lowgear.control.revisions.config import Config
from lowgear.text import listed
from lowgear_proto.v1.agent_pb2 import PROTOCOL_UDP

INABILITY = "cannot route by least requests"
_RANDOM = "push the fleet with --balancing random"


def why_unfollowable(config: Config, features: Mapping[str, frozenset[str]]) -> str | None:
    """`features` are those of the balancers that are attached."""
    if over_udp := {
        route.application
        for name, routing in config.balancers.items()
        for route in routing.routes
        if config.needs[name] and route.protocol == PROTOCOL_UDP
    }:
        return (
            f"least requests cannot route {listed(over_udp)}, as no balancer sees a UDP request "
            f"end. Route that by your own means, or {_RANDOM}."
        )
    unable = config.beyond(features)
    return explain_inability(unable) if unable else None


def doubts_of_ability(config: Config, features: Mapping[str, frozenset[str]]) -> Iterator[str]:
    if absent := [name for name, needs in config.needs.items() if needs and name not in features]:
        yield (
            f"The agent of balancer {listed(absent)} is down, so it is not known to route by "
            "least requests. If it cannot, it will keep the routes that it has."
        )


def explain_inability(balancers: Collection[str]) -> str:
    return (
        f"balancer {listed(balancers)} {INABILITY}: its agent is of an older "
        "release, or its router cannot count requests, as nftables and IPVS cannot. Run a current "
        f"lowgear-agent there with a router that can, or {_RANDOM}."
    )
