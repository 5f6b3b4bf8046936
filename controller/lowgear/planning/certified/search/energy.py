"""Energy per unit of work as a smooth function of speed, also for power tables and steps."""

from __future__ import annotations

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.planning.certified.tuning.speeds import worthwhile_speeds
from lowgear.planning.groups import GroupedFleet
from lowgear.planning.power import energy_per_work

NODES = 64


class EnergyCurves:
    """Each group's energy at its cheapest speed from x up, as a quadratic B-spline in ln x.

    The nodes are evenly spaced in ln x, with one more extrapolated at each end.
    """

    def __init__(self, grouped: GroupedFleet) -> None:
        self.lowest, rows = np.empty(len(grouped.groups)), []
        for group, server in enumerate(grouped.servers):
            speeds = worthwhile_speeds(server, 0.02)
            nodes = speeds[0] * (speeds[-1] / speeds[0]) ** np.linspace(0, 1, NODES)
            values: Floats = np.interp(nodes, speeds, energy_per_work(server, speeds))
            rows.append([2 * values[0] - values[1], *values, 2 * values[-1] - values[-2]])
            self.lowest[group] = speeds[0]
        self._values = np.array(rows)
        self._step = np.maximum(np.log(grouped.max_speed / self.lowest), 1e-9) / (NODES - 1)

    def __call__(self, log_speed: Floats) -> tuple[Floats, Floats]:
        """The energy, and its slope in ln x."""
        place = np.clip((log_speed - np.log(self.lowest)) / self._step, 0, NODES - 1)
        node, rows = np.rint(place).astype(np.int64), np.arange(len(place))
        before, at, after = (self._values[rows, node + shift] for shift in range(3))
        offset, slope, bend = place - node, (after - before) / 2, before - 2 * at + after
        value = at + offset * slope + bend * (offset**2 + 0.25) / 2
        return value, (slope + bend * offset) / self._step
