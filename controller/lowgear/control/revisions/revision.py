"""A stored proposal, unpacked into what the running controller needs of it."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from functools import lru_cache

from lowgear.control.revisions.addresses import Addresses
from lowgear.control.revisions.caveats import caveats_of
from lowgear.control.revisions.config import Config, configure
from lowgear.control.revisions.expected import Expected, forecast
from lowgear.control.revisions.promises import Promises, promises_of
from lowgear.control.revisions.records import Proposal, Summary
from lowgear.files.policy_file import policy_from_json
from lowgear.files.snapshot import restore_fleet


@dataclass(frozen=True)
class Revision:
    """With no arguments, the state of things before the first push."""

    summary: Summary | None = None
    config: Config = field(default_factory=Config)
    expected: Expected = field(default_factory=Expected)
    promises: Promises = field(default_factory=Promises)
    caveats: tuple[str, ...] = ()

    @property
    def without(self) -> frozenset[str]:
        return self.summary.conditions.without if self.summary else frozenset()


_restored = lru_cache(maxsize=1)(restore_fleet)  # most revisions change the policy alone


def unpack(proposal: Proposal, addresses: Addresses, drift_window: float) -> Revision:
    every_server = replace(proposal.summary.conditions, without=frozenset(), down=frozenset())
    fleet = every_server.applied_to(_restored(proposal.fleet))
    policy = policy_from_json(json.loads(proposal.policy))
    # The first release kept these only in the documents.
    options = proposal.summary.options or policy.options_in_effect
    return Revision(
        replace(proposal.summary, options=options, slo=fleet.slo, balancing=policy.balancing),
        configure(fleet, policy, addresses),
        forecast(fleet, policy, addresses.time_scale, drift_window),
        promises_of(_restored(proposal.fleet), policy, options),
        tuple(caveats_of(fleet, policy, proposal.summary.power)),
    )
