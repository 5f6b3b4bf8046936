"""For fixed shares, find each group's cheapest setting by simulation on common random numbers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.planning.certified.curve import Curve
from lowgear.planning.certified.selection import select, serves_an_objective
from lowgear.planning.certified.speeds import Shape, SpeedOptions
from lowgear.planning.certified.stations import Ladder, Run, Stations
from lowgear.simulation.trial import TrialResult

MOST_LOOKS = 16


@dataclass(frozen=True, eq=False)
class Draft:
    """Settings for some groups, with what they are expected to do."""

    stations: Stations
    curves: dict[int, Curve]
    picks: dict[int, int]  # indexes into each curve's settings
    levels: Floats  # by group
    energy: Floats  # by group, per unit of work
    late: Floats  # by edge and column
    aims: Floats  # by slot

    @property
    def power(self) -> float:
        """Above idle."""
        return float(self.energy @ (self.stations.loads * self.stations.grouped.count))

    @property
    def late_shares(self) -> Floats:
        """By slot."""
        return self.stations.objectives.total(self.stations.weights * self.late)

    @property
    def excess(self) -> float:
        """The worst late share as a multiple of its limit, or utilisation if that is 1 or more."""
        grouped = self.stations.grouped
        utilisation = float((self.stations.loads * grouped.count / grouped.capacity).max())
        worst = float((self.late_shares / self.stations.objectives.allowed).max())
        return worst if utilisation < 1 else utilisation / self.stations.objectives.allowed.min()

    def ladders(self) -> dict[int, Ladder]:
        return {g: curve.settings.ladder(self.levels[g]) for g, curve in self.curves.items()}

    def evidence(self) -> dict[int, TrialResult]:
        """Each group's sample that is nearest to its setting."""
        return {g: curve.samples[curve.nearest(self.picks[g])] for g, curve in self.curves.items()}


def tune(
    stations: Stations,
    guesses: Mapping[int, float],
    shapes: Sequence[Shape],
    aims: Floats,
    run: Run,
    reach: float,
) -> Draft:
    """Tune the groups in `guesses`, starting from those levels.

    A setting up to `reach` windows beyond the samples is taken on trust.
    """
    curves = {group: _curve(stations, group, shapes[group]) for group in guesses}
    probes = {group: curves[group].first_probes(level) for group, level in guesses.items()}
    choices = {}
    for _ in range(MOST_LOOKS):
        ladders = {
            group: [curves[group].settings.ladder(x) for x in curves[group].settings.levels[wanted]]
            for group, wanted in probes.items()
        }
        for group, result in stations.simulate(ladders, run).items():
            curves[group].record(probes[group], result)
            choices[group] = curves[group].choices(reach)
        places = select(stations, choices, aims)
        probes = {}
        for group, place in places.items():
            look_up = place == len(choices[group].index) - 1 or serves_an_objective(stations, group)
            if wanted := curves[group].next_probes(choices[group], place, look_up):
                probes[group] = wanted
        if not probes:
            break
        run = replace(run, tick=lambda done: None)

    grouped = stations.grouped
    picks = {group: int(choices[group].index[place]) for group, place in places.items()}
    levels, energy = grouped.min_speed.copy(), np.zeros(len(grouped.groups))
    late = np.zeros_like(stations.weights)
    for group, place in places.items():
        levels[group] = curves[group].settings.levels[picks[group]]
        energy[group] = choices[group].energy[place]
        late[grouped.edges_of(group)] = choices[group].late[place]
    return Draft(stations, curves, picks, levels, energy, late, aims)


def better_shapes(draft: Draft, run: Run) -> dict[int, Shape]:
    """Each group's best ladder shape among its own and that one's neighbours."""
    stations, shapes, ladders = draft.stations, {}, {}
    for group, curve in draft.curves.items():
        own, level = curve.settings, draft.levels[group]
        shapes[group] = [own.shape, *own.shape.neighbours()]
        ladders[group] = [_settings(stations, group, s).ladder(level) for s in shapes[group]]
        ladders[group].append(own.ladder(min(level * 1.03, own.levels[-1])))
    best = {}
    for group, result in stations.simulate(ladders, run).items():
        energy, strain = result.energy_per_work, np.log(draft.curves[group].strain(result) + 1e-3)
        # The last ladder shows what it costs to cut lateness by simply running faster.
        price = max(energy[-1] - energy[0], 0.0) / max(strain[0] - strain[-1], math.log(1.01))
        best[group] = shapes[group][int(np.argmin((energy + price * strain)[:-1]))]
    return best


def _settings(stations: Stations, group: int, shape: Shape) -> SpeedOptions:
    spacing = 0.001 if len(stations.used) <= 100 else 0.003
    server, load = stations.grouped.servers[group], float(stations.loads[group])
    return SpeedOptions(server, load, stations.slowest_level(group), shape, spacing)


def _curve(stations: Stations, group: int, shape: Shape) -> Curve:
    objectives, edges = stations.objectives, stations.grouped.edges_of(group)
    allowed = objectives.allowed[objectives.slot[edges]]
    return Curve(_settings(stations, group, shape), stations.weights[edges], allowed)
