"""What `status` says of gears and sleep, in a few lines however large the fleet is."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from lowgear.text import counted, listed, shortened, time_span

if TYPE_CHECKING:
    from lowgear_proto.v1.operator_pb2 import AgentStatus, GearStatus, Status

_MOST_LINES = 5  # of each kind
_ARE = ("serving", "waking", "asleep", "awake without traffic")
_WOULD = ("would serve", "would be waking", "would sleep", "would be awake without traffic")


def gear_lines(status: Status, everything: bool) -> Iterator[str]:
    if status.entry.gears == "watch-only":
        yield "Gears are only watched. `lowgear savings` says what they would have saved."
    shown = status.gears if everything else status.gears[:_MOST_LINES]
    drained = Counter(_condition(agent) for agent in status.agents if agent.state == "drained")
    is_one_set = len(status.gears) == 1  # or else nothing says which set a drained host is of
    for gear in shown:
        verb = "would be" if gear.watch_only else "is"
        why = f", as {gear.reason.rstrip('.')}" if gear.reason else ""
        yield f"The gear for {listed(gear.applications)} {verb} {gear.gear}{why}."
        yield f"  {' '.join(_figures(gear, drained if is_one_set else Counter()))}"
    if hidden := len(status.gears) - len(shown):
        yield f"... and {counted(hidden, 'more set')} of hosts, which --all lists."
    if drained and len(status.gears) > 1:
        yield f"Besides those hosts: {_drained_counts(drained)}."


def _condition(drained: AgentStatus) -> str:
    if drained.sleep.state not in ("", "awake"):
        return drained.sleep.state
    return "on" if drained.connected else "not answering"


def _drained_counts(drained: Counter[str]) -> str:
    return "; ".join(f"{count:,} drained, {state}" for state, count in sorted(drained.items()))


def _figures(gear: GearStatus, drained: Counter[str]) -> Iterator[str]:
    idle = gear.hosts - gear.serving - gear.waking - gear.asleep
    serving, *states = _WOULD if gear.watch_only else _ARE
    others = zip((gear.waking, gear.asleep, idle), states, strict=True)
    counts = "".join(f", {count:,} {state}" for count, state in others if count > 0)
    if drained:
        counts += f", and {_drained_counts(drained)}"
    yield f"Of {counted(gear.hosts + drained.total(), 'host')}: {gear.serving:,} {serving}{counts}."
    if gear.HasField("load"):
        yield f"Load: {gear.load:.0%} of what the highest gear holds."
    if gear.HasField("power") and gear.full_speed_power:
        change = round(100 * (gear.power / gear.full_speed_power - 1))  # never "-0"
        start = "By the model they would draw" if gear.watch_only else "Modelled power:"
        yield (
            f"{start} {gear.power:,.1f} W, against {gear.full_speed_power:,.1f} W with all at "
            f"full speed ({change:+}%)."
        )


def sleep_lines(status: Status, everything: bool) -> Iterator[str]:
    states, missing, failures, obstacles = (defaultdict[str, list[str]](list) for _ in range(4))
    for agent in status.agents:
        sleep = agent.sleep
        if sleep.failure:
            (failures if sleep.state == "awake" else missing)[sleep.failure].append(agent.name)
        elif sleep.state == "awake" and sleep.obstacle:
            obstacles[sleep.obstacle].append(agent.name)
        else:
            states[sleep.state].append(agent.name + " (drained)" * (agent.state == "drained"))
    for state in ("asleep", "waking"):
        if states[state]:
            yield f"{state.capitalize()}: {_names(states[state], everything)}."
    yield from _grouped("Failed to wake: {names} ({why}).", missing, everything)
    yield from _grouped(
        "Kept awake until `lowgear test-sleep` passes: {names} ({why}).", failures, everything
    )
    if status.entry.gears == "on":  # otherwise nobody expects a host to sleep
        yield from _grouped("Kept awake: {names} ({why}).", obstacles, everything)


def _grouped(pattern: str, by_why: Mapping[str, Sequence[str]], everything: bool) -> Iterator[str]:
    commonest = sorted(by_why, key=lambda why: -len(by_why[why]))
    most = len(commonest) if everything else _MOST_LINES
    for why in commonest[:most]:
        yield pattern.format(names=_names(by_why[why], everything), why=why.rstrip("."))
    if rest := [name for why in commonest[most:] for name in by_why[why]]:
        yield pattern.format(names=listed(rest), why="for other reasons, which --all gives")


def _names(names: Collection[str], everything: bool) -> str:
    return shortened(sorted(names), len(names)) if everything else listed(names)


def sleep_note(agent: AgentStatus) -> str:
    """For its row in the table."""
    sleep = agent.sleep
    if sleep.state in ("", "awake"):
        return _condition(agent) if agent.state == "drained" else ""
    if sleep.failure:
        return "failed to wake"
    return f"{sleep.state} for {time_span(round(sleep.seconds))}" if sleep.seconds else sleep.state
