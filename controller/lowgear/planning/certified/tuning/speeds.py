"""The speeds and ladders that are worth giving a server."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from lowgear.fleet.model import Floats, Server
from lowgear.planning.power import energy_per_work, with_corners, work_by_rung

RUNGS_PAST_CORES = 48
SPACING = 0.001  # between the speeds that are tried in a continuous range


@dataclass(frozen=True)
class Shape:
    """A ladder that runs 1 + rise·m^bend times its first speed, with m waiting for each core."""

    rise: float = 0.0
    bend: float = 0.5

    def profile(self, cores: int) -> Floats:
        """The speed with 1, 2, ... requests present, as a multiple of the first."""
        waiting = np.maximum(np.arange(1, cores + max(RUNGS_PAST_CORES, cores) + 1) / cores - 1, 0)
        return np.asarray(1 + self.rise * waiting**self.bend)

    def neighbours(self) -> list[Shape]:
        bends = [bend for bend in (self.bend - 0.15, self.bend + 0.15) if 0.15 < bend < 1]
        # Bending turns about five waiting requests, so that it leaves the usual speeds alone.
        bent = [Shape(self.rise * 5 ** (self.bend - bend), bend) for bend in bends]
        nearby = [replace(self, rise=self.rise * 1.5), replace(self, rise=self.rise / 1.5), *bent]
        # Any steeper, and a request would gain from having company: less traffic could be later.
        return [shape for shape in nearby if shape.rise <= 1]


FLAT = Shape()
FIRST_LADDER = Shape(rise=0.4, bend=0.5)


def worthwhile_speeds(server: Server, spacing: float, load: float | None = None) -> Floats:
    """The server's speeds, less those that a faster one matches in energy per unit of work.

    A continuous range is cut at that relative spacing. `load` matters only with active power,
    which a lightly loaded server can save by finishing sooner.
    """
    low, high = server.speed.min, server.speed.max
    if server.speed.steps:
        speeds = np.array(server.speed.steps, float)
    else:
        speeds = np.unique(
            with_corners(server, np.append([low, high], _between(low, high, spacing)))
        )
    energy = energy_per_work(server, speeds, load)
    best_above = np.append(np.minimum.accumulate(energy[::-1])[-2::-1], np.inf)
    return np.asarray(speeds[energy < best_above - 1e-12 * np.abs(energy)])


def _between(low: float, high: float, spacing: float) -> Floats:
    return np.asarray(np.exp(np.arange(math.log(low) + spacing, math.log(high) - 1e-9, spacing)))


class SpeedOptions:
    """What a server with a given load and shape can be set to, from slowest to fastest.

    A setting's *level* is the speed at which the average unit of work gets done, so a level costs
    about the same in every shape.
    """

    def __init__(
        self, server: Server, load: float, slowest: float, shape: Shape, spacing: float
    ) -> None:
        self.server, self.load, self.shape = server, load, shape
        self._speeds = levels = worthwhile_speeds(server, spacing, load)
        if server.speed.steps and shape.rise:  # a ladder mixes steps, so it has levels between
            levels = np.union1d(levels, _between(levels[0], levels[-1], 0.01))
        stable = np.searchsorted(levels, slowest)
        self.levels: Floats = levels[min(int(stable), len(levels) - 1) :]

    def index_of(self, level: float) -> int:
        """The slowest setting that reaches a level, or else the fastest."""
        return min(int(np.searchsorted(self.levels, level * (1 - 1e-6))), len(self.levels) - 1)

    def ladder(self, level: float) -> tuple[float, ...]:
        speeds, cores = self._speeds, self.server.usable_cores
        if not self.shape.rise or level >= speeds[-1]:
            return (float(level),)
        profile = self.shape.profile(cores)
        low, high = level / profile[-1], level
        for _ in range(16):
            first = math.sqrt(low * high)
            rungs = np.clip(first * profile, speeds[0], speeds[-1])
            too_slow = work_by_rung(self.server, self.load, rungs)[0] @ rungs < level
            low, high = (first, high) if too_slow else (low, first)
        ladder = nearest_ladder(speeds, high * profile)
        return ladder if ladder[-1] >= level else (float(speeds[np.searchsorted(speeds, level)]),)


def nearest_ladder(speeds: Floats, wanted: Floats) -> tuple[float, ...]:
    """The nearest of those speeds for each rung, up to the first that is the highest."""
    rungs = speeds[np.searchsorted((speeds[1:] + speeds[:-1]) / 2, wanted)]
    return tuple(rungs[: int(np.searchsorted(rungs, rungs[-1])) + 1].tolist())
