"""A stored proposal, unpacked into what the running controller needs of it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TypeVar

from lowgear.control.revisions.addresses import Addresses
from lowgear.control.revisions.caveats import caveats_of
from lowgear.control.revisions.config import Config, configure
from lowgear.control.revisions.expected import Expected, forecast
from lowgear.control.revisions.objectives import WatchedObjectives, watched_objectives
from lowgear.control.revisions.promises import Promises, promises_of
from lowgear.control.revisions.records import Conditions, Proposal, Shift, Summary
from lowgear.files.gears_file import gears_from_json
from lowgear.files.policy_file import policy_from_json
from lowgear.files.snapshot import restore_fleet
from lowgear.fleet.model import Fleet, Sleep
from lowgear.fleet.policy import Policy
from lowgear.gears.policies import Gearbox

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
    fleet: Fleet = field(default_factory=lambda: Fleet((), ()))  # as it was pushed
    proposal: Proposal | None = None
    gearbox: Gearbox | None = None  # also where gears are only watched
    shift: Shift | None = None  # exactly where gears are in force

    @property
    def conditions(self) -> Conditions:
        return self.summary.conditions if self.summary else Conditions()

    @property
    def without(self) -> frozenset[str]:
        return self.conditions.without

    @property
    def drained(self) -> frozenset[str]:
        return self.conditions.drained

    @cached_property
    def sleeps(self) -> Mapping[str, Sleep]:
        """Of the servers that the fleet file lets sleep."""
        return {server.name: server.sleep for server in self.fleet.servers if server.sleep}


_restored = lru_cache(maxsize=1)(restore_fleet)  # most revisions change the policy alone


@lru_cache(maxsize=2)
def _gearbox(fleet: bytes, gears: bytes, compression: float) -> Gearbox:
    return Gearbox(_restored(fleet), gears_from_json(json.loads(gears)), compression)


def gearbox_of(proposal: Proposal, addresses: Addresses) -> Gearbox | None:
    return (
        _gearbox(proposal.fleet, proposal.gears, addresses.compression) if proposal.gears else None
    )


def unpack(
    proposal: Proposal, addresses: Addresses, drift_window: float, shift: Shift | None = None
) -> Revision:
    """Without a `shift`, gears are flat out on every host that is not drained."""
    conditions, pushed = proposal.summary.conditions, _restored(proposal.fleet)
    gearbox = gearbox_of(proposal, addresses)
    if gearbox and proposal.summary.gears == "on":
        shift = shift or Shift(gearbox.flat_out(conditions.drained))
        return _in_gear(proposal, gearbox, shift, addresses, drift_window)
    traffic = Conditions(rates=conditions.rates, work=conditions.work)
    policy = policy_from_json(json.loads(proposal.policy))
    revision = _following(
        proposal, policy, traffic.applied_to(pushed), conditions.drained, addresses, drift_window
    )
    return replace(revision, gearbox=gearbox)


def _in_gear(
    proposal: Proposal, gearbox: Gearbox, shift: Shift, addresses: Addresses, drift_window: float
) -> Revision:
    """Guards go by the most that the gear holds. Rollouts compare all gears at the same load."""
    drained = proposal.summary.conditions.drained
    conditions = Conditions(without=shift.without, drained=drained)
    as_shifted = replace(proposal, summary=replace(proposal.summary, conditions=conditions))
    held = Conditions(rates=gearbox.levels(shift.positions)).applied_to(gearbox.fleet)
    policy, absent = gearbox.policy(shift.positions), drained | shift.parked
    revision = _following(as_shifted, policy, held, absent, addresses, drift_window)
    everything = _everything(gearbox, drained, addresses)
    config = replace(
        revision.config,
        loads=everything.loads,
        fallbacks=everything.balancers,
        parked={name: everything.servers[name] for name in shift.parked},
    )
    caveats = gearbox.gears.warnings
    return replace(
        revision, config=config, caveats=caveats, proposal=proposal, gearbox=gearbox, shift=shift
    )


@lru_cache(maxsize=2)
def _everything(gearbox: Gearbox, drained: frozenset[str], addresses: Addresses) -> Config:
    policy = _without(gearbox.policy(gearbox.flat_out(drained)), drained)
    return configure(gearbox.fleet, policy, addresses, drained)


def _following(
    proposal: Proposal,
    policy: Policy,
    whole: Fleet,
    absent: frozenset[str],
    addresses: Addresses,
    drift_window: float,
) -> Revision:
    """`whole` has the traffic to expect, and the servers that are `absent` from the routes too."""
    fleet, policy, pushed = (
        whole.without(absent),
        _without(policy, absent),
        _restored(proposal.fleet),
    )
    expected = forecast(fleet, policy, addresses.time_scale, drift_window)
    # The first release kept these only in the documents.
    options = proposal.summary.options or policy.options_in_effect
    return Revision(
        replace(proposal.summary, options=options, slo=fleet.slo, balancing=policy.balancing),
        configure(whole, policy, addresses, absent),
        expected,
        promises_of(pushed, policy, options),
        tuple(caveats_of(fleet, policy, proposal.summary.power)),
        watched_objectives(whole, policy, expected, addresses.time_scale),
        pushed,
        proposal,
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
