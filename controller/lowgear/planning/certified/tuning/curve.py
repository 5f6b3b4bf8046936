"""One group's late shares as a function of its speed: the samples, and where to take the next."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lowgear.fleet.model import Floats, Ints
from lowgear.planning.certified.tuning.speeds import SpeedOptions
from lowgear.planning.power import energy_per_work
from lowgear.simulation.trial import TrialResult

WINDOW = 0.03  # the first samples lie this far on each side of the expected level
CLIFF = 4.0  # between samples whose late shares differ by more, nothing is assumed


@dataclass(frozen=True)
class Choices:
    """The settings whose outcome is known well enough to pick from, slowest first."""

    index: Ints
    energy: Floats  # per unit of work
    late: Floats  # by setting, edge and column


class Curve:
    def __init__(self, settings: SpeedOptions, weights: Floats, allowed: Floats) -> None:
        self.settings = settings
        self.samples: dict[int, TrialResult] = {}
        self._allowance_per_late = weights / allowed
        self._negligible = 0.05 * weights[allowed < 1].sum()
        self._floor = allowed * 1e-3  # so that a share of 0 has a logarithm
        self._continuous = not settings.server.speed.steps

    def first_probes(self, level: float) -> list[int]:
        settings = self.settings
        if self._continuous:
            return sorted({settings.index_of(level * (1 + side * WINDOW)) for side in (-1, 1)})
        return sorted({max(settings.index_of(level) - 1, 0), settings.index_of(level)})

    def record(self, probes: list[int], result: TrialResult) -> None:
        for place, index in enumerate(probes):
            one = slice(place, place + 1)
            self.samples[index] = TrialResult(
                result.done, result.late[one], result.energy_per_work[one]
            )

    def allowance_used(self, result: TrialResult) -> Floats:
        """For each setting, how much of its objectives' allowances the group uses, added up."""
        return np.asarray((late_by_edge(result) * self._allowance_per_late).sum(axis=(1, 2)))

    def nearest(self, index: int) -> int:
        return min(self.samples, key=lambda sampled: abs(sampled - index))

    def most_informative(self, index: int) -> int:
        """The nearest sample; or the one below it, if hardly a request was late in the nearest."""
        nearest = self.nearest(index)
        below = [sampled for sampled in self.samples if sampled < nearest]
        hardly_late = self.allowance_used(self.samples[nearest])[0] < 0.1
        return max(below) if below and hardly_late else nearest

    def choices(self, reach: float) -> Choices:
        """The samples, what lies between them, and `reach` windows beyond them."""
        known, levels = sorted(self.samples), self.settings.levels
        late = np.concatenate([late_by_edge(self.samples[index]) for index in known])
        energy = np.concatenate([self.samples[index].energy_per_work for index in known])
        if len(known) == 1 or not self._continuous:
            return Choices(np.array(known), energy, late)
        index = self._trusted(known, (late * self._allowance_per_late).sum(axis=(1, 2)), reach)
        at, to = np.log(levels[known]), np.log(levels[index])
        left = np.clip(np.searchsorted(at, to) - 1, 0, len(known) - 2)
        along = (to - at[left]) / (at[left + 1] - at[left])
        logs = np.log(late + self._floor)
        between = logs[left] + along[:, None, None] * (logs[left + 1] - logs[left])
        # A plain speed's energy is known exactly; only the departure from it is interpolated.
        server, load = self.settings.server, self.settings.load
        departure = energy - energy_per_work(server, levels[known], load)
        return Choices(
            index,
            energy_per_work(server, levels[index], load) + np.interp(to, at, departure),
            np.clip(np.exp(between) - self._floor, 0, 1),
        )

    def next_probes(self, choices: Choices, place: int, look_up: bool) -> list[int]:
        """Samples that would show what lies beside the chosen setting, where that is unknown."""
        chosen, known = int(choices.index[place]), sorted(self.samples)
        stride = 2 * max(known[-1] - known[0], 1) if self._continuous else len(known) - 1 or 1
        top, probes = len(self.settings.levels) - 1, []
        if chosen > 0 and chosen - 1 not in choices.index:
            below = [index for index in known if index < chosen]
            probes.append((below[-1] + chosen) // 2 if below else max(known[0] - stride, 0))
        if look_up and chosen < top and chosen + 1 not in choices.index:
            above = [index for index in known if index > chosen]
            probes.append((above[0] + chosen) // 2 if above else min(known[-1] + stride, top))
        return probes

    def _trusted(self, known: list[int], allowance_used: Floats, reach: float) -> Ints:
        """The settings at which the samples may be interpolated or extrapolated."""
        levels, spans = self.settings.levels, [np.array(known)]
        padded = allowance_used + self._negligible
        smooth = padded[:-1] <= CLIFF * padded[1:]
        for (low, high), trusted in zip(pairwise(known), smooth, strict=True):
            if trusted:
                spans.append(np.arange(low, high))
        if reach and smooth[0]:
            lowest = self.settings.index_of(levels[known[0]] * (1 - reach * WINDOW))
            spans.append(np.arange(lowest, known[0]))
        if reach and smooth[-1]:
            highest = self.settings.index_of(levels[known[-1]] * (1 + reach * WINDOW))
            spans.append(np.arange(known[-1], highest + 1))
        return np.unique(np.concatenate(spans))


def late_by_edge(result: TrialResult) -> Floats:
    """By setting, edge and column."""
    return np.asarray(result.late.sum(axis=2) / np.maximum(result.done.sum(axis=1), 1)[:, None])
