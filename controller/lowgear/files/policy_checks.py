"""Check that a policy is one that a given fleet can run."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from lowgear.files.documents.document import Place, Problem
from lowgear.fleet.model import Fleet, Server
from lowgear.fleet.policy import Policy
from lowgear.text import quoted, suggestion

SHARE_TOLERANCE = 0.002  # room for shares that someone rounded
_SPEED_TOLERANCE = 1e-9


def check_alone(policy: Policy) -> None:
    """Raise a Problem if the policy contradicts itself."""
    for application, shares in policy.routing.items():
        _check_shares(shares, ("routing", application))
    for server in policy.ladders:
        _check_known(server, policy.speeds, ("ladders", server), "'speeds' has no server")
    for application, sequence in policy.sequences.items():
        place = ("sequences", application)
        _check_known(application, policy.routing, place, "'routing' has no application")
        _check_sequence(sequence, policy.routing[application], place)
    if policy.weights:
        _check_weights(policy)
    _check_asleep(policy)


def check_against(fleet: Fleet, policy: Policy) -> None:
    """Raise a Problem if the policy does not suit the fleet."""
    servers = {server.name: server for server in fleet.servers}
    applications = dict.fromkeys(application.name for application in fleet.applications)
    _check_same(policy.routing, applications, "routing", "application")
    _check_same(policy.speeds, servers, "speeds", "server")
    for key, rows in (("routing", policy.routing), ("weights", policy.weights)):
        for application, row in rows.items():
            _check_hosts(row, servers, application, (key, application))
    for index, name in enumerate(policy.asleep):
        if not servers[name].sleep:
            message = (
                f"the fleet does not let {quoted(name)} sleep. Give it 'sleep', or plan again."
            )
            raise Problem(("asleep", index), message)
    for name, ladder in policy.ladders.items():
        for rung, speed in enumerate(ladder):
            _check_speed(speed, servers[name], ("ladders", name, rung))
    for name, speed in policy.speeds.items():
        _check_speed(speed, servers[name], ("speeds", name))


def _check_hosts(
    row: Mapping[str, float], servers: Mapping[str, Server], application: str, place: Place
) -> None:
    for name, part in row.items():
        _check_known(name, servers, (*place, name), "the fleet has no server")
        if part > 0 and application not in servers[name].applications:
            raise Problem((*place, name), "the fleet does not let this server host it. Plan again.")


def _check_weights(policy: Policy) -> None:
    if policy.sequences:
        message = "least requests follows no sequence. Remove 'sequences' or 'weights'."
        raise Problem(("sequences",), message)
    for application in policy.weights:
        place = ("weights", application)
        _check_known(application, policy.routing, place, "'routing' has no application")
    for application, shares in policy.routing.items():
        row = policy.weights.get(application, {})
        for server, share in shares.items():
            if share > 0 and not row.get(server, 0) > 0:
                raise Problem(
                    ("weights", application) if row else ("weights",),
                    f"{quoted(server)} has no weight for {quoted(application)}, but 'routing' "
                    "gives it a share. Give it a weight, or take away its share.",
                )


def _check_asleep(policy: Policy) -> None:
    serving = {name for application in policy.routing for name in policy.servers_of(application)}
    seen = set()
    for index, name in enumerate(policy.asleep):
        place = ("asleep", index)
        _check_known(name, policy.speeds, place, "'speeds' has no server")
        if name in serving:
            message = f"{quoted(name)} gets requests, so it cannot sleep. Take it off this list."
            raise Problem(place, message)
        if name in seen:
            raise Problem(place, f"{quoted(name)} is listed twice. Keep one.")
        seen.add(name)


def _check_shares(shares: Mapping[str, float], place: Place) -> None:
    for server, share in shares.items():
        if not share >= 0:
            raise Problem((*place, server), f"a share must be 0 or more, but is {share:g}.")
    total = math.fsum(shares.values())
    if abs(total - 1) > SHARE_TOLERANCE:
        raise Problem(place, f"the shares add up to {total:.6g}. Make them add up to 1.")


def _check_sequence(sequence: Collection[str], shares: Mapping[str, float], place: Place) -> None:
    """A sequence can only round the shares to whole turns, so allow less than one turn."""
    turns, one_turn = Counter(sequence), 1 / max(len(sequence), 1)
    for server in {**turns, **shares}:
        walked, share = turns[server] * one_turn, shares.get(server, 0.0)
        if abs(walked - share) > max(0.999 * one_turn, SHARE_TOLERANCE) or (walked and not share):
            raise Problem(
                place,
                f"it gives {quoted(server)} a share of {walked:.4g}, but 'routing' gives it "
                f"{share:.4g}. Make them agree, or remove the sequence.",
            )


def _check_known(name: str, known: Collection[str], place: Place, lack: str) -> None:
    if name not in known:
        raise Problem(place, f"{lack} {quoted(name)}. {suggestion(name, known)}")


def _check_same(stated: Collection[str], known: Collection[str], key: str, kind: str) -> None:
    for name in stated:
        _check_known(name, known, (key, name), f"the fleet has no {kind}")
    for name in known:
        if name not in stated:
            message = f"the fleet's {kind} {quoted(name)} is missing. Add it, or plan again."
            raise Problem((key,), message)


def _check_speed(speed: float, server: Server, place: Place) -> None:
    low, high, steps = server.speed.min, server.speed.max, server.speed.steps
    if not low * (1 - _SPEED_TOLERANCE) <= speed <= high * (1 + _SPEED_TOLERANCE):
        raise Problem(place, f"{speed:g} is outside the server's range. Use {low:g} to {high:g}.")
    if steps and not _is_among(speed, steps):
        above = next(step for step in steps if step > speed)
        raise Problem(place, f"{speed:g} is not one of the server's steps. The next is {above:g}.")


def _is_among(speed: float, steps: Iterable[float]) -> bool:
    return any(math.isclose(speed, step, rel_tol=2 * _SPEED_TOLERANCE) for step in steps)
