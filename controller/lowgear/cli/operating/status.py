"""`lowgear status`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import click

from lowgear.cli.operating.remote import Remote, as_dict, figure, planning_of, remote_options
from lowgear.cli.output import json_option, print_json, print_table, say
from lowgear.text import listed

if TYPE_CHECKING:
    from lowgear_proto.v1.operator_pb2 import AgentStatus, Drift, Status

_MOST_ROWS = 50


@click.command()
@click.option("--all", "everything", is_flag=True, help="List every agent of a large fleet.")
@remote_options
@json_option
def status(everything: bool, remote: Remote, as_json: bool) -> None:
    """Show the policy in force, each agent, and any drift from the plan."""
    found = remote.call(lambda client: client.status())
    if as_json:
        print_json(as_dict(found))
        return
    most = None if everything else _MOST_ROWS
    for line in _headlines(found):
        say(line)
    _print_agents(found.agents, most)
    _print_applications(found, most)
    drift = [f"Drift: {_describe(drift)}" for drift in found.drift[:most]]
    if notes := [*drift, *(f"Warning: {warning}" for warning in found.warnings)]:
        say("\n" + "\n".join(notes))


def _headlines(status: Status) -> Iterator[str]:
    entry, rollout = status.entry, status.rollout
    if status.revision:
        why = f" ({entry.message})" if entry.message else ""
        yield f"Revision {status.revision}: {entry.action} by {entry.who} at {entry.time}{why}"
        yield f"The policy is {entry.assurance}; its modelled power is {entry.power:,.1f}."
        if planning := planning_of(entry):
            yield f"Planned with: {planning}."
    else:
        yield "No policy is in force. Run: lowgear push FLEET"
    if rollout.rolled_back:
        tense = "was" if rollout.step == "done" else "is being"
        yield f"Revision {rollout.rolled_back} {tense} rolled back, because {rollout.reason}"
    if rollout.step != "done":
        waiting = f", waiting for {listed(rollout.waiting_for)}" if rollout.waiting_for else ""
        yield f"The rollout is at step {rollout.step}{waiting}."
    if status.replanning:
        yield f"A new plan is being made: {status.replanning}."
    if status.paused:
        yield "Paused: servers run at full speed until `lowgear resume`."


def _print_agents(agents: Sequence[AgentStatus], most: int | None) -> None:
    counts = Counter(agent.state for agent in agents)
    say(f"Agents: {', '.join(f'{n} {state}' for state, n in counts.items()) or 'none attached'}.")
    if most and len(agents) > most:
        agents = [agent for agent in agents if agent.state != "applied" or _notes(agent)][:most]
        say(f"Up to {most} that need attention are listed; --all lists every one.")
    if not agents:
        return
    say()
    print_table(
        [
            *("Agent", "Role", "State", ">Rev", ">Speed", ">plan", ">Load", ">plan"),
            *(">Model W", ">RAPL W", "Notes"),
        ],
        (
            [
                agent.name,
                agent.role,
                agent.state,
                str(agent.revision or "-"),
                figure(agent, "busy_speed", ".4g"),
                figure(agent, "planned_speed", ".4g"),
                figure(agent, "utilisation", ".0%"),
                figure(agent, "planned_utilisation", ".0%"),
                figure(agent, "modelled_power", ",.1f"),
                figure(agent, "measured_power", ",.1f"),
                "; ".join(_notes(agent)),
            ]
            for agent in agents
        ),
    )


def _notes(agent: AgentStatus) -> list[str]:
    notes = [
        agent.reason,
        f"lost: {agent.lost}" if agent.lost else "",
        "the guard holds full speed" if agent.guarding and not agent.warnings else "",
        *agent.warnings,
    ]
    return [note for note in notes if note]


def _print_applications(status: Status, most: int | None) -> None:
    if status.applications:
        say()
        print_table(
            ["Application", ">Rate", ">plan"],
            (
                [
                    application.name,
                    f"{application.rate:.4g}" if application.HasField("rate") else "unknown",
                    f"{application.planned_rate:.4g}",
                ]
                for application in status.applications[:most]
            ),
        )


def _describe(drift: Drift) -> str:
    subject = " on ".join(filter(None, [drift.application, drift.server]))
    if drift.kind == "utilisation" and not drift.server:
        subject = f"the servers of {subject}"
    if drift.kind == "rate":
        fewer = drift.observed < drift.planned
        return (
            f"{subject} gets {drift.observed:.4g} new connections a second, where "
            f"{drift.planned:.4g} requests were planned."
            + (" Its traffic has fallen, or its clients use keep-alive." if fewer else "")
        )
    return (
        f"the {drift.kind} of {subject} is {drift.observed:.1%}, "
        f"where {drift.planned:.1%} was planned."
    )
