"""From gears, which speak of kinds of host, to a policy, which speaks of names."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowgear.fleet.gears import Gears
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy import Policy
from lowgear.gears.planning.setting import HostSetting
from lowgear.gears.table import GearTable


@dataclass(frozen=True)
class Position:
    """Where one set of gears stands. These names are the store's format."""

    gear: int | None  # None is *flat out*: full speed, and traffic by capacity
    serving: frozenset[str]


class Gearbox:
    """A fleet with its gears. Positions go by set of gears, in the order of `tables`."""

    def __init__(self, fleet: Fleet, gears: Gears, compression: float = 1.0) -> None:
        self.fleet, self.gears = fleet, gears
        self.tables = [GearTable(fleet, each, compression) for each in gears.sets]

    def flat_out(self, without: Container[str] = ()) -> tuple[Position, ...]:
        return tuple(
            Position(None, frozenset(name for name in table.names if name not in without))
            for table in self.tables
        )

    def policy(self, positions: Sequence[Position]) -> Policy:
        """A host that does not serve is at its lowest speed."""
        speeds = {server.name: server.speed.min for server in self.fleet.servers}
        routing: dict[str, dict[str, float]] = {}
        weights: dict[str, dict[str, int]] = {}
        for table, position in zip(self.tables, positions, strict=True):
            setting = self._setting(table, position)
            serving = {name: k for name, k in table.names.items() if name in position.serving}
            speeds |= {name: float(setting.speeds[kind]) for name, kind in serving.items()}
            rows = setting.shares(setting.peak_rates).tolist(), setting.parts.tolist()
            for application, shares, parts in zip(table.set.applications, *rows, strict=True):
                hosts = {name: kind for name, kind in serving.items() if parts[kind]}
                routing[application] = {name: shares[kind] for name, kind in hosts.items()}
                if self.gears.balancing == "least-requests":
                    weights[application] = {name: round(parts[k]) for name, k in hosts.items()}
        return Policy("gears", None, routing, speeds, weights=weights)

    def levels(self, positions: Sequence[Position]) -> Mapping[str, float]:
        """By application: the factor on its rate that they hold. Flat out, it is an estimate."""
        found: dict[str, float] = {}
        for table, position in zip(self.tables, positions, strict=True):
            if position.gear is None:
                setting = self._setting(table, position)
                bearable = table.holds_whole[table.top, 0] / table.saturates[table.top, 0]
                level = bearable * setting.saturation(np.array(table.set.mixes[0]))
            else:
                level = table.holds_whole[position.gear, 0]
            for application, rate in zip(table.applications, table.set.mixes[0], strict=True):
                found[application.name] = float(level * rate / application.rate)
        return found

    def _setting(self, table: GearTable, position: Position) -> HostSetting:
        fleet = replace(self.fleet, applications=tuple(table.applications))
        kinds, counts = [(kind,) for kind in table.kinds], np.array(table.count(position.serving))
        speeds = np.array(speeds_at(table, position))
        if position.gear is None:
            return HostSetting.even(fleet, kinds, counts, speeds)
        parts = table.set.gears[position.gear].parts
        rows = np.array([parts[name] for name in table.set.applications], float)
        return HostSetting(fleet, kinds, counts, speeds, rows)


def speeds_at(table: GearTable, position: Position) -> Sequence[float]:
    """By kind."""
    if position.gear is None:
        return [kind.speed.max for kind in table.kinds]
    return table.set.gears[position.gear].speeds


def capacity_at(table: GearTable, position: Position, without: frozenset[str]) -> float:
    """The work a second that its hosts can do, apart from some."""
    each = zip(
        table.kinds,
        table.count(position.serving - without),
        speeds_at(table, position),
        strict=True,
    )
    return sum(kind.usable_cores * hosts * speed for kind, hosts, speed in each)
