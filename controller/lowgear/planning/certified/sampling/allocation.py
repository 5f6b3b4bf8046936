"""The traffic that each server receives once the shares are fixed."""

from __future__ import annotations

import numpy as np

from lowgear.fleet.model import Floats, Trace
from lowgear.planning.certified.sampling import sequences
from lowgear.planning.certified.sampling.relaxation import Relaxation
from lowgear.planning.objectives import SERVER, Objectives
from lowgear.simulation.traffic.thinning import Feed

RARE = 0.02  # an application with a smaller part of a server's requests is oversampled
MOST_EXTRA_LOAD = 0.01  # from oversampling; of the server's load, and less as the server fills


class Allocation:
    """Fixed shares. The members of a group get like traffic, so one of them stands for all."""

    def __init__(self, objectives: Objectives, shares: Floats, smooth: bool) -> None:
        self.objectives, self.grouped = objectives, objectives.grouped
        self.sequences = sequences.spread(self.grouped, shares) if smooth else None
        self.shares = self.sequences.shares if self.sequences else shares
        self.weights = objectives.weights(self.shares)
        self.loads = self.grouped.server_loads(self.shares)
        self.utilisation = self.loads * self.grouped.count / self.grouped.capacity  # at full speed
        self.relaxation = Relaxation(objectives, self.shares)
        self.used: list[int] = np.flatnonzero(self.loads > 0).tolist()
        self.feeds = {edge: self._feed(edge) for edge in np.flatnonzero(self.shares > 0).tolist()}
        rates = np.zeros_like(shares)
        rates[list(self.feeds)] = [feed.rate for feed in self.feeds.values()]
        # Each edge's part of its group's simulated requests. Unlike `weights`, it is oversampled.
        self.simulated_part = self.grouped.part_of_group(rates)

    def _feed(self, edge: int) -> Feed:
        """The requests that one member of the edge's group gets from the edge's application."""
        grouped = self.grouped
        application = grouped.fleet.applications[grouped.application[edge]]
        if application.slo and not isinstance(application.traffic, Trace):
            application = application.with_traffic(self._oversampling(edge))
        spacing = self.sequences.spacing.get(edge) if self.sequences else None
        balancers = 1 if spacing is None else grouped.fleet.balancer_count(application.name)
        share = float(self.shares[edge] / grouped.count[grouped.group[edge]])
        return Feed(application, share, spacing, balancers)

    def _oversampling(self, edge: int) -> float:
        """How much more often a rare application is simulated, so that enough of it is seen.

        The extra requests add to the server's load, which errs on the safe side.
        """
        grouped, group = self.grouped, self.grouped.group[edge]
        load = self.loads[group] * grouped.count[group]
        extra_load = MOST_EXTRA_LOAD * load * (1 - self.utilisation[group])
        most = 1 + extra_load / (self.shares[edge] * grouped.load[edge])
        return max(1.0, float(min(RARE / self.weights[edge, SERVER], most)))
