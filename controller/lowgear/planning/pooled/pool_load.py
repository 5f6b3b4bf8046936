"""How full each application's pool of servers is, and so how long it takes to settle."""

from __future__ import annotations

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.planning.certified.sampling import relaxation
from lowgear.planning.pooled.design import Setting

SERVICES_TO_FILL = 10  # an empty pool has its usual requests after this many mean residual services


class PoolLoad:
    """How full each application's servers are, and how slowly their queues settle, given shares."""

    def __init__(self, setting: Setting, shares: Floats) -> None:
        self._setting, grouped = setting, setting.grouped

        def in_pool(by_group: Floats) -> Floats:
            return grouped.by_application(by_group[grouped.group])

        first, top = np.array([(ladder[0], ladder[-1]) for ladder in setting.ladders]).T
        spread = grouped.load * grouped.mean_work * (grouped.arrival_scv + grouped.work_scv)
        self._variance = in_pool(grouped.by_group(shares * spread))
        self.rate = in_pool(grouped.by_group(shares * grouped.rate))
        self._load = in_pool(grouped.by_group(shares * grouped.load))
        self.utilisation = self._load / in_pool(grouped.count * grouped.cores * top)
        service = grouped.mean_work * (1 + grouped.work_scv) / 2 / first[grouped.group]
        self._filling = SERVICES_TO_FILL * float(grouped.by_application(shares * service).max())

    @property
    def most_utilisation(self) -> Floats:
        """By application. Any fuller, and a run of usual length would not reach a steady state."""
        # One run serves the whole pool, so it can be longer than one for each server could.
        strictest = max(self._setting.objectives.allowed.min(), 0.02)
        return self._load / relaxation.least_capacity(
            self._load, self._variance * self.rate, strictest
        )

    def draining(self, fullest: Floats | float = 1 - 1e-9) -> Floats:
        """By application: the time that its pool takes to forget a backlog."""
        spare = self._load * (1 / np.minimum(self.utilisation, fullest) - 1)
        return np.asarray(self._variance / spare**2)

    def relaxation_time(self, fullest: Floats | float = 1 - 1e-9) -> float:
        return max(float(self.draining(fullest).max()), self._filling)


def expected_load(setting: Setting) -> PoolLoad:
    """Before any run: with shares in proportion to the weights."""
    grouped = setting.grouped
    return PoolLoad(setting, grouped.normalised(setting.weights * grouped.count[grouped.group]))
