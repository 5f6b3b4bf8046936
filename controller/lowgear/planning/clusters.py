"""The parts of a fleet between which no request can pass. Each can be planned alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from lowgear.fleet.model import Fleet
from lowgear.planning.groups import GroupedFleet, working_groups
from lowgear.planning.objectives import Objectives


def clusters_of(fleet: Fleet) -> Iterator[Fleet]:
    """A server that hosts no application is in none."""
    grouped = GroupedFleet(fleet, working_groups(fleet))
    objectives = Objectives(grouped)
    of_group, of_application = np.split(
        objectives.linked(objectives.of_edge), [len(grouped.groups)]
    )
    for label in np.unique(of_application):
        servers = [s for group in compress(grouped.groups, of_group == label) for s in group]
        applications = compress(fleet.applications, of_application == label)
        yield replace(fleet, applications=tuple(applications), servers=tuple(servers))
