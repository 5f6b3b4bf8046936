"""A smooth, cheap stand-in for the simulator, from which the search takes its gradients.

A request's response time is its work over the speed, times a slowdown from sharing. Taking both
as lognormal gives a closed form for the late share. It only has to have the right slopes:
simulation corrects its value on every edge, and has the last word on every speed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from lowgear.fleet.model import Floats
from lowgear.planning.certified.objectives import Objectives
from lowgear.planning.certified.sequences import takes_a_sequence
from lowgear.planning.certified.speeds import worthwhile_speeds
from lowgear.planning.power import energy_per_work
from lowgear.planning.simplex import soft_positive
from lowgear.simulation.trial import TrialResult

NODES = 64
LEAST_VARIANCE = 0.05**2  # keeps a slope where every request is alike
PRIOR_LATE = 20.0  # an edge needs about this many late requests to outweigh its group


class EnergyCurves:
    """Each group's energy per unit of work at its cheapest speed from x up, as a spline in ln x."""

    def __init__(self, objectives: Objectives) -> None:
        grouped = objectives.grouped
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


@dataclass(frozen=True)
class Forecast:
    late: Floats  # by edge and column
    z: Floats  # how many deviations each threshold lies above the median response
    deviation: Floats  # by edge, of the logarithm of the response
    utilisation: Floats
    burstiness: Floats
    second_moment: Floats


class Surrogate:
    def __init__(self, objectives: Objectives, smooth: bool) -> None:
        self.objectives, self.grouped = objectives, objectives.grouped
        grouped, fleet = self.grouped, self.grouped.fleet
        self.energy = EnergyCurves(objectives)
        self._work_variance = np.log1p(grouped.work_scv)
        log_median = np.log(grouped.mean_work) - self._work_variance / 2
        self._room = np.minimum(np.log(objectives.thresholds) - log_median[:, None], 1e3)
        self.correction = np.zeros_like(self._room)
        # What routing adds to the variability of arrivals: a draw adds 1, a sequence far less.
        balancers = np.array([fleet.balancer_count(a.name) for a in fleet.applications])
        sequenced = np.array([smooth and takes_a_sequence(a) for a in fleet.applications])
        routing = (1 - 0.9 * sequenced / np.sqrt(balancers))[grouped.application]
        self._moment = grouped.load * grouped.mean_work * (1 + grouped.work_scv)
        self._linear = grouped.load * grouped.mean_work * (routing + grouped.work_scv)
        self._square = grouped.load * grouped.mean_work * (grouped.arrival_scv - routing)
        self._square /= grouped.count[grouped.group]

    def forecast(self, shares: Floats, log_speed: Floats) -> Forecast:
        grouped, group = self.grouped, self.grouped.group
        utilisation = grouped.server_loads(shares) / (grouped.cores * np.exp(log_speed)) + 1e-30
        second_moment = grouped.by_group(shares * self._moment) + 1e-200
        variability = grouped.by_group(shares * (self._linear + shares * self._square))
        burstiness = variability / second_moment
        mean, variance = self._log_slowdown(utilisation, burstiness)
        deviation = np.sqrt(self._work_variance + variance[group] + LEAST_VARIANCE)
        room = self._room + self.correction + (log_speed - mean)[group, None]
        z = room / deviation[:, None]
        return Forecast(ndtr(-z), z, deviation, utilisation, burstiness, second_moment)

    def pull_back(
        self, shares: Floats, forecast: Forecast, by_late: Floats, by_log_load: Floats
    ) -> tuple[Floats, Floats]:
        """Turn gradients in the late shares and in ln ρ into gradients in the shares and ln x."""
        grouped, group, step = self.grouped, self.grouped.group, 1e-6
        rho, burstiness, deviation = forecast.utilisation, forecast.burstiness, forecast.deviation
        by_z = -by_late * np.exp(-np.minimum(forecast.z**2, 1400) / 2) / np.sqrt(2 * np.pi)
        by_room = grouped.by_group(by_z.sum(axis=1) / deviation)
        by_variance = -grouped.by_group((by_z * forecast.z).sum(axis=1) / (2 * deviation**2))
        mean, variance = self._log_slowdown(
            np.array([rho, rho * (1 + step), rho]),
            np.array([burstiness, burstiness, burstiness + step]),
        )
        effect = by_variance * variance - by_room * mean
        by_log_load = by_log_load + (effect[1] - effect[0]) / step
        by_variability = (effect[2] - effect[0]) / step / forecast.second_moment
        loads = grouped.by_group(shares * grouped.load) + 1e-200
        variability_slope = self._linear + 2 * shares * self._square
        by_share = (by_log_load / loads)[group] * grouped.load
        by_share += by_variability[group] * (variability_slope - burstiness[group] * self._moment)
        return by_share, by_room - by_log_load

    def correct(self, shares: Floats, levels: Floats, results: Mapping[int, TrialResult]) -> None:
        """Match simulation at one point. An edge with little evidence follows its group."""
        grouped = self.grouped
        late, done = np.zeros((2, *self._room.shape))
        for group, result in results.items():
            late[grouped.edges_of(group)] = result.late[0].sum(axis=1)
            done[grouped.edges_of(group)] = result.done.sum(axis=1)[:, None]
        done *= np.isfinite(self.objectives.thresholds)
        for shared in (True, True, False):
            forecast = self.forecast(shares, np.log(levels))
            expected = np.clip(forecast.late, 1e-9, 1 - 1e-4)
            prior = PRIOR_LATE / (20 if shared else 1)
            blended = np.maximum(
                (late + prior) / (done + prior / expected), (late - prior) / np.maximum(done, 1)
            )
            gap = -ndtri(np.minimum(blended, 1 - 1e-4)) - forecast.z
            # A tail that is too thin to see in either says nothing.
            evidence = late + done * expected
            shift = np.where(evidence > 1, gap * forecast.deviation[:, None], 0.0)
            if shared:
                totals, weights = (
                    grouped.by_group(v.sum(axis=1)) for v in (shift * evidence, evidence)
                )
                typical = totals.sum() / (weights.sum() + 1)
                shift = ((totals + typical) / (weights + 1))[grouped.group, None]
            self.correction += shift

    def _log_slowdown(self, rho: Floats, burstiness: Floats) -> tuple[Floats, Floats]:
        """Its mean and variance. The chance of sharing a core is Sakasegawa's approximation."""
        cores = self.grouped.cores
        when_sharing = burstiness / (cores * soft_positive(1 - rho, 0.002)[0])
        extra = when_sharing * np.where(
            rho < 1, np.minimum(rho, 1) ** (np.sqrt(2 * cores + 2) - 1), rho
        )
        variance = np.log1p(0.6 * extra * when_sharing / (1 + extra) ** 2)
        return np.log1p(extra) - variance / 2, variance
