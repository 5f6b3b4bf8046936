"""`push --watch`: wait, and roll the push back if it breaks an objective."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from lowgear.cli.operating.changes import Sequel, carry_out
from lowgear.cli.output import progress_bar, warn
from lowgear.control.errors import OutcomeUnknownError, UnreachableError
from lowgear.errors import LowgearError
from lowgear.text import listed

if TYPE_CHECKING:
    from lowgear.control.api.client import Client
    from lowgear_proto.v1.operator_pb2 import Change, Latency, Status

_SHORTEST_SECONDS = 15.0  # a miss takes about 10 s to prove, at the least
_BY_CHANCE = 2  # times the limit: a plan that is close to it is often that late for a while


def objectives_in(status: Status) -> dict[str, Latency]:
    found = {f"application {a.name}": a.latency for a in status.applications}
    found |= {f"server {agent.name}": agent.latency for agent in status.agents}
    return {title: latency for title, latency in found.items() if latency.verdict}


def holds(latency: Latency) -> bool:
    """At the planned speeds, and with no sign of a miss that has yet to be proven."""
    is_near = latency.late_share <= _BY_CHANCE * latency.violation
    return latency.verdict in ("met", "unclear") and is_near and not latency.holds_full_speed


def broken(before: Status, stored: Status, now: Status) -> list[str]:
    """The objectives that are missed, and that held before. A tighter one did not: it is new.

    Planning takes a while, so one must also not have been missed when the push was `stored`.
    A server that had no traffic has no verdict, so there the applications' stand in.
    """
    earlier, applications = objectives_in(before), [a.latency for a in before.applications]
    serving = {f"server {agent.name}" for agent in before.agents if agent.planned_utilisation}

    def held(title: str, latency: Latency) -> bool:
        if title.startswith("server ") and title not in serving:
            return all(map(holds, applications)) and any(_covers(a, latency) for a in applications)
        return title in earlier and holds(earlier[title]) and _covers(earlier[title], latency)

    already = _missed(stored)
    return [t for t, each in _missed(now).items() if t not in already and held(t, each)]


def doubts(before: Status, last: Status, seconds: float) -> Iterator[str]:
    """Why a watch that found nothing may not mean that the push is sound."""
    if not any(map(holds, objectives_in(before).values())):
        yield "No objective was known to hold before this push, so --watch could not roll it back."
    if missed := _missed(last):
        yield f"The objective of {listed(missed)} is missed, but was not known to hold before."
    if blind := [a.name for a in last.applications if a.latency.verdict in ("", "unknown")]:
        yield f"The latency of {listed(blind)} is unknown, so the watch says nothing of it."
    if unclear := [a.name for a in last.applications if a.latency.verdict == "unclear"]:
        yield f"More requests of {listed(unclear)} are late than allowed. That may yet be chance."
    if seconds < _SHORTEST_SECONDS:
        yield f"{seconds:g} s is too short to tell a miss from chance. Try --watch 5min."
    if flat_out := [agent.name for agent in last.agents if agent.busy_speed > agent.planned_speed]:
        yield f"The pushed speeds were not tried on {listed(flat_out)}, which ran at full speed."


class PushWatch:
    def __init__(self, before: Status, seconds: float, as_json: bool) -> None:
        self._before = self._stored = before
        self._seconds, self._as_json = seconds, as_json

    async def note_stored(self, client: Client) -> None:
        with suppress(UnreachableError):  # following the rollout copes with that
            self._stored = await client.status()

    async def watch(self, client: Client, change: Change) -> Sequel:
        missed: list[str] = []
        try:
            with progress_bar() as progress:
                progress(f"Watching the objectives for {self._seconds:g} s", 0.0)
                async for status in client.statuses(self._seconds):
                    if missed := broken(self._before, self._stored, status):
                        break
        except UnreachableError as error:
            raise OutcomeUnknownError(
                f"Revision {change.revision} is in force, but was not watched to the end. {error}"
            ) from error
        if missed:
            return await _roll_back(client, change.revision, missed, self._as_json)
        for doubt in (found := list(doubts(self._before, status, self._seconds))):
            warn(doubt)
        facts = {"watch": {"missed": [], "rolled_back": False, "doubts": found}}
        return Sequel(facts, f"In {self._seconds:g} s, no objective that held was found missed.")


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
    facts = {"watch": {"missed": missed, "rolled_back": not obstacle, "doubts": []}}
    if obstacle:
        text = f"Revision {revision} was not rolled back, though {why}. {obstacle}"
    else:
        text = f"Revision {revision} was rolled back, because {why}."
    return Sequel(facts, text, is_failure=True)


def _covers(was: Latency, now: Latency) -> bool:
    return was.threshold <= now.threshold and was.violation <= now.violation


def _missed(status: Status) -> dict[str, Latency]:
    return {
        title: each for title, each in objectives_in(status).items() if each.verdict == "missed"
    }
