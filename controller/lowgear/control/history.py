"""What the history holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from lowgear.fleet.model import Application, Fleet, Objective, Trace
from lowgear.fleet.policy import Options
from lowgear_proto.v1 import operator_pb2

Action = Literal["push", "rollback", "replan", "pause", "resume"]
Outcome = Literal["rolling out", "applied", "rolled back"]
Assurance = Literal["certified", "simulated", "unchecked"]


@dataclass(frozen=True)
class Conditions:
    """How the world that a policy was planned for differs from the fleet file."""

    without: frozenset[str] = frozenset()
    rates: Mapping[str, float] = field(default_factory=dict)  # a factor for each application
    work: float = 1.0  # a factor on the size of every request

    def applied_to(self, fleet: Fleet) -> Fleet:
        if not self.rates and self.work == 1:
            return fleet.without(self.without)
        applications = tuple(
            _with_work(app.with_traffic(self.rates.get(app.name, 1.0)), self.work)
            for app in fleet.applications
        )
        return replace(fleet.without(self.without), applications=applications)


@dataclass(frozen=True)
class Summary:
    """A policy, in brief."""

    method: str
    assurance: Assurance
    power: float
    conditions: Conditions = field(default_factory=Conditions)
    options: Options | None = None  # None in entries from the first release
    slo: Objective | None = None  # the fleet's top-level objective

    @property
    def is_stopgap(self) -> bool:
        """A re-plan found no plan, and settled for full speed."""
        return self.assurance == "unchecked" and self.conditions != Conditions()


@dataclass(frozen=True)
class Proposal:
    """All that a rollout needs."""

    fleet: bytes  # a snapshot of the fleet as it was pushed
    policy: bytes  # a policy file
    summary: Summary


@dataclass(frozen=True)
class Entry:
    revision: int
    time: str
    who: str
    action: Action
    message: str
    outcome: Outcome
    reason: str = ""
    summary: Summary | None = None  # a pause or a resume has none

    def to_message(self) -> operator_pb2.Entry:
        message = operator_pb2.Entry(
            revision=self.revision,
            time=self.time,
            who=self.who,
            action=self.action,
            message=self.message,
            outcome=self.outcome,
            reason=self.reason,
        )
        if self.summary:
            message.method = self.summary.method
            message.assurance = self.summary.assurance
            message.power = self.summary.power
            message.without.extend(sorted(self.summary.conditions.without))
            if options := self.summary.options:
                slo = vars(self.summary.slo) if self.summary.slo else {}
                message.planning.CopyFrom(operator_pb2.Planning(**vars(options), **slo))
        return message


def _with_work(application: Application, factor: float) -> Application:
    old = application.traffic
    if isinstance(old, Trace):
        return replace(application, traffic=replace(old, works=old.works * factor))
    work = replace(old.work, mean=old.work.mean * factor)
    return replace(application, traffic=replace(old, work=work))
