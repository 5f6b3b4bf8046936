"""Gears: certified policies for every level of load. These mirror the gears file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from lowgear.fleet.model import Balancing
from lowgear.fleet.policy import Check


@dataclass(frozen=True)
class Gear:
    """One static policy. Like hosts are interchangeable, so it speaks of kinds, and not of names.

    A *level* of load is a factor on one of its set's `mixes`.
    """

    serving: tuple[int, ...]  # by kind: how many hosts get traffic
    speeds: tuple[float, ...]  # by kind
    parts: Mapping[str, tuple[float, ...]]  # by application and kind: each host's weight or share
    holds: tuple[float, ...]  # by mix: certified with the spare hosts lost, less the headroom
    holds_whole: tuple[float, ...]  # certified with none lost
    saturates: tuple[float, ...]  # the level at which some host is always busy
    late_alone: float  # how much of the tightest allowance goes to requests that never wait
    power: float  # above that of the same hosts idle, before any work
    power_per_rate: tuple[float, ...]  # by application: what each request a second adds
    checks: tuple[Check, ...]  # of the test with the least room

    @property
    def hosts(self) -> int:
        return sum(self.serving)


@dataclass(frozen=True)
class GearSet:
    """For hosts that are linked by the applications that they may serve."""

    applications: tuple[str, ...]
    kinds: tuple[tuple[str, ...], ...]  # the names of like hosts
    # The rates, by application, along which capacity was tested. The first is the fleet file's.
    # In each further one, one application is at its peak and the others are quiet.
    mixes: tuple[tuple[float, ...], ...]
    gears: tuple[Gear, ...]  # by number of hosts, then by speed. A larger one only adds hosts
    spare: int  # fewer than were asked for, if the hosts are too few


@dataclass(frozen=True)
class Gears:
    """Get them from `plan_gears`. Each set shifts on its own."""

    balancing: Balancing
    sets: tuple[GearSet, ...]
    warnings: tuple[str, ...] = ()
    # What they were planned with, if that is known.
    min_awake: int | None = None
    headroom: float | None = None
