"""A static policy, and the evidence that it keeps its objectives. These mirror the policy file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from lowgear.fleet.model import Balancing, Fleet, Objective
from lowgear.fleet.model import Options as Options

MOST_WEIGHT = 256  # HAProxy's limit


@dataclass(frozen=True)
class Check:
    """One objective's late share, simulated on random numbers that the search did not see."""

    kind: Literal["server", "application"]
    names: tuple[str, ...]  # one application, or like servers that shared the simulation
    threshold: float
    violation: float  # the share that is allowed
    estimate: float
    bound: float  # one-sided upper confidence bound
    requests: int
    worst_window: float | None = None  # with a trace: the late share in its worst window


@dataclass(frozen=True)
class Certificate:
    fingerprint: str  # of the fleet and the policy together, so an edit to either voids it
    confidence: float
    checks: tuple[Check, ...]
    headroom: float = 0.0  # the extra traffic at which the checks also passed
    traces: tuple[str, ...] = ()  # the applications for which it covers a recorded trace only
    window: float | None = None  # the length of the windows behind `worst_window`
    power_fingerprint: str | None = None  # ties a simulated `power` to the fleet's power figures


@dataclass(frozen=True)
class Theta:
    """The coefficients of (M2)'s bound for one ε, stated for a threshold of 5."""

    violation: float
    values: tuple[float, float, float, float]
    source: Literal["published", "calibrated"]


@dataclass(frozen=True)
class Policy:
    """Each application's shares and each server's busy speed. Get one from `plan`."""

    method: str
    power: float | None  # None in a file that does not state it
    routing: Mapping[str, Mapping[str, float]]
    speeds: Mapping[str, float]  # with a ladder, its highest rung; for an unused server, its min
    ladders: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    sequences: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    slo: Objective | None = None  # the fleet's top-level objective when this was planned
    headroom: float | None = None  # extra traffic, as a share, before an objective breaks
    certificate: Certificate | None = None
    theta: tuple[Theta, ...] = ()
    options: Options = field(default_factory=Options)
    # By application and server, in a policy for least requests. `routing` then holds the result.
    weights: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    asleep: tuple[str, ...] = ()

    @property
    def balancing(self) -> Balancing:
        return "least-requests" if self.weights else "random"

    @property
    def options_in_effect(self) -> Options:
        """A policy that was written by hand states no options, but shows them."""
        stated = self.options
        ladder, smooth = stated.ladder or bool(self.ladders), stated.smooth or bool(self.sequences)
        return Options(ladder, smooth, stated.headroom)

    def ladder_of(self, server: str) -> tuple[float, ...]:
        """The speeds with 1, 2, ... requests present; the last repeats."""
        return self.ladders.get(server) or (self.speeds[server],)

    def servers_of(self, application: str) -> list[str]:
        """Those that may get its requests. A weight counts, though no share may have come of it."""
        row = self.weights[application] if self.weights else self.routing[application]
        return [server for server, part in row.items() if part > 0]

    def parts_by_server(self) -> dict[str, dict[str, float]]:
        """Each server's weights, or in a policy for random shares its shares, by application."""
        parts: dict[str, dict[str, float]] = {name: {} for name in self.speeds}
        for application, row in (self.weights or self.routing).items():
            for name in self.servers_of(application):
                parts[name][application] = row[name]
        return parts

    def resting_powers(self, fleet: Fleet) -> list[float]:
        """What each server draws while it has no request."""
        asleep = set(self.asleep)
        return [s.unused_power if s.name in asleep else s.idle_power for s in fleet.servers]

    def loads(self, fleet: Fleet) -> dict[str, float]:
        """The work that each server is offered per unit of time."""
        loads = dict.fromkeys((server.name for server in fleet.servers), 0.0)
        for application in fleet.applications:
            for server, share in self.routing[application.name].items():
                loads[server] = loads.get(server, 0.0) + share * application.load
        return loads
