"""Whether one revision has less capacity than another. No I/O."""

from __future__ import annotations

from collections import defaultdict

from lowgear.control.revisions.revision import Revision

_ROUNDING = 1e-9


def with_less_capacity(candidate: Revision, in_force: Revision) -> list[str]:
    """The applications whose servers could do less work under `candidate`, at their planned speeds.

    What the revision in force has lost counts for nothing, since it is still lost.
    """
    lost = in_force.conditions.left_out(in_force.expected.hosts)

    def capacities(revision: Revision) -> dict[str, float]:
        totals: dict[str, float] = defaultdict(float)
        for (application, server), share in revision.config.shares.items():
            if share and (application, server) not in lost:
                totals[application] += revision.expected.servers[server].capacity
        return totals

    after = capacities(candidate)
    return [a for a, now in capacities(in_force).items() if after[a] < now * (1 - _ROUNDING)]
