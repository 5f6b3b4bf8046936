"""Warnings for a result that would read as better than it is."""

from __future__ import annotations

from lowgear.cli.output import warn
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Policy
from lowgear.text import shortened


def warn_of_unjudged_requests(fleet: Fleet, policy: Policy) -> None:
    free = {server.name for server in fleet.servers if not fleet.objective_of(server)}
    places = [
        f"{application.name} on {name}"
        for application in fleet.applications
        if not application.slo
        for name, share in policy.routing[application.name].items()
        if share > 0 and name in free
    ]
    if places:
        warn(
            f"No objective covers {shortened(places)}, so those requests may take any time and "
            "never count as late. Give the server or the application an `slo`."
        )


def warn_of_what_m2_lacks(fleet: Fleet, ladder: bool | None, smooth: bool | None) -> None:
    if not (ladder or smooth):  # to type one is an error, which the planner explains
        wanted = fleet.planning.overridden(ladder, smooth)
        if wanted.ladder or wanted.smooth:
            warn(
                "(M2) has no ladders and no smooth routing, so of the fleet file's `planning` "
                "only the headroom applies."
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
