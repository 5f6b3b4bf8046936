"""What a simulation found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Lateness:
    """The share of some requests that was late, with its two-sided 95% interval.

    A server is judged by its own objective, and an application by its own. One that has
    none is judged, request by request, by the other's; `allowed` is then None.
    """

    requests: int
    violation: float
    interval: tuple[float, float]
    allowed: float | None
    mean_response: float

    @property
    def verdict(self) -> Literal["kept", "missed", "unclear"] | None:
        """What the interval says of the objective; None without one, or without requests."""
        if self.allowed is None or not self.requests:
            return None
        if self.interval[1] <= self.allowed:
            return "kept"
        return "missed" if self.interval[0] > self.allowed else "unclear"


@dataclass(frozen=True)
class ServerOutcome(Lateness):
    utilisation: float  # the mean share of cores that were busy
    power: float


@dataclass(frozen=True)
class Outcome:
    """The result of `simulate`, in the fleet's own units."""

    power: float
    power_interval: tuple[float, float]
    requests: int
    failed: int  # turned away by a server whose queue grew without end; they also count as late
    violation: float  # over all requests, each judged as its server judges it
    servers: Mapping[str, ServerOutcome]
    applications: Mapping[str, Lateness]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)
