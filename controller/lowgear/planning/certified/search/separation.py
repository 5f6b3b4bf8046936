"""Keeping tiny and huge requests on different servers, where a limit on workers makes them wait."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from lowgear.fleet.model import Fleet, Server
from lowgear.planning.groups import Group

LEAST_RATIO = 3.0  # between the mean works on the two sides of a cut
MOST_CUTS = 2


def cuts_by_size(fleet: Fleet) -> list[frozenset[str]]:
    """The applications on the small side of each wide gap in mean work, the widest gap first."""
    ordered = sorted(fleet.applications, key=lambda application: application.mean_work)
    ratios = [large.mean_work / small.mean_work for small, large in pairwise(ordered)]
    widest = sorted(range(len(ratios)), key=lambda gap: -ratios[gap])[:MOST_CUTS]
    return [
        frozenset(application.name for application in ordered[: gap + 1])
        for gap in widest
        if ratios[gap] >= LEAST_RATIO
    ]


def mixes(server: Server, small: frozenset[str]) -> bool:
    """Whether a small request could have to wait here behind a large one."""
    hosts_both = 0 < len(small.intersection(server.applications)) < len(server.applications)
    return hosts_both and server.workers is not None


def separated(groups: Sequence[Group], small: frozenset[str], count: int) -> list[Group]:
    """The first `count` servers that mix sizes keep the small requests, and the rest the large."""
    result = []
    for group in groups:
        if not mixes(group[0], small):
            result.append(group)
            continue
        for members, is_small in ((group[:count], True), (group[count:], False)):
            kept = tuple(name for name in group[0].applications if (name in small) == is_small)
            if members:
                result.append(tuple(replace(server, applications=kept) for server in members))
        count = max(0, count - len(group))
    return result
