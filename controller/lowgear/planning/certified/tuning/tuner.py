"""For fixed shares, find each group's cheapest setting by simulation on common random numbers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lowgear.fleet.model import Floats
from lowgear.planning.certified.sampling.allocation import Allocation
from lowgear.planning.certified.sampling.estimates import estimate
from lowgear.planning.certified.sampling.trials import Ladder, Run, simulate
from lowgear.planning.certified.tuning.curve import Curve
from lowgear.planning.certified.tuning.selection import select, serves_an_objective
from lowgear.planning.certified.tuning.speeds import SPACING, Shape, SpeedOptions

MOST_ITERATIONS = 16


@dataclass(frozen=True, eq=False)
class Draft:
    """Settings for some groups, with what they are expected to do."""

    allocation: Allocation
    curves: dict[int, Curve]
    picks: dict[int, int]  # indexes into each curve's settings
    levels: Floats  # by group
    energy: Floats  # by group, per unit of work
    late: Floats  # by edge and column
    targets: Floats  # by objective

    @property
    def power(self) -> float:
        """Above idle."""
        return float(self.energy @ (self.allocation.loads * self.allocation.grouped.count))

    @property
    def awake_power(self) -> float:
        """What the servers in use would save by sleeping."""
        groups = (self.allocation.grouped.groups[group] for group in self.allocation.used)
        return sum(len(group) * (group[0].idle_power - group[0].unused_power) for group in groups)

    @property
    def late_shares(self) -> Floats:
        """By objective."""
        return self.allocation.objectives.total(self.allocation.weights * self.late)

    @property
    def excess(self) -> float:
        """The worst late share as a multiple of its limit. Overload counts as worse than any."""
        utilisation = float(self.allocation.utilisation.max())
        worst = float((self.late_shares / self.allocation.objectives.allowed).max())
        return worst if utilisation < 1 else utilisation / self.allocation.objectives.allowed.min()

    @cached_property
    def ladders(self) -> dict[int, Ladder]:
        return {g: curve.settings.ladder(self.levels[g]) for g, curve in self.curves.items()}

    @cached_property
    def dispersion(self) -> Floats:
        """By objective, from each group's sample that is nearest to its setting."""
        nearest = {g: c.samples[c.nearest(self.picks[g])] for g, c in self.curves.items()}
        return estimate(self.allocation, nearest, self.levels).dispersion


def tune(
    allocation: Allocation,
    guesses: Floats,
    shapes: Mapping[int, Shape],
    targets: Floats,
    run: Run,
    reach: float,
) -> Draft:
    """Tune the groups in `shapes`, starting from the levels in `guesses`.

    Late shares are extrapolated up to `reach` times `curve.WINDOW` beyond the simulated levels.
    """
    curves = {group: _curve(allocation, group, shape) for group, shape in shapes.items()}
    probes = {group: curve.first_probes(guesses[group]) for group, curve in curves.items()}
    choices = {}
    for _ in range(MOST_ITERATIONS):
        ladders = {
            group: [curves[group].settings.ladder(x) for x in curves[group].settings.levels[wanted]]
            for group, wanted in probes.items()
        }
        for group, result in simulate(allocation, ladders, run).items():
            curves[group].record(probes[group], result)
            choices[group] = curves[group].choices(reach)
        places = select(allocation, choices, targets)
        probes = {}
        for group, place in places.items():
            at_top = place == len(choices[group].index) - 1
            look_up = at_top or serves_an_objective(allocation, group)
            if wanted := curves[group].next_probes(choices[group], place, look_up):
                probes[group] = wanted
        if not probes:
            break
        run = replace(run, tick=lambda done: None)

    grouped = allocation.grouped
    picks = {group: int(choices[group].index[place]) for group, place in places.items()}
    levels, energy = grouped.min_speed.copy(), np.zeros(len(grouped.groups))
    late = np.zeros_like(allocation.weights)
    for group, place in places.items():
        levels[group] = curves[group].settings.levels[picks[group]]
        energy[group] = choices[group].energy[place]
        late[grouped.edges_of(group)] = choices[group].late[place]
    return Draft(allocation, curves, picks, levels, energy, late, targets)


def better_shapes(draft: Draft, run: Run) -> dict[int, Shape]:
    """Each group's best ladder shape among its own and that one's neighbours."""
    allocation, shapes, ladders = draft.allocation, {}, {}
    for group, curve in draft.curves.items():
        own, level = curve.settings, draft.levels[group]
        shapes[group] = [own.shape, *own.shape.neighbours()]
        ladders[group] = [_settings(allocation, group, s).ladder(level) for s in shapes[group]]
        ladders[group].append(own.ladder(min(level * 1.03, own.levels[-1])))
    best = {}
    for group, result in simulate(allocation, ladders, run).items():
        energy = result.energy_per_work
        log_late = np.log(draft.curves[group].allowance_used(result) + 1e-3)
        # The last ladder shows what it costs to cut lateness by simply running faster.
        price = max(energy[-1] - energy[0], 0.0) / max(log_late[0] - log_late[-1], math.log(1.01))
        best[group] = shapes[group][int(np.argmin((energy + price * log_late)[:-1]))]
    return best


def _settings(allocation: Allocation, group: int, shape: Shape) -> SpeedOptions:
    server, load = allocation.grouped.servers[group], float(allocation.loads[group])
    return SpeedOptions(server, load, allocation.relaxation.slowest_level(group), shape, SPACING)


def _curve(allocation: Allocation, group: int, shape: Shape) -> Curve:
    objectives, edges = allocation.objectives, allocation.grouped.edges_of(group)
    allowed = objectives.allowed[objectives.of_edge[edges]]
    return Curve(_settings(allocation, group, shape), allocation.weights[edges], allowed)
