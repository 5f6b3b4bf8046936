"""`push --watch`: wait, and roll the push back if it breaks an objective."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from lowgear.cli.operating.changes import Sequel, carry_out
from lowgear.cli.output import progress_bar, warn
from lowgear.control.errors import OutcomeUnknownError, UnreachableError
from lowgear.errors import LowgearError
from lowgear.text import listed

if TYPE_CHECKING:
    from lowgear.control.api.client import Client
    from lowgear_proto.v1.operator_pb2 import Latency, Status

_HOLDING = ("met", "unclear")


def objectives_in(status: Status) -> dict[str, Latency]:
    found = {f"application {a.name}": a.latency for a in status.applications}
    found |= {f"server {agent.name}": agent.latency for agent in status.agents}
    return {title: latency for title, latency in found.items() if latency.verdict}


def broken(before: Status, now: Status) -> list[str]:
    """The objectives that are missed, and that held before. A tighter one did not: it is new.

    A server that had no traffic has no verdict, so there the applications' stand in.
    """
    earlier = objectives_in(before)
    all_held = bool(before.applications) and all(
        a.latency.verdict in _HOLDING for a in before.applications
    )
    serving = {f"server {agent.name}" for agent in before.agents if agent.planned_utilisation}

    def held(title: str, latency: Latency) -> bool:
        if title.startswith("server ") and title not in serving:
            return all_held and any(_covers(a.latency, latency) for a in before.applications)
        was = earlier.get(title)
        return was is not None and was.verdict in _HOLDING and _covers(was, latency)

    return [
        t for t, each in objectives_in(now).items() if each.verdict == "missed" and held(t, each)
    ]


async def watch_push(
    client: Client, before: Status, revision: int, seconds: float, as_json: bool
) -> Sequel:
    if not any(latency.verdict in _HOLDING for latency in objectives_in(before).values()):
        warn("No objective was known to hold before this push, so --watch cannot roll it back.")
    latest: Mapping[str, Latency] = {}
    missed: list[str] = []
    try:
        with progress_bar() as progress:
            progress(f"Watching the objectives for {seconds:g} s", 0.0)
            async for status in client.statuses(seconds):
                latest = objectives_in(status)
                if missed := broken(before, status):
                    break
    except UnreachableError as error:
        raise OutcomeUnknownError(
            f"Revision {revision} is in force, but could not be watched to the end. {error}"
        ) from error
    if missed:
        return await _roll_back(client, revision, missed, as_json)
    if still := [title for title, latency in latest.items() if latency.verdict == "missed"]:
        warn(f"The objective of {listed(still)} is missed, but was not known to hold before.")
    if blind := [a.name for a in status.applications if a.latency.verdict in ("", "unknown")]:
        warn(f"The latency of {listed(blind)} is unknown, so the watch says nothing of it.")
    facts = {"watch": {"missed": [], "rolled_back": False}}
    return Sequel(facts, f"In {seconds:g} s, no objective that held before was missed.")


async def _roll_back(client: Client, revision: int, missed: list[str], as_json: bool) -> Sequel:
    from lowgear_proto.v1.operator_pb2 import RollbackRequest

    why = f"the objective of {listed(missed)} held before the push, and is now missed"
    request = RollbackRequest(undoing=revision, message=why)
    try:
        _, result = await carry_out(client, lambda c, report: c.rollback(request, report), as_json)
        obstacle = result.entry.reason if result and result.entry.outcome != "applied" else ""
    except OutcomeUnknownError:
        raise
    except LowgearError as error:
        obstacle = str(error)
    facts = {"watch": {"missed": missed, "rolled_back": not obstacle}}
    if obstacle:
        text = f"Revision {revision} was not rolled back, though {why}. {obstacle}"
    else:
        text = f"Revision {revision} was rolled back, because {why}."
    return Sequel(facts, text, is_failure=True)


def _covers(was: Latency, now: Latency) -> bool:
    return was.threshold <= now.threshold and was.violation <= now.violation
