"""What a replay needs of its hosts and their traffic, however finely those are simulated."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import NamedTuple, Protocol

from lowgear.fleet.gears import Gear
from lowgear.fleet.model import Floats


class Interval(NamedTuple):
    """What happened since the last call."""

    arrivals: Sequence[float]  # by application
    late: Floats  # by objective
    allowed: Floats  # how many of the requests that ended might have been late; 0 for no objective
    energy: float  # above that of the same hosts idle
    busy_time: float  # of all hosts, weighted by the share of their cores
    present: float  # at its end
    busy: Container[int]  # the hosts that have requests then


class ReplayedHosts(Protocol):
    """Hosts are numbered kind after kind."""

    @property
    def server_objectives(self) -> int:
        """How many of the objectives are servers'. They come before the applications'."""

    def shift(self, gear: Gear, serving: Sequence[int]) -> None:
        """A host that stops serving keeps its speed."""

    def advance(self, until: float) -> Interval: ...

    def finish(self) -> tuple[Floats, Floats]:
        """`Interval.late` and `allowed` for the requests that were left when the rates ended."""
