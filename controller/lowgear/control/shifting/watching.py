"""The hosts as they would be, where gears are only watched. No I/O."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set

from lowgear.control.revisions.records import Shift
from lowgear.control.sleep.record import HostRecord, Phase


class Shadow:
    """Every host that the fleet file lets sleep does so, and wakes in the time that it states."""

    def __init__(self, shift: Shift) -> None:
        self.shift = shift
        self.records: dict[str, HostRecord] = {}

    def advance(self, to_wake: Iterable[str], wake_times: Mapping[str, float], time: float) -> None:
        for name, record in self.records.items():
            if record.phase is Phase.WAKING and time - record.since >= wake_times[name]:
                self.records[name] = HostRecord(Phase.AWAKE, time)
        self.records |= dict.fromkeys(to_wake, HostRecord(Phase.WAKING, time))

    def send_to_sleep(self, names: Set[str], time: float) -> None:
        self.records |= dict.fromkeys(names & self.shift.parked, HostRecord(Phase.ASLEEP, time))
