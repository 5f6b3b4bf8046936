"""A stored proposal, unpacked into what the running controller needs of it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TypeVar

from lowgear.control.revisions.addresses import Addresses
from lowgear.control.revisions.caveats import caveats_of
from lowgear.control.revisions.config import Config, configure
from lowgear.control.revisions.expected import Expected, forecast
from lowgear.control.revisions.objectives import WatchedObjectives, watched_objectives
from lowgear.control.revisions.promises import Promises, promises_of
from lowgear.control.revisions.records import Conditions, Proposal, Summary
from lowgear.files.policy_file import policy_from_json
from lowgear.files.snapshot import restore_fleet
from lowgear.fleet.policy import Policy

_Part = TypeVar("_Part")


@dataclass(frozen=True)
class Revision:
    """With no arguments, the state of things before the first push."""

    summary: Summary | None = None
    config: Config = field(default_factory=Config)
    expected: Expected = field(default_factory=Expected)
    promises: Promises = field(default_factory=Promises)
    caveats: tuple[str, ...] = ()
    objectives: WatchedObjectives = field(default_factory=WatchedObjectives)

    @property
    def conditions(self) -> Conditions:
        return self.summary.conditions if self.summary else Conditions()

    @property
    def without(self) -> frozenset[str]:
        return self.conditions.without

    @property
    def drained(self) -> frozenset[str]:
        return self.conditions.drained


_restored = lru_cache(maxsize=1)(restore_fleet)  # most revisions change the policy alone


def unpack(proposal: Proposal, addresses: Addresses, drift_window: float) -> Revision:
    conditions, time_scale = proposal.summary.conditions, addresses.time_scale
    traffic = Conditions(rates=conditions.rates, work=conditions.work)
    whole = traffic.applied_to(_restored(proposal.fleet))
    fleet = whole.without(conditions.drained)
    policy = _without(policy_from_json(json.loads(proposal.policy)), conditions.drained)
    expected = forecast(fleet, policy, time_scale, drift_window)
    # The first release kept these only in the documents.
    options = proposal.summary.options or policy.options_in_effect
    return Revision(
        replace(proposal.summary, options=options, slo=fleet.slo, balancing=policy.balancing),
        configure(whole, policy, addresses, conditions.drained),
        expected,
        promises_of(_restored(proposal.fleet), policy, options),
        tuple(caveats_of(fleet, policy, proposal.summary.power)),
        watched_objectives(whole, policy, expected, time_scale),
    )


def _without(policy: Policy, drained: frozenset[str]) -> Policy:
    """A policy that gave them no traffic stays in force, and may still name them."""

    def rest(row: Mapping[str, _Part]) -> dict[str, _Part]:
        return {server: part for server, part in row.items() if server not in drained}

    return replace(
        policy,
        routing={application: rest(row) for application, row in policy.routing.items()},
        weights={application: rest(row) for application, row in policy.weights.items()},
        speeds=rest(policy.speeds),
        ladders=rest(policy.ladders),
        asleep=tuple(server for server in policy.asleep if server not in drained),
    )
