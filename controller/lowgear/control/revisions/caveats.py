"""Where a policy will not do what its file says. No I/O."""

from __future__ import annotations

from collections.abc import Iterator

from lowgear.fleet.model import Balancing, Fleet
from lowgear.fleet.policy import Policy
from lowgear.planning.certificate import doubt_of_ladders
from lowgear.planning.power import saving_from_sleep
from lowgear.text import listed

BALANCING_IN_WORDS: dict[Balancing, str] = {
    "random": "random shares",
    "least-requests": "least requests",
}


def caveats_of(fleet: Fleet, policy: Policy, power: float) -> Iterator[str]:
    """`power` is that of the policy with every server on."""
    if mismatch := balancing_mismatch(fleet, policy):
        yield f"{mismatch} Balancers and re-plans follow the policy."
    if doubt := doubt_of_ladders(fleet, policy):
        yield doubt
    if policy.asleep:
        planned = power - saving_from_sleep(fleet, policy)
        yield (
            f"The policy has {listed(policy.asleep)} asleep, but only gears put hosts to "
            f"sleep. They stay on, as standbys with no traffic, so the modelled power is "
            f"{power:,.1f}, and not the plan's {planned:,.1f}."
        )


def balancing_mismatch(fleet: Fleet, policy: Policy) -> str | None:
    if fleet.balancing == policy.balancing:
        return None
    return (
        f"The policy is for {BALANCING_IN_WORDS[policy.balancing]} and the fleet for "
        f"{BALANCING_IN_WORDS[fleet.balancing]}, so no certificate holds. To make them agree, "
        f"push both with --balancing {policy.balancing}."
    )
