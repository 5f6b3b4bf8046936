"""For given servers and weights, find the least speeds that keep the objectives.

Each part follows the objective that it has the least room in. One that is too late goes faster and
one that is early slower, by a secant step on ln(late share) against ln(level).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
from scipy.special import ndtri

from lowgear.fleet.model import Floats
from lowgear.planning.certified.sampling.sizing import targets_among
from lowgear.planning.pooled.design import Design, Part
from lowgear.planning.pooled.moves import with_more_servers
from lowgear.planning.pooled.reading import Reading
from lowgear.planning.pooled.sampling import Sampling, simulate
from lowgear.planning.power import energy_per_work

Aim = Callable[[Reading], Floats]  # the late share to tune each objective for
LARGEST_GAP = 3.0  # in ln(late share / target)
LEAST_SLOPE, MOST_SLOPE = 2.0, 400.0
LARGEST_STEP, LARGEST_UNTRIED_FALL = 0.25, 0.02  # in ln(level)
LEAST_TELLING_STEP = 0.003  # a smaller one says nothing about the slope
CLOSE, WIDEST_NOISE = 0.04, 0.6  # a gap within CLOSE, plus its noise, may be none
OVERLOAD_WEIGHT = 20.0  # makes 1% of utilisation count as much as 20% of a late share
RELIEF = 0.15  # how fast the weights of a part that is late at full speed fall with its gap


@dataclass(frozen=True, eq=False)
class Probe:
    """A simulated design, and how far each of its parts is from where it should be."""

    reading: Reading
    targets: Floats  # by objective

    @property
    def design(self) -> Design:
        return self.reading.design

    @cached_property
    def _gaps(self) -> Floats:
        """By objective: ln(late share / target). One with few requests counts as a little later."""
        late = self.reading.late
        gaps = np.log((late.value + 1 / np.maximum(late.requests, 1)) / self.targets)
        stated = self.reading.objectives.stated
        return np.where(stated, np.clip(gaps, -LARGEST_GAP, LARGEST_GAP), -LARGEST_GAP)

    @cached_property
    def _tolerances(self) -> Floats:
        errors = self.reading.errors(self.reading.done.sum())
        deviations = ndtri(1 - 0.02 / max(len(self.reading.in_force), 3))  # for the unluckiest
        return np.asarray(CLOSE + np.minimum(deviations * errors, WIDEST_NOISE))

    def _worst_by_part(self, by_edge: Floats) -> Floats:
        setting = self.reading.setting
        worst = np.full(len(self.design.parts), -np.inf)
        np.maximum.at(worst, setting.part[setting.grouped.group], by_edge)
        return worst

    def _worst_of_pools(self, by_part: Floats) -> Floats:
        """For each part, the highest value among all that share an application with it."""
        setting = self.reading.setting
        grouped, worst = setting.grouped, np.full(len(setting.grouped.mass), -np.inf)
        np.maximum.at(worst, grouped.application, by_part[setting.part[grouped.group]])
        return self._worst_by_part(worst[grouped.application])

    @cached_property
    def own_gaps(self) -> Floats:
        """By part: of its servers' own objective."""
        return self._worst_by_part(self._gaps[self.reading.setting.grouped.group])

    @cached_property
    def _full(self) -> np.ndarray:
        return np.array([part.at_full_speed for part in self.design.parts])

    @cached_property
    def gaps(self) -> Floats:
        """By part. If one is late at full speed, its neighbours have to take work from it."""
        gaps = self._worst_by_part(self._gaps[self.reading.objectives.of_edge].max(axis=1))
        stuck = np.where(self._full & (self.own_gaps > 0), self.own_gaps, -np.inf)
        return np.asarray(np.maximum(gaps, self._worst_of_pools(stuck)))

    @cached_property
    def overloads(self) -> Floats:
        """By part: ln(utilisation / its limit), in the fullest of its pools."""
        pools, grouped = self.reading.pools, self.reading.setting.grouped
        return self._worst_by_part(
            np.log(pools.utilisation / pools.most_utilisation)[grouped.application]
        )

    @cached_property
    def _exhausted(self) -> np.ndarray:
        """By part: whether it and all its neighbours are at full speed."""
        return np.asarray(self._worst_of_pools(1.0 - self._full) == 0)

    @cached_property
    def miss(self) -> float:
        """0 if a small rise in speed, at most, would keep every objective."""
        setting, tolerances = self.reading.setting, self._tolerances.copy()
        cannot_rise = self._exhausted[setting.part[setting.grouped.group]]  # by edge
        tolerances[setting.objectives.of_edge[cannot_rise]] = 0
        late = np.where(self._gaps > tolerances, self._gaps, 0.0).max()
        overload = OVERLOAD_WEIGHT * self.overloads.max()
        return float(max(late, overload if overload > CLOSE else 0.0))

    @cached_property
    def settled(self) -> bool:
        """Whether another run would tell nothing more about the levels."""
        slowest = np.array([part.real_level <= part.speeds[0] for part in self.design.parts])
        held_up = slowest | (OVERLOAD_WEIGHT * self.overloads > -CLOSE)
        tolerances = self._worst_by_part(
            self._tolerances[self.reading.objectives.of_edge].min(axis=1)
        )
        return not self.miss and bool((held_up | (self.gaps > -tolerances)).all())

    @property
    def stuck(self) -> list[int]:
        """The parts that are too late or too full, with no speed left in their pools."""
        pressed = (self.gaps > 0) | (self.overloads > 0)
        return np.flatnonzero(self._exhausted & pressed).tolist() if self.miss else []

    def next_design(self, largest_fall: float) -> Design:
        return self.design.with_parts(list(self._next_parts(largest_fall)))

    def _next_parts(self, largest_fall: float) -> Iterator[Part]:
        for index, part in enumerate(self.design.parts):
            step = min(max(self.gaps[index] / part.slope, -largest_fall), LARGEST_STEP)
            if largest_fall < LARGEST_STEP and part.servers[0].speed.steps:
                step = max(step, 0.0)  # a whole frequency step is too much to give up untried
            if self.overloads[index] > -LARGEST_STEP:
                step = max(step, self.overloads[index])
            if self._full[index] and self.own_gaps[index] > 0:
                part = part.weighted(math.exp(-RELIEF * self.own_gaps[index]))
            yield part.at((part.real_level if step > 0 else part.level) * math.exp(step))

    @cached_property
    def best_guess(self) -> Design:
        """The design to take if there are no more runs."""
        return self.next_design(LARGEST_UNTRIED_FALL)

    @cached_property
    def rank(self) -> tuple[float, float]:
        """The miss, and then the power of the best guess."""
        loads, power = (
            np.bincount(self.reading.setting.part, self.reading.loads),
            self.reading.power,
        )
        for old, new, load in zip(self.design.parts, self.best_guess.parts, loads, strict=True):
            levels = np.array([old.real_level, new.real_level])
            energy = energy_per_work(old.servers[0], levels, load / len(old.servers))
            power += load * float(energy[1] - energy[0])
        return self.miss, power

    def learning_from(self, earlier: Probe) -> Probe:
        """With each part's slope brought nearer to the one between the two runs."""
        parts = []
        runs = zip(earlier.design.parts, self.design.parts, earlier.gaps, self.gaps, strict=True)
        noises = earlier._tolerances[earlier.reading.in_force]
        noise = np.median(noises) if len(noises) else np.inf
        for old, new, old_gap, gap in runs:
            moved, slope = math.log(new.level / old.level), new.slope
            if (
                moved * np.sign(old_gap) > LEAST_TELLING_STEP
                and max(abs(old_gap), abs(gap)) > noise
            ):
                # It falls only slowly, or the level would keep swinging across a cliff.
                slope = min(max((old_gap - gap) / moved, slope / 1.5), 4 * slope)
            parts.append(replace(new, slope=min(max(slope, LEAST_SLOPE), MOST_SLOPE)))
        return Probe(self.reading.of(self.design.with_parts(parts)), self.targets)


def aim_for(test_requests: float, tuning_requests: float, risk: float, caution: float = 1.0) -> Aim:
    """Far enough below ε to pass a test that long, after tuning on runs that long."""

    def aim(reading: Reading) -> Floats:
        test, tuning = (
            caution * reading.errors(length) for length in (test_requests, tuning_requests)
        )
        return targets_among(reading.objectives, len(reading.in_force), test, tuning, 1 - risk)

    return aim


def probes(
    design: Design,
    sampling: Callable[[int], Sampling],
    aim: Aim,
    grow: bool,
    largest_fall: float = LARGEST_STEP,
) -> Iterator[Probe]:
    """Ever better speeds. With `grow`, servers are added where speed cannot help.

    `sampling` is given the number of the run. They end only when nothing is left to try.
    """
    earlier = None
    for number in count():
        reading = simulate(design, sampling(number))
        probe = Probe(reading, aim(reading))
        if earlier:
            probe = probe.learning_from(earlier)
        yield probe
        design, earlier = probe.next_design(largest_fall), probe
        if stuck := probe.stuck:
            if grow and (larger := with_more_servers(design, stuck, probe.overloads.max())):
                design, earlier = larger, None
            elif len(stuck) < 2 or not (probe.own_gaps > 0).any():  # no weight to shift either
                return
