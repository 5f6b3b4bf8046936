"""The back ends that a change adds and removes, and what to make of their checks. No I/O."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache

from lowgear.control.health import BackEnd, Checks, avoided_by_any
from lowgear.control.revisions.config import Config
from lowgear.control.rollout.overload import Routing, above_plan, harmed_by
from lowgear.text import listed
from lowgear_proto.address import Address
from lowgear_proto.v1.agent_pb2 import Backend, ProbeResult, Route

_MOST_WARNINGS = 10
_ADVICE = "Check that the service is running, and its addresses and ports in the fleet file."


class Unasked(StrEnum):
    """Why a balancer did not try the new back ends."""

    AWAY = "its agent is away"
    MUTE = "its agent is connected, but does not answer"
    SLOW = "its agent did not answer in time"
    OLD = "its agent is of an older release"


@dataclass(frozen=True)
class ProbeFindings:
    warnings: Sequence[str] = ()
    refusal: str | None = None
    stand_ins: frozenset[str] = frozenset()  # will get the traffic of those that do not answer


def added_back_ends(old: Config, new: Config) -> dict[str, list[Route]]:
    """For each balancer, routes that hold only the back ends that it does not check yet."""
    added = {}
    for balancer, routing in new.balancers.items():
        known = _places(old, balancer)
        routes = [
            Route(application=route.application, protocol=route.protocol, backends=backends)
            for route in routing.routes
            if (backends := [b for b in route.backends if _place(route, b) not in known])
        ]
        if routes:
            added[balancer] = routes
    return added


def back_ends_of(routes: Iterable[Route]) -> frozenset[BackEnd]:
    return frozenset((route.application, b.server) for route in routes for b in route.backends)


def with_back_ends_removed(old: Config, new: Config) -> dict[str, frozenset[str]]:
    """For each balancer, the applications that it keeps, but without some of their back ends."""
    found = {}
    for balancer, routing in new.balancers.items():
        removed = {place[0] for place in _places(old, balancer) - _places(new, balancer)}
        if applications := removed.intersection(route.application for route in routing.routes):
            found[balancer] = frozenset(applications)
    return found


@lru_cache(maxsize=8)
def emptied_by(new: Config, old: Config) -> frozenset[BackEnd]:
    return frozenset(b for b, share in old.shares.items() if share and not new.shares.get(b))


def judge_probes(
    staying: Routing,
    new: Config,
    results: Mapping[str, ProbeResult],
    checks: Mapping[str, Checks],
    unasked: Mapping[str, Unasked],
) -> ProbeFindings:
    """`results` are the balancers' checks of the added back ends, and `checks` of the others."""
    for balancer, result in sorted(results.items()):
        if result.refusal:
            return ProbeFindings(
                refusal=f"balancer {balancer} would reject it. {result.refusal.rstrip('.')}."
            )
    added = added_back_ends(staying.config, new)
    failures = {
        balancer: {(b.application, b.server): b.failure for b in result.backends if b.failure}
        for balancer, result in results.items()
        if balancer in added
    }
    warnings = list(_failure_warnings(added, failures))
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"{more} more new back ends do not answer."]
    for why in Unasked if staying.config.servers else ():
        if names := [name for name in unasked if unasked[name] is why]:
            warnings.append(
                f"Balancer {listed(names)} could not check the new back ends in advance: {why}."
            )
    expected = {
        name: _expected_checks(new.balancers[name].routes, added[name], failed, checks.get(name))
        for name, failed in failures.items()
        if failed
    }
    change = Routing(new, avoided=avoided_by_any(expected.values()))
    refusal = _refusal(staying, change, checks, expected)
    refusal = refusal or _unwatched_refusal(staying.config, new, unasked, expected)
    return ProbeFindings(warnings, refusal, above_plan((change,), new))


def _refusal(
    staying: Routing, change: Routing, checks: Mapping[str, Checks], expected: Mapping[str, Checks]
) -> str | None:
    for balancer, after in expected.items():
        alive_now = checks.get(balancer, Checks()).reached
        if cut_off := alive_now.intersection(app for app, _ in after.failing) - after.reached:
            return f"balancer {balancer} would reach no back end of {listed(cut_off)}. {_ADVICE}"
    if staying.config.servers and (harmed := harmed_by(change, staying)):
        return (
            f"the traffic of the back ends that do not answer would overload {listed(harmed)}. "
            f"{_ADVICE}"
        )
    return None


def _unwatched_refusal(
    old: Config, new: Config, unasked: Mapping[str, Unasked], expected: Mapping[str, Checks]
) -> str | None:
    """A rollout passes by an absent balancer, so another must vouch for all-new back ends.

    One that is there but did not try them will do: the rollout goes back on its next report.
    """
    absent = {name for name, why in unasked.items() if why in (Unasked.AWAY, Unasked.MUTE)}
    vouched = {
        route.application
        for name in new.balancers.keys() - absent
        for route in new.balancers[name].routes
        if name not in expected or route.application in expected[name].reached
    }
    for name in sorted(absent):
        before, after = _places(old, name), _places(new, name)
        kept = {place[0] for place in before} & {place[0] for place in after}
        if replaced := kept - {place[0] for place in before & after} - vouched:
            return (
                f"this replaces every back end of {listed(replaced)}, and balancer {name} cannot "
                f"check the new ones: {unasked[name]}. A mistake in them would cut off all of that "
                "traffic. Bring the agent back and try again, or keep one of the present back ends."
            )
    return None


def _expected_checks(
    routes: Iterable[Route], added: list[Route], failed: Mapping[BackEnd, str], now: Checks | None
) -> Checks:
    """What a balancer's checks will say once it has these routes."""
    every = back_ends_of(routes)
    still_failing = now.failing - back_ends_of(added) if now else frozenset()
    failing = every.intersection(still_failing | failed.keys())
    return Checks(every - failing, failing)


def _failure_warnings(
    added: Mapping[str, list[Route]], failures: Mapping[str, Mapping[BackEnd, str]]
) -> Iterator[str]:
    told = set()
    for balancer, failed in failures.items():
        for route in added[balancer]:
            for backend in route.backends:
                key = route.application, backend.server
                if key in failed and key not in told:
                    told.add(key)
                    place = f", at {Address(backend.address, backend.port)}," * bool(
                        backend.address
                    )
                    yield (
                        f"The new back end of {route.application} on {backend.server}{place} does "
                        f"not answer balancer {balancer}: {failed[key]}."
                    )


def _places(config: Config, balancer: str) -> set[tuple[str, str, str, int, int]]:
    routes = config.balancers[balancer].routes if balancer in config.balancers else ()
    return {_place(route, backend) for route in routes for backend in route.backends}


def _place(route: Route, backend: Backend) -> tuple[str, str, str, int, int]:
    return route.application, backend.server, backend.address, backend.port, route.protocol
