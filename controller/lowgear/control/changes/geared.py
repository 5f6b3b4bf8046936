"""What gears mean for an operator's change. No I/O."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from lowgear.control.revisions.addresses import Addresses
from lowgear.control.revisions.records import Conditions, Proposal, Shift
from lowgear.errors import InputError
from lowgear.fleet.model import Fleet
from lowgear.gears.policies import Gearbox
from lowgear.gears.table import GearTable
from lowgear.text import listed, percent


def check_all_are_routed(fleet: Fleet, addresses: Addresses) -> None:
    routed = {name for listeners in addresses.listeners(fleet).values() for name in listeners}
    if unrouted := [app.name for app in fleet.applications if app.name not in routed]:
        raise InputError(
            f"Refused: no balancer of the fleet routes {listed(unrouted)}, so gears could neither "
            "see that load nor move it. Nothing was changed. Add one under `balancers` in the "
            "fleet file."
        )


def with_drained(proposal: Proposal, drained: frozenset[str]) -> Proposal:
    """Gears need no new plan for that: they do without."""
    conditions = Conditions(drained=drained)
    return replace(proposal, summary=replace(proposal.summary, conditions=conditions))


def first_shift(
    gearbox: Gearbox, drained: frozenset[str], not_awake: frozenset[str], lost: frozenset[str]
) -> Shift:
    """A revision begins flat out on the hosts that are awake. The rule comes down from there."""
    servers = {server.name for server in gearbox.fleet.servers} - drained
    parked, awake = not_awake & servers, servers - not_awake
    hosted = {a for s in gearbox.fleet.servers if s.name in awake for a in s.applications}
    if stranded := [app.name for app in gearbox.fleet.applications if app.name not in hosted]:
        raise InputError(
            f"Refused: every server of {listed(stranded)} would be drained or asleep. Nothing was "
            "changed. Undrain or repair one of them first."
        )
    return Shift(gearbox.flat_out(drained | parked), parked, lost & awake)


def shortfall(gearbox: Gearbox, without: frozenset[str], loads: Sequence[float | None]) -> str:
    """Why the other hosts cannot take today's load, or the peak if that is unknown."""
    for index, table in enumerate(gearbox.tables):
        load = loads[index] if index < len(loads) else None
        level = 1.0 if load is None else load * table.holds[table.top, 0]
        if any(table.count(without)) and (held := _held(table, without)) < level:
            what = "their peak" if load is None else "the load that they have now"
            return (
                f"The other hosts hold {percent(held / level, 2)} of {what}, for "
                f"{listed(table.set.applications)}."
            )
    return ""


def peak_warnings(gearbox: Gearbox, drained: frozenset[str]) -> Iterator[str]:
    for table in gearbox.tables:
        if any(table.count(drained)) and (held := _held(table, drained)) < 1:
            yield (
                f"Without the drained servers, the highest gear holds about {percent(held, 2)} of "
                f"the peak of {listed(table.set.applications)}. Undrain them before that comes."
            )


def _held(table: GearTable, without: frozenset[str]) -> float:
    """As a level of the fleet file's rates."""
    return float((table.holds_whole[:, 0] * table.left_without(table.count(without))).max())
