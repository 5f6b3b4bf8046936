"""The rule's latest decisions for one gearbox, and the shift that they call for. No I/O."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from lowgear.control.revisions.records import Shift
from lowgear.control.shifting.choice import Choice, Host, choose
from lowgear.gears.policies import Gearbox, Position, capacity_at
from lowgear.gears.shifting.rule import Decision, FleetSigns, Memory, decide
from lowgear.gears.shifting.saving import dump_memory, restore_memory
from lowgear.gears.table import GearTable
from lowgear.text import counted, listed

Hosts = Mapping[str, Host]
_ROUNDING = 1e-9


class NextShift(NamedTuple):
    shift: Shift
    gain: float  # in capacity; below 0 if some set of gears gives any up
    reason: str


class Driver:
    def __init__(self, gearbox: Gearbox, learnt: Sequence[str]) -> None:
        self.gearbox, count = gearbox, len(gearbox.tables)
        self.decisions: list[Decision] = []
        self.loads: list[float | None] = [None] * count
        self._memories: list[Memory | None] = [*map(restore_memory, learnt)] or [None] * count
        self._decided_with: object = None

    def learnt(self) -> list[str]:
        memories = [dump_memory(memory) for memory in self._memories if memory]
        return memories if len(memories) == len(self._memories) else []

    def is_current(self, hosts: Hosts) -> bool:
        """Whether the decisions were made with those hosts to be had."""
        return self._decided_with == [_supply(table, hosts) for table in self.gearbox.tables]

    def decide(self, hosts: Hosts, seen: Sequence[FleetSigns]) -> None:
        """`seen` is by set of gears, and need not say which hosts are ready or missing."""
        tables = self.gearbox.tables
        self._decided_with = supplies = [_supply(table, hosts) for table in tables]
        self.decisions, self.loads = [], []
        for table, memory, signs, (ready, missing) in zip(
            tables, self._memories, seen, supplies, strict=True
        ):
            time = max(signs.time, memory.time) if memory else signs.time  # a clock may be set back
            decision = decide(
                table, memory, replace(signs, time=time, ready=ready, missing=missing)
            )
            self.decisions.append(decision)
            self.loads.append(None if signs.rates is None else decision.memory.outlook.load)
        self._memories = [decision.memory for decision in self.decisions]

    def choices(self, hosts: Hosts, now: Shift, *, everything: bool = False) -> list[Choice]:
        each = zip(self.gearbox.tables, self.decisions, now.positions, strict=True)
        return [
            choose(table, decision, hosts, position.serving, now.parked, everything=everything)
            for table, decision, position in each
        ]

    def step(
        self, hosts: Hosts, now: Shift, choices: Sequence[Choice], lost: frozenset[str], why: str
    ) -> NextShift | None:
        """Where some sets gain capacity, those that would give some up wait for the next step."""
        tables, missing = self.gearbox.tables, frozenset(n for n in hosts if hosts[n].is_missing)
        gains = [
            _gain(table, old, choice.position, missing)
            for table, old, choice in zip(tables, now.positions, choices, strict=True)
        ]
        positions, parked, reasons = list(now.positions), set(now.parked), []
        for index, (table, choice) in enumerate(zip(tables, choices, strict=True)):
            was_parked = now.parked.intersection(table.names)
            is_new = (choice.position, choice.parked) != (positions[index], was_parked)
            if is_new and not gains[index] < 0 < max(gains):
                positions[index], parked = choice.position, parked - was_parked | choice.parked
                whose = f"{listed(table.set.applications)}: " if len(tables) > 1 else ""
                title, cause = title_of(table, choice.position), self.why(index, choice, why)
                reasons.append(f"{whose}{title}{_changes(was_parked, choice.parked)}, as {cause}")
        shift = Shift(tuple(positions), frozenset(parked), lost - parked, now.revision)
        if shift == now:
            return None
        if not reasons:
            reasons = [f"doing without {listed(lost)}" if lost else "no server is lost any more"]
        return NextShift(shift, max(gains) if max(gains) > 0 else min(gains), "; ".join(reasons))

    def why(self, index: int, choice: Choice, overriding: str) -> str:
        lacking = "some of its hosts are drained, lost or not yet awake, and " * choice.is_short
        return overriding or lacking + self.decisions[index].why


def title_of(table: GearTable, position: Position) -> str:
    if position.gear is None:
        return f"{counted(len(position.serving), 'host')} at full speed"
    return table.titles[position.gear]


def _supply(table: GearTable, hosts: Hosts) -> tuple[tuple[int, ...], tuple[int, ...]]:
    ready = table.count({name for name in table.names if hosts[name].is_ready})
    return ready, table.count({name for name in table.names if hosts[name].is_missing})


def _gain(table: GearTable, old: Position, new: Position, missing: frozenset[str]) -> float:
    before, after = capacity_at(table, old, missing), capacity_at(table, new, missing)
    return 0.0 if abs(after - before) <= _ROUNDING * before else after - before


def _changes(old: frozenset[str], new: frozenset[str]) -> str:
    parts = {"is to sleep": new - old, "is back": old - new}
    said = [
        f"{listed(names)} {words.replace('is', 'are', 1) if len(names) > 1 else words}"
        for words, names in parts.items()
        if names
    ]
    return f" ({'; '.join(said)})" if said else ""
