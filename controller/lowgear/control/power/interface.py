"""What the rest of the controller knows of how hosts are woken."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from lowgear.errors import LowgearError


class WakeError(LowgearError):
    """Its text is stored and logged, so it holds no address, password or command."""


class BusyError(WakeError):
    """The BMC answers, but cannot power the host on just now. A later call may succeed."""


class Waker(Protocol):
    @property
    def fingerprint(self) -> str:
        """It changes when the host's settings do. It is stored, so it gives none of them away."""

    async def power_on(self) -> None:
        """Return once the call was taken, or raise WakeError. Harmless if the host is on."""

    async def check_caught_up(self) -> None:
        """Raise WakeError if the operator's command holds the host back from traffic."""


@dataclass(frozen=True)
class PowerSettings:
    wakers: Mapping[str, Waker] = field(default_factory=dict)  # by server
    at_once: int = 8  # hosts that may be starting, to spare the power supply
    cycles_a_day: int = 5  # times that one host may go to sleep
