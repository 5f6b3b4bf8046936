"""What the table should hold, in nft's JSON. No I/O.

    hook chains -> routes -> draw_APP (pick a back end) -> to_APP_SERVER (count, then DNAT or mark)

Addresses come from `ipaddress` objects and names are reduced to letters and digits, so nothing that
a user wrote can be syntax, here or in a saved `nft list ruleset`.
"""

from __future__ import annotations

import functools
import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from lowgear_agent.balancer.routes import Endpoint, Placement, Route
from lowgear_agent.balancer.shares import weighted_ranges

Json = Mapping[str, object]
Rule = Sequence[Json]

_RANDOM_MODULUS = 1_000_000_000
_MANGLE, _DSTNAT, _SRCNAT = -150, -100, 100


@dataclass(frozen=True)
class Chain:
    rules: Sequence[Rule]
    hook: Json = field(default_factory=dict)
    counted: bool = False  # it has a counter of the same name


Chains = Mapping[str, Chain]


def dnat_chains(routes: Sequence[Route], *, masquerade: bool) -> Chains:
    """NAT chains see only the first packet of a connection; conntrack carries the rest."""
    # Naming conntrack keeps it running for established connections when the last route has gone.
    entry = [[_match({"ct": {"key": "state"}}, "new", op="in"), _goto("routes")]]
    chains = _selection_chains(routes, _sent_to, _dnat)
    for hook in ("prerouting", "output"):
        chains[f"nat_{hook}"] = Chain(entry, _hook("nat", hook, _DSTNAT))
    if masquerade:
        rules = [[*_first_sent_to(route.listener), {"masquerade": None}] for route in routes]
        chains["nat_postrouting"] = Chain(rules, _hook("nat", "postrouting", _SRCNAT))
    return chains


def mark_chains(routes: Sequence[Route], marks: Mapping[Endpoint, int], ours: range) -> Chains:
    """IPVS reads the mark only for a connection that it does not know yet."""
    mark = {"meta": {"key": "mark"}}
    # With direct routing a forwarded packet passes the output hook still bearing the listener's
    # address, and must not be given a back end twice.
    entry = [[_match(mark, {"range": [ours[0], ours[-1]]}, op="!="), _goto("routes")]]
    chains = _selection_chains(
        routes, _opening, lambda backend: [{"mangle": {"key": mark, "value": marks[backend]}}]
    )
    for hook in ("prerouting", "output"):
        chains[f"mark_{hook}"] = Chain(entry, _hook("filter", hook, _MANGLE))
    return chains


def backend_chain(placement: Placement) -> str:
    return _identifier("to", *placement)


def _selection_chains(
    routes: Sequence[Route], select: Callable[[Endpoint], Rule], send: Callable[[Endpoint], Rule]
) -> dict[str, Chain]:
    chains = {}
    dispatch = []
    for route in routes:
        targets = [backend_chain(route.placement(backend)) for backend in route.backends]
        for name, backend in zip(targets, route.backends, strict=True):
            chains[name] = Chain([[{"counter": name}, *send(backend.endpoint)]], counted=True)
        for backend in route.drained:  # nothing leads here; it keeps the count until their return
            name = backend_chain(route.placement(backend))
            chains[name] = Chain([[{"counter": name}]], counted=True)
        selector = _identifier("draw", route.application)
        chains[selector] = Chain(_selection_rules(route, targets))
        dispatch.append([*select(route.listener), _goto(selector)])
    chains["routes"] = Chain(dispatch)
    return chains


def _selection_rules(route: Route, targets: Sequence[str]) -> list[Rule]:
    shares = [backend.share for backend in route.backends]
    entries: list[list[object]]
    if route.sequence:
        number = {"mode": "inc", "mod": len(route.sequence)}
        entries = [[slot, _goto(targets[index])] for slot, index in enumerate(route.sequence)]
    else:
        number = {"mode": "random", "mod": _RANDOM_MODULUS}
        entries = [
            [{"range": [keys[0], keys[-1]]} if len(keys) > 1 else keys[0], _goto(targets[index])]
            for index, keys in weighted_ranges(shares, _RANDOM_MODULUS).items()
        ]
    # During a swap a packet on another CPU can run the old rule after its map has been emptied.
    fallback = _goto(targets[shares.index(max(shares))])
    return [[{"vmap": {"key": {"numgen": number}, "data": {"set": entries}}}], [fallback]]


def _sent_to(listener: Endpoint) -> Rule:
    return [
        _match(_field(_ip(listener), "daddr"), str(listener.address)),
        _match(_field(listener.transport, "dport"), listener.port),
    ]


def _opening(listener: Endpoint) -> Rule:
    """IPVS bypasses conntrack, so only the flags tell that a connection is new. UDP has none."""
    if listener.transport == "udp":
        return _sent_to(listener)
    flags = {"&": [_field("tcp", "flags"), {"|": ["syn", "ack"]}]}
    return [*_sent_to(listener), _match(flags, "syn")]


def _first_sent_to(listener: Endpoint) -> Rule:
    return [
        _uses(listener),
        _match({"ct": {"key": f"{_ip(listener)} daddr", "dir": "original"}}, str(listener.address)),
        _match({"ct": {"key": "proto-dst", "dir": "original"}}, listener.port),
    ]


def _dnat(backend: Endpoint) -> Rule:
    target = {"family": _ip(backend), "addr": str(backend.address), "port": backend.port}
    return [_uses(backend), {"dnat": target}]


@functools.lru_cache(maxsize=1 << 16)
def _identifier(kind: str, *names: str) -> str:
    """Readable in a listing, and told apart by a digest where the readable parts are alike."""
    digest = hashlib.sha256(ascii(names).encode()).hexdigest()[:12]
    return "_".join([kind, *(re.sub(r"[^A-Za-z0-9]", "_", name[:24]) for name in names), digest])


def _ip(endpoint: Endpoint) -> str:
    return "ip6" if endpoint.address.version == 6 else "ip"


def _uses(endpoint: Endpoint) -> Json:
    return _match({"meta": {"key": "l4proto"}}, endpoint.transport)


def _field(protocol: str, name: str) -> Json:
    return {"payload": {"protocol": protocol, "field": name}}


def _match(left: Json, right: object, op: str = "==") -> Json:
    return {"match": {"op": op, "left": left, "right": right}}


def _goto(chain: str) -> Json:
    return {"goto": {"target": chain}}


def _hook(kind: str, hook: str, priority: int) -> Json:
    return {"type": kind, "hook": hook, "prio": priority, "policy": "accept"}
