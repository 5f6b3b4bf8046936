"""A stored proposal, unpacked into what the running controller needs of it."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from functools import lru_cache

from lowgear.control.forecast import Forecast, forecast
from lowgear.control.history import Proposal, Summary
from lowgear.control.layout import Layout, lay_out
from lowgear.control.promises import Promises, promises_of
from lowgear.control.site import Site
from lowgear.fleet.model import Fleet
from lowgear.fleet.policy_file import policy_from_json
from lowgear.fleet.snapshot import restore_fleet


@dataclass(frozen=True)
class Revision:
    """With no arguments, the state of things before the first push."""

    summary: Summary | None = None
    layout: Layout = field(default_factory=Layout)
    forecast: Forecast = field(default_factory=Forecast)
    promises: Promises = field(default_factory=Promises)

    @property
    def without(self) -> frozenset[str]:
        return self.summary.conditions.without if self.summary else frozenset()


@lru_cache(maxsize=1)  # most revisions change the policy alone
def _restored(snapshot: bytes) -> Fleet:
    return restore_fleet(snapshot)


def unpack(proposal: Proposal, site: Site, drift_window: float) -> Revision:
    """Slow for a large fleet, so call it off the event loop."""
    every_server = replace(proposal.summary.conditions, without=frozenset(), down=frozenset())
    fleet = every_server.applied_to(_restored(proposal.fleet))
    policy = policy_from_json(json.loads(proposal.policy))
    # The first release kept these only in the documents.
    options = proposal.summary.options or policy.options_in_effect
    return Revision(
        replace(proposal.summary, options=options, slo=fleet.slo),
        lay_out(fleet, policy, site),
        forecast(fleet, policy, site.time_scale, drift_window),
        promises_of(_restored(proposal.fleet), policy, options),
    )
