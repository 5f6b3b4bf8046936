"""What the controller asks of the planner, and gets back. admission.py does the work."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from lowgear.control.health import BackEnd
from lowgear.control.revisions.records import Conditions, GearsMode, Proposal
from lowgear.fleet.policy import Options

ProgressCallback = Callable[[str, float], None]


@dataclass(frozen=True)
class Admit:
    """Check an operator's policy against a fleet, or plan one if there is none."""

    fleet: bytes
    policy: bytes = b""
    options: Options = field(default_factory=Options)
    force: bool = False
    gears: GearsMode = ""
    gears_file: bytes = b""  # without one, they are planned


@dataclass(frozen=True)
class Replan:
    pushed: Proposal  # the operator's choice, whose fleet and options hold
    previous: Proposal  # a plan for that fleet to start from
    conditions: Conditions
    dead: frozenset[BackEnd]  # those of the lost that no balancer can reach


def job_for(
    conditions: Conditions, dead: frozenset[BackEnd], pushed: Proposal, in_force: Proposal
) -> Replan | None:
    """What to ask of the planner. Nothing, if the operator's own policy fits again."""
    if conditions == pushed.summary.conditions and not pushed.summary.is_stopgap:
        return None
    # A stopgap, or a plan that lacks a server which is back, is a poor one to start from.
    old = in_force.summary.conditions
    lacking = (old.without | old.drained) - (conditions.without | conditions.drained)
    start = pushed if lacking or in_force.summary.is_stopgap else in_force
    return Replan(pushed, start, conditions, dead)


class JobResult(NamedTuple):
    proposal: Proposal
    shortfall: str = ""  # why there is no certified plan, if this is a stopgap


Planner = Callable[[Admit | Replan, ProgressCallback | None], Awaitable[JobResult]]
