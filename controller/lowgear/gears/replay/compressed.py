"""Hosts whose requests keep their rate and size while the day passes faster."""

from __future__ import annotations

from collections.abc import Sequence

from lowgear.fleet.gears import Gear
from lowgear.fleet.model import Floats
from lowgear.gears.replay.traffic import Interval, ReplayedHosts


class CompressedHosts:
    """Its times are the day's, and those of the `hosts` inside it are the requests'."""

    def __init__(self, hosts: ReplayedHosts, compression: float) -> None:
        self._hosts, self._compression = hosts, compression
        self.server_objectives = hosts.server_objectives

    def shift(self, gear: Gear, serving: Sequence[int]) -> None:
        self._hosts.shift(gear, serving)

    def advance(self, until: float) -> Interval:
        passed = self._hosts.advance(until / self._compression)
        return passed._replace(
            energy=passed.energy * self._compression, busy_time=passed.busy_time * self._compression
        )

    def finish(self) -> tuple[Floats, Floats]:
        return self._hosts.finish()
