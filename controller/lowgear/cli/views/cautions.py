"""Warnings for a result that would read as better than it is."""

from __future__ import annotations

from lowgear.cli.output import figure, warn
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Policy
from lowgear.planning.certificate import doubt_of_ladders, is_certified
from lowgear.planning.power import saving_from_sleep
from lowgear.text import shortened


def warn_of_unjudged_requests(fleet: Fleet, policy: Policy) -> None:
    free = {server.name for server in fleet.servers if not fleet.objective_of(server)}
    places = [
        f"{application.name} on {name}"
        for application in fleet.applications
        if not application.slo
        for name in policy.servers_of(application.name)
        if name in free
    ]
    if places:
        warn(
            f"No objective covers {shortened(places)}, so those requests may take any time and "
            "never count as late. Give the server or the application an `slo`."
        )


def warn_of_what_m2_lacks(fleet: Fleet, ladder: bool | None, smooth: bool | None) -> None:
    if fleet.balancing != "random":
        return  # the planner refuses it, and says why
    if limited := [server.name for server in fleet.servers if server.workers]:
        warn(
            f"(M2) ignores `workers`, which is set for {shortened(limited)}, so far more requests "
            "may be late than it allows for. Use the default, --method certified."
        )
    if not (ladder or smooth):  # to type one is an error, which the planner explains
        wanted = fleet.planning.overridden(ladder, smooth)
        if wanted.ladder or wanted.smooth:
            warn(
                "(M2) has no ladders and no smooth routing, so of the fleet file's `planning` "
                "only the headroom applies."
            )


def warn_if_smooth_does_not_apply(fleet: Fleet, smooth: bool | None = None) -> None:
    if fleet.balancing == "least-requests" and fleet.planning.overridden(smooth=smooth).smooth:
        warn(
            "Smooth routing does not apply under least requests, which follows no sequence. "
            "Planning without it."
        )


def warn_if_gears_do_not_apply(fleet: Fleet) -> None:
    if fleet.gearing.gears:
        warn(
            "The fleet file asks for gears, which need a load to follow: add --rates FILE. "
            "Planning one policy for the peak, with no spare host."
        )


def warn_if_planned_for_another_fleet(fleet: Fleet, policy: Policy) -> None:
    if policy.balancing != fleet.balancing:
        warn(
            f"The fleet's balancing is {fleet.balancing}, but the policy's is {policy.balancing}, "
            f"since it has {'weights' if policy.weights else 'no weights'}. Following the policy. "
            "A certificate holds only while the two agree, so set "
            f"`balancing: {policy.balancing}` in the fleet file, or plan again."
        )
    elif policy.certificate and not is_certified(fleet, policy):
        warn(
            "The policy's certificate is void: the fleet, its objectives or the policy changed "
            "after it was planned. Plan again for a new one."
        )


def warn_of_rungs_beyond_workers(fleet: Fleet, policy: Policy) -> None:
    if doubt := doubt_of_ladders(fleet, policy):
        warn(doubt)


def note_on_sleep(fleet: Fleet, policy: Policy, power: float) -> str | None:
    """`power` counts the policy's sleeping servers as asleep."""
    if not policy.asleep:
        return None
    saving = saving_from_sleep(fleet, policy)
    return (
        f"Sleep saves {figure(saving)} only if you switch off {shortened(policy.asleep, 3)}: "
        "Lowgear puts hosts to sleep only under `push --gears`. With every server on, the power is "
        f"{figure(power + saving)}."
    )


def warn_of_a_partial_trace(fleet: Fleet, requests: int | None) -> None:
    from lowgear.simulation.schedule import requests_per_lap  # only now, as it imports Numba

    lap = requests_per_lap(fleet)
    if (
        requests
        and lap
        and requests < 10 * lap
        and 0.02 * requests < min(requests % lap, -requests % lap)
    ):
        warn(
            f"{requests:,} requests are {requests / lap:.2g} passes of the longest trace, so part "
            "of it counts too little or not at all. Leave out --requests to judge all of it."
        )
